"""Counts and risks, under the log link."""

import numpy as np

from atrl._core.arrays import Array
from atrl._families.glm import GeneralisedLinear, LinkMeans


class Poisson(GeneralisedLinear):
    """Poisson regression. The sandwich does not rely on the Poisson variance."""

    name = "Poisson"
    link = "log"
    ratio_name = "rate ratio"
    person_time = True
    outcome_range = (0, np.inf)
    outcome_rule = "0 or more"

    def predictor(self, mean: float) -> float:
        """Give the linear predictor of a mean outcome."""
        return np.log(mean)

    def link_means(self, mean: Array, variance: Array | float, order: int = 3) -> LinkMeans:
        """Give the lognormal's mean, as exp is its own derivative."""
        rate = np.exp(mean + variance / 2)
        return rate, rate, rate, rate

    def name_of_ratio(self, y: Array, has_offset: bool) -> str | None:
        """Call it a risk ratio for a binary outcome with no person-time."""
        return "risk ratio" if not has_offset and ((y == 0) | (y == 1)).all() else None

    def doubt_outcome(self, y: Array) -> str | None:
        """Notice yes and no coded as 1 and 2, which the log link would take as counts."""
        if y.min() == 1 and y.max() == 2 and not (y % 1).any():
            return "takes only the values 1 and 2. If those are yes and no, code them 1 and 0."
        return None
