"""What any imputer provides: the law of the unmeasured variables given (y, z)."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np

from atrl._core.arrays import Array
from atrl._core.rows import Rows


@dataclass(frozen=True)
class CellLaw:
    """One combination of categorical levels, within which ``x = mean + sd * (root @ e)``.

    Here e is standard normal. An axis along which nothing varies may have length one.
    """

    levels: tuple[int, ...]
    probability: Array  # (B, n)
    mean: Array  # (q, B, n)
    sd: Array  # (q, B, n)
    root: Array  # (B, q, q), lower triangular

    def holds(self, rows: Rows) -> Array:
        """Tell which source rows were observed in this cell."""
        return (rows.codes == np.array(self.levels, dtype=int)[:, None]).all(axis=0)


class PredictorSlope(NamedTuple):
    """A derivative with respect to one linear predictor of the imputation model."""

    place: slice  # of that predictor's coefficients among all parameters
    design: Array  # (k, n)
    slope: Array  # (..., n)


class ConditionalLaw(Protocol):
    """A fitted imputation model."""

    def cells(self, rows: Rows) -> Iterator[CellLaw]:
        """Give the conditional law on these rows, cell by cell."""


def fitted_values(imputer: ConditionalLaw, rows: Rows) -> tuple[Array, Array]:
    """Give the (q, n) means and standard deviations in each source row's own cell."""
    mean = np.zeros(rows.x.shape)
    sd = np.zeros(rows.x.shape)
    for cell in imputer.cells(rows):
        mean += cell.holds(rows) * cell.mean[:, 0]
        sd += cell.holds(rows) * cell.sd[:, 0]
    return mean, sd
