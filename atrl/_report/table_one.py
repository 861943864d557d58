"""Table 1, as a journal prints it."""

import math
from collections.abc import Mapping, Sequence
from itertools import combinations
from typing import NamedTuple

import pandas as pd

from atrl._frames.labels import Name
from atrl._report.numbers import Number, fixed, magnitude
from atrl._report.tables import Summary, Table

Column = tuple[str, str]  # a group, and "source", "weighted" or "target"


class Layout(NamedTuple):
    """What the printed table needs beyond the statistics."""

    sizes: Mapping[Column, tuple[int, float]]  # the rows, and their effective size
    labels: Mapping[Name, str]
    source_label: str
    by: Name | None
    notes: list[str]


def standardised(difference: float, first_sd: float, second_sd: float) -> float:
    """A difference in two groups' pooled standard deviations, or NaN if neither varies."""
    return difference / (math.sqrt((first_sd**2 + second_sd**2) / 2) or math.nan)


def _cells(lines: Sequence[tuple[pd.Series, str]]) -> list[str]:
    """One variable's cells in some columns, all with the same decimals."""
    first = lines[0][0]
    spreads = [line[f"{key}_sd"] for line, key in lines]
    if first["is_skewed"]:
        spreads = [2 * (line[f"{key}_q3"] - line[f"{key}_q1"]) for line, key in lines] + spreads
    scale = next((spread for spread in spreads if spread > 0), 10)
    write = fixed(f",.{min(max(2 - magnitude(scale), 0), 12)}f")
    cells = []
    for line, key in lines:
        if math.isnan(line[key]):
            text = ""
        elif line["is_share"]:
            text = f"{line[key]:.1%}"
            text = text if key == "weighted" else f"{line[f'{key}_n']:,.0f} ({text})"
        elif line["is_skewed"]:
            low, median, high = (write(line[f"{key}_{q}"]) for q in ("q1", "median", "q3"))
            text = f"{median} [{low}, {high}]"
        else:
            text = f"{write(line[key])} ({write(line[f'{key}_sd'])})"
        cells.append(text)
    return list(map(Number, cells))


def _largest_difference(lines: Sequence[tuple[pd.Series, str]]) -> float:
    """The SMD of a later group against an earlier one that is furthest from zero."""
    pairs = combinations([(line[key], line[f"{key}_sd"]) for line, key in lines], 2)
    found = [standardised(b - a, sd_a, sd_b) for (a, sd_a), (b, sd_b) in pairs]
    return max((smd for smd in found if not math.isnan(smd)), key=abs, default=math.nan)


def _block(table: pd.DataFrame, layout: Layout, columns: Mapping[Column, str], title: str) -> Table:
    """A table of some columns, with their standardised differences and the missing values."""
    by_group = layout.by is not None
    groups = {group: table.xs(group) if by_group else table for group, _ in columns}
    first = next(iter(groups.values()))
    differences = {"difference": "SMD", "weighted_difference": "SMD after"}
    differences = {k: v for k, v in list(differences.items())[: 2 - by_group] if k in table}
    samples = dict.fromkeys("target" if key == "target" else "source" for _, key in columns)
    blank = [""] * (len(differences) + 1)
    sizes = [layout.sizes[column] for column in columns]
    rows = [["Rows used", *(Number(f"{n:,}") for n, _ in sizes), *blank]]
    if any(round(size) != n for n, size in sizes):
        rows.append(["Effective size", *(Number(f"{size:,.0f}") for _, size in sizes), *blank])
    previous = None
    for place, ((name, level), row) in enumerate(first.iterrows()):
        lines = [(groups[group].iloc[place], key) for group, key in columns]
        gaps = (row[f"{key}_missing"] for key in samples)
        missing = Number(" / ".join("all" if math.isnan(n) else f"{n:,.0f}" for n in gaps))
        smds = [_largest_difference(lines)] if by_group else row[list(differences)]
        cells = [*_cells(lines), *(fixed(".2f")(round(smd, 2) + 0.0) for smd in smds)]
        label = str(layout.labels[name])
        if level and name != previous:
            rows.append([label, *[""] * len(cells), missing])
        rows.append([f"\u00a0\u00a0{level}", *cells, ""] if level else [label, *cells, missing])
        previous = name
    corner = str(layout.labels[layout.by]) if by_group else ""
    return Table([corner, *columns.values(), *differences.values(), "Gaps"], rows, title)


def summary(table: pd.DataFrame, layout: Layout) -> Summary:
    """Lay out the samples side by side or, by groups, one after another."""
    source = "source" if layout.source_label == "Source" else "measured subsample"
    kinds = ["n (%)"] * bool(table["is_share"].any())
    kinds += ["mean (SD)"] * bool((~table["is_share"] & ~table["is_skewed"]).any())
    kinds += ["median [quartiles]"] * bool(table["is_skewed"].any())
    cells = f"Cells are {' or '.join(kinds)}, among the rows used that have the variable."
    cells += f" Weighted is the {source} under the density ratio." * ("weighted" in table)
    if layout.by is None:
        titles = {"source": layout.source_label, "weighted": "Weighted", "target": "Target"}
        blocks = [_block(table, layout, {c: titles[c[1]] for c in layout.sizes}, "")]
        smd = f"the {source}'s mean less the target's"
        where = f", in the {source} / the target"
    else:
        titles = {"target": "Target", "source": layout.source_label, "weighted": "Weighted"}
        columns = {
            title: {c: c[0] for c, (n, _) in layout.sizes.items() if c[1] == key and n}
            for key, title in titles.items()
        }
        blocks = [_block(table, layout, own, title) for title, own in columns.items() if own]
        smd = "a later group's mean less an earlier one's, for the pair that differs most"
        if max(map(len, columns.values())) == 2:
            smd = "the second group's mean less the first's"
        where = ""
    notes = [
        cells,
        *layout.notes,
        f"SMD is {smd}, in their pooled standard deviations. Gaps counts the rows that lack the "
        f"variable, used or not{where}.",
    ]
    return Summary("Characteristics of the Samples", blocks, notes)
