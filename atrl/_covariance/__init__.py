"""Covariance estimators, on arrays."""

from collections.abc import Callable
from typing import Literal

from atrl._covariance.resampling import bootstrap
from atrl._covariance.statistic import Covariance, Resampling, Statistic, sandwich

CovType = Literal["sandwich", "bootstrap"]
ESTIMATORS: dict[str, Callable[[Statistic, Resampling], Covariance]] = {
    "sandwich": sandwich,
    "bootstrap": bootstrap,
}
