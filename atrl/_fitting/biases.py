"""Biases that remain under a user's choice of estimator or nuisance models, and their signs."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import compress

import numpy as np

from atrl._core.arrays import Array
from atrl._core.frequencies import mean_and_sd, quantile
from atrl._core.sampling import PartSampling
from atrl._core.spells import by_spell
from atrl._covariance.influence import influence
from atrl._equations.family import solve
from atrl._errors import listing
from atrl._families.cox import Cox, spans_of
from atrl._fitting.estimate import FittedModel
from atrl._fitting.misfit import misfit_under_dr, misfit_under_imp, unlike_rates
from atrl._nuisance.ratio import MOMENT_TOLERANCE, fit_ratio
from atrl._prepare.balance import imbalances, is_significant
from atrl._prepare.follow_up import person_time
from atrl._prepare.model import PreparedModel
from atrl._specs.compatible import has_counts
from atrl._specs.imputers import USE_COMPATIBLE, skewed_count

BRESLOW = Cox(efron=False)
TIED = 0.01  # of a risk set, that fails with a typical event; below it, the rule is immaterial


def _outcome_and_shared(prepared: PreparedModel) -> Array:
    """The outcome and the regression's shared columns, on the source and then the target."""
    both = [sample.rows for sample in prepared.equations.samples.values()]
    y = np.hstack([rows.y for rows in both])
    mean, sd = mean_and_sd(y, prepared.encoded.people)
    return np.vstack([np.hstack([rows.shared for rows in both]), (y - mean) / (sd or 1)])


def _weights(fit: FittedModel) -> Array | None:
    """The density ratio. For IMP, one that matches the outcome and the shared columns."""
    if fit.w is not None:
        return fit.w
    prepared = fit.prepared
    ours, theirs = np.split(_outcome_and_shared(prepared), [len(prepared.source.rows)], axis=1)
    source = replace(prepared.source.rows, ratio=ours)
    target = replace(prepared.target.rows, ratio=theirs)
    with np.errstate(all="ignore"):
        ratio = fit_ratio(source, target, prepared.equations.weights, 0.0)
    return ratio(ours)[0] if ratio.gap < MOMENT_TOLERANCE else None


def _follow_up_imbalances(fit: FittedModel) -> Array:
    """The weighted source's relative excess of time at risk: in all, and then by each column."""
    prepared = fit.prepared
    if not prepared.choices.family.person_time or (time := person_time(fit.encoded)) is None:
        return np.zeros(1)
    if (w := _weights(fit)) is None:
        return np.zeros(1)
    target = prepared.target
    n = len(w)
    design = _outcome_and_shared(prepared)
    columns = design * time
    columns[-1] = np.concatenate([prepared.source.rows.y, target.rows.y]) * time
    columns[:-1] /= target.mean(time[n:])
    columns[-1] /= max(target.mean(columns[-1, n:]), 1e-300)
    return imbalances(prepared, w, columns, design)


def _unequal_follow_up(fit: FittedModel) -> str | None:
    """How the weighted source's time at risk differs from the target's, if it does."""
    found = _follow_up_imbalances(fit)
    if not found.any():
        return None
    terms = fit.encoded.formulas.special
    what = "follow-up" if terms.exit else f"follow-up ({terms.exposure!r})"
    if found[0]:
        return f"The weighted source has {1 + found[0]:.2f} times the target's {what}"
    return f"The studies differ in the {what} of people with like covariates and outcomes"


def _drawn_by_outcome(fit: FittedModel) -> Iterator[str]:
    """Whether a subsample without known probabilities was drawn as the models do not allow."""
    prepared = fit.prepared
    sampling = prepared.source.sampling
    if not isinstance(sampling, PartSampling) or sampling.of is not prepared.target.sampling:
        return
    factors = sampling.weights / sampling.of.weights[sampling.rows]
    if np.ptp(factors) > 1e-9 * factors.max():  # the probabilities were given
        return
    design = _outcome_and_shared(prepared)
    y, imputer = design[-1], prepared.choices.imputer
    fix = "Give each row's chance of being measured, as in Subsample(..., probability=)"
    if fit.w is None:
        ones = np.ones(len(sampling.weights))
        has_model = imputer is not None and imputer.uses_outcome_model
        if has_model and imbalances(prepared, ones, y[None], design).any():
            yield (
                "Who was measured depends on the outcome, which biases IMP's model of the "
                f"outcome in the measured rows. {fix}, or use DR."
            )
        return
    outcomes = [y] if (time := person_time(fit.encoded)) is None else [y, time]
    shares = [0.1, 0.25, 0.5, 0.75, 0.9]
    bands = [v <= cut for v in outcomes for cut in quantile(v, shares, fit.encoded.people)]
    columns = np.array([*bands, *(design[1:-1] * y)], dtype=float)
    columns /= mean_and_sd(columns[:, len(fit.w) :], sampling.of.people)[1].clip(1e-9)[:, None]
    if imbalances(prepared, fit.w, columns, design).any():
        yield (
            "Who was measured depends on the outcome in a way that the density ratio does not "
            f"fit, so the estimates may be biased. {fix}, or add the groups that were sampled to "
            "density_ratio=."
        )


