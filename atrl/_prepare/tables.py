"""Samples that are tables of counts: what they cannot do, and counts that are not declared."""

from collections.abc import Iterator
from contextlib import suppress
from itertools import chain

import numpy as np
import pandas as pd

from atrl._core.arrays import Array
from atrl._errors import AtrlError, held_warnings
from atrl._formula.formulas import Formulas
from atrl._frames.labels import MAX_TEXT_LEVELS, Name
from atrl._prepare.encode import SampleFrame
from atrl._prepare.samples import EncodedSamples

# What pandas, polars, SQL and R call the counts of a group-by.
COUNT_NAMES = {"0", "count", "count(*)", "counts", "freq", "frequency", "len", "n", "size"}


def refuse_tables(encoded: EncodedSamples, what: str, fix: str) -> None:
    """Refuse something that needs a row for each person, if a sample has frequencies."""
    for sample in encoded.samples:
        if sample.sampling.frequencies is not None:
            raise AtrlError(
                f"{what} needs a row for each person, but the {sample.label} has frequency=. "
                f"{fix}, or repeat the rows, as with table.loc[table.index.repeat(counts)]."
            )


def frequency_notes(samples: list[SampleFrame]) -> Iterator[str]:
    """A note for each table, since a summary counts its people as rows."""
    for sample in samples:
        if name := getattr(sample.design.design, "frequency", None):
            yield f"Each row of the {sample.label} is counted as many times as {name!r} says."


def _further_margins(sample: SampleFrame, rows: Array, counts: Name) -> Iterator[Array]:
    """The codes of the frame's other columns that have few values."""
    for name in sample.frame.names[:50]:
        with suppress(AtrlError, TypeError, NotImplementedError):
            codes = pd.factorize(sample.frame.series(name)[rows])[0] + 1
            if name != counts and codes.max() <= min(MAX_TEXT_LEVELS, len(codes) / 2):
                yield codes


def _possible_counts(sample: SampleFrame, formulas: Formulas) -> Name | None:
    """A column of whole numbers that is the whole design, or else is unused and named as counts."""
    names = list(sample.design_columns)
    if not names:
        unused = (name for name in sample.frame.names if name not in formulas.variables())
        names = [name for name in unused if str(name).lower() in COUNT_NAMES]
    elif len(names) > 1 or sample.design.weights is None:
        return None
    for name in names:
        with suppress(AtrlError), held_warnings():
            column = sample.frame.variable(name)
            values = column.values[sample.eligible]
            if column.levels is None and np.ptp(values) > 0 and not (values % 1).any():
                return name
    return None


def counts_as_weights(sample: SampleFrame, formulas: Formulas) -> str | None:
    """A warning about counts on rows that all differ, where people's would often be alike."""
    if (counts := _possible_counts(sample, formulas)) is None:
        return None
    rows = sample.eligible
    names = [name for name in formulas.required_variables() if name in sample.frame]
    used = (pd.factorize(v.values[rows])[0] + 1 for v in sample.variables(names).values())
    n = int(rows.sum())
    cell = np.zeros(n, dtype=int)
    alike = n * (n - 1) / 2  # pairs of rows, if they were people and the columns independent
    for codes in chain(used, _further_margins(sample, rows, counts)):
        finer = pd.factorize(cell * (codes.max() + 1) + codes)[0]
        if finer.max() > cell.max():
            alike *= (np.bincount(codes)[codes] - 1).mean() / (n - 1)
        cell = finer
        if alike < n / 8:
            return None
        if cell.max() == n - 1:
            fault, wrong = ("are not used", "estimates")
            if sample.design_columns:
                fault, wrong = ("are given as survey weights", "standard errors")
            return (
                f"The {sample.label} looks like a cross-table whose counts {counts!r} {fault}. It "
                f"is then taken as {n:,} people, and the {wrong} are wrong. For counts use "
                f"SurveyDesign(frequency={counts!r})."
            )
    return None
