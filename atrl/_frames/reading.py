"""Read a column of any dtype as a `Variable`."""

import numbers
from dataclasses import replace
from decimal import Decimal
from typing import Any

import numpy as np
import pandas as pd

from atrl._core.arrays import Array
from atrl._errors import DataError, warn
from atrl._frames.labels import why_text
from atrl._frames.precision import ARROW_FLOAT
from atrl._frames.variables import Scale, Variable, recode

_EXACT = 2**53  # floats hold every whole number up to this


def _is_sas_zero(values: Any) -> Any:
    """Find 5.4e-79, which is what pandas makes of a zero in a SAS transport file."""
    return (values > 5e-79) & (values < 6e-79)


def _numbers(values: Array, kind: str, precision: str) -> Variable:
    if (tiny := _is_sas_zero(values)).any():
        values = np.where(tiny, 0.0, values)
    return Variable(kind, values, precision=precision)


def _precision(dtype: Any) -> str:
    """Name the type in which pandas computes with a column of numbers."""
    if isinstance(dtype, pd.ArrowDtype):
        return ARROW_FLOAT if str(dtype) == ARROW_FLOAT else "float64"
    held = np.dtype(getattr(dtype, "numpy_dtype", getattr(dtype, "subtype", dtype)))
    return held.name if held.kind == "f" and held.itemsize < 8 else "float64"


def clean_level(value: Any, what: str) -> Any:
    """A label as a plain Python value, or None if it is missing."""
    if isinstance(value, np.generic):
        value = value.item()
    if isinstance(value, Decimal):
        return int(value) if value.is_finite() and value == int(value) else float(value)
    if not isinstance(value, bytes):
        return 0.0 if isinstance(value, float) and _is_sas_zero(value) else value
    try:
        # SAS pads text with blanks, and all blank is its missing value.
        return value.decode().rstrip() or None
    except UnicodeDecodeError:
        raise DataError(
            f"{what} holds bytes that are not UTF-8. Read the file with its encoding, "
            'such as pd.read_sas(path, encoding="latin-1").'
        ) from None


def _labelled(codes: Array, raw: Any, kind: str, what: str) -> Variable:
    cleaned = tuple(clean_level(value, what) for value in raw)
    levels = [level for level in dict.fromkeys(cleaned) if level is not None]
    ordered = tuple(sorted(levels) if kind == "text" else levels)
    return Variable(kind, recode(codes.astype(np.intp, copy=False), cleaned, ordered), ordered)


def _categorical(series: pd.Series, what: str) -> Variable:
    categories = series.cat.categories
    variable = _labelled(series.cat.codes.to_numpy(), categories, "categorical", what)
    scale = Scale(variable.levels or (), bool(series.cat.ordered))
    precision = _precision(categories.dtype) if categories.dtype.kind == "f" else "float64"
    return replace(variable, scale=scale, precision=precision)


def _numeric(series: pd.Series, what: str) -> Variable:
    dtype = series.dtype
    kind = {"b": "boolean", "f": "number"}.get(dtype.kind, "integer")
    plain = isinstance(dtype, np.dtype)
    values = np.asarray(series, float) if plain else series.to_numpy(float, na_value=np.nan)
    is_long = kind == "integer" and (np.abs(values) >= _EXACT).any()
    if is_long and series.nunique() > pd.Series(values).nunique():
        warn(
            f"{what} holds whole numbers of over 15 digits, and some that differ become equal "
            "as floats. If they are ids, make them text with .astype(str). If they are "
            "measurements, subtract a constant."
        )
    return _numbers(values, kind, _precision(dtype))


def _unreadable(values: Any, what: str) -> DataError:
    """Explain a column that is neither numbers nor text."""
    found = set(map(type, values))
    if any(kind.__name__ == "StataMissingValue" for kind in found):
        return DataError(
            f"{what} holds Stata's missing values, such as .a, as objects. Read the file "
            "without convert_missing=True, and they become NaN."
        )
    plain = numbers.Real | Decimal | np.bool_ | str | bytes
    odd = {kind.__name__ for kind in found if not issubclass(kind, plain)}
    if not odd:
        return DataError(
            f"{what} mixes text with other values. {why_text(values)}; or, if it holds "
            "categories, make them all text."
        )
    if "Interval" in odd:
        return DataError(f'{what} holds intervals. Make them categories with .astype("category").')
    if len(odd) < len(found):
        return DataError(
            f"{what} holds values of type {min(odd)} among its numbers or text, as when a "
            "spreadsheet has turned some cells into dates. Correct those cells."
        )
    return DataError(
        f"{what} holds values of type {min(odd)}. In the data frame, convert it to numbers, "
        "such as a year or days since a date, or to text."
    )


def read_variable(series: pd.Series, what: str) -> Variable:
    """Clean a column. `what` names it and its sample, for messages."""
    if isinstance(series.dtype, pd.CategoricalDtype):
        return _categorical(series, what)
    if getattr(getattr(series.dtype, "pyarrow_dtype", None), "ordered", False):  # a dictionary
        return _categorical(series.array.__arrow_array__().to_pandas(), what)
    if series.dtype.kind in "biuf":
        return _numeric(series, what)
    try:
        codes, uniques = pd.factorize(series)
    except (TypeError, NotImplementedError):
        raise _unreadable(series.dropna().tolist(), what) from None
    uniques = np.asarray(uniques, dtype=object)
    found = set(map(type, uniques))
    if found and all(issubclass(t, str | bytes) for t in found):
        return _labelled(codes, uniques, "text", what)
    if not all(issubclass(t, numbers.Real | Decimal | np.bool_) for t in found):
        raise _unreadable(uniques, what)
    kind = pd.api.types.infer_dtype(uniques)
    values = np.append(np.array(uniques, dtype=float), np.nan)[codes]
    precision = "float32" if found == {np.float32} else "float64"
    return _numbers(values, kind if kind in ("integer", "boolean") else "number", precision)
