"""What the plots share. matplotlib is imported only when one is drawn."""

from collections.abc import Sequence
from functools import partial
from typing import Any, Literal

import numpy as np
import pandas as pd

from atrl._errors import AtrlError, listing, require

# matplotlib is optional, so its types go by these names.
Axes = Any
Figure = Any

# Okabe and Ito's colours, which most colour-blind readers can tell apart.
COLOURS = ["#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9"]
MARKERS = "osD^vP"
MAX_PANELS = 6  # that a plot has unless more terms are asked for
GREY = "0.45"


def literal(label: Any) -> str:
    """Keep matplotlib from reading a label as mathematics."""
    return str(label).replace("$", r"\$")


def _show_once(figure: Figure) -> None:
    """Display a figure in IPython, and take it off the list that the inline backend shows."""
    from IPython.display import display

    pyplot = require("matplotlib.pyplot", "plot")
    hook = figure._ipython_display_
    del figure._ipython_display_
    try:
        display(figure)
    finally:
        figure._ipython_display_ = hook
    if "inline" in pyplot.get_backend():
        pyplot.close(figure)


def panels(
    ax: Axes, count: int, height: float = 3.4, width: float | None = None, columns: int = 3
) -> list[Axes]:
    """The caller's axes, or a new figure's `count` of them."""
    if ax is not None:
        if not hasattr(ax, "spines"):
            raise AtrlError("ax must be one matplotlib Axes. Pass other arguments by name.")
        return [ax]
    columns = min(2 if count == 4 else count, columns)
    rows = -(-count // columns)
    size = width or (6.0, 10.0, 11.5)[columns - 1], height * rows
    figure = require("matplotlib.pyplot", "plot").figure(figsize=size, layout="constrained")
    # A notebook shows each new figure when the cell ends, so as its value it would come twice.
    figure._ipython_display_ = partial(_show_once, figure)
    figure.get_layout_engine().set(hspace=0.08, wspace=0.04)
    return [figure.add_subplot(rows, columns, index + 1) for index in range(count)]


def starts_row(axes: Sequence[Axes], ax: Axes) -> bool:
    """Whether a panel should carry the labels that its row shares."""
    return len(axes) == 1 or ax.get_subplotspec().is_first_col()


def tidy(ax: Axes, title: str = "", xlabel: str = "", ylabel: str = "") -> None:
    """Label axes and remove their box."""
    ax.set_title(literal(title), fontsize="medium")
    ax.set(xlabel=literal(xlabel), ylabel=literal(ylabel))
    ax.spines[["top", "right"]].set_visible(False)
    for axis in (ax.xaxis, ax.yaxis):  # years must not print as 0.25 and "+2.015e3"
        getattr(axis.get_major_formatter(), "set_useOffset", bool)(False)


def legend_above(ax: Axes, handles: Sequence[object], labels: Sequence[str]) -> None:
    """Put a legend over the axes, where it covers no data."""
    ax.legend(
        handles,
        [*map(literal, labels)],
        frameon=False,
        loc="lower left",
        bbox_to_anchor=(0, 1),
        ncols=min(len(labels), 3),
        fontsize="small",
        borderaxespad=0.1,
    )


def ratio_scale(ax: Axes, which: Literal["x", "y"]) -> None:
    """Make an axis logarithmic, with ticks at round ratios."""
    ticker = require("matplotlib.ticker", "plot")
    getattr(ax, f"set_{which}scale")("log")
    axis = getattr(ax, f"{which}axis")
    low, high = axis.get_view_interval()
    if high / low < 3:
        axis.set_major_locator(ticker.MaxNLocator(6, steps=[1, 2, 5, 10]))
    else:
        steps = (1, 1.5, 2, 3, 5, 7) if high / low < 12 else (1, 2, 5) if high / low < 500 else (1,)
        axis.set_major_locator(ticker.LogLocator(subs=steps))
    axis.set_major_formatter(ticker.FormatStrFormatter("%.10g"))
    axis.set_minor_locator(ticker.NullLocator())


def label_rows(ax: Axes, labels: Sequence[Any]) -> None:
    """Name the rows of a dot plot, from the top."""
    ax.set_yticks(np.arange(len(labels)), [literal(label) for label in labels])
    ax.set_ylim(len(labels) - 0.4, -0.6)


def intervals(ax: Axes, at: Any, table: pd.DataFrame, style: int, **options: Any) -> Any:
    """Draw a frame's estimates with their lower and upper ends, one to a row."""
    middle, low, high = table.to_numpy(dtype=float).T
    colour = COLOURS[style % len(COLOURS)]
    ax.hlines(at, low, high, color=colour, linewidth=1.6)
    return ax.plot(
        middle, at, MARKERS[style % len(MARKERS)], color=colour, markersize=5, **options
    )[0]


def error_bars(
    ax: Axes, middle: pd.Series, half: pd.Series, style: int, eform: bool = False
) -> None:
    """Draw estimates plus and minus a margin, or their ratios, against a line at the null."""
    ends = pd.concat([middle, middle - half, middle + half], axis=1)
    intervals(ax, np.arange(len(middle)), np.exp(ends) if eform else ends, style)
    ax.axvline(1 if eform else 0, color=GREY, linewidth=0.8)
    if eform:
        ratio_scale(ax, "x")
    else:
        ax.locator_params(axis="x", nbins=4)


def choose_terms(terms: str | Sequence[str] | None, names: Sequence[str]) -> list[str]:
    """Check the coefficients asked for; by default, all but the intercept."""
    if terms is None:
        return [name for name in names if name not in ("Intercept", "const")] or list(names)
    terms = list(terms) if pd.api.types.is_list_like(terms) else [str(terms)]
    unknown = [term for term in terms if pd.api.types.is_list_like(term) or term not in names]
    if unknown or not terms:
        fault = f"No coefficient is called {listing(unknown)}. " if unknown else ""
        raise AtrlError(f"{fault}Name coefficients from among {listing(names, 30)}.")
    return list(dict.fromkeys(terms))
