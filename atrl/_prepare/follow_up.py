"""Make the follow-up of two cohorts comparable, and say where it is not."""

from dataclasses import replace

import numpy as np
import pandas as pd

from atrl._core.arrays import Array
from atrl._core.frequencies import quantile
from atrl._core.risk_sets import FollowUp, nelson_aalen
from atrl._errors import DataError, counted
from atrl._formula.designs import Column
from atrl._frames.variables import Variable
from atrl._prepare.samples import EncodedSample, EncodedSamples

UNLIKE_UNITS = 9  # times; real cohorts' follow-up differs by less, and months from years by more
MOST_BEYOND = 0.2  # of the target's events or person-time, after the source's last time


def _numbers(encoded: EncodedSamples, code: str, what: str) -> Array:
    factor = encoded.factors[code]
    if factor.levels is not None or factor.width != 1:
        raise DataError(
            f"The {what} {code!r} must be one column of numbers. Turn dates into days since the "
            "start of follow-up, and text into numbers with pd.to_numeric."
        )
    return encoded.matrix([Column(code, ((code, 0),))])[0]


def offsets(encoded: EncodedSamples) -> Array | None:
    """The sum of the offsets on both samples, if there are any."""
    codes = encoded.formulas.special.offsets
    return np.sum([_numbers(encoded, code, "offset") for code in codes], axis=0) if codes else None


def follow_up(encoded: EncodedSamples) -> FollowUp | None:
    """Both samples' times and strata, if the outcome is a survival time."""
    special = encoded.formulas.special
    if special.exit is None:
        return None
    exit = _numbers(encoded, special.exit, "time")
    entry = None if special.entry is None else _numbers(encoded, special.entry, "time")
    stratum = np.zeros(len(exit), dtype=int)
    for code in special.strata:
        values = encoded.values[code]
        stratum = pd.factorize(stratum * (values.max() + 1) + values, sort=True)[0]
    return FollowUp(entry, exit, stratum, encoded.people)


def person_time(encoded: EncodedSamples) -> Array | None:
    """Each row's time at risk, from a survival outcome or else from the offsets."""
    if (times := follow_up(encoded)) is not None:
        return times.exit if times.entry is None else (times.exit - times.entry).clip(0)
    offset = offsets(encoded)
    return None if offset is None else np.exp(offset)


def _check_competing(encoded: EncodedSamples, sample: EncodedSample) -> None:
    formulas = encoded.formulas
    event, other = (_numbers(encoded, code, "event")[sample.at] for code in formulas.events)
    name = f"The competing event {formulas.special.competing!r}"
    if not np.isin(other, (0, 1)).all() or not other.any():
        raise DataError(
            f"{name} must be true or 1 for some rows of the {sample.label}, and false or 0 for the "
            'rest. Say which value it is, as in competing="status == 2", or leave competing= out.'
        )
    if both := int((event * other > 0).sum()):
        raise DataError(
            f"{name} and the event {formulas.outcome!r} both end {counted(both, 'row')} of the "
            f'{sample.label}. Only the first can, as in competing="(died == 1) & (relapse == 0)".'
        )


def check_times(encoded: EncodedSamples, times: FollowUp, event: Array) -> None:
    """Refuse events that are not 0 or 1, and times that are negative or out of order."""
    formulas = encoded.formulas
    special = formulas.special
    for sample in encoded.with_outcome:
        where = f"of the {sample.label}"
        if special.competing is not None:
            _check_competing(encoded, sample)
        own = event[sample.at]
        if bad := int(((own != 0) & (own != 1)).sum()):
            names = ", ".join(special.times)
            raise DataError(
                f"The event {formulas.outcome!r} is neither 0 nor 1 in {counted(bad, 'row')} "
                f"{where}. Say which value is the event, as in "
                f"Surv({names}, {formulas.outcome} == 2), and check that the event comes last."
            )
        exit = times.exit[sample.at]
        entry = None if times.entry is None else times.entry[sample.at]
        if bad := int(((exit if entry is None else np.minimum(entry, exit)) < 0).sum()):
            raise DataError(
                f"The time is negative in {counted(bad, 'row')} {where}. Correct those values or, "
                "if they are a code for missing, replace them with NaN."
            )
        if entry is not None and (bad := int((exit <= entry).sum())):
            raise DataError(
                f"{special.exit!r} is not after {special.entry!r} in {counted(bad, 'row')} "
                f"{where}. Both must be on one scale, such as age: the second is the time of exit, "
                "not the length of follow-up. Leave out rows with none."
            )


