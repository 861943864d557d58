"""From a formula's text to its terms."""

from collections.abc import Iterable, Mapping
from typing import Any

import patsy
from patsy.parse_formula import parse_formula

from atrl._errors import AtrlError, DataError
from atrl._formula.algebra import Expansion
from atrl._formula.habits import check_backticks, syntax_advice

Term = tuple[str, ...]  # the codes of its factors; () is the intercept
Namespace = Mapping[str, Any]


def term_name(term: Term) -> str:
    """Name a term as patsy does."""
    return ":".join(term) or "Intercept"


def distinct(terms: Iterable[Term]) -> tuple[Term, ...]:
    """Keep the first of terms that have the same factors."""
    first: dict[frozenset[str], Term] = {}
    for term in terms:
        first.setdefault(frozenset(term), term)
    return tuple(first.values())


def caller_namespace(eval_env: int | patsy.EvalEnvironment) -> Namespace:
    """The names in scope for whoever called the function that calls this."""
    try:
        return patsy.EvalEnvironment.capture(eval_env, reference=2).namespace
    except (TypeError, ValueError):
        raise AtrlError(
            "eval_env must be how many calls up to look for the formula's functions, or a "
            "patsy.EvalEnvironment."
        ) from None


def parse(formula: object, what: str) -> tuple[tuple[Term, ...], tuple[Term, ...]]:
    """The terms on the left and on the right."""
    if not isinstance(formula, str):
        raise AtrlError(f"{what} must be a string, such as 'y ~ x + z'.")
    check_backticks(formula, what)
    try:
        tree = parse_formula(formula)
        Expansion(what).check(tree)
        description = patsy.ModelDesc.from_formula(tree)
    except (AtrlError, Warning):
        raise
    except RecursionError:
        raise DataError(
            f"{what} is too long a chain of terms to be read. Put groups of them in brackets."
        ) from None
    except Exception as error:  # patsy lets the tokenizer's own errors through
        reason = getattr(error, "message", "its brackets or quotes do not match")
        fix = syntax_advice(formula) or ("Write I(...) around arithmetic." * ("numbers" in reason))
        raise DataError(f"{what} {formula!r} cannot be read: {reason}. {fix}".strip()) from None
    left, right = (
        tuple(tuple(factor.code for factor in term.factors) for term in terms)
        for terms in (description.lhs_termlist, description.rhs_termlist)
    )
    return left, right
