"""Random effects across sources, for estimates that share one target.

Source k gives ``b_k``, with covariance ``S_k`` from its own rows and ``T_k`` from the target's.
With weights ``a_k`` that sum to one, and Sigma the variation between sources beyond ``S_k``::

    b = sum a_k b_k        cov = sum a_k^2 (S_k + Sigma) + sum a_k T_k + Sigma

Every step commutes with recentring a covariate or changing a reference level.

The coefficients decide the weights. Any other quantity keeps them, and each of its values has its
own variance between sources, as hundreds of values cannot have a Sigma from a few sources.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Self

import numpy as np
import pandas as pd
from scipy import special

from atrl._core.arrays import Array, square_root, wald_statistic
from atrl._core.storage import Fields
from atrl._errors import EstimationError
from atrl._fitting.combining import Estimate
from atrl._fitting.pooling import Satterthwaite, TooFewFitsError

MAX_ITERATIONS = 500


def _of_eigenvalues(matrix: Array, function: Callable[[Array], Array]) -> Array:
    values, vectors = np.linalg.eigh(matrix)
    return (vectors * function(np.maximum(values, 0))) @ vectors.T


def between_source_covariance(estimates: Array, within: Array, a: Array) -> Array:
    """The moment estimate of Sigma under given weights, made positive semi-definite."""
    deviations = estimates - a @ estimates
    excess = (deviations.T * a) @ deviations - np.tensordot(a * (1 - a), within, 1)
    return _of_eigenvalues(excess / (a @ (1 - a)), np.positive)


def _weights(within: Array, between: Array) -> Array:
    """Inverse-variance weights of the sources, with variances averaged over coefficients."""
    typical = np.linalg.inv(within.mean(axis=0) + between)
    precisions = 1 / np.einsum("ij,kji->k", typical, within + between)
    return precisions / precisions.sum()


def paule_mandel(estimates: Array, within: Array) -> tuple[Array, Array]:
    """Paule and Mandel's estimate of Sigma, and its weights, by fixed-point iteration."""
    between = np.zeros(within.shape[1:])
    for _ in range(MAX_ITERATIONS):
        update = between_source_covariance(estimates, within, _weights(within, between))
        settled = np.abs(update - between).max() <= 1e-12 * (1 + np.abs(update).max())
        between = update if settled else (between + update) / 2
        if settled:
            break
    return _weights(within, between), between


def weights_and_between(
    estimates: Array, parts: Array, borrowed: Array, random: bool
) -> tuple[Array, Array]:
    """The weights and a root of Sigma, from (K, p) estimates and (K, 2, p, p) roots.

    The `borrowed` coefficients set the weights and their own part of Sigma, so that the noise
    of the many others does not inflate it.
    """
    order = np.argsort(~borrowed, kind="stable")
    first = slice(borrowed.sum())
    # In these coordinates the borrowed coefficients come first, and the average S_k is I. A
    # trace of T_k serves where the sources have too few PSUs to give it full rank.
    scale = square_root(np.hstack([*parts[:, 0], *(1e-6 * parts[:, 1])])[order]) / np.sqrt(
        len(parts)
    )
    if (np.abs(np.diag(scale)) <= 1e-13 * np.linalg.norm(scale, axis=1)).any():
        raise EstimationError(
            "The samples have too few PSUs for so many coefficients. Use fewer terms."
        )
    b = np.linalg.solve(scale, (estimates - estimates[0])[:, order].T).T
    roots = np.linalg.solve(scale, parts[:, 0][:, order])
    within = roots @ roots.transpose(0, 2, 1)
    if not random:
        return _weights(within[:, first, first], 0 * within[0, first, first]), 0 * scale
    a, own = paule_mandel(b[:, first], within[:, first, first])
    whole = between_source_covariance(b, within, a)
    root = _of_eigenvalues(whole, np.sqrt)
    undo = np.linalg.pinv(_of_eigenvalues(whole[first, first], np.sqrt), 1e-6)
    root[first] = _of_eigenvalues(own, np.sqrt) @ undo @ root[first]
    return a, np.ascontiguousarray((scale @ root)[np.argsort(order)])


