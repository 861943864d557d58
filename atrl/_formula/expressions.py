"""Read the Python expression in a formula's factor: its columns, names and degree."""

import ast
import builtins
import math
from collections.abc import Collection, Container
from typing import Any

import numpy as np
import pandas as pd
import patsy.builtins

from atrl._errors import DataError
from atrl._formula.habits import syntax_advice, undefined_function
from atrl._formula.parsing import Namespace
from atrl._formula.snapshots import Portable, snapshot
from atrl._formula.transforms import BUILTINS, RESERVED, LearnedTransform
from atrl._frames.labels import Name

_ABSENT = object()
_QUOTE = 'Write a column name that has spaces, dots or dashes as Q("the name").'
_SMOOTH = ("log", "log1p", "log2", "log10", "exp", "expm1", "sqrt", "square", "power")
_FILLS = ("fillna", "nan_to_num", "combine_first", "isna", "isnull", "isnan", "notna", "notnull")


def _call(name: str, index: int) -> ast.expr:
    return ast.Call(ast.Name(name, ast.Load()), [ast.Constant(index)], [])


class ExpressionReader(ast.NodeTransformer):
    """Rewrite an expression so that its row data can come only from the frames.

    Column i becomes ``_column(i)``, or ``_variable(i)`` where it is used as it is, and
    the j-th stateful transform becomes ``_learned(j)``.
    """

    def __init__(self, columns: Container[Name], caller: Namespace) -> None:
        self.columns = columns
        self.caller = caller
        self.variables: list[Any] = []
        self.namespace: dict[str, Portable] = {}
        self.attributes: set[str] = set()
        self.learned: list[LearnedTransform] = []
        self.keywords: list[set[str | None]] = []  # of each stateful transform

    def read(self, code: str) -> str:
        """The rewritten expression."""
        try:
            tree = ast.parse(code, mode="eval").body
        except SyntaxError:
            fix = syntax_advice(code) or _QUOTE
            raise DataError(f"{code!r} is not a valid term. {fix}") from None
        self.attributes = {n.attr for n in ast.walk(tree) if isinstance(n, ast.Attribute)}
        return ast.unparse(self._as_is(self.visit(tree)))

    def _look_up(self, name: str, called: bool) -> Any:
        theirs = _ABSENT if name in RESERVED else self.caller.get(name, _ABSENT)
        ours = BUILTINS.get(name, getattr(builtins, name, _ABSENT))
        # `center = 50` in a notebook does not hide the function center().
        hidden = called and not callable(theirs) and ours is not _ABSENT
        return ours if theirs is _ABSENT or hidden else theirs

    def _column(self, name: Name) -> ast.expr:
        if name not in self.variables:
            self.variables.append(name)
        return _call("_column", self.variables.index(name))

    def _as_is(self, node: ast.expr) -> ast.expr:
        if isinstance(node, ast.Call) and getattr(node.func, "id", "") == "_column":
            node.func = ast.Name("_variable", ast.Load())
        return node

    def _keep(self, name: str, value: Any) -> None:
        self.namespace[name] = Portable(snapshot(value, self.attributes))

    def visit_Name(self, node: ast.Name) -> ast.expr:
        """Take a name as a column if a frame has it, or if nothing else defines it."""
        value = self._look_up(node.id, called=False)
        if node.id in self.columns or value is _ABSENT:
            return self._column(node.id)
        self._keep(node.id, value)
        return node

    def visit_Attribute(self, node: ast.Attribute) -> ast.AST:
        """Keep ``np.log`` a function even beside a column or a number called ``np``."""
        if isinstance(node.value, ast.Name) and node.value.id == "np" and hasattr(np, node.attr):
            self._keep("np", np)
            return node
        if (dotted := ast.unparse(node)) in self.columns and not self._is_attribute(node):
            raise DataError(f'A column name that has dots needs quotes. Write Q("{dotted}").')
        return self.generic_visit(node)

    def _is_attribute(self, node: ast.Attribute) -> bool:
        of_column = getattr(node.value, "id", None) in self.columns
        return hasattr(pd.Series, node.attr) if of_column else self._function(node) is not _ABSENT

    def visit_Lambda(self, node: ast.AST) -> ast.AST:
        """Refuse what binds names of its own, as patsy does."""
        raise DataError(
            "A formula cannot hold a lambda or a comprehension. Define a function, and "
            "call it in the formula."
        )

    visit_ListComp = visit_SetComp = visit_DictComp = visit_GeneratorExp = visit_Lambda

    def _function(self, node: ast.expr) -> Any:
        if isinstance(node, ast.Name):
            return self._look_up(node.id, called=True)
        if isinstance(node, ast.Attribute):
            return getattr(self._function(node.value), node.attr, _ABSENT)
        return _ABSENT

    def visit_Call(self, node: ast.Call) -> ast.expr:
        """Resolve a function, whatever the frames' columns are called."""
        name = getattr(node.func, "id", None)
        function = self._function(node.func)
        if (name == "Q" or function is patsy.builtins.Q) and len(node.args) == 1:
            quoted = node.args[0]
            if isinstance(quoted, ast.Constant):
                return self._column(quoted.value)
            if isinstance(held := self.caller.get(getattr(quoted, "id", "")), str):
                return self._column(held)
            raise DataError('Q takes a column name in quotes, as in Q("21001-0.0").')
        if name is not None and not callable(function):
            raise undefined_function(name)
        node.args = [self.visit(argument) for argument in node.args]
        node.keywords = [self.visit(keyword) for keyword in node.keywords]
        if hasattr(function, "__patsy_stateful_transform__"):
            node.func = _call("_learned", len(self.learned))
            self.learned.append(LearnedTransform(function))
            self.keywords.append({keyword.arg for keyword in node.keywords})
        elif name is None:
            node.func = self.visit(node.func)
        else:
            self._keep(name, function)
            if name == "C" and node.args:
                self._as_is(node.args[0])
        return node


