"""Several fits side by side."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from atrl._errors import AtrlError, check_between
from atrl._report import plots
from atrl._report.plots import Axes, Figure
from atrl._report.tables import Number, Reportable, Summary, Table, number

_NEEDS = ("params", "bse", "pvalues", "conf_int", "model")


def _estimates(fit: Any, alpha: float) -> pd.DataFrame:
    if not all(hasattr(fit, name) for name in _NEEDS) or np.ndim(fit.params) != 1:
        raise AtrlError(
            f"compare takes fitted atrl or statsmodels results; got a {type(fit).__name__}. "
            "Did you forget .fit()?"
        )
    names = getattr(fit.params, "index", None)
    values = np.column_stack([fit.params, fit.bse, fit.pvalues, fit.conf_int(alpha)])
    columns = ["coef", "std_err", "pvalue", "ci_lower", "ci_upper"]
    return pd.DataFrame(values, fit.model.exog_names if names is None else names, columns)


def _default_names(fits: Sequence[Any]) -> list[str]:
    names = [getattr(fit.model, "_estimator", type(fit.model).__name__) for fit in fits]
    return [
        f"{name} ({names[: i + 1].count(name)})" if names.count(name) > 1 else name
        for i, name in enumerate(names)
    ]


def _counts(fit: Any) -> list[str]:
    """Give a fit's outcome, and its source, target and total rows."""
    counts = [getattr(fit, name, None) for name in ("nobs_source", "nobs_target", "nobs")]
    rows = [Number("" if count is None else f"{int(count):,}") for count in counts]
    return [str(fit.model.endog_names), *rows]


class Comparison(Reportable):
    """Fits side by side, as returned by `compare`.

    Attributes
    ----------
    params, bse, pvalues : DataFrame
        A row for each coefficient and a column for each fit.
    """

    def __init__(
        self, tables: dict[str, pd.DataFrame], counts: list[list[str]], alpha: float
    ) -> None:
        self._tables = tables
        self._counts = counts
        self._alpha = alpha
        self.params, self.bse, self.pvalues = (
            pd.concat({name: t[column] for name, t in tables.items()}, axis=1, sort=False)
            for column in ("coef", "std_err", "pvalue")
        )

    def summary_frame(self) -> pd.DataFrame:
        """Return estimates, errors, p-values and intervals, by fit and coefficient."""
        return pd.concat(self._tables, names=["fit", "term"])

    def summary(self) -> Summary:
        """Return the table of estimates over their standard errors."""
        rows: list[list[str]] = []
        for term in self.params.index:
            errors = (number(value) for value in self.bse.loc[term])
            rows.append([str(term), *map(number, self.params.loc[term])])
            rows.append(["", *(Number(error and f"({error})") for error in errors)])
        labels = ["Outcome", "Source rows", "Target rows", "Rows"]
        rows += [[label, *cells] for label, *cells in zip(labels, *self._counts, strict=True)]
        table = Table(["", *self._tables], rows)
        return Summary("Comparison of Fits", [table], ["Standard errors in parentheses."])

    def as_text(self) -> str:
        """Return the table as plain text."""
        return self.summary().as_text()

    def as_html(self) -> str:
        """Return the table as HTML."""
        return self.summary().as_html()

    def as_latex(self) -> str:
        """Return the table as LaTeX."""
        return self.summary().as_latex()

    def as_csv(self) -> str:
        """Return the table as CSV."""
        return self.summary().as_csv()

    def plot(self, ax: Axes = None, *, terms: str | Sequence[str] | None = None) -> Figure:
        """Draw a forest plot.

        Parameters
        ----------
        ax : matplotlib Axes, optional
            Draw every coefficient here, on one scale. By default each gets a panel.
        terms : str or list of str, optional
            The coefficients. By default all but the intercept.

        Returns
        -------
        matplotlib Figure
        """
        terms = plots.choose_terms(terms, list(self.params.index))
        ends = [t.reindex(terms)[["coef", "ci_lower", "ci_upper"]] for t in self._tables.values()]
        label = f"Estimate and {100 * (1 - self._alpha):g}% interval"
        count = len(ends)
        axes = plots.panels(ax, len(terms), height=1.2 + 0.32 * count)
        for index, panel in enumerate(axes if ax is None else []):
            for i, table in enumerate(ends):
                plots.intervals(panel, [i], table.iloc[[index]], i)
            plots.label_rows(panel, list(self._tables))
            panel.tick_params(labelleft=plots.starts_row(axes, panel))
            panel.locator_params(axis="x", nbins=4)
            plots.tidy(panel, terms[index], label)
        if ax is not None:
            rows = np.arange(len(terms))
            marks = [
                plots.intervals(ax, rows + 0.7 * (i - (count - 1) / 2) / count, table, i)
                for i, table in enumerate(ends)
            ]
            ax.legend(marks, map(plots.literal, self._tables), frameon=False)
            plots.label_rows(ax, terms)
            plots.tidy(ax, "", label)
        for panel in axes:
            if np.prod(panel.get_xlim()) < 0:
                panel.axvline(0, color=plots.GREY, linewidth=0.8)
        return axes[0].figure


def compare(
    results: Sequence[Any] | Mapping[str, Any],
    *,
    names: Sequence[str] | None = None,
    alpha: float = 0.05,
) -> Comparison:
    """Set several fits side by side.

    Parameters
    ----------
    results : list or dict
        atrl results, and statsmodels results as benchmarks. A dict's keys are the names.
    names : list of str, optional
        A different name for each fit. By default its estimator's.
    alpha : float
        Intervals have level ``1 - alpha``.

    Returns
    -------
    Comparison
    """
    check_between("alpha", alpha, 0, 1)
    if not isinstance(results, Mapping | list | tuple) or not results:
        raise AtrlError("compare takes a list or a dict of one or more fitted results.")
    fits = list(results.values() if isinstance(results, Mapping) else results)
    tables = [_estimates(fit, alpha) for fit in fits]
    if names is None:
        names = list(results) if isinstance(results, Mapping) else _default_names(fits)
    labels = [str(name) for name in names]
    if not len(labels) == len(set(labels)) == len(fits):
        raise AtrlError(f"names must give a different name to each of the {len(fits)} fits.")
    return Comparison(dict(zip(labels, tables, strict=True)), [*map(_counts, fits)], alpha)
