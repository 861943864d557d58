"""The target's baseline hazard at given coefficients, for one kind of event.

It is Breslow's estimator, or Efron's: the events at each time over ``S0 = E[at_risk exp(v'b)]``.
DR multiplies the target's imputed S0 by the weighted source's observed S0 over its imputed one.
That tends to one if the imputation model is right, and undoes its error if the ratio is.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import cast

import numpy as np

from atrl._core.arrays import Array
from atrl._core.risk_sets import FollowUp, running_totals
from atrl._core.rows import Sample
from atrl._core.spells import by_spell
from atrl._covariance.influence import Linearisation
from atrl._equations.blocks import expand_to_design
from atrl._equations.family import EstimatingEquations, RowFunction
from atrl._equations.mixture import Component
from atrl._equations.people import per_person
from atrl._equations.terms import Nuisances, RowWeights, WeightedChunk, held_chunks
from atrl._families.cox import POISSON, Cox, Increments, RiskSets, spans_of
from atrl._families.glm import LinkMoments, ScoreMoments, offset_coefficients

LEAST_AT_RISK = 10  # source rows, below which their correction would be mostly noise


def for_competing_event(equations: EstimatingEquations, has_entry: bool) -> EstimatingEquations:
    """The same transfer, with the competing event as its outcome."""
    samples = equations.samples.values()
    spells = equations.spells
    both = {"times": [s.rows.times for s in samples], "outcome": [s.rows.outcome for s in samples]}
    columns = spells.columns if spells else {name: np.hstack(own) for name, own in both.items()}
    entry, exit, stratum, _, event = columns["times"][:5]
    times = FollowUp(entry if has_entry else None, exit, stratum.astype(int))
    outcome = equations.family.outcome_rows(event, columns["outcome"][1], times)
    if spells is not None:
        return replace(equations, spells=replace(spells, columns=columns | {"outcome": outcome}))
    parts = np.split(outcome, [len(equations.source.rows)], axis=1)
    source, target = (s.with_columns(outcome=own) for s, own in zip(samples, parts, strict=True))
    return replace(equations, source=source, target=target)


def event_times(sample: Sample) -> Array:
    """The times of a sample's events of either kind, with their repeats."""
    times = sample.rows.times
    return times[1, (times[3:5] > 0).any(axis=0)]


class _HazardTerm(RowFunction):
    """What a row adds to some sums of the hazard: by its event, and by being at risk."""

    def __init__(self, coefficients: Array, at_risk: Increments, at_event: Array | None) -> None:
        self.coefficients = coefficients
        self.at_risk = at_risk
        self.at_event = at_event
        self._last: tuple[WeightedChunk | None, Array] = None, np.empty(0)

    def _during(self, chunk: WeightedChunk) -> Array:
        if self._last[0] is not chunk:  # each chunk is visited many times in a row
            self._last = chunk, self.at_risk.during(chunk.rows)
        return self._last[1]

    def moments(self, chunk: WeightedChunk, law: Component) -> LinkMoments:
        theta = offset_coefficients(chunk.rows, self.coefficients)
        return LinkMoments(ScoreMoments(law, theta, 0.0, POISSON))

    def expand_to_design(self, chunk: WeightedChunk, values: Array) -> Array:
        return self._during(chunk) * values[0]

    def design_products(self, chunk: WeightedChunk, values: Array, design: Array) -> Array:
        return self._during(chunk) @ (values[0] * design).T

    def totals(self, chunk: WeightedChunk, values: Array) -> Array:
        return self._during(chunk) @ values[0].T

    def observed_part(self, chunk: WeightedChunk) -> Array | None:
        if self.at_event is None:
            return None
        return chunk.rows.y * spans_of(chunk.rows).last(self.at_event)


def _fitted_to(values: Array, size: int) -> Array:
    """Values by event time, cut or filled with zeros to another sample's number of them."""
    padding = [(0, 0)] * (values.ndim - 1) + [(0, max(size - values.shape[-1], 0))]
    return np.pad(values[..., :size], padding)


