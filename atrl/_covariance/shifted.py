"""What a sensitivity analysis adds to the sandwich.

A shift uses the imputation model: residuals are scaled about its means, and the source's rows are
reweighted by its probabilities. So its estimation reaches the equation by one more route.
"""

from dataclasses import replace

import numpy as np

from atrl._core.arrays import Array
from atrl._covariance.row_terms import add_slopes, row_terms
from atrl._equations.family import RowFunction
from atrl._equations.mixture import Component, component, observed
from atrl._equations.shift import ShiftedDistribution, moved_x
from atrl._equations.terms import WeightedChunk
from atrl._nuisance.compatible import CompatibleFit
from atrl._nuisance.imputer import ImputerFit
from atrl._nuisance.law import DiscreteCell, observed_in

STEP = 1e-6  # of a standardised variable, to differentiate a formula's transforms


def _through_means(
    chunk: WeightedChunk, function: RowFunction, law: ShiftedDistribution
) -> list[Array]:
    """The derivative of each row's term in the mean about which each cell is scaled."""
    rows, basis, shift = chunk.rows, chunk.equations.basis, law.shift
    cells = list(law.cells(rows))
    step = STEP * np.eye(len(cells[0].mean))[shift.index, :, None, None, None]

    def slope(own: Component, change: Array) -> Array:
        moments = function.moments(chunk, replace(own, loadings=[change]))
        return (1 - shift.scale) * own.average(moments.first(0))[:, 0] / STEP

    at_observed = np.zeros(1)
    if chunk.is_observed:
        x = moved_x(rows, law.law, shift)
        at_observed = slope(observed(rows), basis.change(x, step, rows.codes, rows))
    slopes = []
    for cell in cells:
        slopes.append(at_observed * observed_in(cell, rows) if chunk.is_observed else at_observed)
        # A normal cell's own mean is among its parameters, so it is counted already.
        if chunk.equations.imputed and isinstance(cell, DiscreteCell):
            change = basis.change(cell.nodes, step, cell.levels, rows)
            imputed = slope(component(rows, cell, basis), change)
            slopes[-1] = slopes[-1] + (-imputed if chunk.is_correction else imputed)
    return slopes


def slope_through_shift(
    chunk: WeightedChunk,
    function: RowFunction,
    imputer: ImputerFit | CompatibleFit | None,
    size: int,
) -> Array | float:
    """A chunk's (size, parameters) derivative in the imputation model, through the shift."""
    law, rows = chunk.law, chunk.rows
    if imputer is None or not isinstance(law, ShiftedDistribution) or not law.shift.needs_imputer:
        return 0.0
    shift = law.shift
    derivative = np.zeros((size, imputer.size))
    if shift.raised is None and (chunk.is_observed or isinstance(imputer, CompatibleFit)):
        slopes = imputer.mean_slopes(rows, shift.index, _through_means(chunk, function, law))
        add_slopes(derivative, chunk, function, slopes, chunk.weights)
    elif shift.raised is not None and chunk.role == "source":
        # The rows' weights are divided by the mean of the tilt.
        whole = function.expand_to_design(chunk, row_terms(chunk, function, None)[0])
        if (known := function.observed_part(chunk)) is not None:
            whole = whole + known
        whole = whole * (chunk.weights / law.total(rows))
        tilts = imputer.probability_slopes(
            rows, lambda levels: shift.tilt(rows, levels[shift.index])
        )
        for place, design, slope in tilts:
            derivative[:, place] -= whole @ (slope[0] if design is None else design * slope).T
    return derivative
