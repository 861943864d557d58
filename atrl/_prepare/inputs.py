"""From a user's formula and frames, or target summary, to transfers that are ready to fit."""

from collections.abc import Container, Sequence
from dataclasses import dataclass, field, replace
from itertools import product
from typing import get_args

import numpy as np
import pandas as pd

from atrl._equations.family import Family
from atrl._errors import DataError, OverlapError, check_choice, listing, needs_rows
from atrl._families.cox import Cox, Ties
from atrl._formula.auxiliary_terms import read_auxiliary, with_auxiliary
from atrl._formula.factors import Factor
from atrl._formula.formulas import Formulas
from atrl._formula.parsing import Namespace, Term
from atrl._formula.unmeasured import check_unmeasured, find_unmeasured, named_unmeasured
from atrl._frames.frames import Missing
from atrl._frames.labels import Name
from atrl._moments.agreement import check_portable
from atrl._moments.target_moments import TargetMoments
from atrl._prepare.auxiliary_columns import gap_terms, join, prune, remember_fillings
from atrl._prepare.build import prepare
from atrl._prepare.cohort import cohort_rows, only_cases, with_ties
from atrl._prepare.encode import SampleFrame, encode
from atrl._prepare.episodes import unlike_cuts
from atrl._prepare.external import (
    checked_alone,
    pointer,
    with_target_only,
    without_outcome,
)
from atrl._prepare.follow_up import align_follow_up
from atrl._prepare.model import ModelChoices, PreparedModel
from atrl._prepare.outcome_terms import check_outcome_terms, person_time_as_covariate
from atrl._prepare.people import as_people, check_constant, joined
from atrl._prepare.samples import EncodedSample, EncodedSamples
from atrl._prepare.strata import thin_strata, without_own_strata
from atrl._prepare.subsample import MeasuredRows
from atrl._prepare.subset import Subset, restricted
from atrl._prepare.tables import counts_as_weights, frequency_notes, refuse_tables
from atrl._prepare.units import unlike_sources


@dataclass(frozen=True)
class FormulaRequest:
    """What a user asked of ``from_formula``, besides the samples."""

    choices: ModelChoices
    formula: str
    unmeasured: str | Sequence[Name] | None
    missing: Missing
    caller: Namespace
    auxiliary: str | Sequence[str] | None = None
    offsets: tuple[str, ...] = ()  # the codes of those that were given as arguments
    family_given: bool = False
    subset: Subset = None
    reads_outcome: bool = True  # whether the source must have it
    person: str | None = None
    ties: Ties = "breslow"
    competing: str | None = None
    columns: frozenset[Name] = frozenset()  # of all the frames

    def formulas(self, columns: Container[Name]) -> Formulas:
        """The regression's formula, parsed."""
        arguments = self.offsets, self.person, self.competing
        return Formulas.read(self.formula, columns, self.caller, *arguments)

    def restricted(self, sample: SampleFrame) -> SampleFrame:
        """Apply ``subset=`` and ``id=`` to a sample."""
        sample = restricted(sample, self.subset, self.caller)
        return sample if self.person is None else joined(sample, self.formulas(self.columns))

    @property
    def automatic(self) -> bool:
        """Whether the auxiliary variables are to be chosen from the data."""
        return isinstance(self.auxiliary, str) and self.auxiliary == "auto"


def _unmeasured(
    request: FormulaRequest,
    formulas: Formulas,
    source: SampleFrame,
    target: SampleFrame | TargetMoments,
) -> list[Name]:
    if request.unmeasured is not None:
        names = named_unmeasured(request.unmeasured)
    elif isinstance(target, TargetMoments):
        return [v for v in formulas.variables() if str(v) in target.signature["unmeasured"]]
    else:
        known = target.variables([v for v in formulas.variables() if v in target.frame])
        names = find_unmeasured(formulas, source.frame, target.frame, known, target.eligible)
    check_unmeasured(formulas, names)
    return names


def _with_gaps(names: list[Name], samples: Sequence[SampleFrame | TargetMoments]) -> set[Name]:
    """Find the auxiliary variables that have a gap. The others are like any in a formula."""
    found = set()
    for sample in samples:
        if isinstance(sample, TargetMoments):
            found |= {name for name in names if str(name) in sample.gaps}
            continue
        for name in names:
            if name not in sample.frame:
                raise sample.frame.absent(name, "named in auxiliary=")
        columns = sample.variables(names)
        found |= {name for name, v in columns.items() if v.missing[sample.eligible].any()}
    return found


