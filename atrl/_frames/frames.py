"""Read-only access to a user's pandas or polars data frame."""

import re
from collections.abc import Iterable, Mapping
from typing import Any, Literal, get_args

import numpy as np
import pandas as pd

from atrl._core.arrays import Array
from atrl._errors import DataError, counted, listing
from atrl._frames.labels import Name, similar_names
from atrl._frames.variables import HUGE, Variable, read_variable

DataFrame = Any  # pandas' or polars', which is optional
Missing = Literal["drop", "raise"]
MISSING = get_args(Missing)


def package_of(data: Any) -> str:
    """Name the library that an object comes from, without importing any."""
    return type(data).__module__.split(".")[0]


def is_frame(data: Any) -> bool:
    """Tell whether this is one data frame in memory."""
    polars = package_of(data) == "polars" and type(data).__name__ == "DataFrame"
    return polars or isinstance(data, pd.DataFrame)


class Frame:
    """A sample's frame. Rows go by position, so the index may be anything."""

    def __init__(self, data: Any, label: str) -> None:
        if not is_frame(data):
            raise DataError(
                f"The {label} must be a pandas or polars DataFrame; got a {type(data).__name__}."
            )
        # Our own handle, so that columns added or replaced later do not reach it.
        self.data = data.copy(deep=False) if isinstance(data, pd.DataFrame) else data.clone()
        self.label = label
        self.names = list(data.columns)

    def __len__(self) -> int:
        return len(self.data)

    def __contains__(self, name: Name) -> bool:
        return name in self.names

    def index(self, rows: Any = slice(None)) -> pd.Index:
        """Give the labels of some rows."""
        pandas = isinstance(self.data, pd.DataFrame)
        return (self.data.index if pandas else pd.RangeIndex(len(self)))[rows]

    def absent(self, name: Name, role: str, fix: str = "") -> DataError:
        """Explain that a column is not there."""
        if similar := similar_names(name, self.names):
            fix = f"It has {listing(similar)}: rename that, if it is the same variable."
        elif name in self.index().names:
            fix = "It is in the index: call reset_index()."
        elif len(self.names) == 1 or any(re.search("^Unnamed|;", str(n)) for n in self.names):
            fix = "If it was read from a file, check the separator (sep=) and header row."
        fix = fix or "Add the column, or correct the name."
        return DataError(f"The {self.label} has no column {name!r}, {role}. {fix}")

    def series(self, name: Name, role: str = "which the model uses") -> pd.Series:
        """Give a column as it is."""
        if name not in self:
            raise self.absent(name, role)
        if self.names.count(name) > 1:
            raise DataError(f"The {self.label} has more than one column named {name!r}. Keep one.")
        column = self.data[name]
        if isinstance(column, pd.Series):
            return column
        if type(column.dtype).__name__ == "Enum":
            levels = column.dtype.categories.to_list()
            return pd.Series(pd.Categorical(column.to_numpy(), levels))
        series = pd.Series(column.to_numpy())
        return (
            series.astype("Int64") if column.dtype.is_integer() and column.has_nulls() else series
        )

    def variable(self, name: Name, role: str = "which the model uses") -> Variable:
        """Give a cleaned column."""
        return read_variable(self.series(name, role), f"{name!r} in the {self.label}")

    def variables(self, names: Iterable[Name]) -> dict[Name, Variable]:
        """Give several cleaned columns."""
        return {name: self.variable(name) for name in names}


def complete_rows(
    data: Mapping[Name, Variable], eligible: Array, label: str, missing: Missing = "drop"
) -> Array:
    """Mark the eligible rows that have every variable: one mask for all models."""
    complete = eligible.copy()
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
        if (huge := (np.abs(variable.values) > HUGE) & complete).any():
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
