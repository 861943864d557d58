"""The parametric imputation models."""

from dataclasses import dataclass

import numpy as np

from atrl._core.arrays import Array
from atrl._core.rows import Sample
from atrl._core.separation import divergence_direction, diverging_columns
from atrl._equations.terms import Nuisances
from atrl._errors import AtrlError, EstimationError, listing, needs_rows
from atrl._nuisance.imputer import ImputerFit, fit_imputer, given
from atrl._nuisance.learned import FoldSplit
from atrl._nuisance.multinomial import multinomial_equation
from atrl._prepare.imputed import ImputedVariables
from atrl._prepare.model import ImputationModel, NuisanceFit, PreparedModel
from atrl._prepare.nuisance_designs import NuisanceDesign
from atrl._specs.base import ImputerSpec

SKEWED = 1.0  # the skewness of a count from which its tail decides a Poisson regression
USE_COMPATIBLE = (
    "Leave out imputation=, or give its terms without the outcome to atrl.CompatibleImputer()."
)


@dataclass(frozen=True)
class LinearImputer(ImputerSpec):
    """Normal linear regression, the default for continuous unmeasured variables.

    Categorical variables beside them get multinomial models with the same predictors. A
    two-valued number is modelled linearly only if the formula names it on the left, or
    if no unmeasured variable is continuous.

    Parameters
    ----------
    formula : str, optional
        Such as ``"hba1c ~ bmi + age"``, or the right-hand side alone. By default the
        outcome and the regression's shared terms.
    variance : str, optional
        Terms of a log-linear model for each residual variance, such as ``"bmi + age"``.
        By default the variance is constant.

    See Also
    --------
    AutoImputer : Chooses further terms from the data.

    Examples
    --------
    >>> import atrl
    >>> data = atrl.datasets.load_nhanes()
    >>> source = data[data.active == 1]
    >>> target = data[data.active == 0].drop(columns="hba1c")
    >>> imputer = atrl.LinearImputer("hba1c ~ sbp + age + I(age**2) + sex")
    >>> model = atrl.DR.from_formula("sbp ~ hba1c + age + sex", source, target, imputation=imputer)
    >>> model.fit().imputation_params.round(4)
                  hba1c
    Intercept    3.4749
    sex[T.Male]  0.0629
    sbp          0.0080
    age          0.0431
    I(age ** 2) -0.0003
    """

    formula: str | None = None
    variance: str | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if not isinstance(self.variance, str | None):
            raise AtrlError('variance must be a formula, such as "y + z".')

    def _model(self) -> ImputationModel:
        return _Linear(self.formula, self.variance or None)


@dataclass(frozen=True)
class CategoricalImputer(ImputerSpec):
    """Logistic or multinomial regression, the default for categorical variables.

    Continuous variables beside them get a linear model with the same predictors and the
    categories. A number with few values, such as an allele count, is modelled by its
    levels if the formula names it on the left, or if no other variable is categorical.

    Parameters
    ----------
    formula : str, optional
        Such as ``"smoker ~ bmi + age"``, or the right-hand side alone. By default the
        outcome and the regression's shared terms.

    Examples
    --------
    >>> import atrl
    >>> data = atrl.datasets.load_nhanes()
    >>> source = data[data.active == 1]
    >>> target = data[data.active == 0].drop(columns="smoker")
    >>> imputer = atrl.CategoricalImputer("smoker ~ hdl + age * sex")
    >>> model = atrl.DR.from_formula("hdl ~ smoker + age + sex", source, target, imputation=imputer)
    >>> model.fit().params.round(2)
    Intercept      50.92
    sex[T.Male]    -8.99
    smoker         -1.63
    age             0.11
    dtype: float64
    """

    formula: str | None = None

    def _model(self) -> ImputationModel:
        return _Categorical(self.formula)


def try_imputer(imputed: ImputedVariables, sample: Sample) -> ImputerFit:
    """Fit the parametric model to a sample that has x. It may not have converged."""
    sizes = [stage.size for stage in imputed.stages]
    with np.errstate(all="ignore"):
        return fit_imputer(sample.rows, sizes, sample.weights[None])


