"""What a user passes as ``density_ratio=`` and ``imputation=``.

A spec is a public record of options. Its one hook gives the private object that does the
work, so that none of that work becomes public.
"""

from abc import ABC, abstractmethod

from atrl._errors import AtrlError
from atrl._prepare.model import ImputationModel, NuisanceModel


class _Spec:
    def __post_init__(self) -> None:
        if not isinstance(getattr(self, "formula", None), str | None):
            raise AtrlError(f"The formula of a {type(self).__name__} must be a string.")


class RatioSpec(_Spec, ABC):
    """The options of a density ratio."""

    @abstractmethod
    def _model(self) -> NuisanceModel: ...


class ImputerSpec(_Spec, ABC):
    """The options of an imputation model."""

    @abstractmethod
    def _model(self) -> ImputationModel: ...


def ratio_model(spec: object) -> NuisanceModel:
    """The model that a user's ratio stands for."""
    if not isinstance(spec, RatioSpec):
        raise AtrlError(
            "density_ratio must be a formula, or one of TiltingRatio(), "
            "LogisticRatio() and LearnedRatio(classifier)."
        )
    return spec._model()


def imputation_model(spec: object) -> ImputationModel:
    """The model that a user's imputer stands for."""
    if not isinstance(spec, ImputerSpec):
        raise AtrlError(
            "imputation must be a formula, or one of LinearImputer(), CategoricalImputer(), "
            "CompatibleImputer(), AutoImputer() and LearnedImputer(estimator)."
        )
    return spec._model()
