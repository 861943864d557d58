"""Follow-up that is cut into several rows a person, and whether two studies cut it alike."""

from collections.abc import Iterator
from contextlib import suppress

import numpy as np
import pandas as pd

from atrl._core.arrays import Array
from atrl._errors import AtrlError, DataError
from atrl._prepare.follow_up import follow_up
from atrl._prepare.samples import EncodedSample, EncodedSamples

LEAST_CUT = 0.05  # of a sample's rows
UNLIKE = 1.2  # the ratio of the rows' lengths
MAX_COLUMNS = 50


def _keys(encoded: EncodedSamples, sample: EncodedSample) -> Iterator[Array]:
    """Codes that may name the person: each column of the frame, and the covariates together."""
    for name in dict.fromkeys([*sample.design_columns[:3], *sample.frame.names[:MAX_COLUMNS]]):
        with suppress(AtrlError, TypeError, NotImplementedError):
            yield pd.factorize(sample.frame.series(name)[sample.used])[0]
    formulas = encoded.formulas
    names = [n for n in formulas.variables(formulas.terms) if n not in formulas.unmeasured]
    if names:
        shared = pd.DataFrame({n: encoded.data[n].values[sample.at] for n in names})
        yield shared.groupby(names).ngroup().to_numpy()


def _cut(keys: Iterator[Array], entry: Array, exit: Array, event: Array) -> Array:
    """The rows that end where another row of the same person begins."""
    cut = np.zeros(len(exit), dtype=bool)
    later = entry[entry > entry.min()]
    if np.isin(later, exit).sum() < LEAST_CUT * len(exit):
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
    starts = pd.Series(later).value_counts()
    ends = pd.Series(exit[event == 0]).value_counts().reindex(starts.index, fill_value=0)
    return np.isin(exit, later) & (event == 0) if (ends >= starts).all() else cut


def unlike_cuts(encoded: EncodedSamples) -> str | None:
    """A doubt about studies whose follow-up is cut into rows of different lengths."""
    times = follow_up(encoded)
    if times is None or times.entry is None or encoded.source.name == encoded.target.name:
        return None
    event = encoded.values[encoded.formulas.outcome][0]
    lengths = [(times.exit - times.entry)[sample.at] for sample in encoded.samples]
    pieces = [
        own[_cut(_keys(encoded, s), times.entry[s.at], times.exit[s.at], event[s.at])]
        for s, own in zip(encoded.samples, lengths, strict=True)
    ]
    means = [own.mean() if len(own) else np.inf for own in pieces]
    finer = int(means[1] < means[0])
    if all(map(len, pieces)):
        noise = np.sqrt(sum(own.var() / len(own) for own in pieces))
        unlike = max(means) > max(UNLIKE * min(means), min(means) + 4 * noise)
    else:
        unlike = (lengths[1 - finer] > UNLIKE * min(means)).mean() > LEAST_CUT
    if not unlike:
        return None
    message = (
        f"The {encoded.samples[finer].label} has several rows a person, cut more finely than the "
        f"{encoded.samples[1 - finer].label}'s follow-up. Each row is taken for a person, so the "
        'estimates are biased. Name the column that identifies the person, as in id="person", '
        "or cut both studies at the same times."
    )
    # The default nuisance models have the entry, which must then vary in both studies.
    by_default = all(side.ours for side in encoded.formulas.sides.values())
    if by_default and not np.ptp(times.entry[encoded.samples[1 - finer].at]):
        raise DataError(message)
    return message
