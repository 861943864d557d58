"""The table and the plot of a sensitivity analysis."""

import math
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd

from atrl._report import plots
from atrl._report.labels import readable
from atrl._report.numbers import as_ratio, shown, with_error
from atrl._report.plots import Axes, Figure
from atrl._report.references import Codings, reference_notes, references
from atrl._report.tables import Facts, Summary, Table


@dataclass(frozen=True)
class Departure:
    """A departure from invariance, in words."""

    shifted: str
    along: str
    variance_ratio: float
    against: str  # whose values are shifted

    assumed = 0.0
    title = "Sensitivity to the Invariance Assumption"
    advice = (
        "backtest() and validate(), given the same along=, suggest how large a delta is plausible."
    )

    @property
    def axis(self) -> str:
        """What delta is."""
        return f"delta: {self.shifted} per unit of {self.along}"

    @property
    def facts(self) -> list[tuple[str, str]]:
        """The lines above the table."""
        facts = [("Shift", f"{self.shifted} + delta * {self.along}"), ("From", self.against)]
        return facts + [("Variance ratio", f"{self.variance_ratio:g}")] * (self.variance_ratio != 1)


@dataclass(frozen=True)
class GivenEffect:
    """The given coefficient that is varied, in the same words."""

    name: str
    assumed: float
    ratio: str | None

    title = "Sensitivity to a Given Effect"
    advice = "The effect that is varied is taken as exact. Any calibration is left out."

    @property
    def axis(self) -> str:
        """What is varied."""
        return f"{f'log {self.ratio}' if self.ratio else 'coefficient'} of {self.name}"

    @property
    def facts(self) -> list[tuple[str, str]]:
        """The lines above the table."""
        return [("Varied", self.axis), ("Given", f"{self.assumed:.4g}")]


def summary(
    departure: Departure | GivenEffect,
    params: pd.DataFrame,
    bse: pd.DataFrame,
    implied: pd.DataFrame | None,
    intervals: Mapping[str, pd.DataFrame],
    ratio: str | None,
    codings: Codings,
) -> Summary:
    """Lay out the coefficients that have `intervals` at each delta, three to a table."""
    names = list(intervals)
    cells = {
        name: map(as_ratio, params[name], ends[0], ends[1])
        if ratio
        else map(with_error, params[name], bse[name])
        for name, ends in intervals.items()
    }
    blocks: list[Facts | Table] = [Facts(long=departure.facts)]
    for first in range(0, len(names), 3):
        some = names[first : first + 3]
        rows = zip(shown(params.index), *(cells[name] for name in some), strict=True)
        blocks.append(Table([str(params.index.name), *some], [*map(list, rows)]))
    what = f"{ratio.capitalize()}s, with 95% intervals" if ratio else "Sandwich standard errors"
    note = (
        f"{what} in parentheses. tipping_point(name) finds where an interval reaches "
        f"{'one' if ratio else 'zero'}. {departure.advice}"
    )
    notes = [note, *reference_notes(codings, names)]
    if implied is not None:
        notes.append("The standard errors are not calibrated: delta takes the calibration's place.")
        if len(implied):
            table = implied[["delta", "std_err"]].rename(columns={"std_err": "std err"})
            blocks.append(Table.of(table, "Implied by the negative controls, in either direction"))
    return Summary(departure.title, blocks, notes)


def plot(
    departure: Departure | GivenEffect,
    params: pd.DataFrame,
    intervals: Mapping[str, pd.DataFrame],
    tipping_points: Mapping[str, float],
    ranges: Mapping[str, tuple[float, float]],
    alpha: float,
    ax: Axes,
    ratio: str | None,
    codings: Codings,
) -> Figure:
    """Draw the coefficients that have `intervals` against delta, over any implied `ranges`."""
    axes = plots.panels(ax, len(intervals), height=3.0)
    for panel in axes:
        shades = [
            panel.axvspan(*span, color=colour, alpha=0.15, linewidth=0)
            for span, colour in zip(ranges.values(), [plots.GREY, plots.COLOURS[4]], strict=False)
        ]
    null = 1 if ratio else 0
    labels = {name: readable(name, references(codings)) for name in intervals}
    lines = []
    for index, (name, unsorted) in enumerate(intervals.items()):
        panel = axes[index % len(axes)]
        colour = plots.COLOURS[0 if ax is None else index % len(plots.COLOURS)]
        ends, middle = unsorted.sort_index(), params[name].sort_index()
        if ratio:
            ends, middle = np.exp(ends), np.exp(middle)
        panel.fill_between(ends.index, ends[0], ends[1], color=colour, alpha=0.2, linewidth=0)
        lines += panel.plot(middle, ".-", color=colour)
        panel.axhline(null, color=plots.GREY, linewidth=0.8)
        panel.axvline(departure.assumed, color=plots.GREY, linewidth=0.8, linestyle=":")
        tip = tipping_points[name]
        if tip and not math.isnan(tip):
            panel.plot([tip], [null], "v", color=plots.COLOURS[1], markersize=8, zorder=3)
            # Where it excludes the null, and on the side that the estimate is not, the band
            # leaves room.
            inward = (ends.iloc[min(ends.index.searchsorted(tip), len(ends) - 1)] - null).prod() > 0
            above = np.interp(tip, ends.index, middle) < null
            panel.annotate(
                f"tipping point {tip:.2g}",
                (tip, null),
                (4 if inward else -4, 7 if above else -7),
                textcoords="offset points",
                ha="left" if inward else "right",
                va="bottom" if above else "top",
                color=plots.COLOURS[1],
                size="small",
            )
            panel.margins(y=0.12)
        if ratio:
            plots.ratio_scale(panel, "y")
        panel.locator_params(axis="x", nbins=5)
        title = labels[name] if ax is None or len(intervals) == 1 else ""
        level = f"{(ratio or 'estimate').capitalize()} and {100 * (1 - alpha):g}% interval"
        level *= plots.starts_row(axes, panel)
        plots.tidy(panel, title, departure.axis, level)
    legend = dict(zip(ranges, shades, strict=True))
    if ax is not None and len(intervals) > 1:
        legend |= zip(map(plots.literal, labels.values()), lines, strict=True)
    if legend:
        axes[0].legend(legend.values(), legend, fontsize="small", edgecolor="none")
    return axes[0].figure
