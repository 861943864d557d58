"""A survey's replicate weights: their options, their columns and their scale."""

from collections.abc import Iterable, Sequence
from typing import Literal, get_args

import numpy as np

from atrl._core.arrays import Array
from atrl._errors import AtrlError, DataError, check_between, check_choice, counted, warn
from atrl._frames.frames import Frame

ReplicateMethod = Literal["JK1", "JKn", "BRR", "Fay", "bootstrap", "successive-difference"]
Scale = float | Sequence[float] | None


def checked_replicates(
    columns: Iterable[str], method: ReplicateMethod | None, rho: float | None, scale: Scale
) -> tuple[tuple[str, ...], ReplicateMethod, Scale]:
    """Check the options, and give them in forms that cannot change."""
    is_list = isinstance(columns, Iterable) and not isinstance(columns, str)
    names = tuple(columns) if is_list and not hasattr(columns, "columns") else ()
    if len(set(names)) < max(len(names), 2) or not all(isinstance(name, str) for name in names):
        raise AtrlError(
            "replicate_weights must list two or more different column names, such as "
            'data.filter(like="repwt").columns.'
        )
    if method is None:
        method = "BRR"
        if scale is None and rho is None:
            warn(
                'The replicate weights are taken as "BRR". Any other method gives other standard '
                "errors, so set replicate_method= as the survey's guide says."
            )
    check_choice("replicate_method", method, get_args(ReplicateMethod))
    if rho is not None and method not in ("BRR", "Fay"):
        raise AtrlError('rho is for replicate_method="Fay". Leave it out.')
    if rho != 0 and (rho is not None or (method == "Fay" and scale is None)):
        check_between("Fay's rho", rho, 0, 1)
    if scale is None:
        if method == "JKn":
            raise AtrlError(
                '"JKn" needs scale=: for each replicate, (m - 1) / m where its stratum has m PSUs. '
                "The survey's guide may call these multipliers or jackknife coefficients."
            )
        return names, method, None
    try:
        scales = np.broadcast_to(np.asarray(scale, dtype=float), len(names))
    except (TypeError, ValueError):
        scales = np.zeros(1)
    if not (np.isfinite(scales).all() and (scales >= 0).all() and scales.any()):
        raise AtrlError(f"scale must be a positive number, or a list of {len(names)} of them.")
    return names, method, tuple(scales.tolist()) if np.ndim(scale) else float(scales[0])


def replicate_scales(count: int, method: ReplicateMethod, rho: float | None, scale: Scale) -> Array:
    """The multiplier of each replicate's squared deviation."""
    half_samples = 1 / (count * (1 - (rho or 0)) ** 2)
    own = {
        "JK1": (count - 1) / count,
        "BRR": half_samples,
        "Fay": half_samples,
        "bootstrap": 1 / (count - 1),
        "successive-difference": 4 / count,
    }
    return np.full(count, own[method] if scale is None else scale)


def read_replicates(frame: Frame, names: Sequence[str], weights: Array, used: Array) -> Array:
    """The used rows' (R, n) weights, each row summing to one."""
    matrix = np.empty((len(names), int(used.sum())))
    for row, name in zip(matrix, names, strict=True):
        variable = frame.variable(name, "named in replicate_weights")
        row[:] = variable.values[used]
        bad = ~np.isfinite(row) | (variable.levels is not None)
        if bad.any() or not row.sum() > 0:
            fault = (
                f"missing or not a number in {counted(int(bad.sum()), 'row')}"
                if bad.any()
                else "zero in every used row"
            )
            raise DataError(
                f"The replicate weight {name!r} is {fault} of the {frame.label}. Give the rows "
                "that a replicate leaves out a weight of 0, and keep the domain wide enough for "
                "every replicate to have some."
            )
    typical = matrix.mean(axis=0)
    full = weights[used]
    are_factors = np.abs(typical - 1).mean() < np.abs(typical / full - 1).mean() / 2
    if are_factors or not 0.5 < typical.sum() / full.sum() < 2:
        raise DataError(
            f"The {frame.label}'s replicate weights do not average to its weights. If they are "
            "factors, multiply each by the weight; and rescale them whenever you rescale that."
        )
    matrix *= frame.people[used]
    matrix /= matrix.sum(axis=1, keepdims=True)
    return matrix
