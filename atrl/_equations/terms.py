"""The one equation that the three estimators take their terms from.

::

    IW    mean_source[w phi]                              = 0
    IMP                                mean_target[psi]   = 0
    DR    mean_source[w (phi - psi)] + mean_target[psi]   = 0

With any function f of a full row in place of phi, the left side estimates the target's mean
of f. That is written ``E*[f]``.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple

from atrl._core.arrays import Array, chunks
from atrl._core.rows import Basis, Rows, Sample
from atrl._equations.mixture import Component, components, observed
from atrl._nuisance.imputer import ImputerFit, fit_imputer
from atrl._nuisance.law import CellLaw, ConditionalLaw
from atrl._nuisance.ratio import RatioFit, Role

if TYPE_CHECKING:
    from atrl._equations.family import Family


class RowWeights(NamedTuple):
    """The sampling weights of B replicates."""

    source: Array  # (B, n)
    target: Array  # (B, N)


@dataclass(frozen=True)
class EstimatingEquations:
    """The arrays of one transfer, from a sample that has x to one that is of interest."""

    source: Sample
    target: Sample
    basis: Basis
    span: Array  # orthonormal (P, p): the design within (shared, u_1 m, u_2 m, ...)
    family: "Family"
    weighted: bool  # whether the equation has the source's term: IW and DR
    imputed: bool  # whether it has the target's: IMP and DR
    stage_sizes: tuple[int, ...]  # levels in each multinomial model

    @property
    def samples(self) -> dict[Role, Sample]:
        """Both samples, by their role."""
        return {"source": self.source, "target": self.target}

    @property
    def weights(self) -> RowWeights:
        """Both samples' weights, as a block of one replicate."""
        return RowWeights(self.source.weights[None], self.target.weights[None])


@dataclass(frozen=True)
class Nuisances:
    """The nuisance functions, and the parametric fits that they come from, if any."""

    w: Array | None = None  # (1, n) on the source rows; replicates evaluate `ratio` as they go
    law: ConditionalLaw | None = None
    ratio: RatioFit | None = None
    imputer: ImputerFit | None = None

    def ratio_on(self, rows: Rows, at: slice) -> Array:
        """Give w on a chunk of the source."""
        if self.w is not None:
            return self.w[:, at]
        assert self.ratio is not None
        return self.ratio(rows.ratio)

    def refit(self, equations: EstimatingEquations, weights: RowWeights) -> "Nuisances":
        """Fit the parametric models again, in each replicate."""
        source = equations.source.rows
        ratio = self.ratio and self.ratio.refit(source, equations.target.rows, weights)
        imputer = self.imputer and fit_imputer(
            source, equations.stage_sizes, weights.source, self.imputer
        )
        return Nuisances(None if ratio else self.w, imputer or self.law, ratio, imputer)


@dataclass(frozen=True)
class WeightedChunk:
    """Some rows of one sample's term."""

    equations: EstimatingEquations
    law: ConditionalLaw | None
    role: Role
    at: slice
    rows: Rows
    weights: Array  # (B, n): sampling weights, times w in the source

    @property
    def is_correction(self) -> bool:
        """Whether this is DR's ``phi - psi``, in which all that is free of x cancels."""
        return self.role == "source" and self.equations.imputed

    def components(self) -> Iterator[tuple[int, CellLaw | None, Component]]:
        """Give the signed laws whose expected scores add up to each row's term."""
        if self.role == "source":
            yield 1, None, observed(self.rows)
        if self.equations.imputed:
            assert self.law is not None
            for cell, component in components(self.rows, self.law, self.equations.basis):
                yield -1 if self.is_correction else 1, cell, component


def weighted_chunks(
    equations: EstimatingEquations, nuisances: Nuisances, weights: RowWeights
) -> Iterator[WeightedChunk]:
    """Walk through the estimator's terms."""
    source = equations.source.rows
    target = equations.target.rows
    nodes = len(equations.basis.masses) if equations.imputed else 1
    width = len(weights.source) * nodes * len(source.u)
    if equations.weighted:
        for at in chunks(len(source), width):
            rows = source[at]
            product = weights.source[:, at] * nuisances.ratio_on(rows, at)
            yield WeightedChunk(equations, nuisances.law, "source", at, rows, product)
    if equations.imputed:
        for at in chunks(len(target), width):
            own = weights.target[:, at]
            yield WeightedChunk(equations, nuisances.law, "target", at, target[at], own)


def accumulate(running: Array | None, sign: int, term: Array) -> Array:
    """Add or subtract a term, where a sum that has not begun is None."""
    if running is None:
        return term if sign > 0 else -term
    return running + term if sign > 0 else running - term
