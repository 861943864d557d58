"""Checks of the weights, the overlap and the nuisance models."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from atrl._checks.columns import CheckColumns
from atrl._checks.specification import specification_tests
from atrl._core.arrays import Array
from atrl._core.progress import tick, working
from atrl._covariance.sandwich import sandwich
from atrl._data.study import Study
from atrl._errors import AtrlError, DataError, check_choice
from atrl._fitting.estimate import Fit
from atrl._fitting.overlap import outside_range
from atrl._fitting.record import Record
from atrl._nuisance.law import fitted_values
from atrl._report import diagnostic_plots, plots
from atrl._report.tables import Facts, Formats, Number, Reportable, Summary, Table, fixed

SHOWN = 12  # rows of the balance table in the summary and the plot
BINS = 30


def _balance(fit: Fit, columns: CheckColumns) -> pd.DataFrame:
    study, weighted = fit.setup.study, fit.source_weights
    source, target = (sampling.weights for sampling in study.samplings)
    rows = {}
    for name, kind, values in columns.terms():
        tick()
        ours, goal = values[study.source], values[study.target] @ target
        if (sd := np.sqrt((ours - ours @ source) ** 2 @ source)) > 1e-9:
            after = np.nan if fit.w is None else (ours @ weighted - goal) / sd
            rows[name] = [kind, (ours @ source - goal) / sd, after]
    return pd.DataFrame(rows.values(), list(rows), ["kind", "before", "after"])


def _variance(fit: Fit, names: list[str]) -> pd.DataFrame:
    parts = np.mean([sandwich(solution) for solution in fit.solutions], axis=0)
    back = fit.original(np.eye(len(names)))
    source, target = np.einsum("ij,sjk,ik->si", back, parts, back).clip(0)
    shares = {
        "source_share": source / (source + target),
        "target_share": target / (source + target),
    }
    return pd.DataFrame({"source": source, "target": target, **shares}, names)


def _histograms(fit: Fit, study: Study) -> tuple[str, Array, dict[str, Array]]:
    """Bin both samples on the log ratio or, where there is none, on the outcome."""
    problem, ratio = fit.setup.problem, fit.solutions[0].nuisances.ratio
    label, ours, theirs = study.formulas.outcome, problem.source.y, problem.target.y
    if ratio is not None and len(problem.source.ratio) > 1:
        label = "log density ratio"
        ours, theirs = (ratio.params[0] @ rows.ratio for rows in (problem.source, problem.target))
    edges = np.histogram_bin_edges(np.concatenate([ours, theirs]), BINS)
    series = {"source": (ours, problem.source_sampling.weights)}
    series["target"] = theirs, problem.target_sampling.weights
    if fit.w is not None:
        series["weighted source"] = ours, fit.source_weights
    return (
        label,
        edges,
        {k: np.histogram(v, edges, weights=w)[0] for k, (v, w) in series.items()},
    )


def _residuals(fit: Fit) -> Iterator[tuple[str, Array, Array]]:
    """Give each imputed quantity's fitted values and standardised residuals."""
    solution, regression = fit.solutions[0], fit.setup.regression
    law, rows = solution.nuisances.law, solution.problem.source
    if law is None:
        return
    for index, stage in enumerate(regression.stages):
        chances = np.zeros((stage.size, len(rows)))
        for cell in law.cells(rows):
            chances[cell.levels[index]] += cell.probability[0]
        for level, name in enumerate(stage.level_names(), 1):
            p = chances[level]
            yield (
                name,
                p,
                ((rows.codes[index] == level) - p) / np.sqrt(np.mean(p * (1 - p))),
            )
    for unknown, x, mean, sd in zip(
        regression.unknowns, rows.x, *fitted_values(law, rows), strict=True
    ):
        yield unknown.label, mean, (x - mean) / np.where(sd > 0, sd, np.inf)


