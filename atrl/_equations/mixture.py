"""The distribution of the design given (y, z), as a mixture of normal components.

There is a component for each categorical cell and, where the design is not linear in a
continuous variable, for each of its quadrature nodes. Within a component
``u = mean + sum_j loadings_j e_j`` with e standard normal, so the rest is closed form.
"""

from dataclasses import dataclass

import numpy as np

from atrl._core.arrays import Array
from atrl._core.rows import Basis, Rows
from atrl._core.spells import SpellRows
from atrl._nuisance.law import Cell, DiscreteCell


@dataclass(frozen=True)
class Component:
    """The K components of one cell. An axis may have length one, to be broadcast."""

    probability: Array  # (K, B, n)
    mean: Array  # (m, K, B, n)
    loadings: list[Array]  # each (m, K, B, n)

    @property
    def size(self) -> int:
        """The number of array elements that it holds."""
        return sum(array.size for array in (self.probability, self.mean, *self.loadings))

    def repeated(self, spells: SpellRows) -> "Component":
        """Each person's distribution, on every one of her spells."""
        loadings = [spells.repeat(loading) for loading in self.loadings]
        return Component(spells.repeat(self.probability), spells.repeat(self.mean), loadings)

    def average(self, values: Array) -> Array:
        """Sum (..., K, B, n) values over the components, by their probabilities."""
        if self.probability.size == 1 and self.probability.item() == 1:
            return values[..., 0, :, :]
        if len(self.probability) == 1:
            return values[..., 0, :, :] * self.probability[0]
        return np.einsum("...kbn,kbn->...bn", values, self.probability)


def observed(rows: Rows) -> Component:
    """The point mass at each source row's observed values."""
    return Component(np.ones((1, 1, 1)), rows.u[:, None, None], [])


def component(rows: Rows, cell: Cell, basis: Basis) -> Component:
    """The distribution of ``u`` in one cell of an imputation model."""
    if isinstance(cell, DiscreteCell):
        return Component(cell.masses, cell.parts(basis, rows), [])
    # steps[j] is how x moves with the j-th standard normal.
    steps = [(cell.sd * column[..., None])[:, None] for column in cell.root.T]
    x = cell.mean[:, None]
    for step, nodes in zip(steps, basis.nodes, strict=False):
        x = x + step * nodes[:, None, None]
    loadings = [basis.change(x, step, cell.levels, rows) for step in steps[len(basis.nodes) :]]
    probability = basis.masses[:, None, None] * cell.probability
    return Component(probability, basis(x, cell.levels, rows), loadings)
