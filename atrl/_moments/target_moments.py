"""A summarised target: what its file holds, and how it stands in for rows.

All that the estimate and its sandwich take from the target is quadratic in the shared
columns z and in the modifiers m. Such a function is fixed by its values at a few made-up
points, so its mean is a weighted sum of those values, with weights that are linear in the
target's moments. The equations treat the points as rows.
"""

import copy
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import asdict, dataclass, field, replace
from math import prod
from typing import Any

import numpy as np

from atrl._core.arrays import Array, pair_products, pairs
from atrl._core.checksums import whole
from atrl._core.sampling import MomentSampling
from atrl._core.storage import Fields
from atrl._errors import DataError
from atrl._formula.auxiliary_terms import gap_name
from atrl._formula.designs import Column, atom_values
from atrl._formula.factors import Data, Factor
from atrl._formula.formulas import Formulas
from atrl._formula.parsing import Term
from atrl._frames.counts import RowCounts
from atrl._frames.labels import Name
from atrl._frames.precision import twin
from atrl._frames.variables import KINDS, Variable
from atrl._moments.contract import Contract
from atrl._moments.levels import hidden, label_of

MAX_PRODUCTS = 2000

# A product of factors' columns and levels' indicators. It does not depend on contrasts
# or on the order of levels, so the source site can build any coding from it.
Key = tuple[tuple[str, Any], ...]


@dataclass(frozen=True)
class ColumnBlock:
    """Named columns as ``loadings.T @ (1, e)``, for uncorrelated standardised e."""

    keys: list[Key]
    loadings: Array

    @property
    def points(self) -> Array:
        """Values of (1, e) at which any quadratic is determined: 0, each axis, each sum."""
        axes = np.eye(len(self.loadings))
        i, j = pairs(len(self.loadings))
        return np.vstack([np.ones(len(i)), (axes[i] + axes[j]).T[1:]])

    def relabelled(self, labels: Mapping[str, Mapping[Any, Any]]) -> "ColumnBlock":
        """Put in other labels for the levels of categorical factors."""
        keys = [
            tuple((code, labels[code][which] if code in labels else which) for code, which in key)
            for key in self.keys
        ]
        return ColumnBlock(keys, self.loadings)

    def content(self) -> dict[str, Any]:
        """The block for a file."""
        columns = [[list(atom) for atom in key] for key in self.keys]
        return {"columns": columns, "loadings": self.loadings.T.tolist()}

    @classmethod
    def from_fields(cls, fields: Fields, levels: Mapping[str, list[Any]]) -> "ColumnBlock":
        """Read one from a file."""
        keys = []
        for key in fields.items("columns", list):
            for atom in key:
                fields.check("columns", type(atom) is list and len(atom) == 2)
                code, which = atom
                fields.check("columns", type(code) is str)
                known = which in levels[code] if code in levels else type(whole(which)) is int
                fields.check("columns", known)
            keys.append(
                tuple((code, which if code in levels else whole(which)) for code, which in key)
            )
        fields.check("columns", len(set(keys)) == len(keys))
        loadings = fields.array("loadings", len(keys), None).T if keys else np.zeros((1, 0))
        fields.check("loadings", 1 <= len(loadings) <= len(keys) + 1)
        return cls(keys, loadings)


