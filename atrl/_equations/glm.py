"""The score ``phi = v (y - g(v'b))`` and its derivatives, averaged over a normal design.

With ``v = mean + sum_j a_j e_j``, the predictor ``v'b`` is normal whatever the number of
covariates. Stein's lemma, ``E[e_j f] = E[df/de_j]``, then leaves only one-dimensional
integrals: ``G_r``, the mean of g's r-th derivative.
"""

from collections.abc import Iterable
from functools import cached_property
from typing import Any

import numpy as np

from atrl._core.arrays import Array
from atrl._equations.blocks import cross_products, row_coefficients, total
from atrl._equations.families import smoothed_link
from atrl._equations.linear import accumulate
from atrl._equations.mixture import Component
from atrl._equations.terms import Piece


def _prepend(value: float, parts: Array) -> Array:
    return np.concatenate([np.full((1, *parts.shape[1:]), value), parts])


class Expectations:
    """Expectations within a component, for the design (1, u) with row coefficients."""

    def __init__(self, law: Component, theta: Array, y: Array, family: str) -> None:
        theta, self.curved = theta[:, None], family != "Gaussian"
        self.v = _prepend(1, law.mean)
        self.a = [_prepend(0, loading) for loading in law.loadings]
        self.beta = [(a * theta).sum(axis=0) for a in self.a]  # loadings of v'b
        # c is the covariance of v with v'b.
        self.c = sum((a * b for a, b in zip(self.a, self.beta, strict=True)), 0 * self.v[:1])
        variance = sum(beta**2 for beta in self.beta)
        self.G = smoothed_link(family, (self.v * theta).sum(axis=0), variance)
        self.residual = y - self.G[0]

    @cached_property
    def _v1(self) -> Array:
        """E[v g'(v'b)]."""
        return self.v * self.G[1] + self.c * self.G[2] if self.curved else self.v

    @cached_property
    def _v2(self) -> Any:
        """E[v g''(v'b)]."""
        return self.v * self.G[2] + self.c * self.G[3] if self.curved else 0.0

    def score(self) -> Array:
        """E[phi]."""
        return self.v * self.residual - self.c * self.G[1]

    def information(self) -> Array:
        """E[v v' g'(v'b)], which is minus the derivative of E[phi] in b."""
        result = self.v[:, None] * self._v1
        if self.a:
            result = result + self.c[:, None] * self._v2
        for a in self.a:
            result = result + a[:, None] * a * self.G[1]
        return result

    def first(self, j: int) -> Array:
        """E[phi e_j]."""
        return self.a[j] * self.residual - self.beta[j] * self._v1

    def second(self, i: int, j: int) -> Array:
        """E[phi (e_i e_j - 1[i = j])]."""
        mixed = self.a[i] * self.beta[j] + self.a[j] * self.beta[i]
        return -mixed * self.G[1] - self.beta[i] * self.beta[j] * self._v2


def score_equation(
    pieces: Iterable[Piece], span: Array, params: Array, differentiate: bool
) -> tuple[Array, Array]:
    """Give the estimating equation at (B, p) coefficients, and minus its derivative."""
    value = np.zeros((len(params), len(span)))
    matrix = np.zeros((len(params), len(span), len(span)))
    for piece in pieces:
        rows = piece.rows
        theta = row_coefficients(rows, params @ span.T)
        score: Any = None
        slope: Any = None
        for sign, _, law in piece.components():
            means = Expectations(law, theta, rows.y, piece.problem.family)
            score = accumulate(score, sign, law.average(means.score()))
            if differentiate:
                slope = accumulate(slope, sign, law.average(means.information()))
        score = score * piece.weights
        value += total(rows, score[0], score[1:])
        if differentiate:
            slope = slope * piece.weights
            matrix += cross_products(rows, slope[0, 0], slope[0, 1:], slope[1:, 1:])
    return value @ span, span.T @ matrix @ span
