"""How a sample was drawn: its weights, the variance of its means, its replicates."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Literal, Protocol

import numpy as np

from atrl._core.arrays import Array, chunks, effective_size, gram
from atrl._core.frequencies import people_in, tally
from atrl._errors import AtrlError

LonelyPSU = Literal["fail", "remove", "certainty", "adjust", "average"]


def stratum_rules(sizes: Array, lonely: LonelyPSU, fractions: Array | float) -> tuple[Array, Array]:
    """Each stratum's variance factor, and whether its PSUs are centred."""
    alone = sizes == 1
    factor = np.where(alone, float(lonely == "adjust"), sizes / np.maximum(sizes - 1, 1))
    if lonely == "average":
        # A stratum that was taken whole has a known variance, of zero.
        factor = factor * len(sizes) / (~alone | (fractions == 1)).sum()
    return factor * (1 - fractions), ~alone


@dataclass(frozen=True)
class SamplingUnits:
    """Primary sampling units, numbered stratum by stratum. Some may hold no used row."""

    of_row: Array
    sizes: Array  # units in each stratum
    lonely: LonelyPSU = "fail"
    fractions: Array | float = 0.0  # of each stratum's PSUs that were sampled
    frequencies: Array | None = None  # where a unit is a table's row, whose people are the PSUs

    @property
    def copies(self) -> Array:
        """The PSUs in each unit."""
        return people_in(self.frequencies, self.sizes.sum())

    @property
    def drawn(self) -> Array:
        """The PSUs in each stratum."""
        return self.sizes if self.frequencies is None else tally(self.stratum, self.frequencies)

    @property
    def stratum(self) -> Array:
        """Each PSU's stratum."""
        return np.repeat(np.arange(len(self.sizes)), self.sizes)

    @property
    def df(self) -> int:
        """PSUs less strata, counting those that hold a used row."""
        used = np.bincount(self.of_row, minlength=self.sizes.sum()) > 0
        return int(self.copies[used].sum()) - len(np.unique(self.stratum[used]))

    def covariance(self, values: Array) -> Array:
        """Estimate the covariance of the total of (p, n) values."""
        totals: Array = np.array([np.bincount(self.of_row, v, self.sizes.sum()) for v in values])
        factor, centred = stratum_rules(self.drawn, self.lonely, self.fractions)
        starts = np.cumsum(self.sizes) - self.sizes
        stratum = self.stratum
        means = np.add.reduceat(totals, starts, axis=1) / self.drawn * centred
        totals -= means[:, stratum] * self.copies
        totals *= np.sqrt(factor[stratum] / self.copies)
        return totals @ totals.T

    def _draws(self, rng: np.random.Generator) -> Iterator[Array]:
        """For one replicate after another, the number of draws that fall in each unit."""
        sizes = self.sizes
        if self.frequencies is not None:
            strata = np.split(self.frequencies, np.cumsum(sizes)[:-1])
            while True:
                yield np.hstack([rng.multinomial(f.sum() - 1, f / f.sum()) for f in strata])
        first, span = (np.repeat(v, sizes - 1) for v in (np.cumsum(sizes) - sizes, sizes))
        while True:
            draws = first + (rng.random(len(span)) * span).astype(int)
            yield np.bincount(draws, minlength=sizes.sum())

    def multipliers(self, rng: np.random.Generator, count: int) -> Array:
        """Draw Rao and Wu's replicates: m - 1 of a stratum's m PSUs, with replacement."""
        sizes = self.drawn
        stratum = self.stratum
        alone = sizes[stratum] == 1
        if alone.any() and self.lonely == "average":
            raise AtrlError(
                "The bootstrap has no counterpart of lonely_psu='average'. Use the "
                "sandwich, or lonely_psu='adjust'."
            )
        factor = (sizes / np.maximum(sizes - 1, 1))[stratum] / self.copies
        result = np.empty((count, len(self.of_row)))
        for row, draws in zip(result, self._draws(rng), strict=False):
            times = draws * factor
            # 0 or 2 has variance 1, which is what "adjust" gives a lonely PSU.
            adjust = self.lonely == "adjust"
            times[alone] = 2 * rng.integers(2, size=alone.sum()) if adjust else 1
            if np.any(self.fractions):
                shrink = np.broadcast_to(np.sqrt(1 - self.fractions), len(sizes))[stratum]
                times = 1 + shrink * (times - 1)
            row[:] = times[self.of_row]
        return result


class ReplicateWeights(Protocol):
    """Other weights for one sample, whose refits give its part of a covariance."""

    @property
    def scales(self) -> Array:
        """The multiplier of each replicate's squared deviation."""

    def weights(self, at: slice) -> Array:
        """Some replicates' (B, n) weights, each row summing to one."""

    def centre(self, replicates: Array, estimate: Array) -> Array:
        """The centre from which the replicates' deviations are taken."""


