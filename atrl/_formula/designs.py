"""Design matrices. patsy lays out the columns, and they are filled here with numpy."""

import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from itertools import product
from math import prod
from typing import Any, NamedTuple

import numpy as np
import patsy

from atrl._core.arrays import Array
from atrl._errors import DataError, listing, warn
from atrl._formula.contrasts import checked_contrast
from atrl._formula.factors import Factor
from atrl._formula.parsing import Term, term_name
from atrl._formula.transforms import MAX_COLUMNS
from atrl._frames.labels import Name

MAX_CELLS = 2**32  # rows times columns: 32 GiB of floats

# A numeric factor's code and column, or a categorical one's code and value at each level.
Atom = tuple[str, int | tuple[float, ...]]


class Column(NamedTuple):
    """A column of a design: the product of its atoms."""

    name: str
    atoms: tuple[Atom, ...]


INTERCEPT = Column("Intercept", ())


@dataclass(frozen=True)
class Design:
    """The columns of some terms, named and ordered as ``smf.ols`` would."""

    columns: tuple[Column, ...]
    terms: dict[str, tuple[int, int]]  # each term's first column and the one past its last

    @property
    def names(self) -> list[str]:
        """The columns' names."""
        return [column.name for column in self.columns]


@dataclass(frozen=True, eq=False)
class _Sketch:
    """Shows patsy a factor's kind without its rows, through patsy's factor protocol."""

    factor: Factor
    contrast: Any
    origin: None = None

    def name(self) -> str:
        return self.factor.code

    def memorize_passes_needed(self, state: Any, eval_env: Any) -> int:
        return 0

    def eval(self, state: Any, data: Any) -> Any:
        levels = self.factor.levels
        if levels is None:
            return np.zeros((1, self.factor.width))
        return patsy.builtins.C([levels[0]], self.contrast, list(levels))


def _check_terms(terms: Sequence[Term], factors: Mapping[str, Factor]) -> None:
    """Warn of a term that has no column, and of a spline that lacks its straight part."""

    def is_curve(code: str) -> bool:
        own = factors[code]
        names = [transform.name for transform in own.learned]
        return "RestrictedCubicSpline" in names and own.expression.startswith("_learned(")

    def shape(term: Term) -> frozenset[tuple[Name, ...]]:
        return frozenset(factors[code].variables for code in term)

    straight = {shape(term) for term in terms if not any(map(is_curve, term))}
    for term in terms:
        if any(map(is_curve, term)) and shape(term) not in straight:
            warn(
                f"{term_name(term)!r} lacks its linear term, so its curve is flat below the first "
                "knot. Unlike R's, rcs() gives only the curved part: write x + rcs(x, 4), in "
                "brackets if it interacts."
            )
        for factor in (factors[code] for code in term):
            is_column = factor.is_bare or factor.is_declared_column
            if factor.levels is not None and len(factor.levels) == 1 and not is_column:
                warn(
                    f"{factor.code!r} is the same on every used row, so it has no coefficient. "
                    "Check its constants, or remove it."
                )


def check_width(terms: Sequence[Term], factors: Mapping[str, Factor], rows: int) -> None:
    """Refuse too large a design. A factor that is yet to be learned counts as one column."""

    def width(code: str) -> int:
        levels = factors[code].levels
        return factors[code].width if levels is None else max(len(levels) - 1, 1)

    sizes = {term_name(term): prod(map(width, term)) for term in terms}
    # A term of categories alone spans all their combinations, whatever else is there.
    cells = [prod(len(factors[code].levels or [0]) for code in term) for term in terms]
    count = max([sum(sizes.values()), *cells])
    if count > MAX_COLUMNS or count * rows > MAX_CELLS:
        spans = dict(zip(map(term_name, terms), cells, strict=True))
        sizes = spans if count > sum(sizes.values()) else sizes
        widest = max(sizes, key=lambda name: sizes[name])
        cause = f"The widest term is {widest!r}, with {sizes[widest]:,}. Use fewer terms or levels."
        if widest in factors and factors[widest].levels and factors[widest].cautions:
            cause = " ".join(factors[widest].cautions)  # it is a measurement, taken as categories
        elif widest in factors and factors[widest].is_stratum:
            cause = (
                f"The default nuisance models have a column for each stratum of {widest!r}. Merge "
                "strata or, if they say little of the borrowed covariates, give density_ratio= "
                "and imputation=atrl.CompatibleImputer(...) formulas without them."
            )
        elif sizes[widest] == 1:
            cause = "Each term has one column. Use fewer terms."
        raise DataError(
            f"The design would have at least {count:,} columns on {rows:,} rows; the limits "
            f"are {MAX_COLUMNS:,} columns and {MAX_CELLS:,} cells. {cause}"
        )


