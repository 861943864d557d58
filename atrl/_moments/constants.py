"""The values that an expression takes from the caller, described by what they hold."""

import ast
import builtins
import copyreg
import dis
import hashlib
import inspect
import numbers
import sys
from collections.abc import Iterable, Iterator, Mapping, Set
from contextlib import suppress
from itertools import pairwise
from types import CodeType, FunctionType, ModuleType, SimpleNamespace
from typing import Any

import numpy as np
import pandas as pd

from atrl._formula.factors import Factor
from atrl._formula.transforms import BUILTINS

LIBRARIES = {"atrl", "numpy", "pandas", "patsy", "scipy", "sklearn", *sys.stdlib_module_names}
MAX_DEPTH = 12
_PROTOCOL = {"__call__", "__contains__", "__getitem__", "__getattr__", "__init__"}


def digest(parts: Iterable[str]) -> str:
    """Hash some descriptions, in their order."""
    return hashlib.sha256(ascii(list(parts)).encode()).hexdigest()[:16]


def is_callers(value: object) -> bool:
    """Whether a module, function, class or instance was defined outside the libraries."""
    if isinstance(value, ModuleType):
        home = value.__name__
    elif isinstance(value, FunctionType):  # a decorator may have copied another's __module__
        home = value.__globals__.get("__name__", "")
    else:
        home = (value if isinstance(value, type) else type(value)).__module__
    return home.split(".")[0] not in LIBRARIES


def is_constant(node: ast.AST, factor: Factor) -> bool:
    """Whether a part of a factor's expression uses no column."""
    return all(n.id in factor.namespace for n in ast.walk(node) if isinstance(n, ast.Name))


def evaluate(node: ast.expr, factor: Factor) -> object:
    """Compute a part of an expression that uses no column."""
    names = {name: held.value for name, held in factor.namespace.items()}
    return eval(compile(ast.Expression(node), "<formula>", "eval"), names)


def _constant_parts(node: ast.AST, factor: Factor) -> Iterator[tuple[ast.expr, object]]:
    """The largest parts that use no column, such as ``cfg.cut``, with their values."""
    if isinstance(node, ast.expr) and is_constant(node, factor):
        try:
            value = evaluate(node, factor)
        except Exception:  # a starred argument, or a branch that is never taken
            pass
        else:
            yield node, value
            return
    for child in ast.iter_child_nodes(node):
        yield from _constant_parts(child, factor)


def _is_spelled_out(node: ast.expr, value: object) -> bool:
    """Whether the formula's own text fixes a value, as for ``65``, ``C`` or ``np.log``."""
    names = {n.id for n in ast.walk(node) if isinstance(n, ast.Name)}
    if isinstance(node, ast.Name):
        return value is BUILTINS.get(node.id, getattr(builtins, node.id, ...))
    return names <= {"np"}


def _codes(code: CodeType) -> Iterator[CodeType]:
    yield code
    for inner in code.co_consts:
        if isinstance(inner, CodeType):
            yield from _codes(inner)


def _flattened(value: object) -> Iterator[object]:
    if isinstance(value, slice):
        value = value.start, value.stop, value.step
    if isinstance(value, tuple | frozenset):
        for item in value:
            yield from _flattened(item)
    elif isinstance(value, int | float | str) and "<locals>" not in str(value):
        yield value


def _used_by(function: FunctionType) -> Iterator[object]:
    """A function's literals and outer values, alike in every version of Python."""
    for code in _codes(function.__code__):
        for step, following in pairwise(dis.get_instructions(code)):
            if step.opname == "LOAD_GLOBAL" and step.argval in function.__globals__:
                yield function.__globals__[step.argval]
            elif step.opname == "IMPORT_NAME":
                yield sys.modules.get(step.argval)
            elif "CONST" in step.opname or step.opname == "LOAD_SMALL_INT":
                names_keywords = following.opname.endswith("_KW") or "KEY_MAP" in step.opname
                yield from () if names_keywords else _flattened(step.argval)
    for cell in function.__closure__ or ():
        with suppress(ValueError):  # not yet assigned
            yield cell.cell_contents
    yield from function.__defaults__ or ()
    yield from (function.__kwdefaults__ or {}).values()


