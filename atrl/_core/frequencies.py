"""Statistics of a table whose row i stands for ``people[i]`` people, without repeating its rows."""

import numpy as np
from numpy.typing import ArrayLike

from atrl._core.arrays import Array, chunks


def people_in(frequencies: Array | None, rows: int) -> Array:
    """The people in each row: one, unless there are frequencies."""
    return np.broadcast_to(np.int64(1), rows) if frequencies is None else frequencies


def rows_of(people: Array, places: ArrayLike) -> Array:
    """The rows that hold the people at some places, counted from zero."""
    return np.cumsum(people).searchsorted(np.asarray(places), "right")


def spaced(people: Array, step: int) -> Array:
    """The row of every `step`-th person."""
    return rows_of(people, np.arange(0, people.sum(), max(step, 1)))


def tally(codes: Array, people: Array, size: int = 0) -> Array:
    """The number of people with each code."""
    return np.bincount(codes, people, size).astype(np.int64)


def mean_and_sd(values: Array, people: Array) -> tuple[Array, Array]:
    """The mean and standard deviation of (..., n) values."""
    counts = people.astype(float)
    parts = list(chunks(len(counts), values[..., :1].size, least=1024))
    mean = np.sum([values[..., at] @ counts[at] for at in parts], axis=0) / counts.sum()
    squares = [(values[..., at] - mean[..., None]) ** 2 @ counts[at] for at in parts]
    return mean, np.sqrt(np.sum(squares, axis=0) / counts.sum())


def quantile(values: Array, q: ArrayLike, people: Array | None) -> Array:
    """Quantiles, as ``np.quantile`` defines them."""
    if people is None or people.max() == 1:
        return np.quantile(values, np.asarray(q))
    order = np.argsort(values)
    place = np.multiply(q, people.sum() - 1)
    low, high = (values[order[rows_of(people[order], f(place))]] for f in (np.floor, np.ceil))
    return low + (high - low) * (place % 1)


def ranked(values: Array, weights: Array, people: Array, most: int) -> tuple[Array, Array, Array]:
    """Sorted values, their people's weights, and the running total of everyone's weights.

    Of each row there are at most `most` people: the first few and the last.
    """
    each = weights / people
    order = np.lexsort([each, values])
    kept = np.minimum(people[order], most)
    rows = np.repeat(order, kept)
    place = np.arange(1, len(rows) + 1) - np.repeat(np.cumsum(kept) - kept, kept)
    later = np.where(place < most, people[rows] - place, 0)  # people of the same row
    return values[rows], each[rows], np.repeat(np.cumsum(weights[order]), kept) - later * each[rows]


def running_total(totals: Array, people: Array, counts: ArrayLike) -> Array:
    """The sum over the first `counts` people, given each row's total."""
    return np.interp(np.asarray(counts), np.cumsum(np.r_[0, people]), np.cumsum(np.r_[0, totals]))
