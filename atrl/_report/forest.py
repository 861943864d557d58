"""The forest plot: one axis, a row for each term, and the numbers alongside."""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from atrl._report import plots
from atrl._report.plots import Axes, Figure
from atrl._report.tables import to_precision


def _written(estimate: float, low: float, high: float) -> str:
    """Write an estimate with as many decimals as its interval needs."""
    write = to_precision(high - low)
    return f"{write(estimate)} ({write(low)} to {write(high)})".replace("-", "\u2212")


def forest(
    series: Mapping[str, pd.DataFrame],
    labels: Sequence[str],
    ratio: str | None,
    alpha: float,
    ax: Axes,
) -> Figure:
    """Draw each series' estimates and interval ends. Ratios go on a log scale."""
    count = len(series)
    rows = np.arange(len(labels))
    height = 1.1 + len(labels) * (0.12 + 0.19 * count) + 0.3 * (count > 1)
    (panel,) = plots.panels(ax, 1, height, width=8.5)
    beside = panel.get_yaxis_transform()
    marks = []
    for index, table in enumerate(series.values()):
        at = rows + 0.85 * (index - (count - 1) / 2) / count
        marks.append(plots.intervals(panel, at, table, index))
        colour = plots.COLOURS[index % len(plots.COLOURS)] if count > 1 else "black"
        for y, values in zip(at, table.to_numpy(float), strict=True):
            if not np.isnan(values[0]):
                text = _written(*values)
                panel.text(1.03, y, text, transform=beside, va="center", size="small", color=colour)
    for row in rows[::2]:
        panel.axhspan(row - 0.5, row + 0.5, color="0.96", linewidth=0, zorder=0)
    title = f"{(ratio or 'estimate').capitalize()} ({100 * (1 - alpha):g}% CI)"
    panel.text(1.03, 1, title, transform=panel.transAxes, va="bottom", size="small", weight="bold")
    panel.axvline(1 if ratio else 0, color=plots.GREY, linewidth=0.8, zorder=1)
    if ratio:
        plots.ratio_scale(panel, "x")
    plots.label_rows(panel, labels)
    panel.set_ylim(len(labels) - 0.5, -0.5)
    panel.tick_params(axis="y", length=0)
    plots.tidy(panel, "", title + (", log scale" if ratio else ""))
    panel.spines["left"].set_visible(False)
    if count > 1:
        plots.legend_above(panel, marks, list(series))
    return panel.figure
