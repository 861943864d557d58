"""Checks of the weights, the overlap and the nuisance models."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property, partial
from itertools import pairwise

import numpy as np
import pandas as pd

from atrl._checks import auxiliary_tables
from atrl._checks.columns import CheckColumns
from atrl._checks.proportional import proportional_hazards
from atrl._checks.specification import specification_tests
from atrl._core.arrays import Array
from atrl._core.frequencies import running_total
from atrl._core.progress import tick, working
from atrl._core.sampling import Sampling
from atrl._covariance.statistic import Coefficients, linearised
from atrl._errors import DataError, needs_rows
from atrl._fitting.estimate import FittedModel
from atrl._fitting.support import support_table
from atrl._nuisance.law import fitted_values
from atrl._prepare.overlap import outside_range
from atrl._report import diagnostics as report
from atrl._report.diagnostics import Concentration, Findings, Histograms, PlotKind
from atrl._report.plots import Axes, Figure
from atrl._report.tables import Reportable, Summary

BINS = 30


def _balance(fit: FittedModel, columns: CheckColumns) -> pd.DataFrame:
    encoded = fit.encoded
    weighted = fit.source_weights
    source, target = (sample.weights for sample in encoded.samples)
    rows = {}
    for name, kind, values in columns.terms():
        tick()
        ours = values[encoded.in_source]
        goal = values[encoded.in_target] @ target
        if (sd := np.sqrt((ours - ours @ source) ** 2 @ source)) > 1e-9:
            after = np.nan if fit.w is None else (ours @ weighted - goal) / sd
            rows[name] = [kind, (ours @ source - goal) / sd, after]
    return pd.DataFrame(rows.values(), list(rows), ["kind", "before", "after"])


def _variance(fit: FittedModel) -> pd.DataFrame:
    # A measured subsample's part is told from the rest of the target's by giving it a name.
    apart = [
        replace(
            s, equations=replace(s.equations, source=replace(s.equations.source, name="source"))
        )
        for s in fit.repeats
    ]
    parts = linearised(Coefficients(apart)).by_sample
    back = fit.prepared.to_original
    variances = [np.diag(back @ part @ back.T).clip(0) for part in parts.values()]
    table = pd.DataFrame(dict(zip(("source", "target", "effects"), variances, strict=False)))
    shares = table.div(table.sum(axis=1), axis=0).add_suffix("_share")
    table = table.join(shares).set_axis(fit.prepared.design.names)
    return table.drop(fit.prepared.borrowed) if fit.prepared.equations.given else table


def _histograms(fit: FittedModel) -> Histograms | None:
    """Bin both samples on the log ratio or, where there is none, on the outcome."""
    source = fit.prepared.source
    target = fit.prepared.target
    ratio = fit.nuisances.ratio
    if ratio is not None and len(source.rows.ratio) > 1:
        label = "log density ratio"
        ours, theirs = (ratio.params[0] @ sample.rows.ratio for sample in (source, target))
    elif fit.prepared.formulas.external:
        return None
    else:
        label = fit.prepared.formulas.outcome
        ours, theirs = (sample.rows.y for sample in (source, target))
    # Round edges, since the ends of the range are two people's own values.
    both = np.concatenate([ours, theirs])
    width = float(f"{np.ptp(both) / BINS:.1g}") or 1
    edges = width * np.arange(np.floor(both.min() / width) - 1, np.floor(both.max() / width) + 3)
    series = {"source": (ours, source.weights), "target": (theirs, target.weights)}
    if fit.w is not None:
        series["weighted source"] = ours, fit.source_weights
    shares = {name: np.histogram(v, edges, weights=w)[0] for name, (v, w) in series.items()}
    return Histograms(label, edges, shares)


def _residuals(fit: FittedModel) -> Iterator[tuple[str, Array, Array]]:
    """Each imputed quantity's fitted values and standardised residuals."""
    imputed = fit.prepared.imputed
    law = fit.nuisances.law
    rows = fit.prepared.source.rows
    if law is None:
        return
    for index, stage in enumerate(imputed.stages):
        chances = np.zeros((stage.size, len(rows)))
        for cell in law.cells(rows):
            chances[cell.levels[index]] += cell.probability[0]
        for level, name in enumerate(stage.level_names(), 1):
            p = chances[level]
            yield (
                name,
                p,
                ((rows.codes[index] == level) - p)
                / np.sqrt(np.average(p * (1 - p), weights=fit.encoded.source.people)),
            )
    for quantity, x, mean, sd in zip(
        imputed.continuous, rows.x, *fitted_values(law, rows), strict=True
    ):
        yield quantity.label, mean, (x - mean) / np.where(sd > 0, sd, np.inf)


