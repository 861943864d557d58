"""Samples that are tables of counts: what they cannot do, and counts mistaken for weights."""

from collections.abc import Iterator
from contextlib import suppress
from itertools import chain

import numpy as np
import pandas as pd

from atrl._core.arrays import Array
from atrl._errors import AtrlError
from atrl._formula.formulas import Formulas
from atrl._frames.labels import MAX_TEXT_LEVELS
from atrl._prepare.encode import SampleFrame
from atrl._prepare.samples import EncodedSamples


def refuse_tables(encoded: EncodedSamples, what: str, fix: str) -> None:
    """Refuse something that needs a row for each person, if a sample has frequencies."""
    for sample in encoded.samples:
        if sample.sampling.frequencies is not None:
            raise AtrlError(
                f"{what} needs a row for each person, but the {sample.label} has frequency=. "
                f"{fix}, or repeat the rows, as with table.loc[table.index.repeat(table.n)]."
            )


def frequency_notes(samples: list[SampleFrame]) -> Iterator[str]:
    """A note for each table, since a summary counts its people as rows."""
    for sample in samples:
        if name := getattr(sample.design.design, "frequency", None):
            yield f"Each row of the {sample.label} is counted as many times as {name!r} says."


def _further_margins(sample: SampleFrame, rows: Array) -> Iterator[Array]:
    """The codes of the frame's columns that have few values."""
    for name in sample.frame.names[:50]:
        with suppress(AtrlError, TypeError, NotImplementedError):
            codes = pd.factorize(sample.frame.series(name)[rows])[0] + 1
            if name not in sample.design_columns and codes.max() <= min(
                MAX_TEXT_LEVELS, len(codes) / 2
            ):
                yield codes


def counts_as_weights(sample: SampleFrame, formulas: Formulas) -> str | None:
    """A doubt about whole weights on rows that all differ, where people's would often be alike."""
    design, rows = sample.design.design, sample.eligible
    if design is None or sample.design.weights is None or len(sample.design_columns) > 1:
        return None
    weights = sample.design.weights[rows]
    if (weights % 1).any() or not np.ptp(weights):
        return None
    names = [name for name in formulas.required_variables() if name in sample.frame]
    used = (pd.factorize(v.values[rows])[0] + 1 for v in sample.variables(names).values())
    n = len(weights)
    cell = np.zeros(n, dtype=int)
    alike = n * (n - 1) / 2  # pairs of rows, if they were people and the columns independent
    for codes in chain(used, _further_margins(sample, rows)):
        finer = pd.factorize(cell * (codes.max() + 1) + codes)[0]
        if finer.max() > cell.max():
            alike *= (np.bincount(codes)[codes] - 1).mean() / (n - 1)
        cell = finer
        if alike < n / 8:
            return None
        if cell.max() == n - 1:
            return (
                f"The {sample.label} looks like a cross-table, with its counts {design.weights!r} "
                f"given as survey weights. It is then taken as {n:,} people, and the standard "
                f"errors are wrong. For counts use SurveyDesign(frequency={design.weights!r})."
            )
    return None
