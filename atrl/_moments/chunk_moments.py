"""Moments of chunks of the target, and their sum.

Each chunk has its own whitened coordinates, so that no digits are lost to units. Adding
chunks moves them all to the coordinates of their union, which is a linear map.

Where rows are the units, the covariance needs each stratum's sum of outer products times a
factor that depends on the stratum's final size. That sum is large, so a stratum's rows wait
in its place for as long as they are the smaller.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import compress
from typing import Any

import numpy as np
from scipy import sparse

from atrl._core.arrays import Array, chunks, pair_products, pairs
from atrl._core.frequencies import tally
from atrl._core.sampling import LonelyPSU, stratum_rules
from atrl._core.whitening import Coordinates
from atrl._errors import DataError
from atrl._frames.groups import check_groups
from atrl._frames.survey import check_df, check_strata
from atrl._moments.populations import Populations, sampled_fractions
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
    """The coordinates of pooled chunks, and the map to them from each chunk's."""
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


def _sums(values: Array, group: Array, count: int, times: Array | float = 1.0) -> Array:
    """Add up the rows of a matrix by group, each so many `times`."""
    n = len(group)
    return sparse.csr_array((np.ones(n) * times, (group, np.arange(n))), shape=(count, n)) @ values


@dataclass(frozen=True)
class WhitenedRows:
    """Rows in a chunk's coordinates, with their weights and groups."""

    modifiers: Array
    shared: Array
    weights: Array
    group: Array

    def __getitem__(self, which: slice | Array) -> "WhitenedRows":
        return WhitenedRows(*(array[..., which] for array in vars(self).values()))

    def __len__(self) -> int:
        return len(self.group)

    @property
    def size(self) -> int:
        """The number of products."""
        return count_products(len(self.modifiers), len(self.shared))

    @classmethod
    def stacked(cls, parts: Sequence["WhitenedRows"]) -> "WhitenedRows":
        """Put together rows that are in the same coordinates."""
        fields = zip(*(vars(part).values() for part in parts), strict=True)
        return cls(*(np.concatenate(arrays, axis=-1) for arrays in fields))

    def products(self) -> Array:
        """The weighted products, as (products, rows)."""
        modifiers = pair_products(self.modifiers) * self.weights
        return (modifiers[:, None] * pair_products(self.shared)).reshape(self.size, -1)

    def square(self) -> Array:
        """Sum the outer products of the rows' products."""
        total = np.zeros((self.size, self.size))
        for at in chunks(len(self), self.size, least=512):
            values = self[at].products()
            total += values @ values.T
        return total


