"""What the names in a formula mean, besides columns and the caller's own."""

import re
from dataclasses import dataclass
from typing import Any

import numpy as np
import patsy
import patsy.builtins
from scipy import special

from atrl._core.arrays import Array
from atrl._core.frequencies import mean_and_sd, quantile
from atrl._errors import DataError
from atrl._formula.algebra import MAX_COLUMNS
from atrl._formula.snapshots import Portable
from atrl._formula.splines import PiecewiseBasis

_B_SPLINE = patsy.bs.__patsy_stateful_transform__
_NATURAL = patsy.cr.__patsy_stateful_transform__
_PATSYS_C = type(patsy.builtins.C([]))


@dataclass(frozen=True)
class C:
    """patsy's ``C``, without its loop over rows."""

    data: Any
    contrast: Any = None
    levels: Any = None


def unboxed(result: Any) -> C | None:
    """Merge any calls of our ``C`` or patsy's around a result. The outer ones prevail."""
    if not isinstance(result, C | _PATSYS_C):
        return None
    inner = unboxed(result.data) or C(result.data)
    contrast = inner.contrast if result.contrast is None else result.contrast
    return C(inner.data, contrast, inner.levels if result.levels is None else result.levels)


class RestrictedCubicSpline:
    """The curved part of a natural cubic spline, to go beside the variable itself."""

    def memorize_chunk(self, x: Any, knots: int = 4, people: Array | None = None) -> None:
        """Put the knots at evenly spaced normal scores, as a target may sit in the tails."""
        shares = special.ndtr(np.linspace(-2.5, 2.5, knots))
        self.knots = np.unique(quantile(np.asarray(x), shares, people))

    def memorize_finish(self) -> None:
        """Check that there is room for a curve."""
        if len(self.knots) < 3:
            raise ValueError("it has too few different values for rcs")

    def transform(self, x: Any, knots: int = 4) -> Array:
        """One column for each knot but the last two."""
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


def _count_people(state: Any, people: Array, *args: Any, **options: Any) -> None:
    """Turn what a transform learned from a table's rows into what its people would teach it."""
    x = np.asarray(args[0] if args else options["x"], dtype=float)
    size = people.sum()
    mean, sd = mean_and_sd(x.reshape(len(x), -1).T, people)
    kind = type(state).__name__ if type(state).__module__.startswith("patsy") else None
    if kind == "Center":
        state._sum, state._count = mean, 1
    elif kind == "Standardize":
        state.current_n, state.current_mean, state.current_M2 = size, mean, size * sd**2
    elif kind == "BS":
        if (args[2] if len(args) > 2 else options.get("knots")) is None:
            inner = state._all_knots[state._degree + 1 : -state._degree - 1]
            inner[:] = quantile(x.ravel(), np.linspace(0, 1, len(inner) + 2)[1:-1], people)
            state._all_knots.sort()
    elif kind in ("CR", "CC", "TE"):  # their knots depend only on the distinct values
        if any(isinstance(v, str) and v == "center" for v in (*args, *options.values())):
            state._constraints = None
            state._constraints = people[None] @ np.asarray(state.transform(*args, **options)) / size
    else:
        raise OptionsError("it learns from rows, and knows no frequency=. Write its constants out")


class LearnedTransform:
    """A stateful transform, such as ``center`` or ``bs``, that learns on its first call."""

    def __init__(self, function: Any) -> None:
        self.name = function.__name__
        self.kind = function.__patsy_stateful_transform__
        self.state: Portable | None = None
        self.bounds: tuple[float, float] | None = None
        self.pieces: PiecewiseBasis | None = None

    def _learn(self, frequencies: Array | None, *args: Any, **options: Any) -> Portable:
        sizes = (*args, options.get("df"), options.get("knots"))
        if any(isinstance(size, int) and size > MAX_COLUMNS for size in sizes):
            raise DataError(
                f"A design may have {MAX_COLUMNS:,} columns. Give the spline a smaller df."
            )
        state = self.kind()
        try:
            state.memorize_chunk(*args, **options)
            if frequencies is not None and self.kind is RestrictedCubicSpline:
                state.memorize_chunk(*args, **options, people=frequencies)
            state.memorize_finish()
            if frequencies is not None and self.kind is not RestrictedCubicSpline:
                _count_people(state, frequencies, *args, **options)
        except ValueError as error:
            if re.match(r"(some|Some) knot|.*lower_bound >", str(error)):  # these quote the data
                raise OptionsError(
                    "a knot lies outside the range of its values. Move it, or give a wider "
                    "lower_bound= and upper_bound="
                ) from None
            if re.match(r"'?df\b|degree|[Mm]ust specify|it has too few", str(error)):
                raise OptionsError(str(error).rstrip(".")) from None
            raise
        knots = getattr(state, "_all_knots", None)
        if self.kind is _B_SPLINE and knots is not None:
            self.bounds = (knots[0], knots[-1])
        if self.kind in (_B_SPLINE, _NATURAL) and knots is not None and args:

            def basis(x: Array) -> Array:
                return state.transform(x, *args[1:], **options)

            degree = int(getattr(state, "_degree", 3))
            self.pieces = PiecewiseBasis.of(basis, knots, degree, self.kind is _NATURAL)
        return Portable(state)

    def __call__(
        self, *args: Any, hold: bool = False, frequencies: Array | None = None, **options: Any
    ) -> Any:
        """Transform. With `hold`, a B-spline keeps its end values beyond its bounds."""
        dtype = getattr(args[0], "dtype", None) if args else None
        if dtype is not None and dtype.kind == "f" and dtype != np.float64:
            args = (args[0].astype(float), *args[1:])
        if self.state is None:
            self.state = self._learn(frequencies, *args, **options)
        # Only imputed values are many. Observed ones keep patsy's exact zeros.
        if hold and self.pieces is not None and args and np.ndim(args[0]) == 1:
            return self.pieces(np.asarray(args[0], dtype=float))
        if self.bounds is not None:
            inside = np.clip(args[0], *self.bounds)
            if not hold and (np.isfinite(args[0]) & (inside != args[0])).any():
                raise OutOfBoundsError
            args = (inside, *args[1:])
        return self.state.value.transform(*args, **options)


class OutOfBoundsError(Exception):
    """A B-spline was asked for a value beyond its outer knots."""


class OptionsError(Exception):
    """A transform's options do not fit. Its text holds no participant's value."""
