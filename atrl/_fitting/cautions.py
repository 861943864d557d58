"""A fit's warnings, which also stay in its summary."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from atrl._core.arrays import Array
from atrl._equations.family import solve
from atrl._errors import EstimationError
from atrl._fitting.biases import known_biases
from atrl._fitting.estimate import FittedModel
from atrl._fitting.misfit import skewed_baseline
from atrl._fitting.options import FitOptions
from atrl._fitting.support import fragile
from atrl._formula.auxiliary_terms import gap_name
from atrl._prepare.auxiliary_columns import MIN_PEOPLE, gap_terms
from atrl._prepare.overlap import extrapolation
from atrl._prepare.same_people import same_people
from atrl._prepare.samples import EncodedSamples


def _regresses_on_outcome(fit: FittedModel) -> bool:
    imputer = fit.prepared.choices.imputer
    return imputer is not None and not imputer.uses_outcome_model


def _integration_error(fit: FittedModel, bse: Array) -> float:
    """The quadrature error: how far a finer grid moves the estimates, in standard errors."""
    solved = fit.repeats[0]
    equations = solved.equations
    basis = solved.equations.basis
    finer = basis.refined() if _regresses_on_outcome(fit) else None
    if finer is None:
        return 0.0
    again = solve(replace(equations, basis=finer), solved.nuisances, solved.params)
    moved = np.nan_to_num(again.params - solved.params, nan=1e100)
    return float(np.max(np.abs(fit.prepared.original(moved))[bse > 0] / bse[bse > 0]))


def _unmarked_gaps(encoded: EncodedSamples) -> Iterator[str]:
    """A warning if one sample has many filled values, and the other too few to learn from."""
    indicators = gap_terms(encoded)
    source, target = (sample.counts.used for sample in encoded.samples)
    for name, gaps in encoded.filled.items():
        share = max(gaps.source / source, gaps.target / target)
        lopsided = min(gaps.source, gaps.target) < MIN_PEOPLE
        if share > 0.1 and lopsided and (gap_name(name),) not in indicators:
            yield (
                f"The auxiliary {name!r} is missing in {share:.0%} of one sample and hardly at all "
                "in the other, so its gaps have no indicator and count as the source's typical "
                "value. Leave it out, or impute it and use atrl.pool_imputations."
            )


def advice(fit: FittedModel) -> list[str]:
    """Notes for the summary that do not merit a warning."""
    prepared = fit.prepared
    equations = prepared.equations
    imputer = prepared.choices.imputer
    if equations.given:
        return []
    if prepared.choices.cross_fitted:
        return ["With a learner, standard errors are valid only if both nuisance models are good."]
    if equations.weighted or imputer is None or imputer.selects_terms or imputer.uses_outcome_model:
        return []
    is_plain = not len(equations.basis.nodes) and len(prepared.source.rows.modifiers) == 1
    if is_plain or not prepared.formulas.sides["imputation"].ours:
        return []
    return [
        "IMP finds only such interactions and curves in the borrowed covariates as its "
        "imputation model allows, and the default allows almost none. Prefer DR, or add terms."
    ]


def _small_samples(fit: FittedModel, cov_type: str) -> Iterator[str]:
    """A warning about a sample whose effective size is small for the model."""
    p = len(fit.prepared.design.names)
    source, target = fit.encoded.samples
    advice = ' cov_type="jackknife" gives truer ones.' * (cov_type != "jackknife")
    ess = fit.ess
    n = source.counts.used
    if ess < max(50, (10 if cov_type == "sandwich" else 5) * p, min(n / 20, 500)):
        yield (
            f"The effective sample size of the {source.label} is only {ess:.0f}, from {n:,} rows, "
            f"so estimates are unstable and intervals too narrow.{advice} See diagnostics(); a "
            "simpler density ratio or a narrower target may help."
        )
    n = target.counts.used
    ess = target.sampling.effective_size() if target.sampling.has_rows else n
    if ess < max(20, 5 * p, min(n / 20, 500)):
        yield (
            f"The effective sample size of the target is only {ess:.0f}, from {n:,} rows, so every "
            f"coefficient rests on few people and intervals are too narrow.{advice}"
            + " Check its weights for errors."
            * bool(ess < n / 2)
        )


def cautions(fit: FittedModel, bse: Array, options: FitOptions) -> Iterator[str]:
    """The fit's warnings."""
    prepared = fit.prepared
    formulas = fit.prepared.formulas
    if (moved := _integration_error(fit, bse)) > 0.1:
        message = (
            "The integral over the imputed values is unstable: a finer grid moves an "
            f"estimate by {min(moved, 999):.1f} standard errors. A term may have a step, or "
            "grow without bound, as tan(x) does. Model the variable's log in "
            "imputation=, or simplify the term."
        )
        if moved > 1:
            raise EstimationError(message)
        yield message
    # Weights that are all one leave the target out of the estimate.
    uses_target = prepared.equations.imputed or len(prepared.source.rows.ratio) != 1
    independent = prepared.source.name != prepared.target.name
    if uses_target and independent and (text := same_people(prepared.encoded)):
        yield text
    for sample in prepared.equations.samples.values():
        if doubt := prepared.choices.family.outcome_warning(sample.rows.y):
            yield f"The outcome {formulas.outcome!r} {doubt}"
            break
    if not formulas.external:
        yield from known_biases(fit, bse)
    yield from skewed_baseline(fit)
    yield from _unmarked_gaps(prepared.encoded)
    if text := extrapolation(prepared):
        yield text
    if _regresses_on_outcome(fit) and not formulas.external:
        predictors = formulas.variables(formulas.sides["imputation"].terms)
        if not set(formulas.variables([(formulas.outcome,)])) <= set(predictors):
            yield (
                f"The imputation formula leaves out the outcome {formulas.outcome!r}. That "
                "model then says that the borrowed covariates are unrelated to it, which "
                "pulls their coefficients towards zero. Add it."
            )
    yield from _small_samples(fit, options.cov_type)
    yield from fragile(fit)
    if not formulas.external and any(
        np.linalg.eigvalsh(s.information)[0] <= 0 for s in fit.repeats
    ):
        yield (
            "DR's estimated cross-product matrix is not positive definite, so the estimate "
            "is no regression's. Heavy weights have met a poor imputation model: improve "
            "that, for example with the terms that diagnostics() suggests."
        )
    yield from fit.cautions
