"""From a user's formula and frames, or target summary, to a model ready to fit."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

from atrl._errors import listing
from atrl._formula.auxiliary import read_auxiliary, with_auxiliary
from atrl._formula.formulas import Formulas
from atrl._formula.parsing import Namespace
from atrl._formula.unmeasured import check_unmeasured, find_unmeasured, named_unmeasured
from atrl._frames.frames import Missing
from atrl._frames.labels import Name
from atrl._moments.summarise import check_portable
from atrl._moments.target_moments import TargetMoments
from atrl._prepare.auxiliary import gap_terms, join, prune, remember_fillings
from atrl._prepare.choices import ModelChoices, needs_rows
from atrl._prepare.encode import SampleFrame, encode
from atrl._prepare.model import PreparedModel, prepare


@dataclass(frozen=True)
class FormulaRequest:
    """What a user asked of ``from_formula``, besides the samples."""

    choices: ModelChoices
    formula: str
    unmeasured: str | list[str] | None
    missing: Missing
    caller: Namespace
    auxiliary: str | Sequence[str] | None = None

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


def from_formula(
    request: FormulaRequest, source: SampleFrame, target: SampleFrame | TargetMoments
) -> PreparedModel:
    """Set a model up on the source, and on the target's rows or its summary."""
    choices = replace(request.choices, chooses_auxiliaries=request.automatic)
    columns = set(source.frame.names)
    if isinstance(target, TargetMoments):
        choices.check_summarisable()
        if request.automatic:
            raise needs_rows('auxiliary="auto"', "List the terms, alike at both sites")
    else:
        columns |= set(target.frame.names)
    formulas = Formulas.read(request.formula, columns, request.caller)
    for name in formulas.variables():
        if name not in source.frame:
            raise source.frame.absent(name, "which a formula uses")
    unmeasured = _unmeasured(request, formulas, source, target)
    formulas = formulas.with_nuisances(choices.formulas(), unmeasured, columns, request.caller)
    if isinstance(target, TargetMoments):
        target.check_matches(formulas, imputes=choices.imputer is not None)
        check_portable(formulas)
    listed = () if request.auxiliary is None or request.automatic else request.auxiliary
    terms, factors = read_auxiliary(formulas, listed, columns, request.caller)
    new = [v for f in factors.values() for v in f.variables if v not in formulas.variables()]
    gappy = _with_gaps(new, [source, target])
    later = [t for t in terms if any(gappy.intersection(factors[code].variables) for code in t)]
    formulas = with_auxiliary(formulas, [term for term in terms if term not in later], factors)
    encoded = encode(formulas, [source], target, request.missing)
    encoded = remember_fillings(encoded, [name for name in new if name in encoded.data])
    if later:
        encoded = join(encoded, later, factors)
        encoded = prune(encoded, [*later, *gap_terms(encoded)])
    prepared = prepare(encoded, choices)
    if isinstance(target, TargetMoments):
        _check_moments_suffice(prepared)
    return prepared
