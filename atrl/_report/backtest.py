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


def summary(
    reported: ReportedFit,
    table: pd.DataFrame,
    deltas: pd.DataFrame,
    ends: Sequence[Array],
    contrasts: int,
    notes: Sequence[str],
    along: str,
) -> Summary:
    """Lay out the splits, the deltas, and the estimates with both intervals' `ends`."""
    shown = table.index.get_level_values("term").isin(plots.choose_terms(None, reported.names))
    header = ["coef", "[plain", "plain]", "[widened", "widened]"]
    rename = {"std_err": "std err"}
    blocks = [
        Table.of(
            table[shown].rename(columns=rename),
            "Masked estimates against benchmarks, with the difference's standard error",
        ),
        Table.of(
            deltas.rename(columns=rename),
            f"Implied delta along {along}",
            {"rows": fixed(",d")},
        ),
        Table.of(
            pd.DataFrame(np.column_stack(ends), reported.names, header),
            "The target's 95% intervals, plain and widened (a heuristic)",
        ),
    ]
    caveat = (
        "The widened interval is a heuristic: it supposes that the target differs from the "
        f"source about as much as these groups differ. "
        f"It rests on {counted(contrasts, 'contrast')}."
    )
    return Summary(
        "Backtest Within the Source",
        blocks,
        [caveat, *notes, *reference_notes(reported.codings, reported.names)],
    )


def plot(
    reported: ReportedFit,
    table: pd.DataFrame,
    critical: Array,
    ax: Axes,
    terms: str | Sequence[str] | None,
) -> Figure:
    """Draw the error of each split or control, a panel for each coefficient."""
    names = plots.choose_terms(terms, reported.names)
    if terms is None:
        names.sort(key=lambda name: name not in reported.borrowed_names)
        names = names[: plots.MAX_PANELS]
    axes = plots.panels(ax, len(names), height=1.3 + 0.3 * len(table) / len(reported.names))
    for panel, name in zip(axes, names, strict=False):
        own = table[table.index.get_level_values("term") == name]
        plots.error_bars(panel, own["difference"], critical * own["std_err"], 0)
        plots.label_rows(panel, [" = ".join(map(str, row[:-1])) for row in own.index])
        panel.tick_params(labelleft=plots.starts_row(axes, panel))
        plots.tidy(
            panel, readable(name, references(reported.codings)), "Masked estimate less benchmark"
        )
    return axes[0].figure
