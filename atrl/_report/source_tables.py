"""The tables and the forest plot of several sources."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from atrl._core.arrays import Array
from atrl._fitting.reported import ReportedFit
from atrl._report.forest import forest
from atrl._report.labels import readable
from atrl._report.numbers import as_ratio, fixed, with_error
from atrl._report.plots import COLOURS, Axes, Figure, literal, panels
from atrl._report.references import reference_notes, references
from atrl._report.tables import Formats, Summary, Table


def summary(
    reported: ReportedFit,
    params: pd.DataFrame,
    bse: pd.DataFrame,
    critical: Array,
    weights: pd.Series,
    tests: pd.DataFrame,
    ratio: str | None,
) -> Summary:
    """Lay out some coefficients by source, and the tests of heterogeneity."""
    rows: list[list[str]] = []
    for name, weight in weights.items():
        own, half = params.loc[name], critical * bse.loc[name]
        if ratio is None:
            cells = list(map(with_error, own, bse.loc[name]))
        else:
            cells = list(map(as_ratio, own, own - half, own + half))
        rows.append([str(name), fixed(".1%")(weight), *cells])
    title = f"{ratio.capitalize()}s" if ratio else "Coefficients"
    if not ratio and list(params) == reported.borrowed_names:
        title = "The borrowed coefficients"
    formats: Formats = {
        "Q": fixed(".1f"),
        "df": fixed("d"),
        "p-value": fixed(".3f"),
        "I2": fixed(".0%"),
    }
    blocks = [
        Table(["source", "weight", *params], rows, f"{title} from each source"),
        Table.of(tests.set_axis([*formats, "between SD"], axis=1), "Heterogeneity", formats),
    ]
    note = (
        "Q tests that the sources differ by sampling noise alone. "
        "The between SD is estimated for all coefficients together, so it can exceed zero where I2 "
        "does not. "
        "With few sources it has little power, so a large p-value does not show that they agree."
    )
    first = "Standard errors in parentheses."
    if ratio:
        first = "95% intervals in parentheses, and the between SD is of the log ratios."
    notes = [f"{first} {note}", *reference_notes(reported.codings, params)]
    return Summary("Sources", blocks, notes)


def plot(
    reported: ReportedFit,
    intervals: Mapping[str, pd.DataFrame],
    weights: pd.Series,
    ratio: str | None,
    alpha: float,
    ax: Axes,
) -> Figure:
    """Draw each source's interval, a panel for each coefficient. The last row is the pooled one."""
    labels = [f"{name} ({weight:.0%})" for name, weight in weights.items()]
    axes = panels(ax, len(intervals), 1.7 + 0.3 * len(labels), width=8, columns=1)
    for panel, (term, ends) in zip(axes, intervals.items(), strict=False):
        ends = np.exp(ends) if ratio else ends
        forest({"": ends}, [*labels, "Pooled, for the target"], ratio, alpha, panel)
        middle, low, high = ends.iloc[-1]
        at = len(labels) + np.array([0, 0.25, 0, -0.25])
        panel.fill([low, middle, high, middle], at, color=COLOURS[1], zorder=3)
        title = f"{readable(term, references(reported.codings))}, by source (weight)"
        panel.set_title(literal(title), fontsize="medium")
    return axes[0].figure
