"""The designs of the parametric nuisance models."""

from collections.abc import Container
from dataclasses import dataclass

import numpy as np

from atrl._core.arrays import Array
from atrl._core.whitening import Coordinates, independent
from atrl._errors import DataError, OverlapError
from atrl._formula.designs import INTERCEPT, Column
from atrl._formula.formulas import ROLES, NuisanceFormula
from atrl._prepare.samples import EncodedSamples


@dataclass(frozen=True)
class NuisanceDesign:
    """A nuisance model's whitened design on both samples."""

    columns: list[Column]
    matrix: Array
    loadings: Array  # columns = loadings.T @ matrix

    @property
    def names(self) -> list[str]:
        """The columns' names."""
        return [column.name for column in self.columns]

    def whiten(self, columns: Array) -> Array:
        """The whitened design of new rows, from their named columns."""
        return np.linalg.solve(self.loadings.T, columns)

    def original(self, params: Array) -> Array:
        """Turn coefficients of the whitened design into those of the named columns."""
        return np.linalg.solve(self.loadings, params)


def nuisance_design(encoded: EncodedSamples, side: NuisanceFormula, role: str) -> NuisanceDesign:
    """Build a design that has full rank in the source and spans the constant."""
    columns = list(encoded.design(side.terms).columns)
    others = [column for column in columns if column.atoms]
    names = [column.name for column in [INTERCEPT, *others]]
    matrix = encoded.matrix([INTERCEPT, *others])
    coordinates = Coordinates.of(matrix[:, encoded.in_source], encoded.source.sampling.unweighted)
    matrix, only_here = coordinates.whiten_in_place(matrix)
    if only_here:
        raise OverlapError(
            f"{coordinates.redundancy(names, only_here[0])} in the source but not in the "
            f"target, so the {ROLES[role]} model cannot learn its part. Leave it out of "
            f"the {ROLES[role]} formula, or restrict the target to people like the source's."
        )
    redundant = [j for j in range(1, len(names)) if j not in coordinates.keep]
    if len(others) < len(columns):
        used = [0, *coordinates.keep]
        spare = redundant
    elif redundant:
        # Without an intercept, one redundancy with the constant is what stands in for it.
        floor = 1e-14 * np.linalg.norm(coordinates.loadings[:, 1:], axis=0)
        used = [j + 1 for j in independent(coordinates.loadings[:, 1:], floor)[0]]
        spare = [j for j in redundant if j not in used]
    else:
        used = []
        spare = []
    if spare and not side.ours:
        raise DataError(
            f"{coordinates.redundancy(names, spare[0])} in the {ROLES[role]} formula. Remove "
            "one of these terms."
        )
    if len(used) < len(matrix):
        raise DataError(f"The {ROLES[role]} model needs an intercept. Add a constant to it.")
    kept = [[INTERCEPT, *others][j] for j in used]
    return NuisanceDesign(kept, matrix, coordinates.loadings[:, used])


def nuisance_designs(encoded: EncodedSamples, roles: Container[str]) -> dict[str, NuisanceDesign]:
    """The design of each of these roles' formulas."""
    built: dict[NuisanceFormula, NuisanceDesign] = {}  # equal formulas share one matrix
    designs = {}
    for role, side in encoded.formulas.sides.items():
        if role in roles:
            if side not in built:
                built[side] = nuisance_design(encoded, side, role)
            designs[role] = built[side]
    return designs
