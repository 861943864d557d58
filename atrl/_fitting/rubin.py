"""Rubin's rules, for fits to multiply imputed samples."""

from dataclasses import dataclass
from typing import Self

import numpy as np
import pandas as pd

from atrl._core.arrays import Array, wald_statistic
from atrl._core.storage import Fields
from atrl._fitting.pooling import Content, Pooling


def barnard_rubin(share: Array, large_sample: Array, complete: float) -> Array:
    """Limit the degrees of freedom by the complete data's. `share` is due to the gaps."""
    observed = (complete + 1) / (complete + 3) * complete * (1 - share)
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

    def _share(self, matrix: Array, root: Array) -> Array:
        """Give the share of each contrast's variance that is due to the gaps."""
        between, total = (((matrix @ r) ** 2).sum(axis=1) for r in (self.between, root))
        return (1 + 1 / self.m) * between / total

    def df_of_each(self, matrix: Array, root: Array, df_resid: float, use_t: bool) -> Array:
        """Give Barnard and Rubin's degrees of freedom."""
        share = self._share(matrix, root)
        return barnard_rubin(share, (self.m - 1) / np.maximum(share**2, 1e-300), df_resid)

    def joint(
        self, matrix: Array, effects: Array, root: Array, df_resid: float, use_t: bool
    ) -> tuple[float, float]:
        """Give Li, Raghunathan and Rubin's D1, which bears few imputations."""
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
        """Give the fraction of missing information."""
        each = np.eye(len(names))
        share = self._share(each, root)
        fraction = share + (1 - share) * 2 / (self.df_of_each(each, root, df_resid, True) + 3)
        return pd.DataFrame({"FMI": fraction}, names)

    def content(self) -> Content:
        """Give what goes into the file."""
        return {"within": self.within.tolist(), "between": self.between.tolist()}

    @classmethod
    def from_fields(cls, fields: Fields, p: int) -> Self:
        """Read one from a file."""
        between = fields.array("between", p, None)
        fields.check("between", between.shape[1] >= 2)
        return cls(fields.array("within", p, p), between)
