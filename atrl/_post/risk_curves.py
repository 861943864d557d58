"""Standardised risks by a time, and their curves."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from atrl._core.arrays import Array
from atrl._covariance.statistic import Statistic
from atrl._errors import AtrlError, DataError, check_between, listing, warn
from atrl._families.binomial import Binomial
from atrl._fitting.analysis import FittedAnalysis
from atrl._fitting.estimate import FittedModel
from atrl._fitting.reported import ReportedFit
from atrl._frames.labels import Name
from atrl._post.averages import WholeDesign
from atrl._post.margins import Margins, estimated, groups_of, margin_tables, same_groups
from atrl._post.risks import (
    HazardModel,
    StandardisedRisks,
    interval_ends,
    with_full_grid,
)
from atrl._post.settings import as_values, check_covariate, default_values, encode_values
from atrl._prepare.follow_up import follow_up
from atrl._prepare.people import changing, spell_view
from atrl._report import risk_curves as report
from atrl._report.numbers import magnitude
from atrl._report.plots import Axes, Figure
from atrl._report.risk_curves import RiskLabels
from atrl._report.tables import Exportable, Summary

MAX_RISKS = 1000
LEAST_AT_RISK = 10  # people in the target, where the default times end
ENDED_EARLY = 0.1  # of the target, that may be in strata whose follow-up has ended


def checked_times(analysis: FittedAnalysis, times: object, name: str) -> Array:
    """The times in order, once they are known to lie within the follow-up."""
    if analysis.first.prepared.formulas.special.exit is None:
        raise AtrlError(
            "A risk by a given time needs a Cox model, whose outcome is Surv(time, event). For "
            "this model, use margins() or get_prediction() with no time."
        )
    values = np.atleast_1d(np.asarray(times))
    is_numeric = values.dtype.kind in "iuf" and values.ndim == 1 and len(values) > 0
    if not is_numeric or not (values >= 0).all() or (name == "time" and np.asarray(times).ndim):
        what = "one number" if name == "time" else "numbers"
        raise AtrlError(f"{name} must be {what} of 0 or more, in the units of the outcome's time.")
    for fit in analysis.borrowing:
        encoded = fit.encoded
        own = follow_up(encoded)
        assert own is not None
        # IW has only the source's events to go on.
        for sample in encoded.samples[fit.prepared.equations.imputed :][::-1]:
            last = own.exit[sample.at].max()
            if values.max() > last * (1 + 1e-9):
                digits = 1 - magnitude(last)
                shown = np.floor(last * 10.0**digits + 1e-9) / 10.0**digits
                raise DataError(
                    f"{name} = {values.max():g} is beyond the {sample.label}'s follow-up, where "
                    f"the hazard is unknown. Choose a time up to {shown:g}, in the units of "
                    f"{encoded.formulas.special.exit!r}."
                )
    assert own is not None
    exit, stratum = own.exit[encoded.in_target], own.stratum[encoded.in_target]
    # A stratum in which everyone had an event has no risk left to add.
    ends = pd.Series(exit).groupby(stratum).transform("max").to_numpy()
    ended = fit.prepared.target.rows.times[3:5].max(axis=0) > 0
    early = np.isin(stratum, stratum[(exit == ends) & ~ended & (ends < values.max() * (1 - 1e-9))])
    if (share := encoded.target.weights @ early) > ENDED_EARLY:
        warn(
            f"{share:.0%} of the target is in strata whose follow-up ends before {values.max():g}, "
            "so the risk by then is too low. Choose an earlier time."
        )
    return np.unique(values.astype(float))


def _default_times(analysis: FittedAnalysis) -> Array:
    """Up to a hundred round times, for as long as several people are at risk."""
    last, first = np.inf, 0.0
    for fit in analysis.borrowing:
        times = follow_up(fit.encoded)
        if times is None:
            return np.ones(1)
        for sample in fit.encoded.samples[fit.prepared.equations.imputed :]:
            order = np.argsort(-times.exit[sample.at])
            place = np.cumsum(sample.people[order]).searchsorted(min(LEAST_AT_RISK, len(order)))
            last = min(last, times.exit[sample.at][order[place]])
        first = 0 if times.entry is None else times.entry[fit.encoded.in_target].min()
    unit = 10.0 ** magnitude(max(last - first, 1e-100) / 100)
    step = next(unit * k for k in (1, 2, 5, 10) if (last - first) / (unit * k) <= 100 + 1e-9)
    counts = np.arange(np.floor(first / step) + 1, np.floor(last / step + 1e-9) + 1)
    return np.round(counts * step, 2 - magnitude(step)) if len(counts) else np.array([last])


def _tables(
    analysis: FittedAnalysis,
    variable: Name,
    at: object,
    by: Name | None,
    times: Array,
    alpha: float,
) -> tuple[pd.DataFrame, ...]:
    """The risks, their differences and their ratios, by group, value and time."""
    fit = analysis.first
    formulas = fit.encoded.formulas
    check_covariate(formulas, variable)
    check_between("alpha", alpha, 0, 1)
    names = formulas.variables([tuple(changing(fit.encoded))])
    if others := [name for name in names if name != variable]:
        raise DataError(
            f"{listing(others)} changes during follow-up, so a person's risk depends on its whole "
            f"future course, which setting {variable!r} does not fix. For risks, fit a model with "
            "its value at baseline."
        )
    if variable in formulas.variables([formulas.special.strata]):
        raise DataError(
            f"{variable!r} is also in strata(), which would not change with it. Use "
            f"by={variable!r} for the risks within each stratum."
        )
    values = as_values(default_values(analysis.fits.values(), variable) if at is None else at)
    labels, groups = groups_of(fit, by)
    shape = len(values), len(groups), len(times)
    if np.prod(shape) > MAX_RISKS:
        raise AtrlError(f"At most {MAX_RISKS:,} risks can be estimated. Use fewer values or times.")

    def risks(fit: FittedModel) -> Statistic:
        prepared = fit.prepared
        encoded = encode_values(fit, {variable: values}).data[variable]
        designs = [WholeDesign.of(prepared, {variable: encoded[[i]]}) for i in range(len(values))]
        return StandardisedRisks(
            HazardModel.each_repeat(fit, interval_ends(prepared, times)),
            fit.coefficients,
            [with_full_grid(design, prepared) for design in designs],
            prepared.centre,
            same_groups(fit, by, labels),
            times,
        )

    order = np.arange(np.prod(shape)).reshape(shape).transpose(1, 0, 2)
    places = np.arange(order.size).reshape(order.shape)
    levels = [labels or [None], values, times]
    index = pd.MultiIndex.from_product(levels, names=[by, variable, "time"])
    with np.errstate(invalid="ignore", divide="ignore"):  # before any event, the risk has no error
        estimate = estimated(analysis, risks).contrast(np.eye(order.size)[order.ravel()])
        first = np.broadcast_to(places[:, :1], places.shape).ravel()
        tables = margin_tables(estimate, first, Binomial(), alpha, index)
    for table in tables[:2]:
        table.loc[(table[["estimate", "std_err"]] == 0).all(axis=1)] = 0.0
    return tuple(table if by is not None else table.droplevel(0) for table in tables)


def _event(fit: FittedModel) -> str:
    return "cumulative incidence" if fit.encoded.formulas.special.competing else "risk"


def risk_margins(
    analysis: FittedAnalysis,
    reported: ReportedFit,
    variable: Name,
    at: object,
    by: Name | None,
    time: object,
    alpha: float,
) -> Margins:
    """The target's risk by one time, with a variable set to each value in turn."""
    times = checked_times(analysis, time, "time")
    tables = _tables(analysis, variable, at, by, times, alpha)
    risks, differences, ratios = (table.droplevel(-1) for table in tables)
    title = f"{_event(analysis.first)} by time {times[0]:g}"
    return Margins(risks, differences, ratios, reported.outcome, reported.assumption, alpha, title)


