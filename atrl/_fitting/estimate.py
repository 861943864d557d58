"""Fit the nuisance models and the regression of one transfer, or say why that cannot be done."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from atrl._core.arrays import Array, matrix_root
from atrl._core.separation import blame, runaway_direction
from atrl._covariance.statistic import Coefficients
from atrl._equations.family import SolvedEquations, solve
from atrl._equations.terms import Nuisances
from atrl._errors import EstimationError
from atrl._nuisance.learned import CrossFitting, FoldSplit
from atrl._prepare.choices import NuisanceFit
from atrl._prepare.model import PreparedModel
from atrl._prepare.samples import EncodedSamples


@dataclass(frozen=True)
class FittedModel:
    """A fitted transfer with its rows."""

    prepared: PreparedModel
    cross_fitting: CrossFitting
    repeats: list[SolvedEquations]  # one, unless cross-fitting was repeated
    cautions: tuple[str, ...]  # from the nuisance models

    @property
    def encoded(self) -> EncodedSamples:
        """The samples."""
        return self.prepared.encoded

    @property
    def nuisances(self) -> Nuisances:
        """The nuisance models of the first repeat."""
        return self.repeats[0].nuisances

    @property
    def coefficients(self) -> Coefficients:
        """The whitened coefficients."""
        return Coefficients(self.repeats)

    @property
    def w(self) -> Array | None:
        """The density ratio on the source rows."""
        ratios = [s.nuisances.w[0] for s in self.repeats if s.nuisances.w is not None]
        return np.mean(ratios, axis=0) if ratios else None

    @property
    def source_weights(self) -> Array:
        """Sampling weights times the ratio, summing to one."""
        w = self.w
        weights = self.prepared.source.weights
        return weights if w is None else weights * w / (weights @ w)

    def named_root(self, covariance: Array) -> Array:
        """Give a root of the named coefficients' covariance, from the whitened ones'."""
        # In a loaded result's memory order, so that both round alike.
        return np.ascontiguousarray(self.prepared.original(matrix_root(covariance)))


def _runaway(prepared: PreparedModel, nuisances: Nuisances) -> str:
    equations = prepared.equations
    family = equations.family
    if family.is_linear:
        return ""
    with np.errstate(all="ignore"):
        start = family.start(equations)
    step = runaway_direction(
        partial(family.equation, equations, nuisances, equations.weights), start
    )
    if step is None:
        return ""
    spreads = np.linalg.norm((equations.span @ prepared.triangle)[1:], axis=0)
    return blame(prepared.design.names, prepared.original(step), spreads)


def _solve(
    prepared: PreparedModel, folds: FoldSplit | None
) -> tuple[SolvedEquations, tuple[str, ...]]:
    choices = prepared.choices
    ratio, imputer = (
        NuisanceFit(Nuisances()) if model is None else model.fit(prepared, folds)
        for model in (choices.ratio, choices.imputer)
    )
    nuisances = replace(imputer.nuisances, w=ratio.nuisances.w, ratio=ratio.nuisances.ratio)
    solved = solve(prepared.equations, nuisances)
    if not solved.converged:
        raise EstimationError(choices.family.no_solution() + _runaway(prepared, nuisances))
    return solved, ratio.cautions + imputer.cautions


def estimate(prepared: PreparedModel, cross_fitting: CrossFitting) -> FittedModel:
    """Solve the estimating equations."""
    splits = cross_fitting.splits(prepared.source, prepared.target)
    repeats = [_solve(prepared, folds) for folds in splits] or [_solve(prepared, None)]
    return FittedModel(
        prepared,
        replace(cross_fitting, progress=None),
        [solved for solved, _ in repeats],
        max((cautions for _, cautions in repeats), key=len),
    )
