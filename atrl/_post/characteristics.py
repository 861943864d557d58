"""A variable's values on the rows that were analysed, and its descriptive statistics."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from atrl._core.arrays import Array
from atrl._core.frequencies import mean_and_sd, ranked, tally
from atrl._errors import DataError
from atrl._frames.frames import complete_rows
from atrl._frames.labels import MAX_NAMED_LEVELS, MIN_HOLDERS, Name, widely_held
from atrl._frames.variables import Variable, pool
from atrl._prepare.samples import EncodedSamples
from atrl._report.numbers import shown

RARE = "(rare levels)"
SKEWED = 1.5  # a skewness; that of BMI is about 1.2, and an exponential variable's is 2
STATISTICS = ["", "_sd", "_n", "_q1", "_median", "_q3"]  # endings of the table's columns


class Rows(NamedTuple):
    """The used rows of every source, and then the target's."""

    pairs: Sequence[EncodedSamples]

    @property
    def n_source(self) -> int:
        """The number of source rows."""
        return sum(pair.n_source for pair in self.pairs)

    @property
    def people(self) -> Array:
        """The number of people in each row."""
        return np.hstack(
            [*(pair.source.people for pair in self.pairs), self.pairs[0].target.people]
        )

    @property
    def is_subsample(self) -> bool:
        """Whether the source is the target's measured rows."""
        return self.pairs[0].source.name == self.pairs[0].target.name

    def column(self, name: Name) -> Variable:
        """A column of the frames, which is missing where a sample lacks it or borrows it."""
        first = self.pairs[0]
        samples = [*(pair.source for pair in self.pairs), first.target]
        known = np.zeros(self.n_source + len(first.target.weights), dtype=bool)
        parts: dict[str, Variable] = {}
        start = 0
        for sample in samples:
            is_borrowed = sample is first.target and name in first.formulas.unmeasured
            if name in sample.frame and not is_borrowed:
                own = sample.variable(name, "named in variables=")
                present = complete_rows({name: own}, np.ones(len(own.values), bool), sample.label)
                known[start : start + len(present)] = present
                parts |= {sample.label: own[present]} if present.any() else {}
            start += len(sample.weights)
        if not any(name in sample.frame for sample in samples):
            raise first.source.frame.absent(name, "named for the table")
        pooled = pool(name, parts) if parts else Variable("number", np.empty(0))
        values = np.full(len(known), np.nan if pooled.levels is None else -1)
        values[known] = pooled.values
        return replace(pooled, values=values, frequencies=self.people)

    def factor(self, code: str) -> Variable:
        """A numeric factor as it was analysed, after any censoring."""
        first = self.pairs[0]
        sources = [pair.values[code][0, pair.in_source] for pair in self.pairs]
        return Variable("number", np.hstack([*sources, first.values[code][0, first.in_target]]))

    def levels(self, variable: Variable) -> tuple[dict[object, Array], Array]:
        """The rows of each level that several people hold, and the rows of all the others."""
        codes, levels = variable.categories()
        people = self.people
        if self.is_subsample and (codes[self.n_source :] >= 0).any():
            people[: self.n_source] = 0  # they are in the target too
        common = widely_held(range(len(levels)), tally(codes + 1, people, len(levels) + 1)[1:])
        if len(common) > 2 * MAX_NAMED_LEVELS:
            raise DataError(
                f"It has {len(common):,} levels, too many for a table. Band it, or list the other "
                "columns in variables=."
            )
        return {levels[i]: codes == i for i in common}, (codes >= 0) & ~np.isin(codes, common)

    def lines(self, variable: Variable, declared: bool) -> Iterator[tuple[str, bool, Array]]:
        """Each line of a variable in the table: its level, whether it is a share, its values."""
        gaps = variable.missing
        is_number = variable.levels is None and not declared
        found = set(np.unique(variable.values[~gaps]) if is_number else variable.counts())
        if is_number and (len(found) > 2 or not found):
            yield "", False, variable.values
        elif not declared and (found == {0, 1} or variable.kind == "boolean"):
            codes, levels = variable.categories()
            yield "", True, np.where(gaps, np.nan, np.array(levels, dtype=float)[codes])
        else:
            common, rare = self.levels(variable)
            for level, holds in zip(shown(common), common.values(), strict=True):
                yield level, True, np.where(gaps, np.nan, holds)
            if rare.any():
                yield RARE, True, np.where(gaps, np.nan, rare)


def is_skewed(values: Array, people: Array) -> bool:
    """Whether a measurement is better described by its median and quartiles."""
    known, people = values[~np.isnan(values)], people[~np.isnan(values)]
    if people.sum() < MIN_HOLDERS or not np.ptp(known):
        return False
    mean, sd = mean_and_sd(known, people)
    return bool(abs(np.average(((known - mean) / sd) ** 3, weights=people)) > SKEWED)


def _quartiles(values: Array, weights: Array, people: Array) -> Array:
    """Weighted quartiles, which under equal weights are those of numpy and R."""
    values, each, cumulative = ranked(values, weights, people, most=2)
    middles = cumulative - each / 2
    return np.interp(middles[0] + np.ptp(middles) * np.arange(1, 4) / 4, middles, values)


def statistics(values: Array, weights: Array, people: Array, is_share: bool) -> list[float]:
    """The `STATISTICS` of one line in one sample. Those of a few people are withheld."""
    known = ~np.isnan(values)
    values, people = values[known], people[known]
    if people.sum() < MIN_HOLDERS:
        return [np.nan] * len(STATISTICS)
    a = weights[known] / weights[known].sum()
    # A constant's deviations are rounding error, by which no difference may be divided.
    is_constant = np.ptp(values) <= 1e-12 * abs(values[0])
    mean = values[0] if is_constant else a @ values
    sd = 0 if is_constant else np.sqrt(a @ (values - mean) ** 2 / max(1 - a / people @ a, 1e-12))
    if is_share:
        return [mean, sd, float(values @ people), np.nan, np.nan, np.nan]
    return [mean, sd, int(people.sum()), *_quartiles(values, a, people)]
