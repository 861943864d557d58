"""Test the invariance assumption on target rows where x was measured after all."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from atrl._checks.departure import GroupFit, comparable, delta_map
from atrl._core.arrays import Array, effective_size, matrix_root
from atrl._core.problem import Rows
from atrl._core.sampling import Sampling
from atrl._data.assemble import Setup
from atrl._data.designs import fill
from atrl._data.frames import Frame
from atrl._data.newrows import NewRows, encode
from atrl._data.study import Study
from atrl._data.survey import DesignColumns, SurveyDesign, check_df
from atrl._data.unknowns import Stage, Unknown
from atrl._data.variables import Variable
from atrl._errors import DataError, EstimationError, counted
from atrl._fitting.estimate import Fit
from atrl._fitting.hypotheses import critical_value, wald_statistic
from atrl._nuisance.imputer import fit_imputer
from atrl._nuisance.law import fitted_values
from atrl._report import plots
from atrl._report.tables import Facts, Number, Reportable, Summary, Table, fixed


def _observed(study: Study, unknown: Unknown, new: NewRows) -> Variable:
    if unknown.direct is None or unknown.values is study.data[unknown.variables[0]]:
        return new.data[unknown.variables[0]]
    values = new.values[unknown.direct]
    return replace(unknown.values, values=values if values.ndim == 1 else values[0])


def _stage_codes(study: Study, stage: Stage, new: NewRows) -> Array:
    """Find each new row's combination of levels among the source's."""

    def labelled(variables: list[Variable]) -> pd.MultiIndex:
        columns = [
            np.array(levels, dtype=object)[codes]
            for codes, levels in (v.categories() for v in variables)
        ]
        return pd.MultiIndex.from_arrays(columns)

    known = labelled([unknown.values[stage.examples] for unknown in stage.unknowns])
    codes = known.get_indexer(
        labelled([_observed(study, unknown, new) for unknown in stage.unknowns])
    )
    if (codes < 0).any():
        raise DataError(
            f"{stage.label!r} has a value in the validation data that the source lacks. "
            "Code it as the source does."
        )
    return codes


def _read(setup: Setup, design: DesignColumns) -> tuple[Rows, Array, Sampling]:
    """Give the validation rows, their shared columns and their sampling."""
    study, regression, imputation = (
        setup.study,
        setup.regression,
        setup.designs["imputation"],
    )
    designs = {role: d for role, d in setup.designs.items() if role != "ratio"}
    columns = [*regression.shared_columns, *(c for d in designs.values() for c in d.columns)]
    codes = [code for column in columns for code, _ in column.atoms]
    codes += [study.formulas.outcome, *study.formulas.imputed]
    codes += [code for term in study.formulas.terms for code in term]
    # A spline of x may not reach the new values, and only x itself is needed.
    direct = {
        u.direct
        for u in [*regression.unknowns, *(u for s in regression.stages for u in s.unknowns)]
    }
    wanted = [code for code in codes if study.formulas.is_shared(code) or code in direct]
    new = encode(study, design.frame, wanted, design.eligible, study.formulas.unmeasured)
    if new.rows.stop <= len(imputation.names) + 1:
        raise DataError(
            f"The validation data have {counted(new.rows.stop, 'complete row')}, too few for an "
            f"imputation model with {len(imputation.names)} coefficients."
        )
    x = np.array([_observed(study, u, new).values for u in regression.unknowns]).reshape(
        -1, new.rows.stop
    )
    rows = Rows.of(
        y=new.values[study.formulas.outcome][0],
        **{role: d.whiten(fill(d.columns, new.values, new.rows)) for role, d in designs.items()},
        x=(x - regression.scales[0, :, None]) / regression.scales[1, :, None],
        codes=np.array([_stage_codes(study, s, new) for s in regression.stages], dtype=int).reshape(
            -1, new.rows.stop
        ),
    )
    return (
        rows,
        fill(regression.shared_columns, new.values, new.rows),
        design.sampling(new.used),
    )


def _pooled_residuals(setup: Setup, samples: list[Rows], samplings: list[Sampling]) -> list[Array]:
    """Give each sample's residuals from one regression on both, as the paper does."""
    shared = {
        name: np.hstack([getattr(rows, name) for rows in samples])
        for name in ("y", "imputation", "x", "codes")
    }
    pooled = Rows.of(**shared)
    weights = np.concatenate([s.weights * s.size for s in samplings])
    imputer = fit_imputer(pooled, setup.problem.stage_sizes, weights[None] / weights.sum())
    residuals = (pooled.x - fitted_values(imputer, pooled)[0]) * setup.regression.scales[1, :, None]
    return np.split(residuals, [len(samples[0])], axis=1)


