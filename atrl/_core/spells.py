"""Spells: the parts of a person's follow-up between changes in her covariates.

A sample's rows are always people. Only a Cox model's likelihood looks inside them, at the spells.
"""

from dataclasses import dataclass, replace

import numpy as np

from atrl._core.arrays import Array
from atrl._core.rows import Rows


@dataclass(frozen=True)
class SpellRows:
    """Some people's spells, as rows. Without `starts`, each person has just one."""

    rows: Rows
    starts: Array | None = None  # of each person's spells
    person: Array | None = None  # of each spell

    def repeat(self, values: Array) -> Array:
        """Each person's (..., n) values, on every one of her spells."""
        return values if self.person is None or values.shape[-1] == 1 else values[..., self.person]

    def total(self, values: Array) -> Array:
        """The sums of the spells' values, by person."""
        return values if self.starts is None else np.add.reduceat(values, self.starts, axis=-1)


@dataclass(frozen=True)
class Spells:
    """The spells of both samples, person by person."""

    starts: Array  # by position, and then the number of spells
    columns: dict[str, Array]  # those of `Rows` that differ between a person's spells

    def by_person(self) -> dict[str, Array]:
        """A person's covariates and entry from her first spell, and her outcome from her last."""
        first, last = self.starts[:-1], self.starts[1:] - 1
        own = {name: values[:, first] for name, values in self.columns.items()}
        times = self.columns["times"]
        own["times"][1] = times[1, last]
        own["times"][3:] = np.maximum.reduceat(times[3:], first, axis=1)
        return own | {"outcome": self.columns["outcome"][:, last]}


def by_spell(rows: Rows, spells: Spells | None) -> SpellRows:
    """Some people's spells."""
    if spells is None:
        return SpellRows(rows)
    first = spells.starts[rows.position]
    counts = spells.starts[rows.position + 1] - first
    starts = np.cumsum(counts) - counts
    person = np.repeat(np.arange(len(rows)), counts)
    at = (first - starts)[person] + np.arange(len(person))
    own = {name: values[:, at] for name, values in spells.columns.items()}
    return SpellRows(replace(rows[person], **own), starts, person)
