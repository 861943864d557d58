"""Rubin's rules, for fits to multiply imputed samples."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Self

import numpy as np
import pandas as pd

from atrl._core.arrays import Array, square_root, wald_statistic
from atrl._core.storage import Fields
from atrl._fitting.combining import Estimate
from atrl._fitting.pooling import Pooling


def barnard_rubin(lam: Array, large_sample: Array, complete: float) -> Array:
    """The degrees of freedom, limited by those of the complete data."""
    observed = (complete + 1) / (complete + 3) * complete * (1 - lam)
    return 1 / (1 / large_sample + 1 / observed)


@dataclass(frozen=True)
class Rubin(Pooling):
    """The total covariance is ``within + (1 + 1 / m) between``. Both are held as roots."""

    within: Array  # (p, p)
    between: Array  # (p, m)

    kind = "imputations"
    rule = "by Barnard and Rubin's rule"

    @property
    def m(self) -> int:
        """The number of imputations."""
        return self.between.shape[1]

    def _lambda(self, matrix: Array, root: Array) -> Array:
        """Lambda, the fraction of each contrast's variance that is due to missing values."""
        between, total = (((matrix @ r) ** 2).sum(axis=1) for r in (self.between, root))
        return (1 + 1 / self.m) * between / np.maximum(total, 1e-300)

    def df_of_each(self, matrix: Array, root: Array, df_resid: float, use_t: bool) -> Array:
        """Barnard and Rubin's degrees of freedom."""
        lam = self._lambda(matrix, root)
        return barnard_rubin(lam, (self.m - 1) / np.maximum(lam**2, 1e-300), df_resid)

    def joint(
        self, matrix: Array, effects: Array, root: Array, df_resid: float, use_t: bool
    ) -> tuple[float, float]:
        """Li, Raghunathan and Rubin's D1 test, which is valid with few imputations."""
        k = len(matrix)
        within = matrix @ self.within
        trace = sum(wald_statistic(deviation, within) for deviation in (matrix @ self.between).T)
        increase = max((1 + 1 / self.m) * trace / k, 1e-100)
        statistic = wald_statistic(effects, within) / (k * (1 + increase))
        t = k * (self.m - 1)
        if t > 4 and k > 1:
            df = 4 + (t - 4) * (1 + (1 - 2 / t) / increase) ** 2
        else:
            df = t * (1 + 1 / k) * (1 + 1 / increase) ** 2 / 2
        return statistic, float(
            barnard_rubin(np.array(increase / (1 + increase)), np.array(df), df_resid)
        )

    def columns(self, names: list[str], root: Array, df_resid: float) -> pd.DataFrame:
        """The fraction of missing information."""
        each = np.eye(len(names))
        lam = self._lambda(each, root)
        fraction = lam + (1 - lam) * 2 / (self.df_of_each(each, root, df_resid, True) + 3)
        return pd.DataFrame({"FMI": fraction}, names)

    @classmethod
    def from_fields(cls, fields: Fields, p: int) -> Self:
        """Read one from a file."""
        between = fields.array("between", p, None)
        fields.check("between", between.shape[1] >= 2)
        return cls(fields.array("within", p, p), between)


def rubins_rules(parts: Mapping[str, Estimate]) -> Estimate:
    """The `Combiner` of imputations: their average, with the variance between them added."""
    each = list(parts.values())
    m = len(each)
    values = np.array([part.value for part in each])
    mean = values.mean(axis=0)
    between = np.ascontiguousarray((values - mean).T / np.sqrt(m - 1))
    within = square_root(np.hstack([part.root for part in each]) / np.sqrt(m))
    root = square_root(np.hstack([within, between * np.sqrt(1 + 1 / m)]))
    df_resid = min(part.df_resid for part in each)
    first = each[0]
    return Estimate(
        mean, root, first.cov_type, first.use_t, df_resid, pooling=Rubin(within, between)
    )
