"""The conditional distribution of the unmeasured variables, as every imputer describes it."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, Protocol

import numpy as np

from atrl._core.arrays import Array
from atrl._core.rows import Basis, Rows


@dataclass(frozen=True)
class NormalCell:
    """One combination of categorical levels, within which ``x = mean + sd * (root @ e)``.

    Here e is standard normal. An axis along which nothing varies may have length one.
    """

    levels: tuple[int, ...]
    probability: Array  # (B, n)
    mean: Array  # (q, B, n)
    sd: Array  # (q, B, n)
    root: Array  # (B, q, q), lower triangular

    def reweighted(self, factor: Array) -> "NormalCell":
        """The cell with its probability multiplied by a factor."""
        return replace(self, probability=self.probability * factor)

    def moved(self, j: int, shift: Array, scale: float) -> "NormalCell":
        """The cell with variable j scaled about its mean, and shifted."""
        mean = self.mean.copy()
        sd = self.sd.copy()
        mean[j] += shift
        sd[j] *= scale
        return replace(self, mean=mean, sd=sd)


@dataclass(frozen=True)
class DiscreteCell:
    """One combination of categorical levels, within which x takes K values."""

    levels: tuple[int, ...]
    masses: Array  # (K, B, n): the joint probabilities of the levels and each value
    nodes: Array  # (q, K, B, n)
    # The cell after a small step of every node in variable j, for derivatives. Its masses follow
    # the likelihood, and are not normalised again.
    stepped: Callable[[int], "DiscreteCell"]
    known: tuple[Basis, Array] | None = None  # a basis that was already evaluated at the nodes

    @cached_property
    def probability(self) -> Array:
        """The (B, n) probability of the levels."""
        return self.masses.sum(axis=0)

    def _average(self, values: Array) -> Array:
        return (values * self.masses).sum(axis=1) / np.maximum(self.probability, 1e-300)

    @cached_property
    def mean(self) -> Array:
        """The (q, B, n) means within the cell."""
        return self._average(self.nodes)

    @property
    def sd(self) -> Array:
        """The (q, B, n) standard deviations within the cell."""
        return np.sqrt(self._average((self.nodes - self.mean[:, None]) ** 2))

    def parts(self, basis: Basis, rows: Rows) -> Array:
        """The (m, K, B, n) unmeasured parts of a design at the nodes."""
        if self.known is not None and self.known[0] is basis:
            return self.known[1]
        return basis(self.nodes, self.levels, rows)

    def reweighted(self, factor: Array) -> "DiscreteCell":
        """The cell with its probability multiplied by a factor."""
        return replace(
            self, masses=self.masses * factor, stepped=lambda j: self.stepped(j).reweighted(factor)
        )

    def moved(self, j: int, shift: Array, scale: float) -> "DiscreteCell":
        """The cell with variable j scaled about its mean, and shifted."""

        def move(cell: DiscreteCell) -> DiscreteCell:
            nodes = cell.nodes.copy()
            nodes[j] += shift + (scale - 1) * (nodes[j] - self.mean[j])
            return DiscreteCell(cell.levels, cell.masses, nodes, lambda i: move(cell.stepped(i)))

        return move(self)


Cell = NormalCell | DiscreteCell


def observed_in(cell: Cell, rows: Rows) -> Array:
    """Whether each source row has the cell's levels."""
    return (rows.codes == np.array(cell.levels, dtype=int)[:, None]).all(axis=0)


class PredictorSlope(NamedTuple):
    """A derivative with respect to one linear predictor of the imputation model."""

    place: slice  # of that predictor's coefficients among all parameters
    design: Array | None  # (k, n); None if the slope has an axis for the k parameters
    slope: Array  # (..., n), or (..., k, n)

    def later(self, start: int) -> "PredictorSlope":
        """The slope, where `start` other parameters come first."""
        return self._replace(place=slice(self.place.start + start, self.place.stop + start))


class ConditionalDistribution(Protocol):
    """A fitted imputation model."""

    def cells(self, rows: Rows) -> Iterator[Cell]:
        """The conditional distribution on these rows, cell by cell."""


def fitted_values(imputer: ConditionalDistribution, rows: Rows) -> tuple[Array, Array]:
    """The (q, n) means and standard deviations in each source row's own cell."""
    mean = np.zeros(rows.x.shape)
    sd = np.zeros(rows.x.shape)
    for cell in imputer.cells(rows):
        mean += observed_in(cell, rows) * cell.mean[:, 0]
        sd += observed_in(cell, rows) * cell.sd[:, 0]
    return mean, sd
