"""Present matrices as frames and formulas, so that they meet the same checks."""

from typing import Any

import numpy as np
import pandas as pd

from atrl._core.arrays import Array
from atrl._errors import DataError, listing
from atrl._formula.factors import Factor
from atrl._formula.formulas import Formulas, NuisanceFormula
from atrl._frames.containers import is_frame
from atrl._frames.frames import Frame
from atrl._frames.labels import why_text
from atrl._prepare.encode import SampleFrame
from atrl._prepare.model import ModelChoices


def read_matrix(data: Any, what: str, stem: str) -> dict[str, Array]:
    """Numeric columns by name. Unnamed ones are named as in statsmodels."""
    named = is_frame(data) or isinstance(getattr(data, "name", None), str)
    if not is_frame(data):
        if np.ndim(data) not in (1, 2):
            raise DataError(f"{what} must be a vector or a matrix.")
        data = data.to_frame() if hasattr(data, "to_frame") else pd.DataFrame(data)
    frame = Frame(data, what)
    columns = {}
    for name, variable in frame.variables(frame.names).items():
        if variable.levels is not None:
            raise DataError(
                f"Column {name!r} of {what} is not numeric. {why_text(variable.levels)}; or "
                "use from_formula, which codes categories."
            )
        columns[name] = variable.values
    if named and any(isinstance(name, str) for name in columns):
        return {str(name): values for name, values in columns.items()}
    constant = [name for name, v in columns.items() if len(v) and (v == v[0]).all()][:1]
    numbers = iter(range(1, len(columns) + 1))
    return {"const" if n in constant else f"{stem}{next(numbers)}": v for n, v in columns.items()}


def _vector(data: Any, what: str) -> tuple[str, Array]:
    columns = read_matrix(data, what, "")
    if len(columns) != 1:
        raise DataError(f"{what} must be one column; it has {len(columns)}.")
    ((name, values),) = columns.items()
    return "y" if name in ("1", "const") else name, values


def _check_aligned(**inputs: Any) -> None:
    given = {name: data for name, data in inputs.items() if data is not None}
    if len({len(data) for data in given.values()}) > 1:
        lengths = ", ".join(f"{name} has {len(data):,}" for name, data in given.items())
        raise DataError(f"Every input needs one row for each participant, but {lengths}.")
    indexes = [(n, d.index) for n, d in given.items() if isinstance(d, pd.Series | pd.DataFrame)]
    for name, index in indexes[1:]:
        if not index.equals(indexes[0][1]):
            raise DataError(
                f"{name} and {indexes[0][0]} have different indexes, so their rows may not "
                "match. Give them one index, or pass arrays."
            )


def _name_of(values: Array, name: str, columns: dict[str, Array]) -> str:
    """Recognise a column that is already known, such as the outcome, or else add it."""
    for known, other in columns.items():
        if np.array_equal(values, other, equal_nan=True):
            return known
    if name in columns:
        raise DataError(f"Two different columns are named {name!r}. Rename one.")
    columns[name] = values
    return name


def from_matrices(
    choices: ModelChoices,
    endog: Any,
    exog: Any,
    is_source: Any,
    imputation_exog: Any,
    ratio_exog: Any,
) -> tuple[Formulas, SampleFrame, SampleFrame]:
    """The formulas, the source and the target."""
    if any(choices.formulas().values()):
        raise DataError(
            "A model made from matrices cannot take formulas. Pass imputation_exog and "
            "ratio_exog, or use from_formula."
        )
    if choices.ratio is None and ratio_exog is not None:
        raise DataError("IMP has no density ratio. Leave out ratio_exog, or use DR.")
    if choices.imputer is None and imputation_exog is not None:
        raise DataError("IW has no imputation model. Leave out imputation_exog, or use DR.")
    outcome, y = _vector(endog, "endog")
    flags = _vector(is_source, "is_source")[1]
    columns = read_matrix(exog, "exog", "x")
    _check_aligned(
        endog=endog,
        exog=exog,
        is_source=is_source,
        imputation_exog=imputation_exog,
        ratio_exog=ratio_exog,
    )
    source = flags == 1
    if not (source | (flags == 0)).all() or source.all() or not source.any():
        raise DataError(
            "is_source must be True on source rows and False on target rows, and neither "
            "sample may be empty."
        )
    if outcome in columns:
        raise DataError(f"endog and a column of exog are both named {outcome!r}. Rename one.")
    terms = tuple((name,) for name in columns)
    unmeasured = tuple(name for name, v in columns.items() if np.isnan(v[~source]).all())
    if not unmeasured:
        raise DataError(
            "No covariate is unmeasured: no column of exog is NaN on every target row. Set "
            "those that are to be borrowed to NaN there."
        )
    varying = [(n,) for n, v in columns.items() if n not in unmeasured and not (v == v[0]).all()]
    default = NuisanceFormula(((), (outcome,), *varying), True)
    text = f"{outcome} ~ {' + '.join(columns)}"
    columns[outcome] = y
    sides = {"imputation": default} | ({"ratio": default} if choices.ratio else {})
    for role, matrix in (("imputation", imputation_exog), ("ratio", ratio_exog)):
        if matrix is None:
            continue
        own = read_matrix(matrix, f"{role}_exog", role)
        if empty := [name for name, v in own.items() if np.isnan(v[~source]).all()]:
            raise DataError(
                f"{role}_exog has no target values for {listing(empty)}. Use only variables "
                "that both samples have."
            )
        known = [(_name_of(values, name, columns),) for name, values in own.items()]
        sides[role] = NuisanceFormula(tuple(known), False)
        if len(set(known)) < len(known):
            raise DataError(f"{role}_exog has the same column twice. Remove one.")
    factors = {name: Factor.of_column(name, name) for name in columns}
    factors[outcome].is_outcome = True
    index = exog.index if isinstance(exog, pd.DataFrame) else None
    table = pd.DataFrame(columns, index=index)
    formulas = Formulas(text, outcome, terms, factors, unmeasured, sides)
    return (
        formulas,
        SampleFrame.of(table[source], None, "source"),
        SampleFrame.of(table[~source], None, "target"),
    )