@dataclass(frozen=True)
class BaselineHazard:
    """Its increments in each stratum, over the intervals that end at `ends`."""

    equations: EstimatingEquations
    nuisances: Nuisances
    weights: RowWeights
    params: Array  # (B, p), whitened
    ends: Array

    @cached_property
    def _sets(self) -> list[tuple[int, EstimatingEquations, RiskSets]]:
        """Each part's sign and risk sets. The first has the events."""
        family = cast("Cox", self.equations.family)
        coefficients = self.params @ self.equations.span.T
        return [
            (
                sign,
                own,
                RiskSets(
                    held_chunks(own, self.nuisances, self.weights), coefficients, family.efron
                ),
            )
            for sign, own in self.equations.parts()
        ]

    @cached_property
    def _corrected(self) -> tuple[Array, list[Array]]:
        """The factor on each event time's hazard, and each correcting part's ``1 / S0``."""
        first, *others = (sets for _, _, sets in self._sets)
        if not others:
            return np.ones((1, first.size)), []
        observed, imputed, count = (
            _fitted_to(sets.spans.at_risk(values, sets.size), first.size)
            for sets, values in [
                *((s, s.risks[0]) for s in others),
                (others[0], 1 + 0 * others[0].rows.y),
            ]
        )
        used = (count >= LEAST_AT_RISK) & (observed > 1e-12) & (imputed > 1e-12)
        observed, imputed = np.where(used, observed, 1), np.where(used, imputed, 1)
        return imputed / observed, [used / observed, used / imputed]

    @cached_property
    def _steps(self) -> Array:
        """The (B, event times) hazard."""
        first = self._sets[0][2]
        return first.by_time(first.hazard) * self._corrected[0]

    @cached_property
    def n_strata(self) -> int:
        """The number of strata in both samples."""
        samples = self.equations.samples.values()
        return 1 + int(
            max(by_spell(s.rows, self.equations.spells).rows.times[2].max() for s in samples)
        )

    @cached_property
    def _cells(self) -> Array:
        """Each event time's stratum and interval, as one index. A further interval has the rest."""
        first = self._sets[0][2]
        events = first.rows.y > 0
        _, time, stratum = first.rows.times[:3, events]
        cells = np.zeros(first.size, dtype=int)
        cells[first.spans.stop[events] - 1] = stratum * (
            len(self.ends) + 1
        ) + self.ends.searchsorted(time)
        return cells

    @property
    def increments(self) -> Array:
        """The (intervals, B, strata) increments."""
        size = self.n_strata * (len(self.ends) + 1)
        sums = np.array([np.bincount(self._cells, steps, size) for steps in self._steps])
        return sums.reshape(len(sums), self.n_strata, -1).transpose(2, 0, 1)[:-1]

    def linearise(self, expansion: Linearisation, gradient: Array) -> Array:
        """Add the expansion of some functions of the increments, and return their slopes in b.

        `gradient` has their (functions, intervals, strata) derivatives.
        """
        by_cell = np.pad(gradient, [(0, 0), (0, 1), (0, 0)]).transpose(0, 2, 1)
        g = by_cell.reshape(len(gradient), -1)[:, self._cells]
        (_, equations, first), *others = self._sets
        factor, inverses = self._corrected
        per_event = (g * factor)[:, first.time] / first.s0
        at_event = first.by_time(per_event) / np.maximum(first.ties, 1) ** first.efron
        at_risk = first.increments(-per_event * first.hazard)
        terms = [(equations, _HazardTerm(first.coefficients, at_risk, at_event))]
        slopes = -(per_event * first.events) @ first.means().T
        for (sign, equations, sets), inverse in zip(others, inverses, strict=True):
            by_s0 = _fitted_to(-sign * g * self._steps * inverse, sets.size)
            at_risk = Increments(running_totals(by_s0), None)
            terms.append((equations, _HazardTerm(sets.coefficients, at_risk, None)))
            s1 = sets.spans.at_risk(expand_to_design(sets.rows, sets.risks[:, 0]), sets.size)
            slopes += by_s0 @ s1.T
        for equations, function in terms:
            expansion.add(equations, [per_person(function, equations)], np.eye(len(gradient)))
        return slopes @ self.equations.span
