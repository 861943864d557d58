"""A location-scale regression whose errors have the distribution of its own residuals.

Variable j is ``h'gamma_j + exp(h'alpha_j) r_j``. The mean is fitted by least squares, and the scale
to the absolute residuals, which long tails sway less than squares. The standardised residuals r
are then grouped into narrow classes. Each class is a node at its mean, with its share as its mass.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from atrl._core.arrays import Array, gram
from atrl._nuisance.law import PredictorSlope
from atrl._nuisance.multinomial import linear_predictors
from atrl._nuisance.normal import fit_log_linear, least_squares

SMOOTHING = 0.01  # of |residual| at zero, in x's standard deviations; keeps every scale positive
WIDENING = 4.0  # standard deviations, from which the classes grow wider
LOST_SHARE = 0.1  # of a direction's variance, which grouping may lose before it is put back


def _size(residuals: Array) -> Array:
    return np.sqrt(residuals**2 + SMOOTHING**2)


@dataclass(frozen=True)
class Classes:
    """The class of each source row's residuals."""

    of_row: Array
    # (q, S) points about every node, which put back the variance within the classes in
    # directions that the classes do not divide.
    offsets: Array

    @classmethod
    def of(cls, residuals: Array, weights: Array, axes: Array, width: float) -> "Classes":
        """Cut (q, n) residuals along some axes, at `width` standard deviations."""
        scores = axes @ residuals
        scores /= np.sqrt(scores**2 @ weights)[:, None].clip(1e-300)
        bins = np.floor(WIDENING * np.arcsinh(scores / WIDENING) / width).astype(np.intp)
        bins -= bins.min(axis=1, keepdims=True)
        label = np.ravel_multi_index(tuple(bins), tuple(bins.max(axis=1) + 1))
        of_row = (np.cumsum(np.bincount(label) > 0) - 1)[label]
        means = np.array([np.bincount(of_row, weights * r) for r in residuals])
        within = residuals - (means / np.bincount(of_row, weights))[:, of_row]
        values, vectors = np.linalg.eigh(gram(within, weights[None])[0])
        lost = values > LOST_SHARE * ((vectors.T @ residuals) ** 2 @ weights)
        steps = vectors[:, lost] * np.sqrt(values[lost] * lost.sum())
        return cls(of_row, np.hstack([steps, -steps]) if lost.any() else np.zeros((len(means), 1)))

    def totals(self, values: Array) -> Array:
        """Sums of (..., n) values by class."""
        sums = [np.bincount(self.of_row, v) for v in values.reshape(-1, values.shape[-1])]
        return np.reshape(sums, (*values.shape[:-1], -1))


@dataclass(frozen=True)
class LocationScale:
    """The coefficients of the means and the log scales."""

    gamma: Array  # (B, q, k)
    alpha: Array

    @classmethod
    def fit(cls, h: Array, x: Array, weights: Array, start: Array | None) -> "LocationScale":
        """Fit (q, n) variables under (B, n) weights. `start` is an earlier alpha."""
        gamma = least_squares(h, x, weights)[0]
        alpha = np.zeros(gamma.shape) + (0 if start is None else start)
        for j, values in enumerate(x):
            size = _size(values - gamma[:, j] @ h)
            if start is None:
                alpha[:, j, 0] = np.log((size * weights).sum(axis=1))
            alpha[:, j] = fit_log_linear(h, size, weights, alpha[:, j])
        return cls(gamma, alpha)

    def __call__(self, h: Array) -> tuple[Array, Array]:
        """The (q, B, n) means and scales."""
        mean, log = (linear_predictors(c.transpose(1, 0, 2), h) for c in (self.gamma, self.alpha))
        return mean, np.exp(log)

    def residuals(self, h: Array, x: Array) -> tuple[Array, Array, Array]:
        """The first replicate's residuals, their sizes relative to the scales, and the scales."""
        mean, scale = (values[:, 0] for values in self(h))
        return x - mean, _size(x - mean) / scale, scale


