"""The part of the results that a saved file holds too."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Literal, NoReturn

import numpy as np
import pandas as pd
from statsmodels.base.wrapper import ResultsWrapper

from atrl._core.arrays import Array
from atrl._errors import AtrlError, DataError, check_between, check_choice
from atrl._fitting.analysis import FittedAnalysis
from atrl._fitting.reported import ReportedFit
from atrl._habits import answers_habits, no_attribute
from atrl._post import hypotheses
from atrl._report.plots import choose_terms
from atrl._report.summary import ratio_name, summarise
from atrl._report.tables import Summary


@dataclass(frozen=True)
class _SavedModel:
    """What table-making packages ask of ``results.model``."""

    _estimator: str
    endog_names: str
    exog_names: list[str]


class Estimates(ResultsWrapper):
    """The estimates, their intervals and their tables."""

    # stargazer knows statsmodels' results by this base. None of its forwarding is wanted.
    __getattribute__ = object.__getattribute__
    __dir__ = object.__dir__
    _reported: ReportedFit
    _analysis: FittedAnalysis | None
    _model: Any

    def __init__(self, reported: ReportedFit, analysis: FittedAnalysis | None, model: Any) -> None:
        self.__dict__.update(_reported=reported, _analysis=analysis, _model=model)

    def __setattr__(self, name: str, value: Any) -> NoReturn:
        raise AttributeError("Results are immutable. Fit again with other options.")

    def __delattr__(self, name: str) -> NoReturn:
        raise AttributeError("Results are immutable. Fit again with other options.")

    def __getattr__(self, name: str) -> NoReturn:
        if isinstance(found := getattr(type(self), name, None), property):
            found.__get__(self)  # raises what it did before, which says why
        raise no_attribute(name)

    def __repr__(self) -> str:
        return f"<atrl.{self._reported.estimator} results: {self._reported.formula}>"

    def _series(self, values: Array) -> pd.Series:
        return pd.Series(values, self._reported.names, copy=True)

    def _with_rows(self, what: str) -> FittedAnalysis:
        if self._analysis is None:
            raise DataError(
                f"{what} needs the fitted model and its rows, which a saved result does not "
                "hold, nor one pooled from saved results. Call it on a model that you fit here."
            )
        return self._analysis

    def _named(self, cols: Sequence[int | str]) -> list[str]:
        names = self._reported.names
        wanted = np.atleast_1d(np.array(cols, dtype=object))
        by_place = dict(enumerate(names * 2, -len(names)))
        if len(wanted) == len(names) and all(isinstance(c, bool | np.bool_) for c in wanted):
            return [name for name, keep in zip(names, wanted, strict=True) if keep]
        return choose_terms([by_place.get(col) or str(col) for col in wanted], names)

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
        """The coefficients' standard errors."""
        return self._series(np.linalg.norm(self._reported.root, axis=1))

    @property
    def tvalues(self) -> pd.Series:
        """The coefficients over their standard errors."""
        return self.params / self.bse.replace(0, np.nan)  # an exact effect has no test

    @property
    def pvalues(self) -> pd.Series:
        """Two-sided p-values, from t if `use_t` and otherwise from the normal."""
        return hypotheses.two_sided(self.tvalues, hypotheses.degrees(self._reported))

    @property
    def cov_type(self) -> str:
        """As in ``fit``, or ``"replicate"`` where a survey's replicate weights were used."""
        return self._reported.cov_type

    @property
    def use_t(self) -> bool:
        """Whether intervals and tests use t and F."""
        return hypotheses.uses_t(self._reported)

    @property
    def df_resid(self) -> float:
        """The degrees of freedom of t and F. Pooled results have fewer, for each test its own."""
        return self._reported.df_resid

    @property
    def nobs_source(self) -> int:
        """The number of source rows used."""
        return self._reported.rows_used[0]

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
        fit = self._with_rows("weights").single("weights")
        source = fit.encoded.source
        w = fit.w
        return None if w is None else pd.Series(w, source.frame.index(source.used), name="weights")

    @property
    def auxiliary(self) -> list[str]:
        """The auxiliary terms that the nuisance models used."""
        return list(self._reported.auxiliary)

    @property
    def frac_miss_info(self) -> pd.Series | None:
        """The fractions of missing information, after `pool_imputations`. Otherwise None."""
        reported = self._reported
        if reported.pooling is None:
            return None
        columns = reported.pooling.columns(reported.names, reported.root, reported.df_resid)
        return columns["FMI"].rename(None) if "FMI" in columns else None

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
        """The bootstrap replicates that succeeded, by number. None without a bootstrap."""
        table = self._reported.replicates
        return None if table is None else table.dropna().copy()

    @answers_habits
    def cov_params(self) -> pd.DataFrame:
        """Return the covariance matrix of the coefficients.

        Returns
        -------
        DataFrame
            With a row and a column for each coefficient.
        """
        reported = self._reported
        return pd.DataFrame(reported.root @ reported.root.T, reported.names, reported.names)

    @answers_habits
    def conf_int(
        self,
        alpha: float = 0.05,
        cols: Sequence[int | str] | None = None,
        *,
        method: Literal["wald", "percentile"] = "wald",
    ) -> pd.DataFrame:
        """Return confidence intervals.

        Parameters
        ----------
        alpha : float
            The level is ``1 - alpha``.
        cols : list of int or str, optional
            Only these coefficients, by position or by name.
        method : {"wald", "percentile"}
            The estimate plus and minus a multiple of its standard error or, after a
            bootstrap, quantiles of the replicates.

        Returns
        -------
        DataFrame
            The lower end in column 0 and the upper in column 1, as in statsmodels.

        Examples
        --------
        >>> results.conf_int(cols=["hba1c", "age"]).round(2)
                  0     1
        hba1c  1.52  3.91
        age    0.48  0.56
        """
        check_choice("method", method, ("wald", "percentile"))
        check_between("alpha", alpha, 0, 1)
        if cols is not None:
            return self.conf_int(alpha, method=method).loc[self._named(cols)]
        if method == "wald":
            half = hypotheses.critical_value(alpha, hypotheses.degrees(self._reported)) * self.bse
            return pd.DataFrame({0: self.params - half, 1: self.params + half})
        if (replicates := self.boot_params) is None:
            if self.frac_miss_info is not None:
                raise AtrlError('Pooled imputations have no replicates. Use method="wald".')
            raise AtrlError('Percentile intervals need fit(cov_type="bootstrap"), not calibrated.')
        return replicates.quantile([alpha / 2, 1 - alpha / 2]).T.set_axis([0, 1], axis=1)

    @answers_habits
    def summary_frame(self, alpha: float = 0.05, *, eform: bool = False) -> pd.DataFrame:
        """Return the table of coefficients.

        Parameters
        ----------
        alpha : float
            Intervals have level ``1 - alpha``.
        eform : bool
            Give odds, rate or hazard ratios. The estimate and interval are exponentiated, the
            standard error follows by the delta method, and the test is unchanged.

        Returns
        -------
        DataFrame
            With columns ``coef``, ``std_err``, ``statistic``, ``pvalue``, ``ci_lower``
            and ``ci_upper``. With `eform` the first is ``odds_ratio``, ``rate_ratio``
            or ``hazard_ratio``.

        Examples
        --------
        >>> results.summary_frame().round(2)
                      coef  std_err  statistic  pvalue  ci_lower  ci_upper
        Intercept    85.18     3.17      26.87    0.00     78.96     91.39
        sex[T.Male]  -0.12     0.72      -0.16    0.87     -1.53      1.30
        hba1c         2.71     0.61       4.46    0.00      1.52      3.91
        age           0.52     0.02      25.34    0.00      0.48      0.56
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

    @answers_habits
    def summary(self, alpha: float = 0.05, *, eform: bool = False) -> Summary:
        """Return the report of the fit.

        Parameters
        ----------
        alpha : float
            Intervals have level ``1 - alpha``.
        eform : bool
            Show odds, risk, rate or hazard ratios.

        Returns
        -------
        Summary
            It prints as text, renders in a notebook, and exports to HTML, LaTeX and CSV.

        Examples
        --------
        >>> print(results.summary().tables[1])
        ==============================================================================
                              coef    std err         z    P>|z|     [0.025     0.975]
        ------------------------------------------------------------------------------
        Intercept          85.1768     3.1705    26.866    0.000    78.9628    91.3907
        sex[T.Male]        -0.1166     0.7228    -0.161    0.872    -1.5333     1.3002
        hba1c               2.7136     0.6084     4.460    0.000     1.5212     3.9060
        age                 0.5234     0.0207    25.344    0.000     0.4829     0.5639
        ==============================================================================
        """
        table = self.summary_frame(alpha, eform=eform)
        return summarise(self._reported, table, alpha, eform, hypotheses.degrees(self._reported))
