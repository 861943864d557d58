"""What results that were pooled from several fits must say of their degrees of freedom."""

from abc import ABC, abstractmethod
from typing import ClassVar, Self

import pandas as pd

from atrl._core.arrays import Array
from atrl._core.storage import Fields
from atrl._errors import EstimationError

Content = dict[str, object]


class TooFewFitsError(EstimationError):
    """A joint test has more restrictions than the fits can support."""


class Pooling(ABC):
    """Variation between fits, which is estimated from few of them."""

    kind: ClassVar[str]  # its name in a file
    rule: ClassVar[str]  # how the degrees of freedom are found, for the summary

    @abstractmethod
    def df_of_each(self, matrix: Array, root: Array, df_resid: float, use_t: bool) -> Array:
        """Give the degrees of freedom of each row's contrast. `root` is the covariance's."""

    @abstractmethod
    def joint(
        self, matrix: Array, effects: Array, root: Array, df_resid: float, use_t: bool
    ) -> tuple[float, float]:
        """Give the F statistic of several contrasts, and its denominator's degrees of freedom."""

    @abstractmethod
    def columns(self, names: list[str], root: Array, df_resid: float) -> pd.DataFrame:
        """Give what the summary shows of each coefficient."""

    def table(self) -> pd.DataFrame | None:
        """Give what the summary shows of each fit."""
        return None

    @abstractmethod
    def content(self) -> Content:
        """Give what goes into the file."""

    @classmethod
    @abstractmethod
    def from_fields(cls, fields: Fields, p: int) -> Self:
        """Read one from a file."""
