"""The imputation model that agrees with a Poisson or Cox regression (Bartlett and others, 2015).

By Bayes' rule, with the baseline model ``p(x | z)`` and the outcome model's mean count mu::

    p(x | outcome, z)  ~  p(x | z) exp(y log mu(x) - mu(x))

Both are fitted to the source. Censoring does not appear, so the studies may differ in it. Beyond
the source's follow-up, the baseline rate maximises the target's likelihood with x integrated out.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from atrl._core.arrays import Array, chunks, gram
from atrl._core.newton import find_root
from atrl._core.rows import Basis, Rows, Sample
from atrl._nuisance.imputer import ImputerFit, fit_imputer, given
from atrl._nuisance.law import DiscreteCell, PredictorSlope
from atrl._nuisance.location_scale import Classes, LocationScale, ResidualLaw
from atrl._nuisance.rates import RIDGE, RateModel

# Of the residuals' classes in standard deviations, by the number of axes that they divide.
WIDTHS = {1: 0.5, 2: 0.7, 3: 1.2}
FINEST = 0.05
STEP = 1e-6  # of a standardised variable, for derivatives

Integrand = Callable[[DiscreteCell], Array]  # the (c, K, n) values of a function at the nodes


@dataclass(frozen=True)
class _Likelihood:
    """The outcome model at one cell's nodes."""

    levels: tuple[int, ...]
    nodes: Array  # (q, K, B, n)
    u: Array  # (m, K, B, n)
    log_mu: Array  # (K, B, n), like the next two
    mu: Array
    log_density: Array  # of x and the outcome together


