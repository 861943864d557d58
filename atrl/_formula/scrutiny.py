"""Reasons to doubt that a factor computes what it appears to, given the columns that it uses."""

import ast
import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from atrl._core.arrays import Array
from atrl._errors import DataError, counted
from atrl._formula.habits import caret_error
from atrl._frames.labels import (
    MIN_HOLDERS,
    VALUE_LABELS,
    Name,
    folded,
    holds_numbers,
    is_blank,
    means_missing,
    spelling,
    spelling_error,
    widely_held,
)
from atrl._frames.missing_codes import missing_codes
from atrl._frames.precision import ARROW_FLOAT, twin
from atrl._frames.variables import Variable

Data = Mapping[Name, Variable]
MAX_LABELLED = 10  # a categorical with more numbers among its levels may be a measurement
_RECODES = re.compile(r"\b(where|mask|replace|clip|map|select|minimum|maximum)\(")
_ONE_DTYPE = "Give it one pd.CategoricalDtype([...], ordered=True) in every sample."
_MARKS = re.compile(r"[\x00-\x1f]|^['\"*]+|(?<=[^\W\d])[.,;*'\"]+$")
_CONDITIONS = ("isin", "between", "contains", "startswith", "endswith", "eq", "ne")


def code_doubts(name: Name, variable: Variable, where: str, handled: Sequence[Any]) -> list[str]:
    """Warnings of missing-value codes in a numeric column, except those that are `handled`."""
    codes = missing_codes(variable.values, variable.frequencies)
    found = {v: n for v, n in codes.items() if v not in handled}
    if not found:
        return []
    common = [f"{value:.12g}" for value in widely_held(found, found.values())]
    named = common + ["a value such as 999 or -1"] * (len(common) < len(found))
    return [
        f"{name!r} in {where} has {' and '.join(named)} in {counted(sum(found.values()), 'row')}, "
        "apart from all its other values. That is often a code for missing, but is used here "
        "as a measurement. If it is a code, replace it with NaN."
    ]


def value_label_doubts(name: Name, variable: Variable, where: str) -> list[str]:
    """Warnings of a categorical that looks like a measurement, as Stata's labels leave one."""
    levels = variable.levels or ()
    numbers = [level for level in levels if isinstance(level, int | float)]
    texts = [level for level in levels if isinstance(level, str)]
    fractions = any(re.fullmatch(r"-?\d*\.\d*[1-9]\d*", str(level)) for level in levels)
    disputed = variable.scale is None or not variable.scale.agreed
    if len(numbers) > MAX_LABELLED and texts:
        cause = f"some of its numbers have labels. {VALUE_LABELS}"
    elif len(levels) > 2 * MAX_LABELLED and (fractions or (numbers and disputed)):
        cause = "it has a categorical dtype. If it is a measurement, convert it with pd.to_numeric."
    else:
        return []
    return [
        f"{name!r} in {where} is taken as categories, with a coefficient for each value, "
        f"because {cause} If they are really categories, write C({name})."
    ]