def _separators(sample: Sample, sizes: list[int], stage: int, design: NuisanceDesign | None) -> str:
    """Name the predictors that separate a stage's levels."""
    if design is None:
        return ""
    rows = sample.rows
    h = given(rows, rows.codes[:stage], sizes)
    shape = 1, sizes[stage] - 1, len(h)

    def equation(params: Array, differentiate: bool) -> tuple[Array, Array]:
        return multinomial_equation(
            params.reshape(shape), h, rows.codes[stage], sample.weights[None], True
        )

    step = divergence_direction(equation, np.zeros(np.prod(shape)))
    if step is None:
        return ""
    moves = design.original(step.reshape(shape)[0, :, : len(design.names)].T)
    return diverging_columns(
        design.names, np.abs(moves).max(axis=1), np.linalg.norm(design.loadings[1:], axis=0)
    )


def fitted_imputer(
    imputed: ImputedVariables, sample: Sample, where: str, design: NuisanceDesign | None = None
) -> ImputerFit:
    """The fitted parametric model. One that has no maximum likelihood fit is refused."""
    imputer = try_imputer(imputed, sample)
    for index, (stage, params) in enumerate(zip(imputed.stages, imputer.stages, strict=True)):
        if not np.isfinite(params).all():
            raise EstimationError(
                f"The imputation model for {stage.label!r} does not converge in {where}: its "
                "predictors separate a level from the rest. Merge rare levels, or use fewer "
                f"terms in imputation=.{_separators(sample, list(imputer.sizes), index, design)}"
            )
    if not imputer.converged:
        names = listing(quantity.label for quantity in imputed.continuous)
        raise EstimationError(
            f"The imputation model for {names} cannot be fitted in {where}: its predictors "
            "are collinear there or leave no residual variance, overall or in part of a "
            "variance model. Use fewer terms; a variable that can be computed from shared "
            "ones needs no borrowing."
        )
    return imputer


def skewed_count(prepared: PreparedModel) -> str | None:
    """Why an imputation that is linear in a skewed count fails, if the model has one."""
    formulas = prepared.formulas
    is_linear = (
        prepared.equations.imputed and (formulas.outcome,) in formulas.sides["imputation"].terms
    )
    if not (is_linear and prepared.choices.family.person_time and prepared.imputed.continuous):
        return None
    y, mean = prepared.source.rows.y, prepared.source.mean
    deviations = y - mean(y)
    if y.max() <= 1 or mean(deviations**3) < SKEWED * mean(deviations**2) ** 1.5:
        return None
    return (
        f"The count {formulas.outcome!r} is skewed, and an imputation that is linear in it gives "
        "the largest counts impossible values, which biases a Poisson regression or leaves it "
        f"no solution. {USE_COMPATIBLE}"
    )


def submodels(imputed: ImputedVariables) -> dict[str, str]:
    """The kind of each model in the chain, by what it is a model of."""
    kinds = {s.label: "logistic" if s.size == 2 else "multinomial" for s in imputed.stages}
    if imputed.continuous:
        kinds[" + ".join(quantity.label for quantity in imputed.continuous)] = "linear"
    return kinds


@dataclass(frozen=True)
class Parametric(ImputationModel):
    """What a plain formula means: each variable gets the model of its own kind."""

    formula: str | None
    variance: str | None = None
    remark = ""

    def formulas(self) -> dict[str, str | None]:
        """The formulas of the mean and of any variance model."""
        return {"imputation": self.formula} | ({"variance": self.variance} if self.variance else {})

    def check_summarisable(self) -> None:
        """Refuse a variance model, which is not quadratic in the target's columns."""
        if self.variance:
            raise needs_rows("A variance model", "Leave out variance=")

    def fit(self, prepared: PreparedModel, folds: FoldSplit | None) -> NuisanceFit:
        """Fit by maximum likelihood."""
        where = f"the {prepared.encoded.source.label}"
        imputer = fitted_imputer(
            prepared.imputed, prepared.source, where, prepared.designs["imputation"]
        )
        return NuisanceFit(Nuisances(law=imputer, imputer=imputer))

    def describe(self, prepared: PreparedModel) -> dict[str, str]:
        """A formula for each model in the chain."""
        sides = prepared.formulas.sides
        predictors = sides["imputation"].text
        texts = []
        for label, kind in submodels(prepared.imputed).items():
            texts.append(f"{label} ~ {predictors}  ({kind}{self.remark})")
            predictors += f" + {label}"
        lines = {"Imputation": "; ".join(texts)}
        if "variance" in sides and prepared.imputed.continuous:
            lines["Variance"] = f"{sides['variance'].text}  (log-linear)"
        return lines


class _Linear(Parametric):
    wants_levels = False


class _Categorical(Parametric):
    wants_levels = True

    def check_summarisable(self) -> None:
        raise needs_rows("CategoricalImputer", "Use LinearImputer with fixed terms")
