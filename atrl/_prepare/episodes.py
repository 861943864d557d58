"""Follow-up that is cut into several rows a person, and whether two studies cut it alike."""

from collections.abc import Iterator
from contextlib import suppress

import numpy as np
import pandas as pd

from atrl._core.arrays import Array
from atrl._errors import AtrlError, DataError
from atrl._prepare.follow_up import follow_up, person_time
from atrl._prepare.samples import EncodedSample, EncodedSamples

LEAST_CUT = 0.05  # of a sample's rows
UNLIKE = 1.2  # the ratio of the rows' lengths
MAX_COLUMNS = 50


def _keys(encoded: EncodedSamples, sample: EncodedSample) -> Iterator[Array]:
    """Codes that may name the person: each column of the frame, and the covariates together."""
    formulas = encoded.formulas
    if sample.people.max() > 1:  # a table's rows name no one
        return
    for name in dict.fromkeys([*sample.design_columns[:3], *sample.frame.names[:MAX_COLUMNS]]):
        with suppress(AtrlError, TypeError, NotImplementedError):
            yield pd.factorize(sample.frame.series(name)[sample.used])[0]
    names = [n for n in formulas.variables(formulas.terms) if n not in formulas.unmeasured]
    if names:
        shared = pd.DataFrame({n: encoded.data[n].values[sample.at] for n in names})
        yield shared.groupby(names).ngroup().to_numpy()


def _cut(keys: Iterator[Array], entry: Array, exit: Array, event: Array, people: Array) -> Array:
    """The rows that end where another row of the same person begins."""
    cut = np.zeros(len(exit), dtype=bool)
    later = entry[entry > entry.min()]
    if people[entry > entry.min()] @ np.isin(later, exit) < LEAST_CUT * people.sum():
        return cut
    for key in keys:
        order = np.lexsort([entry, key])
        same = np.diff(key[order]) == 0
        meets = same & (exit[order[:-1]] == entry[order[1:]])
        # One person's rows follow each other, where a group's would overlap.
        if meets.sum() >= max(0.8 * same.sum(), LEAST_CUT * len(exit)):
            cut[order[:-1][meets]] = True
            return cut
    # With nothing to name the person, every late entry must have a censored exit of its own.
    starts = pd.Series(people).groupby(entry).sum().iloc[1:]
    ends = pd.Series(people * (event == 0)).groupby(exit).sum().reindex(starts.index, fill_value=0)
    return np.isin(exit, later) & (event == 0) if (ends >= starts).all() else cut


def _cut_without_times(keys: Iterator[Array], event: Array) -> Array:
    """The same rows in a model of rates, where a person is known by having one event at most."""
    for key in keys if event.max() == 1 else ():
        sizes, events = np.bincount(key + 1), np.bincount(key + 1, event)
        shared = sizes[key + 1] > 1
        by_chance = (sizes * (sizes - 1) / 2).sum() * event.mean() ** 2  # pairs of events
        if events.max() == 1 and by_chance > 10 and shared[event == 1].mean() > 0.1:
            return shared & (event == 0)
    return np.zeros(len(event), dtype=bool)


def cut_rows(encoded: EncodedSamples, sample: EncodedSample) -> Array:
    """The rows of a sample with follow-up that another row of the same person continues."""
    times, at, keys = follow_up(encoded), sample.at, _keys(encoded, sample)
    event = encoded.values[encoded.formulas.outcome][0, at]
    if times is None:
        return _cut_without_times(keys, event)
    if times.entry is None:
        return np.zeros(len(event), dtype=bool)
    return _cut(keys, times.entry[at], times.exit[at], event, sample.people)


def unlike_cuts(encoded: EncodedSamples) -> str | None:
    """A warning about studies whose follow-up is cut into rows of different lengths."""
    times = follow_up(encoded)
    length = person_time(encoded)
    if (
        length is None
        or encoded.source.name == encoded.target.name
        or (times and times.entry is None)
    ):
        return None
    entry = None if times is None else times.entry
    pieces = [length[sample.at][cut_rows(encoded, sample)] for sample in encoded.samples]
    means = [own.mean() if len(own) else np.inf for own in pieces]
    finer = int(means[1] < means[0])
    if all(map(len, pieces)):
        noise = np.sqrt(sum(own.var() / len(own) for own in pieces))
        unlike = max(means) > max(UNLIKE * min(means), min(means) + 4 * noise)
    else:
        unlike = (length[encoded.samples[1 - finer].at] > UNLIKE * min(means)).mean() > LEAST_CUT
    if not unlike:
        return None
    fix = 'Name the column that identifies the person, as in id="person"'
    message = (
        f"The {encoded.samples[finer].label} has several rows a person, cut more finely than the "
        f"{encoded.samples[1 - finer].label}'s follow-up. Each row is taken for a person, so the "
        f"estimates are biased. {fix if times else 'Add up each person into one row'}, or cut both "
        "studies at the same times."
    )
    # The default nuisance models have the entry, which must then vary in both studies.
    by_default = all(side.ours for side in encoded.formulas.sides.values())
    if by_default and entry is not None and not np.ptp(entry[encoded.samples[1 - finer].at]):
        raise DataError(message)
    return message
