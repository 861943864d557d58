"""Sources that hold a borrowed covariate in different units or codes."""

from collections.abc import Iterator
from itertools import combinations

import numpy as np

from atrl._core.arrays import Array
from atrl._prepare.samples import EncodedSamples

UNLIKE_SPREADS = 4  # their ratio
UNLIKE_MEANS = 2.5  # standard deviations; men's and women's heights are 2 apart
LEAST_ROWS = 20
MOST_ROWS = 5000  # of each source, that are compared


def _spread(x: Array) -> float:
    """The range of the middle 80%, without the zeros of those who are not exposed."""
    x = x[x != 0]
    return float(np.ptp(np.quantile(x, [0.1, 0.9]))) if len(np.unique(x)) > 5 else np.nan


def _differences(xs: list[Array], predictors: list[Array]) -> tuple[float, float]:
    """The ratio of two sources' spreads, and the gap in their means that predictors leave."""
    spreads = np.array([_spread(x) for x in xs])
    ratio = spreads.max() / spreads.min() if spreads.min() > 0 else np.nan
    within = np.hstack([z - z.mean(axis=1, keepdims=True) for z in predictors])
    slopes = np.linalg.lstsq(within.T, np.concatenate([x - x.mean() for x in xs]), rcond=None)[0]
    gap = xs[1].mean() - xs[0].mean()
    explained = slopes @ (predictors[1].mean(axis=1) - predictors[0].mean(axis=1))
    sd = np.sqrt((xs[0].var() + xs[1].var()) / 2)
    return ratio, min(abs(gap), abs(gap - explained)) / max(sd, 1e-300)


def unlike_sources(encoded: EncodedSamples) -> Iterator[str]:
    """A warning for each borrowed variable on which two sources differ as populations seldom do."""
    formulas = encoded.formulas
    sources = [source for source in encoded.sources if source.counts.used >= LEAST_ROWS]
    if len(sources) < 2:
        return
    shared = [term for term in formulas.terms if not formulas.is_borrowed(term)]
    matrix = encoded.matrix([encoded.outcome_column, *encoded.design(shared).columns])
    rows = [s.spaced(-(-s.counts.used // MOST_ROWS)) for s in sources]
    for name in (name for name in formulas.unmeasured if encoded.data[name].levels is None):
        x = encoded.data[name].values
        for i, j in combinations(range(len(sources)), 2):
            ratio, gap = _differences(
                [x[rows[i]], x[rows[j]]], [matrix[:, rows[k]] for k in (i, j)]
            )
            # Less will do if the spread differs too, as pounds' does, or for a few codes.
            if ratio > UNLIKE_SPREADS or gap > (UNLIKE_MEANS if ratio < 1.7 else 1.5):
                how = f"means are {gap:.1f} standard deviations apart"
                how = f"spreads differ {ratio:.0f}-fold" if ratio > UNLIKE_SPREADS else how
                yield (
                    f"The {sources[i].label} and the {sources[j].label} seem to hold {name!r} in "
                    f"different units or codes: its {how}. Their coefficients then mean different "
                    "things, and cannot be combined. Convert it to the same units in every source."
                )
                break
