"""The default imputation models of an external adjustment."""

import numpy as np

from atrl._equations.family import Family
from atrl._equations.terms import Nuisances
from atrl._errors import EstimationError, listing
from atrl._nuisance.baseline import fit_baseline
from atrl._nuisance.learned import FoldSplit
from atrl._prepare.external import is_timed, lacking_covariates
from atrl._prepare.model import ImputationModel, NuisanceFit, PreparedModel
from atrl._prepare.samples import EncodedSamples
from atrl._specs.imputers import Parametric, fitted_imputer, submodels


def ends_at_event(encoded: EncodedSamples, family: Family) -> bool:
    """Whether the outcome is a survival time, or a rate with one event a row at most."""
    y = encoded.values[encoded.formulas.outcome][0, encoded.in_target]
    return is_timed(encoded.formulas, family.person_time) and bool(y.max() <= 1)


class WithoutOutcome(Parametric):
    """A normal regression, unless the shape of x's distribution decides the answer."""

    def suited_to(
        self, encoded: EncodedSamples, family: Family
    ) -> tuple[ImputationModel, EncodedSamples]:
        """The shape counts under the log link, and for risks that no weights correct."""
        unweighted = bool(lacking_covariates(encoded.formulas, family.person_time))
        by_shape = family.person_time or (unweighted and not family.is_linear)
        return (Baseline if by_shape else Parametric)(self.formula), encoded


class Baseline(Parametric):
    """A location-scale model with the shape of its own residuals."""

    uses_outcome_model = True

    def fit(self, prepared: PreparedModel, folds: FoldSplit | None) -> NuisanceFit:
        """Fit it to the source and, for a time to an event, the outcome model to the target."""
        source, equations = prepared.source, prepared.equations
        given = equations.given
        assert given is not None
        levels_only = source.with_columns(x=source.rows.x[:0])
        design = prepared.designs["imputation"]
        categories = fitted_imputer(prepared.imputed, levels_only, "the source", design)
        to_slopes = equations.span[len(source.rows.shared) :] @ given.loadings
        timed = ends_at_event(prepared.encoded, equations.family)
        with np.errstate(all="ignore"):
            fit = fit_baseline(
                source,
                prepared.target,
                equations.basis,
                categories,
                to_slopes,
                given.effects.value,
                timed,
            )
        if fit is None:
            raise EstimationError(
                f"The imputation model for {listing(submodels(prepared.imputed))} cannot be "
                "fitted: the given effects are far too large, there are too few rows or events for "
                "its terms, or a few rows have extreme values. Check the effects and the data."
            )
        return NuisanceFit(Nuisances(law=fit, imputer=fit))

    def describe(self, prepared: PreparedModel) -> dict[str, str]:
        """A formula for each model in the chain."""
        text = super().describe(prepared)["Imputation"].replace("(linear)", "(location-scale)")
        timed = ends_at_event(prepared.encoded, prepared.choices.family)
        return {"Imputation": text + "; updated by each target row's follow-up" * timed}
