"""Terms, strata and offsets that are computed from the outcome."""

import ast
from dataclasses import replace

import numpy as np

from atrl._core.arrays import Array
from atrl._errors import DataError, listing
from atrl._formula.factors import Factor
from atrl._formula.formulas import Formulas
from atrl._frames.labels import Name
from atrl._prepare.follow_up import follow_up, person_time
from atrl._prepare.samples import EncodedSamples

MOST_ROWS = 3000  # that are searched for a function of the outcome
_WHY = (
    "A row's own time or event is not known while it is at risk, so the hazard ratios would be "
    "wrong. Remove it. For a time-varying effect, cut follow-up into Surv(start, stop, event) "
    "rows and use the start, as in drug:I(start >= 5)."
)


def _ends(factor: Factor) -> set[Name]:
    """A time's or an event's variables, less any origin that is subtracted from them."""
    nodes = ast.walk(ast.parse(factor.expression))
    origins = [n.right for n in nodes if isinstance(n, ast.BinOp) and isinstance(n.op, ast.Sub)]
    text = " ".join(map(ast.unparse, origins))
    ends = {name for i, name in enumerate(factor.variables) if f"_column({i})" not in text}
    return ends or set(factor.variables)


def _outcome_variables(formulas: Formulas, used: set[Name]) -> set[Name]:
    special = formulas.special
    exit = formulas.factors[special.exit or ""]
    ends = _ends(exit)
    if special.entry is not None:
        ends = ends - set(formulas.factors[special.entry].variables) or ends
    # Of an origin plus a length, there is no telling which is which.
    if " + " in exit.expression and not ends <= used:
        ends = set()
    return ends | (_ends(formulas.factors[formulas.outcome]) - set(exit.variables))


def _known_at_risk(encoded: EncodedSamples, factor: Factor) -> bool:
    """Whether rows are so cut that a factor of the exit has that value at all their event times."""
    exit = encoded.factors[encoded.formulas.special.exit or ""]
    times = follow_up(encoded)
    shared = encoded.formulas.is_shared(factor.code)
    if times is None or times.entry is None or not exit.is_bare:
        return False
    event = encoded.values[encoded.formulas.outcome][0]
    for sample in encoded.samples if shared else encoded.sources:
        at = sample.at
        events = np.append(np.unique(times.exit[at][event[at] > 0]), np.inf)
        first = np.minimum(events[events.searchsorted(times.entry[at], "right")], times.exit[at])
        data = {name: encoded.data[name][at] for name in factor.variables}
        earlier = {name: replace(data[name], values=first) for name in exit.variables}
        if not np.allclose(factor(data | earlier, "the data", True), factor(data, "the data")):
            return False
    return True


def _follows(values: Array, outcome: Array) -> bool:
    """Whether values are a monotone function of the outcome, in more rows than chance allows."""
    if len(values) - np.unique(values, return_counts=True)[1].max(initial=0) < 10:
        return False
    order = np.argsort(outcome)
    steps = np.diff(values[order])
    is_function = not steps[np.diff(outcome[order]) == 0].any()
    return bool(is_function and ((steps >= 0).all() or (steps <= 0).all()))


def copies_outcome(encoded: EncodedSamples, values: Array, known: Array) -> bool:
    """Whether a column is the events or the follow-up in other units or codes, where known."""
    rows = encoded.target.spaced(-(-encoded.target.counts.used // MOST_ROWS))
    rows = rows[known[rows]]
    times = follow_up(encoded)
    outcomes = [encoded.values[code][0] for code in encoded.formulas.events]
    outcomes += [t for t in (person_time(encoded), times and times.exit) if t is not None]
    return len(rows) > 0 and any(
        _follows(values[rows], outcome[rows]) or _follows(outcome[rows], values[rows])
        for outcome in outcomes
    )


def check_outcome_terms(encoded: EncodedSamples) -> None:
    """Refuse a right-hand side that uses the outcome. In a Cox model, a copy of it counts too."""
    formulas = encoded.formulas
    special = formulas.special
    if (times := follow_up(encoded)) is None:
        # An outcome of several variables, such as a change, may be adjusted for one of them.
        name, *others = formulas.factors[formulas.outcome].variables
        if not others and name in formulas.variables(formulas.terms):
            raise DataError(f"A term uses {name!r}, which is the outcome. Remove it.")
        return
    codes = (*formulas.regression_codes, *special.strata, *special.offsets)
    forbidden = _outcome_variables(formulas, set(formulas.variables([codes])))
    of_exit = set(formulas.variables([special.times[-1:]]))
    outcomes = {
        special.exit: times.exit if times.entry is None else times.exit - times.entry,
        formulas.outcome: encoded.values[formulas.outcome][0],
    }
    for code in codes:
        factor = formulas.factors[code]
        shown = f"strata{code[1:]}" if code in special.strata else code
        if names := forbidden.intersection(factor.variables):
            if names <= of_exit and _known_at_risk(encoded, factor):
                continue
            named = listing(sorted(names, key=str))
            raise DataError(f"{shown!r} uses {named}, which is part of the outcome. {_WHY}")
        sample = encoded.target if formulas.is_shared(code) else encoded.sources[0]
        rows = sample.spaced(-(-sample.counts.used // MOST_ROWS))
        values = np.atleast_2d(encoded.values[code])[0, rows]
        for name, outcome in outcomes.items():
            # The product of a treatment and the time is zero in the untreated.
            kept = (values != 0) if name == special.exit and factor.levels is None else slice(None)
            if any(_follows(values[k], outcome[rows][k]) for k in (slice(None), kept)):
                raise DataError(
                    f"{shown!r} is a function of the outcome's {name!r} in the {sample.label}. "
                    f"{_WHY}"
                )


def person_time_as_covariate(encoded: EncodedSamples) -> str | None:
    """A warning about a model of rates whose terms use a follow-up that ends at the event."""
    formulas = encoded.formulas
    offsets = [formulas.factors[code] for code in formulas.special.offsets]
    names = {name for factor in offsets for name in _ends(factor)}
    names &= set(formulas.variables(formulas.terms))
    if not names or formulas.special.exit or encoded.values[formulas.outcome].max() > 1:
        return None
    return (
        f"{listing(sorted(names, key=str))} is both the person-time and a covariate. Follow-up "
        "that ends at the event is part of the outcome, so adjusting for it distorts the rate "
        "ratios. Remove it from the terms."
    )
