"""Choose each sample's usable rows, pool them, and learn the encoding."""

import copy
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import pairwise
from typing import Self

import numpy as np
import pandas as pd

from atrl._core.arrays import Array
from atrl._core.frequencies import tally
from atrl._core.sampling import Sampling
from atrl._errors import DataError, OverlapError, counted, listing, warn
from atrl._formula.encoding import Encoding
from atrl._formula.formulas import Formulas
from atrl._frames.counts import MAX_LOSS, RowCounts, describe_loss
from atrl._frames.frames import Frame, Missing, complete_rows, take
from atrl._frames.labels import Name, check_spellings, name_levels
from atrl._frames.survey import (
    DesignColumns,
    SurveyDesign,
    check_df,
    describe,
    design_columns,
)
from atrl._frames.variables import Variable, pool
from atrl._moments.target_moments import TargetMoments
from atrl._prepare.samples import EncodedSample, EncodedSamples, learn


@dataclass(frozen=True)
class SampleFrame:
    """A user's sample: its frame and design. Each column is read once."""

    name: str
    design: DesignColumns
    _read: dict[Name, Variable] = field(default_factory=dict)

    @classmethod
    def of(cls, data: object, design: SurveyDesign | None, label: str) -> "SampleFrame":
        """Refuse a sample with no rows, before its columns are judged."""
        columns = DesignColumns(design, Frame(data, label))
        if not columns.eligible.any():
            where = " in the domain with a positive weight or count" if len(columns.frame) else ""
            raise DataError(
                f"The {label} is empty: it has no rows{where}. Check how it was selected."
            )
        return cls(label, columns)

    @property
    def frame(self) -> Frame:
        """The data frame."""
        return self.design.frame

    @property
    def label(self) -> str:
        """What messages call the sample."""
        return self.frame.label

    @property
    def eligible(self) -> Array:
        """The rows in the domain that have a positive weight."""
        return self.design.eligible

    def without(self, rows: Array) -> Self:
        """The sample with some rows outside its domain, but still in its design."""
        design = copy.copy(self.design)
        design.eligible = design.eligible & ~rows
        return replace(self, design=design)

    def taken(self, rows: Array, data: object) -> Self:
        """The sample as if it had only some rows, which `data` holds."""
        design = DesignColumns(self.design.design, Frame(data, self.label))
        return replace(self, design=design, _read={}).without(~self.design.eligible[rows])

    def variables(self, names: Sequence[Name]) -> dict[Name, Variable]:
        """Cleaned columns."""
        self._read.update(self.frame.variables(name for name in names if name not in self._read))
        return {name: self._read[name] for name in names}

    def complete_rows(self, formulas: Formulas, names: Sequence[Name], missing: Missing) -> Array:
        """Mark the complete rows, and refuse a sample that has too few."""
        columns = self.variables(names)
        formulas.check_gaps(columns, self.eligible, self.label)
        used = complete_rows(columns, self.eligible, self.label, missing)
        if self.frame.count(used) < 2:
            empty = [name for name, v in columns.items() if v.missing[self.eligible].all()]
            if used.sum() == self.eligible.sum():
                cause = "Check how it was selected."
            elif empty:
                cause = f"It has no value at all for {listing(empty)}."
                if self.name == "source" and formulas.outcome in empty:
                    cause += " For a source without the outcome, use atrl.ExternalAdjustment."
            else:
                cause = "The others each lack a variable that the model uses."
            raise DataError(f"The {self.label} has {counted(used.sum(), 'usable row')}. {cause}")
        return used

    def heavy_loss(self, names: Sequence[Name], complete: Array) -> str | None:
        """Describe the loss of a large share of the rows to missing values, if there is one."""
        eligible = self.eligible
        lost = 1 - self.frame.share(complete, eligible)
        if lost <= MAX_LOSS:
            return None
        shares = {
            k: self.frame.share(v.missing, eligible) for k, v in self.variables(names).items()
        }
        return describe_loss(self.label, lost, shares)

    @property
    def design_columns(self) -> tuple[str, ...]:
        """The columns that say how the rows were drawn, which are never auxiliaries."""
        return tuple(design_columns(self.design.design))

    def sampling(self, used: Array, target: EncodedSample | None) -> Sampling:
        """The sampling design of the used rows."""
        return self.design.sampling(used)

    def encoded(
        self, start: int, complete: Array, used: Array, target: EncodedSample | None = None
    ) -> EncodedSample:
        """Describe the used rows, and count the others by what became of them."""
        sampling = self.sampling(used, target)
        check_df(sampling.df, self.label)
        counts = RowCounts(
            used=sampling.size,
            incomplete=self.frame.count(self.eligible & ~complete),
            outside=self.frame.count(~self.eligible),
            unmatched=self.frame.count(complete & ~used),
            df=sampling.df,
            design=describe(self.design.design),
        )
        at = slice(start, start + len(sampling.weights))
        columns = self.design_columns
        return EncodedSample(
            self.name, at, sampling, counts, self.frame, used, columns, self.eligible
        )


