"""Missing-value codes, such as 999 or -1, that lie far from a column's measurements."""

import numpy as np

from atrl._core.arrays import Array
from atrl._core.frequencies import people_in, tally

MIN_ROWS = 30  # fewer say little about where a column's values lie
_DIGITS = (7, 8, 9)
_NINES = [10**k - less for k in range(2, 11) for less in (1, 2, 3, 4)]
_REPEATS = [int(digit * k) for digit in "5678" for k in range(2, 11) if k > 2 or digit > "6"]
_DECIMALS = [10**k - 10.0**-places for k in range(2, 6) for places in (1, 2)]
_LARGE = np.array([*_NINES, *_REPEATS, *_DECIMALS])
_HIGH = np.array([*_DIGITS, *_LARGE])
_LOW = -np.array([*range(1, 11), 121, 818, *_LARGE])  # the last two are UK Biobank's


def _is_code(value: float, codes: Array) -> bool:
    """Match whole numbers exactly, and 99.9 in either precision."""
    whole = float(value).is_integer()
    return bool((np.abs(codes - value) <= (0 if whole else 1e-7 * abs(value))).any())


def _run_of_codes(values: Array, codes: Array) -> int:
    """Count the codes at the end of some distinct values, leaving at least two that are not."""
    run = 0
    while run < len(values) - 2 and _is_code(values[-1 - run], codes):
        run += 1
    return run


def _far_out(values: Array, counts: Array, run: int) -> bool:
    """Whether the last of some rising values are large codes, far above the others."""
    gap = values[-run] - values[-run - 1]
    spread = values[-run - 1] - values[0]
    held = counts[-run:].max()
    if values[-run] < 77 or (len(values) - run < 10 and held > counts.sum() / 4):
        return False
    if held == 1:
        return bool(values[-run] > 500 and gap > 3 * spread)
    return bool(gap > spread or (held >= 5 and gap > max(spread / 5, 10)))


def _after_answers(values: Array, counts: Array, run: int) -> bool:
    """Whether they are the 7 and 9 after answers such as 1 to 5. A count tapers off."""
    answers = values[:-run]
    if answers[0] not in (0, 1) or (np.diff(answers) != 1).any():
        return False
    common = counts[-run - 1] >= max(20, counts.sum() / 100)
    few = 2 <= counts[-run:].sum() <= counts.sum() / 4
    tapers = counts[-run - 1] < counts[:-run].max() / 10 and values[-run] - answers[-1] < 4
    return bool(values[-run] - answers[-1] > 1 and common and few and not tapers)


def _below_zero(values: Array, counts: Array, run: int) -> bool:
    """Whether the first of some rising values are the only negative ones, and apart."""
    codes = values[:run]
    rest = values[run:]
    if rest[0] < 0 or (len(rest) < 10 and counts[:run].sum() > counts.sum() / 4):
        return False
    if np.array_equal(values, -values[::-1]):  # scores such as -3, -1, 1, 3
        return False
    step = np.median(np.diff(rest[:10]))
    apart = np.diff(values[: run + 1]) > 1.5 * step
    if not apart.any():
        return False
    # The tail of a whole-numbered score has gaps too, but only between rare values.
    beyond = counts[: np.flatnonzero(apart)[-1] + 1]
    return bool(beyond.max() >= (2 if apart[len(codes) - 1] else 5))


def missing_codes(column: Array, frequencies: Array | None = None) -> dict[float, int]:
    """The values that look like codes, with the number of people who hold each."""
    size = len(column) if frequencies is None else frequencies.sum()
    if size < MIN_ROWS or not (_is_code(column.max(), _HIGH) or _is_code(column.min(), _LOW)):
        return {}
    values, codes = np.unique(column, return_inverse=True)
    counts = tally(codes, people_in(frequencies, len(column)))
    low = _run_of_codes(values[::-1], _LOW)
    is_code = np.zeros(len(values), dtype=bool)
    for run in range(_run_of_codes(values[low:], _HIGH), 0, -1):
        if any(test(values[low:], counts[low:], run) for test in (_far_out, _after_answers)):
            is_code[-run:] = True
            break
    rest = values[~is_code]
    held = counts[~is_code]
    for run in range(min(low, len(rest) - 2), 0, -1):
        if _below_zero(rest, held, run) or _far_out(-rest[::-1], held[::-1], run):
            is_code[:run] = True
            break
    pairs = zip(values[is_code].tolist(), counts[is_code].tolist(), strict=True)
    return {round(value, 2): count for value, count in pairs}
