"""Judge the columns that both frames have and the model does not use."""

import re
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import pandas as pd

from atrl._core.arrays import Array
from atrl._core.frequencies import mean_and_sd
from atrl._core.progress import tick
from atrl._core.whitening import Coordinates
from atrl._errors import AtrlError, held_warnings
from atrl._formula.designs import INTERCEPT
from atrl._formula.factors import Factor
from atrl._frames.labels import Name
from atrl._frames.variables import Variable
from atrl._nuisance.multinomial import indicators
from atrl._prepare.auxiliary_columns import MIN_PEOPLE, read_filled
from atrl._prepare.model import PreparedModel
from atrl._prepare.outcome_terms import copies_outcome
from atrl._prepare.samples import EncodedSamples

MAX_LEVELS = 30
MAX_OUTSIDE = 0.1  # of the target beyond the source's range or levels
MAX_GAPS = 0.5  # of either sample
UNCLEAN = "not clean numbers or labels, alike in both samples"
NO_OVERLAP = "the samples do not overlap in it"
_ID = re.compile(
    r"(?i:(^|[\W_])(id|ids|eid|seqn|subject|rownames|index|unnamed: \d+)$)|[a-z]I[Dd]$"
)
_DATE = re.compile(r"\d{4}-\d\d-\d\d|\d\d?[/.-]\d\d?[/.-]\d{2,4}|\d\d?[ -]?[A-Za-z]{3}[ -]?\d{2,4}")


class _UnsuitableError(Exception):
    """A column cannot be an auxiliary. The argument says why, and quotes no value."""


def standardised_difference(encoded: EncodedSamples, columns: Array) -> float:
    """The largest difference in means, source less target, in pooled standard deviations."""
    means = []
    variances = []
    for sample in encoded.samples:
        own = columns[:, sample.at]
        means.append(own @ sample.weights)
        variances.append((own - means[-1][:, None]) ** 2 @ sample.weights)
    sd = np.sqrt(np.mean(variances, axis=0))
    differences = (means[0] - means[1]) / np.where(sd > 0, sd, np.inf)
    return float(max(differences, key=abs))


def share_outside(variable: Variable, source: slice | Array, target: slice | Array) -> float:
    """The share of the target's rows that lie beyond the source's values, less chance."""
    ours = variable.values[source]
    theirs = variable.values[target]
    people = variable.people
    if variable.levels is not None:
        return float(np.average(~np.isin(theirs, np.unique(ours)), weights=people[target]))
    beyond = (theirs < ours.min()) | (theirs > ours.max())
    return float(np.average(beyond, weights=people[target]) - 4 / people[source].sum())


def _is_id(name: Name, variable: Variable, n: int) -> bool:
    """Whether a column is an id, by its name or by its consecutive whole numbers."""
    values = variable.values[:n]
    different, n = len(pd.unique(values)), int(variable.people[:n].sum())
    if variable.levels is not None:
        return different == n
    if not np.array_equal(values, values.round()):
        return False
    in_order = (np.diff(values) > 0).all()
    dense = different == n and (in_order or np.ptp(values) < n**2 / 20)
    return bool(dense or (different > MAX_LEVELS and _ID.search(str(name))))


def _read(encoded: EncodedSamples, name: Name) -> tuple[Variable, Array]:
    """A column with its missing values filled, and their mask. It raises if unsuitable."""
    if any(name in sample.design_columns for sample in encoded.samples):
        raise _UnsuitableError("a design column")
    if any(sample.frame.series(name).dtype.kind in "mM" for sample in encoded.samples):
        raise _UnsuitableError("dates or times")
    if (
        max(s.frame.share(s.frame.variable(name).missing, s.used) for s in encoded.samples)
        > MAX_GAPS
    ):
        raise _UnsuitableError("mostly missing")
    variable, gaps, _ = read_filled(name, encoded.samples)
    if _is_id(name, variable, encoded.n_source):
        raise _UnsuitableError("an id")
    levels = variable.levels or ()
    if levels and all(_DATE.match(str(level)) for level in levels[:100]):
        raise _UnsuitableError("dates or times")
    if len(levels) > MAX_LEVELS:
        raise _UnsuitableError("free text, or too many levels")
    Factor.of_column(name).learn({name: variable}, "the samples")
    if not np.abs(variable.values).max() < 1e50:
        raise _UnsuitableError("infinite values")
    return variable, gaps