def _at_risk(
    fit: FittedModel, variable: Name, values: Sequence[object], times: Array
) -> pd.DataFrame:
    """The target's people at risk: with each value, where all have one of them, or else in all."""
    encoded = spell_view(fit.encoded)
    own = follow_up(encoded)
    assert own is not None
    at = encoded.in_target
    groups = {"All": np.ones(at.stop - at.start, dtype=bool)}
    if variable not in encoded.formulas.unmeasured:
        observed = encoded.target.variable(variable)
        if observed.levels is not None or len(np.unique(observed.values[:2000])) <= len(values):
            codes, levels = observed.categories()
            if set(levels) >= set(values):
                groups = {value: codes == levels.index(value) for value in values}  # type: ignore[misc]
    entry = 0 * own.exit[at] if own.entry is None else own.entry[at]
    start = entry.min()

    def count(time: float) -> list[int]:
        present = ((entry < time) | (entry == start)) & (time <= own.exit[at]) & (time >= start)
        return [int(encoded.target.people @ (present & group)) for group in groups.values()]

    return pd.DataFrame(
        {time: count(time) for time in times}, pd.Index(list(groups), name=variable)
    )


def risk_curves(
    analysis: FittedAnalysis,
    reported: ReportedFit,
    variable: Name,
    at: object,
    times: ArrayLike | None,
    alpha: float,
) -> "RiskCurves":
    """The target's risk over time, with a variable set to each value in turn."""
    grid = checked_times(analysis, _default_times(analysis) if times is None else times, "times")
    table, differences, ratios = _tables(analysis, variable, at, None, grid, alpha)
    fit = analysis.first
    formulas = fit.encoded.formulas
    entry = fit.prepared.target.rows.times[0].min()
    ticks = report.round_times(entry, grid[-1])
    values = table.index.unique(0).tolist()
    labels = RiskLabels(
        _event(fit),
        reported.outcome,
        formulas.special.exit or "",
        min(entry, grid[0]),
        alpha,
        reported.assumption,
    )
    return RiskCurves(table, differences, ratios, _at_risk(fit, variable, values, ticks), labels)


