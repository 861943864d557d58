"""The one root finder: damped Newton steps for a block of replicates."""

from collections.abc import Callable

import numpy as np

from atrl._core.arrays import Array, apply, inverse

# Takes (B, k) parameters and whether to differentiate. Returns the (B, k) value and, if
# asked, minus its (B, k, k) derivative.
Equation = Callable[[Array, bool], tuple[Array, Array]]

TOLERANCE = 1e-9  # on the error that is left; designs are whitened, so it is free of units
MAX_ITERATIONS = 100
NEAR = 0.05  # a derivative is reused once steps are this short and shrink this fast
CHEAP = 24  # up to so many parameters, a fresh derivative costs less than the steps it saves


def find_root(equation: Equation, start: Array, guess: Array | None = None) -> Array:
    """Solve ``equation = 0`` in each replicate, giving NaN where there is no root.

    A step is halved until the Newton step that would follow it is shorter. Under
    separation, or without overlap, steps never shrink and the derivative turns singular.
    `guess` is the (k, k) information of a similar problem, to start with if the root is near.
    """
    params = np.array(start, dtype=float)
    roots = np.full(params.shape, np.nan)
    with np.errstate(all="ignore"):
        value, information = equation(params, guess is None)
        near = False
        if guess is not None:
            near = np.linalg.norm(np.linalg.solve(guess, value.T), axis=0).max() < NEAR
            information = np.tile(guess, (len(params), 1, 1)) if near else equation(params, True)[1]
        scale = np.abs(information).max(axis=(1, 2))
        bread = inverse(information)
        step = apply(bread, value)
        # Counting the guess as slow has it replaced after one step.
        rate = np.full(len(params), 1.0 if near and params.shape[1] <= CHEAP else NEAR)
        damping = np.ones(len(params))
        active = np.ones(len(params), dtype=bool)
        for _ in range(MAX_ITERATIONS):
            size = np.linalg.norm(step, axis=1)
            # Taking this step leaves an error of about the next one.
            done = active & (size * rate.clip(1e-3, 1) < TOLERANCE)
            roots[done] = (params + step)[done]
            active &= ~done & np.isfinite(size) & (damping > 1e-10)
            if not active.any():
                break
            refresh = bool((np.maximum(size, rate)[active] > NEAR).any())
            trial = params + np.where(active[:, None], damping[:, None] * step, 0)
            value, information = equation(trial, refresh)
            rate = np.fmin(np.linalg.norm(apply(bread, value), axis=1) / size, 2)  # 2 for a NaN
            better = active & (rate < 1)
            if refresh:
                bread[better] = inverse(information[better], scale[better])
            params[better] = trial[better]
            step[better] = apply(bread, value)[better]
            damping = np.where(better, 1, damping / 2)
    return roots
