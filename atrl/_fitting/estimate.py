"""Fit the nuisance models and the regression, or say why that cannot be done."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import solve_triangular

from atrl._core.arrays import Array, matrix_root
from atrl._data.assemble import Setup
from atrl._equations.solve import Solution, solve
from atrl._equations.terms import Nuisances, fit_nuisances
from atrl._errors import EstimationError, listing
from atrl._fitting.crossfit import CrossFit, Folding, cross_fit
from atrl._fitting.overlap import check_reach, no_ratio
from atrl._nuisance.imputer import ImputerFit
from atrl._nuisance.ratio import MOMENT_TOLERANCE
from atrl._specs import TiltingRatio


@dataclass(frozen=True)
class Fit:
    """A fitted model with its rows: one solution, or one for each repeat of cross-fitting."""

    setup: Setup
    folding: Folding
    solutions: list[Solution]
    raw_mean: float = 1.0  # of a learned ratio, before scaling
    clipped: int = 0

    @property
    def w(self) -> Array | None:
        """The density ratio on the source rows."""
        ratios = [s.nuisances.w[0] for s in self.solutions if s.nuisances.w is not None]
        return np.mean(ratios, axis=0) if ratios else None

    @property
    def source_weights(self) -> Array:
        """Sampling weights times the ratio, summing to one."""
        w, weights = self.w, self.setup.problem.source_sampling.weights
        return weights if w is None else weights * w / (weights @ w)

    def original(self, whitened: Array) -> Array:
        """Turn whitened coefficients, along the first axis, into the named ones."""
        return solve_triangular(self.setup.regression.triangle, whitened)

    def pooled(self, solutions: Sequence[Solution], covariance: Array) -> tuple[Array, Array]:
        """Give the named coefficients and a root of their covariance.

        Repeats of cross-fitting are averaged, and their spread adds to the covariance.
        """
        params = np.array([solution.params for solution in solutions])
        spread = params - params.mean(axis=0)
        root = matrix_root(covariance + spread.T @ spread / len(params))
        # In a loaded result's memory order, so that both round alike.
        return self.original(params.mean(axis=0)), np.ascontiguousarray(self.original(root))


def check_imputer(setup: Setup, imputer: ImputerFit, where: str = "the source") -> None:
    """Refuse an imputation model that has no maximum likelihood fit."""
    for stage, params in zip(setup.regression.stages, imputer.stages, strict=True):
        if not np.isfinite(params).all():
            raise EstimationError(
                f"The imputation model for {stage.label!r} does not converge in {where}: its "
                "predictors separate a level from the rest. Merge rare levels, or use fewer "
                "terms in imputation=."
            )
    if not np.isfinite(imputer.normal.root).all():
        names = listing(unknown.label for unknown in setup.regression.unknowns)
        raise EstimationError(
            f"The imputation model for {names} cannot be fitted in {where}: its predictors "
            "are collinear there or leave no residual variance, overall or in part of a "
            "variance model. Use fewer terms; a variable that can be computed from shared "
            "ones needs no borrowing."
        )


def check_solved(solution: Solution) -> Solution:
    """Refuse an equation that has no root."""
    if np.isfinite(solution.params).all():
        return solution
    if solution.problem.family == "Gaussian":
        raise EstimationError(
            "The estimated cross-product matrix of the design is singular. Either the weights "
            "rest on too few source rows, or a term is constant under the imputation model, as "
            "I(x == 0) is for a continuous x. Use fewer terms, or other nuisance models."
        )
    raise EstimationError(
        f"The {solution.problem.family} regression does not converge. Usually this is "
        "separation: some level or range of the covariates has only one outcome value. "
        "Merge levels or remove terms. It can also come from extreme weights."
    )


def _solve(setup: Setup, learned: CrossFit) -> Solution:
    problem = learned.problem
    with np.errstate(all="ignore"):
        nuisances = fit_nuisances(problem, *problem.weights, learned.known, Nuisances())
        if nuisances.ratio is not None and not nuisances.ratio.gap < MOMENT_TOLERANCE:
            check_reach(setup)
            raise no_ratio(setup)
    if nuisances.imputer is not None:
        check_imputer(setup, nuisances.imputer)
    return check_solved(solve(problem, nuisances))


def estimate(setup: Setup, folding: Folding) -> Fit:
    """Solve the estimating equations."""
    if setup.method.ratio is not None and not isinstance(setup.method.ratio, TiltingRatio):
        check_reach(setup)  # tilting finds this out by itself
    if not setup.method.learned:
        return Fit(setup, folding, [_solve(setup, CrossFit(setup.problem, Nuisances()))])
    repeats = [cross_fit(setup, folding, seed) for seed in folding.seeds]
    return Fit(
        setup,
        replace(folding, progress=None),
        [_solve(setup, repeat) for repeat in repeats],
        float(np.mean([repeat.raw_mean for repeat in repeats])),
        max(repeat.clipped for repeat in repeats),
    )