def _spreads(setup: Setup, samples: list[Rows]) -> list[Array]:
    """Give the source's model of the residual sd on both samples, relative to its mean."""
    problem = setup.problem
    if not len(problem.source.variance):
        return [np.ones((len(rows.x), 1)) for rows in samples]
    normal = fit_imputer(problem.source, problem.stage_sizes, problem.weights[0]).normal
    ours, theirs = (normal.sd(rows.variance)[0] for rows in samples)
    typical = (ours @ problem.source_sampling.weights)[:, None]
    return [ours / typical, theirs / typical]


def _residual_variance(fit: GroupFit, rows: Rows, spread: Array, sampling: Sampling) -> Array:
    """Give each variable's residual variance, allowing for the coefficients fitted."""
    mean = fitted_values(fit.imputer, replace(rows, variance=rows.variance[:0]))[0]
    spare = max(1 - fit.imputer.normal.gamma.shape[2] / len(rows), 1 / len(rows))
    return ((rows.x - mean) / spread) ** 2 @ sampling.weights / spare


def _ecdf(values: Array, weights: Array, at: Array) -> Array:
    order = np.argsort(values)
    return np.append(0, np.cumsum(weights[order]))[np.searchsorted(values[order], at, side="right")]


def _kolmogorov_smirnov(
    residuals: tuple[Array, ...], samplings: list[Sampling]
) -> tuple[float, float]:
    from scipy import stats

    everywhere = np.concatenate(residuals)
    first, second = (
        _ecdf(e, s.weights, everywhere) for e, s in zip(residuals, samplings, strict=True)
    )
    distance, (n, m) = (
        np.abs(first - second).max(),
        (effective_size(s.weights) for s in samplings),
    )
    return distance, stats.kstwo.sf(distance, max(round(n * m / (n + m)), 1))


def _wald(difference: Array, covariance: Array, df: int) -> tuple[float, float]:
    """Give the Wald statistic, with the p-value of Hotelling's F for its few PSUs or rows."""
    from scipy import stats

    q = len(difference)
    try:
        statistic = wald_statistic(difference, matrix_root(covariance))
    except EstimationError:
        statistic = np.nan
    spare = df - q + 1
    return statistic, stats.f.sf(statistic * spare / (df * q), q, spare) if spare > 0 else np.nan


