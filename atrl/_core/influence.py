"""Influence values, which let estimates be combined before any covariance is taken."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from atrl._core.arrays import Array
from atrl._core.rows import Sample
from atrl._core.sampling import Sampling


@dataclass(frozen=True)
class Influence:
    """The weighted influence values of p estimates, by the name of their sample.

    ``a + b``, ``a - b`` and ``matrix @ a`` are the influence values of the same
    combinations of the estimates.
    """

    weighted: dict[str, Array]  # each (p, rows of the whole sample)
    samplings: dict[str, Sampling]

    __array_ufunc__ = None  # makes numpy hand `matrix @ influence` to __rmatmul__

    @classmethod
    def of(cls, sample: Sample, values: Array, overwrite: bool = False) -> "Influence":
        """The influence values of the sample's weighted mean of (p, n) values."""
        sampling = sample.sampling
        weighted = sampling.linearised(values, overwrite)
        return cls({sample.name: weighted}, {sample.name: sampling.whole})

    @classmethod
    def average(cls, several: Sequence["Influence"]) -> "Influence":
        """The influence values of the average of several estimates."""
        if len(several) == 1:
            return several[0]
        return sum(several[1:], several[0]) * (1 / len(several))

    @classmethod
    def stack(cls, several: Sequence["Influence"]) -> "Influence":
        """The influence values of several estimates from the same samples, stacked."""
        first = several[0]
        weighted = {
            name: np.vstack([own.weighted[name] for own in several]) for name in first.weighted
        }
        return cls(weighted, first.samplings)

    def __add__(self, other: "Influence") -> "Influence":
        weighted = self.weighted | other.weighted
        for name in self.weighted.keys() & other.weighted.keys():
            weighted[name] = self.weighted[name] + other.weighted[name]
        return Influence(weighted, self.samplings | other.samplings)

    def __mul__(self, factor: float) -> "Influence":
        return Influence({name: factor * s for name, s in self.weighted.items()}, self.samplings)

    def __sub__(self, other: "Influence") -> "Influence":
        return self + other * -1

    def __rmatmul__(self, matrix: Array) -> "Influence":
        return Influence({name: matrix @ s for name, s in self.weighted.items()}, self.samplings)

    def covariance_by_sample(self) -> dict[str, Array]:
        """Each sample's part of the covariance."""
        return {
            name: self.samplings[name].total_covariance(weighted)
            for name, weighted in self.weighted.items()
        }

    def covariance(self) -> Array:
        """The covariance of the estimates."""
        return np.sum(list(self.covariance_by_sample().values()), axis=0)

    def standard_errors(self) -> Array:
        """The standard errors of the estimates."""
        return np.sqrt(np.diag(self.covariance()).clip(0))
