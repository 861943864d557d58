"""The estimating equations for a target whose x departs from the source's by ``delta * h``.

A continuous x with mean m becomes ``m + delta h + s (x - m)``, in the imputation model
and on the source's rows alike. A categorical x has its odds multiplied by
``exp(delta h)``, and the source's rows are reweighted to match.
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from typing import TypeVar

import numpy as np

from atrl._core.arrays import Array
from atrl._core.rows import Rows
from atrl._equations.family import EstimatingEquations
from atrl._equations.terms import Nuisances
from atrl._nuisance.law import Cell, ConditionalDistribution, DiscreteCell, fitted_values

C = TypeVar("C", Cell, DiscreteCell)


@dataclass(frozen=True)
class Shift:
    """A departure from invariance, along a term h."""

    index: int  # of the continuous variable, or of the categorical one's stage
    delta: float  # in standardised units, if continuous
    h: Array  # by position, on both samples
    scale: float = 1.0  # s
    raised: Array | None = None  # if categorical: 1 for the stage's levels whose odds rise

    @property
    def needs_imputer(self) -> bool:
        """Whether the source's rows can be moved only with an imputation model."""
        return self.raised is not None or self.scale != 1

    def on(self, rows: Rows) -> Array:
        """Each row's shift, ``delta * h``."""
        return self.delta * self.h[rows.position]

    def tilt(self, rows: Rows, level: Array | int) -> Array:
        """The factor on a level's probability, scaled so as not to overflow."""
        assert self.raised is not None
        log_odds = self.on(rows)
        return np.exp(log_odds * self.raised[level] - np.maximum(log_odds, 0))


@dataclass(frozen=True)
class ShiftedDistribution:
    """A `ConditionalDistribution` for the shifted target."""

    law: ConditionalDistribution
    shift: Shift

    def total(self, rows: Rows, cells: Iterable[Cell] | None = None) -> Array:
        """The sum of the tilted probabilities."""
        shift = self.shift
        cells = self.law.cells(rows) if cells is None else cells
        return np.sum([c.probability * shift.tilt(rows, c.levels[shift.index]) for c in cells], 0)

    def applied(self, rows: Rows, cells: list[C]) -> list[C]:
        """Some rows' cells under the unshifted model, shifted."""
        shift = self.shift
        if shift.raised is None:
            return [cell.moved(shift.index, shift.on(rows), shift.scale) for cell in cells]
        total = self.total(rows, cells)
        return [c.reweighted(shift.tilt(rows, c.levels[shift.index]) / total) for c in cells]

    def cells(self, rows: Rows) -> Iterator[Cell]:
        """The conditional distribution on these rows, cell by cell."""
        return iter(self.applied(rows, list(self.law.cells(rows))))


def moved_x(rows: Rows, law: ConditionalDistribution | None, shift: Shift) -> Array:
    """The source's (q, 1, 1, n) continuous variables as they would be in the target."""
    x = rows.x.copy()
    j = shift.index
    if shift.scale != 1:
        assert law is not None
        x[j] += (shift.scale - 1) * (x[j] - fitted_values(law, rows)[0][j])
    x[j] += shift.on(rows)
    return x[:, None, None]


def shifted(
    equations: EstimatingEquations, nuisances: Nuisances, shift: Shift
) -> tuple[EstimatingEquations, Nuisances]:
    """The shifted equation. The rows keep their observed `x`, for the imputer's scores."""
    rows = equations.source.rows
    law = nuisances.law
    new_law = ShiftedDistribution(law, shift) if law else None
    nuisances = replace(nuisances, law=new_law)
    if not equations.weighted:
        return equations, nuisances
    if shift.raised is None:
        u = equations.basis(moved_x(rows, law, shift), list(rows.codes), rows)[:, 0, 0]
        return replace(equations, source=equations.source.with_columns(u=u)), nuisances
    assert new_law is not None and nuisances.w is not None
    factor = shift.tilt(rows, rows.codes[shift.index]) / new_law.total(rows)
    return equations, replace(nuisances, w=nuisances.w * factor)
