"""Plain labels for patsy's names of coefficients. Users' own text is never altered."""

import ast
import re
from collections.abc import Iterable, Mapping
from typing import NamedTuple


class Part(NamedTuple):
    """One factor of a coefficient's name, such as ``C(race)[T.Black]``."""

    code: str
    suffix: str  # with its brackets, or empty

    @property
    def level(self) -> str | None:
        """The level that is compared with a reference, if that is what the part does."""
        return self.suffix[3:-1] if self.suffix.startswith("[T.") else None


def expression(code: str) -> ast.expr | None:
    """The syntax tree of some code, or None if it is not an expression."""
    try:
        return ast.parse(code, mode="eval").body
    except (SyntaxError, ValueError):
        return None


def parts(name: str) -> list[Part]:
    """The factors of a coefficient's name. There are none if no formula could have made it."""
    ends = (match.start() for match in re.finditer(r"[\[:]|\Z", name))
    end = next((end for end in ends if expression(name[:end])), None)
    if end is None:
        return []
    # A level is free text, so it ends at the first bracket that a valid name follows.
    closes = re.finditer(r"\](?=:|\Z)", name) if name[end : end + 1] == "[" else None
    for stop in [end] if closes is None else (m.end() for m in closes if m.end() > end):
        rest = parts(name[stop + 1 :]) if stop < len(name) else []
        if rest or stop == len(name):
            return [Part(name[:end], name[end:stop]), *rest]
    return []


class _Unwrapped(ast.NodeTransformer):
    """An expression without what only the formula's syntax needs."""

    def visit_Call(self, node: ast.Call) -> ast.AST:
        match node:
            case ast.Call(ast.Name("Q"), [ast.Constant(name)]):
                return ast.Name(str(name))
            case ast.Call(ast.Name("I" | "C"), [inner, *_]):
                return self.visit(inner)
        return self.generic_visit(node)

    def visit_Attribute(self, node: ast.Attribute) -> ast.AST:
        is_numpy = isinstance(node.value, ast.Name) and node.value.id in ("np", "numpy")
        return ast.Name(node.attr) if is_numpy else self.generic_visit(node)


def plain(code: str, enclosed: bool = False) -> str:
    """A factor's code in plain form. An `enclosed` sum or comparison is in parentheses."""
    tree = expression(code)
    if tree is None or not isinstance(tree, ast.Call):
        return code
    tree = _Unwrapped().visit(tree)
    is_loose = isinstance(tree, ast.BinOp | ast.Compare | ast.BoolOp)
    return f"({ast.unparse(tree)})" if enclosed and is_loose else ast.unparse(tree)


def readable(name: object, references: Mapping[str, str] | None = None) -> str:
    """A coefficient's label, such as ``race: Black``, with any of the factors' references."""
    found = parts(str(name))
    labels = []
    for part in found:
        label = plain(part.code, len(found) > 1)
        if part.level is None:
            label += part.suffix
        elif part.level != "True" or not part.code.startswith("I("):
            label += f": {part.level}"
            if references and part.code in references:
                label += f" vs {references[part.code]}"
        labels.append(label)
    return " \u00d7 ".join(labels) or str(name)


def distinct_labels(names: Iterable[str]) -> dict[str, str]:
    """Each coefficient's label, or its full name where two labels would be alike."""
    labels = {name: readable(name) for name in names}
    taken = list(labels.values())
    return {name: label if taken.count(label) == 1 else str(name) for name, label in labels.items()}