@dataclass(repr=False, eq=False)
class RiskCurves(Exportable):
    """Adjusted risks over time in the target, as returned by `Results.risk_curves`.

    Attributes
    ----------
    table : DataFrame
        By value of the variable and time: the ``estimate`` of the risk if everyone in the target
        had that value, with its ``std_err``, ``ci_lower`` and ``ci_upper``. With ``competing=``
        it is the cumulative incidence.
    differences, ratios : DataFrame
        The same against the first value, at each time.
    at_risk : DataFrame
        The target's people at risk at a few round times: those who have each value, for a shared
        variable with levels, and otherwise all of them.

    Examples
    --------
    >>> import numpy as np
    >>> import atrl
    >>> rng = np.random.default_rng(0)
    >>> people = atrl.simulation.make_data(size=4000, rng=0)[0][["x", "z"]]
    >>> people["drug"] = 1 * (people.z > people.z.median())
    >>> onset = rng.exponential(10 * np.exp(-0.1 * people.x + 0.5 * people.drug))
    >>> people = people.assign(years=onset.clip(max=6), event=onset < 6)
    >>> source, target = people[::2], people[1::2].drop(columns="x")
    >>> results = atrl.DR.from_formula("Surv(years, event) ~ drug + x", source, target).fit()
    >>> results.risk_curves("drug", times=[1, 5]).table.round(2)
               estimate  std_err  ci_lower  ci_upper
    drug time
    0    1.0       0.11     0.01      0.09      0.13
         5.0       0.39     0.02      0.35      0.43
    1    1.0       0.07     0.01      0.05      0.09
         5.0       0.26     0.02      0.22      0.31
    >>> figure = results.risk_curves("drug").plot()
    """

    table: pd.DataFrame
    differences: pd.DataFrame
    ratios: pd.DataFrame
    at_risk: pd.DataFrame
    _labels: RiskLabels

    def summary(self) -> Summary:
        """Return the risks and their differences at a few of the times, and the numbers at risk."""
        return report.summary(self.table, self.differences, self.at_risk, self._labels)

    def plot(self, ax: Axes = None) -> Figure:
        """Draw the curves with bands of pointwise intervals, above the numbers at risk.

        Parameters
        ----------
        ax : matplotlib Axes, optional
            Draw here.

        Returns
        -------
        matplotlib Figure
        """
        return report.plot(self.table, self.at_risk, self._labels, ax)
