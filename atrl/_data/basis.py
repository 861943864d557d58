"""Evaluate a formula's unmeasured parts at values that the imputation model proposes."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, reduce
from itertools import product
from typing import Any, NamedTuple

import numpy as np

from atrl._core.arrays import Array, normal_rule
from atrl._core.problem import Rows
from atrl._data.designs import Column, atom_values
from atrl._data.factors import Factor, quoted
from atrl._data.study import Study
from atrl._data.unknowns import Stage, Unknown
from atrl._data.variables import Variable
from atrl._data.whitening import Coordinates
from atrl._errors import DataError, listing

MAX_COMPONENTS = 10_000  # cells times nodes, for each row
GRID_POINTS = {1: 61, 2: 41}  # by the number of variables that need an even grid; then 21
STEP_POINTS = 601  # the error at a step shrinks only as fast as the spacing


def _degree(study: Study, columns: Sequence[Column], unknowns: Sequence[Unknown]) -> float:
    """Give the columns' highest polynomial degree in some unknowns together."""

    def of(factor: Factor) -> float:
        if any(u.direct == factor.code for u in unknowns):
            return 1
        degree = factor.degree([v for u in unknowns for v in u.variables])
        logged = factor.degree([v for u in unknowns if u.transform for v in u.variables])
        return math.inf if logged or (degree and factor.levels is not None) else degree

    factors = study.formulas.factors
    return max(sum(of(factors[code]) for code, _ in column.atoms) for column in columns)


class Grid(NamedTuple):
    """One `normal_rule` for each of the first continuous unknowns."""

    variables: int
    points: int
    reach: float | None = 6.0


def plan_grid(
    study: Study,
    columns: Sequence[Column],
    unknowns: Sequence[Unknown],
    identity_link: bool,
) -> tuple[list[Unknown], Grid]:
    """Put first the unknowns in which the design is not linear, and choose their grid."""
    linear: list[Unknown] = []
    gridded: list[Unknown] = []
    for unknown in reversed(unknowns):
        (linear if _degree(study, columns, [unknown, *linear]) <= 1 else gridded).insert(0, unknown)
    # Under the identity link a design of degree d has moments and scores of degree 2d + 2.
    if identity_link and (degree := _degree(study, columns, unknowns)) < 20:
        return gridded + linear, Grid(len(gridded), int(degree) + 2, None)
    factors = [study.formulas.factors[code] for c in columns for code, _ in c.atoms]
    steps = len(gridded) == 1 and any(
        f.has_steps and f.degree(gridded[0].variables) for f in factors
    )
    return gridded + linear, Grid(
        len(gridded), STEP_POINTS if steps else GRID_POINTS.get(len(gridded), 21)
    )


def check_grid(unknowns: Sequence[Unknown], grid: Grid, stages: Sequence[Stage]) -> None:
    """Refuse an integration that is too large, before anything is allocated."""
    size = grid.points**grid.variables * math.prod(stage.size for stage in stages)
    if size > MAX_COMPONENTS:
        names = [u.label for u in unknowns[: grid.variables]] + [s.label for s in stages]
        raise DataError(
            f"Integrating over {listing(names)} takes {size:,} points for each row; the "
            f"limit is {MAX_COMPONENTS:,}. Use fewer levels or nonlinear terms of "
            "unmeasured variables, or use IW."
        )


