"""The three estimators. They differ only in which terms of one equation they use."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, ClassVar, Literal, NoReturn, Self

import patsy
from numpy.typing import ArrayLike

from atrl._core.progress import RandomState, working
from atrl._covariance import CovType
from atrl._errors import AtrlError, check_choice
from atrl._families.cox import Ties
from atrl._fitting.analysis import Analysis, OneSource
from atrl._fitting.options import FitOptions, HeterogeneityOption
from atrl._fitting.plan import SourceDesign, plan
from atrl._formula.parsing import caller_namespace
from atrl._formula.special_terms import offset_arguments
from atrl._frames.containers import DataFrame
from atrl._frames.frames import MISSING, Missing
from atrl._frames.survey import SurveyDesign
from atrl._habits import check_cov_type, refuse_keywords
from atrl._moments.target_moments import TargetMoments
from atrl._prepare.build import prepare
from atrl._prepare.encode import SampleFrame, encode
from atrl._prepare.inputs import FormulaRequest
from atrl._prepare.matrices import from_matrices
from atrl._prepare.model import Estimator, PreparedModel
from atrl._prepare.subsample import Subsample
from atrl._prepare.subset import Subset
from atrl._specs import choose
from atrl._specs.base import ImputerSpec, RatioSpec
from atrl._target_summary import TargetSummary

if TYPE_CHECKING:
    from atrl._results.results import Results

_SHARED_NOTES = """
    Notes
    -----
    Make a model with `~DR.from_formula`. The constructor, `~DR.__init__`, takes matrices instead.

    References
    ----------
    Huali Zhao and Tianying Wang, "Augmented transfer regression learning for completely missing
    covariates".
    """


def _target(target: object, design: SurveyDesign | None) -> SampleFrame | TargetMoments:
    if not isinstance(target, TargetSummary):
        return SampleFrame.of(target, design, "target")
    if design is not None:
        raise AtrlError(
            "A TargetSummary already holds its design. Pass target_design= where the "
            "summary is made."
        )
    return target._moments


class Model:
    """What the three estimators share."""

    _estimator: ClassVar[Estimator]
    _analysis: Analysis
    _from_matrices = False
    _target_design: SurveyDesign | None = None

    def __init_subclass__(cls) -> None:
        if cls.__module__ == __name__ and cls.__doc__:
            cls.__doc__ = cls.__doc__.rstrip(" ") + _SHARED_NOTES

    def __init__(
        self,
        endog: ArrayLike,
        exog: ArrayLike,
        is_source: DataFrame,
        imputation_exog: ArrayLike | None = None,
        ratio_exog: ArrayLike | None = None,
        *,
        imputation: ImputerSpec | None = None,
        density_ratio: RatioSpec | None = None,
        family: object = None,
        missing: Missing = "drop",
    ) -> None:
        """Make a model from matrices that hold the rows of both samples.

        Parameters
        ----------
        endog : array_like
            The outcome, on the rows of both samples.
        exog : array_like
            The regression's design; no constant is added. The columns that are NaN on every
            target row are the unmeasured ones.
        is_source : array_like of bool
            True on source rows and False on target rows.
        imputation_exog, ratio_exog : array_like, optional
            The nuisance models' designs, each with a constant. By default a constant, the
            outcome and the shared columns of `exog`.
        imputation, density_ratio : object, optional
            The kind of each nuisance model, such as ``LogisticRatio()``, without a formula.
        family : statsmodels family, optional
            As in `from_formula`.
        missing : {"drop", "raise"}
            As in `from_formula`.

        Examples
        --------
        >>> import pandas as pd
        >>> import atrl
        >>> source, target = atrl.simulation.make_data(rng=0)
        >>> both = pd.concat([source, target], ignore_index=True)
        >>> exog = both[["x", "z"]].assign(const=1)
        >>> atrl.DR(both.y, exog, is_source=both.x.notna()).fit().params.round(2)
        x        0.97
        z        1.94
        const    0.97
        dtype: float64
        """
        check_choice("missing", missing, MISSING)
        choices = choose(self._estimator, family, density_ratio, imputation)
        formulas, source, target = from_matrices(
            choices, endog, exog, is_source, imputation_exog, ratio_exog
        )
        self._analysis = OneSource(prepare(encode(formulas, [source], target, missing), choices))
        self._from_matrices = True

    @classmethod
    def from_formula(
        cls,
        formula: str,
        source: DataFrame | Mapping[str, DataFrame] | None,
        target: DataFrame,
        *,
        imputation: str | ImputerSpec | None = None,
        density_ratio: str | RatioSpec | None = None,
        auxiliary: Literal["auto"] | Sequence[str] | None = None,
        subsample: Subsample | None = None,
        unmeasured: str | list[str] | None = None,
        family: object = None,
        offset: str | None = None,
        exposure: str | None = None,
        id: str | None = None,
        ties: Ties = "breslow",
        competing: str | None = None,
        subset: Subset = None,
        source_design: SourceDesign = None,
        target_design: SurveyDesign | None = None,
        missing: Missing = "drop",
        eval_env: int | patsy.EvalEnvironment = 0,
        **unknown: NoReturn,
    ) -> Self:
        """Make a model from a formula and its samples.

        Parameters
        ----------
        formula : str
            The regression wanted in the target, as for ``smf.ols``. An outcome written as
            ``Surv(time, event)`` or ``Surv(entry, exit, event)`` makes it a Cox model, which
            may have ``strata(column)``. Any model may have ``offset(term)``.
        source : DataFrame, dict of DataFrames, or None
            The sample that has every variable; pandas or polars. A dict holds several such
            samples by name. It may be None if there is a `subsample`.
        target : DataFrame or TargetSummary
            The sample of interest, which lacks some covariates.
        imputation : str or imputer, optional
            For `DR` and `IMP`: the model of the unmeasured variables given the outcome
            and the shared ones. A formula, or a `LinearImputer`, `CategoricalImputer`,
            `CompatibleImputer`, `AutoImputer` or `LearnedImputer`. By default it has the outcome
            and the formula's shared terms. A formula is a regression on them, and so is the
            default, except for counts, rates and survival times, which get `CompatibleImputer`.
        density_ratio : str or ratio, optional
            For `DR` and `IW`: how the samples differ. A right-hand side, or a
            `TiltingRatio`, `LogisticRatio` or `LearnedRatio`, with the same default terms.
            Under unequal follow-up, `DR` may leave the outcome out of those, and says so.
        auxiliary : list of str or "auto", optional
            Further terms that both samples have, such as ``["age", "np.log(lead)"]``. They
            join both nuisance models and never the regression, and their gaps cost no row.
            With "auto" they are chosen from all the columns that both frames have.
        subsample : Subsample, optional
            Covariates that the target itself measured on some of its rows.
        unmeasured : list of str, optional
            The variables to borrow; any values of theirs in the target are ignored. By
            default those that the target lacks or holds as all missing.
        family : statsmodels family, optional
            ``Gaussian()``, the default, ``Binomial()`` or ``Poisson()``, each with its
            canonical link.
        offset, exposure : str, optional
            A column to add to the linear predictor, or one whose log is added, such as
            person-years.
        id : str, optional
            For a Cox model with several rows a person: the column that names her. Shared
            covariates may change between her rows, and borrowed ones may not.
        ties : {"breslow", "efron"}
            For a Cox model: the rule for tied event times. Efron's is truer if they are many.
        competing : str, optional
            For a Cox model: the rows that end in a competing event, as a column or an expression
            such as ``"status == 2"``. The coefficients are cause-specific log hazard ratios, and
            risks are cumulative incidences.
        subset : str or array_like of bool, optional
            The rows to analyse. An expression such as ``"age >= 40"`` applies to every sample,
            and a mask to the target. Under a survey design it is a domain.
        source_design, target_design : SurveyDesign, optional
            Weights, strata, PSUs and a domain. Several sources take one design, or a dict.
        missing : {"drop", "raise"}
            Whether to leave out rows that lack a variable of any formula, counting them
            in the summary, or to refuse them.
        eval_env : int or patsy.EvalEnvironment
            Where to find the formulas' functions and constants: 0 is the caller's scope.

        Returns
        -------
        model
            Call its `fit`.

        Raises
        ------
        DataError
            If the data or a formula cannot be used as given.
        OverlapError
            If the target has a level that the source lacks.

        See Also
        --------
        fit : Estimates the model.
        Results.diagnostics : Ranks the columns that could serve as auxiliaries.

        Examples
        --------
        The covariate that the target lacks is found from the frames. Auxiliaries help to
        predict it, and get no coefficient.

        >>> import atrl
        >>> data = atrl.datasets.load_nhanes()
        >>> source = data[data.active == 1]
        >>> target = data[data.active == 0].drop(columns="hba1c")
        >>> model = atrl.DR.from_formula(
        ...     "sbp ~ hba1c + age + sex", source, target, auxiliary=["bmi", "diabetes"]
        ... )
        >>> model.exog_names
        ['Intercept', 'sex[T.Male]', 'hba1c', 'age']

        A binary outcome takes a family.

        >>> import statsmodels.api as sm
        >>> logistic = atrl.DR.from_formula(
        ...     "smoker ~ hba1c + age + sex", source, target, family=sm.families.Binomial()
        ... )
        """
        check_choice("missing", missing, MISSING)
        choices = choose(cls._estimator, family, density_ratio, imputation)
        refuse_keywords("from_formula", unknown)
        request = FormulaRequest(
            choices,
            formula,
            unmeasured,
            missing,
            caller_namespace(eval_env),
            auxiliary,
            offset_arguments(offset, exposure),
            family is not None,
            subset,
            person=id,
            ties=ties,
            competing=competing,
        )
        model = cls.__new__(cls)
        model._target_design = target_design
        with working("Preparing", None):
            theirs = _target(target, target_design)
            model._analysis = plan(request, source, source_design, theirs, subsample)
        return model

    @property
    def _prepared(self) -> PreparedModel:
        return self._analysis.prepared

    @property
    def formula(self) -> str:
        """The regression's formula."""
        return self._prepared.formulas.text

    @property
    def endog_names(self) -> str:
        """The outcome's name."""
        return self._prepared.formulas.outcome_label

    @property
    def exog_names(self) -> list[str]:
        """The coefficients' names."""
        return self._prepared.design.names

    def fit(
        self,
        cov_type: CovType = "sandwich",
        *,
        n_boot: int = 500,
        rng: RandomState = None,
        n_jobs: int | None = 1,
        progress: bool | None = None,
        use_t: bool | None = None,
        df_resid: float | None = None,
        n_folds: int = 5,
        n_repeats: int = 1,
        heterogeneity: HeterogeneityOption = "random",
        **unknown: NoReturn,
    ) -> "Results":
        """Fit the model.

        Parameters
        ----------
        cov_type : {"sandwich", "jackknife", "bootstrap"}
            All allow for the estimation of the nuisance models. The sandwich uses a survey's
            replicate weights where it has them. The jackknife is truer in small samples; it
            leaves out PSUs or rows one at a time or, beyond 1,000, in about 250 groups. The
            bootstrap resamples each sample separately, by Rao and Wu's method if it has a design.
        n_boot : int
            The number of bootstrap replicates.
        rng : int or numpy.random.Generator, optional
            Seeds the bootstrap, the folds and unseeded learners. Global random state is
            neither used nor changed.
        n_jobs : int
            joblib workers for the bootstrap and for learners; -1 uses every core. The
            result does not depend on it.
        progress : bool, optional
            Whether to show a progress bar. By default one appears in terminals and
            notebooks after two seconds.
        use_t : bool, optional
            Whether to use t and F, or the normal and chi-squared. By default t and F if
            there is a survey design or `df_resid` is given.
        df_resid : float, optional
            The degrees of freedom of t and F. By default the smaller of the two samples'
            PSUs minus strata; without a design each row is a PSU.
        n_folds : int
            With a learner: the number of folds for cross-fitting.
        n_repeats : int
            With a learner: how many times to draw the folds. Estimates are averaged.
        heterogeneity : {"random", "none"}
            With several sources: whether intervals include how much they differ, which
            needs three of them, or assume invariance across all.

        Returns
        -------
        Results

        Raises
        ------
        OverlapError
            If the density ratio has no solution.
        EstimationError
            If the imputation model or the regression has none.

        Examples
        --------
        >>> results = model.fit()
        >>> results.bse.round(2)
        Intercept      2.81
        sex[T.Male]    0.72
        hba1c          0.53
        age            0.02
        dtype: float64
        >>> model.fit("bootstrap", n_boot=100, rng=0, progress=False).boot_params.shape
        (100, 4)
        """
        from atrl._results.results import Results  # brings in statsmodels, which is slow to import

        check_cov_type(cov_type)
        refuse_keywords("fit", unknown)
        options = FitOptions(
            cov_type=cov_type,
            n_boot=n_boot,
            rng=rng,
            n_jobs=n_jobs,
            progress=progress,
            use_t=use_t,
            df_resid=df_resid,
            n_folds=n_folds,
            n_repeats=n_repeats,
            heterogeneity=heterogeneity,
        )
        return Results(*self._analysis.fit(options), self)

    def __repr__(self) -> str:
        return f"<atrl.{self._estimator} model: {self.formula}>"


