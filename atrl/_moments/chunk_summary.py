"""All that is kept of some chunks of the target, and how it adds up."""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from atrl._errors import DataError
from atrl._frames.labels import Name, why_text
from atrl._moments.chunk_moments import ChunkMoments
from atrl._moments.codings import coding_error
from atrl._moments.disclosure import CrossTable
from atrl._moments.extremes import Extremes
from atrl._moments.populations import Populations, pooled_populations

_ALIKE = ({"number", "integer"}, {"text", "categorical"})


def _pooled_kinds(parts: Sequence["ChunkSummary"]) -> dict[str, str]:
    kinds: dict[str, str] = {}
    for name, kind in (item for part in parts for item in part.kinds.items()):
        pair = {kinds.get(name, kind), kind}
        if len(pair) > 1 and pair not in _ALIKE:
            raise DataError(
                f"{name!r} is {' in some chunks of the target and '.join(sorted(pair))} "
                f"in others. {why_text(())}, or read every chunk with one dtype=."
            )
        kinds[name] = max(pair)
    return kinds


def _pooled_levels(parts: Sequence["ChunkSummary"]) -> dict[str, Counter[Any]]:
    levels: dict[str, Counter[Any]] = {}
    for code, counts in (item for part in parts for item in part.levels.items()):
        if code in levels and bool(levels[code]) != bool(counts):
            raise DataError(
                f"{code!r} is categorical in some chunks of the target and numeric in others. "
                "Read every chunk with one dtype=, or end the term with .astype(float)."
            )
        levels.setdefault(code, Counter()).update(counts)
    return levels


def _pooled_codings(parts: Sequence["ChunkSummary"]) -> dict[tuple[str, str], str]:
    codings: dict[tuple[str, str], str] = {}
    for key, coding in (item for part in parts for item in part.codings.items()):
        if codings.setdefault(key, coding) != coding:
            raise coding_error(*key, "chunks of the target")
    return codings


def _pooled_doubts(parts: Sequence["ChunkSummary"]) -> tuple[str, ...]:
    """Keep the first of the warnings that differ only in their count of rows."""
    first: dict[str, str] = {}
    for doubt in (doubt for part in parts for doubt in part.doubts):
        first.setdefault(re.sub(r"[\d,]+ rows?\b", "", doubt), doubt)
    return tuple(first.values())


@dataclass(frozen=True)
class ChunkSummary:
    """All that is kept of some chunks."""

    moments: ChunkMoments
    rows: Counter[str]
    gaps: Counter[Name]  # of each variable, among the eligible rows
    filled: Counter[Name]  # and among the used ones
    kinds: dict[str, str]
    levels: dict[str, Counter[Any]]  # empty for a numeric factor
    codings: dict[tuple[str, str], str]  # by factor, and variable that it depends on
    extremes: Extremes
    cells: CrossTable | None
    populations: Populations
    doubts: tuple[str, ...] = ()  # warnings that are still to be given

    @property
    def footprint(self) -> int:
        """How many numbers are held in the parts that can grow."""
        return self.moments.footprint + (self.cells.table.size if self.cells else 0)

    @classmethod
    def pooled(cls, parts: Sequence["ChunkSummary"]) -> "ChunkSummary":
        """Add chunks up, refusing those that computed different columns."""
        if len(parts) == 1:
            return parts[0]
        kinds = _pooled_kinds(parts)
        codings = _pooled_codings(parts)
        levels = _pooled_levels(parts)
        cells = [part.cells for part in parts if part.cells]
        return cls(
            ChunkMoments.pooled([part.moments for part in parts]),
            sum((part.rows for part in parts), Counter()),
            sum((part.gaps for part in parts), Counter()),
            sum((part.filled for part in parts), Counter()),
            kinds,
            levels,
            codings,
            Extremes.pooled([part.extremes for part in parts]),
            CrossTable.pooled(cells) if cells else None,
            pooled_populations(part.populations for part in parts),
            _pooled_doubts(parts),
        )
