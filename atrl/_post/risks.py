"""Absolute risks from a Cox model: ``E*`` of each person's risk, with a variable set for all."""

from dataclasses import dataclass, replace
from functools import cached_property
from itertools import product

import numpy as np

from atrl._core.arrays import Array, normal_rule
from atrl._core.influence import Influence
from atrl._core.rows import Rows
from atrl._core.sampling import Sampling
from atrl._covariance.influence import Linearisation
from atrl._covariance.statistic import Replicates, Statistic, row_weights
from atrl._equations.family import RowFunction, SolvedEquations, solve
from atrl._equations.mixture import Component
from atrl._equations.terms import Nuisances, RowWeights, WeightedChunk, weighted_chunks
from atrl._errors import DataError, EstimationError
from atrl._fitting.estimate import FittedModel
from atrl._post.averages import WholeDesign, with_basis
from atrl._post.hazards import BaselineHazard, event_times, for_competing_event
from atrl._post.incidence import Incidence
from atrl._prepare.basis import MAX_COMPONENTS
from atrl._prepare.model import PreparedModel

# With a competing event, a risk is built up interval by interval. Each event time ends one, while
# rows times intervals stay below this. Beyond, a few dozen move it by a hundredth of its error.
EXACT = 2**22
INTERVALS = 48
# The averaging's own error is smooth in time, so it is found at a few times and interpolated.
KNOTS = 8


def interval_ends(prepared: PreparedModel, times: Array, most: int = INTERVALS) -> Array:
    """The times asked for, and any others at which the risk is to be built up."""
    if prepared.formulas.special.competing is None:
        return np.unique(times)
    events = event_times(prepared.target if prepared.equations.imputed else prepared.source)
    events = events[events < times.max()]
    ends = np.unique(events)
    if len(ends) > most and len(ends) * prepared.encoded.in_target.stop * INTERVALS > EXACT * most:
        ends = np.quantile(events, np.linspace(0, 1, max(most - len(times), 2), endpoint=False)[1:])
    return np.union1d(ends, times)


def with_full_grid(design: WholeDesign, prepared: PreparedModel) -> WholeDesign:
    """A design that has quadrature nodes for every normal variable, as a risk is not linear."""
    imputer = prepared.choices.imputer
    rest = len(prepared.imputed.continuous) - len(design.nodes)
    if imputer is None or imputer.uses_outcome_model or not rest:
        return design
    rule = normal_rule({1: 15, 2: 7}.get(rest, 3))
    if len(rule[0]) ** rest * len(design.masses) > MAX_COMPONENTS:
        raise DataError("Risks take too many points with this imputation. Leave out imputation=.")
    nodes, masses = (np.array(list(product(own, repeat=rest))).T for own in rule)
    nodes = np.vstack(
        [np.repeat(design.nodes, nodes.shape[1], 1), np.tile(nodes, len(design.masses))]
    )
    return replace(design, nodes=nodes, masses=np.outer(design.masses, masses.prod(axis=0)).ravel())


@dataclass(frozen=True)
class HazardModel:
    """A fit's coefficients and baseline hazards, for each kind of event."""

    solved: SolvedEquations
    competing: SolvedEquations | None
    nuisances: Nuisances
    weights: RowWeights
    params: Array  # (kinds, B, p), whitened
    to_original: Array
    ends: Array

    @classmethod
    def each_repeat(cls, fit: FittedModel, ends: Array) -> list["HazardModel"]:
        """Solve for any competing event, with the same nuisance models."""
        special = fit.prepared.formulas.special
        models = []
        for solved in fit.repeats:
            equations, nuisances = solved.equations, solved.nuisances
            params, competing = [fit.coefficients.value], None
            if special.competing is not None:
                competing = solve(for_competing_event(equations, bool(special.entry)), nuisances)
                params.append(competing.params)
                if not competing.converged:
                    raise EstimationError(
                        f"The Cox regression of the competing event {special.competing!r} does not "
                        "converge. Usually some level has no such event: merge levels or remove "
                        "terms."
                    )
            arguments = equations.weights, np.array(params)[:, None], fit.prepared.to_original, ends
            models.append(cls(solved, competing, nuisances, *arguments))
        return models

    @cached_property
    def hazards(self) -> list[BaselineHazard]:
        """Each kind's baseline hazard."""
        kinds = filter(None, (self.solved, self.competing))
        return [
            BaselineHazard(own.equations, self.nuisances, self.weights, params, self.ends)
            for own, params in zip(kinds, self.params, strict=True)
        ]

    @cached_property
    def named(self) -> Array:
        """The (kinds, B, p) coefficients in the user's units."""
        return self.params @ self.to_original.T

    def refit(self, weights: Replicates, coefficients: Statistic) -> "HazardModel":
        """Fit every model again, in some replicates."""
        own = row_weights(self.solved, weights)
        nuisances = self.nuisances.refit(self.solved.equations, own)
        params = [coefficients.replicate(weights)]
        if self.competing is not None:
            params.append(self.competing.solve_again(nuisances, own, self.competing.params).sum(0))
        return replace(self, nuisances=nuisances, weights=own, params=np.array(params))

    def linearise(self, expansion: Linearisation, by_hazard: Array, by_params: Array) -> Array:
        """Add the expansion of some functions, from their derivatives for each kind of event.

        Their slopes in the regression's own whitened coefficients are left out, and returned.
        """
        slopes = [
            hazard.linearise(expansion, gradient) + direct @ self.to_original
            for hazard, gradient, direct in zip(self.hazards, by_hazard, by_params, strict=True)
        ]
        for sign, part in self.competing.signed_parts if self.competing else ():
            expansion.add_coefficients(part, sign * slopes[1])
        return slopes[0]


