"""Binary outcomes and proportions, under the logit link."""

import numpy as np

from atrl._core.arrays import Array, normal_rule
from atrl._families.glm import GeneralisedLinear, LinkMeans

WIDEST = 30  # a predictor's sd beyond this is a diverging fit's, and needs no accuracy


def _logistic_rule(sd: float) -> tuple[Array, Array]:
    """Give a rule that integrates the logistic function to about 1e-9 up to this sd."""
    if sd <= 1:
        return normal_rule(int(6 + 8 * sd + 10 * sd**2) if sd else 1)
    return normal_rule(int(19 * min(sd, WIDEST)) + 2, reach=6.5)


class Binomial(GeneralisedLinear):
    """Logistic regression."""

    name = "Binomial"
    link = "logit"
    ratio_name = "odds ratio"
    outcome_range = (0, 1)
    outcome_rule = "between 0 and 1; code it 0/1"

    def predictor(self, mean: float) -> float:
        """Give the linear predictor of a mean outcome."""
        return np.log(mean) - np.log1p(-mean)

    def link_means(self, mean: Array, variance: Array | float) -> LinkMeans:
        """Integrate the logistic function and its derivatives, by quadrature."""
        sd = np.sqrt(variance)
        widest = float(np.max(sd, initial=0, where=np.isfinite(sd)))
        # The logistic function and its derivatives are polynomials in tanh(t / 2).
        powers = np.zeros((4, *mean.shape))
        half = mean / 2
        t, term = np.empty((2, *mean.shape))  # reused, as this is a logistic fit's inner loop
        for node, mass in zip(*_logistic_rule(widest), strict=True):
            np.multiply(sd, node / 2, out=t)
            np.tanh(np.add(t, half, out=t), out=t)
            powers[0] += np.multiply(t, mass, out=term)
            for power in powers[1:]:
                power += np.multiply(term, t, out=term)
        t1, t2, t3, t4 = powers
        return (1 + t1) / 2, (1 - t2) / 4, (t3 - t1) / 4, (4 * t2 - 3 * t4 - 1) / 8
