"""Out-of-fold predictions, from a learner and from the parametric model that anchors it."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from atrl._core.arrays import Array
from atrl._core.influence import Influence
from atrl._core.progress import run_tasks
from atrl._core.rows import Sample
from atrl._errors import DataError, EstimationError, counted, require
from atrl._formula.formulas import ROLES
from atrl._nuisance.anchoring import (
    least_squares,
    linear_design,
    observed_probability,
    training_residuals,
)
from atrl._nuisance.learned import FoldSplit
from atrl._prepare.model import PreparedModel
from atrl._specs.learner_weights import weight_keyword
from atrl._specs.learners import Learner, LearnerCall, Method, global_seed, global_state

MATERIAL = 0.02  # a smaller relative excess in loss is not worth a warning, however certain


@dataclass(frozen=True)
class CrossFit:
    """One nuisance model's features, in folds. Observed values are those of the first rows."""

    features: Array  # (k, source rows and then target rows), in the user's units
    names: list[str]
    folds: FoldSplit

    @classmethod
    def of(cls, prepared: PreparedModel, role: str, folds: FoldSplit) -> "CrossFit":
        """Look up the features of the rows that are in the folds."""
        columns = prepared.nuisance_columns(role)
        if not columns:
            raise DataError(f"The {ROLES[role]} formula gives its learner no features.")
        features = prepared.encoded.matrix(columns)[:, folds.positions]
        return cls(features, [column.name for column in columns], folds)

    @cached_property
    def _linear_design(self) -> Array | None:
        return linear_design(self.features, self.folds.n)

    @property
    def design(self) -> Array:
        """The parametric model's design, which is the constant if the features are too many."""
        design = self._linear_design
        return np.ones((1, self.features.shape[1])) if design is None else design

    def design_cautions(self, what: str) -> list[str]:
        """Say so if that happened."""
        if self._linear_design is not None:
            return []
        return [
            f"The {what} has {counted(len(self.names), 'feature')}, too many for a linear model "
            f"on {self.folds.n:,} source rows, so its learner is anchored to a constant. Use "
            "fewer features, or pass anchor=False."
        ]

    def _in_order(self, parts: Sequence[Array]) -> Array:
        """Put each fold's predictions in its rows, which run along the last axis."""
        result = np.empty((len(self.folds.of_row), *parts[0].shape[1:]))
        result[np.argsort(self.folds.of_row, kind="stable")] = np.concatenate(parts)
        return result.T

    def learned(
        self, learner: Learner, method: Method, values: Array, label: str, residuals: bool = False
    ) -> Array:
        """Out-of-fold predictions of the values, or of the linear model's residuals."""
        folds = self.folds
        known = folds.weights[: len(values)]
        weights = {weight_keyword(learner): known} if np.ptp(known) > 1e-12 else {}
        tasks = []
        for train, test in folds.rows(len(values)):
            wanted = values[train]
            if residuals:
                wanted = training_residuals(self.design, values, known, train)
            if method == "predict_proba" and len(np.unique(wanted)) <= values.max():
                raise EstimationError(
                    "A level of an unmeasured variable lies in one fold only, so it cannot be "
                    "predicted there. Merge rare levels."
                )
            tasks.append((wanted, train, test))
        table = np.ascontiguousarray(self.features.T)
        call = LearnerCall(learner, method, table, self.names, weights, folds.seed)
        state = global_state()
        results = run_tasks(call, tasks, label, folds.n_jobs, folds.progress)
        if any(drew for _, drew in results):
            # Threads share that generator, so only one fold at a time can be reproducible.
            with global_seed(folds.seed, restore=state):
                results = run_tasks(call, tasks, label, 1, folds.progress)
        return self._in_order([predictions for predictions, _ in results])

    def linear(self, values: Array) -> Array:
        """Predict out of fold by least squares."""
        parts = [
            least_squares(self.design, values, self.folds.weights, train)[test]
            for train, test in self.folds.rows(len(values))
        ]
        return self._in_order(parts)

    def _multinomial(self, codes: Array, train: Array, test: Array | slice) -> Array:
        # The slight penalty leaves a solution under separation, or if a fold lacks a dummy.
        regression = require("sklearn.linear_model", "learn").LogisticRegression
        model = regression(C=10, tol=1e-6, max_iter=2000)
        model.fit(self.design.T[train], codes[train], sample_weight=self.folds.weights[train])
        return model.predict_proba(self.design.T[test])

    def multinomial(self, codes: Array) -> Array:
        """Predict (levels, rows) probabilities out of fold by multinomial regression."""
        rows = self.folds.rows(len(codes))
        return self._in_order([self._multinomial(codes, *split) for split in rows])

    def whole_multinomial(self, codes: Array) -> Array:
        """Multinomial probabilities from one fit to all rows. A parametric model needs no folds."""
        return self._multinomial(codes, np.arange(len(codes)), slice(None)).T


def log_loss(codes: Array, chances: Array) -> Array:
    """Each row's loss, which is large but finite where its level was ruled out."""
    return -np.log(np.maximum(observed_probability(codes, chances), 1e-6))


def excess_loss(learned: Array, parametric: Array, samples: Sequence[Sample]) -> float:
    """The learner's relative excess in loss, or zero if it is slight or could be noise.

    The losses run through the rows of the samples in turn.
    """
    from scipy.special import stdtrit

    excess = 0.0
    base = 0.0
    influence = Influence({}, {})
    start = 0
    for sample in samples:
        size = len(sample.rows)
        at = slice(start, start + size)
        difference = size * (learned[at] - parametric[at])
        excess += float(sample.mean(difference))
        base += size * float(sample.mean(parametric[at]))
        influence += Influence.of(sample, difference[None])
        start += size
    df = max(min(sample.sampling.df for sample in samples), 1)
    noise = stdtrit(df, 0.995) * influence.standard_errors()[0]
    return excess / base if base > 0 and excess > max(noise, MATERIAL * base) else 0.0
