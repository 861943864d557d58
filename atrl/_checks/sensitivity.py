"""How the fit would change if the invariance assumption failed by a given amount."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from itertools import product

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from atrl._checks.backtest import Backtest
from atrl._checks.calibration import CalibratedAnalysis
from atrl._checks.departure import direction, name_of_direction
from atrl._core.arrays import Array
from atrl._core.progress import run_tasks
from atrl._equations.family import SolvedEquations, solve
from atrl._equations.shift import Shift, moved_x, shifted
from atrl._errors import AtrlError, DataError, EstimationError, check_between, listing, warn
from atrl._fitting.analysis import FittedAnalysis
from atrl._fitting.combining import Estimate
from atrl._fitting.estimate import FittedModel
from atrl._fitting.reported import ReportedFit
from atrl._formula.parsing import Namespace
from atrl._frames.variables import Variable
from atrl._post.hypotheses import critical_value
from atrl._prepare.model import PreparedModel
from atrl._report import sensitivity as report
from atrl._report.plots import MAX_PANELS, Axes, Figure, choose_terms
from atrl._report.sensitivity import Departure, GivenEffect
from atrl._report.summary import shown_ratio
from atrl._report.tables import Reportable, Summary
from atrl._specs.imputers import fitted_imputer


def _unit_shift(
    prepared: PreparedModel, variable: str | None, variance_ratio: float, h: Array
) -> tuple[str, Shift]:
    """The name of what is shifted, and the shift for a delta of one."""
    imputed = prepared.imputed
    shifts = []
    for j, quantity in enumerate(imputed.continuous):
        shift = Shift(j, 1 / imputed.scales[1, j], h, np.sqrt(variance_ratio))
        shifts.append((quantity, quantity.label, shift))
    for index, stage in enumerate(imputed.stages):
        for quantity, levels, codes in zip(
            stage.quantities, stage.levels, stage.combinations.T, strict=True
        ):
            label = f"log odds of {quantity.label} (against {levels[0]})"
            shifts.append((quantity, label, Shift(index, 1, h, raised=1.0 * (codes > 0))))
    labels = [quantity.label for quantity in imputed.quantities]
    if variable is not None:
        shifts = [found for found in shifts if variable in (found[0].label, *found[0].variables)]
    if len(shifts) != 1:
        raise AtrlError(f"Name the variable to shift with variable=, one of {listing(labels)}.")
    quantity, label, shift = shifts[0]
    if quantity.discrete and variance_ratio != 1:
        raise AtrlError(
            f"{quantity.label!r} is categorical, with no variance to scale. Omit variance_ratio."
        )
    imputer = prepared.choices.imputer
    if imputer is not None and imputer.cross_fitted and variance_ratio != 1:
        raise AtrlError(
            "Scaling a learner's residuals brings its error into the estimate, which the standard "
            "errors would miss. Omit variance_ratio, or use AutoImputer."
        )
    return label, shift


def _starts(fit: FittedModel, shift: Shift) -> list[SolvedEquations]:
    """The unshifted solutions with, if IW needs one, an imputation model."""
    prepared = fit.prepared
    if prepared.equations.imputed or not shift.needs_imputer:
        return fit.repeats
    prepared = prepared.with_side("imputation", prepared.formulas.sides["imputation"])
    imputer = fitted_imputer(prepared.imputed, prepared.source, "the source")
    nuisances = replace(fit.nuisances, law=imputer, imputer=imputer)
    return [replace(fit.repeats[0], equations=prepared.equations, nuisances=nuisances)]


@dataclass(frozen=True)
class _ShiftedFit:
    """One transfer, ready to be solved again at any delta."""

    fit: FittedModel
    starts: list[SolvedEquations]
    unit: Shift
    departure: Departure

    def own(self, deltas: pd.DataFrame) -> pd.DataFrame:
        """Those of some implied deltas that are for the shifted variable."""
        imputed = self.fit.prepared.imputed
        kind = imputed.continuous if self.unit.raised is None else imputed.stages
        shifted = deltas.index.get_level_values("variable") == kind[self.unit.index].label
        return deltas[shifted].droplevel("variable")

    def at(self, delta: float) -> FittedModel:
        """The shifted fit."""
        shift = replace(self.unit, delta=self.unit.delta * delta)
        repeats = [solve(*shifted(s.equations, s.nuisances, shift), s.params) for s in self.starts]
        if not all(solved.converged for solved in repeats):
            raise EstimationError(
                f"The regression has no solution at delta = {delta:g}. Use smaller deltas: they "
                f"are in units of {self.departure.shifted} per unit of {self.departure.along}."
            )
        return replace(self.fit, repeats=repeats)


@dataclass(frozen=True)
class _Refits:
    """The analysis's coefficients at any delta, each found once."""

    analysis: FittedAnalysis
    transfers: list[_ShiftedFit]
    fitted: Estimate
    known: dict[float, Estimate] = field(default_factory=dict)

    def _combined(self, delta: float) -> Estimate:
        def shift(fit: FittedModel) -> FittedModel:
            return next(own for own in self.transfers if own.fit is fit).at(delta)

        if delta not in self.known:
            self.known[delta] = self.analysis.coefficients_after(shift)
        return self.known[delta]

    def __call__(self, delta: float) -> Estimate:
        """The estimate, which at zero is the fit's even if another covariance set its weights."""
        estimate = self._combined(delta)
        if self.fitted.cov_type == "sandwich":
            return estimate
        return replace(estimate, value=estimate.value - self._combined(0).value + self.fitted.value)