def _binned(fitted: Array, residuals: Array, sampling: Sampling) -> pd.DataFrame:
    """Average residuals in equal groups by fitted value, with rough standard errors."""
    order = np.argsort(fitted, kind="stable")
    e, people = residuals[order], sampling.people[order]
    ends = np.cumsum(people)
    count = int(np.clip(ends[-1] // 40, 2, 20))
    sizes = ends[-1] // count + (np.arange(count) < ends[-1] % count)
    rows = []
    for index, edges in enumerate(pairwise([0, *np.cumsum(sizes)])):
        inside = ends.clip(*edges) - (ends - people).clip(*edges)  # a row may span two groups
        a = sampling.weights[order] / people
        a /= a @ inside
        mean = (a * e) @ inside
        rows.append([100 * (index + 0.5) / count, mean, np.sqrt((a * (e - mean)) ** 2 @ inside)])
    return pd.DataFrame(rows, columns=["percentile", "mean", "error"])


def findings(fit: FittedModel) -> Findings:
    """Compute every check of one transfer."""
    encoded = fit.encoded
    sampling, n = encoded.source.sampling, encoded.source.counts.used
    order = np.argsort(-fit.source_weights / sampling.people)
    held = partial(running_total, fit.source_weights[order], sampling.people[order])
    tops = {f"top {p}%": float(held(-(-n * p // 100))) for p in (1, 5, 10)}
    at = np.unique(np.append(0, np.geomspace(1, n, 200).round()))
    outside = None
    if encoded.moments is None:
        shares, anywhere = outside_range(encoded)
        outside = pd.Series([*shares.values(), anywhere], [*shares, "any variable"])
    with working("Diagnostics", None):
        columns = CheckColumns.of(fit.prepared, not encoded.formulas.ratio_ignores_outcome)
        return Findings(
            rows=n,
            ess=fit.ess,
            weight_shares=pd.Series({"largest": float(held(1)), **tops}),
            concentration=Concentration(at / n, held(at)),
            outside_range=outside,
            histograms=_histograms(fit) if encoded.moments is None else None,
            balance=_balance(fit, columns),
            tests=specification_tests(fit, columns, min(s.counts.df for s in encoded.samples)),
            variance=_variance(fit),
            support=support_table(fit),
            proportional_hazards=proportional_hazards(fit),
            residuals={name: _binned(fitted, e, sampling) for name, fitted, e in _residuals(fit)},
            cross_fitted=fit.prepared.choices.cross_fitted,
            external=encoded.formulas.external,
        )


def diagnose(fit: FittedModel) -> "Diagnostics":
    """Check a fit."""
    found = findings(fit)
    return Diagnostics(
        found.ess,
        found.weight_shares,
        found.balance,
        found.tests,
        found.variance,
        found.support,
        found,
        fit,
    )


@dataclass(repr=False, eq=False)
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
    support : DataFrame
        By coefficient and sample, about how many people it rests on: by ``leverage``, in the
        smallest ``level`` that it compares, by ``events`` of the rarer outcome, and by the
        sample's ``effective_size``. ``fragile`` marks those that are warned of.
    proportional_hazards : DataFrame or None
        For a Cox model: by term, and for all terms, the score test that the coefficients do not
        drift with the rank of the event time.
    candidates : DataFrame
        For each unused column that both frames have: the ``partial_r2`` with which it predicts
        the borrowed variables, the standardised ``difference`` between the samples, the
        ``score`` that ranks it by both, and a ``note`` on why it cannot serve or was not chosen.
    auxiliary : DataFrame
        By auxiliary term and borrowed coefficient: the samples' ``difference`` in the term, the
        estimate ``without`` it, that ``shift`` in standard errors, and whether it is ``flagged``
        for a difference of over 0.5 with a shift of over 1.
    variance : DataFrame
        Each coefficient's sandwich variance, split into the source's and the target's part, and
        that of any published ``effects``.

    Examples
    --------
    >>> import atrl
    >>> data = atrl.datasets.load_nhanes()
    >>> source = data[data.active == 1]
    >>> target = data[data.active == 0].drop(columns="hba1c")
    >>> results = atrl.DR.from_formula("sbp ~ hba1c + age + sex", source, target).fit()
    >>> diagnostics = results.diagnostics()
    >>> print(f"{diagnostics.ess:.0f} of {results.nobs_source}")
    2005 of 2391
    >>> diagnostics.candidates[["partial_r2", "difference"]].head(3).round(2)
              partial_r2  difference
    diabetes        0.32       -0.23
    waist           0.03       -0.24
    bmi             0.03       -0.18
    >>> figure = diagnostics.plot()
    """

    ess: float
    weight_shares: pd.Series
    balance: pd.DataFrame
    tests: pd.DataFrame
    variance: pd.DataFrame
    support: pd.DataFrame
    _findings: Findings
    _fit: FittedModel

    @property
    def proportional_hazards(self) -> pd.DataFrame | None:
        """For a Cox model, the tests that its terms' effects are constant over time."""
        return self._findings.proportional_hazards

    @cached_property
    def candidates(self) -> pd.DataFrame:
        """The shared columns that the model does not use, the most promising first."""
        if self._fit.encoded.moments is not None:
            raise needs_rows("candidates", "Rank the columns where both frames are")
        return auxiliary_tables.candidates(self._fit.prepared)

    @cached_property
    def auxiliary(self) -> pd.DataFrame:
        """How the borrowed coefficients move when each auxiliary term is left out."""
        bse = self.variance.filter(["source", "target", "effects"]).sum(axis=1) ** 0.5
        return auxiliary_tables.left_out_in_turn(self._fit, bse)

    @property
    def outside_range(self) -> pd.Series:
        """The share of the target outside the source's range."""
        if self._findings.outside_range is None:
            raise DataError("outside_range needs the target's rows, which a TargetSummary lacks.")
        return self._findings.outside_range

    def summary(self) -> Summary:
        """Return the report."""
        unused = self.candidates if self._fit.encoded.moments is None else None
        return report.summary(self._findings, self.auxiliary, unused)

    def plot(self, ax: Axes = None, *, kind: PlotKind | None = None) -> Figure:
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
        return report.plot(self._findings, ax, kind)
