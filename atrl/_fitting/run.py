"""One transfer's whole fit: estimates, covariance, cautions, and the report of them."""

from collections.abc import Callable
from contextlib import suppress
from typing import NamedTuple, TypeVar

import numpy as np

from atrl._core.arrays import Array, matrix_root
from atrl._core.progress import working
from atrl._covariance.statistic import Covariance, Statistic
from atrl._errors import AtrlError, EstimationError
from atrl._fitting.auxiliary_selection import with_automatic_auxiliaries
from atrl._fitting.cautions import advice, cautions
from atrl._fitting.combining import Estimate
from atrl._fitting.describe import (
    auxiliary_names,
    codings,
    describe_models,
    imputation_params,
    invariance,
    ratio_params,
)
from atrl._fitting.estimate import FittedModel, estimate
from atrl._fitting.fingerprints import fingerprints
from atrl._fitting.options import FitOptions
from atrl._fitting.outcome_facts import outcome_facts
from atrl._fitting.reported import ReportedFit
from atrl._prepare.model import PreparedModel

T = TypeVar("T")


class Transfer(NamedTuple):
    """A fitted transfer, and the warnings that its caller is to issue."""

    reported: ReportedFit
    fit: FittedModel
    doubts: list[str]


def fit_with_choices(
    prepared: PreparedModel, options: FitOptions, finish: Callable[[FittedModel], T]
) -> T:
    """Make the choices that the data decide, fit, and `finish` the first model that works."""

    def attempt(model: PreparedModel) -> T:
        if model.choices.imputer is not None:
            model = model.choices.imputer.with_chosen_terms(model)
        return finish(estimate(model, options.cross_fitting(model)))

    # Unless it is slow, a bar for this stage would only flicker.
    with working("Fitting", False if options.progress is False else None):
        if prepared.choices.chooses_auxiliaries:
            for prepared in with_automatic_auxiliaries(prepared):  # noqa: B020
                if prepared.formulas.auxiliary:
                    with suppress(AtrlError):
                        return attempt(prepared)
        return attempt(prepared)


def check_covariance(matrix: Array) -> None:
    """Refuse a covariance that gives no standard errors."""
    if not np.isfinite(matrix).all() or not np.diag(matrix).all():
        raise EstimationError(
            "The covariance cannot be estimated: the fit is exact, or rests on a few rows "
            "with extreme values or weights. Check the data, or use fewer terms."
        )


def estimate_of(
    statistic: Statistic,
    fit: FittedModel,
    options: FitOptions,
    covariance: Covariance | None = None,
) -> Estimate:
    """A statistic of one fit, averaged over any repeats of cross-fitting.

    The covariance between those repeats adds to that of sampling, and counts as the source's.
    """
    covariance = covariance or options.covariance(statistic, fit.prepared)
    deviations = statistic.split_deviations()
    between_splits = deviations.T @ deviations / len(deviations)
    parts = None
    if len(covariance.by_sample) >= 2:
        source, *others = covariance.by_sample.values()  # published effects count as the target's
        parts = np.array(
            [matrix_root(source + between_splits), matrix_root(np.sum(others, axis=0))]
        )
    counts = [sample.counts for sample in fit.encoded.samples]
    by_default = any(c.design for c in counts) or options.df_resid is not None
    return Estimate(
        statistic.value,
        matrix_root(covariance.matrix + between_splits),
        covariance.kind or options.cov_type,
        use_t=bool(by_default if options.use_t is None else options.use_t),
        df_resid=float(options.df_resid or min(c.df for c in counts)),
        parts=parts,
        replicates=covariance.replicates,
        cautions=covariance.cautions,
    )


def coefficients_of(
    fit: FittedModel, options: FitOptions, covariance: Covariance | None = None
) -> Estimate:
    """The named coefficients. Their covariance is taken while they are still whitened."""
    covariance = covariance or options.covariance(fit.coefficients, fit.prepared)
    given, back = fit.prepared.equations.given, fit.prepared.to_original
    matrix = covariance.matrix
    check_covariance(given.free.T @ matrix @ given.free if given else matrix)
    whitened = estimate_of(fit.coefficients, fit, options, covariance)
    named = whitened.contrast(back)
    if given is None:
        return named
    # An effect that is exact must not keep rounding error as its standard error.
    named.value[given.index] = given.effects.value
    rounding = 1e-7 * np.abs(back) @ whitened.std_err
    for root in (named.root, *(() if named.parts is None else named.parts)):
        root[[j for j in given.index if np.linalg.norm(root[j]) < rounding[j]]] = 0
    return named


def report(fit: FittedModel, coefficients: Estimate, options: FitOptions) -> Transfer:
    """Gather the facts of a fit around its finished estimate."""
    prepared = fit.prepared
    encoded = fit.encoded
    family = prepared.choices.family
    doubts = [*coefficients.cautions, *cautions(fit, coefficients.std_err, options)]
    reported = ReportedFit(
        estimator=prepared.choices.estimator,
        family=family,
        formula=encoded.formulas.text,
        outcome=encoded.formulas.outcome_label,
        borrowed=[str(name) for name in encoded.formulas.unmeasured],
        names=prepared.design.names,
        terms=prepared.design.terms,
        estimate=coefficients,
        df_set_by_user=options.df_resid is not None,
        source=encoded.source.counts,
        target=encoded.target.counts,
        target_summarised=encoded.moments is not None,
        ess=fit.ess,
        models=describe_models(fit),
        ratio_params=ratio_params(fit),
        imputation_params=imputation_params(fit),
        cautions=[*encoded.notes, *doubts, *advice(fit)],
        assumption=invariance(prepared),
        auxiliary=auxiliary_names(encoded),
        borrowed_names=prepared.borrowed,
        codings=codings(prepared),
        facts=outcome_facts(encoded, family),
        ratio_name=family.name_of_ratio(
            prepared.target.rows.y, bool(encoded.formulas.special.offsets)
        ),
        fingerprints=fingerprints(prepared),
    )
    return Transfer(reported, fit, doubts)


def run(prepared: PreparedModel, options: FitOptions) -> Transfer:
    """Fit one transfer."""

    def finish(fit: FittedModel) -> Transfer:
        return report(fit, coefficients_of(fit, options), options)

    return fit_with_choices(prepared, options, finish)