@dataclass(frozen=True)
class FormulaBasis:
    """The general `Basis`: transforms, products and categories."""

    study: Study
    columns: tuple[Column, ...]  # the constant, then the unmeasured parts
    coordinates: Coordinates
    unknowns: Sequence[Unknown]  # continuous
    scales: Array  # their (2, q) means and standard deviations
    stages: Sequence[Stage]
    grid: Grid

    def _combinations(self, part: int) -> Array:
        values = normal_rule(self.grid.points, self.grid.reach)[part]
        return np.array(list(product(values, repeat=self.grid.variables))).T

    @cached_property
    def nodes(self) -> Array:
        """Standard normal nodes, a row for each gridded variable."""
        return self._combinations(0)

    @cached_property
    def masses(self) -> Array:
        """The nodes' probabilities."""
        return self._combinations(1).prod(axis=0)

    def refined(self) -> "FormulaBasis | None":
        """Give a finer and wider grid to check this one against, unless it is exact."""
        variables, points, reach = self.grid
        if not variables or reach is None:
            return None
        return replace(self, grid=Grid(variables, 3 * points // 2 + 1, reach + 1))

    def _evaluate(self, factor: Factor, given: dict[Any, Variable], rows: Array) -> Array:
        own = {v: given[v] if v in given else self.study.data[v][rows] for v in factor.variables}
        shape = np.broadcast_shapes(*(variable.values.shape for variable in own.values()))
        flat = {
            name: replace(v, values=np.broadcast_to(v.values, shape).ravel())
            for name, v in own.items()
        }
        values = factor(flat, "the imputed values", hold=True)
        if (outside := ~factor.defined(values)).any():
            # The normal's far tails may leave a transform's domain: hold at the source's ends.
            ends = {name: variable[outside] for name, variable in flat.items()}
            for name in ends.keys() & {u.variables[0] for u in self.unknowns}:
                seen = self.study.data[name].values
                ends[name] = Variable("number", ends[name].values.clip(seen.min(), seen.max()))
            values = values.copy()
            values[..., outside] = factor(ends, "the imputed values", hold=True)
        return values.reshape(*values.shape[:-1], *shape)

    def __call__(self, x: Array, levels: Sequence[Any], rows: Rows) -> Array:
        study, values, given = self.study, {}, {}
        for unknown, standard, mean, sd in zip(self.unknowns, x, *self.scales, strict=True):
            modelled = mean + sd * standard
            given[unknown.variables[0]] = Variable("number", unknown.variable(modelled))
            if unknown.direct:
                values[unknown.direct] = modelled[None]
        codes = {code for column in self.columns for code, _ in column.atoms}
        for stage, level in zip(self.stages, levels, strict=True):
            example = stage.examples[np.atleast_1d(level)]
            names = {name for unknown in stage.unknowns for name in unknown.variables}
            given |= {name: study.data[name][example] for name in names}
            for code in codes:
                if set(study.formulas.factors[code].variables) <= names:
                    values[code] = study.values[code][..., example]
        for code in codes - values.keys():
            values[code] = self._evaluate(study.formulas.factors[code], given, rows.position)
        kept = [
            reduce(np.multiply, (atom_values(a, values[a[0]]) for a in self.columns[j].atoms))
            - self.coordinates.loadings[0, j]
            for j in self.coordinates.keep
        ]
        parts = np.array(np.broadcast_arrays(np.empty((1, 1, 1)), *kept)[1:])
        return np.tensordot(self._forward, parts, 1)

    @cached_property
    def _forward(self) -> Array:
        return self.coordinates.forward

    def change(self, x: Array, step: Array, levels: Sequence[Any], rows: Rows) -> Array:
        """Give ``u(x + step) - u(x)``."""
        return self(x + step, levels, rows) - self(x, levels, rows)

    def _undefined_in_tails(self, factor: Factor, j: int) -> bool:
        unknown, (mean, sd) = self.unknowns[j], self.scales[:, j]
        name, rows = unknown.variables[0], min(self.study.source.stop, 1000)
        # With a pole in reach, the expectation does not exist however rare it is.
        if factor.divides_by(name) and not unknown.transform and abs(mean) < 6 * sd:
            return True
        data = {v: self.study.data[v][:rows] for v in factor.variables}
        for end in (mean - 3.09 * sd, mean + 3.09 * sd):  # 0.1% lies beyond each
            data[name] = Variable("number", unknown.variable(np.full(rows, end)))
            if not factor.defined(factor(data, "the imputed values", hold=True)).all():
                return True
        return False

    def check_domain(self) -> None:
        """Refuse a transform that is undefined on a real share of a normal variable."""
        formulas = self.study.formulas
        codes = sorted({code for column in self.columns for code, _ in column.atoms})
        for (j, unknown), code in product(enumerate(self.unknowns), codes):
            name, factor = unknown.variables[0], formulas.factors[code]
            transforms = code != unknown.direct and name in factor.variables
            if transforms and factor.levels is None and self._undefined_in_tails(factor, j):
                raise DataError(
                    f"{code!r} is undefined at values that a normal model of {unknown.label!r} "
                    f"would impute. If {name!r} is positive, model its log: "
                    f'imputation="np.log({quoted(name)}) ~ {formulas.sides["imputation"].text}".'
                )
