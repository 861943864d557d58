"""Which counts of people can be worked out from a target summary.

The file holds means of products of up to four shared columns and four modifiers. So it fixes
the cross-table of that many categorical terms. A number with L values is as good as
categorical once its first L - 1 powers are known, and takes that many of the places.
"""

import math
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import combinations, combinations_with_replacement, groupby, product
from typing import Any

import numpy as np
import pandas as pd

from atrl._core.arrays import Array
from atrl._errors import DataError, listing
from atrl._formula.factors import Factor
from atrl._formula.parsing import Term
from atrl._moments.columns import ChunkColumns
from atrl._moments.levels import label_of

DEGREE = 4
MAX_VALUES = 25  # a number with more values is not followed value by value
FEW_VALUES = 10  # with the help of other columns, such a number's own table may be read
MAX_TABLES = 200_000
BUNDLE = 8  # cells in a bundle of factors
ROWS = ""  # the label of the counts, which no factor's code can equal


def _cells(columns: Iterable[tuple[Array, int]], rows: int) -> Array:
    """A small integer for each combination of codes."""
    joint = np.zeros(rows, dtype=np.intp)
    span = 1
    for codes, size in columns:
        joint *= size
        joint += codes
        span *= size
        if span > max(rows, 4096):
            joint, found = pd.factorize(joint)
            span = len(found)
    return joint


def _smallest_counts(
    tables: Iterable[frozenset[str]],
    codes: Mapping[str, Array],
    sizes: Mapping[str, int],
    counts: Array,
) -> Iterator[tuple[frozenset[str], float]]:
    """Each cross-table's smallest count other than zero, from the simplest table up.

    Factors are bundled. The rows are then read once for each set of bundles, and its many
    tables come from the few cells that result.
    """
    bundles: list[list[str]] = []
    for code in sorted(sizes):
        if not bundles or math.prod(sizes[c] for c in [*bundles[-1], code]) > BUNDLE:
            bundles.append([])
        bundles[-1].append(code)
    home = {code: index for index, bundle in enumerate(bundles) for code in bundle}
    keyed = sorted((len(t), sorted({home[code] for code in t}), sorted(t)) for t in tables)
    for (_, chosen), alike in groupby(keyed, key=lambda entry: entry[:2]):
        inside = [code for index in chosen for code in bundles[index]]
        joint = _cells(((codes[code], sizes[code]) for code in inside), len(counts))
        totals = np.bincount(joint, counts)
        example = np.zeros(len(totals), dtype=np.intp)
        example[joint] = np.arange(len(joint))
        example = example[totals > 0]
        totals = totals[totals > 0]
        few = {code: codes[code][example] for code in inside}
        for *_, table in alike:
            cells = np.bincount(_cells(((few[c], sizes[c]) for c in table), len(totals)), totals)
            yield frozenset(table), cells[cells > 0].min()


