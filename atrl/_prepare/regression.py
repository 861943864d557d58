"""Write the regression's design as shared parts times unmeasured parts."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from atrl._core.arrays import Array, chunks, matrix_root
from atrl._core.rows import Basis, LinearBasis, Rows
from atrl._core.whitening import Coordinates, dependence, describe_dependence, independent
from atrl._equations.family import Family
from atrl._errors import DataError
from atrl._formula.designs import INTERCEPT, Atom, Column, Design, fill
from atrl._prepare.basis import FormulaBasis, ImputedFactors, check_domain, check_grid, plan_grid
from atrl._prepare.imputed import ImputedVariables, VariableKinds, find_imputed
from atrl._prepare.people import spell_view
from atrl._prepare.samples import EncodedSamples

MAX_EQUATIONS = 5000
_FIX = "Remove one of these terms from the formula"


Atoms = tuple[Atom, ...]
Loadings = dict[Atoms, Array]  # each column in terms of the whitened ones


@dataclass(frozen=True)
class UnmeasuredParts:
    """The unmeasured side of the design, on the source."""

    columns: dict[str, Array]  # the rows' u, x and codes
    imputed: ImputedVariables
    basis: Basis


@dataclass(frozen=True)
class DesignParts:
    """The design v, for which ``v = centre + triangle.T @ span.T @ (shared, u_1 m, ...)``."""

    unmeasured: UnmeasuredParts
    shared_columns: list[Column]
    shared_loadings: Array  # shared_columns = shared_loadings @ shared
    shared: Array  # on both samples, or on their spells
    modifiers: Array
    span: Array
    triangle: Array
    centre: Array


def check_system(size: int, what: str) -> None:
    """Refuse a system of equations whose matrix would be too large."""
    if size > MAX_EQUATIONS:
        raise DataError(
            f"{what} would take {size:,} equations; the limit is {MAX_EQUATIONS:,}. Use fewer "
            "terms, levels or unmeasured variables."
        )


def _parts(columns: Sequence[Column], encoded: EncodedSamples, shared: bool) -> list[Atoms]:
    is_shared = encoded.formulas.is_shared
    return [tuple(a for a in c.atoms if is_shared(a[0]) == shared) for c in columns]


def _distinct(parts: Sequence[Atoms], columns: Sequence[Column]) -> list[Column]:
    """Make a column of each different part, after the constant."""
    found: dict[Atoms, Column] = {(): INTERCEPT}
    for atoms, column in zip(parts, columns, strict=True):
        whole = atoms == column.atoms
        if whole or atoms not in found:
            name = column.name if whole else ":".join(code for code, _ in atoms)
            found[atoms] = Column(name, atoms)
    return list(found.values())


def _whiten_on_target(
    encoded: EncodedSamples, columns: Sequence[Column], modifiers: bool
) -> tuple[Array, Loadings]:
    if len(columns) == 1:
        return np.ones((1, encoded.in_target.stop)), {(): np.ones(1)}
    matrix = encoded.matrix(columns, modifiers)
    coordinates = Coordinates.of(matrix[:, encoded.in_target], encoded.target.sampling.unweighted)
    whitened, only_here = coordinates.whiten_in_place(matrix)
    if only_here:
        why = coordinates.redundancy([column.name for column in columns], only_here[0])
        raise DataError(
            f"{why} in the target, so it can have no coefficient there. Remove it from the "
            "formula, or merge levels whose combination the target lacks."
        )
    return whitened, {c.atoms: v for c, v in zip(columns, coordinates.loadings.T, strict=True)}


def _unmeasured_parts(
    encoded: EncodedSamples, family: Family, imputer: VariableKinds | None, columns: list[Column]
) -> tuple[UnmeasuredParts, Loadings]:
    continuous, stages = find_imputed(encoded, imputer)
    continuous, grid = plan_grid(encoded.factors, columns[1:], continuous, family.is_linear)
    imputed = ImputedVariables.of(encoded, continuous, stages)
    x, codes = imputed.encode(encoded.data, encoded.values, encoded.n_source, "the source")
    plain: list[Atoms] = [((quantity.direct or "", 0),) for quantity in continuous]
    if not stages and set(plain) == {column.atoms for column in columns[1:]}:
        means, sds = imputed.scales
        loadings = dict(zip(plain, np.vstack([means, np.diag(sds)]).T, strict=True))
        return UnmeasuredParts({"u": x, "x": x, "codes": codes}, imputed, LinearBasis()), loadings
    matrix = fill(columns, encoded.values, encoded.in_source)
    coordinates = Coordinates.of(matrix, encoded.source.sampling.unweighted)
    u = coordinates.whiten_in_place(matrix)[0][1:]
    loadings = {c.atoms: v for c, v in zip(columns, coordinates.loadings.T, strict=True)}
    if imputer is not None:
        check_grid(encoded, imputed, grid)
        check_domain(encoded, imputed, columns)
    kept = tuple(columns[j] for j in coordinates.keep)
    basis = FormulaBasis(
        ImputedFactors.of(encoded, imputed, kept),
        kept,
        coordinates.loadings[0, coordinates.keep],
        coordinates.forward,
        grid,
    )
    return UnmeasuredParts({"u": u, "x": x, "codes": codes}, imputed, basis), loadings


def factorise(
    encoded: EncodedSamples, family: Family, imputer: VariableKinds | None, design: Design
) -> DesignParts:
    """Whiten the parts of the design, and find the design among their products."""
    columns = design.columns
    shared, unmeasured = (_parts(columns, encoded, side) for side in (True, False))
    modifying = [s if u else () for s, u in zip(shared, unmeasured, strict=True)]
    found, of_u = _unmeasured_parts(encoded, family, imputer, _distinct(unmeasured, columns))
    named = _distinct(shared, columns)
    by_spell = spell_view(encoded)
    s, of_s = _whiten_on_target(by_spell, named, False)
    m, of_m = _whiten_on_target(by_spell, _distinct(modifying, columns), True)

    size = len(next(iter(of_u.values()))) - 1
    check_system(len(s) + size * len(m), "The interactions with unmeasured covariates")
    loadings = np.zeros((len(s) + size * len(m), len(columns)))
    for out, a, b in zip(loadings.T, shared, unmeasured, strict=True):
        out[: len(s)] = of_s[a] * (of_u[b][0] if b else 1)
        if b:
            out[len(s) :] = np.outer(of_u[b][1:], of_m[a]).ravel()
    centre = loadings[0] * (not family.has_intercept)  # such an equation does not notice it
    loadings[0] -= centre
    keep, span = independent(loadings, 1e-14 * np.linalg.norm(loadings, axis=0))
    if len(keep) < len(columns):
        j = min(set(range(len(columns))) - set(keep))
        why = describe_dependence(design.names, j, dependence(loadings, keep, j))
        hint = ', or pass constraints="center" to cr()' * any("cr(" in n for n in design.names)
        raise DataError(f"{why}, so their coefficients cannot be told apart. {_FIX}{hint}.")
    triangle = np.triu(span.T @ loadings)
    return DesignParts(found, named, np.array(list(of_s.values())), s, m, span, triangle, centre)


def check_source_rank(
    regression: DesignParts, design: Design, rows: Rows, all_columns: bool
) -> None:
    """Refuse unmeasured columns, or for IW any, that are collinear in the source."""
    moments = np.zeros((len(regression.span),) * 2)
    for at in chunks(len(rows)):
        mixed = (rows.u[:, None, at] * rows.modifiers[:, at]).reshape(-1, at.stop - at.start)
        everything = np.vstack([rows.shared[:, at], mixed])
        moments += everything @ everything.T
    root = matrix_root(moments).T @ regression.span
    keep, _ = independent(root, 1e-6 * np.linalg.norm(root, axis=0))
    is_mixed = np.abs(regression.span @ regression.triangle)[len(rows.shared) :].max(axis=0)
    is_mixed = is_mixed > 1e-9 * np.abs(np.diag(regression.triangle))
    for j in sorted(set(range(root.shape[1])) - set(keep)):
        parts = dependence(root @ regression.triangle, keep, j)
        if all_columns or is_mixed[[j, *parts]].any():
            why = describe_dependence(design.names, j, parts)
            raise DataError(
                f"{why} in the source, so their coefficients cannot be told apart. {_FIX}, "
                "or merge levels whose combination the source lacks."
            )