def _unlike_units(encoded: EncodedSamples, name: str, values: Array) -> str | None:
    ours, theirs = (quantile(values[s.at], 0.9, s.people) for s in encoded.samples)
    if min(ours, theirs) <= 0 or (ratio := max(ours / theirs, theirs / ours)) < UNLIKE_UNITS:
        return None
    longer = encoded.samples[int(theirs > ours)].label
    return (
        f"{name!r} is about {ratio:.0f} times as large in the {longer}. Check that both samples "
        "use the same units: a year has 12 months and 365 days."
    )


def _beyond_source(encoded: EncodedSamples, times: FollowUp, event: Array) -> str | None:
    at = encoded.in_target
    last = times.exit[encoded.in_source].max()
    exit = times.exit[at]
    entry = 0 if times.entry is None else times.entry[at]
    weights = encoded.target.weights
    time = (
        weights @ (exit - np.maximum(entry, last)).clip(0) / max(weights @ (exit - entry), 1e-300)
    )
    events = weights @ (event[at] * (exit > last)) / max(weights @ event[at], 1e-300)
    if max(time, events) <= MOST_BEYOND:
        return None
    return (
        f"{time:.0%} of the target's follow-up and {events:.0%} of its events lie beyond the "
        f"{encoded.source.label}'s last time. There the answer rests on the imputation model "
        "alone, and IW has nothing to go on. To avoid that, censor the target at that time."
    )


def censored(encoded: EncodedSamples) -> EncodedSamples:
    """The samples with the source's follow-up ended at the target's last time."""
    formulas = encoded.formulas
    special = formulas.special
    assert special.exit is not None
    exit = encoded.values[special.exit]
    last = exit[0, encoded.in_target].max()
    events = {code: encoded.values[code] * (exit <= last) for code in formulas.events}
    return replace(encoded, values=encoded.values | events | {special.exit: exit.clip(max=last)})


def align_follow_up(encoded: EncodedSamples, has_rates: bool) -> EncodedSamples:
    """Censor the source at the target's last time, and add the cumulative hazard."""
    formulas = encoded.formulas
    special = formulas.special
    times = follow_up(encoded)
    if times is None or special.exit is None or formulas.hazard is None:
        if not has_rates or (time := person_time(encoded)) is None:
            return encoded
        return encoded.doubted(_unlike_units(encoded, special.exposure, time))
    event = encoded.values[formulas.outcome][0]
    check_times(encoded, times, event)
    units = _unlike_units(encoded, special.exit, times.exit)
    encoded = censored(encoded.doubted(units or _beyond_source(encoded, times, event)))
    exit = encoded.values[special.exit][0]
    later = (times.exit > exit) * encoded.people
    if later.any():
        note = (
            f"The follow-up of {counted(int(later.sum()), f'{encoded.source.label} row')} was "
            f"censored at the target's last time, which leaves out "
            f"{counted(int(event @ later), 'event')}."
        )
        encoded = replace(encoded, notes=(*encoded.notes, note))
    hazard = nelson_aalen(times._replace(exit=exit), encoded.values[formulas.outcome][0])
    data = encoded.data | {formulas.hazard: Variable("number", hazard)}
    return replace(encoded, data=data).with_formulas(formulas)