@dataclass(frozen=True)
class Heterogeneity(Satterthwaite):
    """Each source's estimate, and how they were combined."""

    names: list[str]
    sizes: Array  # (K, 2): rows, and effective size
    estimates: Array  # (K, p)
    parts: Array  # (K, 2, p, p): roots of S_k and T_k
    weights: Array
    between: Array  # a root of Sigma
    random: bool

    kind = "sources"
    rule = "which allow for the variation between sources being estimated from few of them"

    @property
    def bse(self) -> Array:
        """Each source's own standard errors."""
        return np.sqrt((self.parts**2).sum(axis=(1, 3)))

    def _estimated(self, matrix: Array) -> Array:
        """A root of the observed covariance between sources, from which Sigma is estimated."""
        own = np.sqrt(self.weights)[:, None, None] * self.parts[:, 0]
        return matrix @ np.hstack([*own, self.between]) * np.sqrt(1 + self.weights @ self.weights)

    def _df(self, share: Array, df_resid: float, use_t: bool) -> Array:
        """Satterthwaite's degrees of freedom, where `share` of the variance has K - 1."""
        share = np.minimum(share, 1) * self.random
        df = 1 / np.maximum(share**2 / max(len(self.names) - 1, 1), 1e-9)
        return np.minimum(df, df_resid) if use_t else df

    def joint(
        self, matrix: Array, effects: Array, root: Array, df_resid: float, use_t: bool
    ) -> tuple[float, float]:
        """Hotelling's F, with the fewest degrees of freedom of any contrast that it spans."""
        q = len(matrix)
        statistic = wald_statistic(effects, matrix @ root) / q
        df = self._fewest_df(matrix, root, df_resid, use_t=False)
        spare = df - q + 1
        if spare < 1 - 1e-9:
            raise TooFewFitsError(
                f"A joint test of {q} restrictions needs at least {q + 1} sources, to estimate how "
                "they vary together. Test fewer at once."
            )
        return statistic * spare / df, min(spare, df_resid) if use_t else spare

    def tests(self, names: list[str]) -> pd.DataFrame:
        """Cochran's Q for each coefficient. The target's error is common, so it cancels."""
        precisions = 1 / (self.parts[:, 0] ** 2).sum(axis=2)
        mean = (precisions * self.estimates).sum(axis=0) / precisions.sum(axis=0)
        q = (precisions * (self.estimates - mean) ** 2).sum(axis=0)
        df = len(self.names) - 1
        pvalue = special.chdtrc(df, q) if df else np.nan
        i2 = 1 - df / np.maximum(q, max(df, 1e-300)) if df else np.nan
        return pd.DataFrame({"statistic": q, "df": df, "pvalue": pvalue, "i2": i2}, names)

    def columns(self, names: list[str], root: Array, df_resid: float) -> pd.DataFrame:
        """The standard deviation between sources, and the test that it is zero."""
        between = np.linalg.norm(self.between, axis=1)
        return pd.DataFrame({"between SD": between, "P(equal)": self.tests(names)["pvalue"]})

    def table(self) -> pd.DataFrame:
        """Each source's rows, effective size and weight."""
        table = pd.DataFrame(self.sizes, self.names, ["rows", "effective size"])
        return table.assign(weight=self.weights)

    @classmethod
    def from_fields(cls, fields: Fields, p: int) -> Self:
        """Read one from a file."""
        names = fields.items("names", str)
        count = len(names)
        weights = fields.array("weights", count)
        fields.check("weights", (weights > 0).all() and abs(weights.sum() - 1) < 1e-9)
        return cls(
            names,
            fields.array("sizes", count, 2),
            fields.array("estimates", count, p),
            fields.array("parts", count, 2, p, p),
            weights,
            fields.array("between", p, p),
            fields.get("random", bool),
        )


@dataclass(frozen=True)
class RandomEffects:
    """The two `Combiner` rules of several sources."""

    sizes: Array
    borrowed: Array  # which coefficients are
    random: bool
    use_t: bool
    df_resid: float

    def _pooled(self, parts: Mapping[str, Estimate], a: Array, between: Array) -> Estimate:
        values, roots = _stacked(parts)
        own = a[:, None, None] * roots[:, 0]
        target = np.sqrt(a)[:, None, None] * roots[:, 1]
        return Estimate(
            a @ values,
            square_root(np.hstack([*own, *target, np.sqrt(1 + a @ a) * between])),
            next(iter(parts.values())).cov_type,
            self.use_t,
            self.df_resid,
            pooling=Heterogeneity(list(parts), self.sizes, values, roots, a, between, self.random),
        )

    def of_coefficients(self, parts: Mapping[str, Estimate]) -> Estimate:
        """Estimate the weights and Sigma together."""
        found = weights_and_between(*_stacked(parts), self.borrowed, self.random)
        return self._pooled(parts, *found)

    def with_weights(self, a: Array, parts: Mapping[str, Estimate]) -> Estimate:
        """Estimate each value's variance between sources by moments, under given weights."""
        values, roots = _stacked(parts)
        deviations = (values - a @ values).T * np.sqrt(a)
        observed = (deviations**2).sum(axis=1)
        expected = (a * (1 - a)) @ (roots[:, 0] ** 2).sum(axis=2)
        tau2 = np.maximum(observed - expected, 0) / (a @ (1 - a)) if self.random else 0 * observed
        scale = np.sqrt(tau2 / np.maximum(observed, 1e-300))
        return self._pooled(parts, a, scale[:, None] * deviations)


def _stacked(parts: Mapping[str, Estimate]) -> tuple[Array, Array]:
    each = parts.values()
    return np.array([part.value for part in each]), np.array([part.parts for part in each])
