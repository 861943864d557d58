"""Fit the imputation model that agrees with a Poisson or Cox regression.

The baseline model and the outcome models are fitted to the source. Beyond the source's follow-up,
the baseline rates maximise the target's likelihood, with x integrated out.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from atrl._core.arrays import Array, chunks, gram
from atrl._core.newton import find_root
from atrl._core.rows import Basis, Rows, Sample
from atrl._core.spells import Spells, by_spell
from atrl._nuisance.imputer import ImputerFit, fit_imputer, given
from atrl._nuisance.law import DiscreteCell
from atrl._nuisance.location_scale import Classes, LocationScale, ResidualDistribution
from atrl._nuisance.posterior import STEP, CompatibleDistribution, Posterior
from atrl._nuisance.rates import RIDGE, RateModel

# Of the residuals' classes in standard deviations, by the number of axes that they divide.
WIDTHS = {1: 0.5, 2: 0.7, 3: 1.2}
FINEST = 0.05


@dataclass(frozen=True, kw_only=True)
class CompatibleFit(CompatibleDistribution):
    """The distribution, with the samples that it was fitted to."""

    source: Sample  # as fitted; an equation's own may have been shifted
    target: Sample

    def with_continuous(self) -> Self | None:
        """Fit the baseline model of any continuous variables. None if it has no solution."""
        rows, weights = self.source.rows, self.source.weights[None]
        if not len(rows.x):
            return self
        h = given(rows, rows.codes, self.categories.sizes)
        regression = LocationScale.fit(h, rows.x, weights, None)
        if not np.isfinite(regression.alpha).all():
            return None
        residuals, _, scales = regression.residuals(h, rows.x)
        classes, step = _classes(self, residuals / scales, scales)
        continuous = ResidualDistribution.fit(regression, classes, h, rows.x, weights)
        return replace(self, continuous=continuous, step=step)

    def _late_chunks(self, index: int, count: int = 1) -> Iterator[tuple[Array, Posterior]]:
        """The target's people who are followed into one outcome model's late pieces."""
        model = self.outcomes[index]
        if not model.pieces.late.any():
            return
        spells = by_spell(self.target.rows, self.spells)
        beyond = model.exposure(spells.rows).exit > model.pieces.start[model.pieces.late].min()
        people = np.flatnonzero(spells.total(1 * beyond))
        for at in chunks(len(people), count * len(self.points[1])):
            yield people[at], self.posterior(self.target.rows[people[at]])

    def with_late_rates(self, weights: Array) -> "CompatibleFit":
        """Fit the baseline rates beyond the source's follow-up, under the target's weights."""
        lates = [model.pieces.late for model in self.outcomes]
        ends = np.cumsum([0, *map(np.sum, lates)])
        if not ends[-1]:
            return self

        def with_rates(params: Array) -> CompatibleFit:
            each = zip(self.outcomes, np.split(params, ends[1:-1], axis=1), strict=True)
            return replace(self, outcomes=tuple(model.with_late_rates(own) for model, own in each))

        def equation(params: Array, differentiate: bool) -> tuple[Array, Array]:
            fit = with_rates(params)
            counts, fitted = np.zeros((2, *params.shape))
            lost = np.zeros((*params.shape, params.shape[1]))  # information, by Louis's formula
            for index, model in enumerate(fit.outcomes):
                own = slice(ends[index], ends[index + 1])
                rates = np.exp(params[:, own])
                for people, posterior in fit._late_chunks(index, len(weights)):
                    exposure = posterior.exposures[index]
                    a = posterior.spells.repeat(weights[:, people])
                    time = model.pieces.time_at_risk(exposure)[lates[index]]
                    mean, square = posterior.count_moments(index)[:2]
                    expected = np.maximum(model.expected(exposure), 1e-100)
                    counts[:, own] += a @ model.pieces.counts(exposure)[lates[index]].T
                    fitted[:, own] += rates * ((a * mean / expected) @ time.T)
                    products = gram(time, a * (square - mean**2) / expected**2)
                    lost[:, own, own] += rates[..., None] * products * rates[:, None]
            counts += RIDGE * counts.sum(axis=1, keepdims=True)
            # On the log scale the equation is nearly linear, even from a poor start.
            return np.log(counts / fitted), np.eye(ends[-1]) - lost / fitted[..., None]

        start = np.hstack(
            [m.log_rates[:, late] for m, late in zip(self.outcomes, lates, strict=True)]
        )
        return with_rates(find_root(equation, start))

    def refit(self, source: Rows, weights: tuple[Array, ...]) -> "CompatibleFit":
        """Fit again under both samples' (B, n) weights."""
        rows = self.source.rows
        sizes = self.categories.sizes
        continuous = self.continuous
        if continuous is not None:
            h = given(rows, rows.codes, sizes)
            regression = LocationScale.fit(h, rows.x, weights[0], continuous.regression.alpha)
            continuous = ResidualDistribution.fit(
                regression, continuous.classes, h, rows.x, weights[0]
            )
        categories = fit_imputer(_without_x(rows), sizes, weights[0], self.categories)
        spells = by_spell(rows, self.spells)
        outcomes = tuple(m.refit(spells.rows, spells.repeat(weights[0])) for m in self.outcomes)
        fit = replace(self, categories=categories, continuous=continuous, outcomes=outcomes)
        return fit.with_late_rates(weights[1])

    def observed_and_expected(self, rows: Rows) -> Array:
        """Each person's (2, n) events within the source's follow-up, with x integrated out."""
        model = self.outcomes[0]
        early = ~model.pieces.late
        result = np.empty((2, len(rows)))
        for at in chunks(len(rows), len(self.points[1])):
            posterior = self.posterior(rows[at])
            exposure = posterior.exposures[0]
            expected = model.shares(exposure) * posterior.count_moments(0)[0]
            by_piece = np.array([model.pieces.counts(exposure), expected])
            result[:, at] = posterior.spells.total(by_piece[:, early].sum(axis=1))
        return result

    def _late_information(self, index: int) -> Array:
        """The derivative of the expected count in each of one outcome model's late pieces."""
        model, place = self.outcomes[index], self.places[2 + index]
        late = model.pieces.late
        result = np.zeros((late.sum(), self.size))
        for people, posterior in self._late_chunks(index):
            spells, weights = posterior.spells, self.target.weights[people]
            shares = model.shares(posterior.exposures[index])[late]

            def counts(cell: DiscreteCell, own: Posterior = posterior, by: Array = shares) -> Array:
                mu = np.exp(own.log_mean(index, cell.parts(self.basis, own.rows)))[:, 0]
                return own.spells.total(by[:, None] * mu)

            for at, design, slope in posterior.differentiate(posterior.cells(), counts)[1]:
                result[:, at] += slope @ weights if design is None else (slope * weights) @ design.T
            # The counts depend on this model's own parameters directly too.
            mean, _, *with_u = posterior.count_moments(index)[:, 0] * spells.repeat(weights)
            columns = [mean * model.known_columns(spells.rows)]
            columns += [moment * spells.rows.modifiers for moment in with_u]
            result[:, place.start + np.flatnonzero(late)] += np.diag(shares @ mean)
            result[:, place.start + len(late) : place.stop] += shares @ np.vstack(columns).T
        return result

    @cached_property
    def information(self) -> Array:
        """Minus the derivative of the estimating equations of all the parameters."""
        rows, weights = self.source.rows, self.source.weights
        categories, continuous, *places = self.places
        result = np.zeros((self.size, self.size))
        if self.categories.stages:
            result[categories, categories] = self.categories.information(_without_x(rows), weights)
        if self.continuous is not None:
            h = given(rows, rows.codes, self.categories.sizes)
            result[continuous, continuous] = self.continuous.information(h, rows.x, weights)
        spells = by_spell(rows, self.spells)
        for index, (model, place) in enumerate(zip(self.outcomes, places, strict=True)):
            result[place, place] = model.information(spells.rows, spells.repeat(weights))
            result[place.start + np.flatnonzero(model.pieces.late)] = self._late_information(index)
        return result

    def add_influence(self, derivative: Array, source: Sample, values: Sequence[Array]) -> None:
        """Add to each sample's influence values the term for estimating these parameters."""
        effect = np.linalg.solve(self.information.T, derivative.T).T
        categories, continuous, *outcomes = (effect[:, place] for place in self.places)
        sizes = self.categories.sizes
        for at in chunks(len(self.source.rows), self.size // 16):
            rows = self.source.rows[at]
            spells = by_spell(rows, self.spells)
            own = values[0][:, at]
            for model, part in zip(self.outcomes, outcomes, strict=True):
                own += spells.total(model.scores(spells.rows, part))
            if sizes:
                own += categories @ self.categories.scores(_without_x(rows))
            if self.continuous is not None:
                own += self.continuous.scores(
                    given(rows, rows.codes, sizes), rows.x, at, continuous
                )
        for index, (model, part) in enumerate(zip(self.outcomes, outcomes, strict=True)):
            late = np.flatnonzero(model.pieces.late)
            for people, posterior in self._late_chunks(index):
                exposure = posterior.exposures[index]
                expected = model.shares(exposure) * posterior.count_moments(index)[0]
                residuals = (model.pieces.counts(exposure) - expected)[late]
                values[1][:, people] += part[:, late] @ posterior.spells.total(residuals)


def _without_x(rows: Rows) -> Rows:
    return replace(rows, x=rows.x[:0], variance=rows.variance[:0])


def _classes(fit: CompatibleFit, residuals: Array, scales: Array) -> tuple[Classes, float]:
    """Classes that are fine where the outcome model varies, and a step for derivatives."""
    rows, weights, basis, outcome = fit.source.rows, fit.source.weights, fit.basis, fit.outcomes[0]
    base, slopes = (own[..., 0, :] for own in outcome.coefficients(rows, outcome.exposure(rows)))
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
        width = min(
            width, 15 / len(basis.masses), 1 if outcome.dispersion is None else posterior_sd
        )
    step = FINEST * float(scales[0] @ weights) if 15 / len(basis.masses) < FINEST else STEP
    return Classes.of(residuals, weights, axes, max(width, FINEST)), step if len(
        axes
    ) == 1 else STEP


def fit_compatible(
    source: Sample, target: Sample, basis: Basis, categories: ImputerFit, spells: Spells | None
) -> CompatibleFit | None:
    """Fit the rest of the model beside that of the categories. None if a part has no solution."""
    weights = source.weights[None]
    both = [(by_spell(s.rows, spells), s.weights * s.sampling.size) for s in (source, target)]
    ours, theirs = ((own.rows, own.repeat(people)) for own, people in both)
    outcomes = tuple(
        model.refit(ours[0], both[0][0].repeat(weights)) for model in RateModel.starts(ours, theirs)
    )
    if not outcomes or not all(np.isfinite(model.beta).all() for model in outcomes):
        return None
    fit = CompatibleFit(
        categories=categories,
        continuous=None,
        outcomes=outcomes,
        basis=basis,
        spells=spells,
        source=source,
        target=target,
    )
    if (whole := fit.with_continuous()) is None:
        return None
    fit = whole.with_late_rates(target.weights[None])
    return fit if all(np.isfinite(model.log_rates).all() for model in fit.outcomes) else None