def _domain_doubt(refit: _ShiftedFit, deltas: Array) -> str | None:
    """A warning, if a shift takes the source's values beyond the range of a term."""
    prepared = refit.fit.prepared
    encoded = prepared.encoded
    unit = refit.unit
    if unit.raised is not None:
        return None
    quantity = prepared.imputed.continuous[unit.index]
    name = quantity.variables[0]
    mean, sd = prepared.imputed.scales[:, unit.index]
    codes = dict.fromkeys(code for term in encoded.formulas.terms for code in term)
    factors = [encoded.factors[code] for code in codes if code != quantity.direct]
    start = refit.starts[0]
    for factor, delta in product(
        [f for f in factors if name in f.variables], sorted(deltas, key=abs)
    ):
        shift = replace(unit, delta=unit.delta * delta)
        x = moved_x(start.equations.source.rows, start.nuisances.law, shift)[unit.index, 0, 0]
        if not delta and unit.scale == 1:
            continue
        data = {v: encoded.data[v][encoded.in_source] for v in factor.variables}
        data[name] = Variable("number", quantity.variable(mean + sd * x))
        try:
            defined = factor.defined(factor(data, "the shifted source")).all()
        except DataError:
            defined = False
        if not defined:
            return (
                f"From delta = {delta:g} the shift takes some values of {name!r} beyond where "
                f"{factor.code!r} is defined, and the term is held at its end there. Use smaller "
                "deltas; or give a spline wider bounds, or model a positive variable's log."
            )
    return None


def grid_of(deltas: ArrayLike | None, what: str = "deltas") -> Array:
    """The values at which to refit."""
    try:
        grid = np.atleast_1d(np.asarray(deltas, dtype=float))
    except (TypeError, ValueError):
        grid = np.empty(0)
    if grid.ndim != 1 or not len(grid) or not np.isfinite(grid).all():
        raise AtrlError(
            f"{what} must be one or more finite numbers, such as np.linspace(-0.1, 0.1, 9)."
        )
    return grid


