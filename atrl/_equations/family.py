"""The interface of a family, and the solution of its estimating equation."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import ClassVar, Protocol

import numpy as np

from atrl._core.arrays import Array
from atrl._core.newton import find_root
from atrl._core.risk_sets import FollowUp
from atrl._equations.blocks import design_products, expand_to_design
from atrl._equations.mixture import Component
from atrl._equations.terms import (
    Nuisances,
    RowWeights,
    Terms,
    WeightedChunk,
    held_chunks,
)
from atrl._errors import counted


class NormalMoments(Protocol):
    """Expectations of a function f within a component, whose e are standard normal."""

    def mean(self) -> Array:
        """E[f]."""

    def first(self, j: int) -> Array:
        """E[f e_j]."""

    def second(self, i: int, j: int) -> Array:
        """E[f (e_i e_j - 1[i = j])]."""


class RowFunction(ABC):
    """A function f of a full row, for which ``E*[f]`` is to have influence values.

    Its moments are worked out for a few numbers a row, which `expand_to_design` carries to all of
    f's elements. By default those are multiples of (1, u), and f has the design's length.
    """

    @abstractmethod
    def moments(self, chunk: WeightedChunk, law: Component) -> NormalMoments:
        """The expectations within one component."""

    def expand_to_design(self, chunk: WeightedChunk, values: Array) -> Array:
        """All of f's elements for each row."""
        return expand_to_design(chunk.rows, values)

    def design_products(self, chunk: WeightedChunk, values: Array, design: Array) -> Array:
        """The cross-products ``expand_to_design(chunk, values) @ design.T``."""
        return design_products(chunk.rows, values, design)

    def totals(self, chunk: WeightedChunk, values: Array) -> Array:
        """The sums over rows of f's elements, for each of J sets of (c, J, n) values."""
        ones = np.ones((1, len(chunk.rows)))
        return np.hstack([self.design_products(chunk, v, ones) for v in values.swapaxes(0, 1)])

    def observed_part(self, chunk: WeightedChunk) -> Array | None:
        """A further term for each row, which needs no x and has no correction."""
        return None


@dataclass(frozen=True, kw_only=True)
class EstimatingEquations(Terms):
    """The terms of one transfer, with the family whose score is phi."""

    family: "Family"


@dataclass(frozen=True)
class SolvedEquations:
    """A full-sample fit, in the whitened design's coordinates."""

    equations: EstimatingEquations
    nuisances: Nuisances
    params: Array  # (p,)
    information: Array  # (p, p): minus the equation's derivative
    # Where the estimate is a sum and difference of several roots: each, with its sign.
    parts: tuple[tuple[int, "SolvedEquations"], ...] = ()

    @property
    def signed_parts(self) -> tuple[tuple[int, "SolvedEquations"], ...]:
        """The equations whose roots add up to the estimate."""
        return self.parts or ((1, self),)

    @property
    def converged(self) -> bool:
        """Whether the equation has a root."""
        return bool(np.isfinite(self.params).all())

    def newton_step(self, score: Array) -> Array:
        """``information^-1 score``, which leaves any given coefficients as they are."""
        if given := self.equations.given:
            return given.newton_step(self.information, score)
        return np.linalg.solve(self.information, score)

    def refit(self, weights: RowWeights, start: Array) -> Array:
        """Fit every model again, giving (B, p) coefficients with NaN for a failure."""
        return self.solve_again(self.nuisances.refit(self.equations, weights), weights, start).sum(
            0
        )

    def solve_again(self, nuisances: Nuisances, weights: RowWeights, start: Array) -> Array:
        """Each part's signed (B, p) coefficients, under other weights and nuisance models."""
        return np.array(
            [
                sign
                * _solve_block(own.equations, nuisances, weights, start + own.params - self.params)[
                    0
                ]
                for sign, own in self.signed_parts
            ]
        )


