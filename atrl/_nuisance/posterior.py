"""The distribution of x given the outcome, by Bayes' rule (Bartlett and others, 2015).

With the baseline model ``p(x | z)``, and the outcome model's mean count mu::

    p(x | outcome, z)  ~  p(x | z) exp(y log mu(x) - mu(x))

Censoring does not appear. The exponent has such a term for each kind of event, and for each of a
person's spells.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from itertools import accumulate, pairwise

import numpy as np

from atrl._core.arrays import Array
from atrl._core.rows import Basis, Rows
from atrl._core.spells import Spells, by_spell
from atrl._nuisance.imputer import ImputerFit, given
from atrl._nuisance.law import DiscreteCell, PredictorSlope
from atrl._nuisance.location_scale import ResidualDistribution
from atrl._nuisance.rates import RateModel

STEP = 1e-6  # of a standardised variable, for derivatives

Integrand = Callable[[DiscreteCell], Array]  # the (c, K, n) values of a function at the nodes


@dataclass(frozen=True, kw_only=True)
class CompatibleDistribution:
    """The baseline model and the outcome models, whose parameters run in this order."""

    categories: ImputerFit
    continuous: ResidualDistribution | None
    outcomes: tuple[RateModel, ...]  # the regression's own event first
    basis: Basis
    spells: Spells | None = None
    step: float = STEP

    @cached_property
    def places(self) -> list[slice]:
        """Of each model's parameters among all."""
        sizes = [m.size if m else 0 for m in (self.categories, self.continuous, *self.outcomes)]
        return [slice(*ends) for ends in pairwise(accumulate(sizes, initial=0))]

    @property
    def size(self) -> int:
        """The number of parameters."""
        return self.places[-1].stop

    @cached_property
    def points(self) -> tuple[Array, Array]:
        """The (q, K, B, 1) standardised residuals, and their probabilities."""
        if self.continuous is None:
            return np.zeros((0, 1, 1, 1)), np.ones((1, 1, 1))
        return self.continuous.points()

    def n_nodes(self, basis: Basis) -> int:
        """The number of values of x in each cell."""
        return len(self.points[1])

    def posterior(self, rows: Rows) -> "Posterior":
        """The conditional distribution on these rows, with what is needed to differentiate it."""
        return Posterior(self, rows)

    def cells(self, rows: Rows) -> Iterator[DiscreteCell]:
        """The same distribution, cell by cell."""
        return iter(self.posterior(rows).cells())

    def probability_slopes(
        self, rows: Rows, value: Callable[[tuple[int, ...]], Array]
    ) -> list[PredictorSlope]:
        """Differentiate the mean of a function of the levels."""

        def at_nodes(cell: DiscreteCell) -> Array:
            return value(cell.levels) + 0 * cell.masses[None, :, 0]

        posterior = self.posterior(rows)
        return posterior.differentiate(posterior.cells(), at_nodes)[1]

    def mean_slopes(self, rows: Rows, j: int, factors: Sequence[Array]) -> list[PredictorSlope]:
        """Differentiate the sum over cells of a factor times variable j's mean."""
        posterior = self.posterior(rows)
        cells = posterior.cells()
        fixed = {
            cell.levels: (factor / np.maximum(cell.probability, 1e-200), cell.mean[j])
            for cell, factor in zip(cells, factors, strict=True)
        }

        def deviation(cell: DiscreteCell) -> Array:
            factor, mean = fixed[cell.levels]
            return factor[:, None] * (cell.nodes[j, :, 0] - mean)

        return posterior.differentiate(cells, deviation)[1]


@dataclass(frozen=True)
class _Likelihood:
    """The outcome models at one cell's nodes."""

    levels: tuple[int, ...]
    nodes: Array  # (q, K, B, n)
    u: Array  # (m, K, B, n)
    log_mu: list[Array]  # (K, B, spells) for each outcome model, like the next
    mu: list[Array]
    log_density: Array  # (K, B, n), of x and the outcomes together


