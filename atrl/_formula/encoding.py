"""The fitted encoding, which codes any frame exactly as it did the fit's. It holds no rows."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from atrl._core.arrays import Array
from atrl._errors import DataError, counted
from atrl._formula.designs import Column, fill
from atrl._formula.factors import Data
from atrl._formula.formulas import Formulas
from atrl._frames.containers import DataFrame, is_frame
from atrl._frames.frames import Frame, complete_rows, take
from atrl._frames.labels import Name, check_spellings
from atrl._frames.variables import Scale, Variable, check_kinds, places, recode, relabelled


@dataclass(frozen=True)
class EncodedRows:
    """The complete rows' variables and factors."""

    used: Array
    data: dict[Name, Variable]
    values: dict[str, Array]

    def __len__(self) -> int:
        return int(self.used.sum())

    def matrix(self, columns: Sequence[Column]) -> Array:
        """Fill some columns of a design."""
        return fill(columns, self.values, slice(0, len(self)))


def _extended(scale: Scale, levels: tuple[object, ...]) -> Scale:
    """Add any new levels, which have no place in the order."""
    at = places(levels, scale.categories)
    extra = tuple(level for level, place in zip(levels, at, strict=True) if place < 0)
    return Scale(scale.categories + extra, False, False, False) if extra else scale


def _like(name: Name, known: Variable, new: Variable, label: str) -> Variable:
    """A new column, of the kind that the fit's had."""
    check_kinds(name, **{"fitted data": known, label: new})
    if known.levels is not None:
        new = relabelled(new, known.levels)
        counts = new.counts()
        check_spellings(name, dict.fromkeys(known.levels), counts, label, counts)
        at = places(tuple(counts), known.levels)
        order = known.levels + tuple(v for v, place in zip(counts, at, strict=True) if place < 0)
        scale = known.scale and _extended(known.scale, order)
        codes = recode(*new.categories(), order)
        return Variable(known.kind, codes, order, known.precision, scale, new.frequencies)
    values = new.values if new.levels is None else np.array(new.levels, dtype=float)[new.values]
    if known.kind == "boolean" and (bad := int((~np.isin(values, (0, 1))).sum())):
        raise DataError(
            f"{name!r} was boolean in the fit, but is neither 0 nor 1 in "
            f"{counted(bad, 'row')} of the {label}. Recode it."
        )
    whole = known.kind != "integer" or np.array_equal(values, values.round())
    return Variable(
        known.kind if whole else "number", values, None, new.precision, None, new.frequencies
    )


@dataclass(frozen=True)
class Encoding:
    """Formulas whose factors have learned their levels, centres and knots."""

    formulas: Formulas
    variables: dict[Name, Variable]  # each one's kind and levels, with no rows

    @classmethod
    def of(cls, formulas: Formulas, data: Data) -> "Encoding":
        """Keep what was learned from some data, and none of their rows."""
        return cls(formulas, {name: variable[np.arange(0)] for name, variable in data.items()})

    @property
    def only_strata(self) -> list[str]:
        """The strata that no term of the user's has too, which the studies need not share."""
        formulas = self.formulas
        written = [term for side in formulas.sides.values() if not side.ours for term in side.terms]
        terms = (*formulas.terms, *formulas.auxiliary, *formulas.repeated, *written)
        return [code for code in formulas.special.strata if not any(code in t for t in terms)]

    def read(
        self,
        frame: Frame,
        codes: Iterable[str],
        eligible: Array | None = None,
        also: Iterable[Name] = (),
    ) -> EncodedRows:
        """Evaluate some factors on the complete rows of a frame, and `also` read variables."""
        codes = tuple(dict.fromkeys(codes))
        columns = frame.variables([*self.formulas.variables([codes]), *also])
        everyone = np.ones(len(frame), dtype=bool) if eligible is None else eligible
        used = complete_rows(columns, everyone, frame.label)
        if not used.any():
            return EncodedRows(used, {}, {})
        data = {
            name: _like(name, self.variables[name], variable, frame.label)
            for name, variable in take(columns, used).items()
        }
        factors = self.formulas.factors
        values = {code: factors[code].on_new_rows(data, f"the {frame.label}") for code in codes}
        return EncodedRows(used, data, values)


def as_frame(newdata: DataFrame, exog_names: list[str] | None) -> Frame:
    """Take a frame, a dict, one row as a Series, or a matrix with the columns of `exog`."""
    if isinstance(newdata, pd.Series):
        newdata = newdata.to_dict()
    if isinstance(newdata, dict):
        lengths = {len(values) for values in newdata.values() if np.ndim(values)}
        if len(lengths) > 1:
            raise DataError("The new data's columns have different lengths.")
        newdata = pd.DataFrame(newdata if lengths else [newdata])
    named = is_frame(newdata) and any(isinstance(name, str) for name in newdata.columns)
    if exog_names is not None and not named:
        values = np.atleast_2d(newdata)
        if values.ndim != 2 or values.shape[1] != len(exog_names):
            raise DataError(f"The new data must have the {len(exog_names)} columns of exog.")
        index = newdata.index if isinstance(newdata, pd.DataFrame) else None
        newdata = pd.DataFrame(values, index, exog_names)
    return Frame(newdata, "new data", lasting=False)
