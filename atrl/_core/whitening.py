"""Orthonormal coordinates for a design, which free every later step from its units."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.linalg import lapack, solve_triangular

from atrl._core.arrays import Array, chunks
from atrl._errors import listing

COLLINEAR = 1e-9  # a column's residual on the earlier ones, relative to its standard deviation
ROUNDING = 2e-14  # the same relative to its mean, where floats run out of digits


def independent(matrix: Array, floor: Array | float) -> tuple[list[int], Array]:
    """The columns whose residual on the earlier ones has a norm above `floor`.

    Also give an orthonormal basis, whose first j vectors span the first j of them.
    """
    basis = np.zeros((min(matrix.shape), len(matrix)))
    floors = np.broadcast_to(floor, matrix.shape[1])
    keep: list[int] = []
    for j, column in enumerate(matrix.T):
        known = basis[: len(keep)]
        for _ in range(2):  # the second pass removes the first one's rounding
            column = column - (known @ column) @ known
        size = np.linalg.norm(column)
        if size > floors[j] and len(keep) < len(basis):
            basis[len(keep)] = column / size
            keep.append(j)
    return keep, basis[: len(keep)].T


def dependence(matrix: Array, keep: Sequence[int], j: int) -> list[int]:
    """The kept columns of which column j is a linear combination."""
    earlier = [i for i in keep if i < j]
    sizes = np.linalg.norm(matrix, axis=0)
    coefs = np.linalg.lstsq(matrix[:, earlier] / sizes[earlier], matrix[:, j], rcond=None)[0]
    return [i for i, s in zip(earlier, coefs, strict=True) if abs(s) > 1e-7 * sizes[j]]


def describe_dependence(names: Sequence[str], j: int, parts: Sequence[int]) -> str:
    """A phrase that says which columns are collinear with column j."""
    others = [names[i] for i in parts]
    if others in ([], ["Intercept"]):
        return f"{names[j]!r} is constant"
    return f"{names[j]!r} is collinear with {listing(others)}"


@dataclass(frozen=True)
class Coordinates:
    """Columns written as ``loadings.T @ (1, e)``, where e has mean 0 and covariance I."""

    loadings: Array  # (1 + rank, k); the first row holds the means
    keep: list[int]  # the columns that e is made from

    @classmethod
    def from_root(cls, mean: Array, root: Array) -> "Coordinates":
        """Make them from means and any R for which R'R is the covariance."""
        floor = np.maximum(COLLINEAR * np.linalg.norm(root, axis=0), ROUNDING * np.abs(mean))
        keep, basis = independent(root, floor)
        # A column has no part in a coordinate that a later column brought.
        earlier = np.array(keep, dtype=int)[:, None] <= np.arange(len(mean))
        return cls(np.vstack([mean, (basis.T @ root) * earlier]), keep)

    @classmethod
    def of(cls, matrix: Array, weights: Array | None = None) -> "Coordinates":
        """Find them for a (k, n) matrix, by QR: its cross-products would lose digits."""
        k, n = matrix.shape
        mean = matrix.mean(axis=1)
        if weights is not None:
            mean += sum((matrix[:, at] - mean[:, None]) @ weights[at] for at in chunks(n))
        root = np.zeros((k, k), order="F")
        for at in chunks(n if k else 0, k, least=1024):
            centred = matrix[:, at] - mean[:, None]
            if weights is not None:
                centred *= np.sqrt(n * weights[at])
            root = lapack.dtpqrt(0, min(k, 4 + k // 8), root, centred.T, True, True)[0]
        return cls.from_root(mean, np.triu(root) / np.sqrt(n))

    @property
    def forward(self) -> Array:
        """The matrix that takes the kept columns, less their means, to e."""
        square = self.loadings[1:, self.keep]
        return solve_triangular(square, np.eye(len(square))).T if self.keep else square

    def whiten(self, matrix: Array) -> Array:
        """The whitened design (1, e) of a (k, n) matrix."""
        result = np.ones((len(self.loadings), matrix.shape[1]))
        result[1:] = self.forward @ (matrix[self.keep] - self.loadings[0, self.keep, None])
        return result

    def whiten_in_place(self, matrix: Array) -> tuple[Array, list[int]]:
        """Overwrite a matrix, whose first column is the constant, with (1, e).

        Also list the columns that were left out as redundant, but are not on these rows.
        """
        forward = self.forward
        mean = self.loadings[0, self.keep, None]
        left = [j for j in range(1, len(matrix)) if j not in self.keep]
        size = len(self.loadings)
        gap = np.zeros(len(left))
        for at in chunks(matrix.shape[1], len(matrix), least=1024):
            part = matrix[:, at]
            redundant = part[left]
            centred = part[self.keep]
            centred -= mean
            np.matmul(forward, centred, out=part[1:size])
            if left:
                misses = redundant - self.loadings[:, left].T @ part[:size]
                gap = np.maximum(gap, np.abs(misses).max(axis=1))
        spread = np.linalg.norm(self.loadings[1:, left], axis=0)
        allowed = 1e3 * np.maximum(COLLINEAR * spread, ROUNDING * np.abs(self.loadings[0, left]))
        return matrix[:size], [j for j, bad in zip(left, gap > allowed, strict=True) if bad]

    def redundancy(self, names: Sequence[str], j: int) -> str:
        """Say in words why column j was left out."""
        return describe_dependence(names, j, dependence(self.loadings[1:], self.keep, j))
