"""The tables and the plot of a backtest."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from atrl._core.arrays import Array
from atrl._errors import counted
from atrl._fitting.reported import ReportedFit
from atrl._report import plots
from atrl._report.labels import readable
from atrl._report.numbers import fixed
from atrl._report.plots import Axes, Figure
from atrl._report.references import reference_notes, references
from atrl._report.tables import Summary, Table


def misses(table: pd.DataFrame, names: Sequence[str], ratio: str | None, title: str) -> Table:
    """Some coefficients' masked estimates and benchmarks, with their difference or quotient."""
    table = table[table.index.get_level_values("term").isin(names)]
    errors = table["std_err"]
    table = table.drop(columns="std_err")
    if ratio:
        table = np.exp(table).rename(columns={"difference": "quotient"})
        errors = errors * table["quotient"]
    return Table.of(table.assign(**{"std err": errors}), title)


def summary(
    reported: ReportedFit,
    table: pd.DataFrame,
    deltas: pd.DataFrame,
    ends: Sequence[Array],
    contrasts: int,
    notes: Sequence[str],
    along: str,
    terms: str | Sequence[str] | None,
    ratio: str | None,
) -> Summary:
    """Lay out the splits, the deltas, and the estimates with both intervals' `ends`."""
    names = plots.choose_terms(terms, reported.names)
    title = "Masked estimates against benchmarks, with the difference's standard error"
    header = [ratio or "coef", "[plain", "plain]", "[widened", "widened]"]
    intervals = pd.DataFrame(np.column_stack(ends), reported.names, header)
    intervals = intervals if terms is None else intervals.loc[names]
    if ratio:
        title = f"Masked {ratio}s against benchmarks, with their quotient and its standard error"
        intervals = np.exp(intervals)
    blocks = [
        misses(table, names, ratio, title),
        Table.of(
            deltas.rename(columns={"std_err": "std err"}),
            f"Implied delta along {along}",
            {"rows": fixed(",d")},
        ),
        Table.of(intervals, "The target's 95% intervals, plain and widened (a heuristic)"),
    ]
    caveat = (
        "The widened interval is a heuristic: it supposes that the target differs from the "
        f"source about as much as these groups differ. "
        f"It rests on {counted(contrasts, 'contrast')}."
    )
    return Summary(
        "Backtest Within the Source",
        blocks,
        [caveat, *notes, *reference_notes(reported.codings, names)],
    )


def plot(
    reported: ReportedFit,
    table: pd.DataFrame,
    critical: Array,
    ax: Axes,
    terms: str | Sequence[str] | None,
    ratio: str | None,
) -> Figure:
    """Draw the error of each split or control, a panel for each coefficient."""
    names = plots.choose_terms(terms, reported.names)
    if terms is None:
        names.sort(key=lambda name: name not in reported.borrowed_names)
        names = names[: plots.MAX_PANELS]
    axes = plots.panels(ax, len(names), height=1.3 + 0.3 * len(table) / len(reported.names))
    xlabel = f"Masked {ratio} over benchmark" if ratio else "Masked estimate less benchmark"
    for panel, name in zip(axes, names, strict=False):
        own = table[table.index.get_level_values("term") == name]
        plots.error_bars(panel, own["difference"], critical * own["std_err"], 0, bool(ratio))
        plots.label_rows(panel, [" = ".join(map(str, row[:-1])) for row in own.index])
        panel.tick_params(labelleft=plots.starts_row(axes, panel))
        plots.tidy(panel, readable(name, references(reported.codings)), xlabel)
    return axes[0].figure
