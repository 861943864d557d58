"""Separation: the terms whose coefficients diverge in a fit that does not converge."""

from collections.abc import Sequence

import numpy as np

from atrl._core.arrays import Array
from atrl._core.newton import Equation
from atrl._errors import listing


def divergence_direction(equation: Equation, start: Array) -> Array | None:
    """Take Newton steps. Under separation they settle into one direction, and never shrink."""
    params = start[None].copy()
    step = None
    with np.errstate(all="ignore"):
        for _ in range(12):
            value, information = equation(params, True)
            if not (np.isfinite(value).all() and np.isfinite(information).all()):
                break
            step = np.linalg.lstsq(information[0], value[0], rcond=1e-13)[0]
            params += step / max(1, np.linalg.norm(step) / 5)
    return step if step is not None and np.linalg.norm(step) > 1e-3 else None


def diverging_columns(names: Sequence[str], moves: Array, spreads: Array) -> str:
    """The columns whose standardised coefficients move most."""
    sizes = np.abs(moves) * spreads
    named = [name for name, size in zip(names, sizes, strict=True) if size > sizes.max() / 4]
    return f" The coefficient of {listing(named)} grows without bound." if named else ""