def _unmatched(
    formulas: Formulas,
    values: Mapping[str, Array],
    frequencies: Array,
    label: str,
    at: slice,
    in_target: slice,
    moments: TargetMoments | None,
) -> tuple[Array, list[str]]:
    """Mark a source's rows in a level that the target lacks, and refuse the reverse."""
    rows = np.zeros(at.stop - at.start, dtype=bool)
    reasons = []
    regression = set(formulas.regression_codes)
    only_strata = Encoding(formulas, {}).only_strata
    for code, factor in formulas.factors.items():
        if factor.levels is None or not formulas.is_shared(code):
            continue
        in_ours, in_theirs = (
            tally(values[code][rows], frequencies[rows], len(factor.levels))
            for rows in (at, in_target)
        )
        ours, theirs = (
            {factor.levels[i]: int(i) for i in np.flatnonzero(counts)}
            for counts in (in_ours, in_theirs)
        )
        people = Counter(dict(zip(factor.levels, (in_ours + in_theirs).tolist(), strict=True)))
        if moments is not None:
            theirs = dict.fromkeys(moments.levels_of(factor), -1)
        check_spellings(code, ours, theirs, counts=people)
        among = len({*ours, *theirs})
        size = frequencies.sum()
        if new := [level for level in theirs if level not in ours]:
            if code in only_strata:  # a stratum has no coefficient to borrow
                continue
            if factor.is_bare and factor.cautions:  # it is a measurement, taken as categories
                raise DataError(" ".join(factor.cautions))
            # A summary has already withheld the names of its rare levels.
            held = None if moments else [people[level] for level in new]
            raise OverlapError(
                f"The target has {name_levels(new, among, size, held)} of {code!r}, but no used "
                f"{label} row does, so nothing can be borrowed for those people. Merge it with "
                f"another level, restrict the target to levels that the {label} has, or leave "
                "the variable out of every formula."
            )
        if len(theirs) == 1 and code in regression:
            raise DataError(
                f"{code!r} is constant in the target, so it can have no coefficient there. "
                "Remove it from the formula; a nuisance formula may keep it."
            )
        if lacking := [level for level in ours if level not in theirs]:
            rows |= np.isin(values[code][at], [ours[level] for level in lacking])
            held = [people[level] for level in lacking]
            reasons.append(f"{name_levels(lacking, among, size, held)} of {code!r}")
    return rows, reasons


def _note_unused_levels(formulas: Formulas, samples: Sequence[SampleFrame]) -> None:
    """Keep the codes that rows hold, lest a reference that was left out pass for a position."""
    for factor in formulas.factors.values():
        if factor.contrast.value is not None and factor.is_declared_column:
            name = factor.variables[0]
            held = {
                v for s in samples if name in s.frame for v in s.variables([name])[name].counts()
            }
            size = len(factor.levels or ())
            factor.unused_levels = tuple(code for code in range(-size, size) if code in held)


