"""The finite population correction of a target that comes in chunks."""

from collections.abc import Iterable, Sequence

import numpy as np

from atrl._core.arrays import Array
from atrl._errors import DataError
from atrl._frames.survey import DesignColumns

Populations = dict[object, tuple[float, float]]  # each stratum's least and greatest fpc


def read_populations(design: DesignColumns) -> Populations:
    """Read one chunk's. A value that is no number counts as zero, and is refused later."""
    if design.design is None or design.design.fpc is None:
        return {}
    column = design.frame.variable(design.design.fpc, "named as fpc")
    values = np.nan_to_num(column.values) * (column.levels is None)
    strata, names = design.labels("strata")
    rows = design.in_design
    low = np.full(len(names), np.inf)
    high = np.zeros(len(names))
    np.minimum.at(low, strata[rows], values[rows])
    np.maximum.at(high, strata[rows], values[rows])
    return dict(zip(names, zip(low.tolist(), high.tolist(), strict=True), strict=True))


def pooled_populations(parts: Iterable[Populations]) -> Populations:
    """Add chunks up."""
    pooled: Populations = {}
    for stratum, (low, high) in (item for part in parts for item in part.items()):
        known = pooled.get(stratum, (low, high))
        pooled[stratum] = min(low, known[0]), max(high, known[1])
    return pooled


def sampled_fractions(populations: Populations, strata: Sequence[object], sizes: Array) -> Array:
    """The fraction of each stratum's PSUs that was sampled."""
    if not populations:
        return np.zeros(len(sizes))
    low, high = np.array([populations[stratum] for stratum in strata]).T
    are_fractions = (high <= 1).all()
    if (low <= 0).any():
        fault = "missing or not a positive number"
    elif not np.allclose(low, high):
        fault = "not the same throughout a stratum"
    elif not are_fractions and (high < sizes).any():
        fault = "below the number of PSUs sampled"
    else:
        return high if are_fractions else sizes / high
    raise DataError(
        f"The fpc column of the target is {fault}. Give the number of PSUs in each row's "
        "stratum of the population."
    )
