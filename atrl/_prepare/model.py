"""A model that is ready to fit, and the interface of its nuisance models."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from typing import Literal, NamedTuple

import numpy as np
from scipy.linalg import solve_triangular

from atrl._core.arrays import Array
from atrl._core.rows import Sample
from atrl._equations.family import EstimatingEquations, Family
from atrl._equations.terms import Nuisances
from atrl._errors import needs_rows
from atrl._formula.designs import Column, Design
from atrl._formula.formulas import Formulas, NuisanceFormula
from atrl._frames.labels import Name
from atrl._nuisance.learned import FoldSplit
from atrl._prepare.imputed import ImputedVariables, VariableKinds
from atrl._prepare.nuisance_designs import NuisanceDesign, nuisance_design, nuisance_designs
from atrl._prepare.samples import EncodedSamples

Estimator = Literal["IW", "IMP", "DR", "ExternalAdjustment"]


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
    def fit(self, prepared: "PreparedModel", folds: FoldSplit | None) -> NuisanceFit:
        """Fit on the full samples, or say why that cannot be done."""

    @abstractmethod
    def describe(self, prepared: "PreparedModel") -> dict[str, str]:
        """Its lines of the summary, by title."""


class ImputationModel(NuisanceModel, VariableKinds):
    """A model of the unmeasured variables given the outcome and the shared ones."""

    selects_terms = False
    uses_outcome_model = False  # whether the outcome enters by its likelihood, not as a predictor

    def suited_to(
        self, encoded: EncodedSamples, family: Family
    ) -> tuple["ImputationModel", EncodedSamples]:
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


@dataclass(frozen=True)
class PreparedModel:
    """One transfer, ready to fit."""

    encoded: EncodedSamples
    choices: ModelChoices
    design: Design  # the regression's
    shared_columns: list[Column]  # the different shared parts of its columns
    shared_loadings: Array  # shared_columns = shared_loadings @ rows.shared
    triangle: Array  # design = centre + triangle.T @ the whitened design
    centre: Array  # zero where the model has an intercept
    imputed: ImputedVariables
    designs: dict[str, NuisanceDesign]  # of the parametric nuisance models, by role
    equations: EstimatingEquations
    # With auxiliary="auto": once it has chosen, why each other shared column was left out.
    not_chosen: dict[Name, str] | None = None
    unequal_follow_up: bool = False  # found under DR with a compatible imputation

    @property
    def formulas(self) -> Formulas:
        """The model's formulas."""
        return self.encoded.formulas

    @property
    def source(self) -> Sample:
        """The source's arrays."""
        return self.equations.source

    @property
    def target(self) -> Sample:
        """The target's arrays."""
        return self.equations.target

    def original(self, whitened: Array) -> Array:
        """Turn whitened coefficients, along the first axis, into the named ones."""
        return solve_triangular(self.triangle, whitened, check_finite=False)

    @property
    def to_original(self) -> Array:
        """The matrix that takes whitened coefficients to the named ones."""
        return self.original(np.eye(len(self.triangle)))

    def nuisance_columns(self, role: str) -> list[Column]:
        """List a nuisance model's columns but the constant, for a learner too."""
        design = self.designs.get(role) or self.encoded.design(self.formulas.sides[role].terms)
        return [column for column in design.columns if column.atoms]

    def known_columns(self) -> list[Column]:
        """The outcome, and the shared columns of the regression and the nuisance models."""
        formulas = self.formulas
        columns = [] if formulas.external else [self.encoded.outcome_column]
        columns += [
            c for c in self.shared_columns if formulas.in_source(tuple(a[0] for a in c.atoms))
        ]
        for role in (role for model in self.choices.models for role in model.formulas()):
            columns += self.nuisance_columns(role)
        return columns + [column for d in self.designs.values() for column in d.columns]

    def with_designs(self, **designs: NuisanceDesign) -> "PreparedModel":
        """Put in other nuisance designs."""
        source, target = (
            sample.with_columns(**{role: d.matrix[:, at] for role, d in designs.items()})
            for sample, at in (
                (self.source, self.encoded.in_source),
                (self.target, self.encoded.in_target),
            )
        )
        return replace(self, designs=self.designs | designs).on(source, target)

    def with_side(self, role: str, side: NuisanceFormula) -> "PreparedModel":
        """Put in the parametric design of another formula, over factors that are known."""
        return self.with_designs(**{role: nuisance_design(self.encoded, side, role)})

    def with_encoded(self, encoded: EncodedSamples) -> "PreparedModel":
        """Put in other nuisance formulas on the same rows, and build their designs."""
        designs = nuisance_designs(encoded, self.designs)
        return replace(self, encoded=encoded).with_designs(**designs)

    @property
    def target_means(self) -> Array:
        """The target's mean of each shared column."""
        return self.shared_loadings @ self.target.mean(self.target.rows.shared)

    @property
    def borrowed(self) -> list[str]:
        """The coefficients that involve an unmeasured variable."""
        is_borrowed = self.formulas.is_borrowed
        return [c.name for c in self.design.columns if is_borrowed(tuple(a[0] for a in c.atoms))]

    def on(self, source: Sample, target: Sample) -> "PreparedModel":
        """Make the same transfer between other rows."""
        return replace(self, equations=replace(self.equations, source=source, target=target))
