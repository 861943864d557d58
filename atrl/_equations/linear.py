"""The identity link: least squares on estimated cross-products of the design and y."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from atrl._core.arrays import Array
from atrl._equations.blocks import cross_products, total
from atrl._equations.terms import Piece


def accumulate(running: Any, sign: int, term: Array) -> Array:
    """Add or subtract a term, where a sum that has not begun is None."""
    if running is None:
        return term if sign > 0 else -term
    return running + term if sign > 0 else running - term


def normal_equations(pieces: Iterable[Piece], span: Array) -> tuple[Array, Array]:
    """Estimate the target's (B, p, p) ``E[v v']`` and (B, p) ``E[v y]``."""
    matrix: Any = 0
    vector: Any = 0
    for piece in pieces:
        first: Any = None
        second: Any = None
        for sign, _, law in piece.components():
            # E[u u'] includes the conditional covariance: a predicted x would lose it.
            square = law.mean[:, None] * law.mean
            for loading in law.loadings:
                square = square + loading[:, None] * loading
            first = accumulate(first, sign, law.average(law.mean))
            second = accumulate(second, sign, law.average(square))
        rows, weights = piece.rows, piece.weights
        first, second = first * weights, second * weights
        # In phi - psi, all that is free of u cancels.
        one = None if piece.is_source and piece.problem.imputed else weights
        matrix += cross_products(rows, one, first, second)
        vector += total(rows, None if one is None else one * rows.y, first * rows.y)
    return span.T @ matrix @ span, np.asarray(vector @ span)
