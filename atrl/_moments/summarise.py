"""Reduce a target, whole or in chunks, to the moments that stand in for it."""

from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from itertools import product
from math import prod
from typing import Any

import numpy as np

from atrl._core.arrays import Array
from atrl._core.progress import working
from atrl._errors import DataError, listing, require, warn
from atrl._formula.designs import Atom, Column, fill
from atrl._formula.factors import Factor
from atrl._formula.formulas import Formulas
from atrl._formula.parsing import Term, distinct, term_name
from atrl._formula.transforms import MAX_COLUMNS
from atrl._frames.counts import RowCounts
from atrl._frames.frames import Frame, Missing, complete_rows, take
from atrl._frames.labels import check_labels
from atrl._frames.survey import COLUMNS, DesignColumns, SurveyDesign, describe
from atrl._moments.agreement import check_portable as check_portable
from atrl._moments.chunk_moments import ChunkMoments
from atrl._moments.chunk_summary import ChunkSummary
from atrl._moments.codings import codings_used
from atrl._moments.constants import digest
from atrl._moments.contract import Contract
from atrl._moments.disclosure import CrossTable
from atrl._moments.extremes import Extremes
from atrl._moments.levels import check_not_ids, label_of, written_labels
from atrl._moments.target_moments import Key, TargetMoments

MIN_ROWS = 10
FEW = 3  # fewer people than this are warned of, without min_cell
_FIX = "Merge rare levels, correct or cap outliers, or leave the term out of every formula."


def _indicator_columns(
    terms: Sequence[Term], factors: dict[str, Factor], values: dict[str, Array], n: int
) -> tuple[list[Key], Array]:
    """Code each term with an indicator for every level."""
    choices: dict[str, list[tuple[Any, Atom]]] = {}
    for code, factor in factors.items():
        if factor.levels is None:
            choices[code] = [(i, (code, i)) for i in range(factor.width)]
        elif len(factor.levels) <= MAX_COLUMNS:
            rows = zip(factor.levels, np.eye(len(factor.levels)), strict=True)
            choices[code] = [(label_of(level), (code, tuple(row))) for level, row in rows]
    sizes = {t: prod(len(factors[c].levels or choices[c]) for c in t) for t in terms}
    if sum(sizes.values()) > MAX_COLUMNS:
        widest = term_name(max(sizes, key=lambda term: sizes[term]))
        raise DataError(
            f"The target summary would have over {MAX_COLUMNS:,} columns; the widest term is "
            f"{widest!r}. Use fewer terms or levels."
        )
    chosen = [c for term in terms for c in product(*(choices[code] for code in sorted(term)))]
    keys = [tuple((atom[0], label) for label, atom in c) for c in chosen]
    return keys, fill([Column("", tuple(a for _, a in c)) for c in chosen], values, slice(0, n))


def _level_counts(factor: Factor, values: Array) -> Counter[Any]:
    """Count the rows in each level. A numeric factor has none."""
    if factor.levels is None:
        return Counter()
    counts = np.bincount(values, minlength=len(factor.levels)).tolist()
    return Counter(dict(zip(map(label_of, factor.levels), counts, strict=True)))