@dataclass(frozen=True)
class Scrutiny:
    """A rewritten expression, beside the columns that it is computed on."""

    code: str
    expression: str
    names: tuple[Name, ...]
    data: Data
    where: str

    @cached_property
    def nodes(self) -> list[ast.AST]:
        """Every part of the expression."""
        return list(ast.walk(ast.parse(self.expression)))

    def literals(self, node: ast.AST | None = None) -> list[Any]:
        """The constants written in a part of the expression, or in all of it."""
        node = node or self.nodes[0]
        match node:
            case ast.Call(ast.Name("_column" | "_variable" | "_learned")):
                return []
            case ast.UnaryOp(ast.USub(), ast.Constant(int(value) | float(value))):
                return [-value]
            case ast.Constant(value):
                return [value]
        return [value for child in ast.iter_child_nodes(node) for value in self.literals(child)]

    def _name(self, node: ast.AST) -> Name | None:
        match node:
            case ast.Call(ast.Name("_column"), [ast.Constant(int(index))]):
                return self.names[index]
        return None

    def _is_boolean(self, node: ast.AST) -> bool:
        match node:
            case ast.Compare():
                return True
            case ast.BinOp(left, ast.BitAnd() | ast.BitOr() | ast.BitXor() | ast.Add(), right):
                return self._is_boolean(left) and self._is_boolean(right)
            case ast.UnaryOp(ast.Invert(), inner) | ast.Call(ast.Name("I"), [inner]):
                return self._is_boolean(inner)
            case ast.Call(ast.Attribute(_, method)):
                return method in _CONDITIONS
        name = self._name(node)
        return name is not None and self.data[name].kind == "boolean"

    def _is_wide(self, node: ast.AST) -> bool:
        """Whether this is a column of anything but 0 and 1."""
        name = self._name(node)
        if name is None:
            return False
        variable = self.data[name]
        return variable.levels is not None or not np.isin(variable.values, (0, 1)).all()

    def operator_doubts(self) -> Iterator[str]:
        """Warnings of operators that mean something else in R."""
        for node in self.nodes:
            match node:
                case ast.BinOp(ast.Constant(1), ast.BitOr()):
                    raise DataError(
                        f"{self.code!r} looks like a random effect, which atrl does not fit. For "
                        'cluster-robust errors pass a design, as in SurveyDesign(psu="clinic").'
                    )
                case ast.BinOp(left, ast.BitXor(), right):
                    numbers = [v for side in (left, right) for v in self._constant(side)]
                    if set(numbers) - {0, 1}:
                        raise caret_error(self.code)
                    if self._is_wide(left) or self._is_wide(right):
                        yield str(caret_error(self.code))
                case ast.BinOp(left, ast.BitOr() | ast.BitAnd(), right) if all(
                    self._name(side) is not None or self._is_boolean(side) for side in (left, right)
                ) and (self._is_wide(left) or self._is_wide(right)):
                    yield (
                        f"{self.code!r} applies & or | to the bits of a number. To join "
                        "conditions, put each in brackets, as in I((a == 1) & (b > 2))."
                    )
                case ast.BinOp(_, ast.Add()) if self._is_boolean(node):
                    yield (
                        f"{self.code!r} adds booleans, which gives True if either is, and not "
                        "their count. To count them write I(1 * a + 1 * b), with each condition "
                        "in brackets. For 'or' write |."
                    )
                case ast.UnaryOp(ast.Invert(), inner) if self._name(inner) is not None:
                    if not self._is_boolean(inner):
                        yield (
                            f"{self.code!r} applies ~ to numbers, which turns 0 into -1 and 1 "
                            "into -2. For 'not' write I(a == 0)."
                        )

    def _constant(self, node: ast.AST) -> list[Any]:
        """The constants of a part that uses no column."""
        return [] if "_column(" in ast.unparse(node) else self.literals(node)

    def _comparisons(self) -> Iterator[tuple[Name, list[Any], bool]]:
        """Each column that is compared, the constants, and whether order matters."""
        for node in self.nodes:
            match node:
                case ast.Compare(left, [operator], [right]):
                    by_order = not isinstance(operator, ast.Eq | ast.NotEq)
                    sides = [(left, right), (right, left)]
                case ast.Call(ast.Attribute(column, "isin"), [values]):
                    by_order = False
                    sides = [(column, values)]
                case _:
                    continue
            for column, other in sides:
                plain = isinstance(other, ast.Constant | ast.List | ast.Tuple | ast.Set)
                if plain and (name := self._name(column)) is not None:
                    yield name, self.literals(other), by_order

    def comparison_doubts(self) -> Iterator[str]:
        """Warnings of a comparison with a constant that the column holds in another form."""
        for name, constants, by_order in self._comparisons():
            variable = self.data[name]
            start = f"{self.code!r} compares {name!r} in {self.where}"
            if variable.levels is None:
                if any(isinstance(value, str) for value in constants):
                    yield f"{start} with text, but it holds numbers. Leave out the quotes."
                for value in constants if variable.precision in ("float64", ARROW_FLOAT) else ():
                    rounded = twin(value)
                    if rounded and variable.people[variable.values == rounded].sum() >= MIN_HOLDERS:
                        yield (
                            f"{start} with {value}, but it holds that as {rounded:.10g}, having "
                            f"once been a float32. Round it, as in {name}.astype(float).round(5)."
                        )
                continue
            if by_order and variable.scale is None and holds_numbers(variable.levels):
                yield (
                    f"{start} by alphabetical order, in which '10' is before '9', because it "
                    "holds numbers as text. Convert it with pd.to_numeric."
                )
            others = [level for level in variable.levels if level not in constants]
            unasked = {spelling(level) for level in others}
            marked = {_MARKS.sub("", text) for text in unasked if _MARKS.search(text)}
            for value in constants:
                if value not in variable.levels and spelling(value) in unasked:
                    yield (
                        f"{start} with {value!r}, which it holds only in another form: with "
                        "other case, spaces or quotes. Write it as the column does."
                    )
                elif not by_order and spelling(value) in marked:
                    yield (
                        f"{start} with {value!r}, which it also holds with a stray mark, such as "
                        "a full stop. Those rows do not match. Spell them alike."
                    )

    def uses_order(self) -> bool:
        """Whether the expression ranks categories that all have a place."""
        scales = [self.data[name].scale for name in self.names]
        ranked = [self.data[name].scale for name, _, by_order in self._comparisons() if by_order]
        ranks = any(ranked) or ".codes" in self.expression
        return ranks and all(scale.placed for scale in scales if scale)

    def check_placed(self, needs_order: bool) -> None:
        """Refuse to use the order of categories when a level has no one place in it."""
        for name in self.names if needs_order else ():
            scale = self.data[name].scale
            if scale is not None and not scale.placed:
                raise DataError(
                    f"{self.code!r} needs the order of {name!r}, but in {self.where} its "
                    f"categories are in two orders, or a level has no place. {_ONE_DTYPE}"
                )

    def order_doubts(self, needs_order: bool) -> Iterator[str]:
        """Warnings of an order, or of codes, that the samples do not declare alike."""
        self.check_placed(needs_order)
        for name in self.names:
            scale = self.data[name].scale
            if scale is None:
                continue
            if needs_order and not scale.ordered:
                yield (
                    f"{self.code!r} needs the order of {name!r}, whose categories have none. "
                    f"They are taken as they are listed, which may be alphabetically. {_ONE_DTYPE}"
                )
            if ".codes" in self.expression and not scale.agreed:
                yield (
                    f"{self.code!r} uses the codes of {name!r}, which the samples number "
                    f"differently. One numbering is used for all of them. {_ONE_DTYPE}"
                )

    def label_doubts(self, compute: Callable[[Data], Array]) -> Iterator[str]:
        """Check labels as a bare column's are, unless the expression deals with them itself."""
        for name in self.names:
            variable = self.data[name]
            if variable.levels is None:
                continue
            counts = variable.counts()
            first: dict[str, Any] = {}
            for level in counts:
                other = first.setdefault(spelling(level), level)
                named = level in self.literals() and other in self.literals()
                if other != level and not named and self._tells(name, level, other, compute):
                    raise spelling_error(name, self.where, [other, level], len(counts), counts)
            handled = [folded(value) for value in self.literals() if isinstance(value, str)]
            gaps = [
                count
                for level, count in counts.items()
                if means_missing(level)
                and folded(level) not in handled
                and (is_blank(level) or folded(level) != "na")
            ]
            if gaps:
                yield (
                    f"{name!r} is blank, or has a word for missing, in {counted(sum(gaps), 'row')} "
                    f"of {self.where}, and {self.code!r} takes that as an answer. Replace it "
                    "with NaN to leave those rows out, or with a label if it is a category."
                )

    def _tells(self, name: Name, one: Any, other: Any, compute: Callable[[Data], Array]) -> bool:
        """Whether respelling one label as another would change the factor."""
        variable = self.data[name]
        levels = variable.levels or ()
        rows = np.flatnonzero(np.isin(variable.values, [levels.index(one), levels.index(other)]))
        some = {own: self.data[own][rows] for own in self.names}
        first, second = (
            compute(some | {name: replace(some[name], values=np.full(len(rows), levels.index(v)))})
            for v in (one, other)
        )
        return not np.array_equal(first, second, equal_nan=True)

    def number_doubts(self, samples: Mapping[str, slice]) -> Iterator[str]:
        """Warnings of each sample's missing-value codes, unless the expression recodes them."""
        if _RECODES.search(self.expression):
            return
        for name in self.names:
            if self.data[name].kind in ("number", "integer"):
                for where, rows in samples.items():
                    yield from code_doubts(name, self.data[name][rows], where, self.literals())
