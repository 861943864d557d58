"""How the fit would change if the invariance assumption failed by a given amount."""

import ast
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from atrl._core.arrays import Array
from atrl._core.progress import run_tasks
from atrl._covariance.sandwich import sandwich
from atrl._covariance.shifted import observed_slope
from atrl._data.assemble import Setup, outcome_column
from atrl._data.designs import INTERCEPT
from atrl._data.formulas import parse
from atrl._data.summarise import check_portable
from atrl._equations.shift import Shift, shifted
from atrl._equations.solve import Solution, solve
from atrl._errors import AtrlError, DataError, EstimationError, check_between, listing
from atrl._fitting.estimate import Fit, check_imputer
from atrl._fitting.hypotheses import critical_value, degrees
from atrl._fitting.record import Record
from atrl._nuisance.imputer import fit_imputer
from atrl._report import plots
from atrl._report.tables import Facts, Number, Reportable, Summary, Table, number
from atrl._specs import LearnedImputer


def _as_term(along: Any) -> Any:
    """Protect arithmetic from a formula's rules, under which ``age ** 2`` is ``age``."""
    with suppress(SyntaxError, TypeError):
        if isinstance(ast.parse(along, mode="eval").body, ast.BinOp | ast.UnaryOp | ast.Compare):
            return f"I({along})"
    return along


def _along(setup: Setup, along: str | None, caller: Mapping[str, Any]) -> tuple[str, Array]:
    """Give the name of h, and its values on both samples."""
    study = setup.study
    known = [outcome_column(study), *setup.regression.shared_columns]
    known += [column for design in setup.designs.values() for column in design.columns]
    columns = known[:1] if along is None else [c for c in known if c.name == along][:1]
    if not columns:
        terms = [term for term in parse(_as_term(along), "along")[1] if term]
        study = study.with_terms(terms, caller)
        if any(name in study.formulas.unmeasured for name in study.formulas.variables(terms)):
            raise DataError("along must use only the outcome and shared variables.")
        if study.digest is not None:
            check_portable(study.formulas)
        columns = list(study.design([(), *terms]).columns[1:]) if terms else [INTERCEPT]
        if len(columns) != 1:
            raise DataError(
                f"along must be one column, but gives {listing(c.name for c in columns)}. Name one."
            )
    return columns[0].name, study.matrix(columns)[0]


def _unit_shift(setup: Setup, variable: Any, variance_ratio: float) -> tuple[str, Shift]:
    """Give the name of what is shifted, and the shift for a delta of one."""
    regression, shifts = setup.regression, []
    for j, unknown in enumerate(regression.unknowns):
        shifts.append((unknown, Shift(j, 1 / regression.scales[1, j], np.sqrt(variance_ratio))))
    for index, stage in enumerate(regression.stages):
        for unknown in stage.unknowns:
            raised = unknown.values[stage.examples].categories()[0] > 0
            shifts.append((unknown, Shift(index, 1, raised=raised.astype(float))))
    labels = [unknown.label for unknown, _ in shifts]
    if variable is not None:
        shifts = [(u, shift) for u, shift in shifts if variable in (u.label, *u.variables)]
    if len(shifts) != 1:
        raise AtrlError(f"Name the variable to shift with variable=, one of {listing(labels)}.")
    unknown, shift = shifts[0]
    if unknown.discrete and variance_ratio != 1:
        raise AtrlError(
            f"{unknown.label!r} is categorical, with no variance to scale. Omit variance_ratio."
        )
    if isinstance(setup.method.imputer, LearnedImputer) and variance_ratio != 1:
        raise AtrlError(
            "Scaling a learner's residuals brings its error into the estimate, which the standard "
            "errors would miss. Omit variance_ratio, or use AutoImputer."
        )
    if not unknown.discrete:
        return unknown.label, shift
    return f"log odds of {unknown.label} (against {unknown.values.categories()[1][0]})", shift


def _prepared(fit: Fit, h: Array, shift: Shift) -> list[Solution]:
    """Give the solutions with h on their rows and, if IW needs one, an imputation model."""
    setup, solutions = fit.setup, fit.solutions
    if shift.needs_law and not setup.problem.imputed:
        setup = setup.with_parametric_imputation()
        problem = setup.problem
        with np.errstate(all="ignore"):
            imputer = fit_imputer(problem.source, problem.stage_sizes, problem.weights[0])
        check_imputer(setup, imputer)
        nuisances = replace(solutions[0].nuisances, law=imputer, imputer=imputer)
        solutions = [replace(solutions[0], problem=problem, nuisances=nuisances)]
    result = []
    for solution in solutions:
        source = replace(solution.problem.source, along=h[setup.study.source])
        target = replace(solution.problem.target, along=h[setup.study.target])
        result.append(
            replace(solution, problem=replace(solution.problem, source=source, target=target))
        )
    return result


def _grid(deltas: Any) -> Array:
    try:
        grid = np.atleast_1d(np.asarray(deltas, dtype=float))
    except (TypeError, ValueError):
        grid = np.empty(0)
    if grid.ndim != 1 or not len(grid) or not np.isfinite(grid).all():
        raise AtrlError(
            "deltas must be one or more finite numbers, such as np.linspace(-0.1, 0.1, 9)."
        )
    return grid


