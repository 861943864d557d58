"""The imputation model of a source without the outcome.

The source gives ``p(x | z)``, with the shape of its own residuals. That is all that a count or a
risk needs. Time at risk, though, ends sooner where x is harmful, so then the distribution is
updated by each target row's likelihood, as in `posterior`. There the effects of x are the given
ones, and the outcome model's other parameters maximise the likelihood with x integrated out.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, fields, replace
from functools import cached_property

import numpy as np

from atrl._core.arrays import Array, chunks
from atrl._core.newton import find_root
from atrl._core.rows import Basis, Rows, Sample
from atrl._nuisance.compatible import CompatibleFit
from atrl._nuisance.imputer import ImputerFit
from atrl._nuisance.law import DiscreteCell
from atrl._nuisance.posterior import Posterior
from atrl._nuisance.rates import RIDGE, RateModel


def _counts(model: RateModel, rows: Rows) -> Array:
    """The score in the rates and the known columns is these less ``_design * mu``."""
    return np.vstack(
        [model.pieces.counts(model.exposure(rows)), model.known_columns(rows) * rows.y]
    )


def _design(model: RateModel, rows: Rows, b: int = 0) -> Array:
    """Replicate b's derivative of log mu in the same parameters."""
    shares = replace(model, log_rates=model.log_rates[[b]]).shares(model.exposure(rows))
    return np.vstack([shares, model.known_columns(rows)])


@dataclass(frozen=True, kw_only=True)
class UpdatedFit(CompatibleFit):
    """The distribution whose one outcome model is the target's."""

    to_slopes: Array  # from the given effects to that model's coefficients of x

    @property
    def _baseline(self) -> CompatibleFit:
        """``p(x | z)`` alone, whose parameters come first."""
        own = {field.name: getattr(self, field.name) for field in fields(CompatibleFit)}
        return replace(CompatibleFit(**own), outcomes=())

    def posterior(self, rows: Rows) -> Posterior:
        """The distribution on these rows. The source's have no outcome to update it."""
        in_target = rows.position[0] >= self.target.rows.position[0]
        return Posterior(self if in_target else self._baseline, rows)

    def _posteriors(self, count: int = 1) -> Iterator[tuple[slice, Posterior]]:
        for at in chunks(len(self.target.rows), count * len(self.points[1])):
            yield at, self.posterior(self.target.rows[at])

    def _score(self, weights: Array) -> tuple[Array, Array]:
        """The target's score under (B, N) weights, and its information by Louis's formula."""
        (model,) = self.outcomes
        pieces, size = model.log_rates.shape[1], model.size - len(self.to_slopes)
        # The same slight ridge as in `rates`, for a piece or a level without events.
        ridge = RIDGE * (weights @ self.target.rows.y)[:, None]
        score = ridge * np.hstack([1 + 0 * model.log_rates, -model.beta[:, : size - pieces]])
        information = ridge[..., None] * np.diag(np.arange(size) >= pieces)
        for at, posterior in self._posteriors(len(weights)):
            mean, square = posterior.count_moments(0)[:2]
            score += weights[:, at] @ _counts(model, posterior.rows).T
            for b, own in enumerate(weights[:, at]):
                design = _design(model, posterior.rows, b)
                fitted = design * (own * mean[b])
                complete = fitted @ design.T
                complete[:pieces, :pieces] = np.diag(fitted[:pieces].sum(axis=1))
                score[b] -= fitted.sum(axis=1)
                information[b] += complete - (design * (own * (square - mean**2)[b])) @ design.T
        return score, information

    def in_target(self, weights: Array, effects: Array) -> "UpdatedFit":
        """Fit the outcome model under (B, N) weights, at (B, k) given effects."""
        (model,) = self.outcomes
        pieces, slopes = model.log_rates.shape[1], effects @ self.to_slopes.T

        def at(params: Array) -> UpdatedFit:
            beta = np.hstack([params[:, pieces:], slopes])
            return replace(
                self, outcomes=(replace(model, log_rates=params[:, :pieces], beta=beta),)
            )

        start = np.hstack([model.log_rates, model.beta[:, : len(model.known)]]) + 0 * slopes[:, :1]
        return at(find_root(lambda params, _: at(params)._score(weights), start))

    def refit(self, source: Rows, weights: tuple[Array, ...]) -> "UpdatedFit":
        """Fit again under both samples' weights, and the replicates' given effects."""
        own = self._baseline.refit(source, weights)
        fit = replace(self, categories=own.categories, continuous=own.continuous)
        return fit.in_target(*weights[1:])

    @cached_property
    def information(self) -> Array:
        """Minus the derivative of the estimating equations. A given slope's is just itself."""
        (model,) = self.outcomes
        start, stop = self.places[2].start, self.size - len(self.to_slopes)
        result = np.eye(self.size)
        result[:start, :start] = self._baseline.information
        for at, posterior in self._posteriors():
            rows = posterior.rows
            weighted = _design(model, rows) * self.target.weights[at]

            def mu(cell: DiscreteCell, own: Posterior = posterior) -> Array:
                return np.exp(own.log_mean(0, cell.parts(self.basis, own.rows)))[None, :, 0]

            for place, design, slope in posterior.differentiate(posterior.cells(), mu)[1]:
                result[start:stop, place] += (
                    weighted @ (slope[0] if design is None else design * slope).T
                )
            directly = [own * rows.modifiers for own in posterior.count_moments(0)[2:]]
            result[start:stop, stop:] += weighted @ np.vstack(directly).T
        result[start:stop, start:stop] = self._score(self.target.weights[None])[1][0]
        return result

    def add_influence(self, derivative: Array, source: Sample, values: Sequence[Array]) -> None:
        """Add to the source's, the target's and the given effects' values, in that order."""
        (model,) = self.outcomes
        start, stop = self.places[2].start, self.size - len(self.to_slopes)
        effect = np.linalg.solve(self.information.T, derivative.T).T
        baseline = effect[:, :start] @ self.information[:start, :start]
        self._baseline.add_influence(baseline, source, values)
        values[2][:] += effect[:, stop:] @ self.to_slopes
        for at, posterior in self._posteriors():
            expected = _design(model, posterior.rows) * posterior.count_moments(0)[0]
            values[1][:, at] += effect[:, start:stop] @ (_counts(model, posterior.rows) - expected)


def fit_baseline(
    source: Sample,
    target: Sample,
    basis: Basis,
    categories: ImputerFit,
    to_slopes: Array,
    effects: Array,
    updated: bool,
) -> CompatibleFit | None:
    """Fit the rest of the model beside that of the categories. None if a part has no solution."""
    cohort = replace(target.rows, u=target.rows.u[:0]), target.weights * target.sampling.size
    model = replace(next(RateModel.starts(cohort, cohort)), dispersion=None)
    if updated:  # the confounded fit is a good start
        model = model.refit(cohort[0], target.weights[None])
    fit = UpdatedFit(
        categories=categories,
        continuous=None,
        outcomes=(replace(model, beta=np.append(model.beta, to_slopes @ effects)[None]),),
        basis=basis,
        source=source,
        target=target,
        to_slopes=to_slopes,
    ).with_continuous()  # whose nodes are fine along the given effects
    if fit is None or not updated:
        return fit and fit._baseline
    fit = fit.in_target(target.weights[None], effects[None])
    return fit if np.isfinite(fit.outcomes[0].beta).all() else None
