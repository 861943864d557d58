"""Prepared and fitted analyses: one transfer, or several combined."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Protocol

import numpy as np

from atrl._core.arrays import Array
from atrl._covariance.statistic import Statistic
from atrl._errors import AtrlError, concerning, warn
from atrl._fitting.combining import Combiner, Estimate
from atrl._fitting.estimate import FittedModel
from atrl._fitting.options import FitOptions
from atrl._fitting.reported import ReportedFit
from atrl._fitting.run import coefficients_of, estimate_of, run
from atrl._prepare.inputs import Transfers
from atrl._prepare.model import PreparedModel

# It must take the regression's coefficients from ``fit.coefficients``, which with a subsample
# are not the ones that solve the fit's own equations.
Quantity = Callable[[FittedModel], Statistic]
Change = Callable[[FittedModel], FittedModel]


@dataclass(frozen=True)
class FittedAnalysis:
    """Row-level state for post-estimation. This base is the analysis of one transfer."""

    fits: dict[str, FittedModel]  # each transfer, by what it borrowed from
    options: FitOptions
    # If several sources were encoded together, other transfers can be prepared from these.
    transfers: Transfers | None = field(default=None, kw_only=True)

    @property
    def first(self) -> FittedModel:
        """A transfer, for what they all share: the encoding and the design."""
        return next(iter(self.fits.values()))

    def estimate(self, quantity: Quantity) -> Estimate:
        """A quantity's estimate, with the same kind of covariance as the coefficients'."""
        return estimate_of(quantity(self.first), self.first, self.options)

    @property
    def borrowing(self) -> list[FittedModel]:
        """The transfers whose assumption the estimate rests on."""
        return [self.first]

    def coefficients_after(self, change: Change) -> Estimate:
        """The coefficients, with the sandwich, once each of those transfers is changed."""
        return coefficients_of(change(self.first), self.options.for_checks())

    def each(self, what: str) -> dict[str, FittedModel]:
        """The transfers, for something that describes their rows."""
        return self.fits

    def sources(self, what: str) -> dict[str, FittedModel]:
        """The transfers from another study, for something that checks invariance."""
        return self.each(what)

    @property
    def weights(self) -> Array:
        """Each source's share of what is borrowed."""
        return np.ones(1)

    def single(self, what: str) -> FittedModel:
        """The one transfer, for something that each has its own of."""
        if type(self) is not FittedAnalysis:
            raise AtrlError(
                f"{what} is for a plain transfer from one source, and this fit has several "
                "sources, a measured subsample or imputations. Fit that transfer by itself, and "
                "call it there."
            )
        return self.first


@dataclass(frozen=True)
class PooledAnalysis(FittedAnalysis):
    """Several analyses, in each of which a quantity is estimated before it is combined."""

    parts: dict[str, FittedAnalysis]
    noun: str  # what messages call one of them
    combiner: Combiner
    of_coefficients: Combiner  # the same, unless the coefficients decide the weights

    def _in_each(self, estimate: Callable[[FittedAnalysis], Estimate]) -> dict[str, Estimate]:
        estimates = {}
        for name, part in self.parts.items():
            with concerning(f"{self.noun} {name!r}"):
                estimates[name] = estimate(part)
        return estimates

    def estimate(self, quantity: Quantity) -> Estimate:
        """The combination of each part's estimate."""
        return Estimate.combined(self.combiner, self._in_each(lambda a: a.estimate(quantity)))

    @property
    def borrowing(self) -> list[FittedModel]:
        """The transfers that borrow, from every part."""
        return [fit for part in self.parts.values() for fit in part.borrowing]

    def coefficients_after(self, change: Change) -> Estimate:
        """The combination of each part's changed coefficients."""
        return self.of_coefficients(self._in_each(lambda a: a.coefficients_after(change)))


class Analysis(Protocol):
    """A model that is ready to fit."""

    @property
    def prepared(self) -> PreparedModel:
        """One of its transfers, for the formulas and names that they all share."""

    def fit(self, options: FitOptions) -> tuple[ReportedFit, FittedAnalysis]:
        """Fit it, and issue its warnings."""


@dataclass(frozen=True)
class OneSource:
    """The plain transfer."""

    prepared: PreparedModel

    def fit(self, options: FitOptions) -> tuple[ReportedFit, FittedAnalysis]:
        """Fit it, and issue its warnings."""
        options.check(self.prepared)
        reported, fit, doubts = run(self.prepared, options)
        for doubt in doubts:
            warn(doubt)
        return reported, FittedAnalysis({"source": fit}, options.kept())
