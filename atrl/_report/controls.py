"""The table of a calibration's negative controls."""

from collections.abc import Sequence

import pandas as pd

from atrl._fitting.reported import ReportedFit
from atrl._report.backtest import misses
from atrl._report.plots import choose_terms
from atrl._report.references import reference_notes
from atrl._report.tables import Facts, Summary


def summary(
    reported: ReportedFit, table: pd.DataFrame, terms: str | Sequence[str] | None, ratio: str | None
) -> Summary:
    """Each control's miss of some coefficients, by default all but the intercept."""
    names = choose_terms(terms, reported.names)
    what = f"{ratio}s over" if ratio else "estimates less"
    title = f"Masked {what} benchmarks, with each control borrowed in turn"
    tables = [misses(table, names, ratio, title)] if len(table) else []
    lines = [line for line in reported.models.items() if line[0].lower().endswith("controls")]
    notes = [reported.assumption, *reference_notes(reported.codings, names)]
    return Summary("Negative Controls", [Facts(long=lines), *tables], notes)
