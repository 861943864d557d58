"""The parts of a formula that get no coefficient: ``Surv``, ``strata`` and ``offset``."""

import ast
from dataclasses import dataclass, replace

from atrl._errors import AtrlError, DataError
from atrl._formula.factors import quoted
from atrl._formula.parsing import Term

_SURV_KEYWORDS = ("time", "time2", "event")  # R's, in their order


def _call(code: str, name: str) -> ast.Call | None:
    """The code as a call of this function, if it is one."""
    try:
        node = ast.parse(code, mode="eval").body
    except SyntaxError:
        return None
    return node if isinstance(node, ast.Call) and getattr(node.func, "id", "") == name else None


def _code(node: ast.expr) -> str:
    text = ast.unparse(node)
    return text if isinstance(node, ast.Name | ast.Call) else f"I({text})"


@dataclass(frozen=True)
class SpecialTerms:
    """The codes of their factors."""

    exit: str | None = None
    entry: str | None = None
    strata: tuple[str, ...] = ()
    offsets: tuple[str, ...] = ()
    competing: str | None = None
    person: str | None = None  # the column that names the person, which is no factor

    @property
    def times(self) -> tuple[str, ...]:
        """The entry, if there is one, and the exit."""
        return tuple(filter(None, (self.entry, self.exit)))

    @property
    def codes(self) -> tuple[str, ...]:
        """The codes of all the special terms."""
        return *self.times, *self.strata, *self.offsets, *filter(None, [self.competing])

    @property
    def exposure(self) -> str:
        """The code of what the offsets are the log of."""
        node = ast.parse(self.offsets[0], mode="eval").body
        match node:
            case ast.Call(ast.Attribute(ast.Name("np"), "log"), [inner], []) if (
                len(self.offsets) == 1
            ):
                return _code(inner)
        return f"np.exp({' + '.join(self.offsets)})"


def _survival(code: str) -> tuple[str, SpecialTerms]:
    """The outcome's code, which for a survival outcome is the event's."""
    call = _call(code, "Surv")
    if call is None:
        return code, SpecialTerms()
    named = {keyword.arg: keyword.value for keyword in call.keywords}
    parts = [*call.args, *(named[name] for name in _SURV_KEYWORDS if name in named)]
    if len(parts) not in (2, 3) or not set(named) <= set(_SURV_KEYWORDS):
        raise DataError(
            "Write a survival outcome as Surv(time, event) or Surv(entry, exit, event)."
        )
    *times, event = map(_code, parts)
    if len({*times, event}) < len(parts):
        raise DataError(f"{code!r} has the same column twice. Give the times, and then the event.")
    return event, SpecialTerms(times[-1], times[0] if len(times) == 2 else None)


def with_survival_arguments(
    special: SpecialTerms, person: object, competing: object
) -> SpecialTerms:
    """The special terms with ``id=`` and ``competing=``."""
    if not isinstance(person, str | None):
        raise AtrlError('id must be the name of a column that every sample has, as in id="person".')
    if special.exit is None and (person is not None or competing is not None):
        raise DataError(
            "id= and competing= are for a Cox model, whose outcome is Surv(time, event). For "
            "several rows a person in another model, use SurveyDesign(psu=...)."
        )
    try:
        node = None if competing is None else ast.parse(competing.strip(), mode="eval").body  # type: ignore[attr-defined]
    except (AttributeError, SyntaxError, ValueError):
        raise AtrlError(
            'competing must be a column or an expression, as in competing="status == 2".'
        ) from None
    return replace(special, person=person, competing=node and _code(node))


def offset_arguments(offset: object, exposure: object) -> tuple[str, ...]:
    """The codes of the offsets that ``offset=`` and ``exposure=`` ask for."""
    for name, value in (("offset", offset), ("exposure", exposure)):
        if not isinstance(value, str | None):
            raise AtrlError(
                f"{name} must be the name of a column that both samples have. Put the values in "
                "the data frames first."
            )
    return (
        *([] if offset is None else [quoted(offset)]),
        *([] if exposure is None else [f"np.log({quoted(exposure)})"]),
    )


def split_special(
    outcome: str, terms: tuple[Term, ...], offsets: tuple[str, ...]
) -> tuple[str, tuple[Term, ...], SpecialTerms]:
    """The outcome's code, the terms that have coefficients, and the rest."""
    outcome, survival = _survival(outcome)
    kept = []
    strata: list[str] = []
    for term in terms:
        found = {
            name: call
            for name in ("strata", "offset")
            for code in term
            if (call := _call(code, name))
        }
        if not found:
            kept.append(term)
            continue
        name, call = found.popitem()
        if (
            len(term) > 1
            or call.keywords
            or not call.args
            or (name == "offset" and len(call.args) > 1)
        ):
            example = "strata(centre, sex)" if name == "strata" else "offset(np.log(years))"
            raise DataError(f"{name}() must be a term of its own, as in '... + {example}'.")
        if name == "offset":
            offsets += (_code(call.args[0]),)
        elif survival.exit is None:
            raise DataError(
                "strata() is for a Cox model, whose outcome is Surv(time, event). A survey's "
                "strata go in a SurveyDesign; to adjust for a column, write C(column)."
            )
        else:
            strata += [f"C({ast.unparse(argument)})" for argument in call.args]
    if len(set(offsets)) < len(offsets):
        raise DataError("The same offset is given twice, and would count twice. Keep one.")
    if survival.exit is not None and () not in kept:
        kept.insert(0, ())  # the baseline hazard absorbs it, so levels are coded against one
    return outcome, tuple(kept), SpecialTerms(survival.exit, survival.entry, tuple(strata), offsets)
