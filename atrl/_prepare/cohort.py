"""Which of a file's rows make up the cohort, and whether those that are lost leave it whole."""

from contextlib import suppress
from dataclasses import replace

import numpy as np

from atrl._core.arrays import Array
from atrl._core.risk_sets import FollowUp
from atrl._errors import AtrlError, DataError, counted, held_warnings, listing, warn
from atrl._formula.factors import TRIAL, Factor
from atrl._formula.formulas import Formulas
from atrl._frames.counts import MAX_LOSS
from atrl._frames.frames import take
from atrl._prepare.encode import SampleFrame
from atrl._prepare.follow_up import follow_up
from atrl._prepare.samples import EncodedSamples

# Of the largest time. The second is for float32, and applies only if no gap is near it in size.
ROUNDING = 1e-11
COARSE_ROUNDING = 1e-5


def on_every_row(sample: SampleFrame, factor: Factor) -> Array:
    """A factor's values or codes, or NaN. Any fault in it is reported when it is encoded."""
    values = np.full(len(sample.frame), np.nan)
    columns = sample.variables(factor.variables)
    known = ~np.any([variable.missing for variable in columns.values()], axis=0)
    with suppress(AtrlError), held_warnings():
        if known.any():
            values[known] = np.atleast_2d(factor.learn(take(columns, known), TRIAL)[1])[0]
    return values


def frame_follow_up(sample: SampleFrame, formulas: Formulas) -> tuple[FollowUp, Array]:
    """The times and strata, and the events, of all of a frame's rows."""
    special = formulas.special
    values = {code: on_every_row(sample, formulas.factors[code]) for code in special.codes}
    strata = np.nan_to_num([np.zeros(len(sample.frame)), *map(values.get, special.strata)], nan=-1)
    stratum = np.unique(strata, axis=1, return_inverse=True)[1].ravel()
    times = FollowUp(values.get(special.entry or ""), values[special.exit or ""], stratum)
    return times, on_every_row(sample, formulas.factors[formulas.outcome])


def _no_time(sample: SampleFrame, formulas: Formulas, person_time: bool) -> Array:
    """The rows that spend no time at risk."""
    special = formulas.special
    if special.exit is not None:
        *entry, exit = (on_every_row(sample, formulas.factors[code]) for code in special.times)
        return np.isclose(exit, entry[0] if entry else 0, rtol=ROUNDING, atol=0)
    logs = [on_every_row(sample, formulas.factors[c]) for c in special.offsets if person_time]
    return np.isneginf(sum(logs, np.zeros(len(sample.frame))))


def _blank_zeros(sample: SampleFrame, name: str, y: Array, person_time: bool) -> str | None:
    """A warning about an event or a count that is never 0 but is often missing."""
    rows, count = sample.eligible & ~np.isnan(y), sample.frame.count
    known, gaps = y[rows], count(sample.eligible & ~rows)
    if gaps <= max(4, count(rows) / 20) or known.min(initial=2) != 1:
        return None
    message = (
        f"The outcome {name!r} is missing in {counted(gaps, 'row')} of the {sample.label} and is "
        "never 0, so only cases would be analysed. Fill it in for those who had no event or, if "
        "it is really unknown, drop those rows."
    )
    if known.max() == 1:
        raise DataError(message)
    return message if person_time and gaps > count(rows & (y == 1)) / 4 else None


def _outcome_loss(sample: SampleFrame, formulas: Formulas, y: Array, no_time: Array) -> str | None:
    """A loss of rows that falls on the events or on the others. It is refused if it takes all."""
    name = formulas.outcome
    count = sample.frame.count
    rows = sample.eligible & ~np.isnan(y)
    if (y[rows] == 1).all():  # subset= may have left out the censored for their gaps
        rows = ~np.isnan(y) & (sample.frame.people > 0)
    if not rows.any() or y[rows].min() != 0:
        return None
    names = [n for n in formulas.variables() if n != formulas.hazard and n in sample.frame]
    gaps = {n: sample.variables([n])[n].missing for n in names if n not in formulas.unmeasured}
    if sample.name != "target":  # a source may be sampled on the outcome, so long as both are left
        borrowed = {n: v.missing for n, v in sample.variables(formulas.unmeasured).items()}
        gaps |= {n: v for n, v in borrowed.items() if len(np.unique(y[rows & ~v] == 0)) == 1}
    causes = {f"no value of {n!r}": v for n, v in gaps.items()} | {"no time at risk": no_time}
    lost = np.any(list(causes.values()), axis=0)
    words = ("censored rows", "events") if formulas.special.exit else ("zeros", "other values")
    for side in (0, 1):
        own, others = (rows & ((y != 0) == value) for value in (side, not side))
        if not own.any() or not others.any():
            return None
        share, rest, overall = (sample.frame.share(lost, among) for among in (own, others, rows))
        noise = np.sqrt(overall * (1 - overall) * (1 / count(own) + 1 / count(others)))
        if (
            share < MAX_LOSS
            or share < 4 * rest
            or share - rest < 4 * noise
            or count(lost & own) < 5
        ):
            continue
        cause = max(causes, key=lambda cause: count(causes[cause] & own))
        fix = "Find those values" if share == 1 else "Impute them, and use atrl.pool_imputations"
        timed = formulas.variables([formulas.special.times or formulas.special.offsets])
        if cause in ("no time at risk", *(f"no value of {n!r}" for n in timed)):
            fix = f"Give {listing(timed)} for everyone, up to the event or else to censoring"
        message = (
            f"The {sample.label} loses {share:.0%} of the {words[side]} of {name!r} but {rest:.0%} "
            f"of the {words[1 - side]}, mostly for having {cause}. The rows that are left "
            f"misstate the risk. {fix}."
        )
        if share == 1:
            raise DataError(message)
        return message
    return None


