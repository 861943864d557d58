"""Reduce a target, whole or in chunks, to the moments that stand in for it."""

from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from atrl._core.arrays import Array
from atrl._core.frequencies import tally
from atrl._core.progress import working
from atrl._errors import held_warnings, require, warn
from atrl._formula.auxiliary_terms import gap_name
from atrl._formula.factors import Factor
from atrl._formula.formulas import Formulas
from atrl._formula.parsing import Term, distinct
from atrl._frames.counts import RowCounts
from atrl._frames.frames import Frame, Missing, complete_rows, take
from atrl._frames.labels import Name
from atrl._frames.survey import DesignColumns, SurveyDesign, describe, design_columns
from atrl._moments.agreement import check_portable as check_portable
from atrl._moments.chunk_moments import ChunkMoments, Group
from atrl._moments.chunk_summary import ChunkSummary
from atrl._moments.columns import ChunkColumns
from atrl._moments.constants import digest
from atrl._moments.contract import Contract
from atrl._moments.disclosure import CrossTable
from atrl._moments.extremes import Extremes
from atrl._moments.levels import written_labels
from atrl._moments.populations import read_populations
from atrl._moments.screen import FEW, check_disclosure, check_levels, check_rows
from atrl._moments.target_moments import TargetMoments


def _groups(design: DesignColumns, used: Array) -> tuple[Array, dict[Group, int]]:
    """Each used row's group, and the number of the design's rows in each group."""
    strata, stratum_names = design.labels("strata")
    psu, psu_names = design.labels("psu")
    rows = design.in_design if describe(design.design) else used
    keys, group = np.unique((strata * len(psu_names) + psu)[rows], return_inverse=True)
    sizes = tally(group, design.frame.people[rows])
    places = (divmod(key, len(psu_names)) for key in keys.tolist())
    groups = [(stratum_names[stratum], psu_names[unit]) for stratum, unit in places]
    return group[used[rows]], dict(zip(groups, sizes.tolist(), strict=True))


