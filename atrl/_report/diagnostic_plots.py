"""The four diagnostic plots. They are given aggregates, never rows."""

from typing import Any

import numpy as np
import pandas as pd

from atrl._core.arrays import Array
from atrl._report.plots import COLOURS, GREY, MARKERS, label_rows, literal, tidy


def balance(ax: Any, table: pd.DataFrame) -> None:
    """Draw standardised differences, over the customary band of 0.1."""
    at = np.arange(len(table))
    ax.axvspan(-0.1, 0.1, color="0.92")
    ax.axvline(0, color=GREY, linewidth=0.8)
    ax.plot(table["before"], at, "o", color=GREY, fillstyle="none", label="unweighted")
    if "after" in table:
        ax.plot(table["after"], at, "o", color=COLOURS[0], markersize=5, label="weighted")
    label_rows(ax, [name if len(name) < 40 else f"{name[:36]}..." for name in table.index])
    ax.legend(fontsize="small")
    tidy(ax, "Balance: the worst terms", "Source less target, in standard deviations")


def overlap(ax: Any, histograms: tuple[str, Array, dict[str, Array]]) -> None:
    """Draw both samples' distributions."""
    label, edges, shares = histograms
    ax.stairs(shares["source"], edges, fill=True, color="0.8", label="source")
    ax.stairs(shares["target"], edges, color=COLOURS[1], linewidth=1.8, label="target")
    if (weighted := shares.get("weighted source")) is not None:
        ax.stairs(
            weighted,
            edges,
            color=COLOURS[0],
            linewidth=1.3,
            linestyle="--",
            label="weighted source",
        )
    ax.legend(frameon=False, fontsize="small")
    tidy(ax, "Overlap", label, "Share of the sample")


def weights(ax: Any, concentration: tuple[Array, Array, float]) -> None:
    """Draw how much of the weight the heaviest rows hold."""
    rows, held, ess = concentration
    ax.plot([0, 100], [0, 100], color=GREY, linewidth=0.8, label="equal weights")
    ax.plot(100 * rows, 100 * held, color=COLOURS[0], label="this fit")
    ax.legend(frameon=False, fontsize="small", loc="lower right")
    tidy(
        ax,
        f"Weights: effective size {ess:,.0f}",
        "Heaviest source rows (%)",
        "Their share of the weight (%)",
    )


def residuals(ax: Any, binned: dict[str, pd.DataFrame]) -> None:
    """Draw mean residuals against fitted values."""
    ax.axhline(0, color=GREY, linewidth=0.8)
    marks = [
        ax.errorbar(
            table["percentile"] + 0.8 * (i - (len(binned) - 1) / 2),
            table["mean"],
            2 * table["error"],
            fmt=MARKERS[i % len(MARKERS)],
            color=COLOURS[i % len(COLOURS)],
            markersize=4,
            linewidth=1,
        )
        for i, table in enumerate(binned.values())
    ]
    ax.legend(marks, [*map(literal, binned)], fontsize="small")
    tidy(
        ax,
        "Imputation residuals",
        "Percentile of the fitted value",
        "Standardised mean, with 2 SE",
    )
