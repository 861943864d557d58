"""`CompatibleImputer`: the default for counts, rates and survival times."""

from dataclasses import dataclass, replace

import numpy as np

from atrl._equations.family import Family
from atrl._equations.terms import Nuisances
from atrl._errors import DataError, EstimationError, listing, needs_rows
from atrl._nuisance.compatible import fit_compatible
from atrl._nuisance.learned import FoldSplit
from atrl._prepare.model import ImputationModel, NuisanceFit, PreparedModel
from atrl._prepare.samples import EncodedSamples
from atrl._specs.base import ImputerSpec
from atrl._specs.imputers import Parametric, fitted_imputer, submodels


@dataclass(frozen=True)
class CompatibleImputer(ImputerSpec):
    """An imputation model that agrees with a Cox or Poisson regression.

    It is the default for survival times, for rates, and for counts above 1. A baseline model
    predicts the unmeasured variables without the outcome. It is then updated by the likelihood
    of each row's outcome, under the source's own regression. So the studies may differ in their
    length and in who drops out.

    A continuous variable has a linear mean, a log-linear spread, and the shape of the source's
    residuals. A categorical one has a logistic or multinomial model.

    Parameters
    ----------
    formula : str, optional
        The baseline model, such as ``"bmi ~ age * sex"`` or the right-hand side alone. It must
        leave out the outcome and the follow-up. By default the regression's shared terms.

    See Also
    --------
    LinearImputer : A regression on the outcome, which suits linear and logistic models.

    Examples
    --------
    >>> import numpy as np
    >>> import statsmodels.api as sm
    >>> import atrl
    >>> source, target = atrl.simulation.make_data(rng=0)
    >>> rng = np.random.default_rng(0)
    >>> source["visits"] = rng.poisson(np.exp(0.2 * source.x))
    >>> target = source.sample(frac=0.5, random_state=0)
    >>> source, target = source.drop(target.index), target.drop(columns="x")
    >>> results = atrl.DR.from_formula(
    ...     "visits ~ x + z",
    ...     source,
    ...     target,
    ...     family=sm.families.Poisson(),
    ...     imputation=atrl.CompatibleImputer("x ~ z + I(z**2)"),
    ... ).fit()
    >>> print(f"{results.params['x']:.1f}")
    0.2
    """

    formula: str | None = None

    def _model(self) -> ImputationModel:
        return Compatible(self.formula)


@dataclass(frozen=True)
class Compatible(ImputationModel):
    """A baseline model, times the likelihood of the outcome."""

    formula: str | None
    uses_outcome_model = True

    def formulas(self) -> dict[str, str | None]:
        """The baseline model's formula."""
        return {"imputation": self.formula}

    def check_summarisable(self) -> None:
        """Refuse, as the distribution is not linear in the target's columns."""
        raise needs_rows("CompatibleImputer", "Use LinearImputer with fixed terms")

    def suited_to(
        self, encoded: EncodedSamples, family: Family
    ) -> tuple[ImputationModel, EncodedSamples]:
        """The same model, with the outcome taken out of the default formula."""
        if not has_counts(encoded, family):
            raise DataError(
                "CompatibleImputer is for counts, rates and survival times. The default "
                "imputation already suits this outcome, so leave out imputation=."
            )
        formulas = encoded.formulas
        side = formulas.sides["imputation"]
        after = {(formulas.outcome,), *formulas.outcome_terms} - set(formulas.terms)
        if side.ours:
            side = replace(side, terms=tuple(term for term in side.terms if term not in after))
        times = formulas.special.times
        later = set(formulas.variables([tuple(formulas.events), times[-1:]]))
        later -= set(formulas.variables([times[:-1], *formulas.terms]))  # as in age + years
        if used := [name for name in formulas.variables(side.terms) if name in later]:
            raise DataError(
                f"The baseline model of CompatibleImputer uses {listing(used)}, which is part of "
                "the outcome and enters through the outcome model. Leave it out of imputation= "
                "and auxiliary=."
            )
        sides = formulas.sides | {"imputation": side}
        return self, encoded.with_formulas(replace(formulas, sides=sides))

    def fit(self, prepared: PreparedModel, folds: FoldSplit | None) -> NuisanceFit:
        """Fit the baseline model and the outcome model to the source."""
        source, imputed, equations = prepared.source, prepared.imputed, prepared.equations
        where = f"the {prepared.encoded.source.label}"
        levels_only = source.with_columns(x=source.rows.x[:0])
        categories = fitted_imputer(imputed, levels_only, where, prepared.designs["imputation"])
        with np.errstate(all="ignore"):
            fit = fit_compatible(
                source, prepared.target, equations.basis, categories, equations.spells
            )
        if fit is None:
            raise EstimationError(
                f"The imputation model for {listing(submodels(imputed))} cannot be fitted in "
                f"{where}: there are too few rows or events for its terms, or a few rows have "
                "extreme values. Check the data, or use fewer terms and auxiliaries."
            )
        return NuisanceFit(Nuisances(law=fit, imputer=fit))

    def describe(self, prepared: PreparedModel) -> dict[str, str]:
        """A formula for each model in the chain."""
        predictors = prepared.formulas.sides["imputation"].text
        texts = []
        for label in submodels(prepared.imputed):
            texts.append(f"{label} ~ {predictors}")
            predictors += f" + {label}"
        family = prepared.choices.family.name
        return {"Imputation": f"{'; '.join(texts)}  (compatible with the {family} model)"}


def has_counts(encoded: EncodedSamples, family: Family) -> bool:
    """Whether the outcome is a survival time, a rate, or a count that is not just 0 or 1."""
    special = encoded.formulas.special
    if not family.person_time:
        return False
    y = encoded.values[encoded.formulas.outcome]
    return bool(special.exit or special.offsets or y.max() > 1)


class ByOutcome(Parametric):
    """The default: the compatible model where the outcome calls for it, else a regression."""

    def suited_to(
        self, encoded: EncodedSamples, family: Family
    ) -> tuple[ImputationModel, EncodedSamples]:
        """The compatible model or the regression, whichever suits the outcome."""
        if encoded.formulas.sides["imputation"].ours and has_counts(encoded, family):
            return Compatible(None).suited_to(encoded, family)
        return Parametric(None), encoded
