"""The model for a source that lacks the outcome."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Literal, NoReturn, Self

import patsy

from atrl._core.progress import working
from atrl._errors import AtrlError, check_choice
from atrl._families.cox import Ties
from atrl._fitting.external import External, is_source
from atrl._fitting.plan import plan
from atrl._formula.parsing import caller_namespace
from atrl._formula.special_terms import offset_arguments
from atrl._frames.containers import DataFrame
from atrl._frames.frames import MISSING, Missing
from atrl._frames.survey import SurveyDesign
from atrl._habits import refuse_keywords
from atrl._models import Model, _target
from atrl._prepare.inputs import FormulaRequest
from atrl._prepare.subset import Subset
from atrl._specs import choose
from atrl._specs.base import ImputerSpec, RatioSpec
from atrl._specs.baseline import WithoutOutcome

_NOT_HERE = ("subsample", "id", "competing")


class ExternalAdjustment(Model):
    """Adjustment for confounders that only a source without the outcome has measured.

    The source tells how the confounders ``x`` go with the shared covariates ``z``, and their
    effects on the outcome are given. The shared coefficients ``b`` then solve
    ``mean_target[z y] = E*[z mu(z'b + x'effects)]``. Make a model with `from_formula`.

    See Also
    --------
    DR : Estimates the confounders' effects too, from a source that has the outcome.

    Examples
    --------
    The survey lacks the outcome, the claims lack BMI, and its effect has a standard error.

    >>> import atrl
    >>> data = atrl.datasets.load_nhanes()
    >>> survey = data[::2].drop(columns="sbp")
    >>> claims = data[1::2].drop(columns="bmi")
    >>> results = atrl.ExternalAdjustment.from_formula(
    ...     "sbp ~ diabetes + bmi + age", survey, claims, effects={"bmi": (0.4, 0.05)}
    ... ).fit()
    >>> results.baselines(terms="diabetes").params.round(2)
              Omitted  Adjusted
    diabetes     1.98      0.65
    """

    _estimator = "ExternalAdjustment"

    def __init__(self, *args: object, **keywords: object) -> None:
        """Refuse matrices, as the effects go by the names of a formula's columns."""
        raise AtrlError("Make this model with ExternalAdjustment.from_formula.")

    @classmethod
    def from_formula(  # type: ignore[override]
        cls,
        formula: str,
        source: DataFrame,
        target: DataFrame,
        *,
        effects: object = None,
        imputation: str | ImputerSpec | None = None,
        density_ratio: str | RatioSpec | None = None,
        auxiliary: Literal["auto"] | Sequence[str] | None = None,
        unmeasured: str | list[str] | None = None,
        family: object = None,
        offset: str | None = None,
        exposure: str | None = None,
        subset: Subset = None,
        source_design: SurveyDesign | None = None,
        target_design: SurveyDesign | None = None,
        missing: Missing = "drop",
        ties: Ties = "breslow",
        eval_env: int | patsy.EvalEnvironment = 0,
        **unknown: NoReturn,
    ) -> Self:
        """Make a model from a formula, its samples and the confounders' effects.

        Parameters
        ----------
        formula : str
            The regression wanted in the target, as in `DR.from_formula`.
        source : DataFrame
            The sample with the confounders and the shared covariates. It needs no outcome.
        target : DataFrame or TargetSummary
            The sample with the outcome. A summary serves a linear model.
        effects : dict, results or "source"
            A coefficient for each column that has a confounder, named as the formula writes it.
            It is on the scale of the link, so a ratio is given as its log, and may be a pair with
            its standard error. Results of atrl or statsmodels give their coefficients of those
            names, with their covariance. "source" takes the source's own regression.
        imputation, density_ratio : str or object, optional
            As in `DR.from_formula`, but without the outcome, and without learners. If the source
            lacks a shared covariate, write `imputation` without it. There is then no density
            ratio, and nor is there for rates and survival times.
        auxiliary, unmeasured, family, offset, exposure, subset
            As in `DR.from_formula`.
        source_design, target_design, missing, ties, eval_env
            Likewise.

        Returns
        -------
        model
            Call its ``fit``, which is `DR.fit`.
        """
        check_choice("missing", missing, MISSING)
        choices = choose(cls._estimator, family, density_ratio, imputation)
        for name in (name for name in _NOT_HERE if name in unknown):
            raise AtrlError(
                f"ExternalAdjustment has no {name}=. DR has, if the source has the outcome."
            )
        refuse_keywords("from_formula", unknown)
        if source is None or isinstance(source, Mapping):
            raise AtrlError("ExternalAdjustment takes one source, as a data frame.")
        imputer = choices.imputer
        if imputer and (isinstance(imputation, str | None) or imputer.uses_outcome_model):
            choices = replace(choices, imputer=WithoutOutcome(imputer.formulas()["imputation"]))
        request = FormulaRequest(
            replace(choices, ratio_given=density_ratio is not None),
            formula,
            unmeasured,
            missing,
            caller_namespace(eval_env),
            auxiliary,
            offset_arguments(offset, exposure),
            family is not None,
            subset,
            reads_outcome=is_source(effects),
            ties=ties,
        )
        model = cls.__new__(cls)
        with working("Preparing", None):
            transfer = plan(request, source, source_design, _target(target, target_design), None)
            model._analysis = External.of(transfer.prepared, effects)
        return model