class Posterior:
    """The distribution of x on some rows, given their outcomes."""

    def __init__(self, law: CompatibleDistribution, rows: Rows) -> None:
        self.law = law
        self.rows = rows
        self.spells = by_spell(rows, law.spells)
        self.exposures = [model.exposure(self.spells.rows) for model in law.outcomes]
        self.coefficients = [
            model.coefficients(self.spells.rows, exposure)
            for model, exposure in zip(law.outcomes, self.exposures, strict=True)
        ]
        self.log_priors = {}
        self.likelihoods = []
        points, masses = law.points
        for levels, chance in law.categories.chain(rows):
            nodes = points
            if law.continuous is not None:
                mean, scale = law.continuous.regression(given(rows, levels, law.categories.sizes))
                nodes = scale[:, None] * points
                nodes += mean[:, None]
            with np.errstate(divide="ignore"):
                self.log_priors[levels] = np.log(masses) + np.log(chance)
            self.likelihoods.append(self._at(levels, nodes))
        self.top = np.max([own.log_density.max(axis=0) for own in self.likelihoods], axis=0)
        self.masses = [np.exp(own.log_density - self.top) for own in self.likelihoods]
        self.total = sum(masses.sum(axis=0) for masses in self.masses)
        for masses in self.masses:
            masses *= 1 / self.total

    def log_mean(self, index: int, u: Array) -> Array:
        """One outcome model's (K, B, spells) ``log mu``, at the people's unmeasured parts."""
        base, slopes = self.coefficients[index]
        u = self.spells.repeat(u)
        result = u[0] * slopes[0] + base
        for part, slope in zip(u[1:], slopes[1:], strict=True):
            result += part * slope
        return np.minimum(result, 300, out=result)

    def _at(self, levels: tuple[int, ...], nodes: Array) -> _Likelihood:
        u = self.law.basis(nodes, levels, self.rows)
        log_mu = [self.log_mean(index, u) for index in range(len(self.exposures))]
        mu = [np.exp(own) for own in log_mu]
        log_density = self.log_priors[levels]
        for model, exposure, *own in zip(
            self.law.outcomes, self.exposures, log_mu, mu, strict=True
        ):
            log_density = self.spells.total(model.log_likelihood(exposure.y, *own)) + log_density
        return _Likelihood(levels, nodes, u, log_mu, mu, log_density)

    def _cell(self, own: _Likelihood, masses: Array) -> DiscreteCell:
        stepped = partial(self._stepped, own)
        return DiscreteCell(own.levels, masses, own.nodes, stepped, (self.law.basis, own.u))

    def _stepped(self, own: _Likelihood, j: int) -> DiscreteCell:
        nodes = own.nodes.copy()
        nodes[j] += self.law.step
        moved = self._at(own.levels, nodes)
        return self._cell(moved, np.exp(moved.log_density - (self.top + np.log(self.total))))

    def cells(self) -> list[DiscreteCell]:
        """The distribution, cell by cell."""
        return list(map(self._cell, self.likelihoods, self.masses))

    def count_moments(self, index: int) -> Array:
        """One outcome model's (2 + m, B, spells) means of mu, of its square, and of mu times u."""
        sums = []
        for masses, own in zip(self.masses, self.likelihoods, strict=True):
            weighted = self.spells.repeat(masses) * own.mu[index]
            factors = [1, own.mu[index], *self.spells.repeat(own.u)]
            sums.append([(weighted * factor).sum(axis=0) for factor in factors])
        return np.sum(sums, axis=0)

    def _outcome_slopes(self, index: int, by_mass: list[Array]) -> Iterator[PredictorSlope]:
        """Carry each cell's derivatives in its log masses to one outcome model's parameters."""
        model, exposure, spells = self.law.outcomes[index], self.exposures[index], self.spells
        rows = spells.rows
        by_predictor = np.zeros((2 + len(self.likelihoods[0].u), len(by_mass[0]), len(rows)))
        for own, slope in zip(self.likelihoods, map(spells.repeat, by_mass), strict=True):
            log_mu, mu = own.log_mu[index], own.mu[index]
            residual = model.residual(exposure.y, mu)[:, 0]
            factors = [residual, *(residual * spells.repeat(own.u)[:, :, 0])]
            if model.dispersion is not None:
                factors.append(model.dispersion_score(exposure.y, log_mu, mu)[:, 0])
            for total, factor in zip(by_predictor, factors, strict=False):
                total += np.einsum("ckn,kn->cn", slope, factor)
        designs = [
            (np.vstack([model.shares(exposure), model.known_columns(rows)]), by_predictor[0]),
            *((rows.modifiers, slope) for slope in by_predictor[1:-1]),
            *[(np.ones((1, len(rows))), by_predictor[-1])] * (model.dispersion is not None),
        ]
        start = self.law.places[2 + index].start
        for design, slope in designs:
            place = slice(start, start := start + len(design))
            if spells.person is None:
                yield PredictorSlope(place, design, slope)
            else:
                yield PredictorSlope(place, None, spells.total(slope[:, None] * design))

    def differentiate(
        self, cells: Sequence[DiscreteCell], function: Integrand
    ) -> tuple[Array, list[PredictorSlope]]:
        """Each row's (c, n) ``E[f]``, and its derivatives in the parameters.

        The derivative in a node's log mass is that mass times ``f - E[f]``.
        """
        law = self.law
        pairs = [(function(cell), cell.masses[:, 0]) for cell in cells]
        mean = np.sum([np.einsum("ckn,kn->cn", f, masses) for f, masses in pairs], axis=0)

        def weighted_deviation(f: Array, masses: Array) -> Array:
            return (f - mean[:, None]) * masses

        by_mass = [weighted_deviation(*pair) for pair in pairs]
        slopes = [s for j in range(len(law.outcomes)) for s in self._outcome_slopes(j, by_mass)]
        if law.categories.stages:
            by_cell = {c.levels: own.sum(axis=1) for c, own in zip(cells, by_mass, strict=True)}
            slopes += law.categories.log_odds_slopes(self.rows, by_cell)
        if law.continuous is None:
            return mean, slopes
        for cell, own in zip(cells, by_mass, strict=True):
            changes = []
            for moved in map(cell.stepped, range(len(cell.nodes))):
                changes.append(weighted_deviation(function(moved), moved.masses[:, 0]))
                changes[-1] -= own
            h = given(self.rows, cell.levels, law.categories.sizes)
            more = law.continuous.slopes(h, own, changes, law.step)
            slopes += [slope.later(law.categories.size) for slope in more]
        return mean, slopes