@dataclass(frozen=True)
class ChunkMoments:
    """Weighted totals of the products, by PSU or, where there are none, by stratum."""

    blocks: list[ColumnBlock]  # the modifiers, then the shared columns
    groups: list[Group]
    totals: Array  # (groups, products); the first product is the constant
    members: Array  # each group's rows in the design
    used: Array
    clustered: bool
    squares: dict[int, Array]  # without PSUs: sums of rows' outer products, by group
    waiting: WhitenedRows  # without PSUs: the rows that are in no square

    @classmethod
    def of(
        cls,
        columns: Sequence[tuple[list[Key], Array]],
        weights: Array,
        people: Array,
        group: Array,
        members: dict[Group, int],
        clustered: bool,
    ) -> "ChunkMoments":
        """Summarise used rows. `group` gives each one's place among `members`."""
        n = len(weights)
        # A row's people multiply its square and its total alike.
        root = np.sqrt(people)
        shares, weights = weights * people / (weights @ people), weights * root
        coordinates = [
            Coordinates.of(matrix, shares)
            if n and keys
            else Coordinates(np.zeros((1, len(keys))), [])
            for keys, matrix in columns
        ]
        blocks = [
            ColumnBlock(c[0], own.loadings) for c, own in zip(columns, coordinates, strict=True)
        ]
        size = _check_size(blocks)

        def rows(at: slice | Array) -> WhitenedRows:
            m, z = (c.whiten(own[1][:, at]) for c, own in zip(coordinates, columns, strict=True))
            return WhitenedRows(m, z, weights[at].copy(), group[at].copy())

        used = tally(group, people, len(members))
        large = (used >= _break_even_rows(blocks)) | (len(members) == 1 and (None, None) in members)
        large &= not clustered
        squares = {int(index): np.zeros((size, size)) for index in np.flatnonzero(large)}
        totals = np.zeros((len(members), size))
        order = np.argsort(group, kind="stable") if len(squares) > 1 else None
        for part in chunks(n, size, least=512):
            at = part if order is None else order[part]
            some = rows(at)
            values = some.products()
            present, local = np.unique(some.group, return_inverse=True)
            totals[present] += _sums(values.T, local, len(present), root[at])
            for index in present[large[present]].tolist():
                own = values if len(present) == 1 else values[:, some.group == index]
                squares[index] += own @ own.T
        waiting = rows(slice(0) if clustered else np.flatnonzero(~large[group]))
        sizes = np.array(list(members.values()), dtype=int)
        return cls(blocks, list(members), totals, sizes, used, clustered, squares, waiting)

    @property
    def footprint(self) -> int:
        """How many numbers are held."""
        squares = sum(square.size for square in self.squares.values())
        return self.totals.size + squares + self.waiting.shared.size

    @classmethod
    def pooled(cls, parts: Sequence["ChunkMoments"]) -> "ChunkMoments":
        """Add chunks up."""
        weights = np.array([part.totals[:, 0].sum() for part in parts])
        shares = weights / weights.sum() if weights.any() else weights
        (m, to_m), (z, to_z) = (_union([part.blocks[i] for part in parts], shares) for i in (0, 1))
        size = _check_size([m, z])
        place: dict[Group, int] = {}
        places = [[place.setdefault(g, len(place)) for g in part.groups] for part in parts]
        totals = np.zeros((len(place), size))
        members, used = np.zeros((2, len(place)), dtype=int)
        squares: dict[int, Array] = {}
        moved = []
        for part, own, map_m, map_z in zip(parts, places, to_m, to_z, strict=True):
            at = np.array(own, dtype=int)
            move = np.kron(_on_products(map_m), _on_products(map_z))
            for some in chunks(len(at), size, least=512):
                totals[at[some]] += part.totals[some] @ move.T
            members[at] += part.members
            used[at] += part.used
            for index, square in part.squares.items():
                squares[own[index]] = squares.get(own[index], 0) + move @ square @ move.T
            rows = part.waiting
            moved.append(
                WhitenedRows(
                    map_m @ rows.modifiers, map_z @ rows.shared, rows.weights, at[rows.group]
                )
            )
        waiting = _fold_in(WhitenedRows.stacked(moved), squares, _break_even_rows([m, z]))
        return cls([m, z], list(place), totals, members, used, parts[0].clustered, squares, waiting)

    def check_labels(self) -> None:
        """Warn about a stratum or PSU that different chunks write differently."""
        within = np.zeros(len(self.groups), dtype=int)
        for labels, role in zip(zip(*self.groups, strict=True), ("strata", "psu"), strict=True):
            if len({isinstance(label, str) for label in labels}) > 1:
                raise DataError(
                    "The target's strata or PSUs are text in some chunks and numbers in others. "
                    "Read every chunk with one dtype=."
                )
            codes, found = _numbered(labels)
            check_groups(codes, found, within, f"The {role} column of the target")
            within = codes

    def finish(self, lonely: LonelyPSU, populations: Populations) -> tuple[Array, Array, int]:
        """The products' means, the covariance of those, and the design's df."""
        stratum, names = _numbered([label for label, _ in self.groups])
        present = np.bincount(stratum, self.used) > 0
        rows = np.bincount(stratum, self.members).astype(int)[present]
        sizes = np.bincount(stratum)[present] if self.clustered else rows
        kept = list(compress(names, present))
        fractions = sampled_fractions(populations, kept, sizes)
        # A stratum that was taken whole has no variance, so it may have one PSU.
        whole = (fractions == 1) & (sizes == 1) & (sizes > 1).any()
        check_strata(sizes + whole, kept, lonely, "target", rows)
        units = np.count_nonzero(self.used) if self.clustered else self.used.sum()
        df = int(units - present.sum())
        check_df(df, "target")

        factor = np.zeros(len(names))
        factor[present], centred = stratum_rules(sizes, lonely, fractions)
        root = np.sqrt(factor[stratum])
        scaled = replace(self.waiting, weights=self.waiting.weights * root[self.waiting.group])
        covariance = scaled.square()
        for index, square in self.squares.items():
            covariance += factor[stratum[index]] * square
        for at in chunks(len(root) if self.clustered else 0, len(covariance), least=512):
            some = self.totals[at] * root[at, None]
            covariance += some.T @ some
        by_stratum = _sums(self.totals, stratum, len(names))[present]
        by_stratum *= np.sqrt(factor[present] * centred / sizes)[:, None]
        covariance -= by_stratum.T @ by_stratum

        weight = self.totals[:, 0].sum()
        means = self.totals.sum(axis=0) / weight
        # A weighted mean is a ratio of totals; this linearises it.
        linearise = (np.eye(len(means)) - np.outer(means, np.eye(1, len(means)))) / weight
        covariance = linearise @ covariance @ linearise.T
        return means, (covariance + covariance.T) / 2, df


def _numbered(labels: Sequence[Any]) -> tuple[Array, list[Any]]:
    place: dict[Any, int] = {}
    codes = [place.setdefault(label, len(place)) for label in labels]
    return np.array(codes, dtype=int), list(place)


def _break_even_rows(blocks: Sequence[ColumnBlock]) -> int:
    """The number of rows that take as much room as the sum of their outer products."""
    ranks = [len(block.loadings) for block in blocks]
    return max(count_products(*ranks) ** 2 // (sum(ranks) + 2), 64)


def _fold_in(rows: WhitenedRows, squares: dict[int, Array], enough: int) -> WhitenedRows:
    """Move rows into their group's square, if it has one or is worth one. Return the others."""
    counts = np.bincount(rows.group)
    large = (counts >= enough) | np.isin(np.arange(len(counts)), list(squares))
    if not large[rows.group].any():
        return rows
    order = np.argsort(rows.group, kind="stable")
    ends = np.cumsum(counts)
    for index in np.flatnonzero(large & (counts > 0)).tolist():
        own = order[ends[index] - counts[index] : ends[index]]
        squares[index] = squares.get(index, 0) + rows[own].square()
    return rows[np.flatnonzero(~large[rows.group])]