def sensitivity(
    analysis: FittedAnalysis,
    reported: ReportedFit,
    deltas: ArrayLike | None,
    along: str | None,
    variance_ratio: float,
    variable: str | None,
    caller: Namespace,
) -> "Sensitivity":
    """Refit at each delta."""
    check_between("variance_ratio", variance_ratio, 0, np.inf)
    index = pd.Index(grid_of(deltas), name="delta")
    transfers = []
    labels = list(dict.fromkeys(fit.encoded.source.label for fit in analysis.borrowing))
    against = f"the {labels[0]}" if len(labels) == 1 else "every source"
    for fit in analysis.borrowing:
        encoded, column = direction(fit.prepared, along, caller)
        h = encoded.matrix([column])[0]
        label, unit = _unit_shift(fit.prepared, variable, variance_ratio, h)
        departure = Departure(label, column.name, variance_ratio, against)
        transfers.append(_ShiftedFit(fit, _starts(fit, unit), unit, departure))
    doubts = (_domain_doubt(own, index.to_numpy()) for own in transfers)
    if doubt := next(filter(None, doubts), None):
        warn(doubt)
    refit = _Refits(analysis, transfers, reported.estimate)
    estimates = run_tasks(refit, [(delta,) for delta in index], "Sensitivity")
    implied = None
    if isinstance(analysis, CalibratedAnalysis):
        implied = transfers[0].own(analysis.deltas(along, caller))
    along = name_of_direction(fit.prepared, column)
    return Sensitivity(
        *tables(estimates, index, reported), implied, reported, refit, departure, along
    )


