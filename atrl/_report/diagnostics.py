"""The tables and the four plots of the diagnostics. They are given aggregates, never rows."""

import textwrap
from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal, NamedTuple, get_args

import numpy as np
import pandas as pd

from atrl._core.arrays import Array
from atrl._errors import AtrlError, DataError, check_choice, listing
from atrl._report.numbers import Number, fixed
from atrl._report.plots import (
    COLOURS,
    GREY,
    MARKERS,
    Axes,
    Figure,
    label_rows,
    literal,
    panels,
    tidy,
)
from atrl._report.tables import Facts, Formats, Summary, Table

PlotKind = Literal["balance", "overlap", "weights", "residuals"]
SHOWN = 12  # rows of the balance table in the summary and the plot


class Histograms(NamedTuple):
    """Each sample's share in bins of one quantity."""

    label: str
    edges: Array
    shares: dict[str, Array]


class Concentration(NamedTuple):
    """The share of the weight that each share of the heaviest rows holds."""

    rows: Array
    held: Array


@dataclass(frozen=True)
class Findings:
    """What the diagnostics found of one transfer. None marks what needs the target's rows."""

    rows: int
    ess: float
    weight_shares: pd.Series
    concentration: Concentration
    outside_range: pd.Series | None
    histograms: Histograms | None
    balance: pd.DataFrame
    tests: pd.DataFrame
    variance: pd.DataFrame
    support: pd.DataFrame
    proportional_hazards: pd.DataFrame | None
    residuals: dict[str, pd.DataFrame]
    cross_fitted: bool
    external: bool


def _worst_balance(balance: pd.DataFrame) -> pd.DataFrame:
    column = "before" if balance["after"].isna().all() else "after"
    sizes = balance.assign(first=balance[column].abs().round(6), second=balance["before"].abs())
    order = sizes.sort_values(["first", "second"], ascending=False).index
    return balance.loc[order[:SHOWN]].dropna(axis=1, how="all")


def _facts(found: Findings) -> Facts:
    percent = fixed(".1%")
    left = [
        ("Source rows", Number(f"{found.rows:,}")),
        ("Effective size", Number(f"{found.ess:,.0f}")),
    ]
    right = [
        ("Largest row's weight", percent(found.weight_shares["largest"])),
        ("Top 1% of rows' weight", percent(found.weight_shares["top 1%"])),
    ]
    outside = "not known without the target's rows"
    if (shares := found.outside_range) is not None:
        where = [f"{name} {share:.1%}" for name, share in shares.iloc[:-1].items() if share >= 5e-4]
        outside = f"{shares.iloc[-1]:.1%} of the target" + f" ({', '.join(where)})" * bool(where)
    return Facts(left, right, [("Outside source's range", outside)])


