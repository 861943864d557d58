"""Estimates of any quantity, and what combines them."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np

from atrl._core.arrays import Array
from atrl._fitting.pooling import Pooling

Degrees = Array | float | None  # of freedom of t, or None for the normal


class Combiner(Protocol):
    """A rule that makes one estimate from several of the same quantity."""

    def __call__(self, parts: Mapping[str, "Estimate"]) -> "Estimate":
        """Combine them. There may be hundreds of values, with a singular covariance."""


@dataclass(frozen=True)
class Estimate:
    """Some values with their covariance and degrees of freedom. It holds no rows."""

    value: Array
    # The covariance is root @ root.T. Tests on the root keep the digits that a column
    # far from zero costs the covariance itself.
    root: Array
    cov_type: str
    use_t: bool
    df_resid: float
    parts: Array | None = None  # (2, n, r): roots of the source's and the target's covariance
    replicates: Array | None = None  # (B, n), with a row of NaN for each one that failed
    pooling: Pooling | None = None  # variation between fits, which lowers the degrees of freedom
    cautions: tuple[str, ...] = ()
    origin: tuple[Combiner, Mapping[str, "Estimate"]] | None = None

    @classmethod
    def combined(cls, combiner: Combiner, parts: Mapping[str, "Estimate"]) -> "Estimate":
        """Apply a combiner, in a way that `contrast` can repeat."""
        cautions = dict.fromkeys(text for part in parts.values() for text in part.cautions)
        return replace(combiner(parts), cautions=tuple(cautions), origin=(combiner, parts))

    @property
    def std_err(self) -> Array:
        """The standard errors."""
        return np.linalg.norm(self.root, axis=1)

    def df(self, matrix: Array | None = None) -> Degrees:
        """The degrees of freedom of each row's contrast, by default of each value."""
        if self.pooling is None:
            return self.df_resid if self.use_t else None
        matrix = np.eye(len(self.value)) if matrix is None else matrix
        return self.pooling.df_of_each(matrix, self.root, self.df_resid, self.use_t)

    def contrast(self, matrix: Array) -> "Estimate":
        """The estimate of ``matrix @ value``, which is taken in each fit and then combined."""
        if self.origin is not None:
            combiner, parts = self.origin
            return self.combined(combiner, {k: part.contrast(matrix) for k, part in parts.items()})
        assert self.pooling is None, "pooled coefficients have df(matrix) and their root"
        return replace(
            self,
            value=matrix @ self.value,
            root=np.ascontiguousarray(matrix @ self.root),
            parts=None if self.parts is None else matrix @ self.parts,
            replicates=None if self.replicates is None else self.replicates @ matrix.T,
        )
