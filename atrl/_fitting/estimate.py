"""Fit the nuisance models and the regression of one transfer, or say why that cannot be done."""

from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from atrl._core.arrays import Array
from atrl._core.separation import divergence_direction, diverging_columns
from atrl._covariance.statistic import Coefficients
from atrl._equations.family import SolvedEquations, solve
from atrl._equations.terms import Nuisances, held_chunks
from atrl._errors import EstimationError
from atrl._nuisance.learned import CrossFitting, FoldSplit
from atrl._prepare.model import NuisanceFit, PreparedModel
from atrl._prepare.samples import EncodedSamples
from atrl._specs.imputers import skewed_count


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

    @cached_property
    def source_weights(self) -> Array:
        """Sampling weights times the ratio, summing to one."""
        w = self.w
        weights = self.prepared.source.weights
        return weights if w is None else weights * w / (weights @ w)

    @property
    def ess(self) -> float:
        """The source's effective size under those weights."""
        return self.prepared.source.sampling.effective_size(self.source_weights)


def _no_solution(prepared: PreparedModel, solved: SolvedEquations) -> str:
    """Why the equation has no root, and which coefficients diverge."""
    equations = next(part for _, part in solved.signed_parts if not part.converged).equations
    family = equations.family
    if cause := skewed_count(prepared):
        return f"The {family.name} regression does not converge. {cause}"
    text = family.no_solution()
    if solved.parts:
        sample = prepared.encoded.source if equations.weighted else prepared.encoded.target
        text += f" It fails in the {sample.label}."
    if family.is_linear:
        return text
    with np.errstate(all="ignore"):
        start = family.start(equations)
        chunks = held_chunks(equations, solved.nuisances, equations.weights)
    step = divergence_direction(partial(family.equation, chunks), start)
    if step is None:
        return text
    spreads = np.linalg.norm((equations.span @ prepared.triangle)[1:], axis=0)
    return text + diverging_columns(prepared.design.names, prepared.original(step), spreads)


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
        raise EstimationError(_no_solution(prepared, solved))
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