@dataclass(frozen=True)
class Summariser:
    """How to summarise a chunk. It travels to Dask's workers."""

    formulas: Formulas  # with the auxiliary terms' factors, but not in the nuisance formulas
    auxiliary: tuple[Term, ...]
    design: SurveyDesign | None
    missing: Missing
    min_cell: int | None

    @cached_property
    def _written(self) -> list[Term]:
        f = self.formulas
        sides = [term for side in f.sides.values() for term in side.terms]
        return [term for term in [(f.outcome,), *map(f.shared_part, f.terms), *sides] if term]

    @cached_property
    def required(self) -> list[Name]:
        """The variables that a row must have."""
        return self.formulas.variables(self._written)

    @cached_property
    def optional(self) -> list[Name]:
        """The variables that only auxiliary terms use."""
        return [v for v in self.formulas.variables(self.auxiliary) if v not in self.required]

    @cached_property
    def blocks(self) -> list[tuple[Term, ...]]:
        """The modifiers' terms, and every shared term with the indicators of missing values."""
        f = self.formulas
        modifiers = [f.shared_part(term) for term in f.terms if f.shared_part(term) != term]
        indicators = [(gap_name(name),) for name in self.optional]
        shared = [*self._written, *self.auxiliary, *indicators]
        return [distinct(filter(None, modifiers)), distinct(shared)]

    def part(self, chunk: Any) -> ChunkSummary:
        """Summarise one data frame. Its warnings go with it, as it may be on a worker."""
        with held_warnings() as messages:
            summary = self._summarise(chunk)
        return replace(summary, doubts=tuple(messages))

    def _summarise(self, chunk: Any) -> ChunkSummary:
        frame = Frame(chunk, "target", lasting=False)
        design = DesignColumns(self.design, frame)
        data = frame.variables(self.required)
        self.formulas.check_gaps(data, design.eligible, "target")
        used = complete_rows(data, design.eligible, "target", self.missing)
        for name in self.optional:
            data[name] = frame.variable(name, "named in auxiliary=")
            complete_rows({name: data[name]}, used, "target")  # for the checks that any column gets
        gaps = {name: frame.count(v.missing & design.eligible) for name, v in data.items()}
        data = take(data, used)
        n, people = frame.count(used), frame.people[used]
        filled = Counter({name: int(data[name].missing @ people) for name in self.optional})

        terms = [*self._written, *self.auxiliary]
        columns = ChunkColumns.of(terms, self.formulas.factors, data, people)
        blocks = [columns.block(own) for own in self.blocks]
        weights = np.ones(len(people)) if design.weights is None else design.weights[used]
        clustered = bool(self.design and self.design.psu)
        eligible = frame.count(design.eligible)
        few = max(self.min_cell or 0, FEW)
        codes = {code for term in self.blocks[1] for code in term}
        return ChunkSummary(
            moments=ChunkMoments.of(blocks, weights, people, *_groups(design, used), clustered),
            rows=Counter(
                used=n, incomplete=eligible - n, outside=frame.count(~design.eligible), chunks=1
            ),
            gaps=Counter(gaps),
            filled=filled,
            kinds={str(name): v.kind for name, v in data.items() if filled[name] < n},
            levels=columns.level_counts(),
            codings=columns.codings,
            extremes=Extremes.of(
                blocks, columns.gaps, None if design.weights is None else weights, people, few
            ),
            cells=CrossTable.of(columns, codes) if n and self.min_cell else None,
            populations=read_populations(design),
        )

    def of_frames(self, frames: Iterable[Any]) -> ChunkSummary:
        """Summarise frames one at a time."""
        parts: list[ChunkSummary] = []
        waiting = 0
        with working("Summarising", None):
            for part in map(self.part, frames):
                parts.append(part)
                waiting += part.footprint
                # Adding up costs as much as the sum holds, so it waits for as much that is new.
                if len(parts) > 1 and waiting >= 2 * parts[0].footprint:
                    parts = [ChunkSummary.pooled(parts)]
                    waiting = parts[0].footprint
            return ChunkSummary.pooled(parts)

    def of_dask(self, frame: Any) -> ChunkSummary:
        """Summarise each partition where it lies, and add the results up in a tree."""
        delayed = require("dask", "dask").delayed
        needed = {*self.required, *self.optional, *design_columns(self.design)}
        if needed <= set(frame.columns):  # if not, the error can point to a similar name
            frame = frame[[name for name in frame.columns if name in needed]]
        summarise = delayed(self.part, pure=False)
        add = delayed(ChunkSummary.pooled, pure=False)
        parts = [summarise(partition) for partition in frame.to_delayed()]
        while len(parts) > 1:
            parts = [add(parts[i : i + 8]) for i in range(0, len(parts), 8)]
        return parts[0].compute()

    def finish(self, whole: ChunkSummary) -> TargetMoments:
        """Finish the summary, refusing one that would give too much away."""
        formulas = self.formulas
        indicators = {code: Factor.of_column(code, code) for code in map(gap_name, self.optional)}
        for doubt in whole.doubts:
            warn(f"In one or more chunks: {doubt}" if whole.rows["chunks"] > 1 else doubt)
        check_rows(whole, self.required, self.optional)
        check_levels(whole, formulas.factors)
        check_disclosure(whole, self.blocks, formulas.factors | indicators, self.min_cell)
        lonely = self.design.lonely_psu if self.design else "fail"
        means, covariance, df = whole.moments.finish(lonely, whole.populations)
        incomplete, outside = (
            None if 0 < whole.rows[key] < (self.min_cell or 0) else whole.rows[key]
            for key in ("incomplete", "outside")
        )
        salt = digest([means.tobytes().hex()])
        written = {c: written_labels(n, salt) for c, n in sorted(whole.levels.items()) if n}
        modifiers, shared = (block.relabelled(written) for block in whole.moments.blocks)
        return TargetMoments(
            formula=formulas.text,
            contract=Contract.of(formulas, self.auxiliary, whole.kinds, whole.codings),
            kinds=dict(sorted(whole.kinds.items())),
            levels={code: sorted(labels.values(), key=str) for code, labels in written.items()},
            modifiers=modifiers,
            shared=shared,
            means=means,
            covariance=covariance,
            counts=RowCounts(whole.rows["used"], incomplete, outside, 0, df, describe(self.design)),
            min_cell=self.min_cell,
            salt=salt,
            gaps={str(name): whole.filled[name] for name in self.optional if whole.gaps[name]},
        )
