"""Solve an estimator's equation for the regression coefficients."""

from dataclasses import dataclass

import numpy as np

from atrl._core.arrays import Array, apply, inverse
from atrl._core.newton import find_root
from atrl._core.problem import Problem
from atrl._equations.families import link
from atrl._equations.glm import score_equation
from atrl._equations.linear import normal_equations
from atrl._equations.terms import Nuisances, pieces


@dataclass(frozen=True)
class Solution:
    """A full-sample fit, in the whitened design's coordinates."""

    problem: Problem
    nuisances: Nuisances
    params: Array  # (p,)
    information: Array  # (p, p): minus the equation's derivative


def solve_block(
    problem: Problem, nuisances: Nuisances, source: Array, target: Array, start: Array
) -> tuple[Array, Array]:
    """Give (B, p) coefficients, NaN where there are none, and the last information."""
    if problem.family == "Gaussian":
        walk = pieces(problem, nuisances, source, target)
        matrix, vector = normal_equations(walk, problem.span)
        return apply(inverse(matrix), vector), matrix

    def equation(params: Array, differentiate: bool) -> tuple[Array, Array]:
        walk = pieces(problem, nuisances, source, target)
        return score_equation(walk, problem.span, params, differentiate)

    params = find_root(equation, np.tile(start, (len(source), 1)))
    return params, equation(params, True)[1] if len(params) == 1 else np.empty(0)


def solve(problem: Problem, nuisances: Nuisances, start: Array | None = None) -> Solution:
    """Solve on the full samples."""
    with np.errstate(all="ignore"):
        if start is None:
            # The constant leads the whitened design, so this is the intercept-only fit.
            mean = float(problem.target.y @ problem.target_sampling.weights)
            start = problem.span[0] * link(problem.family, mean)
        params, information = solve_block(problem, nuisances, *problem.weights, start)
    return Solution(problem, nuisances, params[0], information[0])
