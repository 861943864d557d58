"""The parametric imputation model: a chain of multinomials, then a normal regression.

Each stage of the chain has the imputation design and the earlier stages' levels as its
predictors, and the continuous variables have all of them.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import product

import numpy as np

from atrl._core.arrays import Array, chunks
from atrl._core.rows import Basis, Levels, Rows
from atrl._nuisance.law import NormalCell, PredictorSlope
from atrl._nuisance.multinomial import (
    fit_multinomial,
    indicators,
    linear_predictors,
    multinomial_equation,
    probabilities,
)
from atrl._nuisance.normal import NormalFit, fit_normal, or_constant


def given(rows: Rows, levels: Levels, sizes: Sequence[int]) -> Array:
    """Extend the imputation design by the first stages' levels, fixed or row by row."""
    extra = [
        indicators(np.broadcast_to(level, len(rows)), size)
        for level, size in zip(levels, sizes, strict=False)
    ]
    return np.vstack([rows.imputation, *extra]) if extra else rows.imputation


@dataclass(frozen=True)
class ImputerFit:
    """A fitted model. The normal part's parameters come first, then each stage's."""

    normal: NormalFit
    stages: tuple[Array, ...]  # (B, L - 1, k) log odds coefficients

    @property
    def sizes(self) -> tuple[int, ...]:
        """The number of levels in each stage."""
        return tuple(params.shape[1] + 1 for params in self.stages)

    @property
    def size(self) -> int:
        """The number of parameters."""
        return self.normal.size + sum(params[0].size for params in self.stages)

    @property
    def converged(self) -> bool:
        """Whether every part has a maximum likelihood fit."""
        return all(np.isfinite(part).all() for part in (self.normal.root, *self.stages))

    def place(self, stage: int, level: int) -> slice:
        """Locate the log odds coefficients of a level, from 1, among the parameters."""
        k = self.stages[stage].shape[2]
        start = self.normal.size + sum(params[0].size for params in self.stages[:stage])
        return slice(start + (level - 1) * k, start + level * k)

    def stage(self, rows: Rows, levels: Levels) -> tuple[Array, Array]:
        """The design and (B, L, n) probabilities of the stage after these levels."""
        design = given(rows, levels, self.sizes)
        return design, probabilities(linear_predictors(self.stages[len(levels)], design))

    def chain(
        self, rows: Rows, levels: tuple[int, ...] = (), chance: Array | float = 1.0
    ) -> Iterator[tuple[tuple[int, ...], Array]]:
        """Each combination of levels that begins with these, and its (B, n) probability."""
        if len(levels) == len(self.stages):
            yield levels, np.atleast_2d(chance)
            return
        p = self.stage(rows, levels)[1]
        for level in range(p.shape[1]):
            yield from self.chain(rows, (*levels, level), chance * p[:, level])

    def cells(self, rows: Rows) -> Iterator[NormalCell]:
        """The conditional distribution on these rows, cell by cell."""
        sd = self.normal.sd(rows.variance).transpose(1, 0, 2)
        gamma = self.normal.gamma.transpose(1, 0, 2)
        for levels, chance in self.chain(rows):
            mean = linear_predictors(gamma, given(rows, levels, self.sizes))
            yield NormalCell(levels, chance, mean, sd, self.normal.root)

    def log_odds_slopes(
        self, rows: Rows, values: Mapping[tuple[int, ...], Array]
    ) -> Iterator[PredictorSlope]:
        """Differentiate the sum over cells of ``values[cell] * log P(cell)``."""
        for stage in range(len(self.stages)):
            totals: dict[tuple[int, ...], dict[int, Array]] = {}  # by earlier levels, then its own
            for levels, value in values.items():
                own = totals.setdefault(levels[:stage], {})
                own[levels[stage]] = own.get(levels[stage], 0) + value
            for earlier, own in totals.items():
                design, p = self.stage(rows, earlier)
                everything = sum(own.values())
                for level in range(1, p.shape[1]):
                    slope = own[level] - p[0, level] * everything
                    yield PredictorSlope(self.place(stage, level), design, slope)

    def normal_slopes(
        self, rows: Rows, cell: NormalCell, first: Array, second: Array
    ) -> Iterator[PredictorSlope]:
        """Differentiate ``E[f | cell]``, for any f, by the identity ``E[f * score]``.

        Takes ``first = E[f e]`` and ``second = E[f (e e' - I)]`` for the cell's standard
        normal e, with the axes of e leading.
        """
        normal = self.normal
        unmix = np.linalg.inv(cell.root[0])
        by_mean = np.einsum("ij,i...->j...", unmix, first)
        by_correlation = np.einsum("ij,i...->j...", unmix, second)
        by_correlation = np.einsum("ij,ki...->jk...", unmix, by_correlation)
        design = given(rows, cell.levels, self.sizes)
        g = or_constant(rows.variance)
        for j, row in enumerate(normal.correlation):
            mean, variance = normal.places(j)
            yield PredictorSlope(mean, design, by_mean[j] / cell.sd[j])
            yield PredictorSlope(variance, g, np.einsum("i,i...", row / 2, by_correlation[j]))
        for at, pair in enumerate(normal.pairs, normal.size - len(normal.pairs)):
            yield PredictorSlope(slice(at, at + 1), np.ones((1, len(rows))), by_correlation[pair])

    def probability_slopes(
        self, rows: Rows, value: Callable[[tuple[int, ...]], Array]
    ) -> Iterator[PredictorSlope]:
        """Differentiate the mean of a function of the levels."""
        return self.log_odds_slopes(rows, {own: p * value(own) for own, p in self.chain(rows)})

    def mean_slopes(self, rows: Rows, j: int, factors: Sequence[Array]) -> Iterator[PredictorSlope]:
        """Differentiate the sum over cells of a factor times variable j's mean."""
        for levels, factor in zip(every_cell(self.sizes), factors, strict=True):
            yield PredictorSlope(self.normal.places(j)[0], given(rows, levels, self.sizes), factor)

    def scores(self, rows: Rows) -> Array:
        """Each source row's score for every parameter."""
        design = given(rows, rows.codes, self.sizes)
        normal = self.normal.scores(design, rows.variance, rows.x)
        stages = []
        for stage, size in enumerate(self.sizes):
            design, p = self.stage(rows, rows.codes[:stage])
            residuals = indicators(rows.codes[stage], size) - p[0, 1:]
            stages += [design * residual for residual in residuals]
        return np.vstack([normal, *stages]) if stages else normal

    def information(self, rows: Rows, weights: Array) -> Array:
        """The observed information: minus the derivative of the scores' weighted sum."""
        result = np.zeros((self.size, self.size))
        first = slice(self.normal.size)
        for part in chunks(len(rows)):
            some = rows[part]
            a = weights[part]
            design = given(some, some.codes, self.sizes)
            result[first, first] += self.normal.information(design, some.variance, some.x, a)
            for stage, params in enumerate(self.stages):
                start = self.place(stage, 1).start
                at = slice(start, start + params[0].size)
                design = given(some, some.codes[:stage], self.sizes)
                codes = some.codes[stage]
                result[at, at] += multinomial_equation(params, design, codes, a[None], True)[1][0]
        return result

    def refit(self, source: Rows, weights: tuple[Array, ...]) -> "ImputerFit":
        """Fit again under both samples' (B, n) weights."""
        return fit_imputer(source, self.sizes, weights[0], self)

    def n_nodes(self, basis: Basis) -> int:
        """The number of quadrature nodes in each cell."""
        return len(basis.masses)


def every_cell(sizes: Sequence[int]) -> list[tuple[int, ...]]:
    """The combinations of levels, in the order of `ImputerFit.cells`."""
    return list(product(*map(range, sizes)))


def fit_imputer(
    rows: Rows, sizes: Sequence[int], weights: Array, start: ImputerFit | None = None
) -> ImputerFit:
    """Fit every part by maximum likelihood on source rows, under (B, n) weights."""
    stages = tuple(
        fit_multinomial(
            given(rows, rows.codes[:stage], sizes),
            rows.codes[stage],
            size,
            weights,
            start.stages[stage] if start else None,
        )
        for stage, size in enumerate(sizes)
    )
    design = given(rows, rows.codes, sizes)
    if len(rows.x):
        first = start.normal if start else None
        normal = fit_normal(design, rows.variance, rows.x, weights, first)
    else:
        normal = NormalFit(*(np.zeros((len(weights), 0, k)) for k in (len(design), 1, 0)))
    return ImputerFit(normal, stages)
