"""One clean form for a column of any dtype, and the pooling of samples' columns."""

import numbers
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from atrl._core.arrays import Array
from atrl._core.frequencies import people_in, tally
from atrl._errors import DataError
from atrl._frames.labels import VALUE_LABELS, Name, check_spellings, why_text
from atrl._frames.precision import ARROW_FLOAT, as_written, twin, without_twins

HUGE = 1e50  # larger numbers would overflow in products; Stata's missing value is one
KINDS = ("number", "integer", "boolean", "text", "categorical")


@dataclass(frozen=True)
class Scale:
    """A categorical dtype as it was declared, with the categories that no row has."""

    categories: tuple[Any, ...]
    ordered: bool
    agreed: bool = True  # whether a category has the same code in every sample
    placed: bool = True  # whether the samples agree on where each one stands in the order


@dataclass(frozen=True)
class Variable:
    """Floats with NaN for missing or, given `levels`, codes with -1 for missing."""

    kind: str
    values: Array
    levels: tuple[Any, ...] | None = None
    precision: str = "float64"  # of the user's column; `values` are always float64
    scale: Scale | None = None
    frequencies: Array | None = None  # of its rows, if they are a table's

    def __getitem__(self, which: slice | Array | list[int]) -> "Variable":
        frequencies = None if self.frequencies is None else self.frequencies[which]
        return replace(self, values=self.values[which], frequencies=frequencies)

    @property
    def people(self) -> Array:
        """The number of people in each row."""
        return people_in(self.frequencies, len(self.values))

    @property
    def missing(self) -> Array:
        """Which rows have no value."""
        return np.isnan(self.values) if self.levels is None else self.values < 0

    def categories(self) -> tuple[Array, tuple[Any, ...]]:
        """Codes, and the levels that occur, in patsy's order."""
        if self.levels is not None:
            used = np.bincount(self.values + 1, minlength=len(self.levels) + 1)[1:] > 0
            codes = self.values
            found = self.levels
            levels = tuple(v for v, keep in zip(found, used, strict=True) if keep)
        else:
            codes, values = pd.factorize(self.values, sort=True)
            cast = {"integer": int, "boolean": bool}.get(self.kind, float)
            found = tuple(cast(value) for value in values)
            levels = found
        levels = without_twins(levels)
        return recode(codes, found, levels), levels

    def counts(self) -> dict[Any, int]:
        """The number of people in each level that occurs."""
        codes, levels = self.categories()
        counts = tally(codes + 1, self.people, len(levels) + 1)[1:]
        return dict(zip(levels, counts.tolist(), strict=True))

    def series(self, integers: bool, narrow: bool = True, ordered: bool = False) -> pd.Series:
        """The column as an expression in a formula sees it.

        Without `narrow`, a float32 is widened. With `ordered`, any categories have an order.
        """
        if self.levels is None:
            if self.kind == "boolean":
                return pd.Series(self.values == 1, copy=False)
            floats = self.precision if narrow else float
            dtype = int if integers and self.kind == "integer" else floats
            if dtype == ARROW_FLOAT:
                return pd.Series(self.values.astype(np.float32), dtype=dtype)
            return pd.Series(self.values.astype(dtype), copy=False)
        if self.kind == "text" and self.scale is None:
            return pd.Series(np.array([*self.levels, None], dtype=object)[self.values])
        scale = self.scale or Scale(self.levels, ordered=True)
        codes = recode(self.values, self.levels, scale.categories)
        categories = pd.Index(scale.categories, tupleize_cols=False)
        if narrow and categories.dtype.kind == "f":
            categories = categories.astype(self.precision)
        return pd.Series(pd.Categorical.from_codes(codes, categories, ordered or scale.ordered))


def places(old: tuple[Any, ...], new: tuple[Any, ...]) -> list[int]:
    """The index of each old level among the new, in either precision, or -1 if absent."""
    place = {level: index for index, level in enumerate(new)}
    return [place[level] if level in place else place.get(twin(level), -1) for level in old]


def recode(codes: Array, old: tuple[Any, ...], new: tuple[Any, ...]) -> Array:
    """Express codes in other levels, with -1 for a level that is not among them."""
    if old == new[: len(old)]:
        return codes
    return np.array([*places(old, new), -1])[codes]


def _holds(variable: Variable) -> str:
    """Say what a column holds, or nothing if it has no levels to tell by."""
    levels = variable.levels
    if variable.kind == "text" or any(isinstance(level, str) for level in levels or ()):
        return "text"
    if levels is None or (levels and all(isinstance(level, numbers.Real) for level in levels)):
        return "numbers"
    return f"categories of type {type(levels[0]).__name__}" if levels else ""


