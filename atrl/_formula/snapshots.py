"""Keep the caller's constants and functions as they were, in a form that always pickles."""

import copy
import io
import pickle
import sys
from collections.abc import Collection
from contextlib import suppress
from functools import partial
from types import CellType, CodeType, FunctionType, ModuleType, SimpleNamespace
from typing import Any

import numpy as np

from atrl._errors import DataError


def _is_library(module: object) -> bool:
    """Whether the module of this name is installed, and so is nobody's work in progress."""
    path = str(getattr(sys.modules.get(str(module)), "__file__", ""))
    package = str(module).split(".")[0]
    installed = "site-packages" in path or "dist-packages" in path
    return module != "__main__" and (installed or package in {"atrl", *sys.stdlib_module_names})


def _is_patsys(value: object) -> bool:
    """Whether this is one of patsy's objects, which refuse to be copied or pickled."""
    kinds = type(value).__mro__
    return not isinstance(value, type) and any(k.__module__.startswith("patsy.") for k in kinds)


def _names_in(code: CodeType) -> set[str]:
    inner = (_names_in(part) for part in code.co_consts if isinstance(part, CodeType))
    return set(code.co_names).union(*inner)


def _function(function: FunctionType, seen: dict[int, Any]) -> FunctionType:
    """Copy a function with the values that it reads from outside itself."""
    names = _names_in(function.__code__)
    scope = dict(function.__globals__)
    cells = tuple(CellType() for _ in function.__closure__ or ())
    own = FunctionType(function.__code__, scope, function.__name__, None, cells)
    seen[id(function)] = own
    own.__qualname__ = function.__qualname__
    own.__module__ = function.__module__
    own.__defaults__ = snapshot(function.__defaults__, names, seen)
    own.__kwdefaults__ = snapshot(function.__kwdefaults__, names, seen)
    vars(own).update(vars(function))
    for name in names & scope.keys():
        if not isinstance(scope[name], type):  # it may be tested for with isinstance
            scope[name] = snapshot(scope[name], names, seen)
    for cell, theirs in zip(cells, function.__closure__ or (), strict=True):
        with suppress(ValueError):  # the variable has no value yet
            held = theirs.cell_contents
            cell.cell_contents = held if isinstance(held, type) else snapshot(held, names, seen)
    return own


def _holder(value: ModuleType | type, names: Collection[str], seen: dict[int, Any]) -> Any:
    """Copy what is read from a module or a class of settings."""
    is_module = isinstance(value, ModuleType)
    if _is_library(value.__name__ if is_module else value.__module__):
        return value
    inner = seen | {id(value): value}  # another reader may want other names of it
    used = {
        name: snapshot(getattr(value, name), names, inner)
        for name in names
        if hasattr(value, name) and (is_module or not callable(getattr(value, name)))
    }
    if isinstance(value, ModuleType):
        module = ModuleType(value.__name__)
        vars(module).update(vars(value) | used)
        return module
    return type(value.__name__, (value,), used) if used and type(value) is type else value


def snapshot(value: Any, names: Collection[str] = (), seen: dict[int, Any] | None = None) -> Any:
    """Copy a value so that no later change reaches it. `names` are the attributes in use."""
    seen = {} if seen is None else seen
    if id(value) in seen:
        return seen[id(value)]
    again = partial(snapshot, names=names, seen=seen)
    if isinstance(value, FunctionType):
        return value if _is_library(value.__module__) else _function(value, seen)
    if isinstance(value, ModuleType | type):
        return _holder(value, names, seen)
    seen[id(value)] = value  # ends a cycle
    own = value
    if type(value) in (list, tuple):
        own = type(value)(map(again, value))
    elif type(value) is dict:
        own = {key: again(item) for key, item in value.items()}
    elif type(value) is partial:
        own = partial(again(value.func), *again(value.args), **again(value.keywords))
    elif type(value) is np.vectorize:
        own = _restored(np.vectorize, vars(value) | {"pyfunc": again(value.pyfunc), "_ufunc": {}})
    elif type(value) is SimpleNamespace or _is_patsys(value):
        own = _restored(type(value), {key: again(item) for key, item in vars(value).items()})
    else:
        with suppress(Exception):  # as for a lock or an open file, which stays as it is
            own = copy.deepcopy(value)
    seen[id(value)] = own
    return own


def _restored(kind: Any, attributes: dict[str, Any]) -> Any:
    value = kind.__new__(kind)
    vars(value).update(attributes)
    return value


def _dumps(value: Any) -> bytes:
    try:
        import cloudpickle
    except ImportError:  # older versions of joblib have a copy of their own
        from joblib.externals import cloudpickle

    class Pickler(cloudpickle.Pickler):
        def reducer_override(self, part: Any) -> Any:
            if _is_patsys(part):
                return _restored, (type(part), vars(part))
            return super().reducer_override(part)

    file = io.BytesIO()
    Pickler(file).dump(value)
    return file.getvalue()


class Portable:
    """Holds an object that plain pickle may refuse: a module, a lambda, or patsy's own."""

    def __init__(self, value: Any) -> None:
        self._held = [value]

    @property
    def value(self) -> Any:
        """The object."""
        if not self._held:
            raise DataError(
                "The formula uses an object that could not be pickled, such as an open file "
                "or a connection, so this copy cannot compute its terms. Compute that term in "
                "the data frames, and fit again with the new column."
            )
        return self._held[0]

    def __deepcopy__(self, memo: dict[int, Any]) -> "Portable":
        return self  # nothing changes what it holds

    def __getstate__(self) -> bytes:
        try:
            return _dumps(self._held)
        except Exception:  # the estimates are worth keeping without it
            return pickle.dumps([])

    def __setstate__(self, state: bytes) -> None:
        self._held = pickle.loads(state)
