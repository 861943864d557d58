"""The bootstrap: every model refitted to convergence, a block of replicates at a time."""

from typing import Any

import numpy as np

from atrl._core.arrays import Array
from atrl._core.progress import run_tasks, seeds
from atrl._equations.solve import Solution, solve_block
from atrl._equations.terms import Nuisances, fit_nuisances


def refit(solution: Solution, source: Array, target: Array) -> Array:
    """Give (B, p) coefficients under (B, n) and (B, N) weights; NaN marks a failure."""
    problem = solution.problem
    nuisances = fit_nuisances(problem, source, target, Nuisances(), solution.nuisances)
    return solve_block(problem, nuisances, source, target, solution.params)[0]


def _block(solution: Solution, seed: np.random.SeedSequence, count: int) -> Array:
    rng, problem = np.random.default_rng(seed), solution.problem
    with np.errstate(all="ignore"):
        source = problem.source_sampling.replicates(rng, count)
        target = problem.target_sampling.replicates(rng, count)
        return refit(solution, source, target)


def bootstrap(
    solution: Solution, n_boot: int, rng: Any, n_jobs: int | None, progress: bool | None
) -> Array:
    """Give (n_boot, p) replicates of the coefficients."""
    problem, p = solution.problem, len(solution.params)
    # A block's weights take about as much memory as the design, whatever n_boot is.
    rows = len(problem.source) + len(problem.target)
    size = max(min(2**17 // rows, 2**20 // p**2, 128), min(2 * p, 32))
    counts = [min(size, n_boot - start) for start in range(0, n_boot, size)]
    tasks = [(solution, *task) for task in zip(seeds(rng, len(counts)), counts, strict=True)]
    return np.vstack(run_tasks(_block, tasks, "Bootstrap", n_jobs, progress, counts))