def _moved_by_penalty(fit: FittedModel, bse: Array) -> Iterator[str]:
    """Whether exact balance gives another answer, as it would not under a right imputation."""
    prepared, solved = fit.prepared, fit.repeats[0]
    if solved.nuisances.ratio is None or not solved.nuisances.ratio.penalty:
        return
    source = prepared.source
    with np.errstate(all="ignore"):
        ratio = fit_ratio(source.rows, prepared.target.rows, prepared.equations.weights, 0.0)
    if not ratio.gap < MOMENT_TOLERANCE:
        return
    nuisances = replace(solved.nuisances, w=ratio(source.rows.ratio), ratio=ratio)
    if not (exact := solve(solved.equations, nuisances, solved.params)).converged:
        return
    moves = prepared.original(solved.params - exact.params)
    errors = (prepared.to_original @ (influence(solved) - influence(exact))).standard_errors()
    if (marked := (np.abs(moves) > bse) & is_significant(moves, errors, source.sampling.df)).any():
        fix = "a richer imputation model" if solved.equations.imputed else "DR"
        yield (
            f"The penalty seems to bias {listing(compress(prepared.design.names, marked))}: exact "
            f"balance differs by up to {np.abs(moves / bse)[marked].max():.1f} standard errors, "
            f"which is beyond chance. Use penalty=0, or {fix}."
        )


def _heavy_ties(fit: FittedModel, bse: Array) -> Iterator[str]:
    """Whether Efron's rule for tied times would give a Cox model other coefficients."""
    solved = fit.repeats[0]
    equations = solved.equations
    if equations.family != BRESLOW:
        return
    shares = []
    for sample in equations.samples.values():
        spells = by_spell(sample.rows, equations.spells)
        spans, people = spans_of(spells.rows), spells.repeat(sample.sampling.people)
        events = spans.at_exit(spells.rows.y * people, spans.stop.max())
        at_risk = spans.at_risk(1.0 * people, len(events)).clip(1)
        shares.append(events @ ((events - 1).clip(0) / at_risk) / max(events.sum(), 1))
    opening = "Many events have tied times, and Breslow's rule pulls hazard ratios towards 1."
    if any(sample.sampling.frequencies is not None for sample in equations.samples.values()):
        if max(shares) > 10 * TIED:
            yield f'{opening} Give each person a row, and pass ties="efron".'
    elif max(shares) > TIED:
        efron = solve(replace(equations, family=Cox(efron=True)), solved.nuisances, solved.params)
        moves = np.abs(np.nan_to_num(fit.prepared.original(efron.params - solved.params) / bse))
        if moves.max() > 0.5:
            yield (
                f"{opening} Efron's moves {fit.prepared.design.names[moves.argmax()]!r} by "
                f'{moves.max():.1f} standard errors. Pass ties="efron".'
            )


def known_biases(fit: FittedModel, bse: Array) -> Iterator[str]:
    """A message for each bias that the data show signs of."""
    prepared = fit.prepared
    imputer = prepared.choices.imputer
    yield from _drawn_by_outcome(fit)
    yield from unlike_rates(fit)
    yield from misfit_under_dr(fit, bse)
    yield from _heavy_ties(fit, bse)
    yield from _moved_by_penalty(fit, bse)
    allows_for_it = imputer is not None and imputer.uses_outcome_model
    unequal = None if allows_for_it else _unequal_follow_up(fit)
    if imputer is None:
        if unequal and prepared.formulas.special.exit:
            yield f"{unequal}, so IW's hazard ratios are biased. Use DR."
        elif unequal:
            yield f"{unequal}, so IW's baseline rate and rate ratios are biased. Use DR."
    elif unequal:
        yield (
            f"{unequal}. An imputation that regresses on the outcome does not allow for that, so "
            f"the estimates can be biased by several standard errors. {USE_COMPATIBLE}"
        )
    elif cause := skewed_count(prepared):
        yield cause
    elif fit.w is None and has_counts(fit.encoded, prepared.choices.family):
        yield from misfit_under_imp(fit, bse)
