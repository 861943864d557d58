"""What a sensitivity analysis adds to the sandwich.

There the source's observed values or weights are moved with the help of the imputation
model, so its estimation reaches the equation by one more route.
"""

from dataclasses import replace

import numpy as np

from atrl._core.arrays import Array
from atrl._covariance.sandwich import row_terms
from atrl._equations.blocks import row_coefficients, spread_against
from atrl._equations.glm import Expectations
from atrl._equations.mixture import observed
from atrl._equations.shift import ShiftedLaw, moved_x
from atrl._equations.solve import Solution
from atrl._equations.terms import pieces
from atrl._nuisance.imputer import given

STEP = 1e-6  # of a standardised variable, to differentiate a formula's transforms


def observed_slope(solution: Solution) -> Array | float:
    """Give that route's (P, parameters) derivative."""
    problem, imputer, law = (
        solution.problem,
        solution.nuisances.imputer,
        solution.nuisances.law,
    )
    if imputer is None or not isinstance(law, ShiftedLaw) or not law.shift.needs_law:
        return 0.0
    shift, slope = law.shift, np.zeros((len(problem.span), imputer.size))
    for piece in pieces(problem, solution.nuisances, *problem.weights):
        rows = piece.rows
        if not piece.is_source:
            break
        if shift.raised is not None:
            # The reweighting divides by a total, whose log has the mean score as its slope.
            term = row_terms(piece, solution.params, None)[0] * piece.weights
            for cell in law.cells(rows):
                for place, design, residual in imputer.log_odds_channels(rows, cell.levels):
                    slope[:, place] -= spread_against(
                        rows, term * cell.probability * residual, design
                    )
            continue
        step = STEP * np.eye(len(rows.x))[shift.index, :, None, None, None]
        change = problem.basis.change(moved_x(rows, imputer, shift), step, list(rows.codes), rows)
        theta = row_coefficients(rows, (problem.span @ solution.params)[None])
        means = Expectations(
            replace(observed(rows), loadings=[change]), theta, rows.y, problem.family
        )
        by_mean = (1 - shift.scale) * means.first(0)[:, 0, 0] / STEP * piece.weights
        design = given(rows, rows.codes, imputer.sizes)
        slope[:, imputer.normal.places(shift.index)[0]] += spread_against(rows, by_mean, design)
    return slope
