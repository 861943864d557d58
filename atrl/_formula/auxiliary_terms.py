"""Auxiliary terms, which join both nuisance formulas and never the regression's."""

from collections.abc import Collection, Container, Iterable, Sequence
from dataclasses import replace

from atrl._errors import AtrlError, DataError, listing
from atrl._formula.factors import Factor, quoted
from atrl._formula.formulas import Formulas
from atrl._formula.parsing import Namespace, Term, distinct, parse
from atrl._formula.transforms import MAX_COLUMNS
from atrl._frames.labels import Name

JOINED = ("ratio", "imputation")


def gap_name(name: Name) -> str:
    """Name the indicator of a variable's missing values."""
    return f"missing({name})"


def read_auxiliary(
    formulas: Formulas, auxiliary: object, columns: Container[Name], caller: Namespace
) -> tuple[tuple[Term, ...], dict[str, Factor]]:
    """The terms that a user listed, and their factors."""
    if isinstance(auxiliary, str):
        auxiliary = [auxiliary]
    texts = list(auxiliary) if isinstance(auxiliary, Iterable) else [auxiliary]
    if hasattr(auxiliary, "columns") or not all(isinstance(text, str) for text in texts):
        raise AtrlError('auxiliary must be "auto", or a list of terms such as ["age", "race"].')
    terms: list[Term] = []
    for text in texts:
        left, right = parse(quoted(text) if text in columns else text, "The auxiliary term")
        if left or not any(right):
            raise DataError(
                f"{text!r} is not an auxiliary term. Give terms such as 'np.log(lead)'."
            )
        terms += [term for term in right if term]
    if (count := len(distinct(terms))) > MAX_COLUMNS:
        raise DataError(
            f"auxiliary has {count:,} terms; the limit is {MAX_COLUMNS:,} columns. Use fewer terms."
        )
    known = formulas.with_factors(terms, columns, caller)
    if borrowed := [name for name in known.variables(terms) if name in formulas.unmeasured]:
        raise DataError(
            f"auxiliary uses {listing(borrowed)}, which is borrowed. List only variables that "
            "both samples have."
        )
    return distinct(terms), {code: known.factors[code] for term in terms for code in term}


def with_auxiliary(
    formulas: Formulas, terms: Sequence[Term], factors: dict[str, Factor]
) -> Formulas:
    """Add terms to both nuisance formulas."""
    joined = [side for role, side in formulas.sides.items() if role in JOINED]
    present = [t for t in terms if all(set(t) in map(set, side.terms) for side in joined)]
    sides = {
        role: side.with_terms(terms) if role in JOINED else side
        for role, side in formulas.sides.items()
    }
    return replace(
        formulas,
        factors={code: factors[code] for term in terms for code in term} | formulas.factors,
        sides=sides,
        auxiliary=(*formulas.auxiliary, *(term for term in terms if term not in present)),
        repeated=(*formulas.repeated, *present),
    )


def without_auxiliary(formulas: Formulas, terms: Collection[Term]) -> Formulas:
    """Take auxiliary terms out again, with all that was made from their own variables."""
    kept = [term for term in formulas.auxiliary if term not in terms]
    needed = [*formulas.required_variables(), *formulas.variables(kept)]
    gone = {name for name in formulas.variables(terms) if name not in needed}
    gone |= {gap_name(name) for name in gone}

    def stays(term: Term) -> bool:
        return term not in terms and not gone.intersection(formulas.variables([term]))

    sides = {
        role: replace(side, terms=tuple(filter(stays, side.terms)))
        for role, side in formulas.sides.items()
    }
    return replace(formulas, sides=sides, auxiliary=tuple(filter(stays, kept)))
