"""Predictions from the target's regression, with their intervals."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from atrl._core.arrays import Array
from atrl._equations.family import Family
from atrl._errors import AtrlError, DataError, counted, listing
from atrl._families.binomial import Binomial
from atrl._fitting.analysis import FittedAnalysis
from atrl._fitting.combining import Estimate
from atrl._fitting.reported import ReportedFit
from atrl._formula.designs import Column
from atrl._frames.frames import Frame
from atrl._habits import answers_habits
from atrl._post.hypotheses import critical_value
from atrl._post.risk_curves import checked_times
from atrl._post.risk_prediction import predicted_risks


@dataclass(frozen=True, repr=False, eq=False)
class Prediction:
    """Predicted means, as returned by `Results.get_prediction`.

    A row that lacks a covariate has NaN throughout.

    Examples
    --------
    >>> import atrl
    >>> data = atrl.datasets.load_nhanes()
    >>> source = data[data.active == 1]
    >>> target = data[data.active == 0].drop(columns="hba1c")
    >>> results = atrl.DR.from_formula("sbp ~ hba1c + age + sex", source, target).fit()
    >>> people = {"hba1c": [5, 8], "age": [60, 60], "sex": ["Female", "Female"]}
    >>> prediction = results.get_prediction(people)
    >>> prediction.predicted_mean.round(1)
    array([130.1, 138.3])
    >>> prediction.conf_int().round(1)
    array([[128.6, 131.7],
           [135.6, 141. ]])
    """

    _family: Family  # whose link the predictor is on
    _index: pd.Index
    _used: Array
    _predictor: Array
    _gradient: Array  # (parameters, rows used)
    _parameters: Estimate

    def _on_all_rows(self, values: Array) -> Array:
        result = np.full(len(self._used), np.nan)
        result[self._used] = values
        return result

    @property
    def _error(self) -> Array:
        return np.linalg.norm(self._gradient.T @ self._parameters.root, axis=1)

    @property
    def predicted_mean(self) -> Array:
        """The mean outcome of each row or, for a Cox model, its risk or relative hazard."""
        return self._on_all_rows(self._family.inverse_link(self._predictor))

    @property
    def se_mean(self) -> Array:
        """The standard error of each mean, by the delta method."""
        return self._on_all_rows(self._family.link_slope(self._predictor) * self._error)

    @answers_habits
    def conf_int(self, alpha: float = 0.05) -> Array:
        """Return intervals for the means, which are made on the scale of the link.

        Parameters
        ----------
        alpha : float
            The level is ``1 - alpha``.

        Returns
        -------
        ndarray
            The lower end in column 0 and the upper in column 1, as in statsmodels.
        """
        half = margin_of_error(self._parameters, self._gradient.T, alpha)
        ends = (self._family.inverse_link(self._predictor + step) for step in (-half, half))
        return np.column_stack([self._on_all_rows(end) for end in ends])

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return the means, their standard errors and their intervals.

        Parameters
        ----------
        alpha : float
            Intervals have level ``1 - alpha``.

        Returns
        -------
        DataFrame
            With statsmodels' columns ``mean``, ``mean_se``, ``mean_ci_lower`` and
            ``mean_ci_upper``, and the index of the new data.
        """
        values = np.column_stack([self.predicted_mean, self.se_mean, self.conf_int(alpha)])
        return pd.DataFrame(
            values, self._index, ["mean", "mean_se", "mean_ci_lower", "mean_ci_upper"]
        )

    def __repr__(self) -> str:
        return f"<atrl prediction of {counted(len(self._used), 'row')}: see summary_frame()>"


def margin_of_error(estimate: Estimate, contrasts: Array, alpha: float) -> Array:
    """The half-width of each contrast's interval, which is zero for a contrast of nothing."""
    errors = np.linalg.norm(contrasts @ estimate.root, axis=1)
    half = np.zeros(len(errors))
    some = errors > 0
    half[some] = critical_value(alpha, estimate.df(contrasts[some])) * errors[some]
    return half


def _given_offset(name: str, values: ArrayLike, rows: int) -> Array:
    """An ``exposure`` or an ``offset`` on the scale of the link, for each new row."""
    try:
        numbers = np.broadcast_to(np.asarray(values, dtype=float), rows)
    except (TypeError, ValueError):
        raise AtrlError(f"{name} must be one number, or one for each of the new rows.") from None
    if np.isinf(numbers).any() or (name == "exposure" and (numbers <= 0).any()):
        raise DataError(f"{name} must be finite{' and above 0' * (name == 'exposure')}.")
    return np.log(numbers) if name == "exposure" else numbers


def predict(
    analysis: FittedAnalysis,
    reported: ReportedFit,
    frame: Frame,
    exposure: ArrayLike | None = None,
    offset: ArrayLike | None = None,
    time: float | None = None,
) -> Prediction:
    """Encode new rows, to predict for them."""
    prepared = analysis.first.prepared
    times = None if time is None else checked_times(analysis, time, "time")
    formulas = prepared.formulas
    offsets = formulas.special.offsets
    arguments = {"exposure": exposure, "offset": offset}
    given = [_given_offset(k, v, len(frame)) for k, v in arguments.items() if v is not None]
    if given and len(given) != len(offsets):
        raise AtrlError(
            f"The model's offsets are {listing(offsets)}. Give their columns in the new data, and "
            "leave out exposure= and offset=."
            if offsets
            else "The model has no exposure or offset, so leave those arguments out."
        )
    offsets = () if given else offsets
    is_time = reported.family.person_time and len(offsets) == 1
    fix = "Add it or, for one unit of time, pass exposure=1." * is_time
    needed = {
        **dict.fromkeys(formulas.variables([offsets]), ("an offset", fix)),
        **dict.fromkeys(formulas.unmeasured, ("a covariate", "Give the value to predict at.")),
    }
    strata = () if time is None else formulas.special.strata
    needed |= dict.fromkeys(formulas.variables([strata]), ("a stratum", "A risk depends on it."))
    for name, why in needed.items():
        if name not in frame:
            raise frame.absent(name, *why)
    new = prepared.encoded.encoding.read(frame, [*formulas.regression_codes, *offsets, *strata])
    columns = [*prepared.design.columns, *(Column(code, ((code, 0),)) for code in offsets)]
    matrix = new.matrix(columns) if len(new) else np.zeros((len(columns), 0))
    design, rest = np.split(matrix, [len(reported.names)])
    total = rest.sum(axis=0) + sum(values[new.used] for values in given)
    rows = frame.index(), new.used
    if times is None or not len(new):
        predictor = reported.params @ design + total
        return Prediction(reported.family, *rows, predictor, design, reported.estimate)
    risks, gradient, estimate = predicted_risks(analysis, new, design, total, times[0])
    risks = risks.clip(0, 1)
    with np.errstate(divide="ignore"):
        log_odds = np.log(risks) - np.log1p(-risks)
    slopes = np.divide(gradient, risks * (1 - risks), out=0 * gradient, where=np.isfinite(log_odds))
    return Prediction(Binomial(), *rows, log_odds, slopes, estimate)
