"""The table of a calibration's negative controls."""

import pandas as pd

from atrl._fitting.reported import ReportedFit
from atrl._report.plots import choose_terms
from atrl._report.references import reference_notes
from atrl._report.tables import Facts, Summary, Table


def summary(reported: ReportedFit, table: pd.DataFrame) -> Summary:
    """Each control's miss of each coefficient but the intercept."""
    shown = table.index.get_level_values("term").isin(choose_terms(None, reported.names))
    title = "Masked estimates less benchmarks, with each control borrowed in turn"
    misses = (
        [Table.of(table[shown].rename(columns={"std_err": "std err"}), title)] if len(table) else []
    )
    lines = [line for line in reported.models.items() if line[0].lower().endswith("controls")]
    notes = [reported.assumption, *reference_notes(reported.codings, reported.names)]
    return Summary("Negative Controls", [Facts(long=lines), *misses], notes)