class _Posterior:
    """The distribution of x on some rows, given their outcomes."""

    def __init__(self, fit: "CompatibleFit", rows: Rows) -> None:
        self.fit = fit
        self.rows = rows
        self.base, self.slopes = fit.outcome.coefficients(rows)
        self.log_priors = {}
        self.likelihoods = []
        points, masses = fit.points
        for levels, chance in fit.categories.chain(rows):
            nodes = points
            if fit.continuous is not None:
                mean, scale = fit.continuous.regression(given(rows, levels, fit.categories.sizes))
                nodes = scale[:, None] * points
                nodes += mean[:, None]
            with np.errstate(divide="ignore"):
                self.log_priors[levels] = np.log(masses) + np.log(chance)
            self.likelihoods.append(self._at(levels, nodes))
        self.top = np.max([own.log_density.max(axis=0) for own in self.likelihoods], axis=0)
        self.masses = [np.exp(own.log_density - self.top) for own in self.likelihoods]
        self.total = sum(masses.sum(axis=0) for masses in self.masses)
        for masses in self.masses:
            masses /= self.total

    def _at(self, levels: tuple[int, ...], nodes: Array) -> _Likelihood:
        u = self.fit.basis(nodes, levels, self.rows)
        log_mu = self.base + u[0] * self.slopes[0]
        for part, slope in zip(u[1:], self.slopes[1:], strict=True):
            log_mu += part * slope
        mu = np.exp(np.minimum(log_mu, 300, out=log_mu))
        log_density = self.fit.outcome.log_likelihood(self.rows.y, log_mu, mu)
        log_density += self.log_priors[levels]
        return _Likelihood(levels, nodes, u, log_mu, mu, log_density)

    def _cell(self, own: _Likelihood, masses: Array) -> DiscreteCell:
        stepped = partial(self._stepped, own)
        return DiscreteCell(own.levels, masses, own.nodes, stepped, (self.fit.basis, own.u))

    def _stepped(self, own: _Likelihood, j: int) -> DiscreteCell:
        nodes = own.nodes.copy()
        nodes[j] += self.fit.step
        moved = self._at(own.levels, nodes)
        return self._cell(moved, np.exp(moved.log_density - self.top) / self.total)

    def cells(self) -> list[DiscreteCell]:
        return list(map(self._cell, self.likelihoods, self.masses))

    def mean_count(self, cell: DiscreteCell) -> Array:
        """The `Integrand` mu."""
        parts = cell.parts(self.fit.basis, self.rows)
        return np.exp(self.base + (parts * self.slopes[:, None]).sum(axis=0))[None, :, 0]

    def moments_of_count(self) -> tuple[Array, Array]:
        """The (B, n) mean and variance of mu."""
        weighted = [p * own.mu for p, own in zip(self.masses, self.likelihoods, strict=True)]
        mean = np.sum([terms.sum(axis=0) for terms in weighted], axis=0)
        squares = (
            (w * own.mu).sum(axis=0) for w, own in zip(weighted, self.likelihoods, strict=True)
        )
        return mean, sum(squares) - mean**2

    def differentiate(
        self, cells: Sequence[DiscreteCell], function: Integrand, of_count: bool = False
    ) -> tuple[Array, list[PredictorSlope]]:
        """Each row's (c, n) ``E[f]``, and its derivatives in the parameters.

        The derivative in a node's log probability is that probability times ``f - E[f]``. With
        `of_count`, f is mu, which also depends on the parameters directly.
        """
        fit, rows, outcome = self.fit, self.rows, self.fit.outcome
        values = [function(cell) for cell in cells]
        pairs = zip(cells, values, strict=True)
        mean = np.sum([np.einsum("ckn,kn->cn", f, c.masses[:, 0]) for c, f in pairs], axis=0)
        slopes: list[PredictorSlope] = []
        by_cell = {}
        by_predictor = np.zeros((1 + len(self.slopes), *mean.shape))
        by_dispersion = np.zeros(mean.shape)
        for cell, own, f in zip(cells, self.likelihoods, values, strict=True):
            by_mass = (f - mean[:, None]) * cell.masses[:, 0]
            by_cell[cell.levels] = by_mass.sum(axis=1)
            by_log_mu = by_mass * outcome.residual(rows.y, own.mu)[:, 0]
            if of_count:
                by_log_mu += f * cell.masses[:, 0]
            by_predictor[0] += by_log_mu.sum(axis=1)
            u = np.broadcast_to(own.u[:, :, 0], (len(own.u), *by_mass.shape[1:]))
            by_predictor[1:] += np.einsum("ckn,mkn->mcn", by_log_mu, u)
            if outcome.dispersion is not None:
                step = outcome.dispersion_step
                change = outcome.log_likelihood(rows.y, own.log_mu, own.mu, step)
                change -= outcome.log_likelihood(rows.y, own.log_mu, own.mu)
                by_dispersion += np.einsum("ckn,kn->cn", by_mass, change[:, 0]) / step
            if fit.continuous is not None:
                by_node = [
                    ((function(moved) - mean[:, None]) * moved.masses[:, 0] - by_mass) / fit.step
                    for moved in map(cell.stepped, range(len(cell.nodes)))
                ]
                h = given(rows, cell.levels, fit.categories.sizes)
                own_slopes = fit.continuous.slopes(h, by_mass, by_node)
                slopes += [slope.later(fit.categories.size) for slope in own_slopes]
        slopes += fit.categories.log_odds_slopes(rows, by_cell)
        expected = np.exp(outcome.log_rates.T) * outcome.pieces.time_at_risk(rows)
        designs = [
            (expected / np.maximum(expected.sum(axis=0), 1e-200), by_predictor[0]),
            (outcome.known_columns(rows), by_predictor[0]),
            *((rows.modifiers, slope) for slope in by_predictor[1:]),
            *[(np.ones((1, len(rows))), by_dispersion)] * (outcome.dispersion is not None),
        ]
        start = fit.size - outcome.size
        for design, slope in designs:
            slopes.append(PredictorSlope(slice(start, start + len(design)), design, slope))
            start += len(design)
        return mean, slopes


