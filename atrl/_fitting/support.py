"""How many people each coefficient really rests on, in each sample.

A coefficient is close to a weighted sum of the rows' errors, and row i has a share ``s_i`` of
its variance. It then rests on ``1 / sum s_i^2`` people. The shares come from the design alone,
as a row that is fitted exactly has no residual by which its influence could be seen.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import compress, product

import numpy as np
import pandas as pd

from atrl._core.arrays import Array, chunks, effective_size, gram
from atrl._core.rows import Rows
from atrl._equations.blocks import expand_to_design
from atrl._errors import listing
from atrl._fitting.estimate import FittedModel
from atrl._formula.designs import Column
from atrl._nuisance.ratio import Role
from atrl._prepare.model import PreparedModel
from atrl._prepare.people import changing
from atrl._prepare.samples import EncodedSample

# Fewer than these are too few. The first is low, since a skewed measurement such as blood lead
# often has a handful of rows that hold half its variance.
BY_LEVERAGE = 3
BY_LEVERAGE_OF_LEVELS = 5
IN_A_LEVEL = 10
EVENTS = 10
EVENTS_IN_A_LEVEL = 4
OF_OUTCOME = 0.5  # of its variance, that one row may hold
OF_NUISANCE_TERM = 0.9
SLACK = 1e-6  # keeps a whole count from falling below itself by rounding
HARMLESS = 0.02  # a share that no row reaches in a large, regular sample


@dataclass(frozen=True)
class Support:
    """The people behind some coefficients in one sample. NaN marks what does not apply."""

    label: str
    columns: list[Column]
    leverage: Array
    level: Array
    events: Array
    size: float

    def reasons(self) -> Iterator[tuple[Array, Array, str]]:
        """For each kind of sparse data: the coefficients affected, their counts, and a phrase."""
        yield self.level < IN_A_LEVEL, self.level, "in a level that it compares"
        least = np.where(np.isnan(self.level), EVENTS, EVENTS_IN_A_LEVEL)
        yield self.events < least, self.events, "with the rarer outcome"
        least = np.where(np.isnan(self.level), BY_LEVERAGE, BY_LEVERAGE_OF_LEVELS)
        yield self.leverage < least, self.leverage, "with an extreme value, weight or combination"


def _design(rows: Rows, in_source: bool) -> Array:
    return (
        expand_to_design(rows, np.vstack([np.ones(len(rows)), rows.u]))
        if in_source
        else rows.shared
    )


def _rarer_outcome(y: Array, people: Array) -> Array | None:
    """Mark the events, where the outcome is binary or a count with many zeros."""
    first = np.repeat(y[:200], people[:200].clip(max=200))[:200]
    if (first == first.min()).mean() < 0.5 and len(np.unique(first)) > 2:
        return None
    events = y > y.min()
    applies = events.any() and (people @ events < people.sum() / 2 or (y[events] == y.max()).all())
    return events if applies else None


def _shares(
    rows: Rows,
    weights: Array,
    people: Array,
    loadings: Array,
    in_source: bool,
    events: Array | None,
) -> tuple[Array, Array]:
    """The effective size behind columns ``loadings @ design``, and the events' share of it."""
    size = loadings.shape[1]
    parts = list(chunks(len(rows), size, least=1024))
    moments = sum(gram(_design(rows[at], in_source), weights[None, at])[0] for at in parts)
    span, triangle = np.linalg.qr(loadings.T)
    inner = span.T @ moments @ span
    inner += 1e-12 * np.trace(inner) * np.eye(len(inner))
    to_coefficients = np.linalg.solve(triangle, np.linalg.solve(inner, span.T))
    to_coefficients /= np.linalg.norm(to_coefficients, axis=1, keepdims=True)
    total, squares, in_events = np.zeros((3, len(loadings)))
    for at in parts:
        shares = to_coefficients @ _design(rows[at], in_source)
        shares *= weights[at] / np.sqrt(people[at])
        shares *= shares
        total += shares.sum(axis=1)
        squares += np.einsum("jn,jn->j", shares, shares / people[at])
        in_events += np.nan if events is None else shares @ events[at]
    return total**2 / squares, in_events / total


