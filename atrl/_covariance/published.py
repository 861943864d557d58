"""Estimates from a study of which only they and their covariance are known."""

from dataclasses import dataclass

import numpy as np

from atrl._core.arrays import Array
from atrl._core.influence import Influence
from atrl._core.sampling import Sampling
from atrl._covariance.statistic import Replicates

NAME = "effects"


class _NormalErrors(Sampling):
    """In place of rows, independent standard normal errors. Each is its weight less one."""

    @property
    def has_rows(self) -> bool:
        return False

    def total_covariance(self, weighted: Array) -> Array:
        return weighted @ weighted.T

    def replicates(self, rng: np.random.Generator, count: int) -> Array:
        return rng.normal(1, size=(count, len(self.weights)))


@dataclass(frozen=True)
class Published:
    """A `Statistic` that is normal, and independent of both samples."""

    value: Array
    root: Array  # of the covariance

    @property
    def samplings(self) -> dict[str, Sampling]:
        """The one source of its error."""
        return {NAME: _NormalErrors(np.ones(len(self.value)))}

    def influences(self) -> list[Influence]:
        """The influence of each standard normal error."""
        return [Influence({NAME: self.root}, self.samplings)]

    def split_deviations(self) -> Array:
        """Zero, as nothing is cross-fitted."""
        return np.zeros((1, len(self.value)))

    def replicate(self, weights: Replicates) -> Array:
        """The (B, k) estimates under drawn errors."""
        return self.value + (weights[NAME] - 1) @ self.root.T
