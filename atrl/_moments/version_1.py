"""How summaries of format version 1 compared the caller's constants. This may never change."""

import copy
from contextlib import suppress
from types import ModuleType
from typing import Any

import numpy as np

from atrl._core.checksums import checksum
from atrl._errors import DataError
from atrl._formula.factors import Factor

_LIBRARIES = ("atrl", "builtins", "math", "numpy", "pandas", "patsy", "scipy")


def _is_callers_code(value: Any) -> bool:
    is_module = isinstance(value, ModuleType)
    home = value.__name__ if is_module else getattr(value, "__module__", type(value).__module__)
    return (is_module or callable(value)) and str(home).split(".")[0] not in _LIBRARIES


def constants(factor: Factor) -> tuple[str, bool]:
    """Hash the caller's values that a factor uses, and tell whether that covers them all."""
    found: dict[str, Any] = {}
    covered = True
    for name, held in factor.namespace.items():
        value = held.value
        if _is_callers_code(value):
            with suppress(DataError):
                found[""] = copy.deepcopy(factor).probe()
        elif callable(value):
            covered &= name in ("C", "I") or name == getattr(value, "__name__", None)
        if not callable(value) and not isinstance(value, ModuleType):
            try:
                found[name] = np.asarray(value, dtype=float).tolist()
            except (TypeError, ValueError):
                plain = isinstance(value, str | list | tuple | dict)
                found[name] = repr(value) if plain else type(value).__name__
                covered &= plain
    return checksum(found, 1)[:16] if found else "", covered
