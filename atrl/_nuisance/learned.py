"""Cross-fitted nuisance models from scikit-learn estimators."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from atrl._core.arrays import Array, cholesky
from atrl._core.problem import Rows
from atrl._core.progress import run_tasks
from atrl._core.sampling import Sampling
from atrl._errors import AtrlError, DataError, EstimationError, require
from atrl._nuisance.imputer import every_cell
from atrl._nuisance.law import Cell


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


def _weight_argument(learner: Any) -> str:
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
    learner: Any,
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
class Folds:
    """One split of the source's rows and then the target's."""

    of_row: Array
    n: int  # source rows
    weights: Array  # each sample's sum to its row count
    seed: int
    n_jobs: int | None
    progress: bool | None

    def predict(
        self, learner: Any, method: str, features: Array, values: Array, label: str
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


def learned_ratio(classifier: Any, features: Array, folds: Folds) -> Array:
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
    """An `Imputer` that reads its predictions from the rows' `imputation` array.

    That holds each cell's probability, or else the means and then the standard deviations.
    """

    sizes: tuple[int, ...]
    root: Array  # (1, q, q)

    def cells(self, rows: Rows) -> Iterator[Cell]:
        """Give the conditional law on these rows, cell by cell."""
        stored = rows.imputation[:, None]
        if not self.sizes:
            mean, sd = np.split(stored, 2)
            yield Cell((), np.ones((1, 1)), mean, sd, self.root)
            return
        for levels, chance in zip(every_cell(self.sizes), stored, strict=True):
            yield Cell(levels, chance, stored[:0], stored[:0], self.root)


def learned_categories(
    classifier: Any, features: Array, codes: Array, sizes: Sequence[int], folds: Folds
) -> tuple[LearnedLaw, Array]:
    """Predict the probability of each combination of levels."""
    seen, joint = np.unique(np.ravel_multi_index(tuple(codes), sizes), return_inverse=True)
    chances = np.zeros((int(np.prod(sizes)), features.shape[1]))
    chances[seen] = folds.predict(classifier, "predict_proba", features, joint, "Imputation")
    return LearnedLaw(tuple(sizes), np.zeros((1, 0, 0))), chances


def learned_normal(
    regressor: Any, spread: Any, features: Array, x: Array, scales: Array, folds: Folds
) -> tuple[LearnedLaw, Array]:
    """Predict the means, and get the covariance from the out-of-fold residuals.

    `spread` predicts each residual's absolute size. Its square, rescaled to the residuals'
    mean square, is a variance that cannot be negative, so nothing needs clipping.
    """
    n, a = folds.n, folds.weights[: folds.n] / folds.n
    mean, size = np.empty((len(x), features.shape[1])), np.ones((len(x), features.shape[1]))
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
    return LearnedLaw((), root), np.vstack([mean, size])
