"""Cox regression, with Breslow's ties.

Each mean in the partial likelihood's score becomes ``E*``::

    U(b) = E*[event v] - sum_t dN(t) S1(t) / S0(t),    S_r(t) = E*[at_risk(t) v^r exp(v'b)]

``dN`` is the target's, or for IW the weighted source's. DR scales the source's correction at
time t by ``c(t) = 2 R_t / (R_t + R_s)``, from the shares of the samples at risk, lest it swamp
the target's late risk sets. Where it would still take away over half of S0, it is scaled down to
that. Derivatives hold this rare limit fixed.

With ``dH = dN / S0``, U is a Poisson score whose offset is the log of a row's sum of dH.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from atrl._core.arrays import Array
from atrl._core.risk_sets import FollowUp, Spans, running_totals
from atrl._core.rows import Rows
from atrl._equations.blocks import expand_to_design
from atrl._equations.family import Family, RowFunction, SolvedEquations
from atrl._equations.mixture import Component
from atrl._equations.terms import (
    EstimatingEquations,
    Nuisances,
    RowWeights,
    WeightedChunk,
    accumulate,
    weighted_chunks,
)
from atrl._families.glm import LinkMoments, ScoreMoments, chunk_score, offset_coefficients
from atrl._families.poisson import Poisson
from atrl._nuisance.ratio import Role

POISSON = Poisson()
EVENT, OFFSET, FIRST, STOP, RANK = range(5)  # the rows of `Rows.outcome`


def _spans(rows: Rows) -> Spans:
    return Spans(*rows.outcome[[FIRST, STOP]].astype(np.intp))


MOST_REMOVED = 0.5  # of the target's S0(t), by the correction


def _moments(law: Component, theta: Array, y: Array | float = 0.0) -> ScoreMoments:
    return ScoreMoments(law, theta, y, POISSON)


@dataclass(frozen=True)
class _SampleTerm:
    """One sample's term of E*, row by row."""

    rows: Rows
    spans: Spans
    weights: Array  # (B, n)
    risks: Array  # (1 + m, B, n): E[(1, u) exp(v'b)], less its imputed value in a correction

    def s1(self, b: int, size: int) -> Array:
        """Give replicate b's (P, size) part of S1."""
        return self.spans.at_risk(
            expand_to_design(self.rows, self.risks[:, b] * self.weights[b]), size
        )


