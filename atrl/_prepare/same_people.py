"""Detection of people who are in both the source and the target."""

import numpy as np
import pandas as pd

from atrl._core.arrays import Array
from atrl._errors import AtrlError
from atrl._prepare.samples import EncodedSample, EncodedSamples

TRIED = 200  # rows of the smaller sample that are looked for in the larger
MAX_COLUMNS = 20


def _keys(columns: list[Array], keys: Array | float = 0.0) -> Array:
    """A key that rows share only if they agree in every column."""
    for values in columns:
        keys = keys * 0.7390851332151607
        gaps = np.isnan(values)
        keys += np.where(gaps, -0.5772156649, values) if gaps.any() else values
    return np.asarray(keys)


def _found(keys: Array, small: EncodedSample, large: EncodedSample) -> float:
    tried, among = keys[small.spaced(small.counts.used // TRIED)], keys[large.at]
    return float(np.isin(tried, among[pd.Series(among).isin(tried).to_numpy()]).mean())


def same_people(encoded: EncodedSamples) -> str | None:
    """Describe a large overlap of people, if chance cannot explain the matching rows."""
    if encoded.moments is not None:
        return None
    samples = encoded.samples
    small, large = sorted(samples, key=lambda s: s.counts.used)
    unmeasured = (*encoded.formulas.unmeasured, *encoded.formulas.lacking)
    shared = [v.values for name, v in encoded.data.items() if name not in unmeasured]
    # Different people nearly always differ in the first few columns, which is quick to see.
    keys = _keys(shared[:3])
    if _found(keys, small, large) < 0.3:
        return None
    keys = _keys(shared[3:], keys)
    names = [n for n in samples[0].frame.names if n in samples[1].frame and n not in encoded.data]
    for name in names[:MAX_COLUMNS]:
        try:
            both = pd.concat([s.frame.series(name)[s.used].astype(object) for s in samples])
            further = _keys([pd.factorize(both)[0] * 1.0], keys)
        except (AtrlError, TypeError):
            continue
        # A column that tells the frames apart, such as the study's name, is no evidence. One
        # that tells people apart, such as an id, is.
        if both.nunique() > 2:
            keys = further
    alike = pd.Series(keys[large.at]).duplicated(keep=False) | (large.people > 1)
    chance = np.average(alike, weights=large.people)
    share = _found(keys, small, large)
    if share - chance < 0.3:
        return None
    return (
        f"About {share:.0%} of the smaller sample's rows are in the other too, but the standard "
        "errors take the samples as independent. If the source is the part of the target that was "
        "measured, pass source=None and subsample=atrl.Subsample(...). Otherwise remove those "
        "people from one frame."
    )