def _support_table(support: pd.DataFrame) -> Table:
    counts = support.drop(columns="fragile").dropna(axis=1, how="all")
    order = np.lexsort([counts.min(axis=1), ~support["fragile"]])[: SHOWN // 2]
    table = counts.iloc[order].rename(columns={"effective_size": "effective size"})
    formats: dict[str, Callable[[float], str]] = dict.fromkeys(table, fixed(",.0f"))
    if support["fragile"].any():
        table["fragile"] = support["fragile"].iloc[order]
        formats["fragile"] = lambda fragile: "yes" if fragile else ""
    title = f"People that a coefficient rests on: the fewest {len(table)} of {len(support)}"
    return Table.of(table, title, formats)


def _auxiliary_tables(used: pd.DataFrame, unused: pd.DataFrame | None) -> list[Table]:
    tables = []
    formats: Formats = {
        "difference": fixed(".2f"),
        "shift": fixed(".2f"),
        "flagged": lambda flagged: "yes" * flagged,
        "partial R2": fixed(".3f"),
        "note": str,
    }
    if len(used):
        title = "Auxiliaries left out in turn, with the shift in standard errors"
        tables.append(Table.of(used, title, formats))
    if unused is not None and len(ranked := unused.dropna().head(SHOWN // 2)):
        ranked = ranked[["partial_r2", "difference", "note"]].set_axis(
            ["partial R2", "difference", "note"], axis=1
        )
        title = f"Shared columns not used: the most promising {len(ranked)} of {len(unused)}"
        tables.append(
            Table.of(ranked if any(ranked["note"]) else ranked.iloc[:, :2], title, formats)
        )
    return tables


def summary(found: Findings, auxiliary: pd.DataFrame, unused: pd.DataFrame | None) -> Summary:
    """Lay out the findings."""
    worst = _worst_balance(found.balance).drop(columns="kind")
    title = f"Balance: standardised differences, largest {len(worst)} of {len(found.balance)}"
    blocks: list[Facts | Table] = [
        _facts(found),
        Table.of(worst.round(3) + 0.0, title, dict.fromkeys(worst, fixed(".3f"))),
    ]
    if len(found.tests):
        formats: Formats = {
            "worst term": str,
            "t": fixed(".2f"),
            "terms": fixed("d"),
            "p-value": fixed(".3f"),
        }
        blocks.append(
            Table.of(found.tests.set_axis(list(formats), axis=1), "Specification tests", formats)
        )
    if found.proportional_hazards is not None:
        formats = {"chi2": fixed(".2f"), "df": fixed("d"), "p-value": fixed(".3f")}
        title = "Proportional hazards: a small p-value says that an effect changes over time"
        blocks.append(
            Table.of(found.proportional_hazards.set_axis(list(formats), axis=1), title, formats)
        )
    split = found.variance.filter(like="_share").rename(columns=lambda name: name[:-6])
    title = "Variance by sample: enlarge the one with more"
    blocks.append(Table.of(split, title, dict.fromkeys(split, fixed(".1%"))))
    notes = [
        "A small p-value says that a nuisance model misses the named term. DR needs only "
        "one of the ratio and the imputation model to be right.",
        "These checks cannot show that invariance holds. See sensitivity(), backtest() "
        "and validate().",
    ]
    if found.external:
        notes = [
            "A small p-value says that a nuisance model misses the named term. These checks cannot "
            "show that the assumptions hold. See sensitivity() and calibrate()."
        ]
    if found.proportional_hazards is not None and found.proportional_hazards.pvalue.min() < 0.05:
        notes.append(
            "Where an effect changes over time, give it a hazard ratio for each period, with id=. "
            'See "Covariates that change" in the manual\'s page on survival.'
        )
    blocks.append(_support_table(found.support))
    blocks += _auxiliary_tables(auxiliary, unused)
    if flagged := [
        *dict.fromkeys(term for (term, _), flag in auxiliary["flagged"].items() if flag)
    ]:
        notes.append(
            f"The samples differ much in {listing(flagged)}, which moves a borrowed coefficient "
            "far. That helps only if it differs between the studies for the reason that it goes "
            "with the borrowed variable within them. Report the fit both ways."
        )
    if found.outside_range is None and "density ratio" in found.tests.index:
        notes.append("Without the target's rows, the ratio's test rejects too often.")
    if found.cross_fitted:
        notes.append("Learners have no specification test: see the balance and the residual plot.")
    return Summary("Diagnostics", blocks, notes)


def plot(found: Findings, ax: Axes, kind: PlotKind | None) -> Figure:
    """Draw one kind of plot, or all that the fit has."""
    drawers = {"balance": balance, "overlap": overlap, "weights": weights, "residuals": residuals}
    if found.histograms is None:
        del drawers["overlap"]
    if not found.residuals:
        del drawers["residuals"]
    if kind is not None:
        check_choice("kind", kind, get_args(PlotKind))
        if kind == "overlap" and kind not in drawers:
            raise DataError(
                "The overlap plot needs the target's rows, which a TargetSummary lacks."
            )
        if kind not in drawers:
            raise AtrlError("IW has no imputation model, and so no residuals to plot.")
        drawers = {kind: drawers[kind]}
    axes = panels(ax, len(drawers))
    for panel, draw in zip(axes, drawers.values(), strict=False):
        draw(panel, found)
    return axes[0].figure


def balance(ax: Axes, found: Findings) -> None:
    """Draw standardised differences, over the customary band of 0.1."""
    table = _worst_balance(found.balance)
    at = np.arange(len(table))
    ax.axvspan(-0.1, 0.1, color="0.92")
    ax.axvline(0, color=GREY, linewidth=0.8)
    ax.plot(table["before"], at, "o", color=GREY, fillstyle="none", label="unweighted")
    if "after" in table:
        ax.plot(table["after"], at, "o", color=COLOURS[0], markersize=5, label="weighted")
    label_rows(ax, [textwrap.fill(name, max(40, len(name) // 2 + 8)) for name in table.index])
    if max(map(len, table.index), default=0) > 40:
        ax.tick_params(axis="y", labelsize="xx-small")
    ax.set_ylim(len(table) - 0.5, -0.8 - 0.15 * len(table))  # room for the legend
    ax.legend(frameon=False, fontsize="small", loc="upper center", ncols=2, borderpad=0)
    tidy(ax, "Balance: the worst terms", "Source less target, in standard deviations")


def overlap(ax: Axes, found: Findings) -> None:
    """Draw both samples' distributions."""
    assert found.histograms is not None
    label, edges, shares = found.histograms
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
    # Room above the tallest bar keeps the legend off the data.
    ax.set_ylim(0, 1.3 * max(share.max() for share in shares.values()))
    ax.legend(
        frameon=False,
        fontsize="small",
        loc="upper center",
        ncols=3,
        columnspacing=1,
        handlelength=1.5,
    )
    tidy(ax, "Overlap", label, "Share of the sample")


def weights(ax: Axes, found: Findings) -> None:
    """Draw how much of the weight the heaviest rows hold."""
    rows, held = found.concentration
    ax.plot([0, 100], [0, 100], color=GREY, linewidth=0.8, label="equal weights")
    ax.plot(100 * rows, 100 * held, color=COLOURS[0], label="this fit")
    ax.legend(frameon=False, fontsize="small", loc="lower right")
    tidy(
        ax,
        f"Weights: effective size {found.ess:,.0f}",
        "Heaviest source rows (%)",
        "Their share of the weight (%)",
    )


def residuals(ax: Axes, found: Findings) -> None:
    """Draw mean residuals against fitted values."""
    binned = found.residuals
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
