"""``id=``: from several rows a person to people, whose covariates may change between spells.

Rows that continue each other with the same covariates are first joined, so how follow-up was cut
can change nothing. Each person is then one row, with her first spell's covariates and her last
one's outcome. Only the Cox regression and the likelihood of her outcome look at her spells.
"""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from atrl._core.arrays import Array
from atrl._core.risk_sets import FollowUp
from atrl._equations.family import Family
from atrl._errors import DataError, listing
from atrl._formula.formulas import Formulas
from atrl._frames.containers import DataFrame
from atrl._frames.labels import Name
from atrl._prepare.cohort import frame_follow_up, on_every_row, tied
from atrl._prepare.encode import SampleFrame
from atrl._prepare.follow_up import censored, follow_up, offsets
from atrl._prepare.samples import EncodedSample, EncodedSamples, SampleSpells

LEAST_SWITCHES = 20  # in the source, for a model of when a covariate changes


def _people(count: int) -> str:
    return f"{count:,} {'person' if count == 1 else 'people'}"


def _persons(sample: SampleFrame, formulas: Formulas) -> Array:
    name = formulas.special.person or ""
    series = sample.frame.series(name, "named as id")
    codes = pd.factorize(series)[0]
    if gaps := int(((codes < 0) | (series == "").fillna(False).to_numpy(bool)).sum()):
        raise DataError(
            f"The id {name!r} is missing in {gaps:,} of the {sample.label}'s rows. Fill it in."
        )
    return codes


def _changes(sample: SampleFrame, name: Name, order: Array | slice) -> Array:
    """Whether a column differs from the row before. To be missing is a value too."""
    return np.diff(pd.factorize(sample.frame.series(name))[0][order]) != 0


def _end_codes(formulas: Formulas) -> list[str]:
    """The factors that describe how follow-up ended."""
    special = formulas.special
    return [code for code in (special.exit, formulas.outcome, special.competing) if code]


def _check_sequence(sample: SampleFrame, formulas: Formulas, person: Array, ends: Array) -> None:
    """Refuse sorted (entry, exit, any event) rows that cannot be one person's follow-up."""
    entry, exit, ended = ends
    same = np.diff(person) == 0
    where = f"of the {sample.label}, by {formulas.special.person!r},"
    if count := len(np.unique(person[1:][same & (entry[1:] < exit[:-1])])):
        raise DataError(
            f"The rows of {_people(count)} {where} overlap in time. Write the outcome as "
            "Surv(start, stop, event), begin each row where the last one stopped, and remove "
            "repeated rows. Check too that different people have different ids."
        )
    if count := len(np.unique(person[1:][same & (ended[:-1] > 0)])):
        raise DataError(
            f"There are rows after an event for {_people(count)} {where} but the model is of the "
            "first event. Mark the event only on the row that it ends, and remove any later rows."
        )


def _taken(data: DataFrame, first: Array, last: Array, from_last: list[Name]) -> DataFrame:
    if not isinstance(data, pd.DataFrame):
        return data[first].with_columns(*(data[name][last] for name in from_last))
    taken = data.iloc[first].copy()
    for name in from_last:
        taken[name] = data[name].array.take(last)
    return taken