def _binned(fitted: Array, residuals: Array, weights: Array) -> pd.DataFrame:
    """Average residuals in equal groups by fitted value, with rough standard errors."""
    groups = np.array_split(np.argsort(fitted), int(np.clip(len(fitted) // 40, 2, 20)))
    rows = []
    for index, group in enumerate(groups):
        e, a = residuals[group], weights[group] / weights[group].sum()
        rows.append([100 * (index + 0.5) / len(groups), e @ a, np.linalg.norm(a * (e - e @ a))])
    return pd.DataFrame(rows, columns=["percentile", "mean", "error"])


class Diagnostics(Reportable):
    """Checks of a fit, as returned by `Results.diagnostics`.

    Attributes
    ----------
    ess : float
        Kish's effective size of the source, under sampling weights times the ratio.
    weight_shares : Series
        The share of all that weight held by the largest row, and by the top 1%, 5% and 10%.
    outside_range : Series
        By numeric variable, and for any of them, the share of the target that lies
        outside the source's range. Needs the target's rows.
    balance : DataFrame
        Source less target, in the source's standard deviations, ``before`` and ``after``
        weighting, for the terms and for their centred squares and products.
    tests : DataFrame
        For each parametric nuisance model: the further term that fits its residuals best,
        that term's t, and a p-value that allows for the number of terms tested.
    variance : DataFrame
        Each coefficient's sandwich variance, split into the source's and the target's part.
    """

    def __init__(self, fit: Fit, record: Record) -> None:
        study = fit.setup.study
        with working("Diagnostics", None):
            columns = CheckColumns.of(fit.setup)
            self.balance = _balance(fit, columns)
            self.tests = specification_tests(fit, columns, min(t.df for t in study.tallies))
            self.variance = _variance(fit, record.names)
        self.ess, self._record, self._learned = record.ess, record, fit.setup.method.learned
        held = np.cumsum(np.sort(fit.source_weights)[::-1])
        tops = {f"top {p}%": held[-(-len(held) * p // 100) - 1] for p in (1, 5, 10)}
        self.weight_shares = pd.Series({"largest": held[0], **tops})
        at = np.unique(np.geomspace(1, len(held), 200).round().astype(int))
        self._concentration = np.append(0, at / len(held)), np.append(0, held[at - 1])
        weights = study.samplings[0].weights
        self._residuals = {name: _binned(fitted, e, weights) for name, fitted, e in _residuals(fit)}
        self._outside, self._histograms = None, None
        if study.digest is None:
            shares, anywhere = outside_range(study)
            self._outside = pd.Series([*shares.values(), anywhere], [*shares, "any variable"])
            self._histograms = _histograms(fit, study)

    @property
    def outside_range(self) -> pd.Series:
        """The share of the target outside the source's range."""
        if self._outside is None:
            raise DataError("outside_range needs the target's rows, which a TargetSummary lacks.")
        return self._outside

    def _worst_balance(self) -> pd.DataFrame:
        column = "before" if self.balance["after"].isna().all() else "after"
        order = self.balance.assign(
            first=self.balance[column].abs().round(6), second=self.balance["before"].abs()
        ).sort_values(["first", "second"], ascending=False)
        return self.balance.loc[order.index[:SHOWN]].dropna(axis=1, how="all")

    def summary(self) -> Summary:
        """Return the report."""
        percent, shares = fixed(".1%"), self.weight_shares
        left = [
            ("Source rows", Number(f"{self._record.source.used:,}")),
            ("Effective size", Number(f"{self.ess:,.0f}")),
        ]
        right = [
            ("Largest row's weight", percent(shares["largest"])),
            ("Top 1% of rows' weight", percent(shares["top 1%"])),
        ]
        notes = [
            "A small p-value says that a nuisance model misses the named term. DR needs only "
            "one of the ratio and the imputation model to be right.",
            "These checks cannot show that invariance holds. See sensitivity(), backtest() "
            "and validate().",
        ]
        if self._outside is None:
            long = [("Outside source's range", "not known without the target's rows")]
            if "density ratio" in self.tests.index:
                notes.append("Without the target's rows, the ratio's test rejects too often.")
        else:
            where = [
                f"{name} {share:.1%}"
                for name, share in self._outside.iloc[:-1].items()
                if share >= 5e-4
            ]
            whole = f"{self._outside.iloc[-1]:.1%} of the target"
            long = [("Outside source's range", whole + f" ({', '.join(where)})" * bool(where))]
        if self._learned:
            notes.append(
                "Learners have no specification test: see the balance and the residual plot."
            )
        worst = self._worst_balance().drop(columns="kind")
        blocks: list[Facts | Table] = [
            Facts(left, right, long),
            Table.of(
                worst.round(3) + 0.0,
                f"Balance: standardised differences, largest {len(worst)} of {len(self.balance)}",
                dict.fromkeys(worst, fixed(".3f")),
            ),
        ]
        if len(self.tests):
            tests = self.tests.set_axis(["worst term", "t", "terms", "p-value"], axis=1)
            formats: Formats = {
                "worst term": str,
                "t": fixed(".2f"),
                "terms": fixed("d"),
                "p-value": fixed(".3f"),
            }
            blocks.append(Table.of(tests, "Specification tests", formats))
        split = self.variance[["source_share", "target_share"]].set_axis(
            ["source", "target"], axis=1
        )
        blocks.append(
            Table.of(
                split,
                "Variance by sample: enlarge the one with more",
                dict.fromkeys(split, percent),
            )
        )
        return Summary("Diagnostics", blocks, notes)

    def plot(self, ax: Any = None, *, kind: str | None = None) -> Any:
        """Draw the balance, the overlap, the weights and the imputation residuals.

        Parameters
        ----------
        ax : matplotlib Axes, optional
            Draw one plot here: the balance, unless `kind` names another.
        kind : {"balance", "overlap", "weights", "residuals"}, optional
            Draw only this plot. By default, all that the fit has.

        Returns
        -------
        matplotlib Figure
        """
        available = {
            "balance": (diagnostic_plots.balance, self._worst_balance()),
            "overlap": (diagnostic_plots.overlap, self._histograms),
            "weights": (diagnostic_plots.weights, (*self._concentration, self.ess)),
            "residuals": (diagnostic_plots.residuals, self._residuals or None),
        }
        kinds = [name for name, (_, data) in available.items() if data is not None]
        if kind is not None:
            check_choice("kind", kind, available)
            if kind == "overlap" and kind not in kinds:
                raise DataError(
                    "The overlap plot needs the target's rows, which a TargetSummary lacks."
                )
            if kind not in kinds:
                raise AtrlError("IW has no imputation model, and so no residuals to plot.")
            kinds = [kind]
        axes = plots.panels(ax, len(kinds))
        for panel, name in zip(axes, kinds, strict=False):
            draw, data = available[name]
            draw(panel, data)
        return axes[0].figure