def _check_moments_suffice(prepared: PreparedModel) -> None:
    equations = prepared.equations
    if equations.imputed and prepared.imputed.stages:
        raise needs_rows(
            f"Imputing the categories of {listing(s.label for s in prepared.imputed.stages)}",
            "Use IW or, for a 0/1 number, name it on the left of a LinearImputer's formula",
        )
    if equations.imputed and len(equations.basis.nodes):
        raise needs_rows("A term that is not linear in the unmeasured variables", "Use IW")


def _check_borrowed_levels(encoded: EncodedSamples, source: EncodedSample) -> None:
    """Refuse a source that lacks a level of x which another has."""
    for code, factor in encoded.factors.items():
        if encoded.formulas.is_shared(code) or factor.width > 1:
            continue
        values = encoded.values[code].ravel()
        if factor.levels is None and len(np.unique(values[:200])) > 2:
            continue
        everywhere = len(pd.unique(values))
        here = len(pd.unique(values[source.at]))
        if here < everywhere and (factor.levels is not None or everywhere == 2):
            raise OverlapError(
                f"The {source.label} has only {here} of the {everywhere} levels of {code!r}, so it "
                "cannot estimate every coefficient. Merge levels, or leave that sample out."
            )


@dataclass(frozen=True)
class Transfers:
    """Samples under one encoding, from which a transfer between any two can be prepared."""

    encoded: EncodedSamples
    choices: ModelChoices
    # Auxiliary terms with gaps, which each source fills with its own typical values.
    with_gaps: Sequence[Term] = ()
    factors: dict[str, Factor] = field(default_factory=dict)
    without_gaps: Sequence[Name] = ()  # the other auxiliary variables

    def prepare(self, source: EncodedSample, target: EncodedSample | None = None) -> PreparedModel:
        """Prepare the transfer from one source, by default to the target."""
        if len(self.encoded.sources) > 1:
            _check_borrowed_levels(self.encoded, source)
        encoded = self.encoded.between(source, target or self.encoded.target)
        if self.choices.cross_fitted:
            refuse_tables(encoded, "A learner's cross-fitting", "Use parametric nuisance models")
        if getattr(self.choices.family, "efron", False):
            refuse_tables(encoded, 'ties="efron"', 'Use ties="breslow"')
        if encoded.formulas.external:  # the studies' outcomes and follow-up are never compared
            encoded = checked_alone(without_own_strata(encoded), self.choices.family.person_time)
        else:
            by_row = self.choices.family.person_time and encoded.formulas.special.person is None
            cuts = unlike_cuts(encoded) if by_row else None
            encoded = align_follow_up(without_own_strata(encoded), self.choices.family.person_time)
            thin = thin_strata(encoded) if self.choices.ratio else None
            encoded = encoded.doubted(cuts, thin, only_cases(encoded))
        encoded = remember_fillings(encoded, self.without_gaps)
        if self.with_gaps:
            encoded = join(encoded, self.with_gaps, self.factors)
            encoded = prune(encoded, [*self.with_gaps, *gap_terms(encoded)])
        if encoded.moments is not None:
            encoded.moments.contract.check_precision(encoded.formulas, encoded.data, encoded.values)
        prepared = prepare(encoded, self.choices)
        if encoded.moments is not None:
            _check_moments_suffice(prepared)
        return prepared


def _misplaced_exposure(request: FormulaRequest, formulas: Formulas, family: Family) -> str | None:
    """A warning about ``exposure=`` outside a model of rates. A linear model refuses it."""
    logs = [code for code in request.offsets if code.startswith("np.log(")]
    if not logs or (family.person_time and formulas.special.exit is None):
        return None
    message = (
        f"exposure= is the person-time of a Poisson model, but this is a {family.name} one. For "
        "rates, give the count as the outcome and family=sm.families.Poisson(). To add that log "
        f"all the same, write offset({logs[0]}) in the formula in place of exposure=."
    )
    if family.is_linear:
        raise DataError(message)
    return message