class Validation(Reportable):
    """Tests of invariance, as returned by `Results.validate`.

    Attributes
    ----------
    nobs : int
        The validation rows used.
    tests : DataFrame
        The Wald test that the imputation coefficients agree between the source and these
        rows, and for each continuous variable the Kolmogorov-Smirnov comparison of the
        residuals from one regression on both, divided by any variance model's standard
        deviation.
    deltas : DataFrame
        For each unmeasured variable: the implied ``delta`` along the outcome, with its
        ``std_err``, and the ``variance_ratio``. They are on the scale of `sensitivity`.
    """

    def __init__(self, fit: Fit, data: Any, design: SurveyDesign | None) -> None:
        if design is None and (known := fit.setup.study.tallies[1].design):
            raise DataError(
                f"The target is a survey ({known}), but its summary cannot pass that design on. "
                "Give the validation data's as design=, or SurveyDesign() if they have none."
            )
        setup, frame = comparable(fit.setup), Frame(data, "validation data")
        rows, shared, sampling = _read(setup, DesignColumns(design, frame))
        check_df(sampling.df, frame.label)
        samples, samplings = (
            [setup.problem.source, rows],
            [setup.problem.source_sampling, sampling],
        )
        ours = GroupFit.of(setup, samples[0], samplings[0], "the source")
        theirs = GroupFit.of(setup, rows, sampling, "the validation data")
        difference = theirs.params - ours.params
        covariance = samplings[0].covariance(ours.influence) + sampling.covariance(theirs.influence)
        self.nobs, self._unused, self._outcome = (
            len(rows),
            len(frame) - len(rows),
            setup.study.formulas.outcome,
        )
        self._df, self._surveyed = (
            min(s.df for s in samplings),
            any(s.units for s in samplings),
        )

        to_delta = delta_map(setup, ours.imputer, rows, shared, sampling.weights)
        matrix, labels = (
            to_delta.to_numpy(),
            [unknown.label for unknown in setup.regression.unknowns],
        )
        spreads = _spreads(setup, samples)
        before, after = map(_residual_variance, (ours, theirs), samples, spreads, samplings)
        errors = np.sqrt(np.diag(matrix @ covariance @ matrix.T))
        self.deltas = pd.DataFrame(
            {"delta": matrix @ difference, "std_err": errors}, to_delta.index
        )
        self.deltas["variance_ratio"] = pd.Series(after / before, labels, dtype=float)

        at = ours.coefficients
        tests = {
            "Wald: equal coefficients": _wald(difference[at], covariance[np.ix_(at, at)], self._df)
        }
        self._curves = {}
        residuals = map(np.divide, _pooled_residuals(setup, samples, samplings), spreads)
        for label, *pair in zip(labels, *residuals, strict=True):
            tests[f"Kolmogorov-Smirnov: {label}"] = _kolmogorov_smirnov(tuple(pair), samplings)
            low, high = np.quantile(np.concatenate(pair), [0.005, 0.995])
            grid = np.linspace(low, high, 200)
            self._curves[label] = (
                grid,
                [_ecdf(e, s.weights, grid) for e, s in zip(pair, samplings, strict=True)],
            )
        self.tests = pd.DataFrame(tests.values(), list(tests), ["statistic", "pvalue"])

    def summary(self) -> Summary:
        """Return the report."""
        facts = Facts(
            [("Rows used", Number(f"{self.nobs:,}"))],
            [("Rows left out", Number(f"{self._unused:,}"))],
        )
        tests = Table.of(
            self.tests.rename(columns={"pvalue": "p-value"}),
            formats=dict.fromkeys(["statistic", "p-value"], fixed(".3f")),
        )
        deltas = self.deltas.set_axis(["delta", "std err", "variance ratio"], axis=1)
        notes = [
            "A small p-value is evidence against invariance, or against the imputation model. "
            "A large one does not establish it: pass delta and its range to sensitivity()."
        ]
        if self.tests["pvalue"].isna().any():
            notes.append("There are too few PSUs or rows to test all the coefficients at once.")
        if self._surveyed and self._curves:
            notes.append(
                "Kolmogorov-Smirnov allows for weights, by effective sizes, but not for clustering."
            )
        return Summary(
            "Validation in the Target",
            [facts, tests, Table.of(deltas, f"Implied delta along {self._outcome}")],
            notes,
        )

    def plot(self, ax: Any = None) -> Any:
        """Draw the residuals' distributions, and each implied delta.

        Parameters
        ----------
        ax : matplotlib Axes, optional
            Draw only the first plot, here.

        Returns
        -------
        matplotlib Figure
        """
        axes = plots.panels(ax, len(self._curves) + 1)
        for panel, (label, (grid, curves)) in zip(axes, self._curves.items(), strict=False):
            for curve, name, colour in zip(
                curves, ("source", "validation"), plots.COLOURS, strict=False
            ):
                panel.plot(grid, curve, color=colour, label=name)
            panel.legend(frameon=False)
            plots.tidy(
                panel,
                "Residuals of the pooled imputation model",
                f"Residual of {label}",
                "Cumulative share",
            )
        if len(axes) > len(self._curves):
            delta, half = (
                self.deltas["delta"],
                critical_value(0.05, self._df) * self.deltas["std_err"],
            )
            plots.intervals(
                axes[-1],
                np.arange(len(delta)),
                pd.concat([delta, delta - half, delta + half], axis=1),
                1,
            )
            axes[-1].axvline(0, color=plots.GREY, linewidth=0.8)
            axes[-1].locator_params(axis="x", nbins=5)
            plots.label_rows(axes[-1], delta.index)
            plots.tidy(
                axes[-1],
                "Implied delta and 95% interval",
                f"Shift per unit of {self._outcome}",
            )
        return axes[0].figure
