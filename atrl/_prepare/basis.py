"""Evaluate a formula's unmeasured parts at values that the imputation model proposes."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, reduce
from itertools import product
from typing import NamedTuple

import numpy as np

from atrl._core.arrays import Array, normal_rule
from atrl._core.rows import Levels, Rows
from atrl._errors import DataError, listing
from atrl._formula.designs import Column, atom_values
from atrl._formula.factors import Factor, quoted
from atrl._frames.labels import Name
from atrl._frames.variables import Variable
from atrl._prepare.imputed import MAX_NUMERIC_LEVELS, ImputedQuantity, ImputedVariables
from atrl._prepare.samples import EncodedSamples

MAX_COMPONENTS = 10_000  # cells times nodes, for each row
GRID_POINTS = {1: 61, 2: 41}  # by the number of variables that need an even grid; then 21
MANY_VARIABLES = 3  # on an even grid, from which it is cut to a ball
STEP_POINTS = 601  # the error at a step shrinks only as fast as the spacing


def _degree(
    factors: Mapping[str, Factor], columns: Sequence[Column], continuous: Sequence[ImputedQuantity]
) -> float:
    """The columns' highest polynomial degree in some quantities together."""

    def of(factor: Factor) -> float:
        if any(u.direct == factor.code for u in continuous):
            return 1
        degree = factor.degree([v for u in continuous for v in u.variables])
        logged = factor.degree([v for u in continuous if u.transform for v in u.variables])
        return math.inf if logged or (degree and factor.levels is not None) else degree

    return max(sum(of(factors[code]) for code, _ in column.atoms) for column in columns)


class Grid(NamedTuple):
    """One `normal_rule` for each of the first continuous quantities."""

    variables: int
    points: int
    reach: float | None = 6.0


def plan_grid(
    factors: Mapping[str, Factor],
    columns: Sequence[Column],
    continuous: Sequence[ImputedQuantity],
    identity_link: bool,
) -> tuple[list[ImputedQuantity], Grid]:
    """Put first the quantities in which the design is not linear, and choose their grid."""
    linear: list[ImputedQuantity] = []
    gridded: list[ImputedQuantity] = []
    for quantity in reversed(continuous):
        is_linear = _degree(factors, columns, [quantity, *linear]) <= 1
        (linear if is_linear else gridded).insert(0, quantity)
    # Under the identity link a design of degree d has moments and scores of degree 2d + 2.
    if identity_link and (degree := _degree(factors, columns, continuous)) < 20:
        return gridded + linear, Grid(len(gridded), int(degree) + 2, None)
    used = [factors[code] for column in columns for code, _ in column.atoms]
    steps = len(gridded) == 1 and any(f.has_steps and f.degree(gridded[0].variables) for f in used)
    points = STEP_POINTS if steps else GRID_POINTS.get(len(gridded), 21)
    return gridded + linear, Grid(len(gridded), points)


def _or_iw(encoded: EncodedSamples) -> str:
    """Offer IW, which needs no integral, unless unequal follow-up could bias it."""
    special = encoded.formulas.special
    return "" if special.exit or special.offsets else ", or use IW"


def check_grid(encoded: EncodedSamples, imputed: ImputedVariables, grid: Grid) -> None:
    """Refuse an integration that is too large, before anything is allocated."""
    size = grid.points**grid.variables * math.prod(stage.size for stage in imputed.stages)
    if size > MAX_COMPONENTS:
        names = [quantity.label for quantity in imputed.continuous[: grid.variables]]
        names += [stage.label for stage in imputed.stages]
        raise DataError(
            f"Integrating over {listing(names)} takes {size:,} points for each row; the "
            f"limit is {MAX_COMPONENTS:,}. Use fewer levels or nonlinear terms of "
            f"unmeasured variables{_or_iw(encoded)}."
        )


def _undefined_in_tails(
    encoded: EncodedSamples, factor: Factor, quantity: ImputedQuantity, mean: float, sd: float
) -> bool:
    name = quantity.variables[0]
    rows = min(encoded.n_source, 1000)
    # With a pole in reach, the expectation does not exist however rare it is.
    if factor.divides_by(name) and not quantity.transform and abs(mean) < 6 * sd:
        return True
    data = {v: encoded.data[v][:rows] for v in factor.variables}
    for end in (mean - 3.09 * sd, mean + 3.09 * sd):  # 0.1% lies beyond each
        data[name] = Variable("number", quantity.variable(np.full(rows, end)))
        if not factor.defined(factor(data, "the imputed values", hold=True)).all():
            return True
    return False


