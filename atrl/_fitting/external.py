"""External adjustment: one transfer whose borrowed coefficients are given."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from atrl._covariance.statistic import Coefficients, LinearCombination, Statistic
from atrl._equations.family import solve
from atrl._equations.given import Given
from atrl._equations.terms import Nuisances
from atrl._errors import AtrlError, EstimationError, listing
from atrl._fitting.analysis import FittedAnalysis, OneSource
from atrl._fitting.options import FitOptions
from atrl._fitting.reported import ReportedFit
from atrl._prepare.effects import read_effects
from atrl._prepare.episodes import cut_rows
from atrl._prepare.external import is_timed, lacking_covariates, shared_covariates
from atrl._prepare.model import PreparedModel
from atrl._specs.baseline import ends_at_event


def is_source(effects: object) -> bool:
    """Whether the effects are to be the source's own."""
    return isinstance(effects, str) and effects == "source"


def _in_source(prepared: PreparedModel) -> Statistic:
    """The borrowed coefficients of the source's own regression."""
    source = prepared.source
    own = replace(prepared.equations, target=source, weighted=True, imputed=False)
    solved = solve(own, Nuisances(w=np.ones((1, len(source.rows)))))
    if not solved.converged:
        raise EstimationError(f"{own.family.no_solution()} It fails in the source.")
    borrowed = np.isin(prepared.design.names, prepared.borrowed)
    return LinearCombination([(prepared.to_original[borrowed], Coefficients([solved]))])


def with_effects(prepared: PreparedModel, effects: Statistic) -> PreparedModel:
    """The model whose borrowed coefficients are these."""
    index = [prepared.design.names.index(name) for name in prepared.borrowed]
    given = Given.of(effects, index, prepared.triangle)
    equations = replace(prepared.equations, given=given, corrects_coefficients=False)
    return replace(prepared, equations=equations)


def _assumption(prepared: PreparedModel) -> str:
    formulas, person_time = prepared.formulas, prepared.choices.family.person_time
    x = " and ".join(map(str, formulas.unmeasured))
    given = "the shared variables" + " and the auxiliaries" * bool(formulas.auxiliary)
    sentences = [
        f"Assumes that the given effects hold in the target and that, given {given} but not the "
        f"outcome, the distribution of {x} is the same in both samples."
    ]
    if lacking := lacking_covariates(formulas, person_time):
        sentences.append(
            f"The source lacks {listing(lacking)}, so it also assumes no relation between that and "
            f"{x}, given the imputation model's terms. Otherwise its coefficient stays confounded, "
            "and the others may be adjusted too far."
        )
    if is_timed(formulas, person_time):
        what = (
            "Censoring"
            if ends_at_event(prepared.encoded, prepared.choices.family)
            else "Person-time"
        )
        sentences.append(f"{what} must be unrelated to {x}, given the same variables.")
    if not prepared.equations.weighted:
        sentences.append("The imputation model must be right, as no weights correct it.")
    return " ".join(sentences) + " Standard errors do not cover a failure of this."


def _doubts(prepared: PreparedModel) -> Iterator[str]:
    """Reasons why the nuisance models would leave some of the confounding in."""
    encoded, formulas = prepared.encoded, prepared.formulas
    predictors = formulas.variables(formulas.nuisance_terms)
    if unused := [name for name in shared_covariates(formulas) if name not in predictors]:
        yield (
            f"The imputation formula leaves out {listing(unused)}, which the source has. The fit "
            "then takes that as unrelated to the confounders, and does not adjust it. Add it."
        )
    if ends_at_event(encoded, prepared.choices.family) and cut_rows(encoded, encoded.target).any():
        yield (
            "The target has several rows a person, each of which is taken to start with the "
            "source's confounders. If events are common, that adjusts too far. Give each person "
            "one row."
        )


@dataclass(frozen=True)
class External(OneSource):
    """The analysis, with where its effects came from."""

    origin: str

    @classmethod
    def of(cls, prepared: PreparedModel, effects: object) -> "External":
        """The analysis of a prepared transfer under the given effects."""
        imputer = prepared.choices.imputer
        assert imputer is not None
        if (
            ends_at_event(prepared.encoded, prepared.choices.family)
            and not imputer.uses_outcome_model
        ):
            raise AtrlError(
                "For survival times and rates the imputation model must allow for who is still at "
                "risk, which this imputer cannot. Give imputation= as a formula, or leave it out."
            )
        prepared = replace(prepared, encoded=prepared.encoded.doubted(*_doubts(prepared)))
        if is_source(effects):
            return cls(
                with_effects(prepared, _in_source(prepared)), "from the source's own regression"
            )
        published, doubts = read_effects(effects, prepared)
        prepared = replace(prepared, encoded=prepared.encoded.doubted(*doubts))
        exact = [
            n for n, row in zip(prepared.borrowed, published.root, strict=True) if not row.any()
        ]
        origin = f"{', '.join(exact)} taken as exact" if exact else "with their standard errors"
        return cls(with_effects(prepared, published), origin)

    def fit(self, options: FitOptions) -> tuple[ReportedFit, FittedAnalysis]:
        """Fit it, and issue its warnings."""
        reported, analysis = super().fit(options)
        models = {"Given effects": self.origin} | reported.models
        assumption = _assumption(analysis.first.prepared)
        return replace(reported, models=models, assumption=assumption), analysis