def joined(sample: SampleFrame, formulas: Formulas, whole: bool = False) -> SampleFrame:
    """The sample by person and time, with a row for each spell or, if `whole`, for each person."""
    special = formulas.special
    person = _persons(sample, formulas)
    for name in formulas.variables([special.times, _end_codes(formulas)]):
        sample.frame.series(name, "a time or an event")
    times, ended = frame_follow_up(sample, formulas)
    if special.competing is not None:
        ended = ended + on_every_row(sample, formulas.factors[special.competing])
    ends = np.array([0 * times.exit if times.entry is None else times.entry, times.exit, ended])
    known = np.isfinite(ends).all(axis=0)
    if known.any() and (rounded := tied(FollowUp(ends[0, known], ends[1, known], times.stratum))):
        ends[:2, known] = rounded[:2]
    order = np.lexsort([ends[1], ends[0], person])
    valid = sample.eligible & known & ((ends[1] > ends[0]) | (ends[2] > 0))
    _check_sequence(sample, formulas, person[order[valid[order]]], ends[:, order[valid[order]]])

    at_end = formulas.variables([_end_codes(formulas)])
    fixed = formulas.variables([*formulas.terms, special.times[:-1]])
    keys = formulas.variables([*formulas.terms, special.strata, special.offsets])
    keys += [name for name in at_end if name in fixed] + list(sample.design_columns)
    continues = (np.diff(person[order]) == 0) & valid[order[1:]] & valid[order[:-1]]
    if not whole:
        continues &= ends[0, order[1:]] == ends[1, order[:-1]]
        for name in (name for name in dict.fromkeys(keys) if name in sample.frame):
            continues &= ~_changes(sample, name, order)
    first, last = order[np.append(True, ~continues)], order[np.append(~continues, True)]
    return sample.taken(first, _taken(sample.frame.data, first, last, at_end))


def check_constant(sample: SampleFrame, formulas: Formulas, borrowed: Iterable[Name]) -> None:
    """Refuse a borrowed covariate or a design that changes within a person."""
    person = _persons(sample, formulas)
    domain = getattr(sample.design.design, "domain", None)
    for name in (*borrowed, *(name for name in sample.design_columns if name != domain)):
        varies = _changes(sample, name, slice(None)) & (np.diff(person) == 0)
        if count := len(np.unique(person[1:][varies])):
            what = "A borrowed covariate" if name in formulas.unmeasured else "The design"
            raise DataError(
                f"{name!r} changes, or is missing on some rows, within {_people(count)} of the "
                f"{sample.label}. {what} has one value a person. Put the first on all her rows, as "
                f'with .groupby({formulas.special.person!r})[{name!r}].transform("first").'
            )


def as_people(encoded: EncodedSamples, frames: Sequence[SampleFrame]) -> EncodedSamples:
    """The samples with a row for each person, where some have several spells."""
    formulas = encoded.formulas
    pairs = list(zip(encoded.samples, frames, strict=True))
    new = [np.diff(_persons(frame, formulas)[s.used], prepend=-1) != 0 for s, frame in pairs]
    first = np.flatnonzero(np.concatenate(new))
    last = np.append(first[1:], encoded.in_target.stop) - 1
    if all(_persons(frame, formulas)[-1] == len(frame.frame) - 1 for frame in frames):
        return encoded
    ends = np.cumsum([0, *map(np.sum, new)]).tolist()
    people: list[EncodedSample] = []
    for index in reversed(range(len(pairs))):  # a subsample is a part of the target's people
        sample, frame = pairs[index]
        used = sample.used.copy()
        used[used] = new[index]
        # The design is of people too. Each is her first spell that the target uses, if any.
        leading = pairs[-1][0].used if sample.name == encoded.target.name else used
        person = _persons(frame, formulas)
        order = np.lexsort([~leading, person])
        kept = order[np.diff(person[order], prepend=-1) != 0]
        frame, used = frame.taken(kept, _taken(frame.frame.data, kept, kept, [])), used[kept]
        own = frame.encoded(ends[index], used, used, people[-1] if people else None)
        values = {
            c: v[..., sample.at] for c, v in encoded.values.items() if v.shape[-1] >= sample.at.stop
        }
        counts = replace(sample.counts, used=own.counts.used, df=own.counts.df)
        people.insert(
            0,
            replace(
                own, counts=counts, spells=SampleSpells(sample, np.flatnonzero(new[index]), values)
            ),
        )

    def rows(size: int, at_end: bool) -> Array:
        return (last if at_end else first)[first < size]

    end_codes = _end_codes(formulas)
    end_names = set(formulas.variables([end_codes])) - set(
        formulas.variables([formulas.special.times[:-1]])
    )
    result = replace(
        encoded,
        data={k: v[rows(len(v.values), k in end_names)] for k, v in encoded.data.items()},
        values={k: v[..., rows(v.shape[-1], k in end_codes)] for k, v in encoded.values.items()},
        sources=tuple(people[:-1]),
        target=people[-1],
    )
    if mixed := [code for code in changing(result) if not formulas.is_shared(code)]:
        raise DataError(
            f"{listing(mixed)} joins a borrowed covariate with one that changes over time. Write "
            "it as an interaction, as in x:drug."
        )
    return result