def tables(
    estimates: list[Estimate], index: pd.Index, reported: ReportedFit
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The refits' coefficients, and their standard errors."""
    return (
        pd.DataFrame([estimate.value for estimate in estimates], index, reported.names),
        pd.DataFrame([estimate.std_err for estimate in estimates], index, reported.names),
    )


@dataclass(repr=False, eq=False)
class Sensitivity(Reportable):
    """Fits under departures from an assumption, as returned by `Results.sensitivity`.

    Attributes
    ----------
    params, bse : DataFrame
        A row for each delta and a column for each coefficient. The standard errors are
        the sandwich's, and take delta as known. With ``effects=``, here and in the methods, the
        values of that given coefficient take delta's place.
    implied : DataFrame or None
        For calibrated results, the ``delta`` that each negative control implies, with its
        ``std_err`` and the target's ``rows``.

    Examples
    --------
    >>> import atrl
    >>> data = atrl.datasets.load_nhanes()
    >>> source = data[data.active == 1]
    >>> target = data[data.active == 0].drop(columns="hba1c")
    >>> results = atrl.DR.from_formula("sbp ~ hba1c + age + sex", source, target).fit()
    >>> sensitivity = results.sensitivity([-0.006, 0, 0.006])
    >>> sensitivity.conf_int("hba1c").round(2)
               0     1
    delta
    -0.006 -0.70  1.89
     0.000  1.52  3.91
     0.006  3.45  5.81
    >>> print(f"{sensitivity.tipping_point('hba1c'):.4f}")
    -0.0042
    >>> figure = sensitivity.plot(terms="hba1c")
    """

    params: pd.DataFrame
    bse: pd.DataFrame
    implied: pd.DataFrame | None
    _reported: ReportedFit
    _refit: Callable[[float], Estimate]
    _departure: Departure | GivenEffect
    _along: str  # as a backtest names it

    def _shown(self, terms: str | Sequence[str] | None) -> list[str]:
        """The coefficients asked for, or else all that were estimated but the intercept."""
        names = choose_terms(terms, self._reported.names)
        return [name for name in names if terms is not None or name not in self._reported.given]

    def _interval(self, name: str, delta: float, alpha: float) -> Array:
        j = self._reported.names.index(choose_terms([name], self._reported.names)[0])
        estimate = self._refit(delta)
        half = (critical_value(alpha, estimate.df()) * estimate.std_err)[j]
        return estimate.value[j] + np.array([-half, half])

    def conf_int(self, name: str, alpha: float = 0.05) -> pd.DataFrame:
        """Return one coefficient's interval at each delta.

        Parameters
        ----------
        name : str
            The coefficient.
        alpha : float
            The level is ``1 - alpha``.

        Returns
        -------
        DataFrame
            The lower end in column 0 and the upper in column 1.
        """
        deltas = self.params.index
        return pd.DataFrame([self._interval(name, delta, alpha) for delta in deltas], deltas)

    def tipping_point(self, name: str, alpha: float = 0.05) -> float:
        """Find the delta nearest zero at which a coefficient's interval reaches zero.

        Parameters
        ----------
        name : str
            The coefficient.
        alpha : float
            The interval's level is ``1 - alpha``.

        Returns
        -------
        float
            Solved for between the deltas given. It is 0 if the interval holds zero without
            any shift, and NaN if it does not reach zero within their range. For a given
            effect, the search starts from its given value if the interval excludes zero there.
        """
        from scipy.optimize import brentq

        start = self._departure.assumed
        if self._interval(name, start, alpha).prod() <= 0:
            start = 0
        side = np.sign(self._interval(name, start, alpha).sum())

        def margin(delta: float) -> float:
            return (side * self._interval(name, delta, alpha)).min()

        if margin(start) <= 0:
            return 0.0
        grid = np.unique(self.params.index)
        found = []
        for outward in (grid[grid > start], grid[grid < start][::-1]):
            for inner, outer in zip([start, *outward], outward, strict=False):
                if margin(outer) <= 0:
                    close = 1e-12 * abs(outer - start)
                    found.append(brentq(margin, inner, outer, xtol=close, rtol=1e-9))
                    break
        return float(min(found, key=lambda tip: abs(tip - start), default=np.nan))

    def summary(self, *, eform: bool = False, terms: str | Sequence[str] | None = None) -> Summary:
        """Return the report.

        Parameters
        ----------
        eform : bool
            Show ratios, with 95% intervals.
        terms : str or list of str, optional
            The coefficients. By default all but the intercept.

        Returns
        -------
        Summary
        """
        reported = self._reported
        intervals = {name: self.conf_int(name) for name in self._shown(terms)}
        ratio = shown_ratio(reported, eform)
        return report.summary(
            self._departure, self.params, self.bse, self.implied, intervals, ratio, reported.codings
        )

    def _ranges(self, backtest: Backtest | None) -> dict[str, tuple[float, float]]:
        """The least and the greatest implied delta, by what implies them."""
        ranges = {}
        if self.implied is not None and len(self.implied):
            most = self.implied["delta"].abs().max()  # a control's sign is arbitrary
            ranges["range of the controls"] = -most, most
        if backtest is None:
            return ranges
        if not isinstance(self._refit, _Refits):
            raise AtrlError("A backtest has deltas, not effects. Leave backtest= out.")
        if not isinstance(backtest, Backtest):
            raise AtrlError("backtest must be what results.backtest() returned.")
        first = self._refit.transfers[0]
        deltas = first.own(backtest.deltas)["delta"]
        if backtest._along != self._along or deltas.empty:
            raise AtrlError(
                f"The backtest has no deltas of {first.departure.shifted} along {self._along}. "
                "Call backtest() and sensitivity() on the same results, with the same along=."
            )
        return ranges | {"range of the backtest": (deltas.min(), deltas.max())}

    def plot(
        self,
        ax: Axes = None,
        *,
        terms: str | Sequence[str] | None = None,
        alpha: float = 0.05,
        backtest: Backtest | None = None,
        eform: bool = False,
    ) -> Figure:
        """Draw estimates and their intervals against delta, and mark each tipping point.

        For calibrated results it shades the deltas as large as the negative controls imply.

        Parameters
        ----------
        ax : matplotlib Axes, optional
            Draw every coefficient here. By default each gets a panel.
        terms : str or list of str, optional
            The coefficients. By default all but the intercept or, of more than six, the
            borrowed ones and then those that move most.
        alpha : float
            Intervals have level ``1 - alpha``.
        backtest : Backtest, optional
            Shade the range of its deltas. It must have been made with the same ``along``.
        eform : bool
            Show ratios, on a log scale.

        Returns
        -------
        matplotlib Figure
        """
        ratio = shown_ratio(self._reported, eform)
        names = self._shown(terms)
        if terms is None and len(names) > MAX_PANELS:
            moves = ((self.params.max() - self.params.min()) / self.bse.mean())[names]
            borrowed = self._reported.borrowed_names
            names = sorted(names, key=lambda name: (name not in borrowed, -moves[name]))[
                :MAX_PANELS
            ]
        intervals = {name: self.conf_int(name, alpha) for name in names}
        tips = {name: self.tipping_point(name, alpha) for name in names}
        ranges = self._ranges(backtest)
        codings = self._reported.codings
        return report.plot(
            self._departure, self.params, intervals, tips, ranges, alpha, ax, ratio, codings
        )
