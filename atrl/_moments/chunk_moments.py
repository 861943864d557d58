"""Moments of chunks of the target, and their sum.

Each chunk has its own whitened coordinates, so that no digits are lost to units. Adding
two chunks moves both to the coordinates of their union, which is a linear map.
"""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from atrl._core.arrays import Array, chunks, pair_products, pairs
from atrl._core.sampling import LonelyPSU, stratum_rules
from atrl._core.whitening import Coordinates
from atrl._errors import DataError
from atrl._frames.survey import check_df, check_strata
from atrl._moments.target_moments import MAX_PRODUCTS, ColumnBlock, Key, count_products

Group = tuple[Any, Any]  # a stratum's label and a PSU's, or None for either


def _check_size(blocks: Sequence[ColumnBlock]) -> int:
    size = count_products(*(len(block.loadings) for block in blocks))
    if size > MAX_PRODUCTS:
        raise DataError(
            f"The target summary would hold {size:,} products of columns; the limit is "
            f"{MAX_PRODUCTS:,}. Use fewer shared terms, or fewer interactions with the "
            "unmeasured variables."
        )
    return size


def _on_products(matrix: Array) -> Array:
    """Carry a linear map of columns over to their pairwise products."""
    i, j = pairs(len(matrix))
    a, b = pairs(matrix.shape[1])
    left = matrix[i]
    right = matrix[j]
    return left[:, a] * right[:, b] + left[:, b] * right[:, a] * (a != b)


def _union(blocks: Sequence[ColumnBlock], shares: Array) -> tuple[ColumnBlock, list[Array]]:
    """Give the coordinates of pooled chunks, and the map to them from each chunk's."""
    keys = list(dict.fromkeys(key for block in blocks for key in block.keys))
    place = {key: index for index, key in enumerate(keys)}
    wide = []  # a column that a chunk lacks is the indicator of a level that it lacks
    for block in blocks:
        wide.append(np.zeros((len(block.loadings), len(keys))))
        wide[-1][:, [place[key] for key in block.keys]] = block.loadings
    mean = shares @ np.array([loadings[0] for loadings in wide])
    for loadings in wide:
        loadings[0] -= mean
    root = np.vstack([np.sqrt(s) * w for s, w in zip(shares, wide, strict=True)])
    pooled = Coordinates.from_root(mean, root)
    maps = [np.vstack([np.eye(1, len(w)), pooled.forward @ w[:, pooled.keep].T]) for w in wide]
    return ColumnBlock(keys, pooled.loadings), maps


@dataclass(frozen=True)
class ChunkMoments:
    """Weighted totals of the products, by PSU or, where there are none, by stratum."""

    blocks: list[ColumnBlock]  # the modifiers, then the shared columns
    groups: list[Group]
    totals: Array  # (groups, products); the first product is the constant
    squares: dict[Any, Array]  # without PSUs: each stratum's sum of rows' outer products
    members: Counter[Group]  # rows in the design
    used: Counter[Group]

    @classmethod
    def of(
        cls,
        columns: Sequence[tuple[list[Key], Array]],
        weights: Array,
        group: Array,
        members: Counter[Group],
        clustered: bool,
    ) -> "ChunkMoments":
        """Summarise used rows. `group` gives each one's place among `members`."""
        groups = list(members)
        n = len(weights)
        coordinates = [
            Coordinates.of(matrix, weights / weights.sum())
            if n and keys
            else Coordinates(np.zeros((1, len(keys))), [])
            for keys, matrix in columns
        ]
        blocks = [
            ColumnBlock(c[0], own.loadings) for c, own in zip(columns, coordinates, strict=True)
        ]
        size = _check_size(blocks)
        totals = np.zeros((len(groups), size))
        squares: dict[Any, Array] = {}
        for at in chunks(n, size, least=512):
            m, z = (
                pair_products(own.whiten(matrix[:, at]))
                for own, (_, matrix) in zip(coordinates, columns, strict=True)
            )
            values = (m[:, None] * z).reshape(size, -1) * weights[at]
            present, local = np.unique(group[at], return_inverse=True)
            rows = np.arange(len(local))
            totals[present] += sparse.csr_array((np.ones(len(rows)), (local, rows))) @ values.T
            for index in [] if clustered else present:
                own_rows = values[:, group[at] == index]
                stratum = groups[index][0]
                squares[stratum] = squares.get(stratum, 0) + own_rows @ own_rows.T
        used = Counter(dict(zip(groups, np.bincount(group).tolist(), strict=False)))
        return cls(blocks, groups, totals, squares, members, +used)

    def __add__(self, other: "ChunkMoments") -> "ChunkMoments":
        both = self, other
        weights = np.array([part.totals[:, 0].sum() for part in both])
        shares = weights / weights.sum() if weights.any() else weights
        (m, to_m), (z, to_z) = (_union([part.blocks[i] for part in both], shares) for i in (0, 1))
        size = _check_size([m, z])
        place = {g: i for i, g in enumerate(dict.fromkeys(self.groups + other.groups))}
        totals = np.zeros((len(place), size))
        squares: dict[Any, Array] = {}
        for part, *maps in zip(both, to_m, to_z, strict=True):
            move = np.kron(*map(_on_products, maps))
            totals[[place[g] for g in part.groups]] += part.totals @ move.T
            for stratum, square in part.squares.items():
                squares[stratum] = squares.get(stratum, 0) + move @ square @ move.T
        members = self.members + other.members
        used = self.used + other.used
        return ChunkMoments([m, z], list(place), totals, squares, members, used)

    def finish(self, lonely: LonelyPSU) -> tuple[Array, Array, int]:
        """Give the products' means, the covariance of those, and the design's df."""
        clustered = not self.squares
        weight = self.totals[:, 0].sum()
        if any(len({isinstance(g[i], str) for g in self.groups}) > 1 for i in (0, 1)):
            raise DataError(
                "The target's strata or PSUs are text in some chunks and numbers in others. "
                "Read every chunk with one dtype=."
            )
        strata: dict[Any, list[int]] = {stratum: [] for stratum, _ in self.used}
        for index, (stratum, _) in enumerate(self.groups):
            strata.get(stratum, []).append(index)
        sizes = np.array(
            [len(at) if clustered else self.members[s, None] for s, at in strata.items()]
        )
        check_strata(sizes, list(strata), lonely, "target")
        df = (len(self.used) if clustered else self.used.total()) - len(strata)
        check_df(df, "target")
        covariance: Any = 0
        rules = zip(strata.items(), sizes, *stratum_rules(sizes, lonely), strict=True)
        for (stratum, at), size, factor, centred in rules:
            totals = self.totals[at]
            square = totals.T @ totals if clustered else self.squares[stratum]
            total = totals.sum(0)
            covariance += factor * (square - centred * np.outer(total, total) / size)
        means = self.totals.sum(axis=0) / weight
        # A weighted mean is a ratio of totals; this linearises it.
        linearise = (np.eye(len(means)) - np.outer(means, np.eye(1, len(means)))) / weight
        covariance = linearise @ covariance @ linearise.T
        return means, (covariance + covariance.T) / 2, df
