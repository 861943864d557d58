"""Follow a formula's operators, to bound its size and to find what they would drop unseen."""

from collections.abc import Iterable
from functools import reduce

from patsy.infix_parser import ParseNode

from atrl._errors import DataError, warn

MAX_COLUMNS = 1000  # of a design
_MAX_STEP = 10 * MAX_COLUMNS  # terms on the way, of which some may yet be subtracted
Terms = set[frozenset[str]]


def _text(node: ParseNode) -> str:
    """Write a part of a formula, with the brackets that it needs."""
    if not node.args:
        return node.token.extra
    parts = [f"({_text(part)})" if _needs_brackets(part) else _text(part) for part in node.args]
    if len(parts) == 1:
        return node.type + parts[0]
    return (node.type if node.type in ("**", ":") else f" {node.type} ").join(parts)


def _needs_brackets(node: ParseNode) -> bool:
    return len(node.args) == 2 and node.type not in ("**", ":")


def _summands(node: ParseNode) -> list[ParseNode]:
    """The parts that are added, less any that are subtracted."""
    found = []
    while node.type in ("+", "-") and len(node.args) == 2:
        found += _summands(node.args[1]) if node.type == "+" else []
        node = node.args[0]
    return [node, *found]


class Expansion:
    """The terms of one formula. What patsy will refuse is passed over."""

    def __init__(self, what: str) -> None:
        self.what = what
        self.doubts: dict[str, None] = {}

    def _too_many(self, count: str) -> DataError:
        return DataError(
            f"{self.what} expands to {count} terms, but a design may have {MAX_COLUMNS:,} "
            "columns. Use a lower power, or write out the interactions that you need."
        )

    def _products(self, left: Terms, right: Iterable[frozenset[str]]) -> Terms:
        found: Terms = set()
        for term in right:
            found.update(term | other for other in left)
            if len(found) > _MAX_STEP:
                raise self._too_many(f"over {_MAX_STEP:,}")
        return found

    def _power(self, node: ParseNode, base: Terms) -> Terms:
        written = node.args[1].token.extra if not node.args[1].args else ""
        power = int(written) if written.isdecimal() else 1
        if len(base) == 1 and power > 1:
            self.doubts[
                f"has {_text(node)}, which in a formula is only {_text(node.args[0])}. For a "
                f"power write I({_text(node)})."
            ] = None
        terms = base
        for _ in range(1, min(power, len(base))):
            terms = terms | self._products(terms, base)
        return terms

    def _minus(self, node: ParseNode, left: Terms, right: Terms) -> Terms:
        added = _summands(node.args[0])
        last = _text(added[min(1, len(added) - 1)])
        removed = _text(node.args[1])
        if not right:
            return left
        if not right & left:
            effect = "which removes a term that is not there"
        elif any(not part.args and self.terms(part) & right for part in added):
            effect = "which removes a term that was just added"
        else:
            return left - right
        self.doubts[
            f"has '- {removed}', {effect}. For a difference write I({last} - {removed}), and "
            f'for a name with a dash write Q("{last}-{removed}"). Otherwise leave it out.'
        ] = None
        return left - right

    def terms(self, node: ParseNode) -> Terms:
        """The terms of a part of the formula, without the intercept."""
        if node.type == "PYTHON_EXPR":
            return {frozenset(["".join(node.token.extra.split())])}
        if len(node.args) < 2:
            return self.terms(node.args[0]) if node.args else set()
        left = self.terms(node.args[0])
        if node.type == "**":
            return self._power(node, left)
        right = self.terms(node.args[1])
        if node.type == "-":
            return self._minus(node, left, right)
        if node.type in ("*", ":", "/") and len(left) == 1 and left == right:
            own = _text(node.args[0])
            self.doubts[
                f"has {_text(node)}, which in a formula is only {own}. For a square write "
                f"I({own}**2)."
            ] = None
        if node.type == "/":
            return left | self._products({reduce(frozenset.union, left, frozenset())}, right)
        if node.type == ":":
            return self._products(left, right)
        return left | right | (self._products(left, right) if node.type == "*" else set())

    def check(self, tree: ParseNode) -> None:
        """Refuse arithmetic on the left and too many terms, and warn of terms that vanish."""
        *left, right = tree.args
        parts = list(left)
        for part in parts:
            if part.type in ("-", "*", "/", "**"):
                raise DataError(
                    f"{self.what} has arithmetic on its left-hand side, where a formula would "
                    f"not compute it. Write I({_text(left[0])})."
                )
            parts += part.args
        if (count := len(self.terms(right))) > MAX_COLUMNS:
            raise self._too_many(f"{count:,}")
        for doubt in self.doubts:
            warn(f"{self.what} {doubt}")
