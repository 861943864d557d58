"""Cox regression.

The score of the partial likelihood is a Poisson score whose offset is the log of a row's
cumulative hazard::

    U(b) = E[event v] - sum_t dN(t) S1(t) / S0(t),    S_r(t) = E[at_risk(t) v^r exp(v'b)]

IW takes each mean over the weighted source, and IMP over the target with x imputed. DR corrects
the coefficients and not the means, since corrected risk sets can leave U without a root.

Under Efron's rule, d tied events make d terms, and the l-th goes without l / d of those people.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np

from atrl._core.arrays import Array
from atrl._core.risk_sets import FollowUp, Spans, running_totals
from atrl._core.rows import Rows
from atrl._core.spells import by_spell
from atrl._equations.blocks import expand_to_design, total
from atrl._equations.family import EstimatingEquations, Family, RowFunction, SolvedEquations
from atrl._equations.mixture import Component
from atrl._equations.people import per_person
from atrl._equations.terms import WeightedChunk, held_chunks
from atrl._families.glm import ScoreMoments, offset_coefficients
from atrl._families.poisson import Poisson, RateMoments

Ties = Literal["breslow", "efron"]
POISSON = Poisson()
EVENT, OFFSET, FIRST, STOP, RANK = range(5)  # the rows of `Rows.outcome`


def spans_of(rows: Rows) -> Spans:
    """Each row's range of event times."""
    return Spans(*rows.outcome[[FIRST, STOP]].astype(np.intp))


@dataclass(frozen=True)
class Increments:
    """A quantity that accrues at each event time, of which those who fail then are spared some."""

    totals: Array  # running totals, (..., times + 1)
    spared: Array | None  # (..., times)

    def during(self, rows: Rows) -> Array:
        """Each row's sum over its time at risk."""
        spans = spans_of(rows)
        whole = spans.during(self.totals)
        return whole if self.spared is None else whole - rows.y * spans.last(self.spared)


class RiskSets:
    """One sample's sums over the people at risk, at (B, P) coefficients.

    Arrays run over the terms of the partial likelihood: one for each event time or, under Efron's
    rule, for each event.
    """

    def __init__(
        self,
        chunks: Sequence[WeightedChunk],
        coefficients: Array,
        efron: bool,
        differentiate: bool = False,
    ) -> None:
        equations = chunks[0].equations
        self.chunks = chunks = [c.by_spell if equations.spells else c for c in chunks]
        self.coefficients = coefficients
        self.rows = rows = by_spell(equations.samples[chunks[0].role].rows, equations.spells).rows
        self.spans = spans_of(rows)
        self.size = size = self.spans.stop.max()
        weights = np.hstack([chunk.weights for chunk in chunks])
        self.moments = [
            RateMoments(c, offset_coefficients(c.rows, coefficients), differentiate) for c in chunks
        ]
        self.risks = np.concatenate([m.first for m in self.moments], axis=-1) * weights
        self.ties = self.spans.at_exit(rows.y, size).astype(np.intp)
        self.efron = efron and self.ties.max() > 1
        counts = self.ties if self.efron else np.minimum(self.ties, 1)
        self.time = np.repeat(np.arange(size), counts)  # of each term
        self.starts = np.cumsum(counts) - counts
        self.gone = (np.arange(len(self.time)) - self.starts[self.time]) / counts[self.time]
        self.events = self.spans.at_exit(weights * rows.y, size)[:, self.time] / counts[self.time]
        s0 = self._at_risk(self.risks[0])
        self.s0 = np.where(self.events == 0, 1, np.where(s0 > 0, s0, np.nan))
        self.hazard = self.events / self.s0

    def _at_risk(self, values: Array) -> Array:
        sums = self.spans.at_risk(values, self.size)[..., self.time]
        if self.efron:
            sums -= self.gone * self.spans.at_exit(values * self.rows.y, self.size)[..., self.time]
        return sums

    def by_time(self, values: Array) -> Array:
        """Sums of the terms' values at each event time."""
        sums = np.zeros((*values.shape[:-1], self.size))
        some = self.ties > 0
        sums[..., some] = np.add.reduceat(values, self.starts[some], -1) if self.efron else values
        return sums

    def increments(self, values: Array) -> Increments:
        """The terms' values, arranged to be summed over any row's time at risk."""
        spared = self.by_time(values * self.gone) if self.efron else None
        return Increments(running_totals(self.by_time(values)), spared)

    def means(self, b: int = 0) -> Array:
        """Replicate b's (P, terms) ``S1 / S0``."""
        return self._at_risk(expand_to_design(self.rows, self.risks[:, b])) / self.s0[b]

    def equation(self, differentiate: bool, g: Array | None = None) -> tuple[Array, Array]:
        """The (B, P) score and, if asked, minus its derivative. Event time t counts g(t) times."""
        count, size = self.coefficients.shape
        value = np.zeros((count, size))
        matrix = np.zeros((count, size, size))
        factor = 1 if g is None else g[self.time]
        hazard = self.increments(factor * self.hazard)
        for chunk, moments in zip(self.chunks, self.moments, strict=True):
            rows = chunk.rows
            y = rows.y if g is None else rows.y * spans_of(rows).last(g)
            value += moments.score(y, hazard.during(rows), matrix if differentiate else None)
        for b in range(count if differentiate else 0):
            means = self.means(b)
            matrix[b] -= (means * (factor * self.events[b])) @ means.T
        return value, matrix


