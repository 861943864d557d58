"""A Cox model's strata: those that the studies do not share, and those that are too thin."""

from dataclasses import replace

import numpy as np

from atrl._core.risk_sets import Spans
from atrl._errors import listing
from atrl._prepare.follow_up import follow_up
from atrl._prepare.samples import EncodedSamples

MOST_THINNESS = 0.04  # as with 25 sampled people in a risk set


def without_own_strata(encoded: EncodedSamples) -> EncodedSamples:
    """The samples with unshared strata left out of the default nuisance models."""
    formulas = encoded.formulas
    source, target = encoded.in_source, encoded.in_target
    strata = {code: encoded.values[code] for code in encoded.encoding.only_strata}
    strata = {code: values for code, values in strata.items() if formulas.in_source((code,))}
    own = [code for code, v in strata.items() if len(np.setxor1d(v[source], v[target]))]
    if not own:
        return encoded
    sides = {
        role: replace(side, terms=tuple(term for term in side.terms if not set(term) & set(own)))
        for role, side in formulas.sides.items()
    }
    note = (
        f"The {encoded.source.label} and the target have different strata of "
        f"{listing(formulas.variables([tuple(own)]))}. Each has its own baseline hazard, but the "
        "density ratio and the imputation's terms go without them."
    )
    encoding = replace(encoded.encoding, formulas=replace(formulas, sides=sides))
    return replace(encoded, encoding=encoding, notes=(*encoded.notes, note))


def thinness(encoded: EncodedSamples) -> float:
    """By how much a case's share of its weighted risk set falls short of a typical member's.

    The bias of a weighted Cox model grows with this. It is zero if cases and others weigh alike,
    and about 1 / m where m sampled people stand for a large risk set.
    """
    times = follow_up(encoded)
    assert times is not None
    at = encoded.in_source
    event = encoded.values[encoded.formulas.outcome][0]
    cases = event[at] > 0
    if cases.all() or not cases.any():
        return 0.0
    weights = encoded.source.weights
    risk = encoded.target.weights @ event[encoded.in_target]  # which the density ratio will match
    own = weights @ cases
    weights = weights * np.where(cases, risk / own, (1 - risk) / (1 - own))
    each = weights / encoded.source.people
    spans = Spans(*(ends[at] for ends in Spans.of(times, event)))
    sums = spans.at_risk(np.array([weights, weights * each]), spans.stop.max())
    total, squares = spans.last(sums)[:, cases].clip(1e-100)
    return float((squares / total**2 - each[cases] / total) @ weights[cases] / max(risk, 1e-100))


def thin_strata(encoded: EncodedSamples) -> str | None:
    """A warning about strata in which a few heavily weighted people make up the risk sets."""
    strata = encoded.formulas.special.strata
    if not strata:
        return None
    event = encoded.values[encoded.formulas.outcome][0, encoded.in_source]
    # With few events a slight bias is lost in the standard error.
    events = max(float(event @ encoded.source.people), 1)
    if (found := thinness(encoded)) < max(MOST_THINNESS, 0.8 / np.sqrt(events)):
        return None
    return (
        f"The strata of {listing(encoded.formulas.variables([strata]))} are too thin: in the "
        f"{encoded.source.label}, about {1 / found:.0f} weighted people stand for each risk set. "
        "That pushes hazard ratios away from 1, and makes intervals too narrow. Merge strata "
        "until each has some 50 people without the event, or leave out strata()."
    )
