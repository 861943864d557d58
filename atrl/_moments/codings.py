"""Terms whose values depend on how a column is held, as ``edu >= "secondary"`` does."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from atrl._core.arrays import Array
from atrl._errors import DataError
from atrl._formula.factors import Data, Factor
from atrl._frames.frames import Frame
from atrl._frames.labels import Name
from atrl._frames.precision import as_written
from atrl._frames.variables import Variable
from atrl._moments.constants import Describer

MAX_CODES = 100  # a number with more values is not held as categories anywhere
_UNSEEN = 987_654_321  # a category that another site may have and this one lacks


def as_variable(values: pd.Series) -> Variable:
    """Read made-up values as a frame's column would be read."""
    return Frame(values.to_frame("column"), "trial", lasting=False).variable("column")


def coding_of(variable: Variable) -> str:
    """Name how a column is held. Categories are hashed, in their order."""
    if variable.kind == "categorical":
        seen = variable[:0].series(integers=False).cat.categories.tolist()
        labels = [str(level) if _is_other(level) else level for level in seen]
        return f"categories {Describer()(labels)}"
    return "number" if variable.kind == "integer" else variable.kind


def _is_other(level: object) -> bool:
    return not isinstance(level, str | int | float)


def _other_dtypes(variable: Variable) -> Iterator[pd.Series]:
    """The same values as another site might hold them."""
    codes, levels = (
        variable.categories() if variable.levels is None else (variable.values, variable.levels)
    )
    is_text = all(isinstance(level, str) for level in levels)
    padded = pd.Index([str(_UNSEEN) if is_text else _UNSEEN, *levels[::-1]], tupleize_cols=False)
    yield pd.Series(pd.Categorical.from_codes(len(levels) - codes, padded, ordered=True))
    if variable.kind == "boolean":
        yield pd.Series(variable.values.astype(int))
    elif variable.kind == "categorical" and not any(map(_is_other, levels)):
        yield pd.Series(np.array(levels, dtype=object)[codes])
    elif set(levels) <= {0, 1}:
        yield pd.Series(variable.values == 1)


def _depends_on_coding(factor: Factor, name: Name, data: Data, values: Array) -> bool:
    variable = data[name]
    if variable.levels is None and len(np.unique(variable.values[:5000])) > MAX_CODES:
        return True
    try:
        for series in _other_dtypes(variable):
            other = factor({**data, name: as_variable(series)}, "the target")
            if other.shape != values.shape or not np.allclose(other, values, rtol=1e-12, atol=0):
                return True
    except (DataError, ValueError):
        return True
    return False


def depends_on_precision(factor: Factor, name: Name, data: Data, values: Array) -> bool:
    """Whether a float32 column gives other values as the float64 that it is pooled to."""
    variable = data[name]
    if variable.precision == "float64" or variable.levels is not None:
        return False
    wide = Variable(variable.kind, as_written(variable.values, variable.precision))
    try:
        other = factor({**data, name: wide}, "the target")
    except DataError:
        return True
    return not np.allclose(other, values, rtol=1e-6, atol=1e-6 * np.abs(values).mean())


def codings_used(factor: Factor, data: Data, values: Array) -> dict[str, str]:
    """The coding of each column that a learned factor's values on these rows depend on."""
    if factor.is_bare:
        return {}
    found = {}
    for name in factor.variables:
        if _depends_on_coding(factor, name, data, values):
            found[str(name)] = coding_of(data[name])
        if factor.narrow and data[name].precision != "float64":
            found[f"{name}.dtype"] = data[name].precision
            if depends_on_precision(factor, name, data, values):
                found[f"{name}.rounding"] = "matters"
    return found


def coding_error(code: str, name: str, where: str) -> DataError:
    """Explain that a term would mean different things in two places."""
    return DataError(
        f"{code!r} depends on the type of {name!r} or on the order of its categories, which "
        f"differ between {where}. Give it one dtype everywhere, such as "
        "pd.CategoricalDtype([...], ordered=True), or name the levels with .isin([...])."
    )