@dataclass(frozen=True)
class _Stacked:
    """The moments of the score, and then those of the relative hazard."""

    score: ScoreMoments
    y: Array
    hazard: Array

    def _both(self, of_design: Array | float, minus_risk: Array) -> Array:
        """From the moments of v, and those of ``-v exp(v'b)``."""
        result = np.empty((1 + len(minus_risk), *minus_risk.shape[1:]))
        np.multiply(minus_risk, self.hazard, out=result[:-1])
        result[:-1] += self.y * of_design
        np.negative(minus_risk[0], out=result[-1])
        return result

    def mean(self) -> Array:
        return self._both(self.score.v, self.score.mean())

    def first(self, j: int) -> Array:
        return self._both(self.score.a[j], self.score.first(j))

    def second(self, i: int, j: int) -> Array:
        return self._both(0.0, self.score.second(i, j))


class _ScoreResidual(RowFunction):
    """A row's sum over time of ``(v - S1 / S0) (dN - exp(v'b) dH)``."""

    def __init__(self, sets: RiskSets, g: Array) -> None:
        self.coefficients = sets.coefficients
        self.g = g
        means = sets.means() * (sets.events[0] != 0)
        hazard = g[sets.time] * sets.hazard
        self.hazard = sets.increments(hazard)
        self.centres = sets.increments(hazard * means)
        self.at_event = g * sets.by_time(means) / np.maximum(sets.ties, 1) ** sets.efron
        self._last: tuple[WeightedChunk | None, tuple[Array, ...]] = None, ()

    def _on(self, chunk: WeightedChunk) -> tuple[Array, ...]:
        if self._last[0] is not chunk:  # each chunk is visited many times in a row
            rows = chunk.rows
            theta = offset_coefficients(rows, self.coefficients)
            y = rows.y * spans_of(rows).last(self.g)
            self._last = chunk, (theta, y, self.hazard.during(rows), self.centres.during(rows))
        return self._last[1]

    def moments(self, chunk: WeightedChunk, law: Component) -> _Stacked:
        theta, y, hazard, _ = self._on(chunk)
        return _Stacked(ScoreMoments(law, theta, 0.0, POISSON), y, hazard)

    def expand_to_design(self, chunk: WeightedChunk, values: Array) -> Array:
        return expand_to_design(chunk.rows, values[:-1]) + self._on(chunk)[3] * values[-1]

    def design_products(self, chunk: WeightedChunk, values: Array, design: Array) -> Array:
        return self.expand_to_design(chunk, values) @ design.T

    def totals(self, chunk: WeightedChunk, values: Array) -> Array:
        return total(chunk.rows, values[0], values[1:-1]).T + self._on(chunk)[3] @ values[-1].T

    def observed_part(self, chunk: WeightedChunk) -> Array:
        return -chunk.rows.y * spans_of(chunk.rows).last(self.at_event)