class Sensitivity(Reportable):
    """Fits under departures from invariance, as returned by `Results.sensitivity`.

    Attributes
    ----------
    params, bse : DataFrame
        A row for each delta and a column for each coefficient. The standard errors are
        the sandwich's, and take delta as known.
    """

    def __init__(
        self,
        fit: Fit,
        record: Record,
        deltas: Any,
        along: str | None,
        variance_ratio: float,
        variable: Any,
        caller: Mapping[str, Any],
    ) -> None:
        check_between("variance_ratio", variance_ratio, 0, np.inf)
        index = pd.Index(_grid(deltas), name="delta")
        self._fit, self._record, self._variance_ratio = fit, record, variance_ratio
        self._shifted, self._unit = _unit_shift(fit.setup, variable, variance_ratio)
        self._along, h = _along(fit.setup, along, caller)
        self._solutions = _prepared(fit, h, self._unit)
        self._refits: dict[float, tuple[Array, Array]] = {}
        refits = run_tasks(self._refit, [(delta,) for delta in index], "Sensitivity")
        self.params, self.bse = (
            pd.DataFrame(list(part), index, record.names) for part in zip(*refits, strict=True)
        )

    def _refit(self, delta: float) -> tuple[Array, Array]:
        if delta not in self._refits:
            shift, solutions = replace(self._unit, delta=self._unit.delta * delta), []
            for start in self._solutions:
                solutions.append(
                    solve(*shifted(start.problem, start.nuisances, shift), start.params)
                )
                if not np.isfinite(solutions[-1].params).all():
                    raise EstimationError(
                        f"The regression has no solution at delta = {delta:g}. Use smaller "
                        f"deltas: they are in units of {self._shifted} per unit of {self._along}."
                    )
            parts = [sandwich(s, observed_slope(s)).sum(axis=0) for s in solutions]
            params, root = self._fit.pooled(solutions, np.mean(parts, axis=0))
            self._refits[delta] = params, np.linalg.norm(root, axis=1)
        return self._refits[delta]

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
        plots.choose_terms([name], self._record.names)
        half = critical_value(alpha, degrees(self._record)) * self.bse[name]
        return pd.DataFrame({0: self.params[name] - half, 1: self.params[name] + half})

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
            any shift, and NaN if it does not reach zero within their range.
        """
        from scipy.optimize import brentq

        j = self._record.names.index(plots.choose_terms([name], self._record.names)[0])
        critical, side = (
            critical_value(alpha, degrees(self._record)),
            np.sign(self._refit(0)[0][j]),
        )

        def margin(delta: float) -> float:
            params, bse = self._refit(delta)
            return side * params[j] - critical * bse[j]

        if margin(0) <= 0:
            return 0.0
        grid, found = np.unique(self.params.index), []
        for outward in (grid[grid > 0], grid[grid < 0][::-1]):
            for inner, outer in zip([0, *outward], outward, strict=False):
                if margin(outer) <= 0:
                    found.append(brentq(margin, inner, outer, xtol=1e-12 * abs(outer), rtol=1e-9))
                    break
        return float(min(found, key=abs, default=np.nan))

    def summary(self) -> Summary:
        """Return the report."""
        names = plots.choose_terms(None, self._record.names)
        facts = [("Shift", f"{self._shifted} + delta * {self._along}")]
        if self._variance_ratio != 1:
            facts.append(("Variance ratio", f"{self._variance_ratio:g}"))
        blocks: list[Facts | Table] = [Facts(long=facts)]
        for first in range(0, len(names), 3):
            some = names[first : first + 3]
            rows: list[list[str]] = [
                [
                    Number(f"{round(delta, 12) + 0:.4g}"),
                    *(
                        Number(f"{number(b)} ({number(e)})")
                        for b, e in zip(params, bse, strict=True)
                    ),
                ]
                for delta, params, bse in zip(
                    self.params.index,
                    self.params[some].to_numpy(),
                    self.bse[some].to_numpy(),
                    strict=True,
                )
            ]
            blocks.append(Table(["delta", *some], rows))
        notes = [
            "Sandwich standard errors in parentheses. tipping_point(name) finds where an "
            "interval reaches zero, and backtest() suggests how large a delta is plausible."
        ]
        return Summary("Sensitivity to the Invariance Assumption", blocks, notes)

    def plot(
        self,
        ax: Any = None,
        *,
        terms: str | Sequence[str] | None = None,
        alpha: float = 0.05,
    ) -> Any:
        """Draw estimates and their intervals against delta.

        Parameters
        ----------
        ax : matplotlib Axes, optional
            Draw every coefficient here. By default each gets a panel.
        terms : str or list of str, optional
            The coefficients. By default all but the intercept.
        alpha : float
            Intervals have level ``1 - alpha``.

        Returns
        -------
        matplotlib Figure
        """
        names = plots.choose_terms(terms, self._record.names)
        axes, lines = plots.panels(ax, len(names), height=3.0), []
        for index, name in enumerate(names):
            panel = axes[index % len(axes)]
            colour = plots.COLOURS[0 if ax is None else index % len(plots.COLOURS)]
            ends = self.conf_int(name, alpha).sort_index()
            panel.fill_between(ends.index, ends[0], ends[1], color=colour, alpha=0.2, linewidth=0)
            lines += panel.plot(self.params[name].sort_index(), ".-", color=colour)
            panel.axhline(0, color=plots.GREY, linewidth=0.8)
            panel.axvline(0, color=plots.GREY, linewidth=0.8, linestyle=":")
            panel.locator_params(axis="x", nbins=5)
            title = name if ax is None or len(names) == 1 else ""
            level = f"Estimate and {100 * (1 - alpha):g}% interval" * plots.starts_row(axes, panel)
            plots.tidy(panel, title, f"delta: {self._shifted} per unit of {self._along}", level)
        if ax is not None and len(names) > 1:
            ax.legend(lines, [*map(plots.literal, names)], frameon=False)
        return axes[0].figure
