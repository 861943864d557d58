"""The tables and the plot of a validation in the target."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import pandas as pd

from atrl._core.arrays import Array
from atrl._report import plots
from atrl._report.numbers import Number, fixed
from atrl._report.plots import Axes, Figure
from atrl._report.tables import Facts, Summary, Table


class Distributions(NamedTuple):
    """Both samples' cumulative shares of residuals, on a grid."""

    grid: Array
    source: Array
    validation: Array


def summary(
    rows: tuple[int, int],
    along: str,
    tests: pd.DataFrame,
    deltas: pd.DataFrame,
    surveyed: bool,
    further: Sequence[str],
) -> Summary:
    """Lay out the rows used and left out, the tests and the deltas."""
    used, unused = (Number(f"{count:,}") for count in rows)
    formats = dict.fromkeys(["statistic", "p-value"], fixed(".3f"))
    blocks: list[Facts | Table] = [
        Facts([("Rows used", used)], [("Rows left out", unused)]),
        Table.of(tests.rename(columns={"pvalue": "p-value"}), formats=formats),
        Table.of(
            deltas.set_axis(["delta", "std err", "variance ratio"], axis=1),
            f"Implied delta along {along}",
        ),
    ]
    notes = [
        "A small p-value is evidence against invariance, or against the imputation model. "
        "A large one does not establish it: pass delta and its range to sensitivity()."
    ]
    notes += further
    if tests["pvalue"].isna().any():
        notes.append("There are too few PSUs or rows to test all the coefficients at once.")
    if surveyed and tests.index.str.startswith("Kolmogorov").any():
        notes.append(
            "Kolmogorov-Smirnov allows for weights, by effective sizes, but not for clustering."
        )
    return Summary("Validation in the Target", blocks, notes)


def plot(
    along: str,
    residuals: Mapping[str, Distributions],
    deltas: pd.DataFrame,
    critical: Array,
    ax: Axes,
) -> Figure:
    """Draw the residuals' distributions, and each implied delta."""
    axes = plots.panels(ax, len(residuals) + 1)
    for panel, (label, curves) in zip(axes, residuals.items(), strict=False):
        panel.plot(curves.grid, curves.source, color=plots.COLOURS[0], label="source")
        panel.plot(curves.grid, curves.validation, color=plots.COLOURS[1], label="validation")
        panel.legend(frameon=False)
        title = "Residuals of the pooled imputation model"
        plots.tidy(panel, title, f"Residual of {label}", "Cumulative share")
    if len(axes) > len(residuals):
        plots.error_bars(axes[-1], deltas["delta"], critical * deltas["std_err"], 1)
        plots.label_rows(axes[-1], deltas.index)
        plots.tidy(axes[-1], "Implied delta and 95% interval", f"Shift per unit of {along}")
    return axes[0].figure
