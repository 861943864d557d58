"""Reduce a target, whole or in chunks, to the digest that stands in for it."""

import operator
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import reduce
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
from atrl._frames.labels import check_labels, why_text
from atrl._frames.survey import DesignColumns, SurveyDesign, describe
from atrl._moments.chunk_moments import ChunkMoments
from atrl._moments.disclosure import CrossTable
from atrl._moments.target_moments import Key, TargetMoments, constants, label_of, signature

MIN_ROWS = 10
_KNOTS = "{0}({1}, knots=[40, 60], lower_bound=18, upper_bound=100)"
_EXPLICIT = {
    "Center": "I({1} - 50)",
    "Standardize": "I(({1} - 50) / 10)",
    "BS": _KNOTS,
    "CR": _KNOTS,
    "CC": _KNOTS,
}


def check_portable(formulas: Formulas) -> None:
    """Refuse terms that two sites could not encode alike, or that moments cannot carry."""
    for code, factor in formulas.factors.items():
        shared = [name for name in factor.variables if name not in formulas.unmeasured]
        if shared and not formulas.is_shared(code):
            raise DataError(
                f"{code!r} mixes unmeasured and shared variables, so it needs the target's "
                "rows. Write it as an interaction if you can, as x:I(1 / z) for I(x / z)."
            )
        for transform, given in zip(factor.learned, factor.keywords, strict=True):
            form = _EXPLICIT.get(transform.name, _KNOTS)
            fixed = given >= {"knots", "lower_bound", "upper_bound"} and "constraints" not in given
            if shared and not (fixed and transform.name in ("BS", "CR", "CC")):
                spline = transform.name.lower() if transform.name in _EXPLICIT else "bs"
                raise DataError(
                    f"{code!r} learns from the data, so the two sites would encode it "
                    f"differently. Write its constants out, as in {form.format(spline, shared[0])}."
                )


@dataclass(frozen=True)
class ChunkSummary:
    """All that is kept of some chunks."""

    moments: ChunkMoments
    rows: Counter[str]
    kinds: dict[str, str]
    levels: dict[str, Counter[Any]]
    cells: CrossTable | None

    def __add__(self, other: "ChunkSummary") -> "ChunkSummary":
        kinds = self.kinds | other.kinds
        for name in self.kinds.keys() & other.kinds.keys():
            pair = {self.kinds[name], other.kinds[name]}
            if len(pair) > 1 and pair not in (
                {"number", "integer"},
                {"text", "categorical"},
            ):
                raise DataError(
                    f"{name!r} is {' in some chunks of the target and '.join(sorted(pair))} "
                    f"in others. {why_text(())}, or read every chunk with one dtype=."
                )
            kinds[name] = max(pair)
        levels = {
            code: self.levels.get(code, Counter()) + other.levels.get(code, Counter())
            for code in self.levels | other.levels
        }
        cells = (
            self.cells + other.cells if self.cells and other.cells else self.cells or other.cells
        )
        return ChunkSummary(
            self.moments + other.moments, self.rows + other.rows, kinds, levels, cells
        )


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
        for code in {code for term in self.terms[1] for code in term} if n else ():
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
        members = Counter(dict(zip(groups, sizes.tolist(), strict=True)))
        clustered = bool(self.design and self.design.psu)
        eligible = int(design.eligible.sum())
        return ChunkSummary(
            ChunkMoments.of(columns, weights, group[used[rows]], members, clustered),
            Counter(used=n, incomplete=eligible - n, outside=len(frame) - eligible),
            {str(name): variable.kind for name, variable in data.items() if n},
            {
                code: Counter(
                    dict(
                        zip(
                            map(label_of, f.levels),
                            np.bincount(values[code]).tolist(),
                            strict=True,
                        )
                    )
                )
                for code, f in factors.items()
                if f.levels is not None
            },
            CrossTable.of(factors, values) if n and self.min_cell else None,
        )

    def of_frames(self, frames: Iterable[Any]) -> ChunkSummary:
        """Summarise frames one at a time."""
        with working("Summarising", None):
            return reduce(operator.add, map(self.part, frames))

    def of_dask(self, frame: Any) -> ChunkSummary:
        """Summarise each partition where it lies, and add the results up in a tree."""
        delayed = require("dask", "dask").delayed
        summarise = delayed(self.part, pure=False)
        parts = [summarise(partition) for partition in frame.to_delayed()]
        while len(parts) > 1:
            parts = [
                delayed(reduce)(operator.add, parts[i : i + 8]) for i in range(0, len(parts), 8)
            ]
        return parts[0].compute()

    def finish(self, whole: ChunkSummary) -> TargetMoments:
        """Finish the summary, refusing one that would give too much away."""
        formulas = self.formulas
        least = self.min_cell
        if whole.rows["used"] < MIN_ROWS:
            raise DataError(
                f"The target has fewer than {MIN_ROWS} usable rows, whose moments would all "
                "but list them. Check its selection and its missing values."
            )
        for code, counts in whole.levels.items():
            factor = formulas.factors[code]
            declared = factor.is_declared or whole.kinds[str(factor.variables[0])] != "text"
            check_labels(code, list(counts), "the target", declared)
        if least and whole.cells:
            whole.cells.check(self.terms, formulas.factors, least)
            # Where rows are the units, the factor m / (m - 1) gives away their number.
            if (
                whole.moments.squares
                and 0 < whole.moments.members.total() - whole.rows["used"] < least
            ):
                raise DataError(
                    f"Fewer than min_cell={least} rows of the design are incomplete or outside "
                    "the domain, and their count could be read from the summary. Remove them "
                    "from the frame first."
                )
        elif rare := [code for code, counts in whole.levels.items() if min(counts.values()) < 3]:
            warn(
                f"{listing(rare)} has a level with one or two people, whose own values can "
                "be read from the summary. Merge that level, and pass min_cell= to be refused."
            )
        means, covariance, df = whole.moments.finish(
            self.design.lonely_psu if self.design else "fail"
        )
        incomplete, outside = (
            None if 0 < whole.rows[key] < (least or 0) else whole.rows[key]
            for key in ("incomplete", "outside")
        )
        shared = {code: f for code, f in formulas.factors.items() if formulas.is_shared(code)}
        return TargetMoments(
            formulas.text,
            signature(formulas),
            {code: constants(factor) for code, factor in shared.items() if constants(factor)},
            dict(sorted(whole.kinds.items())),
            {code: sorted(whole.levels[code], key=str) for code in sorted(whole.levels)},
            whole.moments.blocks[0],
            whole.moments.blocks[1],
            means,
            covariance,
            RowCounts(whole.rows["used"], incomplete, outside, 0, df, describe(self.design)),
            least,
        )
