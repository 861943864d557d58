"""Differences between the weighted source and the target, and the ratio that they call for."""

from dataclasses import replace

import numpy as np
from scipy import special

from atrl._core.arrays import Array, gram
from atrl._core.influence import Influence
from atrl._core.whitening import Coordinates
from atrl._formula.designs import INTERCEPT
from atrl._prepare.follow_up import person_time
from atrl._prepare.model import PreparedModel

MATERIAL = 0.1  # a difference in person-time, or in standard deviations, that can bias a fit
LEVEL = 0.001  # of the tests of such differences, each of which allows for the number of its terms


def is_significant(differences: Array, errors: Array, df: float) -> Array:
    """Whether each difference passes Bonferroni's bound."""
    return np.abs(differences) > -special.stdtrit(df, LEVEL / 2 / len(errors)) * errors


def imbalances(prepared: PreparedModel, w: Array, columns: Array, matched: Array) -> Array:
    """The weighted source's means less the target's, or zero where that is slight or noise.

    `matched` is the design that the weights balance. It and the columns cover both samples.
    """
    source, target = prepared.source, prepared.target
    n = len(w)
    w = w / source.mean(w)
    differences = columns[:, :n] @ (source.weights * w) - target.mean(columns[:, n:])
    if not (np.abs(differences) > MATERIAL).any():
        return 0 * differences
    # What the weights match by design adds nothing to the error.
    moments = gram(matched[:, n:], target.weights[None])[0]
    products = gram(matched[:, n:], target.weights[None], columns[:, n:])[0]
    residuals = columns - np.linalg.lstsq(moments, products, rcond=None)[0].T @ matched
    ours = residuals[:, :n] - source.mean(residuals[:, :n] * w)[:, None]
    errors = Influence.of(source, ours * w) - Influence.of(target, residuals[:, n:])
    df = min(source.sampling.df, target.sampling.df)
    real = is_significant(differences, errors.standard_errors(), df)
    return np.where(real & (np.abs(differences) > MATERIAL), differences, 0)


def _excess_follow_up(prepared: PreparedModel, time: Array) -> float:
    """The source's relative excess of time at risk, at the target's outcomes and covariates."""
    encoded, target = prepared.encoded, prepared.target
    if "ratio" in prepared.designs:
        design = prepared.designs["ratio"].matrix
    else:  # a learner has no design
        columns = encoded.matrix([INTERCEPT, *prepared.nuisance_columns("ratio")])
        coordinates = Coordinates.of(columns[:, encoded.in_source], prepared.source.weights)
        design = coordinates.whiten(columns)
    ours, theirs = design[:, encoded.in_source], design[:, encoded.in_target]
    # These are a regression estimator's weights, which exist even where a ratio does not.
    moments = gram(ours, prepared.source.weights[None])[0]
    w = np.linalg.lstsq(moments, target.mean(theirs), rcond=None)[0] @ ours
    return imbalances(prepared, w, time[None] / target.mean(time[encoded.in_target]), design).item()


def with_suitable_ratio(prepared: PreparedModel) -> PreparedModel:
    """Note unequal follow-up, and then take the outcome out of the default density ratio.

    To match an outcome that differs by its follow-up would select the source's people by their
    risk. The 0/1 events of a shorter source stay in, as they stand for those that it did not see.
    """
    encoded, formulas, choices = prepared.encoded, prepared.formulas, prepared.choices
    if choices.ratio is None or choices.imputer is None or not choices.imputer.uses_outcome_model:
        return prepared
    # A measured subsample has the target's follow-up, however it was drawn.
    if formulas.external or prepared.source.name == prepared.target.name:
        return prepared
    if (time := person_time(encoded)) is None or not (excess := _excess_follow_up(prepared, time)):
        return prepared
    side = formulas.sides["ratio"]
    leaves = side.ours and (excess > 0 or encoded.values[formulas.outcome].max() > 1)
    note = (
        f"The {encoded.source.label} has {'more' if excess > 0 else 'less'} follow-up than like "
        "people in the target. The imputation model allows for that, but no weights do, so "
        f"{'the density ratio leaves out the outcome and ' * bool(leaves)}the estimates lean on "
        "that model. diagnostics() tests it."
    )
    encoded = replace(encoded, notes=tuple(dict.fromkeys([*encoded.notes, note])))
    prepared = replace(prepared, encoded=encoded, unequal_follow_up=True)
    if not leaves:
        return prepared
    events = [(code,) for code in formulas.events]
    side = replace(side, terms=tuple(term for term in side.terms if term not in events))
    formulas = replace(formulas, sides=formulas.sides | {"ratio": side})
    return prepared.with_encoded(encoded.with_formulas(formulas))
