"""Each sample's events and person-time, for the summary."""

from collections.abc import Mapping, Sequence

import numpy as np

from atrl._equations.family import Family
from atrl._frames.counts import RowCounts
from atrl._prepare.follow_up import person_time
from atrl._prepare.samples import EncodedSamples

WEIGHTED_SHARE = "Target events, weighted"


def _total(value: float) -> str:
    return f"{value:,.1f}".removesuffix(".0") if value >= 100 else f"{value:.4g}"


def has_weights(counts: RowCounts) -> bool:
    """Whether a sample's design has survey weights."""
    return "weights=" in (counts.design or "")


def outcome_facts(encoded: EncodedSamples, family: Family) -> dict[str, str]:
    """Unweighted counts of events and time at risk, where the outcome is one or the other."""
    if family.ratio_name is None or encoded.moments is not None:
        return {}
    y = encoded.values[encoded.formulas.outcome][0]
    time = person_time(encoded) if family.person_time else None
    facts = {}
    for role, sample in zip(("Source", "Target"), encoded.samples, strict=True):
        if sample is encoded.source and encoded.formulas.lacking:
            continue
        if encoded.formulas.special.person is not None:
            facts[f"{role} people"] = f"{sample.counts.used:,}"
        if (competing := encoded.formulas.special.competing) is not None:
            others = encoded.values[competing][0, sample.at] @ sample.people
            facts[f"{role} competing events"] = f"{others:,.0f}"
        if not (y % 1).any():  # proportions and amounts are not events
            facts[f"{role} events"] = f"{y[sample.at] @ sample.people:,.0f}"
        if time is not None and encoded.formulas.special.exit is None:
            facts[f"{role} person-time"] = _total(float(time[sample.at] @ sample.people))
        elif time is not None:
            mean = np.average(time[sample.at], weights=sample.people)
            facts[f"{role} mean follow-up"] = f"{mean:,.0f}" if mean >= 100 else f"{mean:.3g}"
    if has_weights(encoded.target.counts) and np.isin(y, (0, 1)).all():
        facts[WEIGHTED_SHARE] = f"{100 * y[encoded.in_target] @ encoded.target.weights:.3g}%"
    return facts


def read_fact(facts: Mapping[str, str], title: str) -> float:
    """A fact as a number, or NaN if it is not there, as in a file of an earlier release."""
    text = facts.get(title, "")
    try:
        return float(text.replace(",", "").removesuffix("%")) / (100 if "%" in text else 1)
    except ValueError:
        return np.nan


def pooled_facts(each: Sequence[Mapping[str, str]]) -> dict[str, str]:
    """The facts of several sources, added up, and of their one target."""
    titles = ("Source people", "Source competing events", "Source events", "Source person-time")
    totals = {title: sum(read_fact(facts, title) for facts in each) for title in titles}
    sums = {title: _total(total) for title, total in totals.items() if np.isfinite(total)}
    return sums | {title: text for title, text in each[0].items() if not title.startswith("Source")}
