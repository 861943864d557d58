"""Draw the figures of the validation page, from the tables that the benchmarks write here."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from matplotlib.ticker import LogLocator, PercentFormatter

BLUE, ORANGE, GREEN, GREY, BLACK = "#0072B2", "#D55E00", "#009E73", "0.6", "0.15"


def panels(count, height=3.0, **options):
    figure, axes = plt.subplots(1, count, figsize=(8, height), layout="constrained", **options)
    for ax in np.atleast_1d(axes):
        ax.spines[["top", "right"]].set_visible(False)
    return figure, axes


def legend(figure, ax):
    handles, labels = ax.get_legend_handles_labels()
    figure.legend(handles, labels, loc="outside upper center", ncols=len(labels), frameon=False)


def bars(ax, table, colours, form):
    """Draw a group of labelled bars for each row."""
    rows = np.arange(len(table))
    height = 0.8 / len(colours)
    for j, (name, colour) in enumerate(colours.items()):
        at = rows + (j - (len(colours) - 1) / 2) * height
        drawn = ax.barh(at, table[name], height, color=colour, label=name)
        ax.bar_label(drawn, fmt=lambda value: form.format(value + 1e-9), padding=2, size=8)
    ax.set_yticks(rows, table.index)
    ax.set_ylim(len(table) - 0.5, -0.5)
    ax.margins(x=0.18)


def coverage_axis(ax, low):
    ax.axhline(0.95, color=GREY, linewidth=0.8, zorder=0)
    ax.set_ylim(low, 1.02)
    ax.yaxis.set_major_formatter(PercentFormatter(1, decimals=0))


def masking():
    table = pd.read_csv("masking.csv").query("splits == 'real'")
    table = table.sort_values("role", ascending=False, kind="stable")
    table["row"] = table.data + " (" + table.family + ")"
    rows = table.row.unique()
    fits = {
        "Multiple imputation": ("Multiple imputation", GREEN, "s"),
        "DR": ("DR, by default", ORANGE, "^"),
        "Penalised": ("Penalised DR, with auxiliaries", BLUE, "o"),
    }
    intervals = {
        "Penalised": fits["Penalised"],
        "Penalised, doubled": ("Penalised DR, with its interval doubled", GREY, "D"),
        "Penalised, calibrated": ("Penalised DR, calibrated", BLACK, "|"),
    }
    parts = [
        ("borrowed", "error", "Error in the borrowed coefficient", fits),
        (
            "shared",
            "error",
            "Error in the shared ones",
            fits | {"Omitted": ("x omitted", BLACK, "x")},
        ),
        ("borrowed", "holds", "Borrowed: interval holds", intervals),
    ]
    figure, axes = panels(3, 5.4, sharey=True)
    handles = {}
    for ax, (kind, column, title, methods) in zip(axes, parts, strict=True):
        own = table[table.coefficient == kind].pivot(index="row", columns="method", values=column)
        for method, (label, colour, marker) in methods.items():
            size = 10 if marker == "|" else 5
            style = {"color": colour, "markersize": size, "markeredgewidth": 1.5, "alpha": 0.85}
            (handles[label],) = ax.plot(own[method][rows], range(len(rows)), marker, **style)
        ax.axhline(table[table.role == "held out"].data.nunique() - 0.5, color=BLACK, linewidth=0.8)
        ax.grid(axis="y", color="0.92")
        ax.set_title(title, size=9)
        if column == "error":
            ax.set_xscale("log")
            ax.xaxis.set_major_locator(LogLocator(subs=(1, 2, 5) if kind == "borrowed" else (1, 3)))
            ax.xaxis.set_major_formatter("{x:g}")
            ax.minorticks_off()
    axes[2].xaxis.set_major_formatter(PercentFormatter(1, decimals=0))
    axes[0].set_yticks(range(len(rows)), rows, size=9)
    axes[0].invert_yaxis()
    options = {"loc": "outside upper center", "ncols": 2, "frameon": False, "fontsize": 9}
    figure.legend(handles.values(), handles, **options)


def sources():
    table = pd.read_csv("sources_simulation.csv").query("term == 'x'")
    figure, axes = panels(2, sharey=True)
    for ax, (spread, rows) in zip(axes, table.groupby("spread"), strict=True):
        for method, colour in [("pooled", BLUE), ("stacked", ORANGE)]:
            own = rows[rows.method == method]
            ax.plot(own.sources, own.coverage, "o-", color=colour, label=f"Sources {method}")
            for count, value in zip(own.sources, own.coverage, strict=True):
                offset = (0, 5 if method == "pooled" and not spread else -13)
                ax.annotate(
                    f"{value:.0%}",
                    (count, value),
                    offset,
                    textcoords="offset points",
                    ha="center",
                    size=8,
                )
        ax.set(xticks=[3, 5, 10], xlabel="Sources", xlim=(2.3, 10.7))
        ax.set_title("The studies differ" if spread else "The studies are alike", size=10)
        coverage_axis(ax, 0.2)
        ax.set_ylim(top=1.08)
    axes[0].set_ylabel("Coverage")
    legend(figure, axes[0])


def subsample():
    table = pd.read_csv("subsample_sweep.csv")
    figure, (left, right) = panels(2)
    for borrow, colour in [("none", BLACK), ("adaptive", BLUE), ("full", ORANGE)]:
        own = table[table.borrow == borrow]
        left.plot(own.bias, own.rmse, ".-", color=colour, label=f'borrow="{borrow}"')
        right.plot(own.bias, own.coverage, ".-", color=colour)
    left.set(ylim=(0, 0.15), ylabel="Root mean squared error")
    right.set_ylabel("Coverage")
    coverage_axis(right, 0.7)
    figure.supxlabel("How far the source's coefficient is from the target's", size=10)
    legend(figure, left)


def coverage():
    table = pd.read_csv("coverage.csv")
    table["bias"] = table.bias.abs() / table.sd
    cells = table.groupby(["family", "shape", "follow_up", "design"], sort=False)
    cells = cells.agg({"bias": "max", "covers": "min", "sound": "all", "warned": "max"})
    cells = cells.reset_index()
    families = {name: row for row, name in enumerate(cells.family.unique())}
    cells["row"] = cells.family.map(families) + np.random.default_rng(0).uniform(
        -0.3, 0.3, len(cells)
    )
    warns = cells.warned >= 0.9
    kinds = {
        "Passes": (cells.sound & ~warns, BLUE),
        "Warns": (warns, GREY),
        "Fails without a warning": (~cells.sound & ~warns, ORANGE),
    }
    figure, (left, right) = panels(2, 4.2, sharey=True)
    for label, (marked, colour) in kinds.items():
        own = cells[marked]
        left.plot(own.bias, own.row, "o", color=colour, label=label, markersize=3)
        right.plot(own.covers, own.row, "o", color=colour, markersize=3)
    left.set_yticks(list(families.values()), [name[0].upper() + name[1:] for name in families])
    left.invert_yaxis()
    left.axvline(0.5, color=GREY, linewidth=0.8, zorder=0)
    left.set_xlabel("Largest bias, in standard deviations")
    right.axvline(0.92, color=GREY, linewidth=0.8, zorder=0)
    right.set_xlabel("Lowest coverage")
    right.xaxis.set_major_formatter(PercentFormatter(1, decimals=0))
    legend(figure, left)


def fragile():
    table = pd.read_csv("fragile.csv").groupby("scenario", sort=False).mean()
    table = table.rename(columns={"covered": "Covers", "either": "Covers or warns"})
    figure, ax = panels(1, 3.6)
    bars(ax, table, {"Covers": GREY, "Covers or warns": BLUE}, "{:.0%}")
    ax.set_xticks([])
    ax.spines["bottom"].set_visible(False)
    legend(figure, ax)


def learners():
    table = pd.read_csv("learners.csv").query("term == 'z'")
    colours = {"linear": GREY, "splines": GREEN, "boosting": ORANGE, "forest": BLUE}
    figure, axes = panels(2, 3.4, sharey=True)
    for ax, name, form in zip(axes, ["rmse", "coverage"], ["{:.3f}", "{:.0%}"], strict=True):
        bars(ax, table.pivot(index="configuration", columns="learner", values=name), colours, form)
    axes[0].set(xlabel="Root mean squared error of theta", ylabel="Configuration")
    axes[1].set(xlabel="Coverage", xticks=[0, 0.5, 0.95])
    axes[1].xaxis.set_major_formatter(PercentFormatter(1, decimals=0))
    legend(figure, axes[0])
