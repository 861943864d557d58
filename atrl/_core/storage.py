"""Versioned JSON files: atomic to write, and read as plain data that is then checked."""

import json
import os
import shutil
import uuid
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from atrl._core.arrays import Array
from atrl._core.checksums import LostSignsError, checksum, verified, whole
from atrl._errors import DataError

MAX_BYTES = 64 * 2**20
VERSIONS = {"atrl.results": 3, "atrl.target_summary": 2}
READERS = {"atrl.results": "atrl.load", "atrl.target_summary": "atrl.TargetSummary.load"}
T = TypeVar("T")
PathLike = str | os.PathLike[str]


class InconsistentError(Exception):
    """A field is not what the format says. The argument names the field."""


def _laid_out(value: Any, indent: str = "") -> str:
    """Write JSON with one line for each field or row of numbers."""
    inner = indent + "  "
    if isinstance(value, dict) and value:
        lines = [f"{inner}{json.dumps(k)}: {_laid_out(v, inner)}" for k, v in value.items()]
        return "{\n" + ",\n".join(lines) + f"\n{indent}}}"
    if isinstance(value, list) and any(isinstance(item, list | dict) for item in value):
        lines = [inner + json.dumps(item, allow_nan=False) for item in value]
        return "[\n" + ",\n".join(lines) + f"\n{indent}]"
    return json.dumps(value, allow_nan=False)


def _copy_access(old: Path, new: Path) -> bool:
    """Copy an old file's owner, group and permissions to a new one, if that is allowed."""
    wanted = old.stat()
    found = new.stat()
    if (found.st_uid, found.st_gid) != (wanted.st_uid, wanted.st_gid):
        try:
            os.chown(new, wanted.st_uid, wanted.st_gid)
        except OSError:
            return False
    with suppress(AttributeError, OSError):  # an access list inherited from the folder
        os.removexattr(new, "system.posix_acl_access")
    shutil.copystat(old, new)
    return True


def _replace(final: Path, data: bytes) -> None:
    """Put a complete file in place, which no one can read who could not read the old one."""
    exists = final.exists()
    mode = 0o600 if exists else 0o666
    temporary = final.with_name(f".{uuid.uuid4().hex}.tmp")
    try:
        with open(temporary, "xb", opener=lambda name, flags: os.open(name, flags, mode)) as file:
            alike = not exists or _copy_access(final, temporary)
            file.write(data)
            file.flush()
            os.fsync(file.fileno())
        if alike:
            os.replace(temporary, final)
        else:  # only writing in place keeps another's ownership; the disk has shown it has room
            temporary.unlink()
            final.write_bytes(data)
    finally:
        temporary.unlink(missing_ok=True)


def write(path: PathLike, kind: str, content: dict[str, Any]) -> None:
    """Write a file whole, or leave what was there."""
    version = VERSIONS[kind]
    document = {"format": kind, "version": version, "sha256": checksum(content, version)}
    text = _laid_out(document | {"content": content}) + "\n"
    if len(text) > MAX_BYTES:
        raise DataError(
            f"The file would pass the limit of {MAX_BYTES >> 20} MiB. Use fewer terms or "
            "bootstrap replicates."
        )
    given = Path(path).expanduser()
    if given.exists() and not given.is_file():  # a pipe or a device is written to, not replaced
        given.write_bytes(text.encode())
        return
    final = given.resolve()
    if not final.parent.is_dir():
        raise FileNotFoundError(f"Cannot save in {str(final.parent)!r}: there is no such folder.")
    _replace(final, text.encode())


def read(path: PathLike, kind: str, build: Callable[["Fields"], T]) -> T:
    """Read a file of one kind, and build an object from its checked fields."""
    name = repr(Path(path).name)
    again = "Copy it again, or have it saved anew."
    with open(Path(path).expanduser(), "rb") as file:
        raw = file.read(MAX_BYTES + 1)
    if len(raw) > MAX_BYTES:
        raise DataError(f"{name} is over {MAX_BYTES >> 20} MiB, so atrl did not write it.")
    try:
        document = json.loads(raw, parse_int=lambda text: -0.0 if text == "-0" else int(text))
    except (ValueError, RecursionError):
        raise DataError(f"{name} is truncated or is not JSON. {again}") from None
    found = document.get("format") if isinstance(document, dict) else None
    if found != kind:
        if isinstance(found, str) and found in READERS:
            raise DataError(f"{name} is of the format {found}. Open it with {READERS[found]}.")
        raise DataError(f"{name} is not a file that atrl saved.")
    version = whole(document.get("version"))
    if type(version) is int and version > VERSIONS[kind]:
        raise DataError(
            f"{name} has format version {version}, which is newer than this atrl reads "
            f"(up to {VERSIONS[kind]}). Upgrade atrl."
        )
    try:
        envelope = Fields(document, 0)
        version = envelope.count("version", least=1)
        content = verified(envelope.get("content", dict), envelope.get("sha256", str), version)
        if content is None:
            raise InconsistentError("its checksum")
        return build(Fields(content, version))
    except LostSignsError:
        raise DataError(
            f"{name} does not match its checksum. It was edited, or a program wrote its -0.0 as "
            "0, which format version 1 cannot tell from an edit. Load the original file; saved "
            "again, it can pass through any program."
        ) from None
    except InconsistentError as error:
        raise DataError(
            f"{name} is inconsistent ({error}): it was damaged or edited. {again}"
        ) from None


class Fields:
    """A JSON object whose fields are checked as they are taken."""

    def __init__(self, content: dict[str, Any], version: int) -> None:
        self.version = version  # of the file's format
        self.content = content

    def check(self, key: str, holds: Any) -> None:
        """Refuse the file unless something holds of a field."""
        if not holds:
            raise InconsistentError(f"the field {key[:60]!r}")

    def get(self, key: str, *types: type | None) -> Any:
        """Take a field of one of these exact types."""
        value = self.content.get(key, ...)
        value = value if float in types else whole(value)
        self.check(key, (None if value is None else type(value)) in types)
        return value

    def part(self, key: str) -> "Fields":
        """Take an object."""
        return Fields(self.get(key, dict), self.version)

    def choice(self, key: str, choices: Any) -> str:
        """Take one of some strings."""
        self.check(key, self.get(key, str) in choices)
        return self.content[key]

    def count(self, key: str, least: int = 0) -> int:
        """Take a whole number."""
        self.check(key, least <= (value := self.get(key, int)) < 2**62)
        return value

    def items(self, key: str, *types: type) -> list[Any]:
        """Take a list of values of these types."""
        items = [item if float in types else whole(item) for item in self.get(key, list)]
        self.check(key, all(type(item) in types for item in items))
        return items

    def array(self, key: str, *shape: int | None, gaps: bool = False) -> Array:
        """Take finite numbers of a given shape, where None is any length."""
        value = self.get(key, list) if shape else self.get(key, int, float)
        try:
            cells = np.array(value, dtype=object)
            allowed = (int, float, type(None)) if gaps else (int, float)
            self.check(key, set(map(type, cells.flat)) <= set(allowed))
            array = cells.astype(float)
        except (ValueError, OverflowError, RuntimeError):
            raise InconsistentError(f"the field {key!r}") from None
        self.check(key, array.ndim == len(shape))
        self.check(key, all(w in (None, n) for w, n in zip(shape, array.shape, strict=True)))
        self.check(key, ((np.abs(array) < 1e150) | (gaps & np.isnan(array))).all())
        return array
