"""Normal linear regression, for the continuous unmeasured variables.

Variable j has mean ``h'gamma_j`` and variance ``exp(g'alpha_j)``, and the standardised
residuals have one correlation matrix. With g the constant this is the multivariate
normal maximum likelihood fit.
"""

from dataclasses import dataclass
from itertools import combinations

import numpy as np

from atrl._core.arrays import MAX_CONDITION, Array, cholesky, chunks, gram, inverse
from atrl._core.newton import find_root
from atrl._nuisance.multinomial import linear_predictors


@dataclass(frozen=True)
class NormalFit:
    """Parameters, ordered gamma_1, alpha_1, gamma_2, ..., then the correlations."""

    gamma: Array  # (B, q, columns of h)
    alpha: Array  # (B, q, columns of g)
    root: Array  # (B, q, q) Cholesky factor of the correlation matrix

    @property
    def correlation(self) -> Array:
        """The first replicate's correlation matrix."""
        return self.root[0] @ self.root[0].T

    @property
    def pairs(self) -> list[tuple[int, int]]:
        """The pairs of variables that have a correlation."""
        return list(combinations(range(self.gamma.shape[1]), 2))

    @property
    def size(self) -> int:
        """The number of parameters."""
        return self.gamma[0].size + self.alpha[0].size + len(self.pairs)

    def places(self, j: int) -> tuple[slice, slice]:
        """Locate variable j's gamma and alpha among the parameters."""
        k = self.gamma.shape[2]
        width = self.gamma.shape[2] + self.alpha.shape[2]
        return slice(j * width, j * width + k), slice(j * width + k, (j + 1) * width)

    def sd(self, g: Array) -> Array:
        """The (B, q, n) standard deviations, or (B, q, 1) where they are constant."""
        return np.exp((linear_predictors(self.alpha, g) if len(g) else self.alpha) / 2)

    def _standardised(self, h: Array, g: Array, x: Array) -> tuple[Array, Array]:
        sd = self.sd(g)[0]
        return (x - self.gamma[0] @ h) / sd, sd

    def scores(self, h: Array, g: Array, x: Array) -> Array:
        """Each row's score for every parameter."""
        e, sd = self._standardised(h, g, x)
        g = or_constant(g)
        scores = np.empty((self.size, h.shape[1]))
        for j in range(len(x)):
            mean, variance = self.places(j)
            np.multiply(h, e[j] / sd[j], out=scores[mean])
            np.multiply(g, (e[j] ** 2 - 1) / 2, out=scores[variance])
        for at, (i, j) in enumerate(self.pairs, self.size - len(self.pairs)):
            scores[at] = e[i] * e[j] - self.correlation[i, j]
        return scores

    def information(self, h: Array, g: Array, x: Array, weights: Array) -> Array:
        """The observed information: minus the derivative of the scores' weighted sum."""
        e, sd = self._standardised(h, g, x)
        g = or_constant(g)
        result = np.zeros((self.size, self.size))
        for j in range(len(x)):
            mean, variance = self.places(j)
            both = slice(mean.start, variance.stop)
            result[both, both] = _information(h, g, e[j], sd[j], weights[None])[0]
        for at, pair in enumerate(self.pairs, self.size - len(self.pairs)):
            result[at, at] = weights.sum()
            for i, j in (pair, pair[::-1]):
                mean, variance = self.places(i)
                result[at, mean] = h @ (weights * e[j] / sd[i])
                result[at, variance] = g @ (weights * e[i] * e[j]) / 2
        return result


def or_constant(g: Array) -> Array:
    """The variance design or, if it is empty, the constant."""
    return g if len(g) else np.ones((1, g.shape[1]))


def _information(h: Array, g: Array, e: Array, sd: Array, weights: Array) -> Array:
    mixed = gram(g, weights * e / sd, h)
    return np.block(
        [
            [gram(h, weights / sd**2), mixed.transpose(0, 2, 1)],
            [mixed, gram(g, weights * e**2 / 2)],
        ]
    )


def least_squares(h: Array, x: Array, weights: Array) -> tuple[Array, Array]:
    """The (B, q, k) least squares coefficients and the (B, q, q) residual covariance."""
    k = len(h)
    moments = sum(
        gram(np.vstack([h[:, part], x[:, part]]), weights[:, part])
        for part in chunks(h.shape[1], k, least=512)
    )
    assert isinstance(moments, np.ndarray)
    gamma = moments[:, k:, :k] @ inverse(moments[:, :k, :k])
    return gamma, moments[:, k:, k:] - gamma @ moments[:, :k, k:]


def fit_log_linear(g: Array, sizes: Array, weights: Array, start: Array) -> Array:
    """The (B, k) gamma regression of positive values, under the log link."""

    def equation(alpha: Array, differentiate: bool) -> tuple[Array, Array]:
        ratio = weights * sizes * np.exp(-alpha @ g)
        value = (ratio - weights) @ g.T
        return value, gram(g, ratio) if differentiate else value

    return find_root(equation, start)


def _starting_values(h: Array, g: Array, x: Array, weights: Array) -> Array:
    """Alternate between mean and variance, as the likelihood is concave in each alone."""
    alpha = np.zeros((len(weights), len(g)))
    for cycle in range(3):
        precision = weights * np.exp(-alpha @ g)
        precision /= precision.sum(axis=1, keepdims=True)
        gamma, covariance = least_squares(h, x[None], precision)
        if not cycle:
            alpha[:, 0] = np.log(covariance[:, 0, 0])
        alpha = fit_log_linear(g, (x - gamma[:, 0] @ h) ** 2, weights, alpha)
    return np.hstack([gamma[:, 0], alpha])


def _fit_with_variance(h: Array, g: Array, x: Array, weights: Array, start: Array) -> Array:
    def equation(params: Array, differentiate: bool) -> tuple[Array, Array]:
        sd = np.exp(params[:, len(h) :] @ g / 2)
        e = (x - params[:, : len(h)] @ h) / sd
        value = np.hstack([(weights * e / sd) @ h.T, (weights * (e**2 - 1) / 2) @ g.T])
        return value, _information(h, g, e, sd, weights) if differentiate else value

    return find_root(equation, np.broadcast_to(start, (len(weights), start.shape[1])))


def fit_normal(h: Array, g: Array, x: Array, weights: Array, start: NormalFit | None) -> NormalFit:
    """Fit (q, n) standardised variables under (B, n) weights."""
    if len(g):
        fits = []
        for j, values in enumerate(x):
            if start is None:
                first = _starting_values(h, g, values, weights)
            else:
                first = np.hstack([start.gamma[:, j], start.alpha[:, j]])
            fits.append(_fit_with_variance(h, g, values, weights, first))
        gamma, alpha = np.split(np.stack(fits, axis=1), [len(h)], axis=2)
        e = (x - linear_predictors(gamma, h)) * np.exp(-linear_predictors(alpha, g) / 2)
        correlation = (e * weights[:, None]) @ e.transpose(0, 2, 1)
    else:
        gamma, covariance = least_squares(h, x, weights)
        variance = np.einsum("bjj->bj", covariance)[..., None]
        variance = np.where(variance > 1 / MAX_CONDITION, variance, np.nan)
        alpha = np.log(variance)
        correlation = covariance / np.sqrt(variance * variance.transpose(0, 2, 1))
    return NormalFit(gamma, alpha, cholesky(correlation))
