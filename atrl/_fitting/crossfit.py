"""Cross-fit whichever nuisance models are learners."""

from dataclasses import dataclass, replace

import numpy as np

from atrl._core.arrays import Array
from atrl._core.problem import Problem
from atrl._data.assemble import Setup
from atrl._equations.terms import Nuisances
from atrl._errors import OverlapError, counted
from atrl._nuisance.learned import (
    Folds,
    draw_folds,
    learned_categories,
    learned_normal,
    learned_ratio,
)
from atrl._specs import LearnedImputer, LearnedRatio


@dataclass(frozen=True)
class Folding:
    """How to cross-fit: one seed for each repeat."""

    n_folds: int
    seeds: list[np.random.SeedSequence]
    n_jobs: int | None = 1
    progress: bool | None = None


@dataclass(frozen=True)
class CrossFit:
    """One repeat's predictions, and what to report of its ratio."""

    problem: Problem
    known: Nuisances
    raw_mean: float = 1.0  # of the ratio before it was scaled
    clipped: int = 0


def _scaled(w: Array, weights: Array, clip: float | None) -> tuple[Array, float, int]:
    """Scale the ratio to mean one, which undoes any class weights, then cap it if asked."""
    finite = np.isfinite(w)
    if not finite.all() and clip is None:
        raise OverlapError(
            f"The classifier is certain that {counted(int((~finite).sum()), 'source row')} "
            "belong to the target, which makes the density ratio infinite. Use a smoother "
            "or calibrated classifier, or cap the ratio with LearnedRatio(..., clip=20)."
        )
    # Rows that will be capped must not set the scale of the others.
    mean = float(np.minimum(w, clip or np.inf) @ weights)
    if not mean:
        raise OverlapError(
            "The classifier tells every source row from the target, so the samples do not "
            "overlap. Leave the separating variable out of its formula, or use IMP."
        )
    w = w / mean
    return np.minimum(w, clip or np.inf), mean, int((w > (clip or np.inf)).sum())


def cross_fit(setup: Setup, folding: Folding, seed: np.random.SeedSequence) -> CrossFit:
    """Draw folds within each sample, and predict every row from the other folds."""
    problem, rng = setup.problem, np.random.default_rng(seed)
    source, target = problem.source, problem.target
    samplings = {"source": problem.source_sampling, "target": problem.target_sampling}
    folds = Folds(
        np.concatenate([draw_folds(s, folding.n_folds, rng, k) for k, s in samplings.items()]),
        len(source),
        np.concatenate([s.weights * s.size for s in samplings.values()]),
        int(rng.integers(2**31)),
        folding.n_jobs,
        folding.progress,
    )
    ratio, imputer, law = setup.method.ratio, setup.method.imputer, None
    if isinstance(imputer, LearnedImputer):
        features = np.hstack([source.imputation, target.imputation])
        if problem.stage_sizes:
            law, stored = learned_categories(
                imputer.estimator, features, source.codes, problem.stage_sizes, folds
            )
        else:
            scales = setup.regression.scales
            law, stored = learned_normal(
                imputer.estimator, imputer.variance, features, source.x, scales, folds
            )
        problem = replace(
            problem,
            source=replace(source, imputation=stored[:, : len(source)]),
            target=replace(target, imputation=stored[:, len(source) :]),
        )
    if not isinstance(ratio, LearnedRatio):
        return CrossFit(problem, Nuisances(law=law))
    odds = learned_ratio(ratio.classifier, np.hstack([source.ratio, target.ratio]), folds)
    w, mean, clipped = _scaled(odds, problem.source_sampling.weights, ratio.clip)
    return CrossFit(problem, Nuisances(w[None], law), mean, clipped)
