"""The arrays that the numerical layers work on.

Every column of a regression's design is a shared part times an unmeasured part. With
``u`` the distinct unmeasured parts and ``m`` the shared parts that multiply them, the
design lies in the span of ``(shared, u_1 m, u_2 m, ...)``. Without interactions ``m`` is
the constant, and for ``y ~ x + z`` this is just ``(1, z, x)``.
"""

from collections.abc import Sequence
from dataclasses import dataclass, fields
from typing import Any, Protocol

import numpy as np

from atrl._core.arrays import Array
from atrl._core.sampling import Sampling


@dataclass(frozen=True)
class Rows:
    """One sample's columns. Each design is whitened and starts with the constant."""

    y: Array
    shared: Array
    modifiers: Array
    ratio: Array  # d, the density ratio's design
    imputation: Array  # the design of the imputation model's mean
    variance: Array  # the design of its log variance; empty for a constant variance
    u: Array  # source only: the unmeasured parts of the regression's design
    x: Array  # source only: continuous unmeasured variables, standardised
    codes: Array  # source only: levels of the categorical ones
    position: Array  # tells a `Basis` which rows these are
    along: Array  # the term that a sensitivity analysis shifts along

    @classmethod
    def of(cls, y: Array, **columns: Array) -> "Rows":
        """Make rows whose other arrays are empty."""
        blank = {field.name: np.empty((0, len(y))) for field in fields(cls)}
        return cls(**blank | columns | {"y": y})

    def __len__(self) -> int:
        return len(self.y)

    def __getitem__(self, which: Any) -> "Rows":
        return Rows(*(array[..., which] for array in vars(self).values()))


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

    def __call__(self, x: Array, levels: Sequence[Any], rows: Rows) -> Array:
        """Give the (m, K, B, n) parts at (q, K, B, n) values and one level a stage."""

    def change(self, x: Array, step: Array, levels: Sequence[Any], rows: Rows) -> Array:
        """Give ``u(x + step) - u(x)``."""


class LinearBasis:
    """The plain case: the unmeasured parts are the continuous variables themselves."""

    nodes, masses = np.zeros((0, 1)), np.ones(1)

    def __call__(self, x: Array, levels: Sequence[Any], rows: Rows) -> Array:
        return x

    def change(self, x: Array, step: Array, levels: Sequence[Any], rows: Rows) -> Array:
        """Give ``u(x + step) - u(x)``."""
        return step


@dataclass(frozen=True)
class Problem:
    """Everything that one set of estimating equations needs."""

    source: Rows
    target: Rows
    source_sampling: Sampling
    target_sampling: Sampling
    basis: Basis
    span: Array  # orthonormal (P, p): the design within (shared, u_1 m, u_2 m, ...)
    family: str
    weighted: bool  # whether the equation has the source's term: IW and DR
    imputed: bool  # whether it has the target's: IMP and DR
    logistic_ratio: bool
    stage_sizes: tuple[int, ...]  # levels in each multinomial model

    @property
    def weights(self) -> tuple[Array, Array]:
        """Both samples' weights, as a block of one replicate."""
        return self.source_sampling.weights[None], self.target_sampling.weights[None]
