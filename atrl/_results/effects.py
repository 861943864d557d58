"""The results' predictions, and the effects that are made from them."""

from collections.abc import Mapping, Sequence
from typing import Literal, NoReturn

import pandas as pd
from numpy.typing import ArrayLike

from atrl._errors import AtrlError
from atrl._formula.encoding import as_frame
from atrl._frames.containers import DataFrame
from atrl._habits import answers_habits
from atrl._post.dose_response import DoseResponse, dose_response
from atrl._post.e_values import e_values
from atrl._post.margins import MarginalEffects, Margins, marginal_effects, margins
from atrl._post.prediction import Prediction, predict
from atrl._post.risk_curves import RiskCurves, risk_curves, risk_margins
from atrl._post.table_one import TableOne, table_one
from atrl._results.estimates import Estimates


class Effects(Estimates):
    """What the coefficients mean on the outcome's scale."""

    def _predict(
        self,
        what: str,
        newdata: DataFrame,
        exog: DataFrame,
        exposure: ArrayLike | None,
        offset: ArrayLike | None,
        time: float | None = None,
    ) -> tuple[Prediction, pd.Index]:
        analysis = self._with_rows(what)
        if (newdata is None) == (exog is None):
            raise AtrlError(
                f"{what} takes one frame of new rows, as newdata or as exog. The target's own rows "
                "lack the borrowed covariate, so give values of it, or use margins() for averages."
            )
        names = self._reported.names if getattr(self._model, "_from_matrices", False) else None
        frame = as_frame(exog if newdata is None else newdata, names)
        return predict(analysis, self._reported, frame, exposure, offset, time), frame.index()

    @answers_habits
    def predict(
        self,
        newdata: DataFrame = None,
        *,
        exog: DataFrame = None,
        exposure: ArrayLike | None = None,
        offset: ArrayLike | None = None,
    ) -> pd.Series:
        """Predict the mean outcome from the target's regression.

        Parameters
        ----------
        newdata : DataFrame or dict
            Every covariate of the formula, the unmeasured ones too, and any offset. For a
            model made from matrices, an array with the columns of `exog` will do.
        exog : DataFrame or dict
            statsmodels' name for `newdata`.
        exposure, offset : float or array_like, optional
            The person-time, or an offset on the scale of the link, in place of its column.

        Returns
        -------
        Series
            On the outcome's scale, with NaN for a row that lacks a covariate. For a Cox model
            it is the hazard relative to that of someone whose columns are all zero.

        Examples
        --------
        >>> people = {"hba1c": [5, 8], "age": [60, 60], "sex": ["Female", "Female"]}
        >>> results.predict(people).round(1)
        0    130.1
        1    138.3
        dtype: float64
        """
        prediction, index = self._predict("predict", newdata, exog, exposure, offset)
        return pd.Series(prediction.predicted_mean, index)

    @answers_habits
    def get_prediction(
        self,
        newdata: DataFrame = None,
        *,
        exog: DataFrame = None,
        exposure: ArrayLike | None = None,
        offset: ArrayLike | None = None,
        time: float | None = None,
    ) -> Prediction:
        """Predict the mean outcome, with standard errors and intervals.

        Parameters
        ----------
        newdata, exog : DataFrame or dict
            As in `predict`.
        exposure, offset : float or array_like, optional
            As in `predict`.
        time : float, optional
            For a Cox model: predict the risk by this time, or with ``competing=`` the cumulative
            incidence, of someone whose covariates stay as they are in her row.

        Returns
        -------
        Prediction

        Examples
        --------
        >>> people = {"hba1c": [5, 8], "age": [60, 60], "sex": ["Female", "Female"]}
        >>> results.get_prediction(people).summary_frame().round(1)
            mean  mean_se  mean_ci_lower  mean_ci_upper
        0  130.1      0.8          128.6          131.7
        1  138.3      1.4          135.6          141.0
        """
        return self._predict("get_prediction", newdata, exog, exposure, offset, time)[0]

    def margins(
        self,
        variable: str,
        at: ArrayLike | None = None,
        by: str | None = None,
        *,
        time: float | None = None,
        alpha: float = 0.05,
    ) -> Margins:
        """Estimate the target's mean outcome if everyone had one value of a variable.

        For a binary outcome these are adjusted risks, risk differences and risk ratios. They
        follow the fit's designs and covariance type.

        Parameters
        ----------
        variable : str
            The column of a covariate, shared or borrowed.
        at : list, optional
            Its values. By default the levels that at least five people hold or, for a
            measurement, round values near the target's quartiles.
        by : str, optional
            A shared variable of the model, within whose groups to average.
        time : float
            For a Cox model, which needs it: the means are the risks by this time or, with
            ``competing=``, the cumulative incidences. It must lie within the target's follow-up.
        alpha : float
            Intervals have level ``1 - alpha``.

        Returns
        -------
        Margins

        Examples
        --------
        >>> results.margins("hba1c", at=[5, 6, 7]).means.round(1)
               estimate  std_err  ci_lower  ci_upper
        hba1c
        5         126.6      0.6     125.4     127.8
        6         129.3      0.4     128.5     130.1
        7         132.0      0.8     130.4     133.6
        """
        analysis = self._with_rows("margins()")
        if time is None:
            return margins(analysis, self._reported, variable, at, by, alpha)
        return risk_margins(analysis, self._reported, variable, at, by, time, alpha)

    def risk_curves(
        self,
        variable: str,
        at: ArrayLike | None = None,
        times: ArrayLike | None = None,
        *,
        alpha: float = 0.05,
    ) -> RiskCurves:
        """Estimate the target's risk over time if everyone had one value of a variable.

        It is for a Cox model. With ``competing=``, the curves are cumulative incidences. Their
        errors include those of the baseline hazard and of the averaging.

        Parameters
        ----------
        variable : str
            The column of a covariate, shared or borrowed.
        at : list, optional
            Its values, by default as in `margins`.
        times : list of float, optional
            Within the target's follow-up. By default up to 100 round times, for as long as ten
            people are at risk.
        alpha : float
            Intervals have level ``1 - alpha``.

        Returns
        -------
        RiskCurves
            Its page has an example.

        See Also
        --------
        margins : The risks by one time, within groups too.
        """
        analysis = self._with_rows("risk_curves()")
        return risk_curves(analysis, self._reported, variable, at, times, alpha)

    def get_margeff(
        self,
        at: Literal["overall"] = "overall",
        method: Literal["dydx"] = "dydx",
        **unknown: NoReturn,
    ) -> MarginalEffects:
        """Estimate each column's marginal effect, averaged over the target.

        Parameters
        ----------
        at : {"overall"}
            As in statsmodels. For effects at chosen values, use `margins`.
        method : {"dydx"}
            As in statsmodels, whose default also takes an indicator's slope as a derivative.

        Returns
        -------
        MarginalEffects

        Examples
        --------
        In a linear model without products, these are the coefficients.

        >>> results.get_margeff().margeff.round(2)
        sex[T.Male]   -0.12
        hba1c          2.71
        age            0.52
        dtype: float64
        """
        given: list[object] = [*unknown.values()]
        are_defaults = all(value is None or value is False for value in given)
        if (str(at), str(method)) != ("overall", "dydx") or not are_defaults:
            raise AtrlError(
                "get_margeff() gives slopes averaged over the target, as statsmodels' defaults do. "
                "For the change between levels, or at chosen values, use margins(variable, at=...)."
            )
        return marginal_effects(self._with_rows("get_margeff()"), self._reported)

    def dose_response(
        self,
        variable: str,
        at: ArrayLike | None = None,
        reference: object = None,
        *,
        given: Mapping[str, object] | None = None,
        alpha: float = 0.05,
    ) -> DoseResponse:
        """Trace a variable's effect against a reference value, through all its terms at once.

        Parameters
        ----------
        variable : str
            The column of a covariate, shared or borrowed.
        at : list, optional
            Its values. By default the levels that at least five people hold, or a grid over the
            middle 95% of the target.
        reference : optional
            The value to compare with. By default the first level, or about the median.
        given : dict, optional
            Values of covariates that it interacts with. Shared ones that are not given are
            averaged over the target.
        alpha : float
            Intervals have level ``1 - alpha``.

        Returns
        -------
        DoseResponse
            With ratios where the family has them, and otherwise differences.

        Examples
        --------
        >>> results.dose_response("hba1c", at=[6, 7, 8], reference=5).table.round(2)
               estimate  std_err  ci_lower  ci_upper
        hba1c
        6          2.71     0.61      1.52      3.91
        7          5.43     1.22      3.04      7.81
        8          8.14     1.83      4.56     11.72
        """
        fits = list(self._with_rows("dose_response()").fits.values())
        return dose_response(fits, self._reported, variable, at, reference, given, alpha)

    def e_values(self, rare: bool | None = None) -> pd.DataFrame:
        """Find how strong a confounder that neither study measured must be to explain each ratio.

        The E-value (VanderWeele and Ding, 2017) is the least risk ratio that such a confounder
        would need with both the exposure and the outcome, given the model's covariates. It does
        not cover a failure of invariance, for which see `sensitivity`.

        Parameters
        ----------
        rare : bool, optional
            Whether under 15% of the population has the outcome by the end of follow-up. If not,
            an odds or hazard ratio is first converted to about the risk ratio. By default the
            target's share of events decides, so give it for a case-control study, or where many
            leave early. Risk and rate ratios are never converted.

        Returns
        -------
        DataFrame
            By coefficient, the E-value of the ``estimate``, and of the ``limit`` of its 95%
            interval that is nearer 1, which is 1 if the interval holds 1. A measurement's is for
            one unit of its column. The intercept has no row, and a coefficient that does not
            compare two groups, such as a product or a piece of a spline, has NaN.
            ``attrs["rare"]`` is what was assumed.

        Raises
        ------
        AtrlError
            For a linear model, or if `rare` is not given and the results cannot tell it.

        Examples
        --------
        >>> import statsmodels.api as sm
        >>> odds = atrl.DR.from_formula(
        ...     "diabetes ~ I(bmi / 5) + I(age / 10)",
        ...     source,
        ...     target.drop(columns="bmi"),
        ...     family=sm.families.Binomial(),
        ... ).fit()
        >>> odds.e_values().round(2)
                     estimate  limit
        I(bmi / 5)       1.67   1.53
        I(age / 10)      1.98   1.88
        """
        return e_values(self._reported, self.conf_int(), rare)

    def table_one(
        self,
        variables: Sequence[str] | None = None,
        *,
        labels: Mapping[str, str] | None = None,
        by: str | None = None,
    ) -> TableOne:
        """Describe the source, the weighted source and the target side by side.

        Several sources are described together. With a measured subsample, its rows stand in
        the source's place. Survival times and events are those that were analysed, after any
        censoring of the source.

        Parameters
        ----------
        variables : list of str, optional
            Columns of the frames. By default those of the model, auxiliaries included.
        labels : dict, optional
            What to call them in the printed table.
        by : str, optional
            A column such as the exposure. Each sample then gets a table of its own, with a
            column for each group.

        Returns
        -------
        TableOne

        Examples
        --------
        >>> table = results.table_one(["age", "bmi"]).table
        >>> table[["difference", "weighted_difference"]].abs().round(2)
                        difference  weighted_difference
        variable level
        age                   0.38                 0.00
        bmi                   0.18                 0.15
        """
        analysis = self._with_rows("table_one()")
        fits = list(analysis.each("table_one()").values())[: len(analysis.weights)]
        return table_one(fits, analysis.weights, variables, labels, by)
