"""The table and plot of risks over time."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from atrl._core.arrays import Array
from atrl._report import plots
from atrl._report.effects import estimates_table
from atrl._report.numbers import fixed, magnitude, shown
from atrl._report.plots import COLOURS, Axes, Figure
from atrl._report.tables import Summary, Table

MOST_TIMES = 8  # on an axis, or in a printed table
LINES = ["-", "--", "-.", ":"]  # so that a print in grey tells the curves apart


class RiskLabels(NamedTuple):
    """What risk curves show."""

    kind: str  # a risk, or a cumulative incidence
    outcome: str
    time: str
    start: float
    alpha: float
    assumption: str


def round_times(start: float, stop: float) -> Array:
    """A few round times within a range."""
    unit = 10.0 ** magnitude(max(stop - start, 1e-100) / MOST_TIMES)
    step = next(unit * k for k in (1, 2, 5, 10, 20) if (stop - start) / (unit * k) < MOST_TIMES)
    counts = np.arange(np.ceil(start / step), np.floor(stop / step + 1e-9) + 1)
    return np.round(counts * step, 2 - magnitude(step)) if len(counts) else np.array([stop])


def summary(
    table: pd.DataFrame, differences: pd.DataFrame, at_risk: pd.DataFrame, labels: RiskLabels
) -> Summary:
    """Lay out the risks and their differences."""
    variable = table.index.names[0]
    values, times = (table.index.get_level_values(level) for level in (0, 1))
    notes = [
        f"Each curve sets {variable} to one value for everyone in the target, and keeps their "
        "other covariates. Each interval holds for its own time."
    ]
    distinct = times.unique()
    if len(distinct) > MOST_TIMES:
        ticks = distinct[np.isin(distinct, at_risk.columns)]
        distinct = ticks if len(ticks) > 2 else distinct[:: -(-len(distinct) // MOST_TIMES)]
        notes.append(f"The attribute table has all {times.nunique()} times.")
    some = np.isin(times, distinct)
    title = f"{labels.kind.capitalize()} of {labels.outcome}"
    blocks = [estimates_table(table[some], "risk", title, labels.alpha)]
    if (others := some & (values != values[0])).any():
        title = f"Differences, against {variable} = {shown(values)[0]}"
        blocks.append(estimates_table(differences[others], "difference", title, labels.alpha))
    counts = at_risk.set_axis(shown(at_risk.columns), axis=1)
    blocks.append(Table.of(counts, "Number at risk", dict.fromkeys(counts, fixed(",.0f"))))
    return Summary("Adjusted Risks in the Target", blocks, [*notes, labels.assumption])


def _numbers_at_risk(ax: Axes, at_risk: pd.DataFrame, colours: list[str]) -> None:
    """Write them under the axis, in points so that they suit a panel of any size."""

    def write(text: str, x: float, row: float, where: object, **style: object) -> None:
        offset = style.pop("indent", 0), -40 - 13 * row
        own = {"xycoords": where, "textcoords": "offset points", "va": "top", "fontsize": "small"}
        ax.annotate(plots.literal(text), (x, 0), offset, annotation_clip=False, **own, **style)

    write("Number at risk", 0, 0, "axes fraction", fontweight="bold", indent=-55)
    for row, label in enumerate(shown(at_risk.index)):
        write(label, 0, row + 1, "axes fraction", ha="right", color=colours[row], indent=-24)
        for time, count in at_risk.iloc[row].items():
            write(f"{count:,}", time, row + 1, ("data", "axes fraction"), ha="center")


def plot(table: pd.DataFrame, at_risk: pd.DataFrame, labels: RiskLabels, ax: Axes) -> Figure:
    """Draw a curve with a band for each value."""
    (panel,) = plots.panels(ax, 1, height=4.0 + 0.2 * len(at_risk))
    values = table.index.unique(0)
    colours = [COLOURS[i % len(COLOURS)] for i in range(len(values))]
    lines = []
    for i, (_, own) in enumerate(table.groupby(level=0, sort=False)):
        times = np.append(labels.start, own.index.get_level_values(1))
        risk, _, low, high = np.vstack([np.zeros(4), 100 * own.to_numpy()]).T
        # With a few times, steps would show a risk that is too low between them.
        steps = len(own) > 2 * MOST_TIMES
        style = {"drawstyle": "steps-post"} if steps else {"marker": "o", "markersize": 3}
        band = {"color": colours[i], "alpha": 0.18, "linewidth": 0}
        panel.fill_between(times, low, high, step="post" if steps else None, **band)
        lines += panel.plot(times, risk, color=colours[i], linestyle=LINES[i % len(LINES)], **style)
    names = [plots.literal(name) for name in shown(values)]
    title = plots.literal(table.index.names[0])
    panel.legend(lines, names, title=title, frameon=False, loc="upper left", alignment="left")
    panel.set_xticks(at_risk.columns, shown(at_risk.columns))
    top = max(panel.get_ylim()[1], 1.05 * panel.dataLim.y1)  # another panel may share the axis
    panel.set(xlim=(labels.start, times[-1]), ylim=(0, top))
    level = f"{100 * (1 - labels.alpha):g}% CI"
    plots.tidy(panel, "", labels.time, f"Adjusted {labels.kind}, % ({level})")
    _numbers_at_risk(panel, at_risk, colours if at_risk.index.equals(values) else ["black"])
    return panel.figure
