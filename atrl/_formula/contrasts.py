"""Check that a categorical factor's reference level is the one that was asked for."""

from collections.abc import Collection, Hashable
from typing import Any

from atrl._errors import DataError, warn
from atrl._formula.factors import Factor
from atrl._formula.snapshots import snapshot
from atrl._frames.variables import places

_ATTRIBUTES = ("reference", "omit")  # of patsy's Treatment and Sum


def _is_a_code(wanted: int, levels: tuple[Any, ...], held: Collection[Any]) -> bool:
    """Whether a number is meant as a level: an unused row has it, or it adjoins the levels."""
    numbers = [level for level in levels if isinstance(level, int | float)]
    return wanted in held or (wanted > 0 and any(abs(wanted - level) <= 1 for level in numbers))


def checked_contrast(factor: Factor) -> Any:
    """The contrast for patsy, which would take an absent number as a position."""
    contrast = factor.contrast.value
    levels = factor.levels
    if levels is None:
        return contrast
    if isinstance(contrast, str | int | float):
        raise DataError(
            f"The second argument of {factor.code!r} must be a contrast. To set the reference "
            f"level, write Treatment({contrast!r}) there."
        )
    attribute = next((a for a in _ATTRIBUTES if getattr(contrast, a, None) is not None), None)
    if attribute is None:
        if factor.lacks_first_level:
            warn(
                f"No used row has the first of the levels= in {factor.code!r}, so another is "
                "the reference. Put first a level that the data have."
            )
        return contrast
    wanted = getattr(contrast, attribute)
    if isinstance(wanted, Hashable) and (place := places((wanted,), levels)[0]) >= 0:
        if levels[place] != wanted:  # they differ in precision
            contrast = snapshot(contrast)
            setattr(contrast, attribute, levels[place])
        return contrast
    is_position = isinstance(wanted, int) and -len(levels) <= wanted < len(levels)
    if not is_position or _is_a_code(wanted, levels, factor.unused_levels):
        raise DataError(
            f"A contrast does not fit the levels in the data: no used row has the level {wanted!r} "
            f"that {factor.code!r} asks for. Write a level as the column holds it, with text in "
            "quotes and numbers without."
        )
    # Among labels, 0 and -1 can only mean the first and the last.
    if wanted not in (0, -1) or any(isinstance(level, int | float) for level in levels):
        warn(
            f"No used row has the level {wanted} that {factor.code!r} asks for, so it is taken "
            f"as a position: the reference is level number {wanted % len(levels) + 1} of "
            f"{len(levels)}. Write the level itself."
        )
    return contrast
