"""The nuisance models that users choose. Each file has a spec, and the work behind it."""

from atrl._errors import AtrlError
from atrl._families import from_statsmodels
from atrl._prepare.model import Estimator, ImputationModel, ModelChoices
from atrl._specs.base import imputation_model, ratio_model
from atrl._specs.compatible import ByOutcome
from atrl._specs.imputers import Parametric
from atrl._specs.ratios import Tilting


def choose(estimator: Estimator, family: object, ratio: object, imputer: object) -> ModelChoices:
    """Check a user's arguments, and fill in the defaults."""
    if estimator == "IMP" and ratio is not None:
        raise AtrlError("IMP has no density ratio. Leave it out, or use DR.")
    if estimator == "IW" and imputer is not None:
        raise AtrlError("IW has no imputation model. Leave it out, or use DR.")
    weighting = Tilting(ratio) if isinstance(ratio, str | None) else ratio_model(ratio)
    imputing: ImputationModel = ByOutcome(None)
    if imputer is not None:
        imputing = Parametric(imputer) if isinstance(imputer, str) else imputation_model(imputer)
    choices = ModelChoices(
        estimator,
        from_statsmodels(family),
        None if estimator == "IMP" else weighting,
        None if estimator == "IW" else imputing,
    )
    if choices.cross_fitted and estimator == "ExternalAdjustment":
        raise AtrlError(
            "ExternalAdjustment takes no learner. Give a formula, with splines if need be."
        )
    if choices.cross_fitted and estimator != "DR":
        raise AtrlError(
            f"{estimator} has no valid standard errors with a learner, whose error "
            "would reach the estimate directly. Use DR."
        )
    return choices