def _level_codes(prepared: PreparedModel, code: str, at: slice) -> Array | None:
    """A factor's levels on a sample, if it is categorical or a number with two values."""
    factor = prepared.encoded.factors[code]
    values = prepared.encoded.values[code]
    if factor.levels is not None:
        return values[at]
    first = values[0, at][:50]
    if factor.width > 1 or ((first != first.min()) & (first != first.max())).any():
        return None
    own = values[0, at]
    high = own == own.max()
    return 1 * high if (high | (own == own.min())).all() and not high.all() else None


def _smallest_level(
    prepared: PreparedModel, sample: EncodedSample, columns: list[Column], weights: Array
) -> Array:
    """The effective size of the smallest level that each column of levels compares."""
    sizes: dict[str, Array | None] = {}
    for code in dict.fromkeys(code for column in columns for code, _ in column.atoms):
        codes = _level_codes(prepared, code, sample.at)
        sizes[code] = None
        if codes is not None:
            squares = np.bincount(codes, weights**2 / sample.people)
            sizes[code] = np.bincount(codes, weights) ** 2 / squares.clip(1e-300)
    smallest = np.full(len(columns), np.nan)
    for j, column in enumerate(columns):
        counts = []
        for code, which in column.atoms:
            own = sizes[code]
            if own is not None and not isinstance(which, int):
                others = [w for c in columns for k, w in c.atoms if k == code]
                compared = (np.array(which) != 0) | ~np.any(others, axis=0)  # with the reference
                own = own[compared[: len(own)]]
            counts.append(np.nan if own is None or not len(own) else own.min() + SLACK)
        smallest[j] = np.min(counts) if counts else np.nan
    return smallest


def _is_regular(rows: Rows, mass: Array, in_source: bool) -> bool:
    """Whether a quick bound shows that no row holds much of any coefficient's variance."""
    if in_source:
        # The nuisance designs are whitened on the source, so a row's length is its leverage.
        design = rows.imputation if len(rows.imputation) else rows.ratio
        if len(rows.modifiers) > 1 or len(design) <= len(rows.shared):
            return False
        blocks = [design, rows.u]
    else:
        blocks = [rows.shared]
    lengths = sum(np.einsum("jn,jn->n", block, block) for block in blocks)
    return bool(np.max(lengths * mass) < HARMLESS)


def _in_summary(prepared: PreparedModel, columns: list[Column], means: Array) -> Support:
    """The counts that a target summary has, which are the sizes of the levels."""
    n = prepared.encoded.target.counts.used
    codings = [column.atoms[0][1] if len(column.atoms) == 1 else 0 for column in columns]
    is_level = [not isinstance(coding, int) and set(coding) == {0, 1} for coding in codings]
    level = np.where(is_level, np.minimum(means, 1 - means) * n + SLACK, np.nan)
    unknown = np.full(len(columns), np.nan)
    return Support("target", columns, unknown, level, unknown, n)


def _in_sample(fit: FittedModel, role: Role, quick: bool) -> Support:
    prepared = fit.prepared
    equations = prepared.equations
    in_source = role == "source"
    sample = fit.encoded.source if in_source else fit.encoded.target
    rows = equations.samples[role].rows
    weights = fit.source_weights if in_source else sample.weights
    # A person's row has only her first values of the covariates that change.
    varying = set(changing(fit.encoded))
    steady = [not varying & {code for code, _ in c.atoms} for c in prepared.design.columns]
    columns = list(compress(prepared.design.columns, steady))
    whole_design = in_source and not equations.given
    if whole_design:
        loadings = (equations.span @ prepared.triangle).T[steady]
    else:
        shared = [column.atoms for column in prepared.shared_columns]
        known = [column.atoms for column in prepared.known_columns()] if in_source else shared
        columns = [column for column in columns if column.atoms in {*shared} & {*known}]
        at = [shared.index(column.atoms) for column in columns]
        loadings = prepared.shared_loadings[at]
        if not sample.sampling.has_rows or not columns:
            return _in_summary(prepared, columns, prepared.target_means[at])
    people = sample.people
    size = effective_size(weights, people)
    level = _smallest_level(prepared, sample, columns, weights)
    events = None if in_source and equations.given else _rarer_outcome(rows.y, people)
    # A rate is well known even if everyone has the event in the end.
    is_rate = prepared.choices.family.person_time
    leverage = by_events = np.full(len(columns), np.nan)
    by_level = events is not None and not np.isnan(level).all()
    if not quick or by_level or not _is_regular(rows, (weights / people) ** 2 * size, in_source):
        if not prepared.choices.family.has_intercept:
            loadings = np.vstack([np.eye(1, loadings.shape[1]), loadings])
        within = weights
        if events is not None:  # weights that only undo sampling on the outcome hide no one
            means = (weights @ side / (people @ side) for side in (events, ~events))
            within = weights / np.where(events, *means)
        with np.errstate(all="ignore"):
            found = _shares(rows, within, people, loadings, whole_design, events)
        leverage, share = (values[-len(columns) :] for values in found)
        by_events = leverage * (share if is_rate else np.minimum(share, 1 - share)) + SLACK
    if events is not None:
        sides = [events] if is_rate else [events, ~events]
        rarer = min(effective_size(weights[side], people[side]) for side in sides) + SLACK
        by_events = np.where(np.isnan(level), rarer, np.minimum(by_events, rarer))
    if whole_design and equations.imputed:
        # The target's own outcomes decide its shared coefficients.
        by_events = np.where(
            np.isin([c.name for c in columns], prepared.borrowed), by_events, np.nan
        )
    return Support(sample.label, columns, leverage, level, by_events, size)