@dataclass(frozen=True)
class CrossTable:
    """The joint table of the discrete columns, and the rows that set a column apart."""

    table: pd.DataFrame  # a column for each factor, and ROWS
    widths: dict[str, int]  # of the numeric factors
    # How often a column is not zero, or two differ, as age and top-coded age do.
    apart: Counter[tuple[tuple[str, int], ...]]

    @classmethod
    def of(cls, chunk: ChunkColumns, codes: Iterable[str]) -> "CrossTable":
        """Count one chunk. A gap is NaN, and so is a factor that the chunk lacks."""
        factors = chunk.factors
        values, people = chunk.values, chunk.people
        columns = {code: np.full(len(people), np.nan) for code in sorted(codes)}
        numbers: dict[tuple[str, int], Array] = {}
        for code, factor in sorted(factors.items()):
            if factor.levels is not None:
                labels = np.array([*map(label_of, factor.levels), np.nan], dtype=object)
                columns[code] = labels[values[code]]
                continue
            numbers |= {(code, i): column for i, column in enumerate(values[code])}
            # One number that stands for a row of a spline's basis.
            columns[code] = (np.sqrt(np.arange(1, factor.width + 1))[:, None] * values[code]).sum(0)
        apart: Counter[tuple[tuple[str, int], ...]] = Counter()
        apart.update({(key,): int(people @ (v != 0)) for key, v in numbers.items()})
        apart.update(
            {(a, b): int(people @ (numbers[a] != numbers[b])) for a, b in combinations(numbers, 2)}
        )
        widths = {code: f.width for code, f in factors.items() if f.levels is None}
        return cls._grouped(pd.DataFrame(columns).assign(**{ROWS: people}), widths, apart)

    @classmethod
    def _grouped(
        cls, table: pd.DataFrame, widths: dict[str, int], apart: Counter[Any]
    ) -> "CrossTable":
        codes = [
            c for c in table if c != ROWS and (c not in widths or table[c].nunique() <= MAX_VALUES)
        ]
        if not codes:
            return cls(pd.DataFrame({ROWS: [table[ROWS].sum()]}), widths, apart)
        grouped = table.groupby(codes, sort=False, dropna=False)
        return cls(grouped[ROWS].sum().reset_index(), widths, apart)

    @classmethod
    def pooled(cls, parts: Sequence["CrossTable"]) -> "CrossTable":
        """Add chunks up."""
        table = pd.concat([part.table for part in parts], join="inner", ignore_index=True)
        widths = {code: width for part in parts for code, width in part.widths.items()}
        return cls._grouped(table, widths, sum((part.apart for part in parts), Counter()))

    def _readable(
        self,
        blocks: Sequence[Sequence[Term]],
        factors: Mapping[str, Factor],
        sizes: Mapping[str, int],
    ) -> set[frozenset[str]]:
        """The sets of factors whose cross-table the moments fix."""
        places = {}
        for code, size in sizes.items():
            same = factors[code].variables
            columns = sum(w for c, w in self.widths.items() if factors[c].variables == same)
            places[code] = math.ceil((size - 1) / columns) if code in self.widths else 1
        within_reach = {c for c, count in places.items() if count <= 2 * DEGREE and sizes[c] > 1}
        parts = [{frozenset(term) & within_reach for term in [(), *terms]} for terms in blocks]
        if math.prod(math.comb(len(part) + DEGREE - 1, DEGREE) for part in parts) > MAX_TABLES:
            return {frozenset(within_reach)}  # too many to list; any small cell shows here too
        tables = {frozenset([code]) for code, size in sizes.items() if size <= FEW_VALUES}
        for chosen in product(*(combinations_with_replacement(part, DEGREE) for part in parts)):
            times = Counter(code for block in chosen for term in block for code in term)
            tables.add(frozenset(code for code, n in times.items() if n >= places[code]))
        return tables

    def check(
        self, blocks: Sequence[Sequence[Term]], factors: Mapping[str, Factor], least: int
    ) -> None:
        """Refuse if a count from 1 to `least` - 1 can be read, and name its terms."""
        counts = self.table[ROWS].to_numpy()
        if counts.sum() < least:
            raise DataError(f"The target has fewer than min_cell={least} usable rows.")
        small = [{code for code, _ in keys} for keys, n in self.apart.items() if 0 < n < least]
        table = self.table.drop(columns=ROWS)
        filled = {c: table[c].fillna(0) if c in self.widths else table[c] for c in table}
        codes = {c: pd.factorize(column, use_na_sentinel=False)[0] for c, column in filled.items()}
        sizes = {code: int(values.max()) + 1 for code, values in codes.items()}
        tables = self._readable(blocks, factors, sizes)
        for group, smallest in _smallest_counts(tables, codes, sizes, counts):
            if len(small) >= 8:
                break
            if smallest < least and not any(known <= group for known in small):
                small.append(set(group))
        if small:
            named = listing(dict.fromkeys(" x ".join(sorted(group)) for group in small))
            raise DataError(
                f"A count below min_cell={least} could be read from the summary, in {named}. "
                "Merge rare levels, or leave one of those terms out of every formula."
            )
