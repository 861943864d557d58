"""What a sensitivity analysis adds to the sandwich.

There the source's observed values or weights are moved with the help of the imputation
model, so its estimation reaches the equation by one more route.
"""

from dataclasses import replace

import numpy as np

from atrl._core.arrays import Array
from atrl._covariance.influence import row_terms
from atrl._equations.family import SolvedEquations
from atrl._equations.mixture import observed
from atrl._equations.shift import ShiftedLaw, moved_x
from atrl._equations.terms import weighted_chunks
from atrl._nuisance.imputer import given

STEP = 1e-6  # of a standardised variable, to differentiate a formula's transforms


def observed_slope(solved: SolvedEquations) -> Array | float:
    """Give that route's (P, parameters) derivative."""
    equations = solved.equations
    imputer = solved.nuisances.imputer
    law = solved.nuisances.law
    if imputer is None or not isinstance(law, ShiftedLaw) or not law.shift.needs_law:
        return 0.0
    shift = law.shift
    slope = np.zeros((len(equations.span), imputer.size))
    walk = weighted_chunks(equations, solved.nuisances, equations.weights)
    functions = equations.family.row_terms(solved)
    for chunk, function in ((c, f) for c in walk if c.role == "source" for f in functions):
        rows = chunk.rows
        if shift.raised is not None:
            # The reweighting divides by a total, whose log has the mean score as its slope.
            term = row_terms(chunk, function, None)[0]
            if (known := function.observed_part(chunk)) is None:
                known = np.zeros((len(slope), len(rows)))
            whole = (function.expand_to_design(chunk, term) + known) * chunk.weights
            chances = {cell.levels: cell.probability for cell in law.cells(rows)}
            for place, design, residual in imputer.log_odds_slopes(rows, chances):
                slope[:, place] -= (whole * residual) @ design.T
            continue
        step = STEP * np.eye(len(rows.x))[shift.index, :, None, None, None]
        change = equations.basis.change(moved_x(rows, imputer, shift), step, rows.codes, rows)
        moments = function.moments(chunk, replace(observed(rows), loadings=[change]))
        by_mean = (1 - shift.scale) * moments.first(0)[:, 0, 0] / STEP * chunk.weights
        design = given(rows, rows.codes, imputer.sizes)
        place = imputer.normal.places(shift.index)[0]
        slope[:, place] += function.design_products(chunk, by_mean, design)
    return slope
