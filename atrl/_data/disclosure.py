"""Which counts of people can be worked out from a target summary.

The file holds means of products of up to four columns. So it fixes the cross-table of any
four categorical terms. A number with L values is as good as categorical once its first
L - 1 powers are known, and takes that many of the four places.
"""

import math
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import combinations_with_replacement

import numpy as np
import pandas as pd

from atrl._core.arrays import Array
from atrl._data.digest import label_of
from atrl._data.factors import Factor
from atrl._data.formulas import Term
from atrl._errors import DataError, listing

DEGREE = 4
MAX_VALUES = 25  # a number with more values is not followed value by value
ROWS = ""  # the label of the counts, which no factor's code can equal


@dataclass(frozen=True)
class Cells:
    """The joint table of the discrete columns, and how often each column is not zero."""

    table: pd.DataFrame  # a column for each factor, and ROWS
    numeric: frozenset[str]
    nonzero: Counter[tuple[str, int]]

    @classmethod
    def of(cls, factors: Mapping[str, Factor], values: Mapping[str, Array]) -> "Cells":
        """Count one chunk."""
        columns, nonzero = {}, Counter[tuple[str, int]]()
        for code, factor in factors.items():
            if factor.levels is not None:
                labels = np.array([*map(label_of, factor.levels)], dtype=object)
                columns[code] = labels[values[code]]
                continue
            nonzero.update(
                {(code, i): int(np.count_nonzero(v)) for i, v in enumerate(values[code])}
            )
            # One number that stands for a row of a spline's basis.
            columns[code] = (np.sqrt(np.arange(1, factor.width + 1))[:, None] * values[code]).sum(0)
        numeric = frozenset(code for code, f in factors.items() if f.levels is None)
        return cls._grouped(pd.DataFrame(columns).assign(**{ROWS: 1}), numeric, nonzero)

    @classmethod
    def _grouped(
        cls, table: pd.DataFrame, numeric: frozenset[str], nonzero: Counter[tuple[str, int]]
    ) -> "Cells":
        codes = [
            c for c in table if c != ROWS and (c not in numeric or table[c].nunique() <= MAX_VALUES)
        ]
        if not codes:
            return cls(pd.DataFrame({ROWS: [table[ROWS].sum()]}), numeric, nonzero)
        return cls(table.groupby(codes, sort=False)[ROWS].sum().reset_index(), numeric, nonzero)

    def __add__(self, other: "Cells") -> "Cells":
        table = pd.concat([self.table, other.table], join="inner", ignore_index=True)
        return self._grouped(table, self.numeric, self.nonzero + other.nonzero)

    def check(self, terms: Sequence[Term], factors: Mapping[str, Factor], least: int) -> None:
        """Refuse if a count from 1 to `least` - 1 can be read, and name its terms."""
        counts = self.table[ROWS].to_numpy()
        if counts.sum() < least:
            raise DataError(f"The target has fewer than min_cell={least} usable rows.")
        small = [{code} for (code, _), n in self.nonzero.items() if 0 < n < least]
        codes = {c: pd.factorize(self.table[c])[0] for c in self.table if c != ROWS}
        places = {}  # how many of the four a factor takes
        for code, values in codes.items():
            same = factors[code].variables
            columns = sum(factors[c].variables == same for c, _ in self.nonzero)
            places[code] = math.ceil(values.max() / max(columns, 1)) if code in self.numeric else 1
        discrete = {frozenset(c for c in term if places.get(c, 9) <= DEGREE) for term in terms}
        readable = set()
        for chosen in combinations_with_replacement(discrete, DEGREE):
            times = Counter(code for term in chosen for code in term)
            readable.add(frozenset(c for c, n in times.items() if n >= places[c]))
        readable |= {frozenset([code]) for term in discrete for code in term}
        for group in sorted(readable, key=lambda g: (len(g), sorted(g))):
            if len(small) >= 8 or any(known <= group for known in small):
                continue
            joint = np.zeros(len(counts), dtype=int)
            for code in group:
                joint = pd.factorize(joint * (codes[code].max() + 1) + codes[code])[0]
            if np.bincount(joint, counts).min() < least:
                small.append(set(group))
        if small:
            named = listing(dict.fromkeys(" x ".join(sorted(group)) for group in small))
            raise DataError(
                f"A count below min_cell={least} could be read from the summary, in "
                f"{named}. Merge rare levels, or leave one of those terms out of every "
                "formula."
            )
