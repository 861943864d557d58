"""The identity link: least squares on estimated cross-products of the design and y."""

from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from atrl._core.arrays import Array, apply, inverse
from atrl._equations.blocks import MANY_PARTS, add_outer_products, cross_products
from atrl._equations.family import EstimatingEquations
from atrl._equations.terms import Nuisances, RowWeights, WeightedChunk, accumulate, weighted_chunks
from atrl._families.glm import GeneralisedLinear, LinkMeans


def normal_equations(walk: Iterable[WeightedChunk], span: Array) -> tuple[Array, Array]:
    """Estimate the target's (B, p, p) ``E[v v']`` and (B, p) ``E[v y]``."""
    moments = np.zeros(1)
    for chunk in walk:
        rows = chunk.rows
        y = rows.y if rows.offset is None else rows.y - rows.offset
        rows = replace(rows, shared=np.vstack([y, rows.shared]))  # so that the design is (y, v)
        outer = np.zeros((len(chunk.weights), 1 + len(span), 1 + len(span)))
        first = second = None
        for sign, law in chunk.distributions():
            first = accumulate(first, sign, law.average(law.mean))
            # E[u u'] includes the conditional covariance: a predicted x would lose it.
            for u in (law.mean, *law.loadings):
                if len(u) >= MANY_PARTS:
                    add_outer_products(outer, rows, u, sign * law.probability * chunk.weights)
                else:
                    second = accumulate(second, sign, law.average(u[:, None] * u))
        first = first * chunk.weights
        second = None if second is None else second * chunk.weights
        one = None if chunk.is_correction else chunk.weights
        moments = moments + outer + cross_products(rows, one, first, second)
    return span.T @ moments[:, 1:, 1:] @ span, moments[:, 0, 1:] @ span


class Gaussian(GeneralisedLinear):
    """Linear regression."""

    name = "Gaussian"
    link = "identity"
    is_linear = True

    def predictor(self, mean: float) -> float:
        """The link function."""
        return mean

    def link_means(self, mean: Array, variance: Array | float, order: int = 3) -> LinkMeans:
        """The mean itself, and its constant slope."""
        return mean, 1.0, 0.0, 0.0

    def solve_block(
        self,
        equations: EstimatingEquations,
        nuisances: Nuisances,
        weights: RowWeights,
        start: Array,
    ) -> tuple[Array, Array]:
        """Solve the normal equations, with no iteration."""
        walk = weighted_chunks(equations, nuisances, weights)
        matrix, vector = normal_equations(walk, equations.span)
        return apply(inverse(matrix), vector), matrix

    def no_solution(self) -> str:
        """Why the equation may have no root."""
        return (
            "The estimated cross-product matrix of the design is singular. Either the weights "
            "rest on too few source rows, or a term is constant under the imputation model, as "
            "I(x == 0) is for a continuous x. Use fewer terms, or other nuisance models."
        )
