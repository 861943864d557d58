"""Both samples' used rows under one encoding."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from atrl._core.arrays import Array
from atrl._core.sampling import Sampling
from atrl._data.designs import Column, Design, fill, lay_out
from atrl._data.digest import Digest
from atrl._data.formulas import Formulas, Term
from atrl._data.frames import Frame, complete_rows, take
from atrl._data.survey import DesignColumns, check_df, describe
from atrl._data.tally import Tally
from atrl._data.text import check_spellings, name_levels
from atrl._data.variables import Variable, pool
from atrl._errors import DataError, OverlapError, counted, listing, warn


@dataclass(frozen=True)
class Study:
    """Shared variables have the source's rows, then the target's; others the source's.

    A summarised target has no rows here: `digest` stands in for it.
    """

    formulas: Formulas
    data: dict[Any, Variable]
    values: dict[str, Array]  # of each factor
    samplings: tuple[Sampling, Sampling]
    tallies: tuple[Tally, Tally]
    frame: Frame  # the whole source, for grouping columns and labels
    used: Array  # which of its rows
    digest: Digest | None
    notes: tuple[str, ...]

    @property
    def source(self) -> slice:
        """The source's rows."""
        return slice(0, self.tallies[0].used)

    @property
    def target(self) -> slice:
        """The target's rows, or a summary's points."""
        return slice(self.source.stop, self.source.stop + len(self.samplings[1].weights))

    def design(self, terms: Sequence[Term]) -> Design:
        """Lay out the columns of some terms."""
        return lay_out(terms, self.formulas.factors, self.data, self.target.stop)

    def matrix(self, columns: Sequence[Column], modifiers: bool = False) -> Array:
        """Fill shared columns on the source's rows and then the target's."""
        if self.digest is None:
            return fill(columns, self.values, slice(0, self.target.stop))
        points = self.digest.matrix(columns, self.formulas.factors, modifiers)
        return np.hstack([fill(columns, self.values, self.source), points])

    def with_terms(self, terms: Iterable[Term], caller: Mapping[str, Any]) -> "Study":
        """Add the factors of further terms in the study's own variables."""
        formulas = self.formulas.with_factors(terms, [*self.data, *self.frame.names], caller)
        if unused := [name for name in formulas.variables() if name not in self.data]:
            raise DataError(
                f"The model does not use {listing(unused)}. Add it to a nuisance formula, "
                "and fit again."
            )
        new = [code for code in formulas.factors if code not in self.values]
        formulas, values = learn(formulas, new, self.data, self.source.stop)
        return replace(self, formulas=formulas, values=self.values | values)


def learn(
    formulas: Formulas, codes: Iterable[str], data: Mapping[Any, Variable], n: int
) -> tuple[Formulas, dict[str, Array]]:
    """Learn shared factors from the pooled rows, and the others from the source's n."""
    factors, values = dict(formulas.factors), {}
    for code in codes:
        shared = formulas.is_shared(code)
        own = {v: data[v] if shared else data[v][:n] for v in factors[code].variables}
        where = "the source and target" if shared else "the source"
        factor, result = factors[code].learn(own, where, n)
        if not factor.is_bare:
            factor.check_defined(result[..., :n], "the source")
            factor.check_defined(result[..., n:], "the target")
        factors[code], values[code] = factor, result
    return replace(formulas, factors=factors), values


def usable_rows(
    formulas: Formulas, columns: Mapping[Any, Variable], design: DesignColumns, missing: str
) -> Array:
    """Mark a sample's complete rows, and refuse a sample that has too few."""
    frame = design.frame
    formulas.check_gaps(columns, design.eligible, frame.label)
    used = complete_rows(columns, design.eligible, frame.label, missing)
    if used.sum() < 2:
        empty = [name for name, v in columns.items() if v.missing[design.eligible].all()]
        if used.sum() == design.eligible.sum():
            cause = "Check how it was selected."
        elif empty:
            cause = f"It has no value at all for {listing(empty)}."
        else:
            cause = "The others each lack a variable that the model uses."
        raise DataError(f"The {frame.label} has {counted(used.sum(), 'usable row')}. {cause}")
    return used


def check_not_empty(design: DesignColumns) -> None:
    """Refuse a sample with no rows, before its columns are judged."""
    if not design.eligible.any():
        where = " in the domain with a positive weight" if len(design.frame) else ""
        raise DataError(
            f"The {design.frame.label} is empty: it has no rows{where}. Check how it was selected."
        )


