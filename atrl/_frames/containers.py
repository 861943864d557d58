"""What differs between the libraries whose frames are read.

Formulas are computed by pandas, so each polars column that is used becomes a pandas one.
"""

import pickle
import sys
from typing import Any

import pandas as pd

from atrl._errors import DataError

DataFrame = Any  # pandas' or polars', which is optional


def package_of(data: object) -> str:
    """Name the library that an object comes from, without importing any."""
    return type(data).__module__.split(".")[0]


def is_frame(data: object) -> bool:
    """Whether this is one data frame in memory."""
    polars = sys.modules.get("polars")  # whoever has one of its frames has imported it
    return isinstance(data, pd.DataFrame) or bool(polars and isinstance(data, polars.DataFrame))


def not_a_frame(data: object, label: str) -> DataError:
    """Say what was given for a frame, and how to make one of it."""
    package = package_of(data).removesuffix("_expr")
    kind = type(data).__name__ if package == "builtins" else f"{package} {type(data).__name__}"
    methods = ("compute", "toPandas", "collect", "to_pandas", "to_native")
    method = next((name for name in methods if hasattr(type(data), name)), None)
    fix = f" Call its .{method}() first." if method else ""
    if isinstance(data, str) or hasattr(data, "__fspath__"):
        fix = " Read the file first, as with pd.read_csv."
    if label == "target" and (package == "dask" or hasattr(data, "__next__")):
        fix += " If it is too large for memory, pass it to TargetSummary.from_formula."
    return DataError(f"The {label} must be a pandas or polars DataFrame; got a {kind}.{fix}")


def detached(data: DataFrame, lasting: bool) -> DataFrame:
    """A private view of a frame. No later edit reaches one that is `lasting`."""
    if not isinstance(data, pd.DataFrame):
        return data.clone()
    copies_on_write = int(pd.__version__.split(".")[0]) > 2 or pd.options.mode.copy_on_write is True
    own = pd.DataFrame(data).copy(deep=lasting and not copies_on_write)
    own.attrs = {}
    return own


def _pickles(column: pd.Series) -> bool:
    try:
        pickle.dumps(column.array)
    except Exception:  # an object may raise anything
        return False
    return True


def picklable(data: DataFrame) -> DataFrame:
    """Leave out the columns of objects that cannot be pickled, which no model can use."""
    if not isinstance(data, pd.DataFrame):
        return data.drop([name for name, kind in data.schema.items() if kind.is_object()])
    keep = [column.dtype.kind != "O" or _pickles(column) for _, column in data.items()]
    return data if all(keep) else data.loc[:, keep]


def from_polars(column: Any, what: str) -> pd.Series:
    """Convert a column, keeping its precision, its long integers and its order."""
    polars = sys.modules["polars"]
    dtype = column.dtype
    if dtype.is_nested():
        raise DataError(
            f"{what} has the polars type {type(dtype).__name__}, with several values in a row. "
            "Give each a column of its own."
        )
    if isinstance(dtype, polars.Enum):
        levels = dtype.categories.to_list()
        return pd.Series(pd.Categorical(column.to_numpy(), levels, ordered=True))
    if dtype.is_integer() and str(dtype).endswith("128"):  # numpy has no such type
        return pd.Series(column.to_list(), dtype=object)
    if dtype.is_integer() and column.has_nulls():
        filled = column.fill_null(0).to_numpy()
        return pd.Series(pd.arrays.IntegerArray(filled, column.is_null().to_numpy()))
    return pd.Series(column.to_numpy())