def _without_rare_levels(name: str, factors: Iterable[Factor]) -> str:
    """A column's name, with a number in place of each level that may give a person away."""
    for factor in (factor for factor in factors if factor.code in name):
        for number, level in enumerate(factor.unnamed, 1):
            if not isinstance(level, bool) and (str(level) in name or repr(level) in name):
                code, text, written = map(re.escape, (factor.code, str(level), repr(level)))
                label = rf"((?:^|:){code}\[(?:\w\.)?)(?:{text}|{written})\]"
                name = re.sub(label, rf"\1rare level {number}]", name)
    return name


def lay_out(terms: Sequence[Term], factors: Mapping[str, Factor], rows: int) -> Design:
    """The columns of some terms, from factors that have learned their levels."""
    check_width(terms, factors, rows)
    _check_terms(terms, factors)
    codes = dict.fromkeys(code for term in terms for code in term)
    sketches = {code: _Sketch(factors[code], checked_contrast(factors[code])) for code in codes}
    sketched = [patsy.Term([sketches[code] for code in term]) for term in terms]
    try:
        info = patsy.design_matrix_builders([sketched], lambda: iter([{}]), 0)[0]
    except Exception:  # a contrast is the caller's own object, and may raise anything
        coded = [code for code in codes if sketches[code].contrast is not None]
        raise DataError(
            f"A contrast does not fit the levels in the data, in {listing(coded or codes)}. Give "
            'one of patsy\'s, such as Treatment("the reference level") or Sum, or a matrix with a '
            "row for each level. Levels that no used row has are left out."
        ) from None
    atoms = []
    for subterm in (sub for subterms in info.term_codings.values() for sub in subterms):
        choices: list[list[Atom]] = []
        for sketch in subterm.factors:
            if sketch in subterm.contrast_matrices:
                matrix = subterm.contrast_matrices[sketch].matrix
                choices.append([(sketch.name(), tuple(c)) for c in matrix.T.tolist()])
            else:
                choices.append([(sketch.name(), i) for i in range(sketch.factor.width)])
        # patsy varies the first factor fastest.
        atoms += [tuple(sorted(chosen)) for chosen in product(*choices[::-1])]
    with_rare = [factors[code] for code in codes if factors[code].unnamed]
    names = [_without_rare_levels(name, with_rare) for name in info.column_names]
    columns = tuple(Column(*pair) for pair in zip(names, atoms, strict=True))
    places = {name: (at.start, at.stop) for name, at in info.term_name_slices.items()}
    return Design(columns, places)


def atom_values(atom: Atom, values: Array) -> Array:
    """Evaluate an atom, given its factor's values."""
    which = atom[1]
    return values[which] if isinstance(which, int) else np.array(which)[values]


def fill(columns: Sequence[Column], values: Mapping[str, Array], rows: slice) -> Array:
    """Make the (k, n) matrix of some columns, on a slice with both of its ends given."""
    matrix = np.empty((len(columns), rows.stop - rows.start))
    for out, column in zip(matrix, columns, strict=True):
        parts = [atom_values(atom, values[atom[0]][..., rows]) for atom in column.atoms]
        out[:] = parts[0] if parts else 1
        for part in parts[1:]:
            out *= part
    return matrix
