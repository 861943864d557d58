"""The score ``phi = v (y - g(v'b))`` and its derivatives, averaged over a normal design.

With ``v = mean + sum_j a_j e_j``, the predictor ``v'b`` is normal whatever the number of
covariates. Stein's lemma, ``E[e_j f] = E[df/de_j]``, then leaves only one-dimensional
integrals: ``G_r``, the mean of g's r-th derivative.
"""

from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from atrl._core.arrays import Array
from atrl._core.rows import Rows
from atrl._equations.blocks import (
    MANY_PARTS,
    add_outer_products,
    cross_products,
    row_coefficients,
    total,
)
from atrl._equations.family import EstimatingEquations, Family, RowFunction, SolvedEquations
from atrl._equations.mixture import Component
from atrl._equations.terms import WeightedChunk, accumulate

LinkMeans = tuple[Array, Array | float, Array | float, Array | float]  # G_0 to G_3


def _prepend(value: float, parts: Array) -> Array:
    result = np.empty((1 + len(parts), *parts.shape[1:]))
    result[0] = value
    result[1:] = parts
    return result


def predictor(u: Array, theta: Array) -> Array:
    """The (K, B, n) linear predictor, from each row's coefficients of (1, u)."""
    result = u[0] * theta[1] if len(u) else np.zeros(theta[0].shape)
    result += theta[0]
    for part, slope in zip(u[1:], theta[2:], strict=True):
        result += part * slope
    return result


class ScoreMoments:
    """Expectations within a component, for the design (1, u) with row coefficients."""

    def __init__(
        self,
        law: Component,
        theta: Array,
        y: Array | float,
        family: "GeneralisedLinear",
        order: int = 3,
    ) -> None:
        theta = theta[:, None]
        self.curved = not family.is_linear
        self.u = law.mean
        self.a = [_prepend(0, loading) for loading in law.loadings]
        self.beta = [(a * theta).sum(axis=0) for a in self.a]  # loadings of v'b
        # c is the covariance of v with v'b.
        self.c = sum((a * b for a, b in zip(self.a, self.beta, strict=True)), np.zeros((1,) * 4))
        variance = sum(beta**2 for beta in self.beta)
        self.G = family.link_means(predictor(law.mean, theta), variance, order)
        self.residual = y - self.G[0]

    @cached_property
    def v(self) -> Array:
        """E[v]."""
        return _prepend(1, self.u)

    @cached_property
    def slope(self) -> Array:
        """E[v g'(v'b)]."""
        return self.v * self.G[1] + self.c * self.G[2] if self.curved else self.v

    @cached_property
    def _v2(self) -> Array:
        """E[v g''(v'b)]."""
        return self.v * self.G[2] + self.c * self.G[3] if self.curved else np.zeros(1)

    def mean(self) -> Array:
        """E[phi]."""
        result = np.empty((1 + len(self.u), *self.residual.shape))
        result[0] = self.residual
        np.multiply(self.u, self.residual, out=result[1:])
        if self.a:
            result -= self.c * self.G[1]
        return result

    def information(self) -> Array:
        """E[u u' g'(v'b)], the rest of minus the derivative of E[phi] in b."""
        result = self.v[1:, None] * self.slope[1:]
        if self.a and self.curved:
            result = result + self.c[1:, None] * self._v2[1:]
        for a in self.a:
            result = result + a[1:, None] * a[1:] * self.G[1]
        return result

    def first(self, j: int) -> Array:
        """E[phi e_j]."""
        return self.a[j] * self.residual - self.beta[j] * self.slope

    def second(self, i: int, j: int) -> Array:
        """E[phi (e_i e_j - 1[i = j])]."""
        mixed = self.a[i] * self.beta[j] + self.a[j] * self.beta[i]
        return -mixed * self.G[1] - self.beta[i] * self.beta[j] * self._v2


@dataclass(frozen=True)
class LinkMoments:
    """Expectations of the inverse link itself or, with `order` 1, of its slope."""

    score: ScoreMoments
    order: int = 0

    def _g(self, further: int) -> Array:
        means = self.score.G
        return np.broadcast_to(means[self.order + further], means[0].shape)[None]

    def mean(self) -> Array:
        """E[f]."""
        return self._g(0)

    def first(self, j: int) -> Array:
        """E[f e_j]."""
        return self.score.beta[j] * self._g(1)

    def second(self, i: int, j: int) -> Array:
        """E[f (e_i e_j - 1[i = j])]."""
        return self.score.beta[i] * self.score.beta[j] * self._g(2)

    def gradient(self) -> Array:
        """The derivative of E[f] in the coefficients of (1, u)."""
        return self.score.v * self._g(1) + self.score.c * self._g(2)


