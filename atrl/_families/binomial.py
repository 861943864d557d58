"""Binary outcomes and proportions, under the logit link."""

import numpy as np

from atrl._core.arrays import Array, chunks, normal_rule
from atrl._families.glm import GeneralisedLinear, LinkMeans

WIDEST = 30  # a predictor's sd beyond this is a diverging fit's, and needs no accuracy
FARTHEST = 300  # keeps cosh(t)^2 finite


def _logistic_rule(sd: float) -> tuple[Array, Array]:
    """A quadrature rule that integrates the logistic function to about 1e-9 up to this sd."""
    if sd <= 1:
        return normal_rule(int(6 + 8 * sd + 10 * sd**2) if sd else 1)
    return normal_rule(int(19 * sd) + 2, reach=6.5)


def _integrate(mean: Array, spreads: Array, masses: Array, order: int) -> LinkMeans:
    """Integrate over pairs of nodes ``mean +- 2 a``, where `spreads` is each ``sinh(a)^2``.

    With ``t = tanh(mean / 2)`` and ``c = cosh(mean / 2)^2``, the logistic function averages
    ``(1 + t p) / 2`` over a pair, where ``p = c / (c + sinh(a)^2)``. Its derivatives are
    polynomials in t and p too, since ``dp / dmean = t (p - p^2)``.
    """
    half = np.clip(mean / 2, -FARTHEST, FARTHEST)
    t = np.tanh(half)
    c = np.cosh(half) ** 2
    p = c + spreads
    np.divide(c, p, out=p)
    p = p.reshape(len(masses), -1)
    term = p * p
    p1 = (masses @ p).reshape(mean.shape)
    p2 = (masses @ term).reshape(mean.shape)
    u = 1 / c  # 1 - t^2, without its rounding
    s = t * t
    d = p1 - p2
    g0 = (1 + t * p1) / 2
    g1 = (u * p1 / 2 + s * d) / 2
    if order <= 1:
        return g0, g1, 0.0, 0.0
    p3, p4 = ((masses @ np.multiply(term, p, out=term)).reshape(mean.shape) for _ in range(2))
    e = d - 2 * (p2 - p3)
    h = u * (1.5 * d - p1 / 2) + s * e
    rest = u * (p1 / 2 - 2 * d + 2.5 * e) + s * (e - 4 * p2 + 10 * p3 - 6 * p4)
    return g0, g1, t * h / 2, u * h / 4 + s * rest / 2


class Binomial(GeneralisedLinear):
    """Logistic regression."""

    name = "Binomial"
    link = "logit"
    ratio_name = "odds ratio"
    outcome_range = (0, 1)
    outcome_rule = "between 0 and 1; code it 0/1"

    def predictor(self, mean: float) -> float:
        """The link function."""
        return np.log(mean) - np.log1p(-mean)

    def link_means(self, mean: Array, variance: Array | float, order: int = 3) -> LinkMeans:
        """Integrate the logistic function and its derivatives, by quadrature."""
        if not np.any(variance):
            t = np.tanh(mean / 2)
            slope = (1 - t * t) / 4
            return (1 + t) / 2, slope, -t * slope, slope * (1 - 6 * slope)
        sd = np.array(np.minimum(np.sqrt(variance), WIDEST), ndmin=mean.ndim)
        if (sd == sd[..., :1]).all():  # as it is without interactions or a variance model
            sd = sd[..., :1]
        nodes, masses = _logistic_rule(float(np.max(sd, initial=0, where=np.isfinite(sd))))
        upper = slice(len(nodes) // 2, None)
        masses = masses[upper] * np.where(nodes[upper] > 1e-9, 2, 1)
        means = np.empty((4, *mean.shape))
        for at in chunks(mean.shape[-1], len(masses) * mean[..., 0].size):
            if sd.shape[-1] > 1 or at.start == 0:
                spreads = np.cosh(np.multiply.outer(nodes[upper] / 2, sd[..., at])) ** 2 - 1
            for j, values in enumerate(_integrate(mean[..., at], spreads, masses, order)):
                means[j][..., at] = values
        return means[0], means[1], means[2], means[3]
