"""The columns of one chunk of the target, from which any coding of its terms can be built.

The source fills an auxiliary variable's gaps with a value that the target's site cannot know.
So its columns are zero in the gaps, and an indicator of the gaps goes with them.
"""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import product
from math import prod
from typing import Any

import numpy as np

from atrl._core.arrays import Array
from atrl._core.frequencies import tally
from atrl._errors import DataError
from atrl._formula.auxiliary_terms import gap_name
from atrl._formula.designs import Atom, Column, fill
from atrl._formula.factors import Data, Factor
from atrl._formula.parsing import Term, term_name
from atrl._formula.transforms import MAX_COLUMNS
from atrl._moments.codings import codings_used
from atrl._moments.levels import check_not_ids, label_of
from atrl._moments.target_moments import Key

MAX_LEVELS = 62  # more give too many products; if they are ids, that is the better reason


def _expanded(values: Array, gaps: Array, filler: float) -> Array:
    """Put the observed rows' values back among all the rows."""
    expanded = np.full((*values.shape[:-1], len(gaps)), filler, dtype=values.dtype)
    expanded[..., ~gaps] = values
    return expanded


@dataclass(frozen=True)
class ChunkColumns:
    """Learned factors and their values. A factor that no row here has is left out."""

    people: Array  # in each row
    factors: dict[str, Factor]
    values: dict[str, Array]  # in a gap, zero or the code -1
    gaps: dict[str, Array]  # of the factors that have any
    codings: dict[tuple[str, str], str]

    @classmethod
    def of(
        cls, terms: Sequence[Term], factors: Mapping[str, Factor], data: Data, people: Array
    ) -> "ChunkColumns":
        """Evaluate terms on the used rows, in which only auxiliary variables have gaps."""
        absent = {name: gaps for name, v in data.items() if (gaps := v.missing).any()}
        for term in terms:
            names = {name for code in term for name in factors[code].variables}
            if len(names) > 1 and (gappy := [name for name in absent if name in names]):
                raise DataError(
                    f"The auxiliary term {term_name(term)!r} has several variables, and "
                    f"{gappy[0]!r} has gaps in the target, so it needs the target's rows. Compute "
                    "the term in the data frames, and list the new column."
                )
        chunk = cls(people, {}, {}, {}, {})
        for code in sorted({code for term in terms for code in term}) if len(people) else ():
            factor = factors[code]
            chunk._learn(factor, data, absent.get(factor.variables[0]))
        if any(len(factor.levels or ()) > MAX_LEVELS for factor in chunk.factors.values()):
            for code, counts in chunk.level_counts().items():
                check_not_ids(code, counts)
        for name, gaps in absent.items():
            code = gap_name(name)
            chunk.factors[code] = Factor.of_column(code, code)
            chunk.values[code] = 1.0 * gaps[None]
        return chunk

    def _learn(self, factor: Factor, data: Data, gaps: Array | None) -> None:
        code = factor.code
        if gaps is not None:
            self.gaps[code] = gaps
            if gaps.all():
                return
            data = {name: data[name][np.flatnonzero(~gaps)] for name in factor.variables}
        factor, values = factor.learn(data, "the target")
        factor.check_defined(values, "the target")
        for name, coding in codings_used(factor, data, values).items():
            self.codings[code, name] = coding
        self.factors[code] = factor
        filler = 0 if factor.levels is None else -1
        self.values[code] = values if gaps is None else _expanded(values, gaps, filler)

    def level_counts(self) -> dict[str, Counter[Any]]:
        """Count the rows in each level. A numeric factor has none."""
        found: dict[str, Counter[Any]] = {code: Counter() for code in self.factors}
        for code, factor in self.factors.items():
            if factor.levels is not None:
                counts = tally(self.values[code] + 1, self.people, len(factor.levels) + 1)[1:]
                labels = map(label_of, factor.levels)
                found[code].update(dict(zip(labels, counts.tolist(), strict=True)))
        return found

    def _choices(self, code: str) -> list[tuple[Any, Atom]]:
        levels = self.factors[code].levels
        if levels is None:
            return [(i, (code, i)) for i in range(self.factors[code].width)]
        indicators = np.eye(len(levels), len(levels) + 1)  # the last place is for the code -1
        rows = zip(levels, indicators, strict=True)
        return [(label_of(level), (code, tuple(row))) for level, row in rows]

    def block(self, terms: Sequence[Term]) -> tuple[list[Key], Array]:
        """Code each term with an indicator for every level."""
        terms = [term for term in terms if self.factors.keys() >= set(term)]
        widths = {code: len(f.levels) if f.levels else f.width for code, f in self.factors.items()}
        sizes = {term: prod(widths[code] for code in term) for term in terms}
        if sum(sizes.values()) > MAX_COLUMNS:
            widest = term_name(max(sizes, key=lambda term: sizes[term]))
            raise DataError(
                f"The target summary would have over {MAX_COLUMNS:,} columns; the widest term is "
                f"{widest!r}. Use fewer terms or levels."
            )
        chosen = [c for term in terms for c in product(*map(self._choices, sorted(term)))]
        keys = [tuple((atom[0], label) for label, atom in c) for c in chosen]
        columns = [Column("", tuple(atom for _, atom in c)) for c in chosen]
        return keys, fill(columns, self.values, slice(0, len(self.people)))
