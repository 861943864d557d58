"""From a user's formula and frames, or target summary, to a model ready to fit."""

from dataclasses import dataclass

from atrl._errors import listing
from atrl._formula.formulas import Formulas
from atrl._formula.parsing import Namespace
from atrl._formula.unmeasured import check_unmeasured, find_unmeasured, named_unmeasured
from atrl._frames.frames import Missing
from atrl._frames.labels import Name
from atrl._moments.summarise import check_portable
from atrl._moments.target_moments import TargetMoments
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
    choices = request.choices
    columns = set(source.frame.names)
    if isinstance(target, TargetMoments):
        choices.check_summarisable()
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
    prepared = prepare(encode(formulas, [source], target, request.missing), choices)
    if isinstance(target, TargetMoments):
        _check_moments_suffice(prepared)
    return prepared
