"""From a user's formula and frames, or target summary, to a model ready to fit."""

from collections.abc import Mapping
from typing import Any

from atrl._data.assemble import Setup, assemble
from atrl._data.digest import Digest
from atrl._data.formulas import Formulas
from atrl._data.frames import Frame
from atrl._data.study import build_study, check_not_empty
from atrl._data.summarise import check_portable
from atrl._data.survey import DesignColumns, SurveyDesign
from atrl._data.unmeasured import check_unmeasured, find_unmeasured, named_unmeasured
from atrl._errors import AtrlError, DataError, listing
from atrl._specs import (
    AutoImputer,
    CategoricalImputer,
    LinearImputer,
    LogisticRatio,
    Method,
)

MISSING = ("drop", "raise")


def _needs_rows(what: str, fix: str) -> DataError:
    return DataError(f"{what} needs the target's rows, which a TargetSummary lacks. {fix}.")


def check_summarisable(method: Method) -> None:
    """Refuse a method whose equations are not quadratic in the target's columns."""
    if method.family != "Gaussian":
        raise _needs_rows(f"The {method.family} family", "Use a linear outcome model")
    if isinstance(method.ratio, LogisticRatio):
        raise _needs_rows("LogisticRatio", "Use TiltingRatio")
    if method.learned:
        raise _needs_rows("A learner", "Use TiltingRatio and LinearImputer")
    if isinstance(method.imputer, AutoImputer | CategoricalImputer):
        raise _needs_rows(type(method.imputer).__name__, "Use LinearImputer with fixed terms")
    if isinstance(method.imputer, LinearImputer) and method.imputer.variance:
        raise _needs_rows("A variance model", "Leave out variance=")


def _sample(data: Any, design: SurveyDesign | None, label: str) -> DesignColumns:
    columns = DesignColumns(design, Frame(data, label))
    check_not_empty(columns)
    return columns


def _check_source_has(formulas: Formulas, source: Frame) -> None:
    for name in formulas.variables():
        if name not in source:
            raise source.absent(name, "which a formula uses")


def from_frames(
    method: Method,
    formula: Any,
    source: Any,
    target: Any,
    designs: tuple[SurveyDesign | None, SurveyDesign | None],
    unmeasured: Any,
    missing: str,
    caller: Mapping[str, Any],
) -> Setup:
    """Set a model up on two data frames."""
    ours, theirs = (
        _sample(source, designs[0], "source"),
        _sample(target, designs[1], "target"),
    )
    columns = {*ours.frame.names, *theirs.frame.names}
    formulas = Formulas.read(formula, columns, caller)
    _check_source_has(formulas, ours.frame)
    known = {}
    if unmeasured is None:
        known = theirs.frame.variables(v for v in formulas.variables() if v in theirs.frame)
        unmeasured = find_unmeasured(formulas, ours.frame, theirs.frame, known, theirs.eligible)
    unmeasured = named_unmeasured(unmeasured)
    check_unmeasured(formulas, unmeasured)
    formulas = formulas.with_nuisances(method, unmeasured, columns, caller)
    return assemble(build_study(formulas, ours, (theirs, known), missing), method)


def from_digest(
    method: Method,
    formula: Any,
    source: Any,
    digest: Digest,
    designs: tuple[SurveyDesign | None, SurveyDesign | None],
    unmeasured: Any,
    missing: str,
    caller: Mapping[str, Any],
) -> Setup:
    """Set a model up on the source and a summary of the target."""
    if designs[1] is not None:
        raise AtrlError(
            "A TargetSummary already holds its design. Pass target_design= where the "
            "summary is made."
        )
    check_summarisable(method)
    ours = _sample(source, designs[0], "source")
    formulas = Formulas.read(formula, ours.frame.names, caller)
    _check_source_has(formulas, ours.frame)
    if unmeasured is None:
        unmeasured = [v for v in formulas.variables() if str(v) in digest.signature["unmeasured"]]
    else:
        check_unmeasured(formulas, unmeasured := named_unmeasured(unmeasured))
    formulas = formulas.with_nuisances(method, unmeasured, ours.frame.names, caller)
    digest.check_matches(formulas, imputes=method.imputer is not None)
    check_portable(formulas)
    setup = assemble(build_study(formulas, ours, digest, missing), method)
    basis, stages = setup.regression.basis, setup.regression.stages
    if method.imputer is not None and stages:
        raise _needs_rows(
            f"Imputing the categories of {listing(stage.label for stage in stages)}",
            "Use IW or, for a 0/1 number, name it on the left of a LinearImputer's formula",
        )
    if method.imputer is not None and len(basis.nodes):
        raise _needs_rows("A term that is not linear in the unmeasured variables", "Use IW")
    return setup
