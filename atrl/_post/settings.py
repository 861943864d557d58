"""The values at which a variable is set, for margins and curves."""

from collections import Counter
from collections.abc import Collection, Iterable, Mapping
from itertools import product

import numpy as np
import pandas as pd

from atrl._core.arrays import Array
from atrl._core.frequencies import ranked
from atrl._errors import AtrlError, DataError, listing
from atrl._fitting.estimate import FittedModel
from atrl._formula.encoding import EncodedRows
from atrl._formula.formulas import Formulas
from atrl._frames.frames import Frame
from atrl._frames.labels import MIN_HOLDERS, Name, widely_held
from atrl._report.numbers import magnitude

FEW_VALUES = 10  # a number with no more is shown at each of them
MAX_VALUES = 1000
QUARTILES = (0.25, 0.5, 0.75)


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


def _describing(fits: Iterable[FittedModel]) -> list[FittedModel]:
    """The transfers whose rows say most of the target: a subsample's, or else every source's."""
    fits = list(fits)
    own = [fit for fit in fits if fit.encoded.source.name == fit.encoded.target.name]
    return own or fits


def common_levels(fits: Iterable[FittedModel], name: Name) -> list[object] | None:
    """The values that several people hold, if a variable is categorical or has few."""
    counts: Counter[object] = Counter()
    for place, fit in enumerate(_describing(fits)):
        encoded = fit.encoded
        variable = encoded.data[name]
        if variable.levels is None and len(np.unique(variable.values[:2000])) > FEW_VALUES:
            return None
        if (spells := encoded.target.spells) and name not in encoded.formulas.unmeasured:
            variable = spells.sample.variable(name)  # with the values that people take later
        elif len(variable.values) > encoded.n_source:  # the target's people count once
            if encoded.source.name == encoded.target.name:
                variable = variable[encoded.in_target]
            elif place:
                variable = variable[encoded.in_source]
        counts.update(variable.counts())
    if variable.levels is None and len(counts) > FEW_VALUES:
        return None
    order = sorted(counts, key=None if variable.levels is None else variable.levels.index)  # type: ignore[type-var, arg-type]
    common = widely_held(order, [counts[level] for level in order])
    if not common and variable.levels is not None:
        raise DataError(f"Every level of {name!r} is rare. Choose the values yourself, with at=.")
    return common or None


def _distribution(fits: Iterable[FittedModel], name: Name) -> tuple[Array, Array]:
    """The target's sorted values, or the weighted sources', and their cumulative shares."""
    fits = _describing(fits)
    encoded = fits[0].encoded
    values = encoded.data[name].values
    if len(values) > encoded.n_source:
        values, weights, people = (
            values[encoded.in_target],
            encoded.target.weights,
            encoded.target.people,
        )
    else:
        values = np.hstack([fit.encoded.data[name].values for fit in fits])
        weights = np.hstack([f.source_weights * f.ess for f in fits])
        people = np.hstack([fit.encoded.source.people for fit in fits])
    values, _, cumulative = ranked(values, weights, people, MIN_HOLDERS)
    return values, cumulative / weights.sum()


def _round_quantile(values: Array, cumulative: Array, share: float) -> float:
    """The roundest number near a quantile that is no one person's own value."""

    def is_near(value: float, reach: float) -> bool:
        reach = min(reach, 0.8 * share, 0.8 * (1 - share))
        low, high = np.interp([share - reach, share + reach], cumulative, values)
        return bool(min(low, values[-2]) <= value <= max(high, values[1]))

    def is_own(value: float) -> bool:
        holders = np.searchsorted(values, value, "right") - np.searchsorted(values, value)
        return bool(0 < holders < MIN_HOLDERS)

    low, high, exact = np.interp([0.025, 0.975, share], cumulative, values)
    decimals = 1 - magnitude(high - low or np.ptp(values) or 1)
    # Two digits of the range do for all but skewed variables. Many people have about such a
    # value, unless it is an extreme.
    value = float(np.round(exact, decimals).clip(values[0], values[-1]))
    if is_near(value, 0.08) and not (is_own(value) and value in values[[0, -1]]):
        return value
    for places, step in product(range(decimals, decimals + 20), (0, -1, 1)):
        value = float(np.round(exact + step * 10.0**-places, places))
        if is_near(value, 0.02) and not is_own(value):
            return value
    return float(exact)  # a tie among many


def round_quantiles(
    fits: Iterable[FittedModel], name: Name, shares: Iterable[float]
) -> list[float]:
    """Round values near quantiles of the target, or of the sources as weighted to it."""
    values, cumulative = _distribution(fits, name)
    return [_round_quantile(values, cumulative, share) for share in shares]


def default_values(fits: Collection[FittedModel], name: Name) -> list[object]:
    """A variable's common levels or, for a measurement, about its quartiles."""
    return common_levels(fits, name) or [*dict.fromkeys(round_quantiles(fits, name, QUARTILES))]


def as_values(at: object) -> list[object]:
    """Take one value or several."""
    several = pd.api.types.is_list_like(at) and not isinstance(at, Mapping)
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
        if fit.encoded.data[name].levels is None:
            raise
        common = common_levels([fit], name) or []
        raise DataError(
            f"{error} The fit's levels of {name!r} include {listing(common, 30)}."
        ) from None
