"""Shrinkage of a learner towards the parametric model.

Arrays run over the source's rows and then the target's, as in a `FoldSplit`. Observed values
may stop at the end of the source.
"""

import numpy as np

from atrl._core.arrays import Array
from atrl._core.rows import Sample
from atrl._core.whitening import Coordinates
from atrl._nuisance.ratio import MOMENT_TOLERANCE, fit_ratio

ROWS_PER_FEATURE = 10  # with fewer, a linear model's noise outweighs its help
NEIGHBOURS = 2000  # rows of each sample that are enough to judge their overlap


def linear_design(features: Array, n: int) -> Array | None:
    """Whiten the constant and the features that are independent in the n source rows.

    The result is None if they are too many for a linear model.
    """
    most = max(n / ROWS_PER_FEATURE, min(10, n / 3))
    if len(features) >= n:
        return None
    coordinates = Coordinates.of(features[:, :n])
    return coordinates.whiten(features) if len(coordinates.keep) <= most else None


def least_squares(design: Array, values: Array, weights: Array, train: Array) -> Array:
    """Fit on some rows, where the design may lose rank, and predict all of them."""
    root = np.sqrt(weights[train])
    params = np.linalg.lstsq((design[:, train] * root).T, values[train] * root, rcond=1e-8)[0]
    return params @ design


def training_residuals(design: Array, values: Array, weights: Array, train: Array) -> Array:
    """The linear model's residuals on these rows, for a learner to fit.

    One standard error of its trend is left in, as noise would have. Without any, a lasso
    searches among penalties of zero and does not converge. `corrected_mean` takes it out.
    """
    fitted = least_squares(design, values, weights, train)[train]
    residuals = values[train] - fitted
    trend = fitted - fitted.mean()
    if np.ptp(trend) <= 1e-12 * np.abs(fitted).max():
        return residuals
    return residuals + trend * residuals.std() / np.linalg.norm(trend)


def corrected_mean(design: Array, x: Array, correction: Array, weights: Array) -> Array:
    """Add a learner's out-of-fold correction to the linear model, shrinking a poor one.

    The squared error is a parabola in the correction's weight. So twice the best weight is
    the largest that does no worse than none. That is used, up to one, because shrinkage
    leaves bias, which costs DR more than noise does.
    """
    source = np.arange(len(x))
    linear = least_squares(design, x, weights, source)
    novel = correction - least_squares(design, correction, weights, source)
    weighted = weights[source] * novel[source]
    size = weighted @ novel[source]
    if size <= 1e-20 * (weights[source] @ x**2):  # only rounding is left
        return linear
    best = weighted @ (x - linear[source]) / size
    return linear + np.clip(2 * best, 0, 1) * novel


def observed_probability(codes: Array, probabilities: Array) -> Array:
    """The probability of each row's observed level, from (levels, rows) probabilities."""
    return probabilities[codes, np.arange(len(codes))]


def mixing_weight(parametric: Array, learned: Array, codes: Array, weights: Array) -> float:
    """The learner's maximum likelihood weight in a mixture of two sets of probabilities.

    It stays below one, so that the average is never certain of anything.
    """
    from scipy.optimize import brentq

    base = np.maximum(observed_probability(codes, parametric), 1e-12)
    gain = observed_probability(codes, learned) - base

    def slope(share: float) -> float:
        return float(weights[: len(codes)] @ (gain / (base + share * gain)))

    most = 1 - 1 / len(codes)
    if slope(0) <= 0:
        return 0.0
    return most if slope(most) >= 0 else brentq(slope, 0, most)


def membership_probabilities(ratio: Array, in_target: Array, weights: Array) -> Array:
    """The (2, rows) probabilities of being in each sample, from a ratio of any scale."""
    from scipy.optimize import brentq
    from scipy.special import expit

    with np.errstate(divide="ignore"):
        log_odds = np.log(ratio)

    def excess(shift: float) -> float:
        return float(weights @ (expit(log_odds + shift) - in_target))

    # Probabilities of exactly 0 and 1 do not move, so there may be no root.
    shift = brentq(excess, -30, 30) if excess(-30) < 0 < excess(30) else 0.0
    return expit(np.array([-1, 1])[:, None] * (log_odds + shift))


def tilted(w: Array, design: Array, source: Sample, target: Sample) -> Array | None:
    """Multiply a ratio by the ``exp(d'eta)`` that gives the target's means, if one does."""
    n = len(w)
    w = w / source.mean(w)
    ours = source.with_columns(ratio=design[:, :n]).rows
    theirs = target.with_columns(ratio=design[:, n:]).rows
    weights = (source.weights * w)[None], target.weights[None]
    with np.errstate(all="ignore"):
        tilt = fit_ratio(ours, theirs, weights, 0.0)
    return w * tilt(ours.ratio)[0] if tilt.gap < MOMENT_TOLERANCE else None


def share_beyond(design: Array, n: int, weights: Array) -> float:
    """The target's share that is further from the source than 99% of the source is.

    Ranges, taken one variable at a time, would miss a corner that only the target reaches.
    """
    from scipy.spatial import KDTree

    source = np.unique(design[1:, :n].T, axis=0)
    if len(source) < 200 or len(design) == 1:  # too few to tell a gap from chance
        return 0.0
    # The seed is fixed, as the rows are only thinned: an even step could follow a pattern.
    rng = np.random.default_rng(0)
    source = rng.permutation(source)[:NEIGHBOURS]
    target = n + rng.permutation(design.shape[1] - n)[:NEIGHBOURS]
    tree = KDTree(source)
    usual = np.quantile(tree.query(source, 2)[0][:, 1], 0.99)
    beyond = tree.query(design[1:, target].T)[0] > usual * (1 + 1e-9)
    return float(np.average(beyond, weights=weights[target]))
