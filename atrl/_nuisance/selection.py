"""Stepwise choice of regression terms by an extended BIC, from cross-products."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from atrl._core.arrays import Array, chunks

MAX_TERMS = 60
NEW_SHARE = 1e-6  # of its own variance that a column must add to those already in


class Response(NamedTuple):
    """One weighted least squares problem."""

    values: Array
    weights: Array
    given: int  # how many of the base columns it is regressed on
    unit_variance: bool  # true of a linearised logistic model, where it is not estimated


class Penalties(NamedTuple):
    """The criterion's penalty for each coefficient, and for each group of columns."""

    coefficient: float
    group: float


def _partial_out(moments: Array, k: int) -> Array:
    """The cross-products of residuals on the first k columns."""
    return moments - moments[:, :k] @ np.linalg.solve(moments[:k, :k], moments[:k])


@dataclass(frozen=True)
class _Search:
    moments: Array  # given the base terms; the response comes last
    sums_of_squares: Array  # each candidate column's weighted sum of squares
    unit_variance: Array
    candidates: Sequence[Sequence[int]]
    size: float
    penalties: Penalties

    def columns(self, chosen: Sequence[int]) -> list[int]:
        return sorted({column for index in chosen for column in self.candidates[index]})

    def criterion(self, chosen: Sequence[int]) -> float:
        columns = self.columns(chosen)
        at = np.array([*columns, -1])
        own = self.moments[:, at[:, None], at]
        try:
            pivots = np.einsum("rjj->rj", np.linalg.cholesky(own)) ** 2
        except np.linalg.LinAlgError:
            return np.inf
        if (pivots[:, :-1] <= NEW_SHARE * self.sums_of_squares[:, columns]).any():
            return np.inf
        fit = np.where(self.unit_variance, pivots[:, -1], np.log(pivots[:, -1])).sum()
        penalty = self.penalties.coefficient * len(columns) * len(own)
        return float(self.size * fit + penalty + self.penalties.group * len(chosen))


def select(
    base: Array,
    columns: Callable[[slice], Array],
    candidates: Sequence[Sequence[int]],
    responses: Sequence[Response],
    size: float,
    penalties: Penalties | None = None,
) -> list[int]:
    """Choose among groups of `columns` to go beside `base`, for every response at once.

    Each step adds or removes the group that lowers the criterion most.
    """
    k = len(base)
    width = len(columns(slice(0, 1)))
    moments = np.zeros((len(responses), k + width + 1, k + width + 1))
    for at in chunks(base.shape[1], k + width, least=2048):
        design = np.vstack([base[:, at], columns(at)])
        for total, response in zip(moments, responses, strict=True):
            scaled = np.vstack([design, response.values[at]]) * np.sqrt(response.weights[at])
            total += scaled @ scaled.T
    search = _Search(
        np.array(
            [_partial_out(m, r.given)[k:, k:] for m, r in zip(moments, responses, strict=True)]
        ),
        np.einsum("rjj->rj", moments)[:, k:],
        np.array([response.unit_variance for response in responses]),
        candidates,
        size,
        # The BIC, and a penalty for the best of many candidates looking good by chance.
        penalties or Penalties(np.log(size), np.log(len(candidates))),
    )
    chosen: set[int] = set()
    best = search.criterion([])
    while True:
        room = len(chosen) < MAX_TERMS and k + len(search.columns(list(chosen))) < size / 5
        moves = [chosen ^ {i} for i in range(len(candidates)) if room or i in chosen]
        scores = [search.criterion(list(move)) for move in moves]
        if not scores or not min(scores) < best - 1e-6:
            return sorted(chosen)
        # Of candidates that tie but for rounding, the first wins whatever the units.
        first = next(i for i, score in enumerate(scores) if score <= min(scores) + 1e-7)
        chosen = moves[first]
        best = scores[first]