def _places(masks: Sequence[Array]) -> list[slice]:
    ends = np.cumsum([0, *(mask.sum() for mask in masks)]).tolist()
    return [slice(start, stop) for start, stop in pairwise(ends)]


def encode(
    formulas: Formulas,
    sources: Sequence[SampleFrame],
    target: SampleFrame | TargetMoments,
    missing: Missing,
) -> EncodedSamples:
    """Drop incomplete rows, pool the samples and learn the encoding."""
    # The cumulative hazard is made later for each pair of samples, as is what the source lacks.
    later = {formulas.hazard, *formulas.lacking}
    names = [name for name in formulas.variables() if name not in later]
    codes = [code for code, f in formulas.factors.items() if later.isdisjoint(f.variables)]
    shared = [name for name in names if name not in formulas.unmeasured]
    complete = [source.complete_rows(formulas, names, missing) for source in sources]
    losses = [
        source.heavy_loss(names, rows) for source, rows in zip(sources, complete, strict=True)
    ]
    if isinstance(target, TargetMoments):
        moments = target
        theirs = moments.empty_variables(shared)
        in_target = np.zeros(0, dtype=int)
    else:
        moments = None
        target_rows = target.complete_rows(formulas, [*shared, *formulas.lacking], missing)
        theirs = take(target.variables(shared), target_rows)
        in_target = target.frame.people[target_rows]
        losses.append(target.heavy_loss([*shared, *formulas.lacking], target_rows))

    used = [rows.copy() for rows in complete]
    reasons: list[list[str]] = [[] for _ in sources]
    settled = False
    while not settled:  # knots and centres must be learned again without unmatched rows
        columns = {s.label: take(s.variables(names), u) for s, u in zip(sources, used, strict=True)}
        columns["target"] = theirs
        data = {
            name: pool(name, {label: own[name] for label, own in columns.items() if name in own})
            for name in names
        }
        places = _places(used)
        n = places[-1].stop
        repeated = places[-1] if sources[-1].name == "target" else None
        learned, values = learn(formulas, codes, data, n, repeated)
        people = np.hstack(
            [*(s.frame.people[u] for s, u in zip(sources, used, strict=True)), in_target]
        )
        settled = True
        for source, rows, at, why in zip(sources, used, places, reasons, strict=True):
            unmatched, more = _unmatched(
                learned, values, people, source.label, at, slice(n, None), moments
            )
            if more and people[at][~unmatched].sum() < 2:
                raise OverlapError(
                    f"No {source.label} rows are left without {' and '.join(more)}, which the "
                    "target lacks. Merge levels, or leave a variable out."
                )
            rows[rows] = ~unmatched
            why += more
            settled &= not more

    _note_unused_levels(learned, [s for s in (*sources, target) if isinstance(s, SampleFrame)])
    if isinstance(target, TargetMoments):
        sampling = target.sampling()
        at = slice(n, n + len(sampling.weights))
        nothing = Frame(pd.DataFrame(), "target")
        last = EncodedSample("target", at, sampling, target.counts, nothing, np.zeros(0, bool))
    else:
        last = target.encoded(n, target_rows, target_rows)
    encoded = [
        source.encoded(at.start, rows, kept, last)
        for source, at, rows, kept in zip(sources, places, complete, used, strict=True)
    ]
    notes = tuple(
        f"Left out {counted(source.counts.unmatched, f'{source.label} row')} with "
        f"{' or '.join(why)}, which the target lacks."
        for source, why in zip(encoded, reasons, strict=True)
        if why
    )
    for note in notes:
        warn(f"{note} Merge levels to keep them.")
    for loss in filter(None, losses):
        warn(loss)
        notes += (loss,)
    notes += tuple(dict.fromkeys(c for factor in learned.factors.values() for c in factor.cautions))
    encoding = Encoding.of(learned, data)
    return EncodedSamples(encoding, data, values, tuple(encoded), last, moments, notes)