@dataclass(frozen=True)
class Summariser:
    """How to summarise a chunk. It travels to Dask's workers."""

    formulas: Formulas
    design: SurveyDesign | None
    missing: Missing
    min_cell: int | None

    @property
    def terms(self) -> list[list[Term]]:
        """The modifiers' terms, and every shared term."""
        f = self.formulas
        modifiers = [f.shared_part(term) for term in f.terms if f.shared_part(term) != term]
        sides = [term for side in f.sides.values() for term in side.terms]
        shared = [(f.outcome,), *map(f.shared_part, f.terms), *sides]
        return [[term for term in distinct(terms) if term] for terms in (modifiers, shared)]

    def part(self, chunk: Any) -> ChunkSummary:
        """Summarise one data frame."""
        frame = Frame(chunk, "target")
        formulas = self.formulas
        design = DesignColumns(self.design, frame)
        data = frame.variables(formulas.variables(self.terms[1]))
        formulas.check_gaps(data, design.eligible, "target")
        used = complete_rows(data, design.eligible, "target", self.missing)
        data = take(data, used)
        n = int(used.sum())
        factors = {}
        values = {}
        for code in sorted({code for term in self.terms[1] for code in term}) if n else ():
            factors[code], values[code] = formulas.factors[code].learn(data, "the target")
            factors[code].check_defined(values[code], "the target")
        columns = [_indicator_columns(t if n else [], factors, values, n) for t in self.terms]

        strata, stratum_names = design.labels("strata")
        psu, psu_names = design.labels("psu")
        rows = design.in_design if self.design else used
        keys, group, sizes = np.unique(
            (strata * len(psu_names) + psu)[rows], return_inverse=True, return_counts=True
        )
        groups = [(stratum_names[k // len(psu_names)], psu_names[k % len(psu_names)]) for k in keys]
        weights = np.ones(n) if design.weights is None else design.weights[used]
        members = dict(zip(groups, sizes.tolist(), strict=True))
        clustered = bool(self.design and self.design.psu)
        eligible = int(design.eligible.sum())
        codings = {
            (code, name): coding
            for code, factor in factors.items()
            for name, coding in codings_used(factor, data, values[code]).items()
        }
        return ChunkSummary(
            ChunkMoments.of(columns, weights, group[used[rows]], members, clustered),
            Counter(used=n, incomplete=eligible - n, outside=len(frame) - eligible, chunks=1),
            {str(name): variable.kind for name, variable in data.items() if n},
            {code: _level_counts(factor, values[code]) for code, factor in factors.items()},
            codings,
            Extremes.of(columns, max(self.min_cell or 0, FEW)),
            CrossTable.of(factors, values) if n and self.min_cell else None,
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
        design = [getattr(self.design, role, None) for role in COLUMNS]
        needed = {*self.formulas.variables(self.terms[1]), *filter(None, design)}
        if needed <= set(frame.columns):  # if not, the error can point to a similar name
            frame = frame[[name for name in frame.columns if name in needed]]
        summarise = delayed(self.part, pure=False)
        add = delayed(ChunkSummary.pooled, pure=False)
        parts = [summarise(partition) for partition in frame.to_delayed()]
        while len(parts) > 1:
            parts = [add(parts[i : i + 8]) for i in range(0, len(parts), 8)]
        return parts[0].compute()

    def _screen(self, whole: ChunkSummary) -> None:
        """Refuse a summary that would give too much away, or warn of it."""
        least = self.min_cell
        if least and whole.cells:
            whole.cells.check(self.terms, self.formulas.factors, least)
            # Where rows are the units, the factor m / (m - 1) gives away their number.
            unused = whole.moments.members.sum() - whole.rows["used"]
            if not whole.moments.clustered and 0 < unused < least:
                raise DataError(
                    f"Fewer than min_cell={least} rows of the design are incomplete or outside "
                    "the domain, and their count could be read from the summary. Remove them "
                    "from the frame first."
                )
            if terms := whole.extremes.revealing(least):
                raise DataError(
                    f"Fewer than min_cell={least} people stand far apart from the rest in "
                    f"{listing(terms)}, and their values could be read from the summary. {_FIX}"
                )
        if terms := whole.extremes.revealing(FEW):
            warn(
                f"{listing(terms)} sets one or two people apart, whose own values can be read "
                f"from the summary. {_FIX} Pass min_cell={FEW} or more to be refused."
            )

    def finish(self, whole: ChunkSummary) -> TargetMoments:
        """Finish the summary, refusing one that would give too much away."""
        formulas = self.formulas
        if whole.rows["used"] < MIN_ROWS:
            raise DataError(
                f"The target has fewer than {MIN_ROWS} usable rows, whose moments would all "
                "but list them. Check its selection and its missing values."
            )
        levels = {code: counts for code, counts in sorted(whole.levels.items()) if counts}
        for code, counts in levels.items():
            factor = formulas.factors[code]
            declared = factor.is_declared or whole.kinds[str(factor.variables[0])] != "text"
            check_labels(code, list(counts), "the target", declared)
            check_not_ids(code, counts)
        if whole.rows["chunks"] > 1:
            whole.moments.check_labels()
        self._screen(whole)
        lonely = self.design.lonely_psu if self.design else "fail"
        means, covariance, df = whole.moments.finish(lonely)
        incomplete, outside = (
            None if 0 < whole.rows[key] < (self.min_cell or 0) else whole.rows[key]
            for key in ("incomplete", "outside")
        )
        salt = digest([means.tobytes().hex()])
        written = {code: written_labels(counts, salt) for code, counts in levels.items()}
        modifiers, shared = (block.relabelled(written) for block in whole.moments.blocks)
        return TargetMoments(
            formulas.text,
            Contract.of(formulas, whole.kinds, whole.codings),
            dict(sorted(whole.kinds.items())),
            {code: sorted(labels.values(), key=str) for code, labels in written.items()},
            modifiers,
            shared,
            means,
            covariance,
            RowCounts(whole.rows["used"], incomplete, outside, 0, df, describe(self.design)),
            self.min_cell,
            salt,
        )
