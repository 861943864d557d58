"""The one equation that the three estimators take their terms from.

::

    IW    mean_source[w phi]                              = 0
    IMP                                mean_target[psi]   = 0
    DR    mean_source[w (phi - psi)] + mean_target[psi]   = 0

With any function f of a full row in place of phi, the left side estimates the target's mean
of f. That is written ``E*[f]``.

Under the log link, DR's difference of two sums of exponentials can leave it without a root. Its
three terms can instead be solved one by one, each of which is a concave problem::

    b = b(target, psi) + b(weighted source, phi) - b(weighted source, psi)
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np

from atrl._core.arrays import Array, chunks
from atrl._core.rows import Basis, Rows, Sample
from atrl._core.spells import SpellRows, Spells, by_spell
from atrl._equations.given import Given
from atrl._equations.mixture import Component, component, observed
from atrl._nuisance.compatible import CompatibleFit
from atrl._nuisance.imputer import ImputerFit
from atrl._nuisance.law import ConditionalDistribution
from atrl._nuisance.ratio import RatioFit, Role

KEPT = 2**26  # array elements of imputed distributions that are cached while an equation is solved


class RowWeights(NamedTuple):
    """The sampling weights of B replicates."""

    source: Array  # (B, n)
    target: Array  # (B, N)
    given: Array = np.empty(0)  # (B, k): the replicates' given coefficients, if there are any


@dataclass(frozen=True)
class Terms:
    """The samples of one transfer and the terms that they give, whatever the function phi."""

    source: Sample
    target: Sample
    basis: Basis
    span: Array  # orthonormal (P, p): the design within (shared, u_1 m, u_2 m, ...)
    weighted: bool  # whether the equation has the source's term: IW and DR
    imputed: bool  # whether it has the target's: IMP and DR
    stage_sizes: tuple[int, ...]  # levels in each multinomial model
    corrects_coefficients: bool = False  # whether DR solves its terms one by one
    spells: Spells | None = None  # where covariates change during follow-up
    source_only: bool = False  # whether the equation is just ``mean_source[w psi] = 0``
    given: Given | None = None  # coefficients that are not estimated

    @property
    def samples(self) -> dict[Role, Sample]:
        """Both samples, by their role."""
        return {"source": self.source, "target": self.target}

    @property
    def weights(self) -> RowWeights:
        """Both samples' weights, as a block of one replicate."""
        weights = RowWeights(self.source.weights[None], self.target.weights[None])
        return weights._replace(given=self.given.effects.value[None]) if self.given else weights

    def parts(self) -> list[tuple[int, Self]]:
        """The equations whose roots, with these signs, add up to the estimate."""
        if self.source_only or not (self.corrects_coefficients and self.weighted and self.imputed):
            return [(1, self)]
        return [
            (1, replace(self, weighted=False)),
            (1, replace(self, imputed=False)),
            (-1, replace(self, source_only=True)),
        ]


@dataclass(frozen=True)
class Nuisances:
    """The nuisance functions, and the parametric fits that they come from, if any."""

    w: Array | None = None  # (1, n) on the source rows; replicates evaluate `ratio` as they go
    law: ConditionalDistribution | None = None
    ratio: RatioFit | None = None
    imputer: ImputerFit | CompatibleFit | None = None

    def ratio_on(self, rows: Rows, at: slice) -> Array:
        """The density ratio w on a chunk of the source."""
        if self.w is not None:
            return self.w[:, at]
        assert self.ratio is not None
        return self.ratio(rows.ratio)

    def refit(self, equations: Terms, weights: RowWeights) -> "Nuisances":
        """Fit the parametric models again, in each replicate."""
        source = equations.source.rows
        ratio = self.ratio and self.ratio.refit(source, equations.target.rows, weights)
        imputer = self.imputer and self.imputer.refit(source, weights)
        return Nuisances(None if ratio else self.w, imputer or self.law, ratio, imputer)


@dataclass(frozen=True)
class WeightedChunk:
    """Some rows of one sample's term."""

    equations: Terms
    law: ConditionalDistribution | None
    role: Role
    at: slice
    rows: Rows
    weights: Array  # (B, n): sampling weights, times w in the source
    kept: list[tuple[int, Component]] | None = None  # the components, if they are held

    @property
    def is_correction(self) -> bool:
        """Whether this is DR's ``phi - psi``, in which all that is free of x cancels."""
        return self.role == "source" and self.equations.imputed and not self.equations.source_only

    @property
    def is_observed(self) -> bool:
        """Whether the term has the rows' observed x."""
        return self.role == "source" and not self.equations.source_only

    @cached_property
    def spells(self) -> SpellRows:
        """The people's spells."""
        return by_spell(self.rows, self.equations.spells)

    @cached_property
    def spell_rows(self) -> "WeightedChunk":
        """The chunk with a row for each spell, whose distributions are still to be put in."""
        return replace(
            self, rows=self.spells.rows, weights=self.spells.repeat(self.weights), kept=[]
        )

    @cached_property
    def by_spell(self) -> "WeightedChunk":
        """The chunk with a row for each spell, and each spell's distributions."""
        kept = [(sign, law.repeated(self.spells)) for sign, law in self.distributions()]
        return replace(self.spell_rows, kept=kept)

    @cached_property
    def expected_parts(self) -> Array:
        """Each row's (m, B, n) signed expectation of u."""
        return sum(
            (sign * law.average(law.mean) for sign, law in self.distributions()), np.zeros(1)
        )

    def distributions(self) -> Iterator[tuple[int, Component]]:
        """The signed distributions whose expected scores add up to each row's term."""
        if self.kept is not None:
            yield from self.kept
            return
        if self.is_observed:
            yield 1, observed(self.rows)
        if self.equations.imputed:
            assert self.law is not None
            sign = -1 if self.is_correction else 1
            for cell in self.law.cells(self.rows):
                yield sign, component(self.rows, cell, self.equations.basis)


def weighted_chunks(
    equations: Terms, nuisances: Nuisances, weights: RowWeights
) -> Iterator[WeightedChunk]:
    """The estimator's terms, a few rows at a time."""
    source = equations.source.rows
    target = equations.target.rows
    basis, imputer = equations.basis, nuisances.imputer
    nodes = imputer.n_nodes(basis) if imputer else len(basis.masses)
    width = len(weights.source) * (nodes if equations.imputed else 1) * len(source.u)
    if equations.weighted:
        for at in chunks(len(source), width):
            rows = source[at]
            product = weights.source[:, at] * nuisances.ratio_on(rows, at)
            yield WeightedChunk(equations, nuisances.law, "source", at, rows, product)
    if equations.imputed and not equations.source_only:
        for at in chunks(len(target), width):
            own = weights.target[:, at]
            yield WeightedChunk(equations, nuisances.law, "target", at, target[at], own)


def held_chunks(equations: Terms, nuisances: Nuisances, weights: RowWeights) -> list[WeightedChunk]:
    """The weighted chunks, with as many imputed distributions cached as memory allows."""
    room = KEPT
    held = []
    for chunk in weighted_chunks(equations, nuisances, weights):
        kept = list(chunk.distributions()) if room > 0 else None
        room -= sum(law.size for _, law in kept or [])
        held.append(replace(chunk, kept=kept))
    return held


def accumulate(running: Array | None, sign: int, term: Array) -> Array:
    """Add or subtract a term, where a sum that has not begun is None."""
    if running is None:
        return term if sign > 0 else -term
    return running + term if sign > 0 else running - term
