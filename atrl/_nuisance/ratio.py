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
    gap: float = np.nan  # full sample only: the largest imbalance that is left
    information: Array | None = None  # full sample only: minus the equation's derivative

    def __call__(self, d: Array) -> Array:
        """Evaluate the ratio, as a (B, n) array."""
        w = self.params @ d
        return np.exp(w, out=w)

    def scores(self, d: Array, is_source: bool) -> Array:
        """Give each row's term of the equation."""
        if not (is_source or self.k):
            return d
        with np.errstate(over="ignore"):  # a far target row's odds may be infinite
            return d * balance_terms(self(d), self.k, is_source)[0]


class _Equation:
    def __init__(self, problem: Problem, source: Array, target: Array, k: float) -> None:
        self.samples = [(problem.source.ratio, source, True)]
        self.k, self.fixed = k, np.zeros((len(source), len(problem.source.ratio)))
        if k:
            self.samples.append((problem.target.ratio, target, False))
        else:  # under tilting the target's term does not depend on eta
            self.fixed = target @ problem.target.ratio.T

    def __call__(self, eta: Array, differentiate: bool) -> tuple[Array, Array]:
        value, information = self.fixed.copy(), np.zeros((*eta.shape, eta.shape[1]))
        distinct = eta[:1] if (eta == eta[0]).all() else eta  # replicates start alike
        for d, weights, is_source in self.samples:
            for part in chunks(d.shape[1], len(eta)):
                w, a = RatioFit(distinct, self.k)(d[:, part]), weights[:, part]
                if self.k:
                    term, slope = (a * t for t in balance_terms(w, self.k, is_source))
                    value += term @ d[:, part].T
                else:
                    slope = a * w
                    value -= slope @ d[:, part].T
                if differentiate:
                    information += gram(d[:, part], slope)
        return value, information


def fit_ratio(
    problem: Problem, source: Array, target: Array, start: RatioFit | None = None
) -> RatioFit:
    """Fit the ratio on the full samples, or in replicates that `start` from that fit."""
    sizes = problem.target_sampling.size / problem.source_sampling.size
    k = sizes if problem.logistic_ratio else 0.0
    equation = _Equation(problem, source, target, k)
    zero = np.zeros_like(equation.fixed)
    if start is not None:
        return RatioFit(find_root(equation, zero + start.params, start.information), k)
    eta = find_root(equation, zero)
    # Convergence is judged by the moments themselves, not by the solver's word.
    gap, information = equation(eta, True)
    return RatioFit(eta, k, float(np.abs(gap).max()), information[0])
