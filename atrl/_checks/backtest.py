"""Try the transfer between groups of the source, where the answer is known."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from atrl._checks.departure import GroupFit, comparable, delta_map
from atrl._core.arrays import Array
from atrl._core.progress import working
from atrl._core.sampling import Sampling
from atrl._covariance.sandwich import influence
from atrl._data.assemble import Setup
from atrl._data.study import Study
from atrl._data.text import MAX_NAMED_LEVELS
from atrl._equations.solve import solve
from atrl._equations.terms import Nuisances
from atrl._errors import AtrlError, DataError, EstimationError, counted, warn
from atrl._fitting.estimate import Fit, estimate
from atrl._fitting.hypotheses import critical_value, degrees
from atrl._fitting.record import Record
from atrl._report import plots
from atrl._report.tables import Reportable, Summary, Table, fixed


def _groups(study: Study, by: Sequence[Any], notes: list[str]) -> Iterator[tuple[Any, Any, Array]]:
    for name in by:
        variable = study.frame.variable(name, "named in by=")[study.used]
        codes, levels = variable.categories()
        if not 2 <= len(levels) <= MAX_NAMED_LEVELS:
            raise DataError(
                f"{name!r} has {counted(len(levels), 'group')} among the source rows used; a "
                f"backtest takes 2 to {MAX_NAMED_LEVELS}. Band a measurement, as with pd.qcut."
            )
        if name in study.formulas.variables(study.formulas.terms):
            raise DataError(
                f"{name!r} is in the regression, so it is constant within its own groups and "
                "can have no coefficient there. Split by a column that the model does not use."
            )
        if unknown := int((codes < 0).sum()):
            notes.append(f"{name} is missing in {counted(unknown, 'row')}, which are never masked.")
        for code, level in enumerate(levels):
            whole = isinstance(level, float) and level.is_integer()
            yield name, str(int(level) if whole else level), codes == code


class _Split:
    """A group against the rest. Their variances are joint, as they may share PSUs."""

    def __init__(self, sampling: Sampling, masked: Array) -> None:
        # One PSU shows no variation. If sites are both the PSUs and the groups, their
        # differences are what is being measured, and the noise is that of their rows.
        units = sampling.units
        if units and not all(np.ptp(units.of_row[side]) for side in (masked, ~masked)):
            sampling = Sampling(sampling.weights)
        self.whole, self.masked = sampling, masked
        self.rest, self.group = sampling.subset(~masked), sampling.subset(masked)

    def errors(self, in_rest: Array, in_group: Array) -> Array:
        """Give standard errors from influence values on the rest and on the group."""
        shares = np.empty((len(in_rest), len(self.masked)))
        shares[:, ~self.masked] = self.rest.linearised(in_rest)
        shares[:, self.masked] = self.group.linearised(in_group)
        return np.sqrt(np.diag(self.whole.total_covariance(shares)))


def _transfer(fit: Fit, split: _Split, names: list[str]) -> pd.DataFrame:
    """Fit the group's regression with x masked, and with x known."""
    rows = fit.setup.problem.source
    rest, group = rows[~split.masked], rows[split.masked]
    if min(len(rest), len(group)) < 2 * len(names) + 2:
        raise EstimationError("Too few rows for the model.")
    problem = replace(
        fit.setup.problem,
        source=rest,
        target=group,
        source_sampling=split.rest,
        target_sampling=split.group,
    )
    known = replace(
        problem, source=group, source_sampling=split.group, weighted=True, imputed=False
    )
    benchmark = solve(known, Nuisances(w=np.ones((1, len(group)))))
    if not np.isfinite(benchmark.params).all():
        raise EstimationError(
            "The group's own regression has no solution: it lacks a level, or has separation."
        )
    solutions = estimate(replace(fit.setup, problem=problem), fit.folding).solutions
    in_rest, in_group = (
        fit.original(np.mean(part, axis=0)) for part in zip(*map(influence, solutions), strict=True)
    )
    in_benchmark = fit.original(influence(benchmark)[0])
    transferred = fit.original(np.mean([solution.params for solution in solutions], axis=0))
    columns = {
        "estimate": transferred,
        "benchmark": fit.original(benchmark.params),
        "difference": transferred - fit.original(benchmark.params),
        "std_err": split.errors(in_rest, in_group - in_benchmark),
    }
    return pd.DataFrame(columns, names)


def _implied(setup: Setup, split: _Split) -> pd.DataFrame:
    """Give the delta that would turn the rest's imputation model into the group's."""
    rows = setup.problem.source[split.masked]
    rest = GroupFit.of(setup, setup.problem.source[~split.masked], split.rest, "the rest")
    group = GroupFit.of(setup, rows, split.group, "the group")
    to_delta = delta_map(setup, group.imputer, rows, rows.shared, split.group.weights)
    matrix = to_delta.to_numpy()
    columns = {
        "rows": len(rows),
        "delta": matrix @ (group.params - rest.params),
        "std_err": split.errors(-matrix @ rest.influence, matrix @ group.influence),
    }
    return pd.DataFrame(columns, to_delta.index)


def _between_sd(splits: pd.DataFrame) -> float:
    """Solve Paule and Mandel's equation about zero, in which noisy splits count for less."""
    from scipy.optimize import brentq

    errors, noise = splits["difference"].to_numpy(), splits["std_err"].to_numpy()

    def excess(sd: float) -> float:
        return float(np.mean(errors**2 / (noise**2 + sd**2))) - 1

    most = 2 * np.abs(errors).max()
    return brentq(excess, 0, most, xtol=1e-12 * most) if excess(0) > 0 else 0.0