def changing(encoded: EncodedSamples) -> list[str]:
    """The regression's factors, strata and offsets that change within some person."""
    formulas = encoded.formulas
    codes = [*formulas.regression_codes, *formulas.special.strata, *formulas.special.offsets]
    found = set()
    for spells in filter(None, (sample.spells for sample in encoded.samples)):
        for code in spells.values.keys() & codes:
            steps = np.atleast_2d(np.diff(spells.values[code])).any(axis=0)
            found |= {code} if np.delete(steps, spells.starts[1:] - 1).any() else set()
    return [code for code in codes if code in found]


def spell_view(encoded: EncodedSamples) -> EncodedSamples:
    """One transfer's factors with a row for each spell."""
    ours, theirs = encoded.source.spells, encoded.target.spells
    if ours is None or theirs is None:
        return encoded
    values = {
        code: np.concatenate([own, theirs.values[code]], -1)
        if encoded.formulas.is_shared(code)
        else own
        for code, own in ours.values.items()
    }
    n, size = (len(own.sample.weights) for own in (ours, theirs))
    source, target = (
        replace(ours.sample, at=slice(0, n)),
        replace(theirs.sample, at=slice(n, n + size)),
    )
    return censored(replace(encoded, values=values, sources=(source,), target=target))


def spell_starts(encoded: EncodedSamples) -> Array | None:
    """Where each person's spells begin in `spell_view`, and then their number."""
    ours, theirs = encoded.source.spells, encoded.target.spells
    if ours is None or theirs is None:
        return None
    n = len(ours.sample.weights)
    return np.concatenate([ours.starts, n + theirs.starts, [n + len(theirs.sample.weights)]])


def _switches(
    view: EncodedSamples, codes: list[str], times: FollowUp, starts: Array
) -> Iterator[Array]:
    """For each way in which a two-valued covariate changes, the spells that end so.

    Who starts a drug says something of x, so these are further kinds of event to the imputation
    model. A spell that could not end so has -1.
    """
    assert times.entry is not None
    goes_on = np.append(
        (times.entry[1:] == times.exit[:-1]) & (times.exit > times.entry)[1:], False
    )
    goes_on[starts[1:] - 1] = False
    since_entry = times.exit - np.repeat(times.entry[starts[:-1]], np.diff(starts))
    for code in codes:
        values = np.atleast_2d(view.values[code])
        states = np.unique(values)
        for state in states if len(values) == 1 and len(states) == 2 else ():
            ends = goes_on & (values[0] == state) & (np.roll(values[0], -1) != state)
            ours = np.flatnonzero(ends[view.in_source])
            # A change at a set time, as of period, says only that she was still followed.
            moments = min(len(np.unique(own[ours].round(9))) for own in (times.exit, since_entry))
            if len(ours) >= LEAST_SWITCHES and moments > 2:
                yield np.where(values[0] == state, ends, -1.0)


def outcome_columns(encoded: EncodedSamples, family: Family) -> dict[str, Array]:
    """What the equations and the imputation need of each spell's outcome, as arrays of `Rows`."""
    view = spell_view(encoded)
    y = view.matrix([view.outcome_column])[0]
    times = follow_up(view)
    columns = {"outcome": family.outcome_rows(y, offsets(view), times)}
    if times is None:
        return columns
    events = [view.values[code][0] for code in view.formulas.events]
    if (starts := spell_starts(encoded)) is not None:
        events += _switches(view, changing(encoded), times, starts)
    return columns | {"times": times.as_rows(events)}
