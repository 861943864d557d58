"""Sums over the design ``(shared, u_1 m, u_2 m, ...)``, without ever forming it.

All that depends on the unmeasured variables is worked out for ``(1, u)`` alone, a few
numbers a row. These functions carry it to the full design.
"""

import numpy as np

from atrl._core.arrays import Array, gram, pairs
from atrl._core.rows import Rows

MANY_PARTS = 3  # from which `add_outer_products` is the faster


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


def expand_to_design(rows: Rows, values: Array) -> Array:
    """Turn (1 + m, n) multiples of (1, u) into (P, n) multiples of the design."""
    k = len(rows.shared)
    result = np.empty((k + (len(values) - 1) * len(rows.modifiers), len(rows)))
    np.multiply(values[0], rows.shared, out=result[:k])
    result[k:] = (values[1:, None] * rows.modifiers).reshape(-1, len(rows))
    return result


def _by_modifier(rows: Rows, weights: Array, design: Array) -> Array:
    """``gram(rows.modifiers, weights, design)``, which is one product if they are the constant."""
    if len(rows.modifiers) == 1:
        return (weights @ design.T)[:, None]
    return gram(rows.modifiers, weights, design)


def design_products(rows: Rows, values: Array, design: Array) -> Array:
    """The cross-products ``expand_to_design(rows, values) @ design.T``."""
    first = gram(design, values[:1], rows.shared)[0].T
    rest = _by_modifier(rows, values[1:], design)
    return np.concatenate([first, *rest])


def total(rows: Rows, one: Array | None, first: Array) -> Array:
    """Sum (B, n) multiples of 1 and (m, B, n) multiples of u, into (B, P)."""
    blank = np.zeros((first.shape[1], len(rows.shared)))
    shared = blank if one is None else one @ rows.shared.T
    return np.concatenate([shared, *(part @ rows.modifiers.T for part in first)], axis=1)


def cross_products(rows: Rows, one: Array | None, first: Array, second: Array | None) -> Array:
    """Sum multiples of 1, u and u u' into the design's (B, P, P) cross-products."""
    m, count = first.shape[:2]
    k = len(rows.shared)
    width = len(rows.modifiers)
    result = np.zeros((count, k + m * width, k + m * width))
    if one is not None:
        result[:, :k, :k] = gram(rows.shared, one)
    mixed = _by_modifier(rows, first.reshape(m * count, len(rows)), rows.shared)
    result[:, k:, :k] = np.hstack(list(mixed.reshape(m, count, width, k))) if m else 0
    result[:, :k, k:] = result[:, k:, :k].transpose(0, 2, 1)
    blocks = [slice(k + j * width, k + (j + 1) * width) for j in range(m)]
    for j, i in zip(*pairs(0 if second is None else m), strict=True):
        assert second is not None
        block = _by_modifier(rows, second[j, i], rows.modifiers)
        result[:, blocks[j], blocks[i]] = result[:, blocks[i], blocks[j]] = block
    return result


def add_outer_products(matrix: Array, rows: Rows, u: Array, weights: Array) -> None:
    """Add ``weights * u u'`` to cross-products, for (m, K, B, n) parts and (K, B, n) weights.

    With many parts this is far cheaper than forming each row's u u' for `cross_products`.
    """
    k = len(rows.shared)
    modifiers = rows.modifiers
    if u.shape[1:] == (1, 1, 1):  # a level's parts are the same on every row
        sums = gram(modifiers, weights[0])
        matrix[:, k:, k:] += np.kron(np.outer(u, u)[None], sums)
        return
    u = np.broadcast_to(u, (len(u), *weights.shape))
    for b, own in enumerate(matrix):
        design = u[:, None, :, b] if len(modifiers) == 1 else u[:, None, :, b] * modifiers[:, None]
        design = design.reshape(len(own) - k, -1)
        own[k:, k:] += (design * weights[:, b].ravel()) @ design.T
