"""A sample's rows, as the arrays that the numerical layers work on.

Every column of a regression's design is a shared part times an unmeasured part. With
``u`` the distinct unmeasured parts and ``m`` the shared parts that multiply them, the
design lies in the span of ``(shared, u_1 m, u_2 m, ...)``. Without interactions ``m`` is
the constant, and for ``y ~ x + z`` this is just ``(1, z, x)``.
"""

from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from typing import Protocol

import numpy as np

from atrl._core.arrays import Array
from atrl._core.sampling import Sampling

# One level for each categorical stage, either fixed or row by row.
Levels = Sequence[int | Array] | Array


@dataclass(frozen=True)
class Rows:
    """One sample's columns. Each design is whitened and starts with the constant."""

    outcome: Array  # y, any offset, and whatever else the family needs of a row
    shared: Array
    modifiers: Array
    ratio: Array  # d, the density ratio's design
    imputation: Array  # the design of the imputation model's mean
    variance: Array  # the design of its log variance; empty for a constant variance
    u: Array  # source only: the unmeasured parts of the regression's design
    x: Array  # source only: continuous unmeasured variables, standardised
    codes: Array  # source only: levels of the categorical ones
    times: Array  # survival only: entry, exit, stratum, and each kind of event; -1 if not at risk
    position: Array  # of each row among both samples', to look up what a feature keeps of it

    @classmethod
    def of(cls, outcome: Array, **columns: Array) -> "Rows":
        """Make rows whose other arrays are empty."""
        blank = {field.name: np.empty((0, outcome.shape[1])) for field in fields(cls)}
        return cls(**blank | columns | {"outcome": outcome})

    @property
    def y(self) -> Array:
        """The outcome."""
        return self.outcome[0]

    @property
    def offset(self) -> Array | None:
        """What is added to the linear predictor, if anything."""
        return self.outcome[1] if len(self.outcome) > 1 else None

    def __len__(self) -> int:
        return self.outcome.shape[1]

    def __getitem__(self, which: slice | Array) -> "Rows":
        return Rows(*(array[..., which] for array in vars(self).values()))


@dataclass(frozen=True)
class Sample:
    """Rows and how they were drawn. Samples of different names are independent."""

    name: str
    rows: Rows
    sampling: Sampling

    @property
    def weights(self) -> Array:
        """The sampling weights, which sum to one."""
        return self.sampling.weights

    def mean(self, values: Array) -> Array:
        """Average (..., n) values under the sampling weights."""
        return values @ self.sampling.weights

    def part(self, keep: Array) -> "Sample":
        """Restrict to the marked rows, which stay a part of the named sample."""
        return Sample(self.name, self.rows[keep], self.sampling.part(keep))

    def with_columns(self, **columns: Array) -> "Sample":
        """Put in other arrays for the rows."""
        return replace(self, rows=replace(self.rows, **columns))


class Basis(Protocol):
    """The unmeasured parts ``u`` as a function of the unmeasured variables.

    Given the first ``len(nodes)`` continuous variables, ``u`` is linear in the others.
    """

    @property
    def nodes(self) -> Array:
        """The (gridded variables, K) standard normal quadrature nodes."""

    @property
    def masses(self) -> Array:
        """Their (K,) probabilities."""

    def __call__(self, x: Array, levels: Levels, rows: Rows) -> Array:
        """The (m, K, B, n) parts at (q, K, B, n) values and one level a stage."""

    def change(self, x: Array, step: Array, levels: Levels, rows: Rows) -> Array:
        """The difference ``u(x + step) - u(x)``."""

    def refined(self) -> "Basis | None":
        """A finer and wider quadrature grid to check this one against, or None if it is exact."""


class LinearBasis:
    """The plain case: the unmeasured parts are the continuous variables themselves."""

    nodes = np.zeros((0, 1))
    masses = np.ones(1)

    def __call__(self, x: Array, levels: Levels, rows: Rows) -> Array:
        return x

    def change(self, x: Array, step: Array, levels: Levels, rows: Rows) -> Array:
        """The difference ``u(x + step) - u(x)``."""
        return step

    def refined(self) -> None:
        """None, as there is no quadrature grid."""