def _other_model(encoded: EncodedSamples, codes: Sequence[str], quantity: ImputedQuantity) -> str:
    """Advise a model under which every term of a variable is defined."""
    name = quantity.variables[0]
    values = encoded.data[name].values
    predictors = encoded.formulas.sides["imputation"].text
    uses = [f for f in map(encoded.factors.get, codes) if f and name in f.variables]
    for transform, bound in (("log", 0), ("log1p", -1)):
        has_pole = bound < 0 and any(factor.divides_by(name) for factor in uses)
        if transform == quantity.transform or values.min() <= bound or has_pole:
            continue
        logs = getattr(np, transform)(values)
        logged = replace(quantity, transform=transform)
        if not any(_undefined_in_tails(encoded, f, logged, logs.mean(), logs.std()) for f in uses):
            return f'Model its log: imputation="np.{transform}({quoted(name)}) ~ {predictors}".'
    if len(np.unique(values)) <= MAX_NUMERIC_LEVELS:
        left = f"{quoted(name)} ~ {predictors}"
        return f'Model its levels: imputation=atrl.CategoricalImputer("{left}").'
    return f"No log of {name!r} avoids that. Use it in one form only{_or_iw(encoded)}."


def check_domain(
    encoded: EncodedSamples, imputed: ImputedVariables, columns: Sequence[Column]
) -> None:
    """Refuse a transform that is undefined on a real share of a normal variable."""
    codes = sorted({code for column in columns for code, _ in column.atoms})
    scaled = zip(imputed.continuous, *imputed.scales, strict=True)
    for (quantity, mean, sd), code in product(scaled, codes):
        name = quantity.variables[0]
        factor = encoded.factors[code]
        if code == quantity.direct or name not in factor.variables or factor.levels is not None:
            continue
        if _undefined_in_tails(encoded, factor, quantity, mean, sd):
            raise DataError(
                f"{code!r} is undefined at values that a normal model of {quantity.label!r} "
                f"would impute. {_other_model(encoded, codes, quantity)}"
            )


@dataclass(frozen=True)
class ImputedFactors:
    """Factors of unmeasured variables, at values that the imputation model proposes.

    Of the data it holds only the shared variables that lie inside such a factor.
    """

    imputed: ImputedVariables
    by_level: list[dict[str, Array]]  # for each stage, the factors that it determines
    computed: dict[str, Factor]  # the factors that must be evaluated
    level_variables: list[dict[Name, Variable]]  # what those need of each stage
    shared: dict[Name, Variable]  # and of the shared variables, by position
    ranges: dict[Name, tuple[float, float]]  # of the continuous variables in the source

    @classmethod
    def of(
        cls, encoded: EncodedSamples, imputed: ImputedVariables, columns: Sequence[Column]
    ) -> "ImputedFactors":
        """Gather what some columns' factors of unmeasured variables need."""
        data = encoded.data
        formulas = encoded.formulas
        codes = {code for c in columns for code, _ in c.atoms if not formulas.is_shared(code)}
        codes -= {quantity.direct for quantity in imputed.continuous}
        computed = {code: encoded.factors[code] for code in sorted(codes)}
        by_level = []
        examples = []
        for stage in imputed.stages:
            example = np.zeros(stage.size, dtype=int)  # a source row in each level
            example[stage.codes(data, encoded.values, "the source")] = np.arange(encoded.n_source)
            names = {name for quantity in stage.quantities for name in quantity.variables}
            own = [code for code, factor in computed.items() if set(factor.variables) <= names]
            by_level.append({code: encoded.values[code][..., example] for code in own})
            examples.append({name: data[name][example] for name in names})
            computed = {code: factor for code, factor in computed.items() if code not in own}
        needed = {name for factor in computed.values() for name in factor.variables}
        continuous = needed & {quantity.variables[0] for quantity in imputed.continuous}
        return cls(
            imputed,
            by_level,
            computed,
            [{name: v for name, v in own.items() if name in needed} for own in examples],
            {name: data[name] for name in needed if name not in formulas.unmeasured},
            {name: (data[name].values.min(), data[name].values.max()) for name in continuous},
        )

    def _evaluate(self, factor: Factor, given: Mapping[Name, Variable]) -> Array:
        own = {name: given[name] for name in factor.variables}
        shape = np.broadcast_shapes(*(variable.values.shape for variable in own.values()))
        flat = {
            name: replace(v, values=np.broadcast_to(v.values, shape).ravel())
            for name, v in own.items()
        }
        values = factor(flat, "the imputed values", hold=True)
        if (outside := ~factor.defined(values)).any():
            # The normal's far tails may leave a transform's domain: hold at the source's ends.
            ends = {name: variable[outside] for name, variable in flat.items()}
            for name in ends.keys() & self.ranges.keys():
                ends[name] = Variable("number", ends[name].values.clip(*self.ranges[name]))
            values = values.copy()
            values[..., outside] = factor(ends, "the imputed values", hold=True)
        return values.reshape(*values.shape[:-1], *shape)

    def __call__(self, x: Array, levels: Levels, rows: Rows) -> dict[str, Array]:
        """Each factor's values, in shapes that broadcast to (K, B, n)."""
        imputed = self.imputed
        values = {}
        given = {name: variable[rows.position] for name, variable in self.shared.items()}
        for quantity, standard, mean, sd in zip(
            imputed.continuous, x, *imputed.scales, strict=True
        ):
            modelled = mean + sd * standard
            given[quantity.variables[0]] = Variable("number", quantity.variable(modelled))
            if quantity.direct:
                values[quantity.direct] = modelled[None]
        for factors, variables, level in zip(
            self.by_level, self.level_variables, levels, strict=True
        ):
            at = np.atleast_1d(level)
            values |= {code: own[..., at] for code, own in factors.items()}
            given |= {name: variable[at] for name, variable in variables.items()}
        return values | {code: self._evaluate(f, given) for code, f in self.computed.items()}


