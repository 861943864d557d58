"""Weighted cross-products and inverses, for many replicates at once.

Throughout the numerical layers the last axis runs over rows, so a design with k columns
is a (k, n) array. Weights are (B, n): B is 1 for a fit and more for a bootstrap block.
A replicate that fails turns to NaN and leaves the others alone.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

from atrl._core.progress import tick
from atrl._errors import EstimationError

Array = NDArray[Any]

CACHE = 2**16  # numbers in a temporary array that still stays in the processor's cache
MAX_ROWS = 16_400  # in a chunk, however narrow; with a power of two its rows evict each other
# OpenBLAS first copies the factors of a product that has more elements or multiplications.
SMALL_RESULT, SMALL_PRODUCT = 1200, 10**6
MAX_CONDITION = 1e11  # of a matrix made from whitened columns


def chunks(n: int, width: int = 1, least: int = 16) -> Iterator[slice]:
    """Split n rows into slices whose temporaries, `width` numbers a row, stay small."""
    size = min(max(CACHE // max(width, 1), least), MAX_ROWS)
    for start in range(0, n, size):
        tick()
        yield slice(start, min(start + size, n))


@contextmanager
def refitting() -> Iterator[None]:
    """The settings for a block of replicates, in which a failure is a silent NaN."""
    # numpy copies the operands of a broadcast whose rows are much shorter than its buffer.
    before = np.setbufsize(1024)
    try:
        with np.errstate(all="ignore"):
            yield
    finally:
        np.setbufsize(before)


def inner(a: Array, b: Array) -> Array:
    """``a @ b.T`` for long rows. If `b` has few, it is taken in pieces that need no copy."""
    if not 1 < len(b) <= 32 or a.size * len(b) <= SMALL_PRODUCT:
        return a @ b.T
    height = min(len(a), SMALL_RESULT // len(b))
    length = SMALL_PRODUCT // (height * len(b))
    total = np.zeros((len(a), len(b)))
    for i in range(0, a.shape[1], length):
        right = b[:, i : i + length].T
        for j in range(0, len(a), height):
            total[j : j + height] += a[j : j + height, i : i + length] @ right
    return total


@cache
def pairs(k: int) -> tuple[Array, ...]:
    """Index the upper triangle of a k by k matrix, row by row."""
    return np.triu_indices(k)


def pair_products(a: Array) -> Array:
    """Multiply each column of a design by itself and by every later one."""
    k = len(a)
    products = np.empty((k * (k + 1) // 2, a.shape[1]))
    start = 0
    for j in range(k):
        np.multiply(a[j], a[j:], out=products[start : start + k - j])
        start += k - j
    return products


def gram(a: Array, weights: Array, b: Array | None = None) -> Array:
    """Sum ``weights[r, i] * outer(a[:, i], b[:, i])`` over i, for every replicate r.

    Many replicates share one matrix product with the rows' pairwise products. With few
    replicates or many columns, forming those costs more than it saves.
    """
    k, n = a.shape
    other = a if b is None else b
    total = np.zeros((len(weights), k, len(other)))
    if b is None and k < 2 * len(weights):
        i, j = pairs(k)
        parts = chunks(n, len(i), least=1040)
        upper = sum(inner(pair_products(a[:, part]), weights[:, part]) for part in parts)
        total[:, i, j] = total[:, j, i] = np.transpose(upper)
        return total
    if b is not None and len(b) < k:  # the weights multiply the narrower design
        return gram(b, weights, a).transpose(0, 2, 1)
    for part in chunks(n, len(weights) * k, least=512):
        for some in chunks(len(weights), k * (part.stop - part.start), least=1):
            scaled = weights[some, None, part] * a[:, part]
            flat = scaled.reshape(-1, scaled.shape[-1]) @ other[:, part].T
            total[some] += flat.reshape(len(scaled), k, len(other))
    return total


def inverse(matrices: Array, scale: Array | float = 0.0) -> Array:
    """Invert a stack of matrices, with NaN for any that is numerically singular.

    `scale` is a size to judge them against, for matrices that may shrink as a whole.
    """
    size = np.abs(matrices).max(axis=(1, 2))
    try:
        result = np.linalg.inv(matrices)
    except np.linalg.LinAlgError:  # one that is exactly singular must not stop the others
        usable = np.isfinite(size)
        usable[usable] = np.linalg.slogdet(matrices[usable])[0] != 0
        result = np.full(matrices.shape, np.nan)
        result[usable] = np.linalg.inv(matrices[usable])
    condition = np.maximum(size, scale) * np.abs(result).max(axis=(1, 2))
    result[~(condition <= MAX_CONDITION)] = np.nan
    return result


def apply(matrices: Array, vectors: Array) -> Array:
    """Multiply each replicate's matrix by its vector."""
    return (matrices @ vectors[..., None])[..., 0]


def cholesky(matrices: Array) -> Array:
    """Factor a stack of correlation matrices, with NaN for any that is singular."""
    usable = np.asarray(np.isfinite(matrices).all(axis=(1, 2)))
    usable[usable] = (np.linalg.eigvalsh(matrices[usable]) > 1 / MAX_CONDITION).all(axis=1)
    result = np.full(matrices.shape, np.nan)
    result[usable] = np.linalg.cholesky(matrices[usable])
    return result


def matrix_root(covariance: Array) -> Array:
    """Find R with R R' equal to a covariance matrix, and exactly of its rank."""
    scale = np.sqrt(np.maximum(np.diag(covariance), 0))
    safe = np.where(scale > 0, scale, 1)
    values, vectors = np.linalg.eigh(covariance / np.outer(safe, safe))
    return scale[:, None] * vectors * np.sqrt(np.where(values > 1e-12, values, 0))


def square_root(wide: Array) -> Array:
    """Find a square R with ``R R' = wide wide'``, without the digits that forming it loses."""
    return np.ascontiguousarray(np.transpose(np.linalg.qr(wide.T, mode="r")))


def wald_statistic(effects: Array, root: Array) -> float:
    """The Wald statistic ``effects' (root root')^-1 effects``, whatever the effects' units."""
    scale = np.linalg.norm(root, axis=1)
    scale[scale == 0] = 1
    left, values, _ = np.linalg.svd(root / scale[:, None], full_matrices=False)
    if (rank := int((values > 1e-13).sum())) < len(effects):
        raise EstimationError(
            f"The test has {len(effects)} restrictions, but their covariance has rank {rank}. "
            "Either some repeat others, or there are too few PSUs or bootstrap replicates. "
            "Test fewer at once."
        )
    return float(np.sum((left.T @ (effects / scale) / values) ** 2))


@cache
def normal_rule(count: int, reach: float | None = None) -> tuple[Array, Array]:
    """The nodes and weights of a quadrature rule for the standard normal distribution.

    By default Gauss-Hermite's, which are exact for polynomials. With `reach`, an even grid
    out to that distance, which copes better with knots, steps and sharp bends.
    """
    if reach is None:
        nodes, masses = np.polynomial.hermite_e.hermegauss(count)
    else:
        nodes = np.linspace(-reach, reach, count)
        masses = np.exp(-(nodes**2) / 2)
    return nodes, masses / masses.sum()


def effective_size(weights: Array, people: Array | int = 1) -> float:
    """Kish's effective number of people, who share their row's weight."""
    return float(weights.sum() ** 2 / (weights / people @ weights))
