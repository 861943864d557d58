"""What the names in a formula mean, besides columns and the caller's own."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import patsy
import patsy.builtins
from scipy import special

from atrl._core.arrays import Array
from atrl._errors import DataError

MAX_COLUMNS = 1000  # of a design


@dataclass(frozen=True)
class C:
    """patsy's ``C``, without its loop over rows."""

    data: Any
    contrast: Any = None
    levels: Any = None


class RestrictedCubicSpline:
    """The curved part of a natural cubic spline, to go beside the variable itself."""

    def memorize_chunk(self, x: Any, knots: int = 4) -> None:
        """Put the knots at evenly spaced normal scores, as a target may sit in the tails."""
        self.knots = np.unique(np.quantile(x, special.ndtr(np.linspace(-2.5, 2.5, knots))))

    def memorize_finish(self) -> None:
        """Check that there is room for a curve."""
        if len(self.knots) < 3:
            raise ValueError("it has too few different values for rcs")

    def transform(self, x: Any, knots: int = 4) -> Array:
        """Give one column for each knot but the last two."""
        width = self.knots[-1] - self.knots[0]
        cubes = np.maximum((np.asarray(x)[:, None] - self.knots) / width, 0) ** 3
        slopes = (cubes[:, :-1] - cubes[:, -1:]) * width / (self.knots[-1] - self.knots[:-1])
        return slopes[:, :-1] - slopes[:, -1:]


BUILTINS: dict[str, Any] = {
    **{name: getattr(patsy.builtins, name) for name in patsy.builtins.__all__},
    "C": C,
    "np": np,
    "rcs": patsy.stateful_transform(RestrictedCubicSpline),
}
RESERVED = ("C", "I", "Q")  # a notebook's own objects of these names are never meant


class Portable:
    """Holds an object that plain pickle may refuse: a module, a lambda, or patsy's own."""

    def __init__(self, value: Any) -> None:
        self.value = value

    def __getstate__(self) -> Any:
        from joblib import wrap_non_picklable_objects

        value = self.value
        if type(value).__module__.startswith("patsy."):
            return type(value), vars(value)
        plain = not callable(value) and type(value).__name__ != "module"
        wrap = [value] if plain else wrap_non_picklable_objects([value], keep_wrapper=False)
        return None, wrap

    def __setstate__(self, state: Any) -> None:
        kind, content = state
        if kind is None:
            self.value = content[0]
        else:
            self.value = kind.__new__(kind)
            vars(self.value).update(content)


class LearnedTransform:
    """A stateful transform, such as ``center`` or ``bs``, that learns on its first call."""

    def __init__(self, function: Any) -> None:
        self.name = function.__name__
        self.kind = function.__patsy_stateful_transform__
        self.state: Portable | None = None
        self.bounds: tuple[float, float] | None = None

    def __call__(self, *args: Any, hold: bool = False, **options: Any) -> Any:
        """Transform. With `hold`, a B-spline keeps its end values beyond its bounds."""
        if self.state is None:
            if any(
                isinstance(size, int) and size > MAX_COLUMNS for size in (*args, options.get("df"))
            ):
                raise DataError(
                    f"A design may have {MAX_COLUMNS:,} columns. Give the spline a smaller df."
                )
            state = self.kind()
            state.memorize_chunk(*args, **options)
            state.memorize_finish()
            self.state = Portable(state)
            if self.kind is patsy.bs.__patsy_stateful_transform__:
                low = options.get("lower_bound")
                high = options.get("upper_bound")
                self.bounds = (
                    np.min(args[0]) if low is None else low,
                    np.max(args[0]) if high is None else high,
                )
        if self.bounds is not None:
            inside = np.clip(args[0], *self.bounds)
            if not hold and (np.isfinite(args[0]) & (inside != args[0])).any():
                raise OutOfBoundsError
            args = (inside, *args[1:])
        return self.state.value.transform(*args, **options)


class OutOfBoundsError(Exception):
    """A B-spline was asked for a value beyond its outer knots."""
