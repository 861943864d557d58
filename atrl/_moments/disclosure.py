"""Which counts of people can be worked out from a target summary.

The file holds means of products of up to four shared columns and four modifiers. So it fixes
the cross-table of that many categorical terms. A number with L values is as good as
categorical once its first L - 1 powers are known, and takes that many of the places.
"""

import math
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import combinations, combinations_with_replacement, product
from typing import Any

import numpy as np
import pandas as pd

from atrl._core.arrays import Array
from atrl._errors import DataError, listing
from atrl._formula.factors import Factor
from atrl._formula.parsing import Term
from atrl._moments.target_moments import label_of

DEGREE = 4
MAX_VALUES = 25  # a number with more values is not followed value by value
FEW_VALUES = 10  # with the help of other columns, such a number's own table may be read
MAX_TABLES = 200_000
ROWS = ""  # the label of the counts, which no factor's code can equal


@dataclass(frozen=True)
class CrossTable:
    """The joint table of the discrete columns, and the rows that set a column apart."""

    table: pd.DataFrame  # a column for each factor, and ROWS
    widths: dict[str, int]  # of the numeric factors
    # How often a column is not zero, or two differ, as age and top-coded age do.
    apart: Counter[tuple[tuple[str, int], ...]]

    @classmethod
    def of(cls, factors: Mapping[str, Factor], values: Mapping[str, Array]) -> "CrossTable":
        """Count one chunk."""
        columns = {}
        numbers: dict[tuple[str, int], Array] = {}
        for code, factor in sorted(factors.items()):
            if factor.levels is not None:
                labels = np.array([*map(label_of, factor.levels)], dtype=object)
                columns[code] = labels[values[code]]
                continue
            numbers |= {(code, i): column for i, column in enumerate(values[code])}
            # One number that stands for a row of a spline's basis.
            columns[code] = (np.sqrt(np.arange(1, factor.width + 1))[:, None] * values[code]).sum(0)
        apart: Counter[tuple[tuple[str, int], ...]] = Counter()
        apart.update({(key,): int(np.count_nonzero(v)) for key, v in numbers.items()})
        apart.update(
            {(a, b): int((numbers[a] != numbers[b]).sum()) for a, b in combinations(numbers, 2)}
        )
        widths = {code: f.width for code, f in factors.items() if f.levels is None}
        return cls._grouped(pd.DataFrame(columns).assign(**{ROWS: 1}), widths, apart)

    @classmethod
    def _grouped(
        cls, table: pd.DataFrame, widths: dict[str, int], apart: Counter[Any]
    ) -> "CrossTable":
        codes = [
            c for c in table if c != ROWS and (c not in widths or table[c].nunique() <= MAX_VALUES)
        ]
        if not codes:
            return cls(pd.DataFrame({ROWS: [table[ROWS].sum()]}), widths, apart)
        return cls(table.groupby(codes, sort=False)[ROWS].sum().reset_index(), widths, apart)

    def __add__(self, other: "CrossTable") -> "CrossTable":
        table = pd.concat([self.table, other.table], join="inner", ignore_index=True)
        return self._grouped(table, self.widths, self.apart + other.apart)

    def _readable(
        self,
        blocks: Sequence[Sequence[Term]],
        factors: Mapping[str, Factor],
        sizes: Mapping[str, int],
    ) -> set[frozenset[str]]:
        """List the sets of factors whose cross-table the moments fix."""
        places = {}
        for code, size in sizes.items():
            same = factors[code].variables
            columns = sum(w for c, w in self.widths.items() if factors[c].variables == same)
            places[code] = math.ceil((size - 1) / columns) if code in self.widths else 1
        within_reach = {code for code, count in places.items() if count <= 2 * DEGREE}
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
        codes = {c: pd.factorize(self.table[c])[0] for c in self.table if c != ROWS}
        sizes = {code: int(values.max()) + 1 for code, values in codes.items()}
        for group in sorted(
            self._readable(blocks, factors, sizes), key=lambda g: (len(g), sorted(g))
        ):
            if len(small) >= 8 or any(known <= group for known in small):
                continue
            joint = np.zeros(len(counts), dtype=int)
            for code in group:
                joint = pd.factorize(joint * sizes[code] + codes[code])[0]
            if np.bincount(joint, counts).min() < least:
                small.append(set(group))
        if small:
            named = listing(dict.fromkeys(" x ".join(sorted(group)) for group in small))
            raise DataError(
                f"A count below min_cell={least} could be read from the summary, in {named}. "
                "Merge rare levels, or leave one of those terms out of every formula."
            )
