"""An estimator's choices, and the interface of a nuisance model."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import TYPE_CHECKING, Literal, NamedTuple

from atrl._equations.family import Family
from atrl._equations.terms import Nuisances
from atrl._errors import DataError

if TYPE_CHECKING:
    from atrl._nuisance.learned import FoldSplit
    from atrl._prepare.model import PreparedModel
    from atrl._prepare.samples import EncodedSamples

Estimator = Literal["IW", "IMP", "DR", "ExternalAdjustment"]


def needs_rows(what: str, fix: str) -> DataError:
    """Explain that something cannot be done from a target summary."""
    return DataError(f"{what} needs the target's rows, which a TargetSummary lacks. {fix}.")


class NuisanceFit(NamedTuple):
    """One fitted nuisance model, and any reasons to doubt it."""

    nuisances: Nuisances
    cautions: tuple[str, ...] = ()


class NuisanceModel(ABC):
    """What a density ratio and an imputation model have in common."""

    cross_fitted = False  # if so it is given folds, and has no design or scores of its own

    @abstractmethod
    def formulas(self) -> dict[str, str | None]:
        """Its formulas by role, with None for the default."""

    @abstractmethod
    def check_summarisable(self) -> None:
        """Refuse to work from a target summary, unless the target's moments suffice."""

    @abstractmethod
    def fit(self, prepared: "PreparedModel", folds: "FoldSplit | None") -> NuisanceFit:
        """Fit on the full samples, or say why that cannot be done."""

    @abstractmethod
    def describe(self, prepared: "PreparedModel") -> dict[str, str]:
        """Its lines of the summary, by title."""


class ImputationModel(NuisanceModel):
    """A model of the unmeasured variables given the outcome and the shared ones."""

    wants_levels: bool | None = None  # whether it is for categorical variables; None for any
    one_kind_only = False  # whether every variable must be of that kind
    alternatives = ("CategoricalImputer", "LinearImputer")  # for levels, and for numbers
    selects_terms = False
    uses_outcome_model = False  # whether the outcome enters by its likelihood, not as a predictor

    def suited_to(
        self, encoded: "EncodedSamples", family: Family
    ) -> tuple["ImputationModel", "EncodedSamples"]:
        """The model and the formulas to use for this outcome."""
        return self, encoded

    def with_chosen_terms(self, prepared: "PreparedModel") -> "PreparedModel":
        """Choose further terms from the data, before the fit."""
        return prepared


@dataclass(frozen=True)
class ModelChoices:
    """An estimator with its family and nuisance models."""

    estimator: Estimator
    family: Family
    ratio: NuisanceModel | None
    imputer: ImputationModel | None
    chooses_auxiliaries: bool = False
    ratio_given: bool = False

    @property
    def models(self) -> list[NuisanceModel]:
        """The nuisance models that the estimator has."""
        return [model for model in (self.ratio, self.imputer) if model is not None]

    @property
    def cross_fitted(self) -> bool:
        """Whether either nuisance model is a learner."""
        return any(model.cross_fitted for model in self.models)

    def formulas(self) -> dict[str, str | None]:
        """The nuisance formulas by role. IW gets the default imputation, for its checks."""
        texts: dict[str, str | None] = {"imputation": None}
        for model in self.models:
            texts |= model.formulas()
        return texts

    def check_summarisable(self) -> None:
        """Refuse choices whose equations are not quadratic in the target's columns."""
        if not self.family.is_linear:
            raise needs_rows(f"The {self.family.name} family", "Use a linear outcome model")
        for model in self.models:
            model.check_summarisable()
