"""Counts and risks, under the log link."""

from collections.abc import Iterator

import numpy as np

from atrl._core.arrays import Array
from atrl._equations.blocks import MANY_PARTS, add_outer_products, cross_products, total
from atrl._equations.terms import WeightedChunk, accumulate
from atrl._families.glm import GeneralisedLinear, LinkMeans, predictor


class RateMoments:
    """Each row's moments of ``exp(v'b)``, which serve under any baseline rate.

    The exponential tilts a normal component into another, with the same covariance. So all the
    moments follow from the tilted components' masses and means.
    """

    def __init__(self, chunk: WeightedChunk, theta: Array, differentiate: bool) -> None:
        self.chunk = chunk
        self.theta = theta[:, None]
        first = second = None
        for sign, rate, u, loadings in self._tilted():
            weighted = u * rate
            first = accumulate(
                first, sign, np.vstack([rate.sum(axis=0)[None], weighted.sum(axis=1)])
            )
            if differentiate and len(u) < MANY_PARTS:
                squares = np.einsum("ikbn,jkbn->ijbn", weighted, np.broadcast_to(u, weighted.shape))
                for a in loadings:
                    squares += (a[:, None] * a * rate).sum(axis=2)
                second = accumulate(second, sign, squares)
        assert first is not None
        self.first = first  # (1 + m, B, n): E[(1, u) exp(v'b)]
        self.second = second  # E[u u' exp(v'b)], for a derivative in a few parts

    def _tilted(self) -> Iterator[tuple[int, Array, Array, list[Array]]]:
        for sign, law in self.chunk.distributions():
            log_rate = predictor(law.mean, self.theta)
            mean = law.mean
            for a in law.loadings:
                beta = (a * self.theta[1:]).sum(axis=0)
                log_rate = log_rate + beta**2 / 2
                mean = mean + a * beta
            yield sign, np.exp(log_rate, out=log_rate) * law.probability, mean, law.loadings

    def score(self, y: Array, baseline: Array | float, matrix: Array | None) -> Array:
        """The (B, P) sum of ``v (y - baseline exp(v'b))``. Its information is added to `matrix`."""
        chunk, rows = self.chunk, self.chunk.rows
        expected = chunk.weights * baseline
        fitted = self.first * expected
        if matrix is not None:
            second = None if self.second is None else self.second * expected
            matrix += cross_products(rows, fitted[0], fitted[1:], second)
            for sign, rate, u, loadings in self._tilted() if second is None else ():
                for part in (u, *loadings):
                    add_outer_products(matrix, rows, part, sign * rate * expected)
        counts = chunk.weights * y
        one = -fitted[0] if chunk.is_correction else counts - fitted[0]
        return total(rows, one, counts * chunk.expected_parts - fitted[1:])


class Poisson(GeneralisedLinear):
    """Poisson regression. The sandwich does not rely on the Poisson variance."""

    name = "Poisson"
    link = "log"
    ratio_name = "rate ratio"
    person_time = True
    outcome_range = (0, np.inf)
    outcome_rule = "0 or more"

    def predictor(self, mean: float) -> float:
        """The link function."""
        return np.log(mean)

    def link_means(self, mean: Array, variance: Array | float, order: int = 3) -> LinkMeans:
        """The lognormal's mean, as exp is its own derivative."""
        rate = np.exp(mean + variance / 2 if np.any(variance) else mean)
        return rate, rate, rate, rate

    def chunk_score(self, chunk: WeightedChunk, theta: Array, matrix: Array | None) -> Array:
        """A chunk's (B, P) part of the score. Minus its derivative is added to any `matrix`."""
        return RateMoments(chunk, theta, matrix is not None).score(chunk.rows.y, 1.0, matrix)

    def name_of_ratio(self, y: Array, has_offset: bool) -> str | None:
        """Call it a risk ratio for a binary outcome with no person-time."""
        return "risk ratio" if not has_offset and ((y == 0) | (y == 1)).all() else None

    def outcome_warning(self, y: Array) -> str | None:
        """A warning of yes and no coded as 1 and 2, which the log link would take as counts."""
        if y.min() == 1 and y.max() == 2 and not (y % 1).any():
            return "takes only the values 1 and 2. If those are yes and no, code them 1 and 0."
        return None
