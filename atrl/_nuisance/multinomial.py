"""Logistic and multinomial regression, for a categorical unmeasured variable."""

import numpy as np

from atrl._core.arrays import Array, chunks, gram, pairs
from atrl._core.newton import find_root

FEW_LEVELS = 5  # with more, one large product is quicker than one for each pair of levels


def indicators(codes: Array, size: int) -> Array:
    """Code every level but the first as a 0/1 column."""
    return (np.arange(1, size)[:, None] == codes).astype(float)


def probabilities(log_odds: Array) -> Array:
    """Turn (B, L - 1, n) log odds against the first level into (B, L, n) probabilities."""
    top = np.maximum(log_odds.max(axis=1, keepdims=True), 0)
    odds = np.exp(np.concatenate([-top, log_odds - top], axis=1))
    odds /= odds.sum(axis=1, keepdims=True)
    return odds


def linear_predictors(params: Array, design: Array) -> Array:
    """Multiply (B, L, k) coefficients by a (k, n) design, in one matrix product."""
    flat = params.reshape(-1, params.shape[-1]) @ design
    return flat.reshape(*params.shape[:-1], design.shape[1])


def multinomial_equation(
    params: Array, design: Array, codes: Array, weights: Array, differentiate: bool
) -> tuple[Array, Array]:
    """The mean score at (B, L - 1, k) coefficients, and the information."""
    count, free, k = params.shape
    value = np.zeros(params.shape)
    information = np.zeros((count, free, k, free, k))
    for part in chunks(len(codes), count * free):
        h = design[:, part]
        a = weights[:, part]
        p = probabilities(linear_predictors(params, h))[:, 1:]
        residuals = (indicators(codes[part], free + 1) - p) * a[:, None]
        value += (residuals.reshape(count * free, -1) @ h.T).reshape(params.shape)
        if differentiate and free > FEW_LEVELS:
            for own, chances, row in zip(information, p, a, strict=True):
                scaled = (chances[:, None] * h * np.sqrt(np.abs(row))).reshape(free * k, -1)
                own -= ((scaled if row.min() >= 0 else scaled * np.sign(row)) @ scaled.T).reshape(
                    own.shape
                )
                own[np.arange(free), :, np.arange(free)] += gram(h, chances * row)
            continue
        for i, j in zip(*pairs(free if differentiate else 0), strict=True):
            information[:, i, :, j] += gram(h, a * p[:, i] * (float(i == j) - p[:, j]))
            information[:, j, :, i] = information[:, i, :, j]
    return value.reshape(count, -1), information.reshape(count, free * k, free * k)


def fit_multinomial(
    design: Array, codes: Array, size: int, weights: Array, start: Array | None
) -> Array:
    """Fit by maximum likelihood, giving (B, L - 1, k) coefficients."""
    shape = len(weights), size - 1, len(design)
    first = np.zeros(shape) + (0 if start is None else start)

    def equation(params: Array, differentiate: bool) -> tuple[Array, Array]:
        params = params.reshape(shape)
        return multinomial_equation(params, design, codes, weights, differentiate)

    return find_root(equation, first.reshape(len(weights), -1)).reshape(shape)
