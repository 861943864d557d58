"""Coefficients that are given, and the equations of the others.

For a shared column z, the outcome separates from x under a canonical link::

    mean_target[z y] - E*[z mu(z'b + x'given)] = 0

So these equations never read the source's outcome, which cancels in ``phi - psi``.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from atrl._core.arrays import Array
from atrl._core.influence import Influence
from atrl._core.newton import Equation, find_root
from atrl._core.sampling import Sampling


class Effects(Protocol):
    """The given coefficients, as a `Statistic` of the study that they came from."""

    @property
    def value(self) -> Array:
        """The (k,) coefficients."""

    @property
    def samplings(self) -> dict[str, Sampling]:
        """How that study was drawn."""

    def influences(self) -> list[Influence]:
        """Their influence values."""

    def replicate(self, weights: Mapping[str, Array]) -> Array:
        """The (B, k) coefficients in some replicates."""


@dataclass(frozen=True)
class Given:
    """The whitened coefficients are ``loadings @ effects``, plus any mixture of `free`."""

    effects: Effects
    index: list[int]  # of the given coefficients among the named ones
    free: Array  # orthonormal (p, p - k): the shared columns
    loadings: Array  # (p, k), orthogonal to those

    @classmethod
    def of(cls, effects: Effects, index: list[int], triangle: Array) -> "Given":
        """Split the design, whose whitened coefficients are `triangle` times the named ones."""
        free = np.linalg.qr(np.delete(triangle, index, axis=1))[0]
        return cls(effects, index, free, triangle[:, index] - free @ free.T @ triangle[:, index])

    def root(self, equation: Equation, effects: Array, start: Array) -> Array:
        """The (B, p) coefficients that solve the shared columns' equations, at (B, k) effects."""
        base, free = effects @ self.loadings.T, self.free

        def shared(params: Array, differentiate: bool) -> tuple[Array, Array]:
            value, information = equation(base + params @ free.T, differentiate)
            return value @ free, free.T @ information @ free

        return base + find_root(shared, (start + 0 * base) @ free) @ free.T

    def newton_step(self, information: Array, score: Array) -> Array:
        """``information^-1 score``, where only the shared coefficients may move."""
        free = self.free
        return free @ np.linalg.solve(free.T @ information @ free, free.T @ score)

    def slope(self, information: Array) -> Array:
        """The (p, k) derivative of the whitened coefficients in the given ones."""
        return self.loadings - self.newton_step(information, information @ self.loadings)