def _encode_cohorts(
    formulas: Formulas,
    sources: Sequence[SampleFrame],
    target: SampleFrame | TargetMoments,
    missing: Missing,
    family: Family,
) -> EncodedSamples:
    """The encoded samples, once their rows are checked to be the cohorts that the call says."""
    measured = sources[-1] if isinstance(sources[-1], MeasuredRows) else None
    has_people = formulas.special.person is not None and isinstance(target, SampleFrame)
    for sample in (*sources, target) if has_people else ():
        assert isinstance(sample, SampleFrame)
        check_constant(sample, formulas, () if sample is target else formulas.unmeasured)
    checked = [
        (s, []) if formulas.lacking else cohort_rows(s, formulas, family.person_time)
        for s in sources
        if s is not measured
    ]
    sources = [sample for sample, _ in checked]
    frames = [*sources, target] if isinstance(target, SampleFrame) else [*sources]
    notes = [*frequency_notes(frames), *(note for _, own in checked for note in own)]
    if isinstance(target, SampleFrame):
        target, own = cohort_rows(target, formulas, family.person_time)
        notes += own
        if measured is not None:
            target, own = measured.reachable(target, formulas)
            notes += own
            sources.append(measured.without(~target.eligible))
    encoded = with_target_only(encode(formulas, sources, target, missing), target)
    encoded = with_ties(replace(encoded, notes=(*notes, *encoded.notes)))
    check_outcome_terms(encoded)
    if has_people:
        assert isinstance(target, SampleFrame)
        refuse_tables(encoded, "id=", "Give each person her own rows")
        encoded = as_people(encoded, [*sources, target])
    return encoded.doubted(
        measured.part_of_cohort(encoded.sources[-1], encoded.target) if measured else None,
        person_time_as_covariate(encoded) if family.person_time else None,
        *unlike_sources(encoded),
        *(counts_as_weights(sample, formulas) for sample in frames),
    )


def from_formula(
    request: FormulaRequest, sources: Sequence[SampleFrame], target: SampleFrame | TargetMoments
) -> Transfers:
    """Encode the sources, and the target's rows or its summary."""
    choices = replace(request.choices, chooses_auxiliaries=request.automatic)
    frames = [s.frame for s in (*sources, target) if not isinstance(s, TargetMoments)]
    columns = {name for frame in frames for name in frame.names}
    if isinstance(target, TargetMoments) and not request.reads_outcome:
        columns |= set(target.kinds)
    formulas = request.formulas(columns)
    check_choice("ties", request.ties, get_args(Ties))
    if formulas.special.exit is not None:
        if request.family_given:
            raise DataError("A Surv() outcome makes this a Cox model. Leave out family=.")
        choices = replace(choices, family=Cox(efron=request.ties == "efron"))
    elif request.ties != "breslow":
        raise DataError("ties= is for a Cox model, whose outcome is Surv(time, event).")
    if isinstance(target, TargetMoments):
        choices.check_summarisable()
        if request.automatic:
            raise needs_rows('auxiliary="auto"', "List the terms, alike at both sites")
    if choices.estimator == "ExternalAdjustment":
        formulas, choices = without_outcome(
            formulas, choices, sources[0], target, request.reads_outcome
        )
    for source, name in product(sources, formulas.variables()):
        if name not in source.frame and name not in formulas.lacking:
            raise source.frame.absent(
                name, "which a formula uses", pointer(formulas, name, choices)
            )
    for name in formulas.variables([formulas.special.codes]):
        if not isinstance(target, TargetMoments) and name not in target.frame:
            raise target.frame.absent(
                name, "a time, stratum or offset", "Both samples must have it."
            )
    unmeasured = _unmeasured(request, formulas, sources[0], target)
    formulas = formulas.with_nuisances(
        choices.formulas(), unmeasured, columns, request.caller, choices.family.person_time
    )
    listed = () if request.auxiliary is None or request.automatic else request.auxiliary
    terms, factors = read_auxiliary(formulas, listed, columns, request.caller)
    new = [v for f in factors.values() for v in f.variables if v not in formulas.variables()]
    gappy = _with_gaps(new, [*sources, target])
    if isinstance(target, TargetMoments):
        everything = replace(formulas, factors=factors | formulas.factors)
        target.check_matches(everything, choices.imputer is not None, terms)
        check_portable(everything)
        for source in sources:
            own = [name for name in everything.variables() if name not in formulas.lacking]
            target.check_codings(everything, source.variables(own))
    later = [t for t in terms if any(gappy.intersection(factors[code].variables) for code in t)]
    formulas = with_auxiliary(formulas, [term for term in terms if term not in later], factors)
    encoded = _encode_cohorts(formulas, sources, target, request.missing, choices.family)
    encoded = encoded.doubted(_misplaced_exposure(request, formulas, choices.family))
    return Transfers(encoded, choices, later, factors, [v for v in new if v in encoded.data])
