"""The tables and plots of margins, marginal effects and dose-response curves."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd

from atrl._errors import listing
from atrl._report import plots
from atrl._report.numbers import fixed, shown
from atrl._report.plots import COLOURS, GREY, MARKERS, Axes, Figure
from atrl._report.tables import Summary, Table


def _settings(given: Mapping[str, object], sign: str) -> str:
    return ", ".join(f"{name}{sign}{shown([value])[0]}" for name, value in given.items())


def _ends(alpha: float) -> list[str]:
    return [f"[{alpha / 2:g}", f"{1 - alpha / 2:g}]"]


def estimates_table(table: pd.DataFrame, first: str, title: str, alpha: float) -> Table:
    """Estimates with their errors and intervals, under a name for the first column."""
    named = table.set_axis([first, "std err", *_ends(alpha)], axis=1)
    return Table.of(named, title)


def margins_summary(
    means: pd.DataFrame,
    differences: pd.DataFrame,
    ratios: pd.DataFrame,
    outcome: str,
    alpha: float,
    assumption: str,
    risk: str | None,
) -> Summary:
    """Lay out the means, and their contrasts with the first value."""
    variable = means.index.names[-1]
    values = means.index.get_level_values(-1)
    others = values != values[0]
    against = f"against {variable} = {shown(values)[0]}"
    noun = "risk" if risk else "mean"
    title = f"{risk.capitalize()}: {outcome}" if risk else f"Mean of {outcome}"
    blocks = [estimates_table(means, noun, title, alpha)]
    if others.any():
        blocks.append(
            estimates_table(differences[others], "difference", f"Differences, {against}", alpha)
        )
    if others.any() and ratios["estimate"].notna().all():
        blocks.append(estimates_table(ratios[others], "ratio", f"Ratios, {against}", alpha))
    note = (
        f"Each {noun} sets {variable} to one value for everyone in the target, and keeps their "
        "other covariates. Standard errors include the error of that averaging."
    )
    return Summary(f"Adjusted {noun.capitalize()}s in the Target", blocks, [note, assumption])


def _points(ax: Axes, table: pd.DataFrame, at: np.ndarray, style: int, joined: bool) -> object:
    colour = COLOURS[style % len(COLOURS)]
    table, at = table.iloc[np.argsort(at)], np.sort(at)
    ax.vlines(at, table["ci_lower"], table["ci_upper"], color=colour, linewidth=1.6)
    marks = MARKERS[style % len(MARKERS)] + "-" * joined
    return ax.plot(at, table["estimate"], marks, color=colour, markersize=5, linewidth=1)[0]


def _label_levels(ax: Axes, values: pd.Index) -> None:
    labels = [plots.literal(label) for label in shown(values)]
    crowded = sum(map(len, labels)) > 45
    ax.set_xticks(
        np.arange(len(labels)), labels, rotation=25 * crowded, ha="right" if crowded else "center"
    )
    ax.set_xlim(-0.5, len(labels) - 0.5)


def margins_plot(means: pd.DataFrame, what: str, alpha: float, ax: Axes) -> Figure:
    """Draw the means against the variable."""
    (panel,) = plots.panels(ax, 1)
    by_group = means.index.nlevels > 1
    groups = dict(list(means.groupby(level=0, sort=False))) if by_group else {"": means}
    values = next(iter(groups.values())).index.get_level_values(-1)
    is_scale = values.dtype.kind in "if" and len(values) > 2
    at = values.to_numpy(float) if is_scale else np.arange(len(values))
    step = 0.012 * np.ptp(at) if is_scale else 0.5 / max(len(groups), 4)
    marks = [
        _points(panel, table, at + step * (i - (len(groups) - 1) / 2), i, is_scale)
        for i, table in enumerate(groups.values())
    ]
    if not is_scale:
        _label_levels(panel, values)
    elif np.diff(np.sort(at)).min() * 50 > np.ptp(at) * max(map(len, shown(values))):
        panel.set_xticks(at, shown(values))  # where there is room, as they may be codes
    if by_group:
        plots.legend_above(panel, marks, [f"{means.index.names[0]}: {g}" for g in shown(groups)])
    plots.tidy(panel, "", values.name, f"Adjusted {what}\n({100 * (1 - alpha):g}% CI)")
    return panel.figure


def marginal_effects_summary(
    table: pd.DataFrame, outcome: str, alpha: float, notes: list[str]
) -> Summary:
    """Lay out the average marginal effects."""
    letter = table.columns[2]
    named = table.set_axis(["dy/dx", "std err", letter, f"P>|{letter}|", *_ends(alpha)], axis=1)
    formats = dict.fromkeys(named.columns[2:4], fixed(".3f"))
    note = (
        f"Each is the slope of the mean of {outcome} in one column, averaged over the target. "
        "For the change between two levels or values, use margins()."
    )
    blocks = [Table.of(named, "", formats)]
    return Summary("Average Marginal Effects in the Target", blocks, [note, *notes])


class Curve(NamedTuple):
    """What a dose-response table shows."""

    outcome: str
    ratio: str | None
    reference: object
    given: Mapping[str, object]
    averaged: list[object]  # the modifiers that were not given
    continuous: bool
    alpha: float

    @property
    def title(self) -> str:
        """Its estimates in words."""
        what = self.ratio.capitalize() if self.ratio else f"Difference in {self.outcome}"
        return f"{what} against {shown([self.reference])[0]}"


def curve_summary(table: pd.DataFrame, curve: Curve) -> Summary:
    """Lay out the curve's values."""
    notes = ["Each interval holds for its own value, not for the whole curve at once."]
    if curve.given:
        notes.append(f"At {_settings(curve.given, ' = ')}.")
    if curve.averaged:
        notes.append(
            f"The effect depends on {listing(curve.averaged)}, and is averaged over the target on "
            "the scale of the link. Use given= for a curve at one value."
        )
    return Summary(
        "Dose and Response",
        [estimates_table(table, curve.ratio or "difference", curve.title, curve.alpha)],
        notes,
    )


def curve_plot(table: pd.DataFrame, curve: Curve, ax: Axes) -> Figure:
    """Draw a line with a band or, for levels, points with intervals."""
    (panel,) = plots.panels(ax, 1)
    null = 1 if curve.ratio else 0
    style = sum(line.get_gid() == "curve" for line in panel.lines)  # for curves on one axes
    panel.axhline(null, color=GREY, linewidth=0.8)
    if curve.continuous:
        table = table.sort_index()
        colour = COLOURS[style % len(COLOURS)]
        panel.fill_between(
            table.index, table["ci_lower"], table["ci_upper"], color=colour, alpha=0.2, linewidth=0
        )
        label = _settings(curve.given, ": ")
        panel.plot(table["estimate"], color=colour, gid="curve", label=plots.literal(label))
        panel.plot([curve.reference], [null], "o", color=colour, markersize=4)
    else:
        _points(panel, table, np.arange(len(table)), 0, joined=False)
        _label_levels(panel, table.index)
    if curve.ratio:
        plots.ratio_scale(panel, "y")
    plots.tidy(panel, "", table.index.name, f"{curve.title} ({100 * (1 - curve.alpha):g}% CI)")
    return panel.figure