def column_values(column: Column, values: Mapping[str, Array]) -> Array:
    """Multiply a column's atoms, given their factors' values."""
    return reduce(np.multiply, (atom_values(atom, values[atom[0]]) for atom in column.atoms))


@dataclass(frozen=True)
class FormulaBasis:
    """The general `Basis`: transforms, products and categories."""

    factors: ImputedFactors
    columns: tuple[Column, ...]  # the unmeasured parts
    means: Array
    whitening: Array  # takes the columns, less their means, to u
    grid: Grid

    @cached_property
    def _rule(self) -> tuple[Array, Array]:
        variables, points, reach = self.grid
        nodes, masses = (
            np.array(list(product(values, repeat=variables))).T
            for values in normal_rule(points, reach)
        )
        masses = masses.prod(axis=0)
        if reach is None or variables < MANY_VARIABLES:
            return nodes, masses
        # A cube's corners are half of its nodes, and under 1e-7 of the probability.
        inside = np.linalg.norm(nodes, axis=0) <= reach + 1e-9
        return nodes[:, inside], masses[inside] / masses[inside].sum()

    @property
    def nodes(self) -> Array:
        """Standard normal nodes, a row for each gridded variable."""
        return self._rule[0]

    @property
    def masses(self) -> Array:
        """The nodes' probabilities."""
        return self._rule[1]

    def refined(self) -> "FormulaBasis | None":
        """A wider quadrature grid to check this one against, or None if it is exact."""
        variables, points, reach = self.grid
        if not variables or reach is None:
            return None
        points = 3 * points // 2 + 1 if variables < MANY_VARIABLES else points + 5
        return replace(self, grid=Grid(variables, points, reach + 1))

    def __call__(self, x: Array, levels: Levels, rows: Rows) -> Array:
        """The (m, K, B, n) parts at (q, K, B, n) values and one level a stage."""
        values = self.factors(x, levels, rows)
        columns = [column_values(column, values) for column in self.columns]
        shape = np.broadcast_shapes((1, 1, 1), *(column.shape for column in columns))
        parts = np.empty((len(columns), *shape))
        for part, column, mean in zip(parts, columns, self.means, strict=True):
            np.subtract(column, mean, out=part)
        return np.tensordot(self.whitening, parts, 1)

    def change(self, x: Array, step: Array, levels: Levels, rows: Rows) -> Array:
        """The difference ``u(x + step) - u(x)``."""
        return self(x + step, levels, rows) - self(x, levels, rows)
