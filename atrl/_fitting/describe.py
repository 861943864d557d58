"""Name the fitted nuisance models, and give their coefficients in the user's units."""

import numpy as np
import pandas as pd

from atrl._core.arrays import Array
from atrl._fitting.estimate import FittedModel


def describe_models(fit: FittedModel) -> dict[str, str]:
    """Give a line for each nuisance model."""
    choices = fit.prepared.choices
    lines: dict[str, str] = {}
    for model in choices.models:
        lines |= model.describe(fit.prepared)
    if choices.cross_fitted:
        lines["Cross-fitting"] = f"{fit.cross_fitting.n_folds} folds x {len(fit.repeats)}"
    return lines


def ratio_params(fit: FittedModel) -> pd.DataFrame | None:
    """Give eta, for which the ratio is ``exp(d'eta)``."""
    ratio = fit.nuisances.ratio
    if ratio is None:
        return None
    design = fit.prepared.designs["ratio"]
    return pd.DataFrame({"log ratio": design.original(ratio.params[0])}, design.names)


def imputation_params(fit: FittedModel) -> pd.DataFrame | None:
    """Give a column for each log odds, mean and modelled log variance."""
    imputer = fit.nuisances.imputer
    imputed = fit.prepared.imputed
    if imputer is None:
        return None
    designs = fit.prepared.designs
    columns = {}
    levels = [name for stage in imputed.stages for name in stage.level_names()]

    def named(role: str, params: Array, unit: float = 1, shift: float = 0) -> pd.Series:
        design = designs[role]
        k = len(designs[role].names)
        params = params * unit
        params[0] += shift
        values = [*design.original(params[:k]), *params[k:]]
        return pd.Series(values, [*design.names, *levels][: len(values)])

    for stage, rows in zip(imputed.stages, imputer.stages, strict=True):
        for name, params in zip(stage.level_names(), rows[0], strict=True):
            columns[name] = named("imputation", params)
    for j, (centre, unit) in enumerate(imputed.scales.T):
        label = imputed.continuous[j].label
        columns[label] = named("imputation", imputer.normal.gamma[0, j], unit, centre)
        if "variance" in designs:
            alpha = imputer.normal.alpha[0, j]
            columns[f"log var({label})"] = named("variance", alpha, shift=2 * np.log(unit))
    return pd.concat(columns, axis=1, sort=False)
