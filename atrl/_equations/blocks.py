"""Sums over the design ``(shared, u_1 m, u_2 m, ...)``, without ever forming it.

All that depends on the unmeasured variables is worked out for ``(1, u)`` alone, a few
numbers a row. These functions carry it to the full design.
"""

import numpy as np

from atrl._core.arrays import Array, gram
from atrl._core.rows import Rows


def row_coefficients(rows: Rows, coefficients: Array) -> Array:
    """Turn (B, P) coefficients into each row's (1 + m, B, n) coefficients of (1, u)."""
    k = len(rows.shared)
    count = len(coefficients)
    rest = coefficients[:, k:].reshape(count, -1, len(rows.modifiers)).transpose(1, 0, 2)
    result = np.empty((1 + len(rest), count, len(rows)))
    np.matmul(coefficients[:, :k], rows.shared, out=result[0])
    # With one modifier, the constant, there is nothing to multiply.
    result[1:] = rest if len(rows.modifiers) == 1 else rest @ rows.modifiers
    return result


def spread(rows: Rows, values: Array) -> Array:
    """Turn (1 + m, n) multiples of (1, u) into (P, n) multiples of the design."""
    k = len(rows.shared)
    result = np.empty((k + (len(values) - 1) * len(rows.modifiers), len(rows)))
    np.multiply(values[0], rows.shared, out=result[:k])
    result[k:] = (values[1:, None] * rows.modifiers).reshape(-1, len(rows))
    return result


def spread_against(rows: Rows, values: Array, design: Array) -> Array:
    """Give ``spread(rows, values) @ design.T``."""
    first = gram(design, values[:1], rows.shared)[0].T
    rest = gram(rows.modifiers, values[1:], design)
    return np.concatenate([first, *rest])


def total(rows: Rows, one: Array | None, first: Array) -> Array:
    """Sum (B, n) multiples of 1 and (m, B, n) multiples of u, into (B, P)."""
    blank = np.zeros((first.shape[1], len(rows.shared)))
    shared = blank if one is None else one @ rows.shared.T
    return np.concatenate([shared, *(part @ rows.modifiers.T for part in first)], axis=1)


def cross_products(rows: Rows, one: Array | None, first: Array, second: Array) -> Array:
    """Sum multiples of 1, u and u u' into the design's (B, P, P) cross-products."""
    m, count = first.shape[:2]
    k = len(rows.shared)
    width = len(rows.modifiers)
    result = np.zeros((count, k + m * width, k + m * width))
    if one is not None:
        result[:, :k, :k] = gram(rows.shared, one)
    blocks = [slice(k + j * width, k + (j + 1) * width) for j in range(m)]
    for j, at in enumerate(blocks):
        result[:, at, :k] = gram(rows.modifiers, first[j], rows.shared)
        result[:, :k, at] = result[:, at, :k].transpose(0, 2, 1)
        for i, other in enumerate(blocks[: j + 1]):
            result[:, at, other] = result[:, other, at] = gram(rows.modifiers, second[j, i])
    return result
