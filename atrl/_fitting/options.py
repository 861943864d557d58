"""The arguments of ``fit``."""

import copy
from dataclasses import dataclass, replace
from typing import Literal, get_args

import numpy as np

from atrl._core.progress import RandomState, generator, seeds
from atrl._covariance import ESTIMATORS, CovType
from atrl._covariance.statistic import Covariance, Resampling, Statistic
from atrl._errors import AtrlError, check_between, check_choice, check_count, needs_rows, warn
from atrl._nuisance.learned import CrossFitting
from atrl._prepare.model import PreparedModel

HeterogeneityOption = Literal["random", "none"]
HETEROGENEITY = get_args(HeterogeneityOption)
MAX_REPLICATE_CELLS = 2**26  # replicates times coefficients
MAX_REPEATS = 1000


@dataclass(frozen=True)
class FitOptions:
    """How to fit, and how to make inference."""

    cov_type: CovType = "sandwich"
    n_boot: int = 500
    rng: RandomState = None
    n_jobs: int | None = 1
    progress: bool | None = None
    use_t: bool | None = None
    df_resid: float | None = None
    n_folds: int = 5
    n_repeats: int = 1
    heterogeneity: HeterogeneityOption = "random"
    can_refit: bool = True  # whether the sandwich may use a survey's replicate weights

    def check(self, prepared: PreparedModel) -> None:
        """Refuse options that are bad or do not suit the model, and warn of idle ones."""
        check_choice("cov_type", self.cov_type, ESTIMATORS)
        check_count("n_boot", self.n_boot, 2)
        check_count("n_folds", self.n_folds, 2)
        check_count("n_repeats", self.n_repeats, 1)
        most = {
            "n_boot": MAX_REPLICATE_CELLS // len(prepared.design.names),
            "n_repeats": MAX_REPEATS,
        }
        for name, limit in most.items():
            if getattr(self, name) > limit:
                raise AtrlError(
                    f"{name} may be at most {limit:,} for this model, as every result is kept in "
                    "memory. Far fewer are enough."
                )
        if self.df_resid is not None:
            check_between("df_resid", self.df_resid, 0, np.inf)
        check_choice("heterogeneity", self.heterogeneity, HETEROGENEITY)
        if self.heterogeneity != FitOptions.heterogeneity:
            warn("heterogeneity has no effect unless source is a dict of frames.")
        learned = prepared.choices.cross_fitted
        resampled = self.cov_type == "bootstrap"
        if self.n_boot != FitOptions.n_boot and not resampled:
            warn('n_boot has no effect without cov_type="bootstrap".')
        for name in ("n_folds", "n_repeats"):
            if getattr(self, name) != getattr(FitOptions, name) and not learned:
                warn(f"{name} has no effect without a learner.")
        if resampled and learned:
            raise AtrlError(
                "The bootstrap is not valid with a learner, since copies of a row would fall in "
                "different folds. Use the sandwich, with n_repeats= to steady it."
            )
        if self.cov_type == "jackknife" and learned:
            raise AtrlError(
                "The jackknife is not valid with a learner, which does not change smoothly when "
                "a row is left out. Use the sandwich, with n_repeats= to steady it."
            )
        if resampled and prepared.encoded.moments is not None:
            raise needs_rows("The bootstrap", "Use the sandwich")

    def cross_fitting(self, prepared: PreparedModel) -> CrossFitting:
        """Draw a seed for each repeat, if there is a learner."""
        streams = seeds(self.rng, self.n_repeats) if prepared.choices.cross_fitted else []
        return CrossFitting(self.n_folds, streams, self.n_jobs, self.progress)

    def kept(self) -> "FitOptions":
        """The options for post-estimation, with a seed that gives the same replicates each time."""
        seed = int(copy.deepcopy(generator(self.rng)).integers(2**63))
        return replace(self, rng=seed, progress=self.progress and None)

    def for_checks(self) -> "FitOptions":
        """The options for the many refits of a check, which take the plain sandwich."""
        return replace(self, cov_type="sandwich", can_refit=False)

    def covariance(self, statistic: Statistic, prepared: PreparedModel) -> Covariance:
        """Estimate the covariance of a statistic that is made from a model's fit."""
        can_refit = self.can_refit and not prepared.choices.cross_fitted
        resampling = Resampling(self.n_boot, self.rng, self.n_jobs, self.progress, can_refit)
        return ESTIMATORS[self.cov_type](statistic, resampling)