@dataclass(frozen=True)
class _AtNodes:
    """A function's values, where every variable is on the grid."""

    values: Array

    def mean(self) -> Array:
        return self.values

    def first(self, j: int) -> Array:
        raise AssertionError("no variable is left to integrate in closed form")

    def second(self, i: int, j: int) -> Array:
        return self.first(i)


@dataclass(frozen=True)
class _Risk(RowFunction):
    """A person's risk at some of the intervals' ends, within each group."""

    named: Array  # (kinds, B, p)
    centre: Array
    increments: list[Array]  # each kind's (J, B, strata)
    groups: Array  # (G, all positions) indicators
    at: Array  # those ends
    means: Array | None = None  # (G, those ends)

    def incidence(self, rows: Rows, law: Component) -> Incidence:
        predictors = np.einsum("cbp,pkbn->ckbn", self.named, law.mean, optimize=True)
        predictors = predictors + (rows.offset - (self.named @ self.centre)[:, None, :, None])
        strata = rows.times[2].astype(int) if self.increments[0].shape[2] > 1 else slice(1)
        own = [increments[:, None, :, strata] for increments in self.increments]
        return Incidence(own, list(np.exp(np.minimum(predictors, 300))))

    def moments(self, chunk: WeightedChunk, law: Component) -> _AtNodes:
        assert self.means is not None
        centres = self.means.T @ self.groups[:, chunk.rows.position]
        return _AtNodes(self.incidence(chunk.rows, law).risk[self.at] - centres[:, None, None])

    def expand_to_design(self, chunk: WeightedChunk, values: Array) -> Array:
        return (self.groups[:, None, chunk.rows.position] * values).reshape(-1, values.shape[-1])

    def design_products(self, chunk: WeightedChunk, values: Array, design: Array) -> Array:
        return self.expand_to_design(chunk, values) @ design.T

    def totals(self, chunk: WeightedChunk, values: Array) -> Array:
        sums = values @ self.groups[:, chunk.rows.position].T
        return sums.transpose(2, 0, 1).reshape(-1, values.shape[1])


@dataclass(frozen=True)
class _Averages:
    """The mean risks under one setting, by group and time, and a single fit's derivatives."""

    means: Array  # (B, G, T)
    shares: Array  # (G,)
    by_hazard: Array  # (kinds, G T, J, strata)
    by_params: Array  # (kinds, G T, p)


def _averages(model: HazardModel, design: WholeDesign, risk: _Risk, slopes: bool) -> _Averages:
    kinds, count, p = model.named.shape
    size, _, n_strata = risk.increments[0].shape
    n_groups = len(risk.groups)
    totals = np.zeros((count, n_groups, size))
    shares = np.zeros((count, n_groups))
    by_stratum = np.zeros((kinds, 2, size, n_groups * n_strata))
    by_params = np.zeros((kinds, size, n_groups * p))
    equations = with_basis(model.solved.equations, design)
    for chunk in weighted_chunks(equations, model.nuisances, model.weights):
        rows = chunk.rows
        groups = risk.groups[:, rows.position]
        shares += 0 if chunk.is_correction else chunk.weights @ groups.T
        for sign, law in chunk.distributions():
            incidence = risk.incidence(rows, law)
            weights = sign * chunk.weights
            totals += np.einsum(
                "jbn,bn,gn->bgj", law.average(incidence.risk), weights, groups, optimize=True
            )
            if not slopes:
                continue
            in_stratum = rows.times[2] == np.arange(n_strata)[:, None]
            cells = (groups[:, None] * in_stratum).reshape(-1, len(rows)) * weights
            columns = (law.mean[:, :, 0] - risk.centre[:, None, None]) * (
                law.probability[:, 0] * weights
            )
            columns = (groups[:, None, None] * columns).reshape(n_groups * p, -1)
            for kind, pair in enumerate(incidence.slopes):
                for total, values in zip(by_stratum[kind], pair, strict=True):
                    total += 0 if values is None else law.average(values)[:, 0] @ cells.T
                shape = size, columns.shape[1] // len(rows), 1, len(rows)
                by_predictor = np.broadcast_to(incidence.by_predictor(kind), shape)
                by_params[kind] += by_predictor.reshape(size, -1) @ columns.T
    within, later = by_stratum.reshape(kinds, 2, size, n_groups, n_strata).transpose(1, 0, 3, 2, 4)
    so_far = np.arange(size) <= risk.at[:, None]
    by_hazard = (within[:, :, None] - later[:, :, risk.at, None]) * so_far[..., None]
    by_params = by_params.reshape(kinds, size, n_groups, p).transpose(0, 2, 1, 3)[:, :, risk.at]
    return _Averages(
        totals[..., risk.at] / shares[..., None],
        shares[0],
        (by_hazard / shares[0, :, None, None, None]).reshape(kinds, -1, size, n_strata),
        (by_params / shares[0, :, None, None]).reshape(kinds, -1, p),
    )