def _unmatched(
    formulas: Formulas, values: Mapping[str, Array], n: int, digest: Digest | None
) -> tuple[Array, list[str]]:
    """Mark source rows in a level that the target lacks, and refuse the reverse."""
    rows, reasons = np.zeros(n, dtype=bool), []
    regression = {code for term in formulas.terms for code in term}
    for code, factor in formulas.factors.items():
        if factor.levels is None or not formulas.is_shared(code):
            continue
        ours, theirs = (
            {factor.levels[i]: int(i) for i in np.flatnonzero(np.bincount(codes))}
            for codes in (values[code][:n], values[code][n:])
        )
        if digest is not None:
            theirs = dict.fromkeys(digest.levels_of(factor), -1)
        check_spellings(code, ours, theirs)
        among, size = len({*ours, *theirs}), len(values[code])
        if new := [level for level in theirs if level not in ours]:
            raise OverlapError(
                f"The target has {name_levels(new, among, size)} of {code!r}, but no used source "
                "row does, so nothing can be borrowed for those people. Merge it with "
                "another level, restrict the target to levels that the source has, or leave "
                "the variable out of every formula."
            )
        if len(theirs) == 1 and code in regression:
            raise DataError(
                f"{code!r} is constant in the target, so it can have no coefficient there. "
                "Remove it from the formula; a nuisance formula may keep it."
            )
        if lacking := [level for level in ours if level not in theirs]:
            rows |= np.isin(values[code][:n], [ours[level] for level in lacking])
            reasons.append(f"{name_levels(lacking, among, size)} of {code!r}")
    return rows, reasons


def tally(design: DesignColumns, complete: Array, used: Array, df: int) -> Tally:
    """Count a sample's rows by what became of them."""
    counts = [int(rows.sum()) for rows in (used, complete, design.eligible)]
    check_df(df, design.frame.label)
    lost = counts[2] - counts[1], len(design.frame) - counts[2], counts[1] - counts[0]
    return Tally(counts[0], *lost, df, describe(design.design))


def build_study(
    formulas: Formulas,
    source: DesignColumns,
    target: tuple[DesignColumns, Mapping[Any, Variable]] | Digest,
    missing: str,
) -> Study:
    """Drop incomplete rows, pool the samples and learn the encoding."""
    names = formulas.variables()
    shared = [name for name in names if name not in formulas.unmeasured]
    ours = source.frame.variables(names)
    complete = usable_rows(formulas, ours, source, missing)
    if isinstance(target, tuple):
        digest, (design, known) = None, target
        theirs = {v: known[v] if v in known else design.frame.variable(v) for v in shared}
        rows = usable_rows(formulas, theirs, design, missing)
        theirs, sampling = take(theirs, rows), design.sampling(rows)
        counts = tally(design, rows, rows, sampling.df)
    else:
        digest, theirs = target, target.empty_variables(shared)
        sampling, counts = target.sampling(), target.tally

    used = complete.copy()
    reasons: list[str] = []
    while True:
        data, n = take(ours, used), int(used.sum())
        for name, variable in data.items():
            if name in theirs:
                data[name] = pool(name, variable, theirs[name])
            else:  # a copy, so that a later change to the caller's frame cannot reach it
                data[name] = replace(variable, values=variable.values.copy())
        learned, values = learn(formulas, formulas.factors, data, n)
        unmatched, more = _unmatched(learned, values, n, digest)
        if not more:
            break
        if n - unmatched.sum() < 2:
            raise OverlapError(
                f"No source rows are left without {' and '.join(more)}, which the target "
                "lacks. Merge levels, or leave a variable out."
            )
        # Knots and centres must be learned again without these rows.
        used[used], reasons = ~unmatched, reasons + more
    notes = []
    if reasons:
        notes.append(
            f"Left out {counted(int(complete.sum()) - n, 'source row')} with "
            f"{' or '.join(reasons)}, which the target lacks."
        )
        warn(f"{notes[0]} Merge levels to keep them.")
    samplings = source.sampling(used), sampling
    tallies = tally(source, complete, used, samplings[0].df), counts
    return Study(
        learned, data, values, samplings, tallies, source.frame, used, digest, tuple(notes)
    )
