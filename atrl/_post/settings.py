"""The values at which a variable is set, for margins and curves."""

from collections.abc import Iterable, Mapping

import numpy as np
import pandas as pd

from atrl._core.arrays import Array
from atrl._errors import AtrlError, DataError, listing
from atrl._fitting.estimate import FittedModel
from atrl._formula.encoding import EncodedRows
from atrl._formula.formulas import Formulas
from atrl._frames.frames import Frame
from atrl._frames.labels import Name, widely_held

FEW_VALUES = 10  # a number with no more is shown at each of them
MAX_VALUES = 1000


def check_covariate(formulas: Formulas, name: object) -> None:
    """Refuse a name that is not a covariate's column."""
    covariates = formulas.variables(formulas.terms)
    if not isinstance(name, str | int) or name not in covariates:
        raise AtrlError(
            f"Name one of the regression's covariates by its column, and not by a term: "
            f"{listing(covariates, 30)}."
        )
    if name in formulas.variables([formulas.special.offsets]):
        raise AtrlError(
            f"{name!r} is also in the offset, which would not change with it. Use get_prediction() "
            "or, to hold the offset as it is, give it a column of its own."
        )


def levels_of(fit: FittedModel, name: Name) -> list[object] | None:
    """List a variable's values, if it is categorical or has few."""
    variable = fit.encoded.data[name]
    if variable.levels is None and len(np.unique(variable.values[:2000])) > FEW_VALUES:
        return None
    levels = list(variable.categories()[1])
    return levels if variable.levels is not None or len(levels) <= FEW_VALUES else None


def quantiles(fit: FittedModel, name: Name, shares: Iterable[float]) -> Array:
    """Give round values near quantiles of the target, or of the source as weighted to it."""
    encoded = fit.encoded
    values = encoded.data[name].values
    if len(values) > encoded.n_source:
        values, weights = values[encoded.in_target], encoded.target.weights
    else:
        weights = fit.source_weights
    order = np.argsort(values)
    ends = np.interp([0.025, 0.975, *shares], np.cumsum(weights[order]), values[order])
    spread = ends[1] - ends[0] or np.ptp(values)
    rounded = np.round(ends[2:], 1 - int(np.floor(np.log10(spread))))
    return np.clip(rounded, values.min(), values.max())


def as_values(at: object) -> list[object]:
    """Take one value or several."""
    several = isinstance(at, Iterable) and not isinstance(at, str | bytes | Mapping)
    values = list(at) if isinstance(at, Iterable) and several else [at]
    values = [v.item() if isinstance(v, np.generic) else v for v in values]
    if not 0 < len(values) <= MAX_VALUES or any(
        pd.api.types.is_list_like(v) or pd.isna(v) for v in values
    ):
        raise AtrlError(
            f"at must list from 1 to {MAX_VALUES:,} values of the variable, as in at=[1, 2, 5]."
        )
    return values


def encode_values(fit: FittedModel, columns: Mapping[Name, list[object]]) -> EncodedRows:
    """Evaluate the regression's factors that some variables determine, at some values of them."""
    formulas = fit.encoded.formulas
    codes = [
        c for c in formulas.regression_codes if set(formulas.factors[c].variables) <= set(columns)
    ]
    try:
        frame = Frame(pd.DataFrame(columns), "values asked for")
        return fit.encoded.encoding.read(frame, codes, also=list(columns))
    except DataError as error:
        name = next(iter(columns))
        known = levels_of(fit, name)
        variable = fit.encoded.data[name]
        if known is None or variable.levels is None:
            raise
        common = widely_held(known, np.bincount(variable.categories()[0]))
        raise DataError(
            f"{error} The fit's levels of {name!r} include {listing(common, 30)}."
        ) from None
