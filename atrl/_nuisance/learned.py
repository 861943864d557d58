"""Cross-fitted nuisance models from scikit-learn estimators."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from atrl._core.arrays import Array, cholesky
from atrl._core.progress import run_tasks
from atrl._core.rows import Rows, Sample
from atrl._core.sampling import Sampling
from atrl._errors import AtrlError, DataError, EstimationError, require
from atrl._nuisance.imputer import every_cell
from atrl._nuisance.law import CellLaw

Learner = Any  # a scikit-learn estimator; that package is optional


def draw_folds(sampling: Sampling, n_folds: int, rng: np.random.Generator, label: str) -> Array:
    """Give each row a fold. PSUs stay whole, and each stratum is spread over the folds."""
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


def _weight_argument(learner: Learner) -> str:
    """Name the argument of ``fit`` that takes sampling weights."""
    if hasattr(learner, "steps"):
        name, last = learner.steps[-1]
        return f"{name}__{_weight_argument(last)}"
    if not require("sklearn.utils.validation", "learn").has_fit_parameter(learner, "sample_weight"):
        raise AtrlError(
            f"{type(learner).__name__} does not take sample_weight, so it would ignore the "
            "survey weights. Choose a learner that does."
        )
    return "sample_weight"


def _fit_fold(
    learner: Learner,
    method: str,
    features: Array,
    values: Array,
    weights: Array | None,
    train: Array,
    test: Array,
    seed: int,
) -> Array:
    model = require("sklearn.base", "learn").clone(learner)
    # Unseeded learners would draw from numpy's global state.
    unseeded = [
        k for k, v in model.get_params().items() if k.endswith("random_state") and v is None
    ]
    model.set_params(**dict.fromkeys(unseeded, seed))
    extra = {} if weights is None else {_weight_argument(model): weights[train]}
    model.fit(features[train], values[train], **extra)
    return np.asarray(getattr(model, method)(features[test]), dtype=float)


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

    def predict(
        self, learner: Learner, method: str, features: Array, values: Array, label: str
    ) -> Array:
        """Predict every row from the other folds' rows among the first ``len(values)``."""
        known = self.weights[: len(values)]
        weights = known if np.ptp(known) > 1e-12 else None
        rows = [
            (
                np.flatnonzero(self.of_row[: len(values)] != k),
                np.flatnonzero(self.of_row == k),
            )
            for k in range(self.of_row.max() + 1)
        ]
        if method == "predict_proba" and any(
            len(np.unique(values[train])) <= values.max() for train, _ in rows
        ):
            raise EstimationError(
                "A level of an unmeasured variable lies in one fold only, so it cannot be "
                "predicted there. Merge rare levels."
            )
        table = np.ascontiguousarray(features.T)
        tasks = [(learner, method, table, values, weights, *split, self.seed) for split in rows]
        parts = run_tasks(_fit_fold, tasks, label, self.n_jobs, self.progress)
        result = np.empty((len(table), *parts[0].shape[1:]))
        result[np.concatenate([test for _, test in rows])] = np.concatenate(parts)
        if not np.isfinite(result).all():
            raise EstimationError(
                f"{type(learner).__name__} predicted NaN or infinity. Try another learner."
            )
        return result.T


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
            yield FoldSplit(
                np.concatenate(folds),
                np.concatenate([source.rows.position, target.rows.position]),
                len(source.rows),
                np.concatenate([s.weights * len(s.rows) for s in samples.values()]),
                int(rng.integers(2**31)),
                self.n_jobs,
                self.progress,
            )


def learned_ratio(classifier: Learner, features: Array, folds: FoldSplit) -> Array:
    """Give the out-of-fold odds of being a target row, times n / N, on the source."""
    is_target = (np.arange(len(folds.of_row)) >= folds.n).astype(int)
    chance = folds.predict(classifier, "predict_proba", features, is_target, "Density ratio")
    source, target = (
        np.bincount(folds.of_row[at], folds.weights[at])
        for at in (slice(folds.n), slice(folds.n, None))
    )
    sizes = (source.sum() - source) / (target.sum() - target)  # of each fold's training rows
    with np.errstate(divide="ignore"):
        return (chance[1] / chance[0] * sizes[folds.of_row])[: folds.n]


@dataclass(frozen=True)
class LearnedLaw:
    """A `ConditionalLaw` that looks up each row's out-of-fold predictions."""

    sizes: tuple[int, ...]
    root: Array  # (1, q, q)
    positions: Array  # of the rows that were predicted
    predictions: Array  # each cell's probability, or the means and then the standard deviations

    @cached_property
    def _order(self) -> Array:
        return np.argsort(self.positions)

    def cells(self, rows: Rows) -> Iterator[CellLaw]:
        """Give the conditional law on these rows, cell by cell."""
        found = self._order[np.searchsorted(self.positions, rows.position, sorter=self._order)]
        stored = self.predictions[:, None, found]
        if not self.sizes:
            mean, sd = np.split(stored, 2)
            yield CellLaw((), np.ones((1, 1)), mean, sd, self.root)
            return
        for levels, chance in zip(every_cell(self.sizes), stored, strict=True):
            yield CellLaw(levels, chance, stored[:0], stored[:0], self.root)


def learned_categories(
    classifier: Learner, features: Array, codes: Array, sizes: Sequence[int], folds: FoldSplit
) -> LearnedLaw:
    """Predict the probability of each combination of levels."""
    seen, joint = np.unique(np.ravel_multi_index(tuple(codes), sizes), return_inverse=True)
    chances = np.zeros((int(np.prod(sizes)), features.shape[1]))
    chances[seen] = folds.predict(classifier, "predict_proba", features, joint, "Imputation")
    return LearnedLaw(tuple(sizes), np.zeros((1, 0, 0)), folds.positions, chances)


def learned_normal(
    regressor: Learner, spread: Learner, features: Array, x: Array, scales: Array, folds: FoldSplit
) -> LearnedLaw:
    """Predict the means, and get the covariance from the out-of-fold residuals.

    `spread` predicts each residual's absolute size. Its square, rescaled to the residuals'
    mean square, is a variance that cannot be negative, so nothing needs clipping.
    """
    n = folds.n
    a = folds.weights[: folds.n] / folds.n
    mean = np.empty((len(x), features.shape[1]))
    size = np.ones((len(x), features.shape[1]))
    for j, (centre, unit) in enumerate(scales.T):
        # Learners see the user's units, for which their settings were chosen.
        fitted = folds.predict(regressor, "predict", features, centre + unit * x[j], "Imputation")
        mean[j] = (fitted.ravel() - centre) / unit
        if spread is not None:
            errors = unit * np.abs(x[j] - mean[j, :n])
            size[j] = np.abs(folds.predict(spread, "predict", features, errors, "Variance")).ravel()
    residuals = x - mean[:, :n]
    covariance = (residuals * a) @ residuals.T
    sd = np.sqrt(np.diag(covariance))
    with np.errstate(all="ignore"):
        size *= (sd / np.sqrt(size[:, :n] ** 2 @ a))[:, None]
        root = cholesky((covariance / np.outer(sd, sd))[None])
    if not (np.isfinite(root).all() and np.isfinite(size).all()):
        raise EstimationError(
            "The learner's residuals are zero or collinear, so an unmeasured variable is a "
            "function of the others and the shared ones. Remove it from the formula."
        )
    return LearnedLaw((), root, folds.positions, np.vstack([mean, size]))
