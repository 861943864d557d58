"""``E*`` of the prediction, with a variable set to one value for everyone."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from atrl._core.arrays import Array
from atrl._core.influence import Influence
from atrl._core.rows import Basis, Levels, LinearBasis, Rows
from atrl._core.sampling import Sampling
from atrl._covariance.influence import influence_of_mean
from atrl._covariance.statistic import Replicates, Statistic, row_weights
from atrl._equations.family import EstimatingEquations, RowFunction, SolvedEquations
from atrl._equations.mixture import Component
from atrl._equations.terms import Nuisances, RowWeights, WeightedChunk, weighted_chunks
from atrl._errors import DataError
from atrl._families.glm import GeneralisedLinear, LinkMoments, ScoreMoments
from atrl._formula.designs import Column
from atrl._frames.labels import Name
from atrl._frames.variables import Variable
from atrl._prepare.basis import ImputedFactors, column_values
from atrl._prepare.model import PreparedModel


@dataclass(frozen=True)
class WholeDesign:
    """A `Basis` whose parts are all the regression's columns, in the user's units."""

    columns: tuple[Column, ...]
    known: Mapping[str, Array]  # the factors that need no imputing, by position
    imputed: ImputedFactors | None
    nodes: Array
    masses: Array

    @classmethod
    def of(cls, prepared: PreparedModel, setting: Mapping[Name, Variable]) -> "WholeDesign":
        """Make it with some variables set, each to its one value."""
        encoded = prepared.encoded
        formulas = encoded.formulas
        everyone = np.zeros(encoded.in_target.stop, dtype=int)
        fixed = {name: value[everyone] for name, value in setting.items()}
        known: dict[str, Array] = {}
        for code in formulas.regression_codes:
            factor = encoded.factors[code]
            borrowed = [v for v in factor.variables if v in formulas.unmeasured]
            if not fixed.keys() & factor.variables:
                known |= {} if borrowed else {code: encoded.values[code]}
            elif set(borrowed) <= fixed.keys():
                data = {v: fixed[v] if v in fixed else encoded.data[v] for v in factor.variables}
                known[code] = factor.on_new_rows(data, "the values asked for")
            elif fixed.keys() & borrowed:
                raise DataError(
                    f"{code!r} joins several borrowed variables, so one cannot be set by itself. "
                    "Write it as an interaction if you can."
                )
        columns = prepared.design.columns
        rest = [Column("", tuple(a for a in c.atoms if a[0] not in known)) for c in columns]
        if not any(column.atoms for column in rest):
            return cls(columns, known, None, LinearBasis.nodes, LinearBasis.masses)
        imputed = ImputedFactors.of(encoded, prepared.imputed, rest)
        imputed = replace(
            imputed, shared={v: fixed.get(v, own) for v, own in imputed.shared.items()}
        )
        grid = prepared.equations.basis
        return cls(columns, known, imputed, grid.nodes, grid.masses)

    def __call__(self, x: Array, levels: Levels, rows: Rows) -> Array:
        """The (p, K, B, n) columns."""
        values = {} if self.imputed is None else self.imputed(x, levels, rows)
        values |= {code: own[..., rows.position] for code, own in self.known.items()}
        parts = [column_values(column, values) if column.atoms else 1.0 for column in self.columns]
        return np.array(np.broadcast_arrays(np.empty((1, 1, len(rows))), *parts)[1:], dtype=float)

    def change(self, x: Array, step: Array, levels: Levels, rows: Rows) -> Array:
        """``u(x + step) - u(x)``."""
        return self(x + step, levels, rows) - self(x, levels, rows)

    def refined(self) -> None:
        """There is no finer quadrature grid: the fit has checked this one."""


def with_basis(equations: EstimatingEquations, basis: Basis) -> EstimatingEquations:
    """Put in another basis, and the source's observed values of it."""
    rows = equations.source.rows
    u = basis(rows.x[:, None, None], rows.codes, rows)[:, 0, 0]
    return replace(equations, basis=basis, source=equations.source.with_columns(u=u))


@dataclass(frozen=True)
class _Centred:
    """The moments of a prediction less its group's mean."""

    moments: LinkMoments
    centre: Array

    def mean(self) -> Array:
        return self.moments.mean() - self.centre

    def first(self, j: int) -> Array:
        return self.moments.first(j)

    def second(self, i: int, j: int) -> Array:
        return self.moments.second(i, j)