@dataclass(frozen=True)
class Cox(Family):
    """Proportional hazards, with delayed entry and strata."""

    efron: bool = False

    name = "Cox"
    ratio_name = "hazard ratio"
    has_intercept = False
    person_time = True
    corrects_coefficients = True

    @property
    def link(self) -> str:  # type: ignore[override]
        """What the summary shows in place of a link."""
        return "Efron's ties" if self.efron else "Breslow's ties"

    @property
    def key(self) -> str:
        """Its name in a file."""
        return "Cox, Efron" if self.efron else self.name

    def outcome_fault(self, y: Array) -> tuple[str, str] | None:
        """Refuse a sample without events. Everyone may have one."""
        return None if y.any() else ("has no event", "Check its coding, and the times' units")

    def outcome_rows(self, y: Array, offset: Array | None, times: FollowUp | None) -> Array:
        """Each row's event, offset, span of event times, and the rank of its time."""
        assert times is not None
        event_times, which = np.unique(times.exit[y > 0], return_inverse=True)
        ties = np.bincount(which, (y * times.people)[y > 0], len(event_times))
        ranks = np.zeros(len(y))
        ranks[y > 0] = (np.cumsum(ties) - ties / 2)[which] / ties.sum()
        offset = 0 * y if offset is None else offset
        return np.array([y, offset, *Spans.of(times, y), ranks])

    def inverse_link(self, predictor: Array) -> Array:
        """The hazard relative to that of someone whose covariates are all zero."""
        return np.exp(predictor)

    def link_slope(self, predictor: Array) -> Array:
        """The derivative of the inverse link function."""
        return np.exp(predictor)

    def start(self, equations: EstimatingEquations) -> Array:
        """The fit with no effects."""
        return np.zeros(equations.span.shape[1])

    def equation(
        self, chunks: Sequence[WeightedChunk], params: Array, differentiate: bool
    ) -> tuple[Array, Array]:
        """The score at (B, p) coefficients and, if asked, minus its derivative."""
        span = chunks[0].equations.span
        sets = RiskSets(chunks, params @ span.T, self.efron, differentiate)
        value, matrix = sets.equation(differentiate)
        return value @ span, span.T @ matrix @ span

    def risk_sets(self, solved: SolvedEquations) -> RiskSets:
        """The sums over risk sets at one part's solution."""
        equations = solved.equations
        chunks = held_chunks(equations, solved.nuisances, equations.weights)
        return RiskSets(chunks, (equations.span @ solved.params)[None], self.efron)

    def row_terms(self, solved: SolvedEquations) -> list[RowFunction]:
        """The score residual."""
        sets = self.risk_sets(solved)
        return [per_person(_ScoreResidual(sets, np.ones(sets.size)), solved.equations)]

    def trend_in_time(self, solved: SolvedEquations) -> tuple[Array, Array, list[RowFunction]]:
        """The score with each time weighted by its rank, its slope, and its row terms."""
        sets = self.risk_sets(solved)
        g = np.zeros(sets.size)
        events = sets.rows.y > 0
        g[sets.spans.stop[events] - 1] = sets.rows.outcome[RANK, events]
        value, matrix = sets.equation(True, g)
        return value[0], matrix[0], [per_person(_ScoreResidual(sets, g), solved.equations)]

    def no_solution(self) -> str:
        """Why the equation may have no root."""
        return (
            "The Cox regression does not converge. Usually some level has no events, or a "
            "covariate is constant within the strata: merge levels or remove terms."
        )
