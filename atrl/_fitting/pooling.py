"""The variation between pooled fits, and the degrees of freedom that it leaves."""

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

    @abstractmethod
    def content(self) -> Content:
        """What goes into the file."""

    @classmethod
    @abstractmethod
    def from_fields(cls, fields: Fields, p: int) -> Self:
        """Read one from a file."""
