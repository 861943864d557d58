"""The fitted nuisance models' names, and their coefficients in the user's units."""

import numpy as np
import pandas as pd

from atrl._core.arrays import Array
from atrl._errors import listing
from atrl._fitting.estimate import FittedModel
from atrl._fitting.reported import assumes_invariance
from atrl._formula.auxiliary_terms import gap_name
from atrl._formula.parsing import term_name
from atrl._frames.labels import Name
from atrl._nuisance.imputer import ImputerFit
from atrl._prepare.auxiliary_columns import auxiliary_terms, gap_terms
from atrl._prepare.model import PreparedModel
from atrl._prepare.samples import EncodedSamples


def describe_models(fit: FittedModel) -> dict[str, str]:
    """A line for each nuisance model."""
    choices = fit.prepared.choices
    special = fit.prepared.formulas.special
    given = {"Competing": special.competing, "Person": special.person}
    lines = {title: text for title, text in given.items() if text}
    for model in choices.models:
        lines |= model.describe(fit.prepared)
    if choices.cross_fitted:
        lines["Cross-fitting"] = f"{fit.cross_fitting.n_folds} folds x {len(fit.repeats)}"
    return lines | _describe_auxiliaries(fit.prepared)


def auxiliary_names(encoded: EncodedSamples) -> list[str]:
    """Name the auxiliary terms that are used."""
    return [term_name(term) for term in (*auxiliary_terms(encoded), *encoded.formulas.repeated)]


def _describe_auxiliaries(prepared: PreparedModel) -> dict[str, str]:
    encoded = prepared.encoded
    lines = {}
    terms = " + ".join(auxiliary_names(encoded))
    if prepared.not_chosen is not None:
        lines["Auxiliary"] = f"{terms or 'none'}  (chosen automatically)"
    elif terms:
        lines["Auxiliary"] = terms
    indicators = gap_terms(encoded)
    gaps = [
        f"{name} ({own.source:,} {encoded.source.label}, {own.target:,} target"
        + ("; no indicator)" if (gap_name(name),) not in indicators else ")")
        for name, own in encoded.filled.items()
        if own.source or own.target
    ]
    if gaps:
        lines["Gaps filled"] = ", ".join(gaps)
    by_reason: dict[str, list[Name]] = {}
    for name, reason in (prepared.not_chosen or {}).items():
        by_reason.setdefault(reason, []).append(name)
    if by_reason:
        lines["Not chosen"] = "; ".join(f"{listing(v)}: {why}" for why, v in by_reason.items())
    return lines


def codings(prepared: PreparedModel) -> dict[str, pd.DataFrame]:
    """The columns of each term that is one categorical factor, at each of its levels."""
    tables = {}
    for term, (start, stop) in prepared.design.terms.items():
        columns = prepared.design.columns[start:stop]
        if columns and len(columns[0].atoms) == 1:
            levels = prepared.encoded.factors[columns[0].atoms[0][0]].levels
            if levels is not None:
                values = {column.name: column.atoms[0][1] for column in columns}
                tables[term] = pd.DataFrame(values, [str(level) for level in levels])
    return tables


def invariance(prepared: PreparedModel) -> str:
    """State the assumption of a plain transfer."""
    borrowed = [str(name) for name in prepared.formulas.unmeasured]
    return assumes_invariance(borrowed, bool(prepared.formulas.auxiliary))


def ratio_params(fit: FittedModel) -> pd.DataFrame | None:
    """The coefficients eta of the density ratio ``exp(d'eta)``."""
    ratio = fit.nuisances.ratio
    if ratio is None:
        return None
    design = fit.prepared.designs["ratio"]
    return pd.DataFrame({"log ratio": design.original(ratio.params[0])}, design.names)


def imputation_params(fit: FittedModel) -> pd.DataFrame | None:
    """A column for each log odds, mean and modelled log variance."""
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

    categories = imputer if isinstance(imputer, ImputerFit) else imputer.categories
    for stage, rows in zip(imputed.stages, categories.stages, strict=True):
        for name, params in zip(stage.level_names(), rows[0], strict=True):
            columns[name] = named("imputation", params)
    for j, (centre, unit) in enumerate(imputed.scales.T):
        label = imputed.continuous[j].label
        if not isinstance(imputer, ImputerFit):
            assert imputer.continuous is not None
            own = imputer.continuous.regression
            columns[label] = named("imputation", own.gamma[0, j], unit, centre)
            columns[f"log spread({label})"] = named("imputation", own.alpha[0, j], 1, np.log(unit))
            continue
        columns[label] = named("imputation", imputer.normal.gamma[0, j], unit, centre)
        if "variance" in designs:
            alpha = imputer.normal.alpha[0, j]
            columns[f"log var({label})"] = named("variance", alpha, shift=2 * np.log(unit))
    return pd.concat(columns, axis=1, sort=False)
