"""The forest plot: one axis, a row for each term, and the numbers alongside."""

import textwrap
from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from atrl._core.arrays import Array
from atrl._report import plots
from atrl._report.numbers import to_precision
from atrl._report.plots import Axes, Figure

MAX_SPAN = 1e4  # between the ends of a ratio's interval, if the axis is to hold it


def _written(estimate: float, low: float, high: float) -> str:
    """An estimate, with as many decimals as its interval needs."""
    write = to_precision(high - low)
    text = f"{write(estimate)} ({write(low)} to {write(high)})"
    return text.replace("-", "\u2212").replace("inf", "\u221e")


def _limits(ends: Array, ratio: bool) -> Array:
    """The range of the axis, which leaves out the boundless intervals that separation gives."""
    with np.errstate(divide="ignore", invalid="ignore"):
        ends = np.log(ends) if ratio else ends
    ends = ends[np.isfinite(ends).all(axis=1)]
    width = ends[:, 2] - ends[:, 1]
    if ratio:
        ends = ends[width < np.log(MAX_SPAN)]
    elif len(ends):
        ends = ends[width <= 200 * np.maximum(np.median(width), np.abs(ends[:, 0]))]
    low, high = np.min(ends, initial=0), np.max(ends, initial=0)
    limits = np.array([low, high]) + np.array([-1, 1]) * (0.05 * (high - low) or 1)
    return np.exp(limits) if ratio else limits


def _draw(panel: Axes, at: Array, ends: Array, limits: Array, style: int) -> object:
    """Draw intervals, with an arrow where one runs off the axis."""
    inside = ends.clip(*limits)
    inside[inside[:, 0] != ends[:, 0], 0] = np.nan
    colour = plots.COLOURS[style % len(plots.COLOURS)]
    beyond = ends[:, 1] < limits[0], ends[:, 2] > limits[1]
    for limit, cut, arrow in zip(limits, beyond, "<>", strict=True):
        if cut.any():
            panel.plot([limit] * cut.sum(), at[cut], arrow, color=colour, clip_on=False)
    return plots.intervals(panel, at, pd.DataFrame(inside), style)


def forest(
    series: Mapping[str, pd.DataFrame],
    labels: Sequence[str],
    ratio: str | None,
    alpha: float,
    ax: Axes,
    notes: Sequence[str] = (),
) -> Figure:
    """Draw each series' estimates and interval ends. Ratios go on a log scale."""
    count = len(series)
    rows = np.arange(len(labels))
    lines = [line for note in notes for line in textwrap.wrap(note, 60)]
    height = 1.1 + len(labels) * (0.12 + 0.19 * count) + 0.3 * (count > 1) + 0.2 * len(lines)
    limits = _limits(np.vstack([table.to_numpy(float) for table in series.values()]), bool(ratio))
    (panel,) = plots.panels(ax, 1, height, width=8.5)
    beside = panel.get_yaxis_transform()
    marks = []
    for index, table in enumerate(series.values()):
        at = rows + 0.85 * (index - (count - 1) / 2) / count
        marks.append(_draw(panel, at, table.to_numpy(float), limits, index))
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
    panel.set_xlim(*limits)
    if ratio:
        plots.ratio_scale(panel, "x")
    plots.label_rows(panel, labels)
    panel.set_ylim(len(labels) - 0.5, -0.5)
    panel.tick_params(axis="y", length=0)
    plots.tidy(panel, "", "\n".join([title + ", log scale" * bool(ratio), *lines]))
    panel.spines["left"].set_visible(False)
    if count > 1:
        plots.legend_above(panel, marks, list(series))
    return panel.figure
