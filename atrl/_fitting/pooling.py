"""The variation between pooled fits, and the degrees of freedom that it leaves."""

from abc import ABC, abstractmethod
from typing import ClassVar, Self

import numpy as np
import pandas as pd

from atrl._core.arrays import Array, square_root
from atrl._core.storage import Fields
from atrl._errors import EstimationError


class TooFewFitsError(EstimationError):
    """A joint test has more restrictions than the fits can support."""


class Pooling(ABC):
    """Variation between fits, which is estimated from few of them."""

    kind: ClassVar[str]  # its name in a file
    rule: ClassVar[str]  # how the degrees of freedom are found, for the summary

    @abstractmethod
    def df_of_each(self, matrix: Array, root: Array, df_resid: float, use_t: bool) -> Array:
        """The degrees of freedom of each row's contrast. `root` is the covariance's."""

    @abstractmethod
    def joint(
        self, matrix: Array, effects: Array, root: Array, df_resid: float, use_t: bool
    ) -> tuple[float, float]:
        """The F statistic of several contrasts, and its denominator's degrees of freedom."""

    @abstractmethod
    def columns(self, names: list[str], root: Array, df_resid: float) -> pd.DataFrame:
        """What the summary shows of each coefficient."""

    def table(self) -> pd.DataFrame | None:
        """What the summary shows of each fit."""
        return None

    def content(self) -> dict[str, object]:
        """The fields, as a file holds them."""
        return {k: v.tolist() if isinstance(v, np.ndarray) else v for k, v in vars(self).items()}

    @classmethod
    @abstractmethod
    def from_fields(cls, fields: Fields, p: int) -> Self:
        """Read one from a file."""


class Satterthwaite(Pooling):
    """A pooling whose degrees of freedom depend on the share of variance that it estimates."""

    @abstractmethod
    def _estimated(self, matrix: Array) -> Array:
        """A root of that part of some contrasts' covariance."""

    @abstractmethod
    def _df(self, share: Array, df_resid: float, use_t: bool) -> Array:
        """The degrees of freedom at such a share."""

    def df_of_each(self, matrix: Array, root: Array, df_resid: float, use_t: bool) -> Array:
        """Few where borrowing decides a contrast, and many where the target does."""
        total = np.maximum(((matrix @ root) ** 2).sum(axis=1), 1e-300)
        return self._df((self._estimated(matrix) ** 2).sum(axis=1) / total, df_resid, use_t)

    def _fewest_df(self, matrix: Array, root: Array, df_resid: float, use_t: bool) -> float:
        """The fewest degrees of freedom of any contrast in the span of the rows."""
        relative = np.linalg.solve(square_root(matrix @ root), self._estimated(matrix))
        return float(self._df(np.array(np.linalg.norm(relative, 2) ** 2), df_resid, use_t))
