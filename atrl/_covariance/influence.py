"""Influence values of the stacked system of the regression and its nuisance models.

With U the estimating equation, J minus its derivative in the coefficients, and s and I a
nuisance model's scores and information, row i's influence value is::

    J^-1 (U_i + dU/d eta I_eta^-1 s_eta,i + dU/d gamma I_gamma^-1 s_gamma,i)
"""

from collections.abc import Sequence

import numpy as np

from atrl._core.arrays import Array, chunks
from atrl._core.influence import Influence
from atrl._core.rows import Basis
from atrl._equations.family import NormalMoments, RowFunction, SolvedEquations
from atrl._equations.mixture import Component
from atrl._equations.terms import EstimatingEquations, Nuisances, WeightedChunk, weighted_chunks
from atrl._nuisance.imputer import ImputerFit
from atrl._nuisance.law import PredictorSlope


def _hermite_moments(
    means: NormalMoments, score: Array, law: Component, basis: Basis
) -> tuple[Array, Array]:
    """Give E[phi e] and E[phi (e e' - I)] in a cell, times the cell's probability.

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


def row_terms(
    chunk: WeightedChunk, function: RowFunction, imputer: ImputerFit | None
) -> tuple[Array, list[PredictorSlope]]:
    """Give each row's term before weighting, and its slopes in the imputation model."""
    term = np.zeros(1)
    slopes: list[PredictorSlope] = []
    cells = []
    for sign, cell, law in chunk.components():
        moments = function.moments(chunk, law)
        mean = moments.mean()
        value = sign * law.average(mean)[:, 0]
        term = term + value
        if cell is None or imputer is None:
            continue
        if len(cell.mean):
            first, second = _hermite_moments(moments, mean, law, chunk.equations.basis)
            slopes += imputer.normal_slopes(chunk.rows, cell, sign * first, sign * second)
        if cell.levels:
            cells.append((cell, value))
    if cells and imputer is not None:
        # Centring changes nothing unless a sensitivity analysis has tilted the cells.
        psi = sum(value for _, value in cells)
        centred = {cell.levels: value - cell.probability * psi for cell, value in cells}
        slopes += imputer.log_odds_slopes(chunk.rows, centred)
    return term, slopes


def influence_of_mean(
    equations: EstimatingEquations,
    nuisances: Nuisances,
    functions: Sequence[RowFunction],
    bread: Array,
    extra: Array | float = 0.0,
) -> Influence:
    """Give the influence values of ``bread @ E*[f]``, where f is the sum of the functions.

    `extra` adds to the derivative of ``E*[f]`` in the imputation model's parameters.
    """
    ratio = nuisances.ratio
    imputer = nuisances.imputer
    samples = equations.samples
    source = equations.source.rows
    values = {role: np.zeros((len(bread), len(sample.rows))) for role, sample in samples.items()}
    by_ratio = np.zeros((bread.shape[1], len(source.ratio)))
    by_imputer = np.zeros((bread.shape[1], imputer.size if imputer else 0)) + extra
    for chunk in weighted_chunks(equations, nuisances, equations.weights):
        w = nuisances.ratio_on(chunk.rows, chunk.at) if chunk.role == "source" else 1
        has_ratio = chunk.role == "source" and ratio is not None
        for function in functions:
            term, slopes = row_terms(chunk, function, imputer)
            for place, design, slope in slopes:
                by_imputer[:, place] += function.design_products(
                    chunk, slope * chunk.weights, design
                )
            if has_ratio:
                by_ratio += function.design_products(chunk, term * chunk.weights, chunk.rows.ratio)
            values[chunk.role][:, chunk.at] += bread @ function.expand_to_design(chunk, term * w)
            if (known := function.observed_part(chunk)) is not None:
                values[chunk.role][:, chunk.at] += bread @ (known * w)
                if has_ratio:
                    by_ratio += (known * chunk.weights) @ chunk.rows.ratio.T

    if ratio is not None:
        assert ratio.information is not None
        effect = np.linalg.solve(ratio.information.T, (bread @ by_ratio).T).T
        for role, sample in samples.items():
            for at in chunks(len(sample.rows)):
                values[role][:, at] += effect @ ratio.scores(sample.rows.ratio[:, at], role)
    if imputer is not None:
        information = imputer.information(source, equations.source.weights)
        effect = np.linalg.solve(information.T, (bread @ by_imputer).T).T
        for at in chunks(len(source), imputer.size // 16):
            values["source"][:, at] += effect @ imputer.scores(source[at])
    in_source, in_target = (Influence.of(samples[role], values[role], True) for role in samples)
    return in_source + in_target


def influence(solved: SolvedEquations, extra: Array | float = 0.0) -> Influence:
    """Give the influence values of the whitened coefficients."""
    equations = solved.equations
    bread = np.linalg.solve(solved.information, equations.span.T)
    functions = equations.family.row_terms(solved)
    return influence_of_mean(equations, solved.nuisances, functions, bread, extra)