def offset_coefficients(rows: Rows, coefficients: Array) -> Array:
    """Each row's coefficients of (1, u), with any offset in the first."""
    theta = row_coefficients(rows, coefficients)
    if rows.offset is not None:
        theta[0] += rows.offset
    return theta


@dataclass
class Information:
    """Adds a chunk's ``E[v v' g'(v'b)]`` to (B, P, P) cross-products, component by component."""

    matrix: Array
    chunk: WeightedChunk
    first: Array | None = None  # the multiples of (1, u)
    second: Array | None = None  # and of u u', where those are formed row by row

    def add(self, sign: int, law: Component, moments: ScoreMoments) -> None:
        """Add one component's term."""
        self.first = accumulate(self.first, sign, law.average(moments.slope))
        if len(law.mean) >= MANY_PARTS and not law.loadings:
            weights = sign * law.probability * moments.G[1] * self.chunk.weights
            add_outer_products(self.matrix, self.chunk.rows, law.mean, weights)
        else:
            self.second = accumulate(self.second, sign, law.average(moments.information()))

    def finish(self) -> None:
        """Expand the rows' sums to the whole design, and add them to the matrix."""
        weights = self.chunk.weights
        first = self.first * weights
        second = None if self.second is None else self.second * weights
        self.matrix += cross_products(self.chunk.rows, first[0], first[1:], second)


@dataclass(frozen=True)
class Score(RowFunction):
    """The score at fitted coefficients."""

    family: "GeneralisedLinear"
    coefficients: Array  # (1, P)

    def moments(self, chunk: WeightedChunk, law: Component) -> ScoreMoments:
        """The expectations within one component."""
        theta = offset_coefficients(chunk.rows, self.coefficients)
        return ScoreMoments(law, theta, chunk.rows.y, self.family)

    def totals(self, chunk: WeightedChunk, values: Array) -> Array:
        """The sums over rows of the score, for each of J sets of (1 + m, J, n) values."""
        return total(chunk.rows, values[0], values[1:]).T


class GeneralisedLinear(Family):
    """A family with a canonical link, which is all that a subclass describes."""

    @abstractmethod
    def predictor(self, mean: float) -> float:
        """The link function."""

    @abstractmethod
    def link_means(self, mean: Array, variance: Array | float, order: int = 3) -> LinkMeans:
        """E[g(t)], E[g'(t)], E[g''(t)] and E[g'''(t)] for t ~ N(mean, variance).

        Those beyond `order` will not be used.
        """

    def inverse_link(self, predictor: Array) -> Array:
        """The inverse link function."""
        return self.link_means(predictor, 0.0)[0]

    def link_slope(self, predictor: Array) -> Array:
        """The derivative of the inverse link function."""
        return np.broadcast_to(self.link_means(predictor, 0.0)[1], predictor.shape)

    def start(self, equations: EstimatingEquations) -> Array:
        """The null model's coefficients. The constant comes first in the whitened design."""
        target = equations.target
        offset = 0 if target.rows.offset is None else target.mean(target.rows.offset)
        return equations.span[0] * (self.predictor(float(target.mean(target.rows.y))) - offset)

    def chunk_score(self, chunk: WeightedChunk, theta: Array, matrix: Array | None) -> Array:
        """A chunk's (B, P) part of the score. Minus its derivative is added to any `matrix`."""
        information = None if matrix is None else Information(matrix, chunk)
        score = None
        for sign, law in chunk.distributions():
            moments = ScoreMoments(law, theta, chunk.rows.y, self, order=1 if matrix is None else 3)
            score = accumulate(score, sign, law.average(moments.mean()))
            if information is not None:
                information.add(sign, law, moments)
        if information is not None:
            information.finish()
        score = score * chunk.weights
        return total(chunk.rows, score[0], score[1:])

    def equation(
        self, chunks: Sequence[WeightedChunk], params: Array, differentiate: bool
    ) -> tuple[Array, Array]:
        """The mean score ``E*[phi]`` at (B, p) coefficients and, if asked, the information."""
        span = chunks[0].equations.span
        value = np.zeros((len(params), len(span)))
        matrix = np.zeros((len(params), len(span), len(span)))
        for chunk in chunks:
            theta = offset_coefficients(chunk.rows, params @ span.T)
            value += self.chunk_score(chunk, theta, matrix if differentiate else None)
        return value @ span, span.T @ matrix @ span

    def row_terms(self, solved: SolvedEquations) -> list[RowFunction]:
        """The score."""
        return [Score(self, (solved.equations.span @ solved.params)[None])]