class Family(ABC):
    """A kind of outcome, with its estimating equation."""

    name: ClassVar[str]
    link: ClassVar[str]
    ratio_name: ClassVar[str | None] = None  # of an exponentiated coefficient
    has_intercept: ClassVar[bool] = True
    person_time: ClassVar[bool] = False  # whether an offset is the log of follow-up
    corrects_coefficients: ClassVar[bool] = False  # whether its DR always does, in three parts
    is_linear: ClassVar[bool] = False  # whether the score is a polynomial in the design
    outcome_range: ClassVar[tuple[float, float]] = (-np.inf, np.inf)
    outcome_rule: ClassVar[str] = ""  # that range in words

    @property
    def key(self) -> str:
        """Its name in a file."""
        return self.name

    @abstractmethod
    def inverse_link(self, predictor: Array) -> Array:
        """The inverse link function."""

    @abstractmethod
    def link_slope(self, predictor: Array) -> Array:
        """The derivative of the inverse link function."""

    @abstractmethod
    def start(self, equations: EstimatingEquations) -> Array:
        """The starting values of the coefficients."""

    @abstractmethod
    def equation(
        self, chunks: Sequence[WeightedChunk], params: Array, differentiate: bool
    ) -> tuple[Array, Array]:
        """The estimating function at (B, p) coefficients and, if asked, minus its derivative."""

    @abstractmethod
    def row_terms(self, solved: SolvedEquations) -> list[RowFunction]:
        """The functions whose means add up to the equation, to first order."""

    def solve_block(
        self,
        equations: EstimatingEquations,
        nuisances: Nuisances,
        weights: RowWeights,
        start: Array,
    ) -> tuple[Array, Array]:
        """The (B, p) roots, NaN where there is none, and a single fit's information matrix."""
        equation = partial(self.equation, held_chunks(equations, nuisances, weights))
        params = find_root(equation, start + np.zeros((len(weights.source), 1)))
        return params, equation(params, True)[1] if len(params) == 1 else np.empty(0)

    def outcome_fault(self, y: Array) -> tuple[str, str] | None:
        """Any fault in a sample's outcome, as a phrase to follow its name, and the fix."""
        low, high = self.outcome_range
        if bad := int(((y < low) | (y > high)).sum()):
            fix = f"For the {self.name} family it must be {self.outcome_rule}"
            return f"is out of range in {counted(bad, 'row')}", fix
        if y.min() == y.max():
            return "is constant", "There is nothing to regress: check how the sample was selected"
        return None

    def outcome_rows(self, y: Array, offset: Array | None, times: FollowUp | None) -> Array:
        """What the equation needs of each row: y, and then any offset."""
        return y[None] if offset is None else np.array([y, offset])

    def name_of_ratio(self, y: Array, has_offset: bool) -> str | None:
        """A better name than `ratio_name` for this outcome, if there is one."""
        return None

    def trend_in_time(
        self, solved: SolvedEquations
    ) -> tuple[Array, Array, list[RowFunction]] | None:
        """What a test of effects that change over time needs, where there is a time."""
        return None

    def outcome_warning(self, y: Array) -> str | None:
        """Any warning about an outcome that is in range, as a phrase to follow its name."""
        return None

    def no_solution(self) -> str:
        """Why the equation may have no root."""
        return (
            f"The {self.name} regression does not converge. Usually this is "
            "separation: some level or range of the covariates has only one outcome value. "
            "Merge levels or remove terms. It can also come from extreme weights."
        )


def _solve_block(
    equations: EstimatingEquations, nuisances: Nuisances, weights: RowWeights, start: Array
) -> tuple[Array, Array]:
    """`Family.solve_block`, for the shared coefficients alone if the others are given."""
    if equations.given is None:
        return equations.family.solve_block(equations, nuisances, weights, start)
    equation = partial(equations.family.equation, held_chunks(equations, nuisances, weights))
    params = equations.given.root(equation, weights.given, start)
    return params, equation(params, True)[1] if len(params) == 1 else np.empty(0)


def solve(
    equations: EstimatingEquations, nuisances: Nuisances, start: Array | None = None
) -> SolvedEquations:
    """Solve on the full samples."""
    found = {}
    with np.errstate(all="ignore"):
        start = equations.family.start(equations) if start is None else start
        # The part with x observed has no integral, and its root is a near start for the others.
        for index, (sign, own) in sorted(
            enumerate(equations.parts()), key=lambda p: p[1][1].imputed
        ):
            params, information = _solve_block(own, nuisances, equations.weights, start)
            found[index] = sign, SolvedEquations(own, nuisances, params[0], information[0])
            start = params[0] if np.isfinite(params).all() else start
    parts = [found[index] for index in sorted(found)]
    first = parts[0][1]
    if len(parts) == 1:
        return first
    params = np.sum([sign * part.params for sign, part in parts], axis=0)
    return SolvedEquations(equations, nuisances, params, first.information, tuple(parts))
