"""The used rows of every sample, under one encoding."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from itertools import compress
from typing import NamedTuple

import numpy as np

from atrl._core.arrays import Array
from atrl._core.frequencies import spaced, tally
from atrl._core.sampling import Sampling
from atrl._errors import DataError, listing, warn
from atrl._formula.designs import Column, Design, check_width, fill, lay_out
from atrl._formula.encoding import Encoding
from atrl._formula.factors import Data, Factor
from atrl._formula.formulas import Formulas
from atrl._formula.parsing import Namespace, Term
from atrl._frames.counts import RowCounts
from atrl._frames.frames import Frame
from atrl._frames.labels import MIN_HOLDERS, Name
from atrl._frames.variables import Variable
from atrl._moments.target_moments import TargetMoments


@dataclass(frozen=True)
class EncodedSample:
    """Where one sample's used rows lie, and what became of its others."""

    name: str  # samples of different names are independent
    at: slice
    sampling: Sampling
    counts: RowCounts
    frame: Frame  # all of it, for columns that the model does not use; empty for a summary
    used: Array  # which of its rows
    design_columns: tuple[Name, ...] = ()
    eligible: Array | None = None  # which are in the domain, whether complete or not
    spells: "SampleSpells | None" = None  # where its rows are people whose covariates change

    @property
    def label(self) -> str:
        """What messages call it."""
        return self.frame.label

    @property
    def weights(self) -> Array:
        """The sampling weights, which sum to one."""
        return self.sampling.weights

    @property
    def people(self) -> Array:
        """The number of people in each used row."""
        return self.sampling.people

    def spaced(self, step: int) -> Array:
        """The position of every `step`-th person's row, for checks that need only some."""
        if self.sampling.frequencies is None:
            return np.arange(self.at.start, self.at.start + len(self.weights), max(step, 1))
        return self.at.start + spaced(self.people, step)

    def own(self, values: Array) -> Array:
        """Each used person's value, from values for all the rows that the user gave."""
        if self.spells is None:
            return values[self.used]
        return values[self.spells.sample.used][self.spells.starts]

    def variable(self, name: Name, role: str = "which the model uses") -> Variable:
        """Read any column of the frame, on the used rows."""
        return self.frame.variable(name, role)[self.used]


class SampleSpells(NamedTuple):
    """A sample with a row for each spell, where each person's begin, and their factors' values."""

    sample: EncodedSample
    starts: Array
    values: dict[str, Array]


class FilledGaps(NamedTuple):
    """What stands in an auxiliary variable's missing values, and how many each sample has."""

    filling: Variable  # one value
    source: int = 0
    target: int = 0


