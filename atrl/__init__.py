"""Regression when a covariate was measured only in another study."""

import importlib
from typing import TYPE_CHECKING, Any

from atrl import datasets, simulation
from atrl._errors import AtrlError, AtrlWarning, DataError, EstimationError, OverlapError
from atrl._external import ExternalAdjustment
from atrl._frames.survey import SurveyDesign
from atrl._models import DR, IMP, IW
from atrl._prepare.subsample import Subsample
from atrl._report.compare import compare
from atrl._specs.auto import AutoImputer
from atrl._specs.compatible import CompatibleImputer
from atrl._specs.imputers import CategoricalImputer, LinearImputer
from atrl._specs.learned import LearnedImputer, LearnedRatio
from atrl._specs.ratios import LogisticRatio, TiltingRatio
from atrl._target_summary import TargetSummary

if TYPE_CHECKING:
    from atrl._results.results import Results, load, pool_imputations, pool_sources

__version__ = "0.1.0"
__all__ = [
    "DR",
    "IMP",
    "IW",
    "AtrlError",
    "AtrlWarning",
    "AutoImputer",
    "CategoricalImputer",
    "CompatibleImputer",
    "DataError",
    "EstimationError",
    "ExternalAdjustment",
    "LearnedImputer",
    "LearnedRatio",
    "LinearImputer",
    "LogisticRatio",
    "OverlapError",
    "Results",
    "Subsample",
    "SurveyDesign",
    "TargetSummary",
    "TiltingRatio",
    "compare",
    "datasets",
    "load",
    "pool_imputations",
    "pool_sources",
    "simulation",
]


def __getattr__(name: str) -> Any:
    # These bring in statsmodels, which is slow to import.
    if name in ("Results", "load", "pool_imputations", "pool_sources"):
        return getattr(importlib.import_module("atrl._results.results"), name)
    raise AttributeError(f"module 'atrl' has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