def support_table(fit: FittedModel) -> pd.DataFrame:
    """Every count, by coefficient and sample."""
    tables = {}
    for support in (_in_sample(fit, role, quick=False) for role in fit.prepared.equations.samples):
        counts = {"leverage": support.leverage, "level": support.level, "events": support.events}
        table = pd.DataFrame(counts, [column.name for column in support.columns])
        fragile = np.any([marked for marked, _, _ in support.reasons()], axis=0)
        tables[support.label] = table.assign(effective_size=support.size, fragile=fragile)
    return pd.concat(tables, names=["sample", "coefficient"]).swaplevel()


def _people(count: float) -> str:
    return "one person at most" if count < 1.5 else f"about {count:.0f} people"


def _few_people(fit: FittedModel, support: Support) -> Iterator[str]:
    named = np.zeros(len(support.columns), dtype=bool)
    is_slope = np.array([bool(column.atoms) for column in support.columns], dtype=bool)
    for marked, counts, why in support.reasons():
        new = marked & ~named & is_slope
        named |= marked
        if not new.any():
            continue
        columns = [column for column, own in zip(support.columns, new, strict=True) if own]
        variables = fit.encoded.formulas.variables(
            tuple(code for code, _ in c.atoms) for c in columns
        )
        fewest = counts[new].min()
        yield (
            f"The coefficient of {listing(c.name for c in columns)} rests on {_people(fewest)} in "
            f"the {support.label}, {why}, so its interval can be far too narrow. Check "
            f"{listing(variables)} for errors and rare values; merge levels, transform it, or "
            "leave it out. See diagnostics().support."
            + " Such people's own values can be read from the results."
            * bool(fewest < 2.5 and counts is support.level)
        )


def _dominated_variables(fit: FittedModel) -> Iterator[str]:
    """Find where one row holds nearly all the variance of the outcome or of a nuisance term."""
    prepared = fit.prepared
    encoded = fit.encoded
    formulas = encoded.formulas
    in_regression = set(formulas.regression_codes)
    codes = [formulas.outcome, *(code for term in formulas.nuisance_terms for code in term)]
    for sample, code in product(encoded.samples, dict.fromkeys(codes)):
        if code in in_regression or not sample.sampling.has_rows or encoded.factors[code].width > 1:
            continue
        if _level_codes(prepared, code, sample.at) is not None:
            continue
        values = encoded.values[code][0, sample.at]
        squares = (values - np.average(values, weights=sample.people)) ** 2
        squares /= max(squares @ sample.people, 1e-300)
        most = OF_OUTCOME if code == formulas.outcome else OF_NUISANCE_TERM
        if squares.max() > most and sample.counts.used >= 20:
            yield (
                f"One row of the {sample.label} holds {squares.max():.0%} of the variance of "
                f"{code!r}, so every coefficient, {listing(prepared.borrowed[:1])} above all, can "
                "rest on it. Correct the value or, if it is a code for missing, set it to NaN."
            )


def fragile(fit: FittedModel) -> Iterator[str]:
    """A message for each way in which coefficients rest on a few people."""
    equations = fit.prepared.equations
    yield from _few_people(fit, _in_sample(fit, "source", quick=True))
    if equations.imputed:  # IW takes only means from the target
        yield from _few_people(fit, _in_sample(fit, "target", quick=True))
    yield from _dominated_variables(fit)