@dataclass(frozen=True)
class CompatibleFit:
    """A fitted model. Parameters run: the categories', the continuous variables', the outcome's."""

    source: Sample  # as fitted; an equation's own may have been shifted
    target: Sample
    basis: Basis
    categories: ImputerFit
    continuous: ResidualLaw | None
    outcome: RateModel
    step: float = STEP

    @property
    def size(self) -> int:
        """The number of parameters."""
        continuous = self.continuous.size if self.continuous else 0
        return self.categories.size + continuous + self.outcome.size

    @cached_property
    def points(self) -> tuple[Array, Array]:
        """The (q, K, B, 1) standardised residuals, and their probabilities."""
        if self.continuous is None:
            return np.zeros((0, 1, 1, 1)), np.ones((1, 1, 1))
        return self.continuous.points()

    def n_nodes(self, basis: Basis) -> int:
        """The number of values of x in each cell."""
        return len(self.points[1])

    def cells(self, rows: Rows) -> Iterator[DiscreteCell]:
        """The conditional distribution on these rows, cell by cell."""
        return iter(self.posterior(rows).cells())

    def posterior(self, rows: Rows) -> _Posterior:
        """The same distribution, with what is needed to differentiate it."""
        return _Posterior(self, rows)

    def chance_slopes(
        self, rows: Rows, value: Callable[[tuple[int, ...]], Array]
    ) -> list[PredictorSlope]:
        """Differentiate the mean of a function of the levels."""
        posterior = self.posterior(rows)
        cells = posterior.cells()
        return posterior.differentiate(cells, lambda c: value(c.levels) + 0 * c.masses[None, :, 0])[
            1
        ]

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

    @cached_property
    def _late_rows(self) -> Array:
        """The target's rows that are followed beyond the source."""
        return np.flatnonzero(self.outcome.pieces.reach_late(self.target.rows))

    def _late_chunks(self, count: int = 1) -> Iterator[tuple[Array, Rows, Array]]:
        """Those rows' indexes, the rows, and their (late pieces, n) times at risk."""
        pieces = self.outcome.pieces
        for at in chunks(len(self._late_rows), count * len(self.points[1])):
            rows = self.target.rows[self._late_rows[at]]
            yield self._late_rows[at], rows, pieces.time_at_risk(rows)[pieces.late]

    def with_late_rates(self, weights: Array) -> "CompatibleFit":
        """Fit the baseline rate beyond the source's follow-up, under the target's weights."""
        pieces = self.outcome.pieces
        if not pieces.late.any():
            return self
        parts = list(self._late_chunks(len(weights)))
        counts = np.sum([weights[:, at] @ pieces.counts(r)[pieces.late].T for at, r, _ in parts], 0)
        counts = counts + RIDGE * counts.sum(axis=1, keepdims=True)

        def with_rates(late: Array) -> CompatibleFit:
            log_rates = self.outcome.log_rates.copy()
            log_rates[:, pieces.late] = late
            return replace(self, outcome=replace(self.outcome, log_rates=log_rates))

        def equation(late: Array, differentiate: bool) -> tuple[Array, Array]:
            fit = with_rates(late)
            rates = np.exp(late)
            fitted = np.zeros(late.shape)
            lost = np.zeros((*late.shape, late.shape[1]))  # information, by Louis's formula
            for at, rows, time in parts:
                mean, variance = fit.posterior(rows).moments_of_count()
                expected = np.maximum(fit.outcome.expected(rows), 1e-100)
                fitted += rates * ((weights[:, at] * mean / expected) @ time.T)
                lost += gram(time, weights[:, at] * variance / expected**2)
            information = fitted[..., None] * np.eye(late.shape[1])
            information -= rates[..., None] * lost * rates[:, None]
            # On the log scale the equation is nearly linear, even from a poor start.
            return np.log(counts / fitted), information / fitted[..., None]

        return with_rates(find_root(equation, self.outcome.log_rates[:, pieces.late]))

    def refit(self, source: Rows, weights: tuple[Array, Array]) -> "CompatibleFit":
        """Fit again under both samples' (B, n) weights."""
        rows = self.source.rows
        sizes = self.categories.sizes
        continuous = self.continuous
        if continuous is not None:
            h = given(rows, rows.codes, sizes)
            regression = LocationScale.fit(h, rows.x, weights[0], continuous.regression.alpha)
            continuous = ResidualLaw.fit(regression, continuous.classes, h, rows.x, weights[0])
        categories = fit_imputer(_without_x(rows), sizes, weights[0], self.categories)
        outcome = self.outcome.refit(rows, weights[0])
        fit = replace(self, categories=categories, continuous=continuous, outcome=outcome)
        return fit.with_late_rates(weights[1])

    @cached_property
    def _places(self) -> tuple[slice, slice, slice, Array]:
        """Of the categories', the continuous variables', the outcome's and the late parameters."""
        first, last = self.categories.size, self.size - self.outcome.size
        late = last + np.flatnonzero(self.outcome.pieces.late)
        return slice(first), slice(first, last), slice(last, None), late

    def _late_shares(self, rows: Rows, time: Array) -> Array:
        """Each late piece's share of each row's cumulative hazard."""
        rates = np.exp(self.outcome.log_rates[0, self.outcome.pieces.late, None])
        return rates * time / np.maximum(self.outcome.expected(rows), 1e-200)

    @cached_property
    def information(self) -> Array:
        """Minus the derivative of the estimating equations of all the parameters."""
        rows, weights = self.source.rows, self.source.weights
        categories, continuous, outcome, late = self._places
        result = np.zeros((self.size, self.size))
        result[categories, categories] = self.categories.information(_without_x(rows), weights)
        if self.continuous is not None:
            h = given(rows, rows.codes, self.categories.sizes)
            result[continuous, continuous] = self.continuous.information(h, rows.x, weights)
        result[outcome, outcome] = self.outcome.information(rows, weights)
        of_late = np.zeros((len(late), self.size))
        for at, rows, time in self._late_chunks():
            posterior = self.posterior(rows)
            mean, slopes = posterior.differentiate(posterior.cells(), posterior.mean_count, True)
            shares = self._late_shares(rows, time) * self.target.weights[at]
            for place, design, slope in slopes:
                of_late[:, place] += shares @ (slope[0] if design is None else design * slope).T
            # A piece's expected count is its share of mu, and the shares move with the rates.
            every = np.exp(self.outcome.log_rates.T) * self.outcome.pieces.time_at_risk(rows)
            every /= np.maximum(every.sum(axis=0), 1e-200)
            of_late[:, outcome.start : outcome.start + len(every)] -= (shares * mean) @ every.T
            of_late[np.arange(len(late)), late] += shares @ mean[0]
        result[late] = of_late
        return result

    def add_influence(self, derivative: Array, source: Sample, values: Sequence[Array]) -> None:
        """Add to each sample's values what reaches some estimates through the parameters."""
        effect = np.linalg.solve(self.information.T, derivative.T).T
        categories, continuous, outcome, late = self._places
        sizes = self.categories.sizes
        for at in chunks(len(self.source.rows), self.size // 16):
            rows = self.source.rows[at]
            own = values[0][:, at]
            own += self.outcome.scores(rows, effect[:, outcome])
            if sizes:
                own += effect[:, categories] @ self.categories.scores(_without_x(rows))
            if self.continuous is not None:
                h = given(rows, rows.codes, sizes)
                own += self.continuous.scores(h, rows.x, at, effect[:, continuous])
        pieces = self.outcome.pieces
        for index, rows, time in self._late_chunks():
            expected = self._late_shares(rows, time) * self.posterior(rows).moments_of_count()[0]
            values[1][:, index] += effect[:, late] @ (pieces.counts(rows)[pieces.late] - expected)


def _without_x(rows: Rows) -> Rows:
    return replace(rows, x=rows.x[:0], variance=rows.variance[:0])


def _classes(
    source: Sample, basis: Basis, outcome: RateModel, residuals: Array, scales: Array
) -> tuple[Classes, float]:
    """Classes that are fine where the outcome model varies, and a step for derivatives."""
    rows, weights = source.rows, source.weights
    base, slopes = (values[..., 0, :] for values in outcome.coefficients(rows))
    x = rows.x[:, None, None]
    unit = np.eye(len(x))
    # How log mu moves with each standardised residual.
    changes = (basis.change(x, STEP * e[:, None, None, None], rows.codes, rows) for e in unit)
    gradient = np.array([(change[:, 0, 0] * slopes).sum(axis=0) for change in changes])
    gradient = gradient * scales / STEP
    gridded = len(basis.nodes)
    axes = unit[:gridded]
    if gridded < len(x):  # the other variables enter through one linear combination
        direction = (gradient @ weights) * (np.arange(len(x)) >= gridded)
        axes = np.vstack([axes, direction if direction.any() else unit[-1]])
    width = WIDTHS.get(len(axes), 2.0)
    if len(axes) == 1:
        # A large count says much about x, and a term with a step needs a fine grid.
        mu = np.exp(base + (slopes * rows.u).sum(axis=0))
        information = outcome.residual(2 * mu, mu).ravel() * (gradient * residuals).sum(axis=0) ** 2
        posterior_sd = 1 / np.sqrt(1 + weights @ (mu * information) / (weights @ mu))
        width = max(min(width, posterior_sd, 15 / len(basis.masses)), FINEST)
    has_step = 15 / len(basis.masses) < FINEST and len(axes) == 1
    step = width * float(scales[0] @ weights) if has_step else STEP
    return Classes.of(residuals, weights, axes, width), step


def fit_compatible(
    source: Sample, target: Sample, basis: Basis, categories: ImputerFit
) -> CompatibleFit | None:
    """Fit the rest of the model beside that of the categories. None if a part has no solution."""
    rows = source.rows
    weights = source.weights[None]
    outcome = RateModel.start(source, target).refit(rows, weights)
    if not np.isfinite(outcome.beta).all():
        return None
    fit = CompatibleFit(source, target, basis, categories, None, outcome)
    if len(rows.x):
        h = given(rows, rows.codes, categories.sizes)
        regression = LocationScale.fit(h, rows.x, weights, None)
        if not np.isfinite(regression.alpha).all():
            return None
        residuals, _, scales = regression.residuals(h, rows.x)
        classes, step = _classes(source, basis, outcome, residuals / scales, scales)
        continuous = ResidualLaw.fit(regression, classes, h, rows.x, weights)
        fit = replace(fit, continuous=continuous, step=step)
    fit = fit.with_late_rates(target.weights[None])
    return fit if np.isfinite(fit.outcome.log_rates).all() else None