class RiskSets:
    """The sums over the people at risk at each event time, at (B, P) coefficients."""

    def __init__(self, chunks: list[WeightedChunk], coefficients: Array) -> None:
        equations = chunks[0].equations
        self.chunks = chunks
        self.coefficients = coefficients
        roles = dict.fromkeys(chunk.role for chunk in chunks)
        self.terms = {role: self._term(equations.samples[role].rows, role) for role in roles}
        self.size = size = max(term.spans.stop.max() for term in self.terms.values())
        self.counted: Role = "target" if equations.imputed else "source"
        events = self.terms[self.counted]
        self.events = events.spans.at_exit(events.weights * events.rows.y, size)
        self.scales = dict.fromkeys(roles, np.ones((1, size)))
        self.s0_parts = {
            r: t.spans.at_risk(t.weights * t.risks[0], size) for r, t in self.terms.items()
        }
        if len(roles) == 2:
            self.shares = {role: t.spans.at_risk(t.weights, size) for role, t in self.terms.items()}
            self.both = np.maximum(self.shares["source"] + self.shares["target"], 1e-12)
            scale = (2 * self.shares["target"] / self.both).clip(0)
            removed = -scale * self.s0_parts["source"] / self.s0_parts["target"].clip(1e-300)
            self.limit = MOST_REMOVED / np.maximum(removed, MOST_REMOVED)
            self.scales["source"] = scale * self.limit
        s0 = sum(self.scales[role] * part for role, part in self.s0_parts.items())
        self.s0 = np.where(self.events == 0, 1, np.where(s0 > 0, s0, np.nan))
        self.hazard = self.events / self.s0

    def _term(self, rows: Rows, role: Role) -> _SampleTerm:
        chunks = [chunk for chunk in self.chunks if chunk.role == role]
        risks: list[Array] = []
        for chunk in chunks:
            theta = offset_coefficients(chunk.rows, self.coefficients)
            total = None
            for sign, _, law in chunk.components():
                total = accumulate(total, sign, law.average(_moments(law, theta).slope))
            assert total is not None
            risks.append(total)
        weights = np.hstack([chunk.weights for chunk in chunks])
        return _SampleTerm(rows, _spans(rows), weights, np.concatenate(risks, axis=-1))

    def means(self, b: int) -> Array:
        """Give replicate b's (P, size) ``S1 / S0``."""
        parts = (
            self.scales[role][min(b, len(self.scales[role]) - 1)] * term.s1(b, self.size)
            for role, term in self.terms.items()
        )
        return sum(parts) / self.s0[b]

    def as_poisson(self, g: Array | float = 1.0) -> Iterator[tuple[WeightedChunk, Array, Array]]:
        """Give each chunk's row coefficients and counts, where time t counts g(t) times."""
        totals = {r: running_totals(g * scale * self.hazard) for r, scale in self.scales.items()}
        scales = {role: g * scale for role, scale in self.scales.items()}
        for chunk in self.chunks:
            spans = _spans(chunk.rows)
            theta = offset_coefficients(chunk.rows, self.coefficients)
            with np.errstate(divide="ignore"):
                theta[0] += np.log(spans.during(totals[chunk.role])).clip(-700)
            yield chunk, theta, chunk.rows.y * spans.last(scales[chunk.role])

    def equation(self, differentiate: bool, g: Array | float = 1.0) -> tuple[Array, Array]:
        """Give the (B, P) score and, if asked, minus its derivative."""
        count, size = self.coefficients.shape
        value = np.zeros((count, size))
        matrix = np.zeros((count, size, size))
        for chunk, theta, y in self.as_poisson(g):
            value += chunk_score(chunk, theta, y, POISSON, matrix if differentiate else None)
        for b in range(count if differentiate else 0):
            means = self.means(b)
            matrix[b] -= (means * (g * self.events[b])) @ means.T
        return value, matrix


class _Residual(RowFunction):
    """A row's ``v (event - hazard)``, and what it adds through dN and c(t)."""

    def __init__(self, sets: RiskSets, means: Array, g: Array) -> None:
        self.sets = sets
        self.means = means
        self.g = g
        self.poisson = {(c.role, c.at.start): (theta, y) for c, theta, y in sets.as_poisson(g)}

    def moments(self, chunk: WeightedChunk, law: Component) -> ScoreMoments:
        return _moments(law, *self.poisson[chunk.role, chunk.at.start])

    @cached_property
    def _through_scale(self) -> dict[Role, Array]:
        """Give running totals of U's derivative in each sample's share at risk."""
        sets = self.sets
        source = sets.terms["source"]
        residuals = []
        for chunk in (chunk for chunk in sets.chunks if chunk.role == "source"):
            u = sum(sign * law.average(law.mean)[:, 0] for sign, _, law in chunk.components())
            residuals.append(np.vstack([np.zeros(len(chunk.rows)), u * chunk.rows.y]))
        at_events = expand_to_design(source.rows, np.hstack(residuals) * source.weights)
        centred = source.s1(0, sets.size) - self.means * sets.s0_parts["source"]
        correction = source.spans.at_exit(at_events, sets.size) - sets.hazard * centred
        by_scale = self.g * correction * sets.limit * 2 / sets.both**2 * (sets.both > 1e-12)
        return {
            "source": running_totals(-by_scale * sets.shares["target"]),
            "target": running_totals(by_scale * sets.shares["source"]),
        }

    def observed_part(self, chunk: WeightedChunk) -> Array:
        spans = _spans(chunk.rows)
        counts = chunk.rows.y * spans.last(self.g) * (chunk.role == self.sets.counted)
        part = -counts * spans.last(self.means)
        if len(self.sets.terms) == 2:
            part += spans.during(self._through_scale[chunk.role])
        return part


