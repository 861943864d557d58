"""Reasons to doubt a fit. Each is warned of, and stays in its summary."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from atrl._core.arrays import Array, effective_size
from atrl._data.basis import FormulaBasis
from atrl._equations.solve import solve
from atrl._errors import EstimationError, counted
from atrl._fitting.estimate import Fit
from atrl._fitting.overlap import extrapolation
from atrl._specs import AutoImputer


def _integration_error(fit: Fit, bse: Array) -> float:
    """Tell by how many standard errors a finer grid moves the estimates."""
    solution = fit.solutions[0]
    problem, basis = solution.problem, solution.problem.basis
    finer = basis.refined() if problem.imputed and isinstance(basis, FormulaBasis) else None
    if finer is None:
        return 0.0
    again = solve(replace(problem, basis=finer), solution.nuisances, solution.params)
    moved = np.nan_to_num(again.params - solution.params, nan=1e100)
    return float(np.max(np.abs(fit.original(moved)) / bse))


def advice(fit: Fit) -> list[str]:
    """Give notes for the summary that do not merit a warning."""
    setup, regression = fit.setup, fit.setup.regression
    if setup.method.learned:
        return ["With a learner, standard errors are valid only if both nuisance models are good."]
    curved = setup.problem.imputed and len(regression.basis.nodes)
    by_default = setup.study.formulas.sides["imputation"].ours
    flexible = isinstance(setup.method.imputer, AutoImputer)
    if (
        setup.problem.weighted
        or flexible
        or not by_default
        or not (curved or len(regression.modifiers) > 1)
    ):
        return []
    return [
        "IMP finds only such interactions and curves in the borrowed covariates as its "
        "imputation model allows, and the default allows almost none. Prefer DR, or add terms."
    ]


def cautions(fit: Fit, bse: Array) -> Iterator[str]:
    """Give a message for each thing that is doubtful."""
    setup, formulas = fit.setup, fit.setup.study.formulas
    if (moved := _integration_error(fit, bse)) > 0.1:
        message = (
            "The integral over the imputed values is unstable: a finer grid moves an "
            f"estimate by {min(moved, 999):.1f} standard errors. A term may have a step, or "
            "grow without bound, as tan(x) does. Model the variable's log in "
            "imputation=, simplify the term, or use IW."
        )
        if moved > 1:
            raise EstimationError(message)
        yield message
    if text := extrapolation(setup):
        yield text
    if setup.problem.imputed:
        predictors = formulas.variables(formulas.sides["imputation"].terms)
        if not set(formulas.variables([(formulas.outcome,)])) <= set(predictors):
            yield (
                f"The imputation formula leaves out the outcome {formulas.outcome!r}. That "
                "model then says that the borrowed covariates are unrelated to it, which "
                "pulls their coefficients towards zero. Add it."
            )
    ess, n = effective_size(fit.source_weights), len(setup.problem.source)
    if ess < max(50, 5 * len(bse), min(n / 20, 500)):
        yield (
            f"The effective sample size of the source is only {ess:.0f}, from {n:,} rows, so "
            "estimates are unstable and intervals too narrow. See diagnostics(); a simpler "
            "density ratio or a narrower target may help."
        )
    if any(np.linalg.eigvalsh(s.information)[0] <= 0 for s in fit.solutions):
        yield (
            "DR's estimated cross-product matrix is not positive definite, so the estimate "
            "is no regression's. Heavy weights have met a poor imputation model: improve "
            "that, for example with AutoImputer()."
        )
    if not 0.5 < fit.raw_mean < 2:
        yield (
            f"The learned density ratio had mean {fit.raw_mean:.2g} before it was scaled to 1. "
            "The classifier is poorly calibrated, or the samples barely overlap."
        )
    if fit.clipped:
        yield f"The density ratio was clipped in {counted(fit.clipped, 'source row')}."
