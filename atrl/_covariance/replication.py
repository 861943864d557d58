"""Covariances that are a sum over samples: the sandwich, the jackknife and replicate weights."""

from dataclasses import replace

import numpy as np

from atrl._core.arrays import Array, refitting
from atrl._core.progress import run_tasks
from atrl._core.replicates import Jackknife
from atrl._core.sampling import ReplicateWeights
from atrl._covariance.resampling import block_sizes
from atrl._covariance.statistic import Covariance, Resampling, Statistic, linearised
from atrl._errors import EstimationError


def _block(statistic: Statistic, name: str, scheme: ReplicateWeights, at: slice) -> Array:
    """Refit with one sample's weights changed."""
    count = at.stop - at.start
    weights = {
        other: scheme.weights(at) if other == name else np.tile(sampling.weights, (count, 1))
        for other, sampling in statistic.samplings.items()
    }
    with refitting():
        return statistic.replicate(weights)


def _part(
    statistic: Statistic, name: str, scheme: ReplicateWeights, options: Resampling
) -> tuple[Array, list[str]]:
    scales = scheme.scales
    counts = block_sizes(statistic, len(scales))
    blocks = [slice(end - count, end) for end, count in zip(np.cumsum(counts), counts, strict=True)]
    tasks = [(statistic, name, scheme, at) for at in blocks]
    refits = np.vstack(
        run_tasks(_block, tasks, "Replicates", options.n_jobs, options.progress, counts)
    )
    good = np.isfinite(refits).all(axis=1) & (scales > 0)
    failed = int((~good & (scales > 0)).sum())
    message = (
        f"{failed:,} of the {name}'s {len(scales):,} replicates have no solution: the fit rests "
        "on the few rows that each leaves out."
    )
    if failed > len(scales) / 4:
        raise EstimationError(f"{message} Merge rare levels, or use fewer terms.")
    if not good.any():  # a census
        return np.zeros((refits.shape[1],) * 2), []
    deviations = refits[good] - scheme.centre(refits[good], statistic.value)
    part = (deviations.T * scales[good]) @ deviations * (scales.sum() / scales[good].sum())
    return part, [f"{message} The rest understate the uncertainty."] * bool(failed)


def _by_sample(
    statistic: Statistic, schemes: dict[str, ReplicateWeights | None], options: Resampling
) -> Covariance:
    """Refit under the replicates of the samples that have some, and linearise for the others."""
    parts = {} if all(schemes.values()) else linearised(statistic).by_sample
    cautions: list[str] = []
    for name, scheme in schemes.items():
        if scheme is not None:
            parts[name], more = _part(statistic, name, scheme, options)
            cautions += more
    return Covariance.of_parts({name: parts[name] for name in schemes}, tuple(cautions))


def sandwich(statistic: Statistic, options: Resampling) -> Covariance:
    """Use influence values, or a survey's own replicates where it has them."""
    schemes = {name: sampling.own_replicates for name, sampling in statistic.samplings.items()}
    if not any(schemes.values()) or not options.can_refit:
        return linearised(statistic)
    return replace(_by_sample(statistic, schemes, options), kind="replicate")


def jackknife(statistic: Statistic, options: Resampling) -> Covariance:
    """Leave out each sample's units in turn. A summarised target keeps its sandwich."""
    schemes = {
        name: sampling.own_replicates or (Jackknife.of(sampling) if sampling.has_rows else None)
        for name, sampling in statistic.samplings.items()
    }
    return _by_sample(statistic, schemes, options)
