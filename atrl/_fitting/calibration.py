"""A covariance that is widened by how far negative controls miss.

Each value's variance gains ``(K tau^2 + 3 prior^2) / (K + 3)``, where tau is the excess standard
deviation of K controls' misses. The prior is the error that the source would cause if it
had `PRIOR_SIZE` people, and the gains are correlated as that error is.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import pandas as pd

from atrl._core.arrays import Array, square_root, wald_statistic
from atrl._core.storage import Fields
from atrl._fitting.combining import Estimate
from atrl._fitting.pooling import Satterthwaite

PRIOR_SIZE = 600  # chosen on the development sets of benchmarks/masking.py
PRIOR_DF = 3
TINY = 1e-300


def between_sd(misses: Array, noise: Array) -> Array:
    """The root of Paule and Mandel's equation about zero, for each column of (K, p) misses."""
    low = np.zeros(misses.shape[1])
    high = np.abs(misses).max(axis=0, initial=0)
    for _ in range(60):
        sd = (low + high) / 2
        too_small = (misses**2 / np.maximum(noise**2 + sd**2, TINY)).sum(axis=0) > len(misses)
        low, high = np.where(too_small, sd, low), np.where(too_small, high, sd)
    return low


@dataclass(frozen=True)
class Calibration(Satterthwaite):
    """The controls' misses, and the covariance that they add."""

    names: list[str]
    misses: Array  # (K, p)
    noise: Array  # their standard errors
    source: Array  # a root of the source's part of the sampling covariance
    between: Array  # a root of what is added

    kind = "controls"
    rule = "which allow for the calibration resting on few controls"

    def _df(self, share: Array, df_resid: float, use_t: bool) -> Array:
        """Satterthwaite's rule, where `share` of the variance rests on the controls and prior."""
        df = (len(self.names) + PRIOR_DF) / np.clip(share, 1e-4, 1) ** 2
        return np.minimum(df, df_resid) if use_t else df

    def _estimated(self, matrix: Array) -> Array:
        """A root of the covariance that the controls measure: the source's, and the excess."""
        return matrix @ np.hstack([self.source, self.between])

    def joint(
        self, matrix: Array, effects: Array, root: Array, df_resid: float, use_t: bool
    ) -> tuple[float, float]:
        """Wald's F, with the fewest degrees of freedom of any contrast that it spans."""
        df = self._fewest_df(matrix, root, df_resid, use_t)
        return wald_statistic(effects, matrix @ root) / len(matrix), df

    def columns(self, names: list[str], root: Array, df_resid: float) -> pd.DataFrame:
        """The standard error before calibration, and the standard deviation that is added."""
        added = (self.between**2).sum(axis=1)
        plain = np.maximum((root**2).sum(axis=1) - added, 0)
        return pd.DataFrame({"plain SE": plain, "added SD": added}, names) ** 0.5

    @classmethod
    def from_fields(cls, fields: Fields, p: int) -> Self:
        """Read one from a file."""
        names = fields.items("names", str)
        misses, noise = (
            fields.array(key, len(names), p) if names else np.empty((0, p))
            for key in ("misses", "noise")
        )
        source, between = (fields.array(key, p, p) for key in ("source", "between"))
        return cls(names, misses, noise, source, between)


@dataclass(frozen=True)
class Calibrator:
    """A `Combiner` of an estimate, which comes first, and each control's miss of it."""

    source_size: float
    centring: Array | None = None  # takes the values to those whose variances are estimated

    def __call__(self, parts: Mapping[str, Estimate]) -> Estimate:
        """The first estimate, with the wider covariance."""
        own, *each = parts.values()
        assert own.parts is not None
        p = len(own.value)
        centring = np.eye(p) if self.centring is None else self.centring
        source = centring @ own.parts[0]
        variance = (source**2).sum(axis=1)
        tau = between_sd(*_stacked([miss.contrast(centring) for miss in each], p))
        prior = variance * self.source_size / PRIOR_SIZE
        added = (len(each) * tau**2 + PRIOR_DF * prior) / (len(each) + PRIOR_DF)
        scale = np.sqrt(added / np.maximum(variance, TINY))
        between = np.ascontiguousarray(np.linalg.solve(centring, scale[:, None] * source))
        misses, noise = _stacked(each, p)
        record = Calibration(list(parts)[1:], misses, noise, own.parts[0], between)
        root = square_root(np.hstack([own.root, between]))
        return replace(own, root=root, parts=None, replicates=None, pooling=record)


def _stacked(misses: list[Estimate], p: int) -> Array:
    """The (2, K, p) values and standard errors."""
    return np.array([[m.value for m in misses], [m.std_err for m in misses]]).reshape(2, -1, p)
