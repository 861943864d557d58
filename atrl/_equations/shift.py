"""The estimating equations for a target whose x departs from the source's by ``delta * h``.

A continuous x with mean m becomes ``m + delta h + s (x - m)``, in the imputation model
and on the source's rows alike. A categorical x has its odds multiplied by
``exp(delta h)``, and the source's rows are reweighted to match.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from atrl._core.arrays import Array
from atrl._core.rows import Rows
from atrl._equations.terms import EstimatingEquations, Nuisances
from atrl._nuisance.law import CellLaw, ConditionalLaw, fitted_values


@dataclass(frozen=True)
class Shift:
    """A departure from invariance, along a term h."""

    index: int  # of the continuous variable, or of the categorical one's stage
    delta: float  # in standardised units, if continuous
    h: Array  # by position, on both samples
    scale: float = 1.0  # s
    raised: Array | None = None  # if categorical: 1 for the stage's levels whose odds rise

    @property
    def needs_law(self) -> bool:
        """Whether the source's rows can be moved only with an imputation model."""
        return self.raised is not None or self.scale != 1

    def on(self, rows: Rows) -> Array:
        """Give ``delta * h``."""
        return self.delta * self.h[rows.position]

    def tilt(self, rows: Rows, level: Array | int) -> Array:
        """Give the factor on a level's probability, scaled so as not to overflow."""
        assert self.raised is not None
        log_odds = self.on(rows)
        return np.exp(log_odds * self.raised[level] - np.maximum(log_odds, 0))


@dataclass(frozen=True)
class ShiftedLaw:
    """An `ConditionalLaw` for the shifted target."""

    law: ConditionalLaw
    shift: Shift

    def total(self, rows: Rows) -> Array:
        """Give what the tilted probabilities add up to."""
        shift = self.shift
        parts = [
            c.probability * shift.tilt(rows, c.levels[shift.index]) for c in self.law.cells(rows)
        ]
        return np.sum(parts, axis=0)

    def cells(self, rows: Rows) -> Iterator[CellLaw]:
        """Give the conditional law on these rows, cell by cell."""
        shift = self.shift
        j = self.shift.index
        if shift.raised is not None:
            total = self.total(rows)
            for cell in self.law.cells(rows):
                tilted = cell.probability * shift.tilt(rows, cell.levels[j]) / total
                yield replace(cell, probability=tilted)
            return
        for cell in self.law.cells(rows):
            mean = cell.mean.copy()
            sd = cell.sd.copy()
            mean[j] += shift.on(rows)
            sd[j] *= shift.scale
            yield replace(cell, mean=mean, sd=sd)


def moved_x(rows: Rows, law: ConditionalLaw | None, shift: Shift) -> Array:
    """Give the source's (q, 1, 1, n) continuous variables as they would be in the target."""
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
    """Give the shifted equation. The rows keep their observed `x`, for the imputer's scores."""
    rows = equations.source.rows
    law = nuisances.law
    new_law = ShiftedLaw(law, shift) if law else None
    nuisances = replace(nuisances, law=new_law)
    if not equations.weighted:
        return equations, nuisances
    if shift.raised is None:
        u = equations.basis(moved_x(rows, law, shift), list(rows.codes), rows)[:, 0, 0]
        return replace(equations, source=equations.source.with_columns(u=u)), nuisances
    assert new_law is not None and nuisances.w is not None
    factor = shift.tilt(rows, rows.codes[shift.index]) / new_law.total(rows)
    return equations, replace(nuisances, w=nuisances.w * factor)
