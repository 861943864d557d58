"""What the unused shared columns offer, and how much each auxiliary in use matters."""

import numpy as np
import pandas as pd

from atrl._core.arrays import Array
from atrl._errors import AtrlError
from atrl._fitting.estimate import FittedModel, estimate
from atrl._formula.auxiliary_terms import without_auxiliary
from atrl._formula.designs import lay_out
from atrl._formula.parsing import Term, term_name
from atrl._prepare.auxiliary_columns import auxiliary_terms, prune
from atrl._prepare.candidates import MAX_OUTSIDE, Screen, share_outside, standardised_difference
from atrl._prepare.model import PreparedModel

IMBALANCED = 0.5  # standard deviations between the samples' means
FAR = 1.0  # standard errors


def candidates(prepared: PreparedModel) -> pd.DataFrame:
    """Rank the unused shared columns by how far they could move the imputed values."""
    not_chosen = prepared.not_chosen or {}
    rows = {
        c.name: [c.partial_r2, c.difference, c.reason or not_chosen.get(c.name, "")]
        for c in Screen(prepared).candidates()
    }
    table = pd.DataFrame(rows.values(), list(rows), ["partial_r2", "difference", "note"])
    table = table.astype({"partial_r2": float, "difference": float})
    # A column that predicts x adds precision even where the samples agree in it.
    table.insert(2, "score", np.sqrt(table["partial_r2"]) * np.hypot(table["difference"], 0.1))
    return table.sort_values("score", ascending=False, kind="stable")


def _difference(prepared: PreparedModel, term: Term) -> float:
    encoded = prepared.encoded
    columns = lay_out([term], encoded.factors, encoded.in_target.stop).columns
    return standardised_difference(encoded, encoded.matrix(columns))


def left_out_in_turn(fit: FittedModel, bse: pd.Series) -> pd.DataFrame:
    """Refit without each auxiliary term, and tell how the borrowed coefficients move."""
    prepared = fit.prepared
    names = prepared.design.names
    # Where the borrowed coefficients are given, it is the shared ones that auxiliaries move.
    moved = bse.index if prepared.equations.given else prepared.borrowed
    params = prepared.original(fit.coefficients.value)
    rows = {}
    for term in auxiliary_terms(prepared.encoded):
        fewer = prepared.encoded.with_formulas(without_auxiliary(prepared.formulas, [term]))
        try:
            refit = estimate(prepared.with_encoded(fewer), fit.cross_fitting)
            without = prepared.original(refit.coefficients.value)
        except AtrlError:
            without = np.full(len(names), np.nan)
        difference = _difference(prepared, term)
        for j in map(names.index, moved):
            shift = (without[j] - params[j]) / bse[names[j]]
            flagged = abs(difference) > IMBALANCED and abs(shift) > FAR
            rows[term_name(term), names[j]] = [difference, without[j], shift, flagged]
    index = pd.MultiIndex.from_tuples(list(rows), names=["auxiliary", "coefficient"])
    return pd.DataFrame(list(rows.values()), index, ["difference", "without", "shift", "flagged"])


def for_split(prepared: PreparedModel, masked: Array) -> tuple[PreparedModel, list[str]]:
    """Keep of the auxiliaries what a split of the source can support, and name the rest."""
    encoded = prepared.encoded
    formulas = encoded.formulas
    if not formulas.auxiliary:
        return prepared, []
    rest = np.flatnonzero(~masked)
    group = np.flatnonzero(masked)
    required = formulas.required_variables()
    apart = [
        term
        for term in auxiliary_terms(encoded)
        if any(
            name not in required and share_outside(encoded.data[name], rest, group) > MAX_OUTSIDE
            for name in formulas.variables([term])
        )
    ]
    encoded = encoded.with_formulas(without_auxiliary(formulas, apart))
    weights = prepared.source.weights
    parts = [(at, weights[at] / weights[at].sum()) for at in (rest, group)]
    encoded = prune(encoded, encoded.formulas.auxiliary, parts)
    return prepared.with_encoded(encoded), [term_name(term) for term in apart]
