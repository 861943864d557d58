"""A summarised target: what its file holds, and how it stands in for rows.

All that the estimate and its sandwich take from the target is quadratic in the shared
columns z and in the modifiers m. Such a function is fixed by its values at a few made-up
points, so its mean is a weighted sum of those values, with weights that are linear in the
target's moments. The equations treat the points as rows.
"""

import copy
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import asdict, dataclass
from math import prod
from types import ModuleType
from typing import Any

import numpy as np

from atrl._core.arrays import Array, pair_products, pairs
from atrl._core.checksums import checksum
from atrl._core.sampling import MomentSampling
from atrl._core.storage import Fields
from atrl._errors import DataError, listing
from atrl._formula.designs import Column
from atrl._formula.factors import Factor
from atrl._formula.formulas import ROLES, Formulas
from atrl._formula.parsing import Term, term_name
from atrl._frames.counts import RowCounts
from atrl._frames.labels import Name
from atrl._frames.variables import KINDS, Variable

MAX_PRODUCTS = 2000
_LIBRARIES = ("atrl", "builtins", "math", "numpy", "pandas", "patsy", "scipy")

# A product of factors' columns and levels' indicators. It does not depend on contrasts
# or on the order of levels, so the source site can build any coding from it.
Key = tuple[tuple[str, Any], ...]


def label_of(level: Any) -> Any:
    """Give a level as JSON can hold it."""
    return level if isinstance(level, str | int | float) else str(level)


def _canonical(terms: Iterable[Term]) -> list[str]:
    return sorted(term_name(tuple(sorted(term))) for term in terms)


def signature(formulas: Formulas) -> dict[str, Any]:
    """Give what both sites must agree on, whatever the order or spacing of terms."""
    return {
        "outcome": [formulas.outcome],
        "formula": _canonical(formulas.terms),
        "unmeasured": sorted(map(str, formulas.unmeasured)),
        **{role: _canonical(side.terms) for role, side in formulas.sides.items()},
    }


def _is_callers_code(value: Any) -> bool:
    is_module = isinstance(value, ModuleType)
    home = value.__name__ if is_module else getattr(value, "__module__", type(value).__module__)
    return (is_module or callable(value)) and str(home).split(".")[0] not in _LIBRARIES


def _behaviour(factor: Factor) -> list[str]:
    """Know a function by its values, since its code cannot travel in the file."""
    with suppress(DataError):
        if len(set(values := copy.deepcopy(factor).probe())) > 1:
            return values
    raise DataError(
        f"{factor.code!r} calls a function of your own that cannot be checked to be the same "
        "at both sites. Compute the term in the data frames, and use the new column."
    )


def constants(factor: Factor) -> str:
    """Hash the caller's values that a factor uses, such as knots or a function."""
    found: dict[str, Any] = {}
    for name, held in factor.namespace.items():
        if _is_callers_code(held.value):
            found[""] = _behaviour(factor)
        if not callable(held.value) and not isinstance(held.value, ModuleType):
            try:
                found[name] = np.asarray(held.value, dtype=float).tolist()
            except (TypeError, ValueError):
                value = held.value
                plain = isinstance(value, str | list | tuple | dict)
                found[name] = repr(value) if plain else type(value).__name__
    return checksum(found, 1)[:16] if found else ""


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

    def content(self) -> dict[str, Any]:
        """Give the block for a file."""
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
                known = which in levels[code] if code in levels else type(which) is int
                fields.check("columns", known)
            keys.append(tuple((code, which) for code, which in key))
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
    signature: dict[str, list[str]]
    constants: dict[str, str]
    kinds: dict[str, str]  # of each variable
    levels: dict[str, list[Any]]  # of each categorical factor
    modifiers: ColumnBlock
    shared: ColumnBlock
    means: Array  # of the products of two modifiers and two shared coordinates
    covariance: Array  # of those means, under the target's design
    counts: RowCounts
    min_cell: int | None

    def check_matches(self, formulas: Formulas, imputes: bool) -> None:
        """Refuse formulas other than those that the summary was made for."""
        names = {
            "outcome": "outcome",
            "formula": "formula",
            "unmeasured": "unmeasured variables",
        }
        names |= {role: f"{name} formula" for role, name in ROLES.items()}
        for part, ours in signature(formulas).items():
            theirs = self.signature[part]
            if ours != theirs and (imputes or part != "imputation"):
                raise DataError(
                    f"The target summary was made for another {names[part]}: it has "
                    f"{listing(theirs, 30)}, and this model has {listing(ours, 30)}. Pass "
                    "the same formulas at both sites, or have the summary made again."
                )
        for code, factor in formulas.factors.items():
            if formulas.is_shared(code) and constants(factor) != self.constants.get(code, ""):
                raise DataError(
                    f"{code!r} used other constants or functions where the target summary was "
                    "made. Define them alike, or write them out in the formula at both sites."
                )

    def empty_variables(self, names: Iterable[Name]) -> dict[Name, Variable]:
        """Give columns of the target's kinds with no rows, to pool with the source's."""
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

    def levels_of(self, factor: Factor) -> list[Any]:
        """Give the target's levels, as the source's objects where it has them."""
        self._check_kind(factor)
        ours = {label_of(level): level for level in factor.levels or ()}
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
            labels = map(label_of, factors[code].levels or ())
            values[code] = (
                {which: 1} if isinstance(which, int) else dict(zip(labels, which, strict=True))
            )
        return np.array(
            [
                prod(values[code].get(which, 0) for code, which in key if code in values)
                * (own == term)
                for key, own in zip(block.keys, terms, strict=True)
            ],
            dtype=float,
        )

    def matrix(
        self, columns: Sequence[Column], factors: Mapping[str, Factor], modifiers: bool
    ) -> Array:
        """Give columns' values at the points, as modifiers or as shared columns."""
        block = self.modifiers if modifiers else self.shared
        at = block.loadings.T @ block.points
        values = np.ones((len(columns), at.shape[1]))
        for out, column in zip(values, columns, strict=True):
            if column.atoms:
                out[:] = self._combination(column, block, factors) @ at
        times = len(self.means) // at.shape[1]
        return np.repeat(values, times, axis=1) if modifiers else np.tile(values, times)

    def sampling(self) -> MomentSampling:
        """Give the points' weights, and the covariance of those."""
        m, z = (np.linalg.inv(pair_products(b.points)) for b in (self.modifiers, self.shared))
        solve = np.kron(m, z)
        return MomentSampling(
            solve @ self.means,
            weights_covariance=solve @ self.covariance @ solve.T,
            nobs=self.counts.used,
            design_df=self.counts.df,
        )

    def content(self) -> dict[str, Any]:
        """Give everything that goes into the file."""
        plain = ("formula", "signature", "constants", "kinds", "levels", "min_cell")
        return {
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
        parts = {key: fields.part(key) for key in ("signature", "constants", "kinds", "levels")}
        agreed = {key: parts["signature"].items(key, str) for key in parts["signature"].content}
        fields.check(
            "signature",
            agreed.keys() == {"outcome", "formula", "unmeasured", "ratio", "imputation"},
        )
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
        return cls(
            fields.get("formula", str),
            agreed,
            {key: parts["constants"].get(key, str) for key in parts["constants"].content},
            {key: parts["kinds"].choice(key, KINDS) for key in parts["kinds"].content},
            levels,
            modifiers,
            shared,
            means,
            covariance,
            RowCounts.from_fields(fields.part("rows")),
            fields.get("min_cell", int, None),
        )
