"""A function of a spell, summed over each person's spells."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from atrl._core.arrays import Array
from atrl._equations.family import EstimatingEquations, NormalMoments, RowFunction
from atrl._equations.mixture import Component
from atrl._equations.terms import WeightedChunk


@dataclass(frozen=True)
class _Summed:
    moments: NormalMoments
    total: Callable[[Array], Array]

    def mean(self) -> Array:
        return self.total(self.moments.mean())

    def first(self, j: int) -> Array:
        return self.total(self.moments.first(j))

    def second(self, i: int, j: int) -> Array:
        return self.total(self.moments.second(i, j))


@dataclass(frozen=True)
class _PerPerson(RowFunction):
    """A person's sum of f. Spells differ in their designs, so f is expanded before the sum."""

    function: RowFunction

    def moments(self, chunk: WeightedChunk, law: Component) -> _Summed:
        spells, inner = chunk.spells, chunk.spell_rows

        def total(values: Array) -> Array:
            nodes = values[:, :, 0].swapaxes(0, 1)
            sums = [spells.total(self.function.expand_to_design(inner, own)) for own in nodes]
            return np.stack(sums, axis=1)[:, :, None]

        return _Summed(self.function.moments(inner, law.repeated(spells)), total)

    def expand_to_design(self, chunk: WeightedChunk, values: Array) -> Array:
        return values

    def design_products(self, chunk: WeightedChunk, values: Array, design: Array) -> Array:
        return values @ design.T

    def totals(self, chunk: WeightedChunk, values: Array) -> Array:
        return values.sum(axis=-1)

    def observed_part(self, chunk: WeightedChunk) -> Array | None:
        known = self.function.observed_part(chunk.spell_rows)
        return None if known is None else chunk.spells.total(known)


def per_person(function: RowFunction, equations: EstimatingEquations) -> RowFunction:
    """A function of a spell, as a function of a person."""
    return function if equations.spells is None else _PerPerson(function)
