"""Each row's term of ``E*[f]``, and its derivatives in the imputation model's parameters."""

from collections.abc import Iterable

import numpy as np

from atrl._core.arrays import Array
from atrl._core.rows import Basis
from atrl._equations.family import NormalMoments, RowFunction
from atrl._equations.mixture import Component, component, observed
from atrl._equations.shift import ShiftedDistribution
from atrl._equations.terms import WeightedChunk
from atrl._nuisance.compatible import CompatibleFit
from atrl._nuisance.imputer import ImputerFit
from atrl._nuisance.law import DiscreteCell, NormalCell, PredictorSlope

RowTerms = tuple[Array, list[PredictorSlope]]


def _hermite_moments(
    means: NormalMoments, score: Array, law: Component, basis: Basis
) -> tuple[Array, Array]:
    """E[f e] and E[f (e e' - I)] in a cell, times the cell's probability.

    A gridded e takes its node's value; the others are integrated by Stein's lemma.
    """
    nodes = basis.nodes[..., None, None]
    gridded = len(basis.nodes)
    q = gridded + len(law.loadings)
    first = [score * e for e in nodes] + [means.first(j) for j in range(q - gridded)]
    second = np.empty((q, q, len(score), score.shape[-1]))
    for i in range(q):
        for j in range(i, q):
            if i < gridded:
                moment = first[j] * nodes[i] - (i == j) * score
            else:
                moment = means.second(i - gridded, j - gridded)
            second[i, j] = second[j, i] = law.average(moment)[:, 0]
    return np.array([law.average(moment)[:, 0] for moment in first]), second


def _under_normal(chunk: WeightedChunk, function: RowFunction, fit: ImputerFit | None) -> RowTerms:
    assert chunk.law is not None
    basis = chunk.equations.basis
    slopes: list[PredictorSlope] = []
    cells = []
    for cell in chunk.law.cells(chunk.rows):
        law = component(chunk.rows, cell, basis)
        moments = function.moments(chunk, law)
        mean = moments.mean()
        cells.append((cell, law.average(mean)[:, 0]))
        if fit is not None and isinstance(cell, NormalCell) and len(cell.mean):
            slopes += fit.normal_slopes(
                chunk.rows, cell, *_hermite_moments(moments, mean, law, basis)
            )
    psi = sum((value for _, value in cells[1:]), cells[0][1])
    if fit is not None and fit.stages:
        # Centring changes nothing unless a sensitivity analysis has tilted the cells.
        centred = {cell.levels: value - cell.probability * psi for cell, value in cells}
        slopes += fit.log_odds_slopes(chunk.rows, centred)
    return psi, slopes


def _under_nodes(chunk: WeightedChunk, function: RowFunction, fit: CompatibleFit) -> RowTerms:
    def at_nodes(cell: DiscreteCell) -> Array:
        law = component(chunk.rows, cell, chunk.equations.basis)
        return function.moments(chunk, law).mean()[:, :, 0]

    posterior = fit.posterior(chunk.rows)
    cells = posterior.cells()
    if isinstance(chunk.law, ShiftedDistribution):
        cells = chunk.law.applied(chunk.rows, cells)
    return posterior.differentiate(cells, at_nodes)


def row_terms(
    chunk: WeightedChunk, function: RowFunction, imputer: ImputerFit | CompatibleFit | None
) -> RowTerms:
    """Each row's term before weighting, and the slopes of its imputed expectation."""
    psi = np.zeros(1)
    slopes: list[PredictorSlope] = []
    if chunk.equations.imputed and isinstance(imputer, CompatibleFit):
        psi, slopes = _under_nodes(chunk, function, imputer)
    elif chunk.equations.imputed:
        assert not isinstance(imputer, CompatibleFit)
        psi, slopes = _under_normal(chunk, function, imputer)
    if not chunk.is_observed:
        return psi, slopes
    return function.moments(chunk, observed(chunk.rows)).mean()[:, 0, 0] - psi, slopes


def add_slopes(
    derivative: Array,
    chunk: WeightedChunk,
    function: RowFunction,
    slopes: Iterable[PredictorSlope],
    weights: Array,
) -> None:
    """Add the rows' weighted slopes to the derivative of f's mean in the parameters."""
    for place, design, slope in slopes:
        if design is None:
            derivative[:, place] += function.totals(chunk, slope * weights)
        else:
            derivative[:, place] += function.design_products(chunk, slope * weights, design)