def check_kinds(name: Name, **samples: Variable) -> None:
    """Refuse a variable that is text in one sample and numbers in the other."""
    first = {_holds(variable): where for where, variable in reversed(samples.items())}
    if "text" not in first or "numbers" not in first:
        return
    levels = samples[first["text"]].levels or ()
    if any(isinstance(level, numbers.Real) for level in levels):
        raise DataError(
            f"{name!r} is numbers in the {first['numbers']}, but categories in the "
            f"{first['text']}, where some of its numbers have labels. {VALUE_LABELS}"
        )
    raise DataError(
        f"{name!r} is text in the {first['text']} but numbers in the {first['numbers']}. "
        f"{why_text(levels)}; or, if it holds categories, label them alike in both."
    )


def relabelled(variable: Variable, known: Sequence[Any]) -> Variable:
    """A column recoded to the known levels that it holds in another form, as in a CSV."""
    if variable.levels is None:
        return variable
    by_text = {str(level): level for level in known if not isinstance(level, numbers.Real)}
    levels = tuple(
        level if isinstance(level, numbers.Real) else by_text.get(str(level), level)
        for level in variable.levels
    )
    if len(set(levels)) < len(levels):
        return variable
    scale = variable.scale
    if scale is not None:
        renamed = dict(zip(variable.levels, levels, strict=True))
        scale = replace(scale, categories=tuple(renamed.get(c, c) for c in scale.categories))
    return replace(variable, levels=levels, scale=scale)


def _numeric_kind(variables: list[Variable]) -> str:
    """Choose the kind that names levels as the cleanest of the columns would."""
    first, *others = variables
    if first.kind == "boolean" and all(np.isin(v.values, (0, 1)).all() for v in others):
        return "boolean"
    whole = (np.array_equal(v.values, v.values.round()) for v in variables)
    return "integer" if any(v.kind == "integer" for v in variables) and all(whole) else "number"


def _precision(variables: list[Variable]) -> str:
    """The precision that all the columns with rows have, or else the widest."""
    found = {variable.precision for variable in variables if len(variable.values)}
    return found.pop() if len(found) == 1 else "float64"


def _frequencies(variables: list[Variable]) -> Array | None:
    counted = any(variable.frequencies is not None for variable in variables)
    return np.concatenate([variable.people for variable in variables]) if counted else None


def _pool_numbers(variables: list[Variable]) -> Variable:
    kind = _numeric_kind(variables) if len(variables) > 1 else variables[0].kind
    precision = _precision(variables)
    # Beside float64s, a float32's 5.7 must be 5.7 and not 5.699999809.
    parts = [
        v.values if v.precision == precision else as_written(v.values, v.precision)
        for v in variables
    ]
    return Variable(kind, np.concatenate(parts), None, precision, None, _frequencies(variables))


def _in_order(part: Scale, whole: Scale) -> bool:
    at = [place for place in places(part.categories, whole.categories) if place >= 0]
    return at == sorted(at)


def _pool_scales(variables: list[Variable], levels: tuple[Any, ...]) -> Scale | None:
    """Take the first declared order that has a place for every level."""
    scales = [variable.scale for variable in variables if variable.scale is not None]
    ordered = [scale for scale in scales if scale.ordered]
    if not ordered and (variables[0].kind == "text" or not scales):
        return None
    complete = [scale for scale in ordered if -1 not in places(levels, scale.categories)]
    chosen = (complete or ordered or scales)[0]
    found = places(levels, chosen.categories)
    extra = tuple(level for level, place in zip(levels, found, strict=True) if place < 0)
    placed = not extra and all(_in_order(scale, chosen) for scale in ordered)
    codes = (places(scale.categories, chosen.categories) for scale in scales)
    agreed = not extra and all(own == list(range(len(own))) for own in codes)
    agreed &= all(variable.levels is not None for variable in variables)
    return Scale(chosen.categories + extra, chosen.ordered and placed, agreed, placed)


def pool(name: Name, samples: Mapping[str, Variable]) -> Variable:
    """Stack the complete rows of samples, by label, under one coding. The first sets the order."""
    check_kinds(name, **samples)
    variables = list(samples.values())
    if all(variable.levels is None for variable in variables):
        return _pool_numbers(variables)
    if len(variables) == 1:
        return replace(variables[0], values=variables[0].values.copy())
    known = variables[0].levels or ()
    variables = [relabelled(variable, known) for variable in variables]
    counts: Counter[Any] = Counter()
    for label, variable in zip(samples, variables, strict=True):
        earlier = list(counts)
        own = variable.counts()
        counts.update(own)
        check_spellings(name, dict.fromkeys(earlier), own, label, counts)
    levels = _merged(tuple(counts))
    codes = np.concatenate([recode(*variable.categories(), levels) for variable in variables])
    kind = "text" if variables[0].kind == "text" else "categorical"
    scale = _pool_scales(variables, levels)
    return Variable(kind, codes, levels, _precision(variables), scale, _frequencies(variables))


def _merged(levels: tuple[Any, ...]) -> tuple[Any, ...]:
    """Make one level of a number in two precisions, in the place of the earlier."""
    kept = without_twins(levels)
    return tuple(kept[place] for place in dict.fromkeys(places(levels, kept)))