class Backtest(Reportable):
    """Transfers within the source, as returned by `Results.backtest`.

    Attributes
    ----------
    table : DataFrame
        By column, group and coefficient: the ``estimate`` with x masked, the ``benchmark``
        with x known, their ``difference`` and its ``std_err``.
    deltas : DataFrame
        By column, group and unmeasured variable: the group's ``rows``, and the ``delta``
        along the outcome that the split implies, with its ``std_err``.
    between_sd : Series
        For each coefficient, how far the differences spread beyond sampling noise.
    skipped : Series
        By column and group, why a split could not be fitted.
    """

    def __init__(self, fit: Fit, record: Record, by: Any) -> None:
        by = list(by) if isinstance(by, list | tuple | pd.Index) else [by]
        if not by or not all(isinstance(name, str | int) for name in by):
            raise AtrlError("by must be the name of a column of the source, or a list of names.")
        self._record = record
        self._notes: list[str] = []
        groups = list(_groups(fit.setup.study, list(dict.fromkeys(by)), self._notes))
        reference, tables, deltas, skipped = comparable(fit.setup), {}, {}, {}
        with working("Backtest", None, len(groups)) as progress:
            for name, level, masked in groups:
                split, key = (
                    _Split(fit.setup.problem.source_sampling, masked),
                    (name, level),
                )
                try:
                    tables[key], deltas[key] = (
                        _transfer(fit, split, record.names),
                        _implied(reference, split),
                    )
                except AtrlError as error:
                    skipped[key] = str(error)
                progress.advance()
        reasons = [
            f"Skipped {name} = {level}: {why.split('. ')[0].rstrip('.')}."
            for (name, level), why in skipped.items()
        ]
        if not tables:
            raise EstimationError(f"No split could be fitted. {reasons[0]} Choose other groups.")
        if reasons:
            warn(" ".join(reasons))
        self._notes += reasons
        self.skipped = pd.Series(skipped, dtype=object)
        self.table = pd.concat(tables, names=["by", "group", "term"])
        self.deltas = pd.concat(deltas, names=["by", "group", "variable"])
        by_term = self.table.groupby(level="term", sort=False)
        self.between_sd = pd.Series({term: _between_sd(rows) for term, rows in by_term})
        # A column's groups are each other's rest, so they give one contrast fewer.
        self._df = max(len(tables) - len({name for name, _ in tables}), 1)

    def widened_conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return the fit's intervals, widened by the variation between groups.

        This is a heuristic, with no guarantee of coverage: it supposes that the target
        differs from the source about as much as the source's groups differ. The half-width
        is ``sqrt(plain^2 + (t * between_sd)^2)``, where t has as many degrees of freedom as
        there are groups, less one for each column.

        Parameters
        ----------
        alpha : float
            The nominal level is ``1 - alpha``.

        Returns
        -------
        DataFrame
            The lower end in column 0 and the upper in column 1.
        """
        half = np.hypot(self._plain(alpha), critical_value(alpha, self._df) * self.between_sd)
        return pd.DataFrame({0: self._record.params - half, 1: self._record.params + half})

    def _plain(self, alpha: float) -> Array:
        return critical_value(alpha, degrees(self._record)) * np.linalg.norm(
            self._record.root, axis=1
        )

    def summary(self) -> Summary:
        """Return the report."""
        record, plain, wide = self._record, self._plain(0.05), self.widened_conf_int()
        shown = self.table.index.get_level_values("term").isin(
            plots.choose_terms(None, record.names)
        )
        ends = {
            "coef": record.params,
            "[plain": record.params - plain,
            "plain]": record.params + plain,
            "[widened": wide[0],
            "widened]": wide[1],
        }
        rename = {"std_err": "std err"}
        blocks = [
            Table.of(
                self.table[shown].rename(columns=rename),
                "Masked estimates against benchmarks, with the difference's standard error",
            ),
            Table.of(
                self.deltas.rename(columns=rename),
                f"Implied delta along {record.outcome}",
                {"rows": fixed(",d")},
            ),
            Table.of(
                pd.DataFrame(ends, record.names),
                "The target's 95% intervals, plain and widened (a heuristic)",
            ),
        ]
        caveat = (
            "The widened interval is a heuristic: it supposes that the target differs from the "
            f"source about as much as these groups differ. "
            f"It rests on {counted(self._df, 'contrast')}."
        )
        return Summary("Backtest Within the Source", blocks, [caveat, *self._notes])

    def plot(self, ax: Any = None, *, terms: str | Sequence[str] | None = None) -> Any:
        """Draw each split's error, with its 95% interval.

        Parameters
        ----------
        ax : matplotlib Axes, optional
            Draw the first of the coefficients here. By default each gets a panel.
        terms : str or list of str, optional
            The coefficients. By default all but the intercept, the borrowed ones first.

        Returns
        -------
        matplotlib Figure
        """
        record = self._record
        names = plots.choose_terms(terms, record.names)
        if terms is None:
            names.sort(key=lambda name: not any(x in name for x in record.borrowed))
        axes = plots.panels(ax, len(names), height=1.3 + 0.3 * len(self.table) / len(record.names))
        for panel, name in zip(axes, names, strict=False):
            table = self.table[self.table.index.get_level_values("term") == name]
            error, half = (
                table["difference"],
                critical_value(0.05, degrees(record)) * table["std_err"],
            )
            plots.intervals(
                panel,
                np.arange(len(table)),
                pd.concat([error, error - half, error + half], axis=1),
                0,
            )
            panel.axvline(0, color=plots.GREY, linewidth=0.8)
            plots.label_rows(panel, [f"{by} = {group}" for by, group, _ in table.index])
            panel.tick_params(labelleft=plots.starts_row(axes, panel))
            panel.locator_params(axis="x", nbins=4)
            plots.tidy(panel, name, "Masked estimate less benchmark")
        return axes[0].figure
