"""Folds for cross-fitting, and the distribution that out-of-fold predictions describe."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from atrl._core.arrays import Array, cholesky
from atrl._core.rows import Rows, Sample
from atrl._core.sampling import PartSampling, Sampling
from atrl._errors import DataError, EstimationError
from atrl._nuisance.imputer import every_cell
from atrl._nuisance.law import NormalCell


def draw_folds(sampling: Sampling, n_folds: int, rng: np.random.Generator, label: str) -> Array:
    """Each row's fold. PSUs stay whole, and each stratum is divided among the folds."""
    units = sampling.units
    used, unit = np.unique(units.of_row if units else np.arange(sampling.size), return_inverse=True)
    if len(used) < n_folds:
        raise DataError(
            f"The {label} has {len(used)} sampling units, too few for {n_folds} folds. "
            "Lower n_folds."
        )
    order = np.lexsort([rng.random(len(used)), units.stratum[used] if units else 0 * used])
    folds = np.empty(len(used), dtype=int)
    folds[order] = np.arange(len(used)) % n_folds
    return folds[unit]


@dataclass(frozen=True)
class FoldSplit:
    """One split of the source's rows and then the target's."""

    of_row: Array
    positions: Array  # of those rows
    n: int  # source rows
    weights: Array  # each sample's sum to its row count
    seed: int
    n_jobs: int | None
    progress: bool | None

    def rows(self, known: int) -> list[tuple[Array, Array]]:
        """Each fold's training rows, which are among the first `known`, and its own."""
        return [
            (np.flatnonzero(self.of_row[:known] != k), np.flatnonzero(self.of_row == k))
            for k in range(self.of_row.max() + 1)
        ]

    @property
    def in_target(self) -> Array:
        """One for each target row, and zero for each source row."""
        return (np.arange(len(self.of_row)) >= self.n).astype(int)

    def ratio(self, chances: Array) -> Array:
        """The density ratio, from (2, rows) out-of-fold probabilities of each sample."""
        source, target = (
            np.bincount(self.of_row[at], self.weights[at])
            for at in (slice(self.n), slice(self.n, None))
        )
        sizes = (source.sum() - source) / (target.sum() - target)  # of each fold's training rows
        with np.errstate(divide="ignore", over="ignore"):
            return chances[1] / chances[0] * sizes[self.of_row]


@dataclass(frozen=True)
class CrossFitting:
    """How to cross-fit: one seed for each repeat."""

    n_folds: int
    seeds: list[np.random.SeedSequence]
    n_jobs: int | None = 1
    progress: bool | None = None

    def splits(self, source: Sample, target: Sample) -> Iterator[FoldSplit]:
        """Draw folds within each sample, for each repeat."""
        samples = {"source": source, "target": target}
        for seed in self.seeds:
            rng = np.random.default_rng(seed)
            folds = [draw_folds(s.sampling, self.n_folds, rng, role) for role, s in samples.items()]
            ours = source.sampling
            if isinstance(ours, PartSampling) and ours.of is target.sampling:
                folds[0] = folds[1][ours.rows]  # no row may be predicted from its own copy
            yield FoldSplit(
                np.concatenate(folds),
                np.concatenate([source.rows.position, target.rows.position]),
                len(source.rows),
                np.concatenate([s.weights * len(s.rows) for s in samples.values()]),
                int(rng.integers(2**31)),
                self.n_jobs,
                self.progress,
            )


@dataclass(frozen=True)
class LearnedDistribution:
    """A `ConditionalDistribution` that looks up each row's out-of-fold predictions."""

    sizes: tuple[int, ...]
    root: Array  # (1, q, q)
    positions: Array  # of the rows that were predicted
    predictions: Array  # each cell's probability, or the means and then the standard deviations

    @cached_property
    def _order(self) -> Array:
        return np.argsort(self.positions, kind="stable")

    def cells(self, rows: Rows) -> Iterator[NormalCell]:
        """The conditional distribution on these rows, cell by cell."""
        found = self._order[np.searchsorted(self.positions, rows.position, sorter=self._order)]
        stored = self.predictions[:, None, found]
        if not self.sizes:
            mean, sd = np.split(stored, 2)
            yield NormalCell((), np.ones((1, 1)), mean, sd, self.root)
            return
        for levels, chance in zip(every_cell(self.sizes), stored, strict=True):
            yield NormalCell(levels, chance, stored[:0], stored[:0], self.root)


def normal_distribution(
    x: Array, mean: Array, size: Array, folds: FoldSplit
) -> LearnedDistribution:
    """Complete the predicted means with the covariance of the source's residuals.

    `size` predicts each residual's absolute size. Its square, rescaled to the residuals'
    mean square, is a variance that cannot be negative, so nothing needs clipping.
    """
    n = folds.n
    a = folds.weights[:n] / n
    residuals = x - mean[:, :n]
    covariance = (residuals * a) @ residuals.T
    sd = np.sqrt(np.diag(covariance))
    with np.errstate(all="ignore"):
        size = size * (sd / np.sqrt(size[:, :n] ** 2 @ a))[:, None]
        root = cholesky((covariance / np.outer(sd, sd))[None])
    if not (np.isfinite(root).all() and np.isfinite(size).all()):
        raise EstimationError(
            "The learner's residuals are zero or collinear, so an unmeasured variable is a "
            "function of the others and the shared ones. Remove it from the formula."
        )
    return LearnedDistribution((), root, folds.positions, np.vstack([mean, size]))
