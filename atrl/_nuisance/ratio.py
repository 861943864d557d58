"""The density ratio ``w = exp(d'eta)``, by tilting or by logistic regression.

Both solve one equation::

    mean_target[d / (1 + k w)] - mean_source[d w / (1 + k w)] = 0

With k = 0 it matches the samples' means, which is tilting. With k = N / n it is the
score of the logistic regression for being a target row, whose odds are k w.
"""

from dataclasses import dataclass

import numpy as np

from atrl._core.arrays import Array, chunks, gram
from atrl._core.newton import find_root
from atrl._core.problem import Problem

MOMENT_TOLERANCE = 1e-7  # in standard deviations of the source


def balance_terms(w: Array, k: float, is_source: bool) -> tuple[Array, Array]:
    """Give what multiplies ``d`` in the equation, and minus its slope in ``log w``."""
    if not k:
        return (-w, w) if is_source else (np.ones_like(w), np.zeros_like(w))
    share = 1 / (1 + k * w)
    if is_source:
        return -w * share, w * share**2
    return share, share * (1 - share)


@dataclass(frozen=True)
class RatioFit:
    """A fitted ratio, with (B, k) coefficients."""

    params: Array
    k: float

    def __call__(self, d: Array) -> Array:
        """Evaluate the ratio, as a (B, n) array."""
        w = self.params @ d
        return np.exp(np.minimum(w, 300, out=w), out=w)  # finite even when squared

    def scores(self, d: Array, is_source: bool) -> Array:
        """Give each row's term of the equation."""
        return d * balance_terms(self(d), self.k, is_source)[0]

    def information(self, problem: Problem) -> Array:
        """Give minus the equation's derivative."""
        return _Equation(problem, *problem.weights, self.k)(self.params, True)[1][0]


class _Equation:
    def __init__(self, problem: Problem, source: Array, target: Array, k: float) -> None:
        self.source = problem.source.ratio, source, True
        self.target = problem.target.ratio, target, False
        self.k = k
        self.target_means = target @ problem.target.ratio.T

    def __call__(self, eta: Array, differentiate: bool) -> tuple[Array, Array]:
        # Under tilting the target's term does not depend on eta.
        value = np.zeros(eta.shape) if self.k else self.target_means.copy()
        information = np.zeros((*eta.shape, eta.shape[1]))
        for d, weights, is_source in [self.source, self.target][: 2 if self.k else 1]:
            for part in chunks(d.shape[1], len(eta)):
                w = eta @ d[:, part]
                np.exp(w, out=w)
                if self.k:
                    term, slope = balance_terms(w, self.k, is_source)
                    value += (term * weights[:, part]) @ d[:, part].T
                    slope *= weights[:, part]
                else:
                    slope = np.multiply(w, weights[:, part], out=w)
                    value -= slope @ d[:, part].T
                if differentiate:
                    information += gram(d[:, part], slope)
        return value, information


def fit_ratio(
    problem: Problem, source: Array, target: Array, start: RatioFit | None = None
) -> RatioFit:
    """Fit the ratio under (B, n) and (B, N) weights."""
    sizes = problem.target_sampling.size / problem.source_sampling.size
    k = sizes if problem.logistic_ratio else 0.0
    equation = _Equation(problem, source, target, k)
    zero = np.zeros((len(source), len(problem.source.ratio)))
    return RatioFit(find_root(equation, zero + (start.params if start else 0)), k)


def balances(problem: Problem, fit: RatioFit) -> bool:
    """Check from the moments themselves that a fitted ratio solves its equation."""
    gap = _Equation(problem, *problem.weights, fit.k)(fit.params, False)[0]
    return bool(np.abs(gap).max() < MOMENT_TOLERANCE)
