"""One person's risk by the end of each interval, from her hazards within them.

With hazards a of the event and c of the competing one, and S the chance of neither so far, an
interval adds ``S a (1 - exp(-a - c)) / (a + c)`` to the cumulative incidence. Without a competing
event the total is ``1 - exp(-sum a)``.
"""

from functools import cached_property

import numpy as np

from atrl._core.arrays import Array


def _running_sum(values: Array) -> Array:
    """The same as cumsum along the first axis, which numpy does several times slower."""
    totals = np.array(values)
    for j in range(1, len(totals)):
        totals[j] += totals[j - 1]
    return totals


class Incidence:
    """Each kind of event has (J, ...) baseline increments, and relative hazards."""

    def __init__(self, increments: list[Array], relative: list[Array]) -> None:
        self.increments = increments
        self.relative = relative
        self.cumulative = [np.cumsum(own, axis=0) for own in increments]
        exponent = -self.cumulative[0] * relative[0]
        if len(relative) == 1:
            self.survival = np.exp(exponent, out=exponent)
            self.risk = 1 - self.survival
            return
        exponent -= self.cumulative[1] * relative[1]
        self.survival = np.exp(exponent, out=exponent)
        self.own = increments[0] * relative[0]
        self.both = increments[1] * relative[1] + self.own + 1e-200
        # The mean chance of neither event so far, over the interval.
        self.during = -np.expm1(-self.both) / self.both
        self.during[1:] *= self.survival[:-1]
        self.risk = _running_sum(self.own * self.during)

    @cached_property
    def slopes(self) -> list[tuple[Array | None, Array]]:
        """For each kind, (u, v): the risk by j moves with an increment i <= j by ``u_i - v_j``."""
        if len(self.relative) == 1:
            return [(None, -self.relative[0] * self.survival)]
        common = self.own / self.both * (self.survival - self.during) + self.risk
        first, second = self.relative
        return [
            (first * (common + self.during), first * self.risk),
            (second * common, second * self.risk),
        ]

    def by_predictor(self, kind: int) -> Array:
        """The risks' derivatives in the log of one relative hazard."""
        within, later = self.slopes[kind]
        result = later * -self.cumulative[kind]
        return result if within is None else result + _running_sum(within * self.increments[kind])
