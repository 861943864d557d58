"""Read-only access to a user's pandas or polars data frame."""

import re
from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any, Literal, get_args

import numpy as np
import pandas as pd

from atrl._core.arrays import Array
from atrl._core.frequencies import people_in
from atrl._errors import DataError, counted, listing
from atrl._frames.containers import DataFrame as DataFrame
from atrl._frames.containers import detached, from_polars, not_a_frame, picklable
from atrl._frames.containers import is_frame as is_frame
from atrl._frames.containers import package_of as package_of
from atrl._frames.labels import Name, check_labels, similar_names
from atrl._frames.reading import read_variable
from atrl._frames.variables import HUGE, Variable

Missing = Literal["drop", "raise"]
MISSING = get_args(Missing)
_NO_COLUMNS = {  # names that a formula takes for columns when nothing defines them
    "TRUE": "For R's TRUE, write True.",
    "FALSE": "For R's FALSE, write False.",
    "pd": "To use pandas in a formula, run 'import pandas as pd' where the model is made.",
}


class Frame:
    """A sample's frame. Rows go by position, so the index may be anything.

    A frame that is read once and not kept need not be `lasting`, which may cost a copy.
    """

    frequencies: Array | None = None  # set by a design, if the frame is a table of counts

    def __init__(self, data: Any, label: str, lasting: bool = True) -> None:
        if not is_frame(data):
            raise not_a_frame(data, label)
        self.data = detached(data, lasting)
        self.label = label
        self.names = list(data.columns)

    def __getstate__(self) -> dict[str, object]:
        data = picklable(self.data)
        return vars(self) | {"data": data, "names": list(data.columns)}

    def __len__(self) -> int:
        return len(self.data)

    def __contains__(self, name: Name) -> bool:
        return name in self.names

    @property
    def people(self) -> Array:
        """The number of people in each row."""
        return people_in(self.frequencies, len(self))

    def count(self, rows: Array) -> int:
        """The number of people in the marked rows."""
        return int(np.count_nonzero(rows) if self.frequencies is None else self.frequencies @ rows)

    def share(self, rows: Array, among: Array | np.bool_ = np.True_) -> float:
        """The share of some rows' people who are in the marked rows."""
        return self.count(rows & among) / self.count(np.ones_like(rows) & among)

    def index(self, rows: Any = slice(None)) -> pd.Index:
        """The labels of some rows."""
        pandas = isinstance(self.data, pd.DataFrame)
        return (self.data.index if pandas else pd.RangeIndex(len(self)))[rows]

    def absent(self, name: Name, role: str, fix: str = "") -> DataError:
        """Explain that a column is not there."""
        if similar := similar_names(name, self.names):
            fix = f"It has {listing(similar)}: rename that, if it is the same variable."
        elif name in self.index().names:
            fix = "It is in the index: call reset_index()."
        elif (len(self.names) == 1 and not fix) or any(
            re.search("^Unnamed|;", str(n)) for n in self.names
        ):
            fix = "If it was read from a file, check the separator (sep=) and header row."
        fix = fix or _NO_COLUMNS.get(str(name), "Add the column, or correct the name.")
        return DataError(f"The {self.label} has no column {name!r}, {role}. {fix}")

    def series(self, name: Name, role: str = "which the model uses") -> pd.Series:
        """A column as it is."""
        if name not in self:
            raise self.absent(name, role)
        if self.names.count(name) > 1:
            raise DataError(f"The {self.label} has more than one column named {name!r}. Keep one.")
        column = self.data[name]
        if isinstance(column, pd.Series):
            return column
        return from_polars(column, f"{name!r} in the {self.label}")

    def variable(self, name: Name, role: str = "which the model uses") -> Variable:
        """A cleaned column."""
        variable = read_variable(self.series(name, role), f"{name!r} in the {self.label}")
        return replace(variable, frequencies=self.frequencies)

    def grouping(self, name: Name, role: str, rows: Array) -> Variable:
        """The marked rows of a column whose values are groups, checked as labels are."""
        variable = self.variable(name, role)[rows]
        if variable.levels is not None:
            counts = variable.counts()
            where = f"the {self.label}"
            check_labels(str(name), list(counts), where, True, counts, variable.kind == "text")
        return variable

    def variables(self, names: Iterable[Name]) -> dict[Name, Variable]:
        """Several cleaned columns."""
        return {name: self.variable(name) for name in names}


def complete_rows(
    data: Mapping[Name, Variable], eligible: Array, label: str, missing: Missing = "drop"
) -> Array:
    """Mark the eligible rows that have every variable: one mask for all models."""
    complete = eligible.copy()
    # One pass clears most columns: a sum of squares shows any NaN or huge value.
    with np.errstate(all="ignore"):
        data = {
            name: v
            for name, v in data.items()
            if v.levels is not None or not v.values @ v.values < HUGE
        }
    gaps = {}
    for name, variable in data.items():
        if (absent := variable.missing & eligible).any():
            gaps[name] = int(absent.sum())
            complete &= ~absent
    if gaps and missing == "raise":
        where = ", ".join(f"{name!r} ({counted(n, 'row')})" for name, n in gaps.items())
        raise DataError(
            f"The {label} has missing values in {where}. Fill them in, or pass "
            'missing="drop" to leave those rows out.'
        )
    for name, variable in data.items():
        if (huge := ((variable.values > HUGE) | (variable.values < -HUGE)) & complete).any():
            fault = "infinite" if np.isinf(variable.values[huge]).all() else f"beyond {HUGE:g}"
            raise DataError(
                f"{name!r} is {fault} in {counted(int(huge.sum()), 'row')} of the {label}. "
                "Correct those values or, if they are a code for missing, replace them with NaN."
            )
    return complete


def take(data: Mapping[Name, Variable], rows: Array) -> dict[Name, Variable]:
    """Keep the marked rows, without a copy if that is all of them."""
    which = slice(None) if rows.all() else np.flatnonzero(rows)
    return {name: variable[which] for name, variable in data.items()}
