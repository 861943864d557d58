"""Influence values of the stacked system, and the sandwich that they give.

With U the estimating equation, J minus its derivative in the coefficients, and s and I a
nuisance model's scores and information, row i's influence value is::

    J^-1 (U_i + dU/d eta I_eta^-1 s_eta,i + dU/d gamma I_gamma^-1 s_gamma,i)
"""

from collections.abc import Iterator
from typing import Any

import numpy as np

from atrl._core.arrays import Array, chunks
from atrl._core.problem import Basis
from atrl._equations.blocks import row_coefficients, spread, spread_against
from atrl._equations.glm import Expectations
from atrl._equations.mixture import Component
from atrl._equations.solve import Solution
from atrl._equations.terms import Piece, pieces
from atrl._nuisance.imputer import ImputerFit
from atrl._nuisance.law import Channel


def _hermite_moments(
    means: Expectations, score: Array, law: Component, basis: Basis
) -> tuple[Array, Array]:
    """Give E[phi e] and E[phi (e e' - I)] in a cell, times the cell's probability.

    A gridded e takes its node's value; the others are integrated by Stein's lemma.
    """
    nodes, gridded = basis.nodes[..., None, None], len(basis.nodes)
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
    piece: Piece, params: Array, imputer: ImputerFit | None
) -> tuple[Array, list[Channel]]:
    """Give each row's (1 + m, n) term before weighting, and its slopes in the imputer."""
    rows, problem = piece.rows, piece.problem
    theta = row_coefficients(rows, (problem.span @ params)[None])
    term: Any = 0
    psi: Any = 0
    channels: list[Channel] = []
    cells = []
    for sign, cell, law in piece.components():
        means = Expectations(law, theta, rows.y, problem.family)
        score = means.score()
        value = sign * law.average(score)[:, 0]
        term = term + value
        if cell is None or imputer is None:
            continue
        if len(cell.mean):
            first, second = _hermite_moments(means, score, law, problem.basis)
            channels += imputer.normal_channels(rows, cell, sign * first, sign * second)
        if cell.levels:
            cells.append((cell, value))
            psi = psi + value
    for cell, value in cells:
        assert imputer is not None
        # Centring changes nothing unless a sensitivity analysis has tilted the cells.
        centred = value - cell.probability * psi
        for place, design, residual in imputer.log_odds_channels(rows, cell.levels):
            channels.append(Channel(place, design, centred * residual))
    return term, channels


def _corrections(
    solution: Solution, by_ratio: Array, by_imputer: Array
) -> Iterator[tuple[bool, slice, Array]]:
    """Give what the estimation of each nuisance model adds to the influence values."""
    problem = solution.problem
    ratio, imputer = solution.nuisances.ratio, solution.nuisances.imputer
    if ratio is not None:
        assert ratio.information is not None
        effect = np.linalg.solve(ratio.information.T, by_ratio.T).T
        for is_source, rows in ((True, problem.source), (False, problem.target)):
            for at in chunks(len(rows)):
                yield is_source, at, effect @ ratio.scores(rows.ratio[:, at], is_source)
    if imputer is not None:
        information = imputer.information(problem.source, problem.source_sampling.weights)
        effect = np.linalg.solve(information.T, by_imputer.T).T
        for at in chunks(len(problem.source)):
            yield True, at, effect @ imputer.scores(problem.source[at])


def influence(solution: Solution, extra: Array | float = 0.0) -> tuple[Array, Array]:
    """Give the (p, n) and (p, N) influence values of the coefficients.

    `extra` adds to the (P, parameters) derivative of U in the imputation model.
    """
    problem, nuisances = solution.problem, solution.nuisances
    ratio, imputer = nuisances.ratio, nuisances.imputer
    bread = np.linalg.solve(solution.information, problem.span.T)
    values = {
        True: np.zeros((len(bread), len(problem.source))),
        False: np.zeros((len(bread), len(problem.target))),
    }
    by_ratio = np.zeros((len(problem.span), len(problem.source.ratio)))
    by_imputer = np.zeros((len(problem.span), imputer.size if imputer else 0)) + extra
    for piece in pieces(problem, nuisances, *problem.weights):
        rows = piece.rows
        term, channels = row_terms(piece, solution.params, imputer)
        for place, design, slope in channels:
            by_imputer[:, place] += spread_against(rows, slope * piece.weights, design)
        if piece.is_source:
            if ratio is not None:
                by_ratio += spread_against(rows, term * piece.weights, rows.ratio)
            term = term * nuisances.ratio_on(rows, piece.at)
        np.matmul(bread, spread(rows, term), out=values[piece.is_source][:, piece.at])
    for is_source, at, part in _corrections(solution, bread @ by_ratio, bread @ by_imputer):
        values[is_source][:, at] += part
    return values[True], values[False]


def sandwich(solution: Solution, extra: Array | float = 0.0) -> Array:
    """Give the source's and the target's parts of the covariance, as (2, p, p)."""
    samplings = solution.problem.source_sampling, solution.problem.target_sampling
    both = zip(samplings, influence(solution, extra), strict=True)
    return np.array([sampling.covariance(values, overwrite=True) for sampling, values in both])