class _Centring(RowFunction):
    """A row's ``exp(v'b)``, times its sum of ``dH S1 / S0``."""

    def __init__(self, sets: RiskSets, means: Array, g: Array) -> None:
        self.coefficients = sets.coefficients
        self.totals = {
            r: running_totals(g * c * sets.hazard * means) for r, c in sets.scales.items()
        }
        self._last: tuple[WeightedChunk | None, Array] = None, np.empty(0)

    def moments(self, chunk: WeightedChunk, law: Component) -> LinkMoments:
        return LinkMoments(_moments(law, offset_coefficients(chunk.rows, self.coefficients)))

    def expand_to_design(self, chunk: WeightedChunk, values: Array) -> Array:
        if self._last[0] is not chunk:  # each chunk is spread several times in a row
            self._last = chunk, _spans(chunk.rows).during(self.totals[chunk.role])
        return self._last[1] * values[0]

    def design_products(self, chunk: WeightedChunk, values: Array, design: Array) -> Array:
        return self.expand_to_design(chunk, values) @ design.T


class Cox(Family):
    """Proportional hazards, with delayed entry and strata."""

    name = "Cox"
    link = "Breslow's ties"
    ratio_name = "hazard ratio"
    has_intercept = False
    person_time = True

    def outcome_fault(self, y: Array) -> tuple[str, str] | None:
        """Refuse a sample without events. Everyone may have one."""
        return None if y.any() else ("has no event", "Check its coding, and the times' units")

    def outcome_rows(self, y: Array, offset: Array | None, times: FollowUp | None) -> Array:
        """Give each row's event, offset, span of event times, and the rank of its time."""
        assert times is not None
        event_times = np.sort(times.exit[y > 0])
        ranks = np.zeros(len(y))
        ranks[y > 0] = sum(
            np.searchsorted(event_times, times.exit[y > 0], side) for side in ("left", "right")
        )
        return np.array(
            [
                y,
                0 * y if offset is None else offset,
                *Spans.of(times, y),
                ranks / (2 * len(event_times)),
            ]
        )

    def inverse_link(self, predictor: Array) -> Array:
        """Give the hazard relative to that of someone whose covariates are all zero."""
        return np.exp(predictor)

    def link_slope(self, predictor: Array) -> Array:
        """Give the derivative of that."""
        return np.exp(predictor)

    def start(self, equations: EstimatingEquations) -> Array:
        """Give the fit with no effects."""
        return np.zeros(equations.span.shape[1])

    def equation(
        self,
        equations: EstimatingEquations,
        nuisances: Nuisances,
        weights: RowWeights,
        params: Array,
        differentiate: bool,
    ) -> tuple[Array, Array]:
        """Give the score at (B, p) coefficients and, if asked, minus its derivative."""
        span = equations.span
        sets = RiskSets(list(weighted_chunks(equations, nuisances, weights)), params @ span.T)
        value, matrix = sets.equation(differentiate)
        return value @ span, span.T @ matrix @ span

    def _fitted(self, solved: SolvedEquations) -> RiskSets:
        equations = solved.equations
        chunks = list(weighted_chunks(equations, solved.nuisances, equations.weights))
        return RiskSets(chunks, (equations.span @ solved.params)[None])

    def _terms(self, sets: RiskSets, g: Array) -> list[RowFunction]:
        means = sets.means(0) * (sets.events[0] != 0)
        return [_Residual(sets, means, g), _Centring(sets, means, g)]

    def row_terms(self, solved: SolvedEquations) -> list[RowFunction]:
        """Give the score's terms, to first order in every sum that it has."""
        sets = self._fitted(solved)
        return self._terms(sets, np.ones(sets.size))

    def trend_in_time(self, solved: SolvedEquations) -> tuple[Array, Array, list[RowFunction]]:
        """Give the score with each time weighted by its rank, its slope, and its row terms."""
        sets = self._fitted(solved)
        g = np.zeros(sets.size)
        for term in sets.terms.values():
            events = term.rows.y > 0
            g[term.spans.stop[events] - 1] = term.rows.outcome[RANK, events]
        value, matrix = sets.equation(True, g)
        return value[0], matrix[0], self._terms(sets, g)

    def no_solution(self) -> str:
        """Say why the equation may have no root."""
        return (
            "The Cox regression does not converge. Usually some level has no events, or a "
            "covariate is constant within the strata: merge levels or remove terms. With few "
            "events or extreme weights, DR's correction can leave no solution at all: use IMP."
        )
