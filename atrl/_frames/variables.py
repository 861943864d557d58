"""One clean form for a column of any dtype, and the pooling of two samples' columns."""

import numbers
from collections.abc import Mapping
from dataclasses import dataclass, replace
from decimal import Decimal
from typing import Any

import numpy as np
import pandas as pd

from atrl._core.arrays import Array
from atrl._errors import DataError
from atrl._frames.labels import Name, check_spellings, why_text

HUGE = 1e50  # larger numbers would overflow in products; Stata's missing value is one
KINDS = ("number", "integer", "boolean", "text", "categorical")


@dataclass(frozen=True)
class Variable:
    """Floats with NaN for missing or, given `levels`, codes with -1 for missing."""

    kind: str
    values: Array
    levels: tuple[Any, ...] | None = None

    def __getitem__(self, which: slice | Array | list[int]) -> "Variable":
        return replace(self, values=self.values[which])

    @property
    def missing(self) -> Array:
        """Which rows have no value."""
        return np.isnan(self.values) if self.levels is None else self.values < 0

    def categories(self) -> tuple[Array, tuple[Any, ...]]:
        """Give codes, and the levels that occur, in patsy's order."""
        if self.levels is not None:
            used = np.bincount(self.values + 1, minlength=len(self.levels) + 1)[1:] > 0
            if used.all():
                return self.values, self.levels
            levels = tuple(v for v, keep in zip(self.levels, used, strict=True) if keep)
            return recode(self.values, self.levels, levels), levels
        codes, values = pd.factorize(self.values, sort=True)
        cast = {"integer": int, "boolean": bool}.get(self.kind, float)
        return codes, tuple(cast(value) for value in values)

    def series(self, integers: bool) -> pd.Series:
        """Give what an expression in a formula sees."""
        if self.kind == "categorical":
            levels = pd.Index(self.levels, tupleize_cols=False)
            return pd.Series(pd.Categorical.from_codes(self.values, levels, ordered=True))
        if self.levels is not None:
            return pd.Series(np.array([*self.levels, None], dtype=object)[self.values])
        if self.kind == "boolean":
            return pd.Series(self.values == 1)
        return pd.Series(self.values.astype(int if integers and self.kind == "integer" else float))


def recode(codes: Array, old: tuple[Any, ...], new: tuple[Any, ...]) -> Array:
    """Express codes in other levels, with -1 for a level that is not among them."""
    if old == new[: len(old)]:
        return codes
    place = {level: index for index, level in enumerate(new)}
    return np.array([*(place.get(level, -1) for level in old), -1])[codes]


def _is_sas_zero(values: Any) -> Any:
    """Find 5.4e-79, which is what pandas makes of a zero in a SAS transport file."""
    return (values > 5e-79) & (values < 6e-79)


def _numbers(values: Array, kind: str) -> Variable:
    if (tiny := _is_sas_zero(values)).any():
        values = np.where(tiny, 0.0, values)
    return Variable(kind, values)


def clean_level(value: Any, what: str) -> Any:
    """Give a label as a plain Python value, or None if it is missing."""
    if isinstance(value, np.generic):
        value = value.item()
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


def read_variable(series: pd.Series, what: str) -> Variable:
    """Clean a column. `what` names it and its sample, for messages."""
    dtype = series.dtype
    types = pd.api.types
    if isinstance(dtype, pd.CategoricalDtype):
        return _labelled(series.cat.codes.to_numpy(), dtype.categories, "categorical", what)
    if dtype.kind in "biuf":
        kind = {"b": "boolean", "f": "number"}.get(dtype.kind, "integer")
        plain = isinstance(dtype, np.dtype)
        values = np.asarray(series, float) if plain else series.to_numpy(float, na_value=np.nan)
        return _numbers(values, kind)
    try:
        codes, uniques = pd.factorize(series)
    except (TypeError, NotImplementedError):
        codes = None
        uniques = [[]]
    uniques = np.asarray(uniques, dtype=object) if codes is not None else uniques
    found = set(map(type, uniques))
    if found and all(issubclass(t, str | bytes) for t in found):
        return _labelled(codes, uniques, "text", what)
    if all(issubclass(t, numbers.Real | Decimal | np.bool_) for t in found):
        kind = types.infer_dtype(uniques)
        values = np.append(np.array(uniques, dtype=float), np.nan)[codes]
        return _numbers(values, kind if kind in ("integer", "boolean") else "number")
    if any(issubclass(t, str) for t in found):
        raise DataError(
            f"{what} mixes text with other values. {why_text(uniques)}; or, if it holds "
            "categories, make them all text."
        )
    raise DataError(
        f"{what} holds values of type {min(t.__name__ for t in found)}. In the data frame, "
        "convert it to numbers, such as a year or days since a date, or to text."
    )


def _numeric_kind(variables: list[Variable]) -> str:
    """Choose the kind that names levels as the cleanest of the columns would."""
    first, *others = variables
    if first.kind == "boolean" and all(np.isin(v.values, (0, 1)).all() for v in others):
        return "boolean"
    whole = (np.array_equal(v.values, v.values.round()) for v in variables)
    return "integer" if any(v.kind == "integer" for v in variables) and all(whole) else "number"


def check_kinds(name: Name, **samples: Variable) -> None:
    """Refuse a variable that is text in one sample and numbers in the other."""
    is_text = {
        where: v.kind == "text" or any(isinstance(level, str) for level in v.levels or ())
        for where, v in samples.items()
    }
    for where, variable in samples.items():
        for other, second in samples.items():
            numeric = second.levels is None or (second.levels and not is_text[other])
            if is_text[where] and numeric:
                raise DataError(
                    f"{name!r} is text in the {where} but numbers in the {other}. "
                    f"{why_text(variable.levels or ())}; or, if it holds categories, label "
                    "them alike in both."
                )


def pool(name: Name, samples: Mapping[str, Variable]) -> Variable:
    """Stack the complete rows of samples, by label, under one coding. The first sets the order."""
    check_kinds(name, **samples)
    variables = list(samples.values())
    if all(variable.levels is None for variable in variables):
        kind = _numeric_kind(variables) if len(variables) > 1 else variables[0].kind
        return Variable(kind, np.concatenate([variable.values for variable in variables]))
    if len(variables) == 1:
        return replace(variables[0], values=variables[0].values.copy())
    levels: tuple[Any, ...] = ()
    codes = []
    for label, variable in samples.items():
        own_codes, own = variable.categories()
        check_spellings(name, dict.fromkeys(levels), own, label)
        levels = tuple(dict.fromkeys(levels + own))
        codes.append(recode(own_codes, own, levels))
    kind = "text" if variables[0].kind == "text" else "categorical"
    return Variable(kind, np.concatenate(codes), levels)