@dataclass(frozen=True, eq=False)
class Candidate:
    """A shared column, and what it offers."""

    name: Name
    reason: str = ""  # why it cannot serve
    partial_r2: float = np.nan
    difference: float = np.nan
    columns: Array | None = None  # on the source, standardised, with any indicator of gaps


def responses(prepared: PreparedModel) -> Array:
    """The responses: each continuous quantity, and each level's indicator."""
    rows = prepared.source.rows
    sizes = prepared.equations.stage_sizes
    return np.vstack([rows.x, *map(indicators, rows.codes, sizes)])


class Screen:
    """Measures columns against what the imputation model has already."""

    def __init__(self, prepared: PreparedModel) -> None:
        self.encoded = prepared.encoded
        # The imputation for events describes people at baseline, before their outcome is known.
        self.at_baseline = prepared.equations.family.person_time
        side = prepared.formulas.sides["imputation"]
        columns = [c for c in self.encoded.design(side.terms).columns if c.atoms]
        self.root_weights = np.sqrt(prepared.source.weights)
        known = self.encoded.matrix([INTERCEPT, *columns])[:, self.encoded.in_source]
        self.base = Coordinates.of(known, prepared.source.weights).whiten(known)
        self._scaled = self.base * self.root_weights
        self._x = self._residuals(responses(prepared))
        self._x /= np.maximum(np.linalg.norm(self._x, axis=1, keepdims=True), 1e-300)

    def _residuals(self, columns: Array) -> Array:
        scaled = columns * self.root_weights
        return scaled - (scaled @ self._scaled.T) @ self._scaled

    def judge(self, name: Name) -> Candidate:
        """Measure one column."""
        encoded = self.encoded
        try:
            with held_warnings() as doubts:
                variable, gaps = _read(encoded, name)
        except _UnsuitableError as error:
            return Candidate(name, str(error))
        except AtrlError:
            return Candidate(name, UNCLEAN)
        if doubts:
            return Candidate(name, UNCLEAN)
        if self.at_baseline and copies_outcome(encoded, variable.values, ~gaps):
            return Candidate(name, "a copy of the outcome or of the follow-up")
        if variable.levels is None:
            columns = variable.values[None]
        else:
            columns = 1.0 * (np.arange(len(variable.levels))[:, None] == variable.values)
        if not np.ptp(columns, axis=1).any():
            return Candidate(name, "constant")
        difference = standardised_difference(encoded, columns)
        counts, sizes = np.array(
            [(gaps[s.at] @ s.people, s.counts.used) for s in encoded.samples]
        ).T
        lopsided = counts.min() < MIN_PEOPLE and (counts / sizes).max() > MAX_OUTSIDE
        ours = columns[:, encoded.in_source]
        varies = np.ptp(ours, axis=1) > 0
        outside = share_outside(variable, encoded.in_source, encoded.in_target)
        one_value = not np.ptp(variable.values[encoded.in_target])
        if not varies.any() or one_value:
            return Candidate(name, NO_OVERLAP if outside > 0 else "constant", np.nan, difference)
        ours = ours[varies][variable.levels is not None :]
        mean, sd = mean_and_sd(ours, encoded.source.people)
        ours = (ours - mean[:, None]) / sd[:, None]
        residuals = self._residuals(ours)
        values, vectors = np.linalg.eigh(residuals @ residuals.T)
        new = values > 1e-6
        if not new.any():
            return Candidate(name, "redundant", 0.0, difference)
        explained = (self._x @ residuals.T @ vectors[:, new]) ** 2 / values[new]
        reason = NO_OVERLAP if outside > MAX_OUTSIDE else "gaps in one sample only" * bool(lopsided)
        return Candidate(
            name, reason, explained.sum(axis=1).max(), difference, ours if new.all() else None
        )

    def candidates(self) -> Iterator[Candidate]:
        """Measure each shared column that no formula uses, in the order of their names."""
        encoded = self.encoded
        formulas = encoded.formulas
        terms = formulas.nuisance_terms
        used = {*formulas.variables(terms), *formulas.required_variables()}
        shared = set(encoded.source.frame.names) & set(encoded.target.frame.names)
        for name in sorted(shared - used, key=str):
            tick()
            if isinstance(name, str | int):
                yield self.judge(name)
