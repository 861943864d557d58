"""The columns on which balance and fit are checked: terms, squares and products."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import combinations_with_replacement

import numpy as np

from atrl._core.arrays import Array
from atrl._data.assemble import Setup, outcome_column

MAX_MULTIPLIED = 30  # columns whose squares and products are checked


@dataclass(frozen=True)
class CheckColumns:
    """Shared columns on both samples, standardised by the source."""

    names: list[str]
    matrix: Array
    factors: list[str | None]  # of the columns that are a variable or a level's indicator
    source: slice

    @classmethod
    def of(cls, setup: Setup) -> "CheckColumns":
        """Gather the outcome, the regression's shared columns and the nuisance models'."""
        study, weights = setup.study, setup.problem.source_sampling.weights
        columns = [outcome_column(study), *setup.regression.shared_columns]
        columns += [column for design in setup.designs.values() for column in design.columns]
        columns = [c for c in {c.atoms: c for c in columns}.values() if c.atoms]
        matrix = study.matrix(columns)
        varies = np.ptp(matrix[:, study.source], axis=1) > 0
        matrix, columns = (
            matrix[varies],
            [c for c, keep in zip(columns, varies, strict=True) if keep],
        )
        for values in matrix:
            values -= values[study.source] @ weights
            values /= np.sqrt(values[study.source] ** 2 @ weights)
        # Products of a spline's pieces, or of terms that AutoImputer made, say little.
        codes = [c.atoms[0][0] if len(c.atoms) == 1 else None for c in columns]
        factors = [
            code
            if code
            and study.formulas.factors[code].width == 1
            and not code.startswith(("rcs(", "I(center("))
            else None
            for code in codes
        ]
        return cls([column.name for column in columns], matrix, factors, study.source)

    def terms(self) -> Iterator[tuple[str, str, Array]]:
        """Give each term's name, kind and values. Factors are centred before multiplying."""
        for name, values in zip(self.names, self.matrix, strict=True):
            yield name, "term", values
        plain = [i for i, factor in enumerate(self.factors) if factor][:MAX_MULTIPLIED]
        for i, j in combinations_with_replacement(plain, 2):
            first, second = self.matrix[i], self.matrix[j]
            if i == j:
                ours = first[self.source]
                if not ((ours == ours.min()) | (ours == ours.max())).all():
                    yield f"{self.names[i]}^2", "square", first * second
            elif self.factors[i] != self.factors[j]:
                yield f"{self.names[i]} x {self.names[j]}", "product", first * second