def count_products(*ranks: int) -> int:
    """Count the pairwise products of (1, e) for blocks of these sizes."""
    return prod(k * (k + 1) // 2 for k in ranks)


@dataclass(frozen=True)
class TargetMoments:
    """The content of a target summary."""

    formula: str
    contract: Contract
    kinds: dict[str, str]  # of each variable
    levels: dict[str, list[Any]]  # of each categorical factor
    modifiers: ColumnBlock
    shared: ColumnBlock
    means: Array  # of the products of two modifiers and two shared coordinates
    covariance: Array  # of those means, under the target's design
    counts: RowCounts
    min_cell: int | None
    salt: str  # of the stand-ins for rare levels
    gaps: dict[str, int]  # the used rows that lack each auxiliary variable, if any row does
    # At the source's site: by factor, the indicator of its gaps and its value in them.
    fillings: dict[str, tuple[str, Array]] = field(default_factory=dict)

    @property
    def signature(self) -> dict[str, list[str]]:
        """The sorted terms of each formula."""
        return self.contract.signature

    def check_matches(
        self, formulas: Formulas, imputes: bool, auxiliary: Iterable[Term] = ()
    ) -> None:
        """Refuse formulas other than those that the summary was made for."""
        self.contract.check_terms(formulas, auxiliary, imputes)
        self.contract.check_definitions(formulas, self.kinds)

    def check_codings(self, formulas: Formulas, data: Data) -> None:
        """Refuse a source's columns if a term would read them otherwise than the target's."""
        self.contract.check_codings(formulas, data, self.kinds)

    def empty_variables(self, names: Iterable[Name]) -> dict[Name, Variable]:
        """Columns of the target's kinds with no rows, to pool with the source's."""
        kinds = {name: self.kinds.get(str(name), "number") for name in names}
        return {
            name: Variable(kind, np.empty(0, dtype=int), ())
            if kind in ("text", "categorical")
            else Variable(kind, np.empty(0))
            for name, kind in kinds.items()
        }

    def _check_kind(self, factor: Factor) -> None:
        if (factor.levels is None) == (factor.code in self.levels):
            raise DataError(
                f"{factor.code!r} is categorical at one site and numeric at the other. Give "
                "it the same type at both, or write it inside C()."
            )

    def _labels(self, factor: Factor) -> list[Any]:
        """A factor's levels as the file would write them."""
        written = set(self.levels.get(factor.code, ()))
        labels = []
        for label in map(label_of, factor.levels or ()):
            forms = [label, twin(label) or label]  # the target may hold it in another precision
            forms += [hidden(form, self.salt) for form in forms]
            labels.append(next((form for form in forms if form in written), label))
        return labels

    def levels_of(self, factor: Factor) -> list[Any]:
        """The target's levels, as the source's objects where it has them."""
        self._check_kind(factor)
        ours = dict(zip(self._labels(factor), factor.levels or (), strict=True))
        return [ours.get(label, label) for label in self.levels[factor.code]]

    def _combination(
        self, column: Column, block: ColumnBlock, factors: Mapping[str, Factor]
    ) -> Array:
        """Write a column as a sum of a block's columns."""
        atoms = dict(column.atoms)
        terms = [frozenset(code for code, _ in key) for key in block.keys]
        # Summing over a categorical factor's indicators takes it out of a term.
        fitting = [t for t in terms if atoms.keys() <= t <= {*atoms, *self.levels}]
        if not fitting:
            raise DataError(
                f"The target summary does not hold {column.name!r}. Have it made again with "
                "that term in a nuisance formula."
            )
        term = min(fitting, key=len)
        values = {}
        for code, which in atoms.items():
            self._check_kind(factors[code])
            labels = self._labels(factors[code])
            values[code] = (
                {which: 1} if isinstance(which, int) else dict(zip(labels, which, strict=True))
            )
        combination = np.array(
            [
                prod(values[code].get(which, 0) for code, which in key if code in values)
                * (own == term)
                for key, own in zip(block.keys, terms, strict=True)
            ],
            dtype=float,
        )
        if (first := column.atoms[0][0]) in self.fillings:
            indicator = block.keys.index(((self.fillings[first][0], 0),))
            parts = (atom_values(atom, self.fillings[atom[0]][1])[0] for atom in column.atoms)
            combination[indicator] = prod(parts)
        return combination

    def filled(
        self, indicators: Iterable[str], fillings: dict[str, tuple[str, Array]]
    ) -> "TargetMoments":
        """Put a source's values in the gaps. An indicator of gaps that only it has is zero."""
        keys = [key for code in indicators if (key := ((code, 0),)) not in self.shared.keys]
        loadings = np.pad(self.shared.loadings, ((0, 0), (0, len(keys))))
        shared = ColumnBlock([*self.shared.keys, *keys], loadings)
        return replace(self, shared=shared, fillings=self.fillings | fillings)

    def matrix(
        self, columns: Sequence[Column], factors: Mapping[str, Factor], modifiers: bool
    ) -> Array:
        """Columns' values at the points, as modifiers or as shared columns."""
        block = self.modifiers if modifiers else self.shared
        at = block.loadings.T @ block.points
        values = np.ones((len(columns), at.shape[1]))
        for out, column in zip(values, columns, strict=True):
            if column.atoms:
                out[:] = self._combination(column, block, factors) @ at
        times = len(self.means) // at.shape[1]
        return np.repeat(values, times, axis=1) if modifiers else np.tile(values, times)

    def sampling(self) -> MomentSampling:
        """The points' weights, and the covariance of those."""
        m, z = (np.linalg.inv(pair_products(b.points)) for b in (self.modifiers, self.shared))
        solve = np.kron(m, z)
        return MomentSampling(
            solve @ self.means,
            weights_covariance=solve @ self.covariance @ solve.T,
            nobs=self.counts.used,
            design_df=self.counts.df,
        )

    def content(self) -> dict[str, Any]:
        """Everything that goes into the file."""
        plain = ("kinds", "levels", "salt", "gaps", "min_cell")
        return {
            "formula": self.formula,
            **asdict(self.contract),
            **{name: copy.deepcopy(getattr(self, name)) for name in plain},
            "rows": asdict(self.counts),
            "modifiers": self.modifiers.content(),
            "shared": self.shared.content(),
            "means": self.means.tolist(),
            "covariance": self.covariance[pairs(len(self.means))].tolist(),
        }

    @classmethod
    def from_fields(cls, fields: Fields) -> "TargetMoments":
        """Read one from a file."""
        parts = {key: fields.part(key) for key in ("kinds", "levels")}
        levels = {
            k: parts["levels"].items(k, str, int, float, bool) for k in parts["levels"].content
        }
        modifiers, shared = (
            ColumnBlock.from_fields(fields.part(k), levels) for k in ("modifiers", "shared")
        )
        size = count_products(len(modifiers.loadings), len(shared.loadings))
        fields.check("shared", size <= MAX_PRODUCTS)
        means = fields.array("means", size)
        covariance = np.zeros((size, size))
        fields.check("means", abs(means[0] - 1) < 1e-9)
        i, j = pairs(size)
        covariance[i, j] = covariance[j, i] = fields.array("covariance", len(i))
        values = np.linalg.eigvalsh(covariance)
        fields.check("covariance", values[0] >= -1e-8 * values[-1])
        gaps = {}
        if fields.version > 1:
            gaps = {name: fields.part("gaps").count(name) for name in fields.part("gaps").content}
        for name, count in gaps.items():
            fields.check("gaps", bool(count) == (((gap_name(name), 0),) in shared.keys))
        return cls(
            fields.get("formula", str),
            Contract.from_fields(fields),
            {key: parts["kinds"].choice(key, KINDS) for key in parts["kinds"].content},
            levels,
            modifiers,
            shared,
            means,
            covariance,
            RowCounts.from_fields(fields.part("rows")),
            fields.get("min_cell", int, None),
            fields.get("salt", str) if fields.version > 1 else "",
            gaps,
        )
