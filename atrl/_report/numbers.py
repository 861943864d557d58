"""Numbers as text, with enough digits that different values print differently."""

import math
from collections.abc import Callable, Iterable
from functools import partial
from typing import Any

import numpy as np


class Number(str):
    """A cell that atrl formatted, so that its minus sign needs no guarding."""

    __slots__ = ()


def magnitude(value: float) -> int:
    """The power of ten of a number's first digit."""
    return math.floor(math.log10(abs(value)))


def number(value: float, error: float = 0) -> Number:
    """An estimate, to three significant digits and at least to the first of its error."""
    if not math.isfinite(value) or not value:
        return fixed(".4f")(value + 0.0)
    first = magnitude(value)
    digits = min(max(first - magnitude(error), 2), 12) if 0 < error < math.inf else 2
    if not -4 <= first < 6:
        return Number(f"{value:.{digits}e}")
    return Number(f"{value:.{max(1 if first >= 4 else 4, digits - first)}f}")


def with_error(value: float, error: float) -> Number:
    """An estimate, and its standard error in parentheses."""
    return Number(f"{number(value, error)} ({number(error)})")


def to_precision(width: float) -> Callable[[float], Number]:
    """A formatter with the decimals that an interval of this width needs."""
    plain = partial(number, error=width / 4)
    if not 1e-5 < width < 1e5:
        return plain
    decimals = max(2 if width < 10 else 1, 1 - magnitude(width))
    write = fixed(f".{decimals}f")
    # A ratio that is merely small must not print as zero.
    return lambda v: plain(v) if v >= 1e6 or v <= -1e6 or 0 < v < 1e-4 * width else write(v)


def as_ratio(value: float, low: float, high: float) -> Number:
    """The ratio of which a coefficient is the log, and its interval in parentheses."""
    with np.errstate(over="ignore"):
        value, low, high = np.exp([value, low, high])
    write = to_precision(high - low)
    return Number(f"{write(value)} ({write(low)}, {write(high)})")


def fixed(pattern: str) -> Callable[[float], Number]:
    """A formatter from a format specification, such as ``.3f``."""
    return lambda value: Number("" if math.isnan(value) else format(value, pattern))


def _float_labels(values: list[float]) -> dict[float, str]:
    """Short values in full, and others to a hundredth of the smallest step between any two."""
    step = min(np.diff(values), default=0)
    labels = {}
    for value in values:
        if abs(value) < 1e-12 * step:  # the rounding error of a grid through zero
            labels[value] = "0"
        elif value.is_integer() and abs(value) < 1e16:
            labels[value] = str(int(value))
        elif math.isclose(float(f"{value:.9g}"), value, rel_tol=1e-14):
            labels[value] = f"{value:.9g}"
        else:
            digits = magnitude(value) - magnitude(step) + 3 if step else 7
            labels[value] = f"{value:.{min(max(digits, magnitude(value) + 1, 4), 17)}g}"
    return labels


def shown(values: Iterable[Any]) -> list[str]:
    """The labels of a variable's values or levels. Different values get different labels."""
    items = [value.item() if isinstance(value, np.number) else value for value in values]
    numbers = {value for value in items if type(value) in (int, float) and math.isfinite(value)}
    floats = _float_labels(sorted(map(float, numbers)))
    return [
        Number(floats[value])
        if type(value) is float and value in floats
        else (Number if type(value) is int else str)(value)
        for value in items
    ]