@dataclass(frozen=True)
class EncodedSamples:
    """Shared variables have each source's rows, then the target's; others the sources' only.

    A summarised target has no rows here: `moments` stands in for it.
    """

    encoding: Encoding
    data: dict[Name, Variable]
    values: dict[str, Array]  # of each factor
    sources: tuple[EncodedSample, ...]
    target: EncodedSample
    moments: TargetMoments | None
    notes: tuple[str, ...]
    filled: dict[Name, FilledGaps] = field(default_factory=dict)

    @property
    def formulas(self) -> Formulas:
        """The model's formulas."""
        return self.encoding.formulas

    @property
    def factors(self) -> dict[str, Factor]:
        """Their factors."""
        return self.formulas.factors

    @property
    def source(self) -> EncodedSample:
        """The source, where there is just one."""
        (source,) = self.sources
        return source

    @property
    def samples(self) -> tuple[EncodedSample, ...]:
        """The sources, and then the target."""
        return *self.sources, self.target

    @property
    def people(self) -> Array:
        """The number of people in each row of every sample."""
        return np.concatenate([sample.people for sample in self.samples])

    @property
    def with_outcome(self) -> tuple[EncodedSample, ...]:
        """The samples whose outcome was read."""
        return (self.target,) if self.formulas.lacking else self.samples

    @property
    def n_source(self) -> int:
        """The number of source rows."""
        return self.target.at.start

    @property
    def in_source(self) -> slice:
        """The source rows."""
        return slice(0, self.n_source)

    @property
    def in_target(self) -> slice:
        """The target's rows, or a summary's points."""
        return self.target.at

    @property
    def outcome_column(self) -> Column:
        """The outcome, as a column."""
        outcome = self.formulas.outcome
        return Column(outcome, ((outcome, 0),))

    def doubted(self, *doubts: str | None) -> "EncodedSamples":
        """Issue any warnings, and keep them for the summary."""
        found = tuple(filter(None, doubts))
        for doubt in found:
            warn(doubt)
        return replace(self, notes=(*self.notes, *found))

    def design(self, terms: Sequence[Term]) -> Design:
        """Lay out the columns of some terms."""
        design = lay_out(terms, self.factors, self.in_target.stop)
        kept = [column.name not in self.formulas.left_out for column in design.columns]
        return design if all(kept) else keep_columns(design, kept)

    def matrix(self, columns: Sequence[Column], modifiers: bool = False) -> Array:
        """Fill shared columns on the source's rows and then the target's."""
        if self.moments is None:
            return fill(columns, self.values, slice(0, self.in_target.stop))
        points = self.moments.matrix(columns, self.factors, modifiers)
        return np.hstack([fill(columns, self.values, self.in_source), points])

    def between(self, source: EncodedSample, target: EncodedSample) -> "EncodedSamples":
        """Keep two of the samples. The target may be a source, whose x is then masked."""
        if len(self.sources) == 1:
            return self
        summarised = self.moments is not None and target is self.target
        ours = np.arange(source.at.start, source.at.stop)
        both = ours if summarised else np.r_[source.at, target.at]
        formulas = self.formulas
        data = {k: v[ours if k in formulas.unmeasured else both] for k, v in self.data.items()}
        values = {
            k: v[..., both if formulas.is_shared(k) else ours] for k, v in self.values.items()
        }
        n = len(ours)
        return replace(
            self,
            data=data,
            values=values,
            sources=(replace(source, at=slice(0, n)),),
            target=replace(target, at=slice(n, n + len(target.weights))),
            moments=self.moments if summarised else None,
        )

    def with_formulas(self, formulas: Formulas) -> "EncodedSamples":
        """Put in formulas over the same variables, and learn any factor that is new."""
        new = [code for code in formulas.factors if code not in self.values]
        formulas, values = learn(formulas, new, self.data, self.n_source)
        encoding = replace(self.encoding, formulas=formulas)
        return replace(self, encoding=encoding, values=self.values | values)

    def with_terms(self, terms: Iterable[Term], caller: Namespace) -> "EncodedSamples":
        """Add the factors of further terms in the model's own variables."""
        formulas = self.formulas.with_factors(terms, [*self.data, *self.source.frame.names], caller)
        if unused := [name for name in formulas.variables() if name not in self.data]:
            raise DataError(
                f"The model does not use {listing(unused)}. Add it to a nuisance formula, "
                "and fit again."
            )
        return self.with_formulas(formulas)


def keep_columns(design: Design, kept: Sequence[bool]) -> Design:
    """Restrict a design to the marked columns, and to the terms that still have one."""
    before = np.cumsum([0, *kept]).tolist()
    spans = {name: (before[a], before[b]) for name, (a, b) in design.terms.items()}
    columns = tuple(compress(design.columns, kept))
    return Design(columns, {name: (a, b) for name, (a, b) in spans.items() if b > a})


def learn(
    formulas: Formulas, codes: Iterable[str], data: Data, n: int, repeated: slice | None = None
) -> tuple[Formulas, dict[str, Array]]:
    """Learn shared factors from the pooled rows, and the others from the source's n.

    Rows that are `repeated`, last among the source's and again in the target, count once.
    """
    factors = dict(formulas.factors)
    values = {}
    regression = set(formulas.regression_codes)
    for code in codes:
        shared = formulas.is_shared(code)
        own = {v: data[v] if shared else data[v][:n] for v in factors[code].variables}
        where = "the source and target" if shared else "the source"
        factor, result = factors[code].learn(own, where, n)
        if repeated and shared and factor.learned:
            once = np.delete(np.arange(result.shape[-1]), repeated)
            unique = {name: variable[once] for name, variable in own.items()}
            factor = factors[code].learn(unique, where, repeated.start or None)[0]
            result = factor(own, where)
        factor.is_offset = code in formulas.special.offsets
        factor.is_stratum = code in formulas.special.strata
        if not factor.is_bare:
            factor.check_defined(result[..., :n], "the source")
            factor.check_defined(result[..., n:], "the target")
        if factor.levels is not None and code not in regression:
            people = own[factor.variables[0]].people.copy()
            people[repeated if repeated and shared else slice(0)] = 0
            holders = tally(result, people, len(factor.levels))
            factor.unnamed = tuple(compress(factor.levels, holders < MIN_HOLDERS))
        factors[code] = factor
        values[code] = result
        if factor.width > 1:
            check_width(formulas.sides["imputation"].terms, factors, result.shape[-1])
    return replace(formulas, factors=factors), values
