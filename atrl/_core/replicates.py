"""Replicate weights: those that a survey publishes, and the jackknife's."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from atrl._core.arrays import Array
from atrl._core.sampling import Sampling, SamplingUnits, stratum_rules
from atrl._errors import AtrlError

MAX_UNITS = 1000  # that the jackknife deletes one by one
GROUPS = 250  # that it makes of more


@dataclass(frozen=True)
class SurveyReplicates:
    """A survey's own replicates."""

    matrix: Array  # (R, n), each row summing to one
    scales: Array
    around_estimate: bool  # as the Census Bureau defines successive differences

    def weights(self, at: slice) -> Array:
        """Some replicates' weights."""
        return self.matrix[at]

    def centre(self, replicates: Array, estimate: Array) -> Array:
        """The full estimate, or else their mean, as in R's survey package by default."""
        return estimate if self.around_estimate else replicates.mean(axis=0)


@dataclass(frozen=True, kw_only=True)
class ReplicateSampling(Sampling):
    """A survey that gives replicate weights in place of strata and PSUs."""

    published: SurveyReplicates

    @cached_property
    def df(self) -> int:  # type: ignore[override]
        """The rank of the replicate weights, less one."""
        matrix = self.published.matrix
        values = np.linalg.eigvalsh(matrix @ matrix.T)
        return min(int((values > 1e-11 * values[-1]).sum()), self.size) - 1

    @property
    def own_replicates(self) -> SurveyReplicates:
        """The replicate weights."""
        return self.published

    def total_covariance(self, weighted: Array) -> Array:
        """Estimate the covariance of a total of linearised values."""
        totals = (weighted / self.weights) @ self.published.matrix.T
        totals -= self.published.centre(totals.T, weighted.sum(axis=1))[:, None]
        return (totals * self.published.scales) @ totals.T

    def replicates(self, rng: np.random.Generator, count: int) -> Array:
        """Refuse to resample."""
        raise AtrlError(
            "A survey with replicate weights has no PSUs to resample. Leave cov_type out, and "
            "its own replicates are used."
        )


def _group_counts(sizes: Array) -> Array:
    """The number of groups in each stratum: its PSUs or, if they are many, its part of `GROUPS`."""
    if sizes.sum() <= MAX_UNITS:
        return sizes
    return np.minimum(sizes, np.maximum(2, np.round(GROUPS * sizes / sizes.sum()))).astype(int)


def _random_groups(units: SamplingUnits) -> tuple[SamplingUnits, Array, sparse.csr_array]:
    """A table's people in random groups, with each group's share of its stratum and of each row."""
    rng = np.random.default_rng(0)
    wanted = _group_counts(units.drawn)
    shares, portions = [], []
    for stratum, (count, size) in enumerate(zip(wanted, units.drawn, strict=True)):
        left = units.copies * (units.stratum == stratum)
        for n in np.diff(np.arange(count + 1) * size // count):
            if size < 10**9:  # numpy's limit, beyond which the two distributions nearly agree
                taken = rng.multivariate_hypergeometric(left, n)
            else:
                taken = rng.binomial(left, min(n / left.sum(), 1))
            left -= taken
            shares.append(taken.sum() / size)
            portions.append(sparse.csr_array((taken / units.copies)[None, units.of_row]))
    first = (np.cumsum(wanted) - wanted)[units.stratum[units.of_row]]
    groups = SamplingUnits(first, wanted, units.lonely, units.fractions)
    return groups, np.array(shares), sparse.csr_array(sparse.vstack(portions))


def _grouped(units: SamplingUnits) -> tuple[SamplingUnits, Array]:
    """Join the PSUs of each stratum at random, but always alike, into about `GROUPS` in all.

    The result is the groups, and each one's share of its stratum's PSUs.
    """
    sizes = units.sizes
    wanted = _group_counts(sizes)
    stratum = units.stratum
    order = np.lexsort([np.random.default_rng(0).random(len(stratum)), stratum])
    group = np.empty(len(stratum), dtype=int)
    group[order] = (np.cumsum(wanted) - wanted)[stratum] + np.arange(len(stratum)) % wanted[stratum]
    groups = SamplingUnits(group[units.of_row], wanted, units.lonely, units.fractions)
    return groups, np.bincount(group) / sizes[groups.stratum]


@dataclass(frozen=True)
class Jackknife:
    """Each replicate leaves out one unit, and scales up the rest of its stratum."""

    full: Array
    units: SamplingUnits
    shares: Array  # of its stratum that each unit is
    portions: sparse.csr_array | None = None  # of each row of a table that each unit holds

    @classmethod
    def of(cls, sampling: Sampling) -> "Jackknife":
        """Take PSUs or rows as the units or, if there are many, groups of them."""
        n = len(sampling.weights)
        rows = SamplingUnits(np.arange(n), np.array([n]), frequencies=sampling.frequencies)
        units = sampling.units or rows
        if units.frequencies is not None:
            return cls(sampling.weights, *_random_groups(units))
        if units.sizes.sum() > MAX_UNITS:
            return cls(sampling.weights, *_grouped(units))
        return cls(sampling.weights, units, 1 / units.sizes[units.stratum])

    @property
    def scales(self) -> Array:
        """(m - 1) / m for m equal units, unless a rule for lonely PSUs says otherwise."""
        units = self.units
        factor = stratum_rules(units.sizes, units.lonely, units.fractions)[0][units.stratum]
        m = units.sizes[units.stratum]
        return factor * np.where(m > 1, (m - 1) / m * (1 - self.shares) / (self.shares * m), 1)

    def weights(self, at: slice) -> Array:
        """Some replicates' weights."""
        units = self.units
        stratum = units.stratum
        deleted = np.arange(at.start, at.stop)[:, None]
        rest = np.where(self.shares < 1, 1 - self.shares, 1)[deleted]
        factors = np.where(stratum[deleted] == stratum[units.of_row], 1 / rest, 1)
        gone = units.of_row == deleted if self.portions is None else self.portions[at].toarray()
        weights = self.full * factors * (1 - gone)
        return weights / weights.sum(axis=1, keepdims=True)

    def centre(self, replicates: Array, estimate: Array) -> Array:
        """The full estimate, which errs towards wider intervals."""
        return estimate