class Describer:
    """Describes values so that equal ones read the same in any process."""

    def __init__(self) -> None:
        self.numbers: set[float] = set()  # those met on the way, which make telling trials
        self.texts: set[str] = set()
        self.has_code = False  # the caller's own, which only trials can compare
        self.has_hidden_state = False
        self._attributes = set(_PROTOCOL)  # that the code met so far may read
        self._open: list[int] = []
        self._in_package = False

    def __call__(self, value: object) -> str:
        """Describe any value."""
        if isinstance(value, str):
            self.texts.add(str(value))
            return ascii(str(value))
        if isinstance(value, numbers.Real | np.bool_):
            number = float(value) + 0.0
            self.numbers.add(number)
            return repr(number)
        if value is None or value is pd.NA or isinstance(value, bytes):
            return repr(value)
        if id(value) in self._open or len(self._open) > MAX_DEPTH:
            return "..."
        self._open.append(id(value))
        try:
            return digest(self._parts(value))
        finally:
            self._open.pop()

    def _parts(self, value: object) -> list[str]:
        if isinstance(value, pd.DataFrame | pd.Series):
            return [*map(self, value.axes), self(value.to_numpy())]
        if isinstance(value, np.ndarray | pd.Index | pd.api.extensions.ExtensionArray):
            return self._parts(value.tolist()) if value.ndim else [self(value[()])]
        own = self._read_attributes(value) if is_callers(value) else []
        if isinstance(value, Mapping):
            default = getattr(value, "default_factory", None)
            return [*own, self(default), *sorted(self(item) for item in value.items())]
        if isinstance(value, Set):
            return own + sorted(map(self, value))
        if isinstance(value, list | tuple):
            return own + [self(item) for item in value]
        if isinstance(value, SimpleNamespace):
            return self._read_attributes(value)
        return own if is_callers(value) else self._library_parts(value)

    def _function_parts(self, value: FunctionType) -> list[str]:
        """Describe the values that a function reads. Trials show what it does with them."""
        if "-packages" in value.__code__.co_filename and self._in_package:
            return [value.__name__]  # the insides of an installed package have no end
        outer = self._in_package
        self._in_package = "-packages" in value.__code__.co_filename
        used = list(_used_by(value))
        self._attributes.update(n for code in _codes(value.__code__) for n in code.co_names)
        self._attributes.update(item for item in used if isinstance(item, str))
        found = {self(item) for item in used if is_callers(item) or not _is_tool(item)}
        found |= {self(item) for item in vars(value).values()}
        self._in_package = outer
        return sorted(found)

    def _read_attributes(self, value: object) -> list[str]:
        """Describe what code can read of the caller's object, and not its other settings."""
        self.has_code = True
        if isinstance(value, FunctionType):
            return self._function_parts(value)
        parts: dict[str, str] = {}
        # A method may bring the names of further attributes.
        while names := sorted(self._attributes.intersection(dir(value)) - parts.keys()):
            for name in names:
                parts[name] = ""
                with suppress(Exception):  # a property may raise anything
                    item = getattr(value, name)
                    if getattr(item, "__self__", None) is value:
                        item = getattr(item, "__func__", None)
                    is_read = name not in _PROTOCOL or (name != "__init__" and is_callers(item))
                    parts[name] = self(item) if is_read else ""
        return [name + part for name, part in sorted(parts.items()) if part]

    def _library_parts(self, value: object) -> list[str]:
        """Describe a library's object by its name and the public part of what pickle saves."""
        name = getattr(value, "__name__", type(value).__name__)
        owner = getattr(value, "__self__", None)
        if hasattr(value, "__wrapped__") and is_callers(inner := inspect.unwrap(value)):  # type: ignore[arg-type]
            return self._parts(inner)
        if inspect.ismethod(value) and is_callers(value.__func__):
            return [self(value.__func__), self(owner)]
        if not isinstance(owner, ModuleType | None):
            return [name, self(owner)]
        if _is_tool(value):
            return [name]
        self.has_hidden_state = True
        try:
            special = copyreg.dispatch_table.get(type(value))
            saved: Any = special(value) if special else value.__reduce_ex__(4)
            arguments, state = [*saved[1:], None][:2]
        except Exception:  # it cannot be pickled, so only trials can tell
            self.has_code = True
            return [name]
        if isinstance(saved, str):  # it is the one object of that name
            return [saved]
        if isinstance(state, dict):
            state = {key: item for key, item in state.items() if not str(key).startswith("_")}
        held = [list(items) for items in saved[3:5] if items]
        return [type(value).__name__, self(arguments), self(state), self(held)]


def _is_tool(value: object) -> bool:
    """Whether this is a module, class or function that holds no values of its own."""
    if hasattr(value, "__wrapped__") and is_callers(inspect.unwrap(value)):  # type: ignore[arg-type]
        return False
    is_bound = not isinstance(getattr(value, "__self__", None), ModuleType | None)
    is_routine = inspect.isroutine(value) and hasattr(value, "__name__") and not is_bound
    return is_routine or isinstance(value, ModuleType | type | np.ufunc)


def describe_constants(factor: Factor, describe: Describer) -> list[str]:
    """Describe each value in a factor that its text does not fix."""
    described = []
    for node, value in _constant_parts(ast.parse(factor.expression, mode="eval").body, factor):
        if not _is_spelled_out(node, value):
            described.append(describe(value))
    return described