class IW(Model):
    """Importance weighting: the source's regression, weighted to resemble the target.

    Solves ``mean_source[w phi] = 0``. Consistent if the density ratio ``w`` is right.

    Here ``phi`` is a row's score, and ``w`` is the target's density of the outcome and the
    shared covariates over the source's.

    See Also
    --------
    DR : Also consistent if only the imputation model is right.
    TiltingRatio : The default model of the density ratio.

    Examples
    --------
    >>> import atrl
    >>> data = atrl.datasets.load_nhanes()
    >>> source = data[data.active == 1]
    >>> target = data[data.active == 0].drop(columns="hba1c")
    >>> results = atrl.IW.from_formula("sbp ~ hba1c + age + sex", source, target).fit()
    >>> results.params.round(2)
    Intercept      87.52
    sex[T.Male]     1.27
    hba1c           2.30
    age             0.51
    dtype: float64
    """

    _estimator = "IW"


class IMP(Model):
    """Imputation: the target's regression, averaged over the unmeasured covariates.

    Solves ``mean_target[psi] = 0``, where ``psi = E[phi | y, z]``. Consistent if the
    imputation model is right.

    Here ``phi`` is a row's score, ``y`` the outcome and ``z`` the shared covariates. The
    average is over the whole imputed distribution, so no values are drawn or filled in.

    See Also
    --------
    DR : Also consistent if only the density ratio is right.
    LinearImputer : The default imputation model for a continuous covariate.

    Examples
    --------
    >>> import atrl
    >>> data = atrl.datasets.load_nhanes()
    >>> source = data[data.active == 1]
    >>> target = data[data.active == 0].drop(columns="hba1c")
    >>> results = atrl.IMP.from_formula("sbp ~ hba1c + age + sex", source, target).fit()
    >>> results.params.round(2)
    Intercept      83.73
    sex[T.Male]    -0.12
    hba1c           3.07
    age             0.51
    dtype: float64
    """

    _estimator = "IMP"


class DR(Model):
    """The doubly robust estimator: imputation, corrected by the weighted source.

    Solves ``mean_source[w (phi - psi)] + mean_target[psi] = 0``. Consistent if either the
    density ratio or the imputation model is right, and efficient if both are.

    Here ``phi`` is a row's score, ``psi`` is its expectation given the outcome and the shared
    covariates, and ``w`` is the target's density of those variables over the source's.

    See Also
    --------
    IW : Uses only the density ratio.
    IMP : Uses only the imputation model.
    Results : What a fit gives.

    Examples
    --------
    Two parts of NHANES stand in for the studies, and the target lacks HbA1c.

    >>> import atrl
    >>> data = atrl.datasets.load_nhanes()
    >>> source = data[data.active == 1]
    >>> target = data[data.active == 0].drop(columns="hba1c")
    >>> results = atrl.DR.from_formula("sbp ~ hba1c + age + sex", source, target).fit()
    >>> results.params.round(2)
    Intercept      85.18
    sex[T.Male]    -0.12
    hba1c           2.71
    age             0.52
    dtype: float64
    """

    _estimator = "DR"
