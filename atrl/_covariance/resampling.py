"""The bootstrap: every model refitted to convergence, a block of replicates at a time."""

import numpy as np

from atrl._core.arrays import Array, refitting
from atrl._core.progress import run_tasks, seeds
from atrl._covariance.statistic import Covariance, Resampling, Statistic
from atrl._errors import EstimationError


def block_sizes(statistic: Statistic, count: int) -> list[int]:
    """Split replicates into blocks whose weights take about as much memory as the design."""
    rows = sum(len(sampling.weights) for sampling in statistic.samplings.values())
    p = len(statistic.value)
    size = max(min(2**17 // rows, 2**20 // p**2, 128), min(2 * p, 32))
    return [min(size, count - start) for start in range(0, count, size)]


def _block(statistic: Statistic, seed: np.random.SeedSequence, count: int) -> Array:
    rng = np.random.default_rng(seed)
    with refitting():
        samplings = statistic.samplings.items()
        return statistic.replicate({name: s.replicates(rng, count) for name, s in samplings})


def draw(statistic: Statistic, options: Resampling) -> Array:
    """The (n_boot, p) bootstrap replicates."""
    counts = block_sizes(statistic, options.n_boot)
    streams = seeds(options.rng, len(counts))
    tasks = [(statistic, seed, count) for seed, count in zip(streams, counts, strict=True)]
    return np.vstack(
        run_tasks(_block, tasks, "Bootstrap", options.n_jobs, options.progress, counts)
    )


def bootstrap(statistic: Statistic, options: Resampling) -> Covariance:
    """Estimate the covariance by resampling each sample separately."""
    replicates = draw(statistic, options)
    good = replicates[np.isfinite(replicates).all(axis=1)]
    failed = len(replicates) - len(good)
    message = (
        f"{failed:,} of {len(replicates):,} bootstrap replicates failed: a rare level was "
        "not drawn, or a model had no solution."
    )
    if len(good) < max(2, len(replicates) / 2):
        raise EstimationError(f"{message} Merge rare levels, or use the sandwich.")
    cautions = []
    if failed:
        cautions.append(f"{message} The rest may understate the uncertainty.")
    low, high = np.quantile(good, [0.16, 0.84], axis=0)  # two standard deviations apart
    if len(good) >= 100 and (good.std(axis=0) > high - low).any():
        cautions.append(
            "A few wild bootstrap replicates dominate the standard errors. Prefer "
            'conf_int(method="percentile"), and see diagnostics() for heavy weights.'
        )
    return Covariance(np.atleast_2d(np.cov(good.T)), {}, replicates, tuple(cautions))
