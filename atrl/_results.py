"""What a fit returns."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Literal, NoReturn

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from statsmodels.base.wrapper import ResultsWrapper
from statsmodels.stats.contrast import ContrastResults

from atrl._checks.backtest import Backtest, backtest
from atrl._checks.diagnostics import Diagnostics, diagnose
from atrl._checks.sensitivity import Sensitivity, sensitivity
from atrl._checks.validation import Validation, validate
from atrl._core import storage
from atrl._core.arrays import Array
from atrl._errors import AtrlError, DataError, check_between, check_choice
from atrl._fitting.estimate import FittedModel
from atrl._fitting.reported import FORMAT, ReportedFit
from atrl._formula.encoding import as_frame
from atrl._formula.parsing import caller_namespace
from atrl._frames.frames import DataFrame
from atrl._frames.survey import SurveyDesign
from atrl._post import hypotheses
from atrl._post.hypotheses import Hypothesis
from atrl._report.summary import ratio_name, summarise
from atrl._report.tables import Summary


@dataclass(frozen=True)
class _SavedModel:
    """What table-making packages ask of ``results.model``."""

    _estimator: str
    endog_names: str
    exog_names: list[str]


class Results(ResultsWrapper):
    """A fitted model, as returned by ``fit`` and `load`.

    Results are immutable: each attribute gives a fresh pandas object. They can be pickled
    and copied, but a pickle holds participants' rows and is tied to one version of atrl.
    To store or share results, use `save`.
    """

    # stargazer knows statsmodels' results by this base. None of its forwarding is wanted.
    __getattribute__ = object.__getattribute__
    __dir__ = object.__dir__
    _reported: ReportedFit
    _fit: FittedModel | None
    _model: Any

    def __init__(self, reported: ReportedFit, fit: FittedModel | None, model: Any) -> None:
        self.__dict__.update(_reported=reported, _fit=fit, _model=model)

    def __setattr__(self, name: str, value: Any) -> NoReturn:
        raise AttributeError("Results are immutable. Fit again with other options.")

    def __delattr__(self, name: str) -> NoReturn:
        raise AttributeError("Results are immutable. Fit again with other options.")

    def __repr__(self) -> str:
        return f"<atrl.{self._reported.estimator} results: {self._reported.formula}>"

    def _series(self, values: Array) -> pd.Series:
        return pd.Series(values, self._reported.names, copy=True)

    def _with_rows(self, what: str) -> FittedModel:
        if self._fit is None:
            raise DataError(
                f"{what} needs the fitted model and its rows, which a saved result does not "
                "hold. Fit the model again."
            )
        return self._fit

    @property
    def model(self) -> Any:
        """The model. That of a loaded result has only `endog_names` and `exog_names`."""
        reported = self._reported
        return self._model or _SavedModel(
            reported.estimator, reported.outcome, list(reported.names)
        )

    @property
    def params(self) -> pd.Series:
        """The coefficients in the target population."""
        return self._series(self._reported.params)

    @property
    def bse(self) -> pd.Series:
        """Their standard errors."""
        return self._series(np.linalg.norm(self._reported.root, axis=1))

    @property
    def tvalues(self) -> pd.Series:
        """The coefficients over their standard errors."""
        return self.params / self.bse

    @property
    def pvalues(self) -> pd.Series:
        """Two-sided p-values, from t if `use_t` and otherwise from the normal."""
        return hypotheses.two_sided(self.tvalues, hypotheses.degrees(self._reported))

    @property
    def cov_type(self) -> str:
        """Either ``"sandwich"`` or ``"bootstrap"``."""
        return self._reported.cov_type

    @property
    def use_t(self) -> bool:
        """Whether intervals and tests use t and F."""
        return self._reported.use_t

    @property
    def df_resid(self) -> float:
        """The degrees of freedom of t, and of the denominator of F."""
        return self._reported.df_resid

    @property
    def nobs_source(self) -> int:
        """The number of source rows used."""
        return self._reported.source.used

    @property
    def nobs_target(self) -> int:
        """The number of target rows used."""
        return self._reported.target.used

    @property
    def nobs(self) -> int:
        """The number of rows used in both samples."""
        return self.nobs_source + self.nobs_target

    @property
    def weights(self) -> pd.Series | None:
        """The density ratio on the source rows used, without sampling weights. None for IMP."""
        fit = self._with_rows("weights")
        source = fit.encoded.source
        w = fit.w
        return None if w is None else pd.Series(w, source.frame.index(source.used), name="weights")

    @property
    def density_ratio_params(self) -> pd.Series | None:
        """``eta`` in ``w = exp(d'eta)``. None for IMP and for a learner."""
        table = self._reported.ratio_params
        return None if table is None else table.iloc[:, 0].copy().rename(None)

    @property
    def imputation_params(self) -> pd.DataFrame | None:
        """A column of coefficients for each imputed mean, log odds and modelled log variance.

        None for IW and for a learner.
        """
        table = self._reported.imputation_params
        return None if table is None else table.copy()

    @property
    def boot_params(self) -> pd.DataFrame | None:
        """The bootstrap replicates that succeeded, by number. None after the sandwich."""
        table = self._reported.replicates
        return None if table is None else table.dropna().copy()

    def cov_params(self) -> pd.DataFrame:
        """Return the covariance matrix of the coefficients."""
        reported = self._reported
        return pd.DataFrame(reported.root @ reported.root.T, reported.names, reported.names)

    def conf_int(
        self, alpha: float = 0.05, *, method: Literal["wald", "percentile"] = "wald"
    ) -> pd.DataFrame:
        """Return confidence intervals.

        Parameters
        ----------
        alpha : float
            The level is ``1 - alpha``.
        method : {"wald", "percentile"}
            The estimate plus and minus a multiple of its standard error or, after a
            bootstrap, quantiles of the replicates.

        Returns
        -------
        DataFrame
            The lower end in column 0 and the upper in column 1, as in statsmodels.
        """
        check_choice("method", method, ("wald", "percentile"))
        check_between("alpha", alpha, 0, 1)
        if method == "wald":
            half = hypotheses.critical_value(alpha, hypotheses.degrees(self._reported)) * self.bse
            return pd.DataFrame({0: self.params - half, 1: self.params + half})
        if (replicates := self.boot_params) is None:
            raise AtrlError('Percentile intervals need fit(cov_type="bootstrap").')
        return replicates.quantile([alpha / 2, 1 - alpha / 2]).T.set_axis([0, 1], axis=1)

    def predict(self, newdata: DataFrame) -> pd.Series:
        """Predict the mean outcome from the target's regression.

        Parameters
        ----------
        newdata : DataFrame or dict
            Every covariate of the formula, the unmeasured ones too. For a model made from
            matrices, an array with the columns of `exog` will do.

        Returns
        -------
        Series
            On the outcome's scale, with NaN for a row that lacks a covariate.
        """
        prepared = self._with_rows("predict").prepared
        reported = self._reported
        frame = as_frame(newdata, reported.names if self._model._from_matrices else None)
        formulas = prepared.formulas
        for name in formulas.unmeasured:
            if name not in frame:
                raise frame.absent(name, "a covariate", "Give the value to predict at.")
        codes = (code for term in formulas.terms for code in term)
        new = prepared.encoded.encoding.read(frame, codes)
        predicted = np.full(len(frame), np.nan)
        if len(new):
            design = new.matrix(prepared.design.columns)
            predicted[new.used] = reported.family.inverse_link(reported.params @ design)
        return pd.Series(predicted, frame.index())

    def t_test(self, r_matrix: Hypothesis, *, use_t: bool | None = None) -> ContrastResults:
        """Test linear restrictions one at a time.

        Parameters
        ----------
        r_matrix : str, array_like or tuple
            Such as ``"hba1c = 0, energy = 0"``, a matrix R, or a pair (R, q) for R b = q.
        use_t : bool, optional
            Whether to use t or the normal. By default as the fit does.

        Returns
        -------
        statsmodels.stats.contrast.ContrastResults
        """
        return hypotheses.t_test(self._reported, r_matrix, self.use_t if use_t is None else use_t)

    def wald_test(
        self, r_matrix: Hypothesis, *, use_f: bool | None = None, scalar: bool = True
    ) -> ContrastResults:
        """Test linear restrictions jointly.

        Parameters
        ----------
        r_matrix : str, array_like or tuple
            As in `t_test`.
        use_f : bool, optional
            Whether to use F or chi-squared. By default F if `use_t`.
        scalar : bool
            Accepted for code written for statsmodels. The statistic is always a scalar.

        Returns
        -------
        statsmodels.stats.contrast.ContrastResults

        Raises
        ------
        EstimationError
            If there are more restrictions than their covariance has rank.
        """
        return hypotheses.wald_test(
            self._reported, r_matrix, self.use_t if use_f is None else use_f
        )

    def f_test(self, r_matrix: Hypothesis) -> ContrastResults:
        """Test linear restrictions jointly, by F on `df_resid` degrees of freedom.

        Parameters
        ----------
        r_matrix : str, array_like or tuple
            As in `t_test`.

        Returns
        -------
        statsmodels.stats.contrast.ContrastResults
        """
        return self.wald_test(r_matrix, use_f=True)

    def wald_test_terms(
        self,
        skip_single: bool = False,
        extra_constraints: Sequence[tuple[str, Any]] | None = None,
        combine_terms: Sequence[str] | None = None,
        scalar: bool = True,
    ) -> Any:
        """Test each term of the formula, all of its columns at once.

        Parameters
        ----------
        skip_single : bool
            Leave out the terms that have one column.
        extra_constraints : list of (name, r_matrix), optional
            Further tests for the table.
        combine_terms : list of str, optional
            For each string, also test together all terms whose names contain it.
        scalar : bool
            As in `wald_test`.

        Returns
        -------
        statsmodels.stats.contrast.WaldTestResults
        """
        return hypotheses.wald_test_terms(
            self._reported, skip_single, extra_constraints, combine_terms
        )

    def summary_frame(self, alpha: float = 0.05, *, eform: bool = False) -> pd.DataFrame:
        """Return the table of coefficients.

        Parameters
        ----------
        alpha : float
            Intervals have level ``1 - alpha``.
        eform : bool
            Give odds or rate ratios. The estimate and interval are exponentiated, the
            standard error follows by the delta method, and the test is unchanged.

        Returns
        -------
        DataFrame
            With columns ``coef``, ``std_err``, ``statistic``, ``pvalue``, ``ci_lower``
            and ``ci_upper``. With `eform` the first is ``odds_ratio`` or ``rate_ratio``.
        """
        first = "coef"
        estimate = self.params
        error = self.bse
        ends = self.conf_int(alpha)
        if eform:
            first = ratio_name(self._reported.family).replace(" ", "_")
            with np.errstate(over="ignore"):
                estimate = np.exp(estimate)
                ends = np.exp(ends)
            error = error * estimate
        columns = {first: estimate, "std_err": error, "statistic": self.tvalues}
        return pd.DataFrame(
            columns | {"pvalue": self.pvalues, "ci_lower": ends[0], "ci_upper": ends[1]}
        )

    def summary(self, alpha: float = 0.05, *, eform: bool = False) -> Summary:
        """Return the report of the fit.

        Parameters
        ----------
        alpha : float
            Intervals have level ``1 - alpha``.
        eform : bool
            Show odds or rate ratios.

        Returns
        -------
        Summary
            It prints as text, renders in a notebook, and exports to HTML, LaTeX and CSV.
        """
        return summarise(self._reported, self.summary_frame(alpha, eform=eform), alpha, eform)

    def diagnostics(self) -> Diagnostics:
        """Check the weights, the overlap and both nuisance models.

        None of these checks can show that the invariance assumption holds.

        Returns
        -------
        Diagnostics
        """
        return diagnose(self._with_rows("diagnostics()"))

    def sensitivity(
        self,
        deltas: ArrayLike,
        *,
        along: str | None = None,
        variance_ratio: float = 1,
        variable: str | None = None,
    ) -> Sensitivity:
        """Refit as if, given (y, z), the target's x were the source's plus ``delta * h``.

        Parameters
        ----------
        deltas : array_like
            Shifts, in units of the imputed form of x for each unit of h. For a categorical
            x they shift the log odds of every level against the first.
        along : str, optional
            The term h: a coefficient's name, or an expression in the model's shared
            variables. By default the outcome; a constant shift moves only the intercept.
        variance_ratio : float
            The target's residual variance of x over the source's.
        variable : str, optional
            Which unmeasured variable to shift, if there are several.

        Returns
        -------
        Sensitivity
        """
        fit = self._with_rows("sensitivity()")
        caller = caller_namespace(0)
        return sensitivity(fit, self._reported, deltas, along, variance_ratio, variable, caller)

    def backtest(self, by: str | Sequence[str]) -> Backtest:
        """Try the transfer within the source, where the answer is known.

        Each group in turn has its unmeasured variables masked and borrowed from the rest.

        Parameters
        ----------
        by : str or list of str
            Grouping columns of the source that the model does not use. Each column is
            taken by itself; to cross two, make a column of their combinations.

        Returns
        -------
        Backtest
        """
        return backtest(self._with_rows("backtest()"), self._reported, by)

    def validate(self, data: DataFrame, *, design: SurveyDesign | None = None) -> Validation:
        """Test the invariance assumption on target rows where x was measured after all.

        Parameters
        ----------
        data : DataFrame
            Target rows with the unmeasured variables. Incomplete ones are left out and
            counted, so a survey's whole frame can be passed.
        design : SurveyDesign, optional
            The design of `data`. By default the model's `target_design`.

        Returns
        -------
        Validation
        """
        fit = self._with_rows("validate()")
        return validate(fit, data, design or self._model._target_design)

    def save(self, path: storage.PathLike) -> None:
        """Write the results as JSON, atomically and without any participant's row.

        Parameters
        ----------
        path : str or path
            The file to write or replace.
        """
        storage.write(path, FORMAT, self._reported.content())

    @classmethod
    def load(cls, path: storage.PathLike) -> "Results":
        """Do the same as `atrl.load`."""
        # Replaces the base class's loader, which would unpickle.
        return cls(storage.read(path, FORMAT, ReportedFit.from_fields), None, None)


def load(path: storage.PathLike) -> Results:
    """Read saved results. Nothing in the file is evaluated.

    Parameters
    ----------
    path : str or path
        A file written by `Results.save`.

    Returns
    -------
    Results
        With the same estimates, summary, intervals, replicates and tests. `predict`,
        `weights` and the checks need the fitted model, and say so.
    """
    return Results.load(path)
