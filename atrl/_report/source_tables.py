"""The tables and the forest plot of several sources."""

import numpy as np
import pandas as pd

from atrl._report.forest import forest
from atrl._report.labels import readable
from atrl._report.numbers import fixed, with_error
from atrl._report.plots import COLOURS, Axes, Figure, literal, panels
from atrl._report.tables import Formats, Summary, Table


def summary(
    params: pd.DataFrame, bse: pd.DataFrame, weights: pd.Series, tests: pd.DataFrame
) -> Summary:
    """Lay out some coefficients by source, and every coefficient's test."""
    rows: list[list[str]] = []
    for name, weight in weights.items():
        cells = map(with_error, params.loc[name], bse.loc[name])
        rows.append([str(name), fixed(".1%")(weight), *cells])
    formats: Formats = {
        "Q": fixed(".1f"),
        "df": fixed("d"),
        "p-value": fixed(".3f"),
        "I2": fixed(".0%"),
    }
    blocks = [
        Table(["source", "weight", *params], rows, "The borrowed coefficients from each source"),
        Table.of(tests.set_axis([*formats, "between SD"], axis=1), "Heterogeneity", formats),
    ]
    note = (
        "Standard errors in parentheses. Q tests that the sources differ by sampling noise alone. "
        "The between SD is estimated for all coefficients together, so it can exceed zero where I2 "
        "does not. "
        "With few sources it has little power, so a large p-value does not show that they agree."
    )
    return Summary("Sources", blocks, [note])


def plot(
    term: str, ends: pd.DataFrame, weights: pd.Series, ratio: str | None, alpha: float, ax: Axes
) -> Figure:
    """Draw each source's interval. The last row of `ends` is the pooled one."""
    labels = [f"{name} ({weight:.0%})" for name, weight in weights.items()]
    (panel,) = panels(ax, 1, 1.4 + 0.3 * len(ends), width=8)
    forest({"": ends}, [*labels, "Pooled, for the target"], ratio, alpha, panel)
    middle, low, high = ends.iloc[-1]
    at = len(labels) + np.array([0, 0.25, 0, -0.25])
    panel.fill([low, middle, high, middle], at, color=COLOURS[1], zorder=3)
    panel.set_title(literal(f"{readable(term)}, by source (weight)"), fontsize="medium")
    return panel.figure
