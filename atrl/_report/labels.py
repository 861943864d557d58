"""Plain labels for patsy's names of coefficients."""

import re

_QUOTED = re.compile(r"""Q\((["'])(.*?)\1\)""")
_DECLARED = re.compile(r"\bC\(([^(),]+)(?:,.*?)?\)(?=\[)")
_LEVEL = re.compile(r"\[T\.(.*?)\](?=:|$)")


def _split(name: str) -> list[str]:
    """Split an interaction at the colons that no bracket encloses."""
    parts = [""]
    depth = 0
    for character in name:
        depth += (character in "([") - (character in ")]")
        if character == ":" and depth == 0:
            parts.append("")
        else:
            parts[-1] += character
    return parts


def readable(name: object) -> str:
    """Turn ``C(race)[T.Black]:I(age / 10)`` into ``race: Black`` times ``age / 10``."""
    parts = []
    for part in _split(str(name)):
        part = _DECLARED.sub(r"\1", _QUOTED.sub(r"\2", part)).replace("np.", "")
        part = re.sub(r"^I\((.*)\)(\[T\.True\])?$", r"\1", part)
        parts.append(_LEVEL.sub(r": \1", part))
    return " \u00d7 ".join(parts)