@dataclass(frozen=True)
class ResidualDistribution:
    """The whole model. Parameters run gamma_1, alpha_1, nodes_1, gamma_2, ..., then log masses."""

    regression: LocationScale
    classes: Classes
    nodes: Array  # (q, B, G)
    masses: Array  # (B, G)

    @classmethod
    def fit(
        cls, regression: LocationScale, classes: Classes, h: Array, x: Array, weights: Array
    ) -> "ResidualDistribution":
        """Estimate each class's mean and share."""
        mean, scale = regression(h)
        masses = classes.totals(weights)
        totals = classes.totals((x[:, None] - mean) / scale * weights)
        return cls(regression, classes, totals / np.where(masses > 0, masses, 1), masses)

    @property
    def size(self) -> int:
        """The number of parameters."""
        return self._masses_place.stop

    def _places(self, j: int) -> tuple[slice, slice, slice]:
        k = self.regression.gamma.shape[2]
        width = 2 * k + self.masses.shape[1]
        at = j * width
        return slice(at, at + k), slice(at + k, at + 2 * k), slice(at + 2 * k, at + width)

    @property
    def _masses_place(self) -> slice:
        start = self._places(len(self.nodes))[0].start
        return slice(start, start + self.masses.shape[1])

    def points(self) -> tuple[Array, Array]:
        """The (q, K, B, 1) standardised values and their (K, B, 1) probabilities."""
        offsets = self.classes.offsets
        q, count = offsets.shape
        values = self.nodes.transpose(0, 2, 1)[:, :, None] + offsets[:, None, :, None]
        masses = np.repeat(self.masses.T / count, count, axis=0)
        return values.reshape(q, len(masses), -1, 1), masses[..., None]

    def _by_class(self, values: Array) -> Array:
        count = self.classes.offsets.shape[1]
        if count == 1:
            return values
        return values.reshape(len(values), -1, count, values.shape[-1]).sum(axis=2)

    def slopes(
        self, h: Array, by_mass: Array, changes: list[Array], step: float
    ) -> Iterator[PredictorSlope]:
        """Slopes from (c, K, n) derivatives in the log masses, and changes with a step in x."""
        scales = self.regression(h)[1][:, 0] / step
        points = self.points()[0][:, :, 0, 0]
        for j, slope in enumerate(changes):
            mean, scale, nodes = self._places(j)
            yield PredictorSlope(mean, h, slope.sum(axis=1) / step)
            yield PredictorSlope(scale, h, (points[j] @ slope) * scales[j])
            yield PredictorSlope(nodes, None, self._by_class(slope) * scales[j])
        yield PredictorSlope(self._masses_place, None, self._by_class(by_mass))

    def scores(self, h: Array, x: Array, at: slice, effect: Array) -> Array:
        """`effect` times the estimating functions of the source rows `at`."""
        residuals, sizes, scales = self.regression.residuals(h, x)
        own = self.classes.of_row[at]
        masses = effect[:, self._masses_place]
        result = masses[:, own] - masses @ self.masses.T
        for j, r in enumerate(residuals):
            mean, scale, nodes = (effect[:, place] for place in self._places(j))
            result += (mean @ h) * r + (scale @ h) * (sizes[j] - 1)
            result += nodes[:, own] * (r / scales[j] - self.nodes[j, 0, own])
        return result

    def information(self, h: Array, x: Array, weights: Array) -> Array:
        """Minus the derivative of the estimating functions' weighted sum."""
        result = np.zeros((self.size, self.size))
        masses = np.diag(self.masses[0])
        result[self._masses_place, self._masses_place] = masses
        for j, (r, size, s) in enumerate(zip(*self.regression.residuals(h, x), strict=True)):
            mean, scale, nodes = self._places(j)
            factors = np.array([weights, weights * r / (size * s**2), weights * size])
            result[mean, mean], result[scale, mean], result[scale, scale] = gram(h, factors)
            result[nodes, mean] = self.classes.totals(h * (weights / s)).T
            result[nodes, scale] = self.classes.totals(h * (weights * r / s)).T
            result[nodes, nodes] = masses
        return result
