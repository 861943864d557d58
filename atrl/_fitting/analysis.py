"""What a model is between its frames and its results: one transfer, or several combined."""

from dataclasses import dataclass
from typing import Protocol

from atrl._covariance.statistic import Covariance, LinearCombination, Statistic
from atrl._errors import AtrlError, warn
from atrl._fitting.estimate import FittedModel
from atrl._fitting.options import FitOptions
from atrl._fitting.reported import ReportedFit
from atrl._fitting.run import run
from atrl._prepare.inputs import Transfers
from atrl._prepare.model import PreparedModel


@dataclass(frozen=True)
class FittedAnalysis:
    """All that results keep of the rows."""

    fits: dict[str, FittedModel]  # each transfer, by what it borrowed from
    options: FitOptions
    # The named coefficients. The first fit's E* averages over the target with them. None
    # where their covariance has a part that no row's influence accounts for.
    coefficients: Statistic | None
    kind: str | None = None  # of combination, where the estimate is not one plain transfer

    transfers: Transfers | None = None  # from which others can be prepared

    @property
    def first(self) -> FittedModel:
        """A transfer, for what they all share: the encoding, the design and the target."""
        return next(iter(self.fits.values()))

    def single(self, what: str) -> FittedModel:
        """Give the one transfer, or say that something needs it."""
        if self.kind is not None:
            raise AtrlError(
                f"{what} is for a plain transfer from one source, and this fit has {self.kind}. "
                "Fit that transfer by itself, and call it there."
            )
        return self.first

    def covariance(self, statistic: Statistic) -> Covariance:
        """Estimate another statistic's covariance as the coefficients' was."""
        return self.options.covariance(statistic, self.first.prepared)


class Analysis(Protocol):
    """A model that is ready to fit."""

    @property
    def prepared(self) -> PreparedModel:
        """One of its transfers, for the formulas and names that they all share."""

    def fit(self, options: FitOptions) -> tuple[ReportedFit, FittedAnalysis]:
        """Fit it, and warn of what is doubtful."""


def named_coefficients(fit: FittedModel) -> Statistic:
    """Give a transfer's coefficients in the user's units."""
    return LinearCombination([(fit.prepared.to_original, fit.coefficients)])


@dataclass(frozen=True)
class OneSource:
    """The plain transfer."""

    prepared: PreparedModel

    def fit(self, options: FitOptions) -> tuple[ReportedFit, FittedAnalysis]:
        """Fit it, and warn of what is doubtful."""
        options.check(self.prepared)
        reported, fit, doubts = run(self.prepared, options)
        for doubt in doubts:
            warn(doubt)
        return reported, FittedAnalysis({"source": fit}, options.kept(), named_coefficients(fit))
