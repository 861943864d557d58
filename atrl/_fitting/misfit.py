"""Signs that the imputation model of counts or events is wrong, where no weights correct it."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import compress

import numpy as np

from atrl._core.arrays import Array
from atrl._covariance.influence import influence
from atrl._equations.family import solve
from atrl._errors import listing
from atrl._fitting.estimate import FittedModel
from atrl._nuisance.compatible import CompatibleFit
from atrl._nuisance.imputer import given
from atrl._prepare.balance import imbalances, is_significant
from atrl._specs.imputers import USE_COMPATIBLE

VERY_SKEWED = 1.3  # of residuals: the exponential has 2, and a gamma of shape four has 1


def _timing_advice(fit: FittedModel) -> str:
    """A sentence for a Poisson model of 0/1 events, whose person-time is taken to end with them."""
    if fit.prepared.formulas.special.exit or fit.prepared.source.rows.y.max() > 1:
        return ""
    return " Check too that person-time ends at the event; if it goes on, count every event."


def unlike_rates(fit: FittedModel) -> Iterator[str]:
    """Whether the outcome's rates differ, where unequal follow-up leaves no right weights."""
    prepared, imputer = fit.prepared, fit.nuisances.imputer
    if not prepared.unequal_follow_up or not isinstance(imputer, CompatibleFit):
        return
    residuals = np.empty((1, 0))
    for sample in (prepared.source, prepared.target):
        observed, expected = imputer.observed_and_expected(sample.rows)
        relative = (observed - expected) / max(sample.mean(expected), 1e-300)
        residuals = np.hstack([residuals, relative[None]])
    ones = np.ones(len(prepared.source.rows))
    if found := imbalances(prepared, ones, residuals, np.ones(residuals.shape)).item():
        label = fit.encoded.source.label
        yield (
            f"The target has {'fewer' if found > 0 else 'more'} events than the {label}'s rates "
            "predict, and the follow-up differs too. No nuisance model allows for both, so the "
            f"estimates can be biased by a standard error or more. If the {label} was sampled by "
            "its outcome, give its weights in source_design=. Otherwise compare with "
            'atrl.ExternalAdjustment and effects="source", which lets the rates differ.'
            + _timing_advice(fit)
        )


def _misses_in_source(fit: FittedModel, bse: Array, least: float) -> str | None:
    """How far the source's own regression moves with x imputed, if by `least` standard errors."""
    prepared, solved = fit.prepared, fit.repeats[0]
    equations = replace(solved.equations, weighted=True)
    nuisances = replace(solved.nuisances, w=np.ones((1, len(equations.source.rows))), ratio=None)
    imputed = solve(replace(equations, source_only=True), nuisances, solved.params)
    observed = solve(replace(equations, imputed=False), nuisances, solved.params)
    if not (imputed.converged and observed.converged):
        return None
    misses = prepared.original(imputed.params - observed.params)
    if not (large := np.abs(misses) > least * bse).any():
        return None
    errors = (prepared.to_original @ (influence(imputed) - influence(observed))).standard_errors()
    if not (marked := large & is_significant(misses, errors, prepared.source.sampling.df)).any():
        return None
    return (
        f"In the {fit.encoded.source.label}, where the answer is known, the imputation model "
        f"misses {listing(compress(prepared.design.names, marked))} by up to "
        f"{np.abs(misses / bse)[marked].max():.1f} standard errors."
    )


def misfit_under_imp(fit: FittedModel, bse: Array) -> Iterator[str]:
    """Whether IMP, tried on the source itself, misses the source's own regression."""
    if text := _misses_in_source(fit, bse, 0.5):
        imputer = fit.prepared.choices.imputer
        assert imputer is not None
        fix = "Use DR, which corrects that." if imputer.uses_outcome_model else USE_COMPATIBLE
        yield f"IMP is biased here. {text} {fix}"


def misfit_under_dr(fit: FittedModel, bse: Array) -> Iterator[str]:
    """The same for DR, whose correction is of the wrong size under unequal follow-up."""
    if fit.prepared.unequal_follow_up and (text := _misses_in_source(fit, bse, 1)):
        yield (
            f"{text} DR corrects that only roughly, as the follow-up differs, so the estimates can "
            "be biased by as much. Add the terms that diagnostics() suggests." + _timing_advice(fit)
        )


def skewed_baseline(fit: FittedModel) -> Iterator[str]:
    """Whether a very skewed variable's baseline model has no right weights to correct it."""
    prepared = fit.prepared
    imputer, source = fit.nuisances.imputer, prepared.source
    if not isinstance(imputer, CompatibleFit) or imputer.continuous is None:
        return
    design = given(source.rows, source.rows.codes, imputer.categories.sizes)
    residuals, _, scales = imputer.continuous.regression.residuals(design, source.rows.x)
    residuals = residuals / scales
    residuals -= source.mean(residuals)[:, None]
    skewness = np.abs(source.mean(residuals**3)) / source.mean(residuals**2) ** 1.5
    names = [own.label for own in compress(prepared.imputed.continuous, skewness > VERY_SKEWED)]
    if not names:
        return
    opening = f"{listing(names)} is very skewed, which the imputation model fits only roughly"
    formulas = prepared.formulas
    if formulas.external:
        if fit.w is None and all(len(term) < 2 for term in formulas.sides["imputation"].terms):
            yield (
                f"{opening}, and no density ratio corrects it. That can bias the estimates by a "
                'standard error. Add products with the exposure, as in imputation="drug * age".'
            )
    elif formulas.ratio_ignores_outcome:
        yield (
            f"{opening}, and the weights cannot correct it, as the follow-up differs. That can "
            "bias the estimates by half a standard error or more. Borrow its logarithm."
        )