def degree(expression: str, columns: Collection[int], affine: Collection[int]) -> float:
    """A rewritten expression's polynomial degree in some columns, or infinity.

    `affine` lists the stateful transforms that only shift and scale.
    """

    def of(node: ast.AST) -> float:
        match node:
            case ast.Call(ast.Name("_column" | "_variable"), [ast.Constant(index)]):
                return float(index in columns)
            case ast.Call(ast.Name("I"), [inner]) | ast.UnaryOp(ast.USub() | ast.UAdd(), inner):
                return of(inner)
            case ast.Call(ast.Call(ast.Name("_learned"), [ast.Constant(index)]), [inner]) if (
                index in affine
            ):
                return of(inner)
            case ast.BinOp(left, ast.Add() | ast.Sub(), right):
                return max(of(left), of(right))
            case ast.BinOp(left, ast.Mult(), right):
                return of(left) + of(right)
            case ast.BinOp(left, ast.Div(), right) if not of(right):
                return of(left)
            case ast.BinOp(left, ast.Pow(), ast.Constant(int(power))) if power > 0:
                return of(left) * power
        return math.inf if any(of(child) for child in ast.iter_child_nodes(node)) else 0.0

    return of(ast.parse(expression, mode="eval").body)


def is_smooth(expression: str) -> bool:
    """Whether a rewritten expression is only arithmetic, so that no value is on an edge."""
    for node in ast.walk(ast.parse(expression)):
        if isinstance(node, ast.Compare | ast.FloorDiv | ast.Mod | ast.Subscript):
            return False
        if isinstance(node, ast.Call) and not isinstance(node.func, ast.Call):
            name = getattr(node.func, "attr", getattr(node.func, "id", ""))
            if name not in ("_column", "_variable", "_learned", "I", *_SMOOTH):
                return False
    return True


def _columns_in(*nodes: ast.AST) -> set[int]:
    calls = (n for node in nodes for n in ast.walk(node) if isinstance(n, ast.Call))
    return {
        ast.literal_eval(call.args[0])
        for call in calls
        if getattr(call.func, "id", "") in ("_column", "_variable")
    }


def divisors(expression: str) -> set[int]:
    """The columns that a rewritten expression divides by, so that zero is a pole."""

    def factors(node: ast.AST) -> set[int]:
        match node:
            case ast.Call(ast.Name("_column")):
                return _columns_in(node)
            case ast.BinOp(left, ast.Mult(), right):
                return factors(left) | factors(right)
            case ast.BinOp(left, ast.Pow() | ast.Div()):
                return factors(left)
        return set()

    found: set[int] = set()
    for node in ast.walk(ast.parse(expression)):
        match node:
            case ast.BinOp(_, ast.Div(), part) | ast.BinOp(
                part, ast.Pow(), ast.UnaryOp(ast.USub())
            ):
                found |= factors(part)
    return found


def missing_tolerated(expression: str) -> tuple[set[int], set[int]]:
    """The columns whose missing values an expression fills in, and those it may skip."""
    filled: set[int] = set()
    skipped: set[int] = set()
    for node in ast.walk(ast.parse(expression)):
        if isinstance(node, ast.Call):
            name = getattr(node.func, "attr", getattr(node.func, "id", ""))
            if name in _FILLS:
                filled |= _columns_in(node.func) or _columns_in(*node.args[:1])
            elif name in ("where", "mask", "select") and node.args:
                skipped |= _columns_in(node) - _columns_in(node.args[0])
    return filled, skipped
