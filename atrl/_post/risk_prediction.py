"""The risks of new people by a given time."""

from dataclasses import dataclass

import numpy as np

from atrl._core.arrays import Array
from atrl._core.influence import Influence
from atrl._core.sampling import Sampling
from atrl._covariance.influence import Linearisation
from atrl._covariance.statistic import Replicates, Statistic
from atrl._errors import DataError, counted
from atrl._fitting.analysis import FittedAnalysis
from atrl._fitting.combining import Estimate
from atrl._fitting.estimate import FittedModel
from atrl._formula.encoding import EncodedRows
from atrl._post.incidence import Incidence
from atrl._post.risks import INTERVALS, HazardModel, interval_ends
from atrl._prepare.follow_up import follow_up
from atrl._prepare.people import spell_view


@dataclass(frozen=True)
class _HazardParameters:
    """A `Statistic`: for each kind of event, some strata's increments and then the coefficients."""

    models: list[HazardModel]
    coefficients: Statistic
    strata: Array
    shift: Array  # from the fit's own centre to the one that the increments are for

    def _scales(self, model: HazardModel) -> Array:
        return np.exp(model.named @ self.shift)

    def _of(self, model: HazardModel) -> Array:
        parts = []
        for hazard, named, scale in zip(
            model.hazards, model.named, self._scales(model), strict=True
        ):
            increments = hazard.increments[..., self.strata].transpose(1, 0, 2)
            parts += [increments.reshape(len(named), -1) * scale[:, None], named]
        return np.hstack(parts)

    @property
    def value(self) -> Array:
        return np.mean([self._of(model)[0] for model in self.models], axis=0)

    @property
    def samplings(self) -> dict[str, Sampling]:
        return self.coefficients.samplings

    def _expanded(self, model: HazardModel) -> tuple[Linearisation, Array]:
        kinds, _, p = model.named.shape
        values = self._of(model).reshape(kinds, -1)
        size = values.shape[1] - p
        by_hazard = np.zeros((kinds, *values.shape, len(model.ends), model.hazards[0].n_strata))
        by_params = np.zeros((kinds, *values.shape, p))
        interval, stratum = np.divmod(np.arange(size), len(self.strata))
        for kind, scale in enumerate(self._scales(model)[:, 0]):
            by_hazard[kind, kind, np.arange(size), interval, self.strata[stratum]] = scale
            by_params[kind, kind] = np.vstack(
                [np.outer(values[kind, :size], self.shift), np.eye(p)]
            )
        expansion = Linearisation(model.solved.equations, model.nuisances, values.size)
        by_cell = by_hazard.reshape(kinds, values.size, len(model.ends), -1)
        return expansion, model.linearise(expansion, by_cell, by_params.reshape(kinds, -1, p))

    def influences(self) -> list[Influence]:
        each = zip(map(self._expanded, self.models), self.coefficients.influences(), strict=True)
        return [expansion.influence() + slopes @ own for (expansion, slopes), own in each]

    def split_deviations(self) -> Array:
        each = np.array([self._of(model)[0] for model in self.models])
        for own, model, moved in zip(
            each, self.models, self.coefficients.split_deviations(), strict=True
        ):
            own += self._expanded(model)[1] @ moved if moved.any() else 0
        return each - each.mean(axis=0)

    def replicate(self, weights: Replicates) -> Array:
        return self._of(self.models[0].refit(weights, self.coefficients))


def _numbers_of(fit: FittedModel, strata: Array) -> Array:
    """The fit's number for each of some strata, which are columns of their factors' codes."""
    encoded = spell_view(fit.encoded)
    times = follow_up(encoded)
    assert times is not None
    at = encoded.in_target if fit.prepared.equations.imputed else encoded.in_source
    numbers, first = np.unique(times.stratum[at], return_index=True)
    codes = [encoded.values[code][at][first] for code in encoded.formulas.special.strata]
    known = dict(zip(zip(0 * first, *codes, strict=True), numbers, strict=True))
    if lacking := sum(tuple(stratum) not in known for stratum in strata.T):
        raise DataError(
            f"The new rows have {counted(lacking, 'group')} of strata() in which the target has "
            "nobody, and so no baseline hazard. Give them strata of the target."
        )
    return np.array([known[tuple(stratum)] for stratum in strata.T])


def predicted_risks(
    analysis: FittedAnalysis, new: EncodedRows, design: Array, offset: Array, time: float
) -> tuple[Array, Array, Estimate]:
    """Each new row's risk, its gradient in the model's parameters, and their estimate."""
    prepared = analysis.first.prepared
    codes = [np.zeros(len(new), int), *(new.values[c] for c in prepared.formulas.special.strata)]
    strata, own = np.unique(codes, axis=1, return_inverse=True)
    own = own.ravel()
    ends = interval_ends(prepared, np.array([time]), max(INTERVALS // strata.shape[1], 8))
    centre = prepared.centre

    def parameters(fit: FittedModel) -> Statistic:
        models, shift = HazardModel.each_repeat(fit, ends), centre - fit.prepared.centre
        return _HazardParameters(models, fit.coefficients, _numbers_of(fit, strata), shift)

    estimate = analysis.estimate(parameters)
    design = design - centre[:, None]
    size = len(ends) * strata.shape[1]
    kinds = estimate.value.reshape(-1, size + len(centre))
    incidence = Incidence(
        [kind[:size].reshape(len(ends), -1)[:, own] for kind in kinds],
        [np.exp(kind[size:] @ design + offset) for kind in kinds],
    )
    in_stratum = own == np.arange(strata.shape[1])[:, None]
    gradient = []
    for kind, (within, later) in enumerate(incidence.slopes):
        by_hazard = (0 * later if within is None else within) - later[-1]
        gradient += [(by_hazard[:, None] * in_stratum).reshape(size, -1)]
        gradient += [incidence.by_predictor(kind)[-1] * design]
    return incidence.risk[-1], np.vstack(gradient), estimate
