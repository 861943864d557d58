"""What the names in a formula mean, besides columns and the caller's own."""

import re
from dataclasses import dataclass
from typing import Any

import numpy as np
import patsy
import patsy.builtins
from scipy import special

from atrl._core.arrays import Array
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


class LearnedTransform:
    """A stateful transform, such as ``center`` or ``bs``, that learns on its first call."""

    def __init__(self, function: Any) -> None:
        self.name = function.__name__
        self.kind = function.__patsy_stateful_transform__
        self.state: Portable | None = None
        self.bounds: tuple[float, float] | None = None
        self.pieces: PiecewiseBasis | None = None

    def _learn(self, *args: Any, **options: Any) -> Portable:
        sizes = (*args, options.get("df"), options.get("knots"))
        if any(isinstance(size, int) and size > MAX_COLUMNS for size in sizes):
            raise DataError(
                f"A design may have {MAX_COLUMNS:,} columns. Give the spline a smaller df."
            )
        state = self.kind()
        try:
            state.memorize_chunk(*args, **options)
            state.memorize_finish()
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

    def __call__(self, *args: Any, hold: bool = False, **options: Any) -> Any:
        """Transform. With `hold`, a B-spline keeps its end values beyond its bounds."""
        dtype = getattr(args[0], "dtype", None) if args else None
        if dtype is not None and dtype.kind == "f" and dtype != np.float64:
            args = (args[0].astype(float), *args[1:])
        if self.state is None:
            self.state = self._learn(*args, **options)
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
