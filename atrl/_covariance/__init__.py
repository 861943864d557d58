"""Covariance estimators, on arrays."""

from collections.abc import Callable
from typing import Literal

from atrl._covariance.replication import jackknife, sandwich
from atrl._covariance.resampling import bootstrap
from atrl._covariance.statistic import Covariance, Resampling, Statistic

CovType = Literal["sandwich", "bootstrap", "jackknife"]
ESTIMATORS: dict[str, Callable[[Statistic, Resampling], Covariance]] = {
    "sandwich": sandwich,
    "bootstrap": bootstrap,
    "jackknife": jackknife,
}