def cohort_rows(
    sample: SampleFrame, formulas: Formulas, person_time: bool
) -> tuple[SampleFrame, list[str]]:
    """The sample without the people who add nothing to the likelihood, and notes on its rows."""
    y = on_every_row(sample, formulas.factors[formulas.outcome])
    no_time = _no_time(sample, formulas, person_time)
    blank = _blank_zeros(sample, formulas.outcome, y, person_time)
    notes = list(filter(None, [blank, _outcome_loss(sample, formulas, y, no_time)]))
    for note in notes:
        warn(note)
    if formulas.special.exit is not None and formulas.special.entry is None:
        return sample, notes  # they are at risk at time 0, when there may be events
    no_time &= sample.eligible
    timed = listing(formulas.variables([formulas.special.times or formulas.special.offsets]))
    if formulas.special.exit is None and (events := int((no_time & (y > 0)).sum())):
        raise DataError(
            f"By {timed}, the {sample.label} has events with no time at risk in "
            f"{counted(events, 'row')}, where a rate is infinite or undefined. Give those people "
            "a short time, such as half a day, or leave them out."
        )
    no_time &= y == 0
    if count := sample.frame.count(no_time):
        notes.append(
            f"Left out {counted(count, f'{sample.label} row')} with no event and, by {timed}, no "
            "time at risk. Such rows add nothing to the regression."
        )
    return sample.without(no_time), notes


def only_cases(encoded: EncodedSamples) -> str | None:
    """A warning about a cohort in which nobody is censored, beside one in which many are."""
    if encoded.formulas.special.exit is None:
        return None
    event = encoded.values[encoded.formulas.outcome][0]
    large = [sample for sample in encoded.samples if sample.counts.used >= 50]
    censored = {s.label: np.average(event[s.at] == 0, weights=s.people) for s in large}
    if min(censored.values(), default=1) > 0 or max(censored.values()) < MAX_LOSS:
        return None
    return (
        f"Every used row of the {min(censored, key=censored.__getitem__)} has the event. If it is "
        "a file of cases, hazard ratios will be far too near 1. Include the censored people too."
    )


def tied(times: FollowUp) -> FollowUp | None:
    """The times with those that differ only by rounding made equal, if there are any."""
    both = times.exit if times.entry is None else np.concatenate([times.entry, times.exit])
    distinct = np.unique(both)
    gaps = np.diff(distinct) / max(np.abs(distinct).max(), 1e-300)
    close = gaps < COARSE_ROUNDING
    if not 1 < close.sum() < len(gaps) or gaps[~close].min() < 50 * gaps[close].max():
        close = gaps < ROUNDING
    if not close.any():
        return None
    kept = distinct[np.append(True, ~close)]

    def rounded(values: Array) -> Array:
        return kept[np.searchsorted(kept, values, side="right") - 1]

    entry = None if times.entry is None else rounded(times.entry)
    return FollowUp(entry, rounded(times.exit), times.stratum)


def with_ties(encoded: EncodedSamples) -> EncodedSamples:
    """The samples with one value for times that are equal but for rounding, as in R's coxph."""
    times = follow_up(encoded)
    if times is None or (times := tied(times)) is None:
        return encoded
    rounded = [own[None] for own in (times.entry, times.exit) if own is not None]
    values = dict(zip(encoded.formulas.special.times, rounded, strict=True))
    note = "Times that differ only by rounding error were taken as tied."
    return replace(encoded, values=encoded.values | values, notes=(*encoded.notes, note))
