"""Table 1, as a journal prints it."""

import math
from collections.abc import Mapping

import pandas as pd

from atrl._report.tables import Number, Summary, Table, fixed


def _cell(mean: float, sd: float, is_share: bool, scale: float) -> Number:
    if math.isnan(mean):
        return Number("")
    if is_share:
        return Number(f"{mean:.1%}")
    decimals = min(max(2 - math.floor(math.log10(scale)), 0), 8) if scale > 0 else 1
    return Number(f"{mean:,.{decimals}f} ({sd:,.{decimals}f})")


def summary(
    table: pd.DataFrame,
    counts: Mapping[str, tuple[int, float]],
    labels: Mapping[str, str],
    source_label: str,
) -> Summary:
    """Lay out means or percentages, standardised differences and gaps."""
    titles = {"source": source_label, "weighted": "Weighted", "target": "Target"}
    differences = {"difference": "SMD", "weighted_difference": "SMD after"}
    differences = {key: title for key, title in differences.items() if key in table}
    blank = [""] * (len(differences) + 1)
    rows = [
        ["Rows used", *(Number(f"{n:,}") for n, _ in counts.values()), *blank],
        ["Effective size", *(Number(f"{size:,.0f}") for _, size in counts.values()), *blank],
    ]
    previous = None
    for (name, level), row in table.iterrows():
        label = str(labels.get(name, name))
        gaps = [row["source_missing"], row["target_missing"]]
        missing = Number(" / ".join("all" if math.isnan(n) else f"{n:,.0f}" for n in gaps))
        cells = [
            _cell(row[key], row[f"{key}_sd"], row["is_share"], row["source_sd"]) for key in counts
        ]
        cells += [fixed(".2f")(round(row[key], 2) + 0.0) for key in differences]
        if level and name != previous:
            rows.append([label, *[""] * len(cells), missing])
        rows.append([f"\u00a0\u00a0{level}", *cells, ""] if level else [label, *cells, missing])
        previous = name
    header = ["", *(titles[key] for key in counts), *differences.values(), "Gaps"]
    source = "measured subsample" if source_label == "Measured" else "source"
    notes = [
        "Cells are the mean (standard deviation) or a percentage, among the rows used and under "
        f"any survey weights. SMD is the {source} less the target, in their pooled standard "
        "deviations."
        + " The weighted columns also apply the density ratio."
        * ("weighted" in counts),
        f"Gaps counts the rows that lack the variable, in the {source} / the target.",
    ]
    return Summary("Characteristics of the Samples", [Table(header, rows)], notes)
