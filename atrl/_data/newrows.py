"""Encode rows that a fit has not seen, exactly as it encoded its own."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from atrl._core.arrays import Array
from atrl._data.frames import Frame, complete_rows, is_frame, take
from atrl._data.study import Study
from atrl._data.text import check_spellings
from atrl._data.variables import Variable, check_kinds
from atrl._errors import DataError, counted


@dataclass(frozen=True)
class NewRows:
    """The complete rows' variables and factors."""

    used: Array
    data: dict[Any, Variable]
    values: dict[str, Array]

    @property
    def rows(self) -> slice:
        """All of them."""
        return slice(0, int(self.used.sum()))


def _like(name: Any, known: Variable, new: Variable, label: str) -> Variable:
    """Give a new column the kind that the fit's had."""
    check_kinds(name, **{"fitted data": known, label: new})
    codes, levels = new.categories() if new.levels is not None or known.levels else (None, ())
    if known.levels is not None:
        assert codes is not None
        check_spellings(name, dict.fromkeys(known.levels), levels, label)
        order = tuple(dict.fromkeys(known.levels + levels))
        return Variable(known.kind, np.array([order.index(v) for v in levels])[codes], order)
    values = new.values if codes is None else np.array(levels, dtype=float)[codes]
    if known.kind == "boolean" and (bad := int((~np.isin(values, (0, 1))).sum())):
        raise DataError(
            f"{name!r} was boolean in the fit, but is neither 0 nor 1 in "
            f"{counted(bad, 'row')} of the {label}. Recode it."
        )
    whole = known.kind != "integer" or np.array_equal(values, values.round())
    return Variable(known.kind if whole else "number", values)


def encode(
    study: Study,
    frame: Frame,
    codes: Iterable[str],
    eligible: Array | None = None,
    also: Iterable[Any] = (),
) -> NewRows:
    """Evaluate a study's factors on the complete rows of a frame, and `also` read variables."""
    codes = list(dict.fromkeys(codes))
    columns = frame.variables([*study.formulas.variables([tuple(codes)]), *also])
    everyone = np.ones(len(frame), dtype=bool) if eligible is None else eligible
    used = complete_rows(columns, everyone, frame.label)
    if not used.any():
        return NewRows(used, {}, {})
    data = {k: _like(k, study.data[k], v, frame.label) for k, v in take(columns, used).items()}
    factors, where = study.formulas.factors, f"the {frame.label}"
    return NewRows(used, data, {code: factors[code].on_new_rows(data, where) for code in codes})


def as_frame(newdata: Any, exog_names: list[str] | None) -> Frame:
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
    return Frame(newdata, "new data")