@dataclass(frozen=True)
class Sampling:
    """Weights that sum to one, on independent rows or on a survey's units.

    With `frequencies`, a row stands for that many people, and its weight is their total.
    """

    weights: Array
    units: SamplingUnits | None = None
    frequencies: Array | None = None

    @cached_property
    def people(self) -> Array:
        """The number of people in each row."""
        return people_in(self.frequencies, len(self.weights))

    @property
    def size(self) -> int:
        """The number of people."""
        return len(self.weights) if self.frequencies is None else int(self.frequencies.sum())

    @property
    def unweighted(self) -> Array | None:
        """Row weights under which all people count alike, or None if all rows do."""
        return None if self.frequencies is None else self.frequencies / self.size

    def effective_size(self, weights: Array | None = None) -> float:
        """Kish's effective number of people, under the sampling weights or others."""
        return effective_size(self.weights if weights is None else weights, self.people)

    @property
    def df(self) -> int:
        """The design's degrees of freedom."""
        return self.size - 1 if self.units is None else self.units.df

    @property
    def has_rows(self) -> bool:
        """Whether the weights are those of people, who can be resampled."""
        return True

    @property
    def has_independent_rows(self) -> bool:
        """Whether these are all the rows, each drawn by itself."""
        return self.has_rows and self.whole is self and not (self.units or self.own_replicates)

    @property
    def own_replicates(self) -> ReplicateWeights | None:
        """The replicate weights that the survey came with, if any."""
        return None

    @property
    def whole(self) -> "Sampling":
        """The sample that was drawn, of which these rows may be a part."""
        return self

    def linearised(self, values: Array, overwrite: bool = False) -> Array:
        """The weighted influence values of the weighted mean of (p, n) values."""
        means = (values @ self.weights)[:, None]
        weighted = np.subtract(values, means, out=values if overwrite else None)
        weighted *= self.weights
        return weighted

    def total_covariance(self, weighted: Array) -> Array:
        """Estimate the covariance of a total of linearised values."""
        if self.units is not None:
            return self.units.covariance(weighted)
        if self.frequencies is not None:
            weighted = weighted / np.sqrt(self.frequencies)
        return weighted @ weighted.T * (self.size / (self.size - 1))

    def covariance(self, values: Array, overwrite: bool = False) -> Array:
        """Estimate the covariance of the weighted mean of (p, n) values."""
        return self.whole.total_covariance(self.linearised(values, overwrite))

    def covariance_of_chunks(self, parts: Iterable[tuple[slice, Array]]) -> Array:
        """`covariance` for independent rows, whose values come in chunks and are overwritten."""
        squares = self.weights**2 / self.people
        origin = None  # near the mean, which is not known until the end
        mean = first = second = np.zeros(1)
        for at, values in parts:
            if origin is None:
                origin = np.average(values, axis=1, weights=self.weights[at], keepdims=True)
            values -= origin
            mean = mean + values @ self.weights[at]
            first = first + values @ squares[at]
            second = second + gram(values, squares[None, at])[0]
        half = second / 2 - np.outer(first - squares.sum() / 2 * mean, mean)
        return (half + half.T) * (self.size / (self.size - 1))

    def replicates(self, rng: np.random.Generator, count: int) -> Array:
        """Draw a (count, n) matrix of bootstrap weights, each row summing to one."""
        if self.units is not None:
            weights = self.units.multipliers(rng, count)
            weights *= self.weights
            weights /= weights.sum(axis=1, keepdims=True)
            return weights
        n = self.size
        if self.frequencies is not None:
            return rng.multinomial(n, self.frequencies / n, count) / n
        weights = np.empty((count, n))
        for part in chunks(count, n, least=1):
            draws = rng.integers(n, size=weights[part].shape)
            draws[1:] += n * np.arange(1, len(draws))[:, None]
            weights[part] = 0
            np.add.at(weights[part].ravel(), draws.ravel(), 1 / n)
        return weights

    def reweighted(self, replicates: Array) -> Array:
        """These rows' weights under (B, n) replicate weights of the whole."""
        return replicates

    def part(self, keep: Array, factor: Array | float = 1.0) -> "Sampling":
        """Restrict to the marked rows, whose weights may be scaled. The design stays whole."""
        weights = self.weights[keep] * factor
        units = self.units and replace(self.units, of_row=self.units.of_row[keep])
        frequencies = None if self.frequencies is None else self.frequencies[keep]
        rows = np.flatnonzero(keep)
        return PartSampling(weights / weights.sum(), units, frequencies, of=self, rows=rows)


@dataclass(frozen=True, kw_only=True)
class PartSampling(Sampling):
    """Some rows of a sample. Their errors are added to its other rows' before any variance."""

    of: Sampling
    rows: Array

    @property
    def whole(self) -> Sampling:
        """The sample that was drawn."""
        return self.of.whole

    @property
    def df(self) -> int:
        """The design's degrees of freedom."""
        return min(super().df, self.of.df)

    def linearised(self, values: Array, overwrite: bool = False) -> Array:
        """The weighted influence values on the whole sample, which are zero outside this part."""
        return self._in_whole(super().linearised(values, overwrite))

    def _in_whole(self, own: Array) -> Array:
        weighted = np.zeros((len(own), len(self.of.weights)))
        weighted[:, self.rows] = own
        return self.of._in_whole(weighted) if isinstance(self.of, PartSampling) else weighted

    def reweighted(self, replicates: Array) -> Array:
        """These rows' weights under (B, n) replicate weights of the whole."""
        weights = self.of.reweighted(replicates)[:, self.rows]
        weights *= self.weights / self.of.weights[self.rows]
        return weights / weights.sum(axis=1, keepdims=True)


@dataclass(frozen=True, kw_only=True)
class MomentSampling(Sampling):
    """Signed weights on support points that reproduce a summarised target's moments."""

    weights_covariance: Array
    nobs: int
    design_df: int

    @property
    def size(self) -> int:
        """The number of people who were summarised."""
        return self.nobs

    @property
    def df(self) -> int:
        """The design's degrees of freedom."""
        return self.design_df

    @property
    def has_rows(self) -> bool:
        """Whether the weights are those of people, which here they are not."""
        return False

    def linearised(self, values: Array, overwrite: bool = False) -> Array:
        """Centre (p, n) values. Here it is their weights that vary."""
        return values - (values @ self.weights)[:, None]

    def total_covariance(self, weighted: Array) -> Array:
        """Estimate the covariance of a total of linearised values."""
        return weighted @ self.weights_covariance @ weighted.T