@dataclass(frozen=True)
class GroupPrediction(RowFunction):
    """The prediction, or its slope, within each group."""

    family: GeneralisedLinear
    params: Array  # (B, p)
    order: int
    groups: Array  # (G, all positions) indicators
    centres: Array | None = None  # (G,)

    def link_moments(self, chunk: WeightedChunk, law: Component) -> LinkMoments:
        """The expectations within one component."""
        rows = chunk.rows
        theta = np.zeros((1 + self.params.shape[1], len(self.params), len(rows)))
        theta[1:] = self.params.T[..., None]
        # Without its person-time, a count's prediction is a rate.
        if rows.offset is not None and not self.family.person_time:
            theta[0] = rows.offset
        return LinkMoments(ScoreMoments(law, theta, 0.0, self.family), self.order)

    def moments(self, chunk: WeightedChunk, law: Component) -> _Centred:
        """The same about the groups' means, which linearises a ratio of totals."""
        assert self.centres is not None
        return _Centred(
            self.link_moments(chunk, law), self.centres @ self.groups[:, chunk.rows.position]
        )

    def expand_to_design(self, chunk: WeightedChunk, values: Array) -> Array:
        """Put each row's value in its own group."""
        return self.groups[:, chunk.rows.position] * values[0]

    def design_products(self, chunk: WeightedChunk, values: Array, design: Array) -> Array:
        """``expand_to_design(chunk, values) @ design.T``."""
        return self.expand_to_design(chunk, values) @ design.T

    def averages(
        self, equations: EstimatingEquations, nuisances: Nuisances, weights: RowWeights
    ) -> tuple[Array, Array, Array]:
        """The (B, G) means, the groups' shares, and the first replicate's (G, p) gradient."""
        totals, shares = np.zeros((2, len(self.params), len(self.groups)))
        gradient = np.zeros((len(self.groups), self.params.shape[1]))
        for chunk in weighted_chunks(equations, nuisances, weights):
            groups = self.groups[:, chunk.rows.position]
            shares += 0 if chunk.is_correction else chunk.weights @ groups.T
            for sign, law in chunk.distributions():
                moments = self.link_moments(chunk, law)
                totals += sign * (law.average(moments.mean())[0] * chunk.weights) @ groups.T
                if len(self.params) == 1:
                    gradient += (
                        sign * (groups * chunk.weights) @ law.average(moments.gradient())[1:, 0].T
                    )
        return totals / shares, shares, gradient / shares[0, :, None]


@dataclass(frozen=True)
class AveragePredictions:
    """A `Statistic`: the mean prediction in the target, by setting and then by group."""

    repeats: list[SolvedEquations]
    designs: list[WholeDesign]  # one for each setting
    coefficients: Statistic
    function: GroupPrediction  # at the fitted coefficients

    def _at_fit(self, solved: SolvedEquations, design: WholeDesign) -> tuple[Array, Array, Array]:
        equations = with_basis(solved.equations, design)
        return self.function.averages(equations, solved.nuisances, equations.weights)

    @cached_property
    def _fitted(self) -> list[list[tuple[Array, Array, Array]]]:
        return [
            [self._at_fit(solved, design) for design in self.designs] for solved in self.repeats
        ]

    @property
    def value(self) -> Array:
        """The means."""
        return np.mean(
            [np.hstack([means[0] for means, _, _ in own]) for own in self._fitted], axis=0
        )

    @property
    def samplings(self) -> dict[str, Sampling]:
        """How each sample was drawn."""
        return self.coefficients.samplings

    def influences(self) -> list[Influence]:
        """The influence values: those of the averaging, and those of the coefficients."""
        results = []
        for solved, fitted, of_params in zip(
            self.repeats, self._fitted, self.coefficients.influences(), strict=True
        ):
            parts = []
            for design, (means, shares, gradient) in zip(self.designs, fitted, strict=True):
                equations = with_basis(solved.equations, design)
                function = replace(self.function, centres=means[0])
                direct = influence_of_mean(
                    equations, solved.nuisances, [function], np.diag(1 / shares[0])
                )
                parts.append(direct + gradient @ of_params)
            results.append(Influence.stack(parts))
        return results

    def split_deviations(self) -> Array:
        """How far each repeat moves the means, through its nuisances and its coefficients."""
        each = [
            np.hstack([means[0] + gradient @ moved for means, _, gradient in fitted])
            for fitted, moved in zip(
                self._fitted, self.coefficients.split_deviations(), strict=True
            )
        ]
        return each - np.mean(each, axis=0)

    def replicate(self, weights: Replicates) -> Array:
        """The means with every model fitted again."""
        (solved,) = self.repeats
        own = row_weights(solved, weights)
        nuisances = solved.nuisances.refit(solved.equations, own)
        function = replace(self.function, params=self.coefficients.replicate(weights))
        each = (with_basis(solved.equations, design) for design in self.designs)
        return np.hstack([function.averages(equations, nuisances, own)[0] for equations in each])
