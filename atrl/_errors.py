"""Errors, warnings and the wording they share."""

import importlib
import inspect
import numbers
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from types import ModuleType


class AtrlError(ValueError):
    """Base class of atrl's errors, raised itself for a bad argument.

    It is a ``ValueError``, so ``except ValueError`` catches all of them too.
    """


class DataError(AtrlError):
    """The data, a formula or a file cannot be used as given.

    Examples
    --------
    >>> import atrl
    >>> data = atrl.datasets.load_nhanes()
    >>> source = data[data.active == 1]
    >>> target = data[data.active == 0].drop(columns="hba1c")
    >>> try:
    ...     atrl.DR.from_formula("sbp ~ hba1c + height", source, target)
    ... except atrl.DataError:
    ...     print("Neither frame has a height.")
    Neither frame has a height.
    """


class OverlapError(AtrlError):
    """The target holds people unlike anyone in the source.

    No weighting of the source can then resemble the target. Restrict the target to the people
    whom the source covers, or merge a level that the source lacks with another.

    Examples
    --------
    >>> import atrl
    >>> data = atrl.datasets.load_nhanes()
    >>> young = data[data.age < 40]
    >>> old = data[data.age >= 60].drop(columns="hba1c")
    >>> try:
    ...     atrl.DR.from_formula("sbp ~ hba1c + age", young, old).fit()
    ... except atrl.OverlapError:
    ...     print("The ages do not overlap.")
    The ages do not overlap.
    """


class EstimationError(AtrlError):
    """A model or a test has no solution on these data.

    One cause is a covariate that separates a binary outcome, and another is a joint test with
    more restrictions than the covariance can support.
    """


class NotApplicableError(AtrlError, AttributeError):
    """An attribute does not apply to these results. ``hasattr`` takes it as absent."""


class AtrlWarning(UserWarning):
    """A fit was made, but there is reason to doubt it.

    Examples
    --------
    To make a script stop at any doubtful fit, turn these warnings into errors.

    >>> import warnings
    >>> import atrl
    >>> with warnings.catch_warnings(action="error", category=atrl.AtrlWarning):
    ...     source, target = atrl.simulation.make_data(rng=0)
    ...     results = atrl.DR.from_formula("y ~ x + z", source, target).fit()
    """


_held: ContextVar[list[str] | None] = ContextVar("held warnings", default=None)


@contextmanager
def held_warnings() -> Iterator[list[str]]:
    """Collect atrl's warnings in place of giving them. Unlike catch_warnings, it is thread-safe."""
    messages: list[str] = []
    token = _held.set(messages)
    try:
        yield messages
    finally:
        _held.reset(token)


def warn(message: str) -> None:
    """Warn, pointing at the user's own line."""
    if (held := _held.get()) is not None:
        held.append(message)
        return
    frame = inspect.currentframe()
    level = 1
    while frame and frame.f_globals.get("__name__", "").startswith("atrl."):
        frame = frame.f_back
        level = level + 1
    warnings.warn(message, AtrlWarning, stacklevel=level)


@contextmanager
def concerning(subject: str) -> Iterator[None]:
    """Begin any of atrl's errors with what it is about, as one of several sources."""
    try:
        yield
    except AtrlError as error:
        raise type(error)(f"{subject}: {error}") from None


def listing(names: Iterable[object], most: int = 8) -> str:
    """Quote names for a message, cutting a long list short."""
    quoted = [repr(name) for name in names]
    more = f" and {len(quoted) - most} more" if len(quoted) > most else ""
    return ", ".join(quoted[:most]) + more


def counted(number: int, noun: str) -> str:
    """Write '1 row' or '2 rows'."""
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def check_choice(name: str, value: object, choices: Iterable[str]) -> None:
    """Refuse an option that is not one of the choices."""
    if not isinstance(value, str) or value not in choices:
        got = repr(value) if isinstance(value, str) else f"a {type(value).__name__}"
        raise AtrlError(f"{name} must be one of {listing(choices)}; got {got}.")


def check_count(name: str, value: object, least: int) -> None:
    """Refuse anything but a whole number of at least `least`."""
    if not isinstance(value, numbers.Integral) or isinstance(value, bool) or int(value) < least:
        raise AtrlError(f"{name} must be a whole number of at least {least}.")


def check_between(name: str, value: object, low: float, high: float) -> None:
    """Refuse anything but a number strictly between the bounds."""
    if not isinstance(value, numbers.Real) or not low < float(value) < high:
        raise AtrlError(f"{name} must be a number above {low} and below {high}.")


def needs_rows(what: str, fix: str) -> DataError:
    """The error for something that cannot be done from a target summary."""
    return DataError(f"{what} needs the target's rows, which a TargetSummary lacks. {fix}.")


def require(module: str, extra: str) -> ModuleType:
    """Import an optional dependency, or say how to install it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise ImportError(
            f"This needs {module.split('.')[0]}, which comes with atrl's {extra!r} "
            f'extra. In your copy of atrl, run: pip install ".[{extra}]"'
        ) from error