def _at_knots(risk: _Risk, averages: _Averages) -> tuple[_Risk, Array]:
    """The function at a few times, and the matrix that interpolates its means at all."""
    means = averages.means[0]
    knots = np.unique(np.linspace(0, len(risk.at) - 1, KNOTS).round().astype(int))
    size = len(risk.increments[0])
    every = size if len(risk.increments) == 1 else max(size // (2 * KNOTS), 1)
    kept = np.union1d(risk.at[knots], np.arange(size)[every - 1 :: every])
    starts = np.append(0, kept[:-1] + 1)
    merged = [np.add.reduceat(own[: kept[-1] + 1], starts) for own in risk.increments]
    level = np.maximum.accumulate(averages.shares @ means) + 1e-12 * np.arange(len(risk.at))
    between = np.array([np.interp(level, level[knots], one) for one in np.eye(len(knots))]).T
    between[~means.any(axis=0)] = 0  # before the first event
    coarse = replace(
        risk, increments=merged, at=kept.searchsorted(risk.at[knots]), means=means[:, knots]
    )
    return coarse, np.kron(np.diag(1 / averages.shares), between)


@dataclass(frozen=True)
class StandardisedRisks:
    """A `Statistic`: the target's mean risk by setting, then by group, and then by time."""

    models: list[HazardModel]  # one for each repeat of cross-fitting
    coefficients: Statistic  # whitened
    designs: list[WholeDesign]  # one for each setting
    centre: Array
    groups: Array
    times: Array

    def _risk(self, model: HazardModel) -> _Risk:
        increments = [hazard.increments for hazard in model.hazards]
        return _Risk(
            model.named, self.centre, increments, self.groups, model.ends.searchsorted(self.times)
        )

    @cached_property
    def _fitted(self) -> list[list[_Averages]]:
        return [
            [_averages(m, own, self._risk(m), True) for own in self.designs] for m in self.models
        ]

    @property
    def _each(self) -> Array:
        return np.array([np.ravel([own.means for own in fitted]) for fitted in self._fitted])

    @property
    def value(self) -> Array:
        """The risks."""
        return self._each.mean(axis=0)

    @property
    def samplings(self) -> dict[str, Sampling]:
        """How each sample was drawn."""
        return self.coefficients.samplings

    def _expanded(self, index: int, setting: int) -> tuple[Linearisation, Array]:
        model, averages = self.models[index], self._fitted[index][setting]
        expansion = Linearisation(model.solved.equations, model.nuisances, averages.means.size)
        function, bread = _at_knots(self._risk(model), averages)
        expansion.add(with_basis(model.solved.equations, self.designs[setting]), [function], bread)
        return expansion, model.linearise(expansion, averages.by_hazard, averages.by_params)

    def influences(self) -> list[Influence]:
        """The influence values: of the averaging, the baseline hazards and the coefficients."""
        results = []
        for index, of_params in enumerate(self.coefficients.influences()):
            expanded = (self._expanded(index, setting) for setting in range(len(self.designs)))
            parts = [expansion.influence() + slopes @ of_params for expansion, slopes in expanded]
            results.append(Influence.stack(parts))
        return results

    def split_deviations(self) -> Array:
        """How far each repeat moves the risks, through its nuisances and its coefficients."""
        each = self._each
        for index, moved in enumerate(self.coefficients.split_deviations()):
            if moved.any():
                each[index] += np.hstack(
                    [self._expanded(index, s)[1] @ moved for s in range(len(self.designs))]
                )
        return each - each.mean(axis=0)

    def replicate(self, weights: Replicates) -> Array:
        """The risks with every model fitted again."""
        model = self.models[0].refit(weights, self.coefficients)
        each = [_averages(model, own, self._risk(model), False).means for own in self.designs]
        return np.hstack([means.reshape(len(means), -1) for means in each])
