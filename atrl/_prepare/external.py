"""A source that lacks the outcome, and perhaps some shared covariates.

What only the target has is encoded on its rows alone. The source's places in those columns hold a
constant, so that both samples keep one layout, and nothing may be computed from it.
"""

from dataclasses import replace

import numpy as np

from atrl._core.arrays import Array
from atrl._errors import AtrlError, DataError, listing
from atrl._formula.encoding import Encoding
from atrl._formula.formulas import Formulas
from atrl._formula.parsing import Term
from atrl._frames.labels import Name
from atrl._frames.variables import Variable, pool
from atrl._moments.target_moments import TargetMoments
from atrl._prepare.encode import SampleFrame
from atrl._prepare.follow_up import check_times, follow_up
from atrl._prepare.model import ModelChoices
from atrl._prepare.samples import EncodedSamples


def is_timed(formulas: Formulas, person_time: bool) -> bool:
    """Whether each row has its own time at risk."""
    return person_time and bool(formulas.special.exit or formulas.special.offsets)


def outcome_variables(formulas: Formulas, person_time: bool) -> list[Name]:
    """The columns of the outcome and its follow-up, but for any that is known at the start."""
    special = formulas.special
    later = formulas.variables(
        [(formulas.outcome,), special.times[-1:], special.offsets * person_time]
    )
    known = formulas.variables([*formulas.terms, *formulas.special_predictors(person_time)])
    return [name for name in later if name not in known]


def lacking_covariates(formulas: Formulas, person_time: bool) -> list[Name]:
    """What else of the regression the source lacks, such as terms, strata or the time of entry."""
    outcome = outcome_variables(formulas, person_time)
    return [name for name in formulas.lacking if name not in outcome]


def shared_covariates(formulas: Formulas) -> list[Name]:
    """The variables of the regression's terms that both samples have."""
    others = (*formulas.lacking, *formulas.unmeasured)
    return [name for name in formulas.variables(formulas.terms) if name not in others]


def without_outcome(
    formulas: Formulas,
    choices: ModelChoices,
    source: SampleFrame,
    target: SampleFrame | TargetMoments,
    reads_outcome: bool,
) -> tuple[Formulas, ModelChoices]:
    """Mark what is not read from the source, and keep the density ratio only if it can serve."""
    assert choices.imputer is not None and choices.ratio is not None
    person_time = choices.family.person_time
    outcome = outcome_variables(formulas, person_time)
    absent = [
        name
        for name in formulas.required_variables()
        if name not in outcome
        and (isinstance(target, SampleFrame) and name in target.frame)
        and (name not in source.frame or source.variables([name])[name].missing.all())
    ]
    lacking = () if reads_outcome else (*outcome, *absent)
    formulas = replace(formulas, external=True, lacking=lacking)
    terms = [name for name in formulas.variables(formulas.terms) if name in lacking]
    if terms and choices.formulas()["imputation"] is None:
        raise source.frame.absent(
            terms[0],
            "which the formula uses",
            f"If it never measured {listing(terms)}, write the imputation formula with what it "
            'has, as in imputation="drug + age". That assumes more, as the summary then says.',
        )
    # The source's term of the equation needs each row's whole linear predictor.
    if is_timed(formulas, person_time) or set(lacking) - set(outcome):
        if choices.ratio_given:
            raise AtrlError(
                "With follow-up times, or a source that lacks a shared covariate, the adjustment "
                "rests on the imputation model alone. Leave out density_ratio=."
            )
        choices = replace(choices, ratio=None)
    return formulas, choices


def pointer(formulas: Formulas, name: Name, choices: ModelChoices) -> str:
    """The fix for a source that lacks this column, if it is part of the outcome."""
    if name not in outcome_variables(formulas, choices.family.person_time):
        return ""
    if formulas.external:
        return "Without the outcome it has no regression, so give effects= from another study."
    return (
        "Add it or, if the source never measured the outcome, use atrl.ExternalAdjustment, which "
        "takes the borrowed covariates' effects from another study."
    )


def check_known(formulas: Formulas, terms: list[Term], person_time: bool, what: str) -> None:
    """Refuse terms that use the outcome, or what the source lacks."""
    barred = {*formulas.lacking, *outcome_variables(formulas, person_time)}
    if used := [name for name in formulas.variables(terms) if name in barred]:
        raise DataError(
            f"In an external adjustment, {what} cannot use the outcome, the follow-up or what the "
            f"source lacks. Leave out {listing(used)}."
        )


def checked_alone(encoded: EncodedSamples, person_time: bool) -> EncodedSamples:
    """The samples, once the formulas and the follow-up are found to suit an adjustment."""
    formulas = encoded.formulas
    where = "imputation=, density_ratio= and auxiliary="
    check_known(formulas, formulas.nuisance_terms, person_time, where)
    if (times := follow_up(encoded)) is not None:
        check_times(encoded, times, encoded.values[formulas.outcome][0])
    return encoded


def with_target_only(
    encoded: EncodedSamples, target: SampleFrame | TargetMoments
) -> EncodedSamples:
    """The samples with the variables and factors that only the target has."""
    formulas, n = encoded.formulas, encoded.n_source
    if formulas.external and not shared_covariates(formulas):
        raise DataError(
            "The source has none of the formula's shared terms, so it cannot tell how the "
            "confounders go with them. It needs the exposure at least."
        )
    if not formulas.lacking:
        return encoded
    factors, values, data = dict(formulas.factors), dict(encoded.values), dict(encoded.data)
    codes = [code for code in factors if not formulas.in_source((code,))]
    if mixed := [code for code in codes if not formulas.is_shared(code)]:
        raise DataError(
            f"{mixed[0]!r} joins a borrowed variable to one that the source lacks, so neither "
            "sample can compute it. Write it as an interaction, as in x:z."
        )
    if isinstance(target, TargetMoments):  # which needs only the factors' names
        data |= {name: Variable("number", np.ones(n)) for name in formulas.lacking}
        values |= {code: np.zeros((1, n)) for code in codes}
        return replace(encoded, data=data, values=values)
    own = {name: variable[n:] for name, variable in data.items()}
    for name, variable in target.variables(formulas.lacking).items():
        own[name] = pool(name, {"target": variable[encoded.target.used]})
    rows: Array = np.arange(-n, encoded.in_target.stop - n).clip(0)
    for code in codes:
        factor, result = factors[code].learn(
            {v: own[v] for v in factors[code].variables}, "the target"
        )
        factor.is_offset = code in formulas.special.offsets
        if not factor.is_bare:
            factor.check_defined(result, "the target")
        factors[code], values[code] = factor, result[..., rows]
    if formulas.outcome in codes:
        values[formulas.outcome][:, :n] = 0
    people = next(v for v in data.values() if len(v.values) > n).frequencies
    data |= {name: replace(own[name][rows], frequencies=people) for name in formulas.lacking}
    notes = (*encoded.notes, *(text for code in codes for text in factors[code].cautions))
    encoding = Encoding.of(replace(formulas, factors=factors), data)
    return replace(encoded, encoding=encoding, data=data, values=values, notes=notes)
