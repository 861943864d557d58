"""Name the fitted nuisance models, and give their coefficients in the user's units."""

from typing import Any

import numpy as np
import pandas as pd

from atrl._core.arrays import Array
from atrl._fitting.estimate import Fit
from atrl._specs import AutoImputer, LearnedImputer, LearnedRatio, LogisticRatio


def _learner(learner: Any) -> str:
    """Name a learner by its classes alone: its settings could hold data."""
    steps = [step for _, step in getattr(learner, "steps", [(None, learner)])]
    return " > ".join(type(step).__name__ for step in steps)


def describe_models(fit: Fit) -> dict[str, str]:
    """Give a line for each nuisance model."""
    setup, lines = fit.setup, {}
    ratio, imputer, sides = (
        setup.method.ratio,
        setup.method.imputer,
        setup.study.formulas.sides,
    )
    if ratio is not None:
        kind = "logistic" if isinstance(ratio, LogisticRatio) else "tilting"
        if isinstance(ratio, LearnedRatio):
            kind = _learner(ratio.classifier) + (f", clip={ratio.clip:g}" if ratio.clip else "")
        lines["Density ratio"] = f"{sides['ratio'].text}  ({kind})"
    if imputer is None:
        return lines
    stages, unknowns = setup.regression.stages, setup.regression.unknowns
    models = [(s.label, "logistic" if s.size == 2 else "multinomial") for s in stages]
    models += [(" + ".join(u.label for u in unknowns), "linear")] * bool(unknowns)
    texts = []
    for index, (label, kind) in enumerate(models):
        predictors = " + ".join([sides["imputation"].text, *(m[0] for m in models[:index])])
        chosen = ", terms chosen by BIC" * isinstance(imputer, AutoImputer)
        texts.append(f"{label} ~ {predictors}  ({kind}{chosen})")
    lines["Imputation"] = "; ".join(texts)
    if isinstance(imputer, LearnedImputer):
        left = " + ".join(label for label, _ in models)
        lines["Imputation"] = (
            f"{left} ~ {sides['imputation'].text}  ({_learner(imputer.estimator)})"
        )
        if imputer.variance is not None and unknowns:
            lines["Variance"] = _learner(imputer.variance)
    elif "variance" in sides and unknowns:
        lines["Variance"] = f"{sides['variance'].text}  (log-linear)"
    if setup.method.learned:
        lines["Cross-fitting"] = f"{fit.folding.n_folds} folds x {len(fit.solutions)}"
    return lines


def ratio_params(fit: Fit) -> pd.DataFrame | None:
    """Give eta, for which the ratio is ``exp(d'eta)``."""
    ratio = fit.solutions[0].nuisances.ratio
    if ratio is None:
        return None
    design = fit.setup.designs["ratio"]
    return pd.DataFrame({"log ratio": design.original(ratio.params[0])}, design.names)


def imputation_params(fit: Fit) -> pd.DataFrame | None:
    """Give a column for each log odds, mean and modelled log variance."""
    imputer, regression = fit.solutions[0].nuisances.imputer, fit.setup.regression
    if imputer is None:
        return None
    designs, columns = fit.setup.designs, {}
    levels = [name for stage in regression.stages for name in stage.level_names()]

    def named(role: str, params: Array, unit: float = 1, shift: float = 0) -> pd.Series:
        design, k = designs[role], len(designs[role].names)
        params = params * unit
        params[0] += shift
        values = [*design.original(params[:k]), *params[k:]]
        return pd.Series(values, [*design.names, *levels][: len(values)])

    for stage, rows in zip(regression.stages, imputer.stages, strict=True):
        for name, params in zip(stage.level_names(), rows[0], strict=True):
            columns[name] = named("imputation", params)
    for j, (centre, unit) in enumerate(regression.scales.T):
        label = regression.unknowns[j].label
        columns[label] = named("imputation", imputer.normal.gamma[0, j], unit, centre)
        if "variance" in designs:
            alpha = imputer.normal.alpha[0, j]
            columns[f"log var({label})"] = named("variance", alpha, shift=2 * np.log(unit))
    return pd.concat(columns, axis=1, sort=False)
