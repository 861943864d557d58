"""Evaluate a learned spline basis on millions of values, as polynomials between its knots."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from atrl._core.arrays import Array

MAX_DEGREE = 5  # powers of a higher one lose digits
_BLOCK = 2**15  # numbers in a block of ramps, which then stays in the cache


@dataclass(frozen=True)
class PiecewiseBasis:
    """A continuous basis, as a linear map of ramps and their powers.

    Each ramp rises from 0 to 1 between two knots. Being bounded, they keep the digits that
    truncated powers would lose, and no value needs a search for its piece.
    """

    knots: Array
    degree: int
    open_ended: bool  # whether it goes on in a line beyond the outer knots, or stays level
    matrix: Array

    @classmethod
    def of(
        cls, basis: Callable[[Array], Array], knots: Array, degree: int, open_ended: bool
    ) -> "PiecewiseBasis | None":
        """The copy of a function that has (n, width) values, or None if it has jumps."""
        knots = np.unique(knots)
        if not 1 <= degree <= MAX_DEGREE or len(knots) < 2:
            return None
        widths = np.diff(knots)
        steps = (1 - np.cos(np.linspace(0, np.pi, degree + 1))) / 2
        points = np.minimum(knots[:-1, None] + widths[:, None] * steps, knots[1:, None])
        values = basis(points.ravel()).reshape(len(widths), degree + 1, -1)
        ramps = (points - knots[:-1, None]) / widths[:, None]  # the steps, as they were rounded
        if not np.diff(ramps).all():
            return None
        pieces = np.linalg.solve(ramps[..., None] ** np.arange(degree + 1), values)
        rows = [pieces[0, :1], *(pieces[:, power] for power in range(1, degree + 1))]
        trial = np.concatenate([knots, *(knots[:-1] + share * widths for share in (0.1, 0.6))])
        if open_ended:
            ends = knots[[0, -1]]
            reach = np.ptp(knots) * np.array([-1, 1])
            rows.append((basis(ends + reach) - basis(ends)) / reach[:, None])
            trial = np.concatenate([trial, ends + 2 * reach])
        fast = cls(knots, degree, open_ended, np.vstack(rows).T)
        return fast if np.allclose(fast(trial), basis(trial), rtol=1e-11, atol=1e-12) else None

    def __call__(self, x: Array) -> Array:
        """The (n, width) values, each column contiguous."""
        starts = self.knots[:-1, None]
        slopes = 1 / np.diff(self.knots)[:, None]
        width, terms = self.matrix.shape
        result = np.empty((width, len(x)))
        size = max(_BLOCK // terms, 256)
        buffer = np.empty((terms, min(size, len(x))))
        buffer[0] = 1
        for start in range(0, len(x), size):
            part = x[start : start + size]
            block = buffer[:, : len(part)]
            powers = np.split(block[1 : 1 + self.degree * len(starts)], self.degree)
            ramps = powers[0]
            np.subtract(part, starts, out=ramps)
            ramps *= slopes
            np.clip(ramps, 0, 1, out=ramps)
            for power in range(1, self.degree):
                np.multiply(powers[power - 1], ramps, out=powers[power])
            if self.open_ended:
                np.minimum(part - self.knots[0], 0, out=block[-2])
                np.maximum(part - self.knots[-1], 0, out=block[-1])
            np.matmul(self.matrix, block, out=result[:, start : start + size])
        return result.T
