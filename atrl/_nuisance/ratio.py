"""The density ratio ``w = exp(d'eta)``, by tilting or by logistic regression.

Both solve one equation::

    mean_target[d / (1 + k w)] - mean_source[d w / (1 + k w)] = 0

With k = 0 it matches the samples' means, which is tilting. With k = N / n it is the
score of the logistic regression for being a target row, whose odds are k w.

A penalty adds ``penalty / 2 * var_source[log w]`` to what tilting minimises, and so takes
``penalty * cov_source[d] eta`` from the equation. No coding of the terms changes that.
"""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from atrl._core.arrays import Array, apply, chunks, gram, inner
from atrl._core.newton import find_root
from atrl._core.rows import Rows

MOMENT_TOLERANCE = 1e-7  # in standard deviations of the source


Role = Literal["source", "target"]


def balance_terms(w: Array, k: float, role: Role) -> tuple[Array, Array]:
    """The multiplier of ``d`` in the equation, and minus its slope in ``log w``."""
    if not k:
        return (-w, w) if role == "source" else (np.ones_like(w), np.zeros_like(w))
    share = 1 / (1 + k * w)
    if role == "source":
        return -w * share, w * share**2
    return share, share * (1 - share)


@dataclass(frozen=True)
class RatioFit:
    """A fitted ratio, with (B, k) coefficients."""

    params: Array
    k: float
    penalty: float = 0.0
    # The rest are for the full sample only.
    gap: float = np.nan  # the largest value that is left in the equation
    information: Array | None = None  # minus the equation's derivative
    means: Array | None = None  # of d in the source

    def __call__(self, d: Array) -> Array:
        """Evaluate the ratio, as a (B, n) array."""
        w = self.params @ d
        return np.exp(w, out=w)

    def scores(self, d: Array, role: Role) -> Array:
        """Each row's term of the equation."""
        if role == "target" and not self.k:
            return d
        with np.errstate(over="ignore"):  # a far target row's odds may be infinite
            scores = d * balance_terms(self(d), self.k, role)[0]
        if self.penalty and self.means is not None:
            centred = d - self.means[:, None]
            scores -= self.penalty * centred * (self.params @ centred)
        return scores

    def refit(self, source: Rows, target: Rows, weights: tuple[Array, ...]) -> "RatioFit":
        """Fit again under (B, n) and (B, N) weights, starting from here."""
        equation = _Balance(source, target, weights, self.k, self.penalty)
        start = np.zeros_like(equation.fixed) + self.params
        return RatioFit(find_root(equation, start, self.information), self.k, self.penalty)


def _covariance(d: Array, weights: Array) -> Array:
    """The (B, k, k) covariance of the terms under (B, n) weights."""
    means = weights @ d.T
    covariance = gram(d, weights) - means[:, :, None] * means[:, None]
    covariance[:, 0] = covariance[:, :, 0] = 0  # the constant's is rounding error
    return covariance


class _Balance:
    def __init__(
        self, source: Rows, target: Rows, weights: tuple[Array, ...], k: float, penalty: float
    ) -> None:
        self.k = k
        self.ridge = penalty * _covariance(source.ratio, weights[0]) if penalty else None
        self.samples: dict[Role, tuple[Array, Array]] = {"source": (source.ratio, weights[0])}
        if k:
            self.samples["target"] = target.ratio, weights[1]
            self.fixed = np.zeros((len(weights[0]), len(source.ratio)))
        else:  # under tilting the target's term does not depend on eta
            self.fixed = inner(weights[1], target.ratio)

    def __call__(self, eta: Array, differentiate: bool) -> tuple[Array, Array]:
        value = self.fixed.copy()
        information = np.zeros((*eta.shape, eta.shape[1]))
        if self.ridge is not None:
            value -= apply(self.ridge, eta)
            information += self.ridge
        alike = (eta == eta[0]).all()  # as replicates are at the start
        ratio = RatioFit(eta[:1] if alike else eta, self.k)
        for role, (d, weights) in self.samples.items():
            for part in chunks(d.shape[1], max(len(eta), min(len(d), 16))):
                w = ratio(d[:, part])
                a = weights[:, part]
                if self.k:
                    term, slope = (a * t for t in balance_terms(w, self.k, role))
                    value += term @ d[:, part].T
                else:
                    slope = np.multiply(a, w, out=None if alike else w)
                    value -= slope @ d[:, part].T
                if differentiate:
                    information += gram(d[:, part], slope)
        return value, information


def fit_ratio(
    source: Rows, target: Rows, weights: tuple[Array, ...], k: float, penalty: float = 0.0
) -> RatioFit:
    """Fit the ratio on the full samples."""
    equation = _Balance(source, target, weights, k, penalty)
    eta = find_root(equation, np.zeros_like(equation.fixed))
    # Convergence is judged by the moments themselves, not by the solver's status.
    gap, information = equation(eta, True)
    means = source.ratio @ weights[0][0]
    return RatioFit(eta, k, penalty, float(np.abs(gap).max()), information[0], means)
