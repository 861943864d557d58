"""Checksums of a file's content, which other programs may have written out again.

jq and JavaScript write 399.0 as 399, and JavaScript writes -0.0 as 0. Version 2 hashes the
numbers' values. Version 1 hashed Python's spelling of them, which has to be found again.
"""

import hashlib
import json
from collections.abc import Iterator
from itertools import islice, product
from typing import Any

# The fields of version 1 that hold floats. Those of the second set never held -0.0.
_SIGNED = {"params", "root", "replicates", "values", "loadings"}
_UNSIGNED = {"df_resid", "ess", "means", "covariance"}
_NAMED_BY_USER = {"terms", "models", "constants", "kinds", "levels"}
_ZERO = "\0"  # stands for a zero whose sign was lost
MAX_SIGNS = 21  # each one doubles a search that then takes seconds
MAX_SPELLINGS = 256


class LostSignsError(Exception):
    """Too many zeros have lost their signs for a checksum of version 1 to be checked."""


def whole(value: Any) -> Any:
    """The integer that a program has written with a point, or any other value as it is."""
    return int(value) if type(value) is float and value.is_integer() else value


def _by_value(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _by_value(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_by_value(item) for item in value]
    is_number = isinstance(value, int | float) and not isinstance(value, bool)
    return value + 0.0 if is_number else value


def checksum(content: Any, version: int) -> str:
    """Hash parsed content as a version of the format does."""
    hashed = content if version == 1 else _by_value(content)
    return hashlib.sha256(json.dumps(hashed, sort_keys=True).encode()).hexdigest()


def _with_floats(value: Any, zero: Any, field: str = "") -> Any:
    """Whole numbers as floats in the fields that hold floats, with `zero` for a bare 0."""
    if isinstance(value, dict):
        named = field in _NAMED_BY_USER
        return {k: _with_floats(item, zero, "" if named else k) for k, item in value.items()}
    if isinstance(value, list):
        return [_with_floats(item, zero, field) for item in value]
    if type(value) is int and field in _SIGNED | _UNSIGNED:
        return zero if value == 0 and field in _SIGNED else float(value)
    return value if field in _SIGNED | _UNSIGNED else whole(value)


def _level_spellings(content: dict[str, Any]) -> Iterator[dict[str, Any]]:
    """The fields that name levels, with each factor's whole numbers as 1 or as 1.0."""
    yield {}
    levels = content.get("levels", {})
    whole = [code for code, own in levels.items() if int in map(type, own)]
    for choice in islice(product((False, True), repeat=len(whole)), 1, MAX_SPELLINGS):
        floats = {code for code, chosen in zip(whole, choice, strict=True) if chosen}

        def spelled(code: str, level: Any, floats: set[str] = floats) -> Any:
            return float(level) if code in floats and type(level) is int else level

        fields = {"levels": {code: [spelled(code, v) for v in levels[code]] for code in levels}}
        for name in ("modifiers", "shared"):
            keys = content[name]["columns"]
            columns = [[[code, spelled(code, which)] for code, which in key] for key in keys]
            fields[name] = content[name] | {"columns": columns}
        yield fields


def _some_signs_give(digest: str, state: Any, pieces: list[bytes]) -> bool:
    """Try both zeros before each piece of text, hashing what they share only once."""
    if not pieces:
        return bool(state.hexdigest() == digest)
    for zero in (b"0.0", b"-0.0"):
        branch = state.copy()
        branch.update(zero + pieces[0])
        if _some_signs_give(digest, branch, pieces[1:]):
            return True
    return False


def _holds_minus_zero(content: Any) -> bool:
    text = json.dumps(content)
    return "-0.0," in text or "-0.0]" in text


def _respelled(content: dict[str, Any], digest: str) -> dict[str, Any] | None:
    """Search for the spelling that a checksum of version 1 was made from."""
    plain = _with_floats(content, 0.0)
    spellings = list(_level_spellings(plain))
    for fields in spellings:
        if checksum(plain | fields, 1) == digest:
            return plain | fields
    if _holds_minus_zero(content):  # so the program that wrote it keeps signs
        return None
    marked = _with_floats(content, _ZERO)
    for fields, marked_fields in zip(spellings, _level_spellings(marked), strict=True):
        text = json.dumps(marked | marked_fields, sort_keys=True).encode()
        first, *pieces = text.split(json.dumps(_ZERO).encode())
        if len(pieces) > MAX_SIGNS:
            raise LostSignsError
        if _some_signs_give(digest, hashlib.sha256(first), pieces):
            return plain | fields
    return None


def verified(content: dict[str, Any], digest: str, version: int) -> dict[str, Any] | None:
    """The content that has this checksum, or None if a value was changed."""
    try:
        if checksum(content, version) == digest:
            return content
        return _respelled(content, digest) if version == 1 else None
    except (ArithmeticError, AttributeError, LookupError, RecursionError, TypeError, ValueError):
        return None  # it has not even the shape of what was saved
