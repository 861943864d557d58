"""The columns on which balance and fit are checked: terms, squares and products."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import combinations_with_replacement

import numpy as np

from atrl._core.arrays import Array
from atrl._prepare.model import PreparedModel

MAX_MULTIPLIED = 30  # columns whose squares and products are checked


@dataclass(frozen=True)
class CheckColumns:
    """Shared columns on both samples, standardised by the source."""

    names: list[str]
    matrix: Array
    factors: list[str | None]  # of the columns that are a variable or a level's indicator
    source: slice

    @classmethod
    def of(cls, prepared: PreparedModel, with_outcome: bool = True) -> "CheckColumns":
        """Gather the outcome, the regression's shared columns and the nuisance models'."""
        encoded = prepared.encoded
        weights = prepared.source.weights
        known = prepared.known_columns()
        if not with_outcome:
            formulas = encoded.formulas
            baseline = {c for term in formulas.sides["imputation"].terms for c in term}
            baseline |= {c for term in formulas.terms for c in term}
            known = [column for column in known if {c for c, _ in column.atoms} <= baseline]
        columns = [c for c in {c.atoms: c for c in known}.values() if c.atoms]
        matrix = encoded.matrix(columns)
        varies = np.ptp(matrix[:, encoded.in_source], axis=1) > 0
        matrix = matrix[varies]
        columns = [c for c, keep in zip(columns, varies, strict=True) if keep]
        for values in matrix:
            values -= values[encoded.in_source] @ weights
            values /= np.sqrt(values[encoded.in_source] ** 2 @ weights)
        # Products of a spline's pieces, or of terms that AutoImputer made, say little.
        codes = [c.atoms[0][0] if len(c.atoms) == 1 else None for c in columns]
        factors = [
            code
            if code
            and encoded.formulas.factors[code].width == 1
            and not code.startswith(("rcs(", "I(center("))
            else None
            for code in codes
        ]
        return cls([column.name for column in columns], matrix, factors, encoded.in_source)

    def terms(self) -> Iterator[tuple[str, str, Array]]:
        """Each term's name, kind and values. Factors are centred before multiplying."""
        for name, values in zip(self.names, self.matrix, strict=True):
            yield name, "term", values
        plain = [i for i, factor in enumerate(self.factors) if factor][:MAX_MULTIPLIED]
        for i, j in combinations_with_replacement(plain, 2):
            first = self.matrix[i]
            second = self.matrix[j]
            if i == j:
                ours = first[self.source]
                if not ((ours == ours.min()) | (ours == ours.max())).all():
                    yield f"{self.names[i]}^2", "square", first * second
            elif self.factors[i] != self.factors[j]:
                yield f"{self.names[i]} x {self.names[j]}", "product", first * second
