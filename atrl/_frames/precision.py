"""One number in two precisions: 5.7 as a float32 is 5.699999809 as a float64."""

import numpy as np

from atrl._core.arrays import Array

ARROW_FLOAT = "float[pyarrow]"  # which pandas multiplies as a float32, but compares as a float64


def as_written(values: Array, dtype: str) -> Array:
    """The short decimals that a narrow float type has rounded, where there are any."""
    if dtype == ARROW_FLOAT:
        return values
    sure = np.finfo(dtype).precision
    written = values.copy()
    with np.errstate(all="ignore"):  # zeros and NaNs find no decimal, and stay
        whole_digits = np.floor(np.log10(np.abs(values))) + 1
        for digits in (sure + 1, sure):
            unit = 10.0 ** np.maximum(digits - whole_digits, 0)
            decimals = np.round(values * unit) / unit
            np.copyto(written, decimals, where=decimals.astype(dtype) == values)
    return written


def twin(level: object) -> float | None:
    """The float32 rounding of a short decimal, or the decimal of such a rounding."""
    if not isinstance(level, float) or level.is_integer() or not abs(level) < 1e30:
        return None
    rounded = float(np.float32(level))
    written = float(str(np.float32(level)))
    if rounded == written:
        return None
    return {written: rounded, rounded: written}.get(level)


def without_twins(levels: tuple[object, ...]) -> tuple[object, ...]:
    """Drop each level that is only the float32 rounding of another."""
    floats = np.array([v for v in levels if isinstance(v, float) and abs(v) < 1e30])
    rounded = floats.astype(np.float32).astype(float)
    suspects = floats[(rounded != floats) & np.isin(rounded, floats)]
    copies = {twin(value) for value in suspects.tolist()}
    return tuple(level for level in levels if level not in copies) if copies else levels
