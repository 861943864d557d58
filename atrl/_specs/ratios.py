"""The parametric density ratios."""

from dataclasses import dataclass

import numpy as np

from atrl._equations.terms import Nuisances
from atrl._nuisance.learned import FoldSplit
from atrl._nuisance.ratio import MOMENT_TOLERANCE, fit_ratio
from atrl._prepare.choices import NuisanceFit, NuisanceModel, needs_rows
from atrl._prepare.model import PreparedModel
from atrl._prepare.overlap import check_reach, no_ratio
from atrl._specs.base import RatioSpec


@dataclass(frozen=True)
class TiltingRatio(RatioSpec):
    """The default density ratio: exponential tilting.

    The ratio is ``w = exp(d'eta)``, with ``eta`` chosen so that the weighted source has
    exactly the target's means of ``d``.

    Parameters
    ----------
    formula : str, optional
        The terms of ``d``, such as ``"bmi + age + sex"``. By default the outcome and the
        regression's shared terms.

    See Also
    --------
    LogisticRatio : A ratio that does not match the means exactly.

    Examples
    --------
    >>> import atrl
    >>> data = atrl.datasets.load_nhanes()
    >>> source = data[data.active == 1]
    >>> target = data[data.active == 0].drop(columns="hba1c")
    >>> ratio = atrl.TiltingRatio("sbp + age + sex + race")
    >>> model = atrl.DR.from_formula("sbp ~ hba1c + age + sex", source, target, density_ratio=ratio)
    >>> model.fit().weights.quantile([0, 0.5, 1]).round(2)
    0.0    0.33
    0.5    0.88
    1.0    3.33
    Name: weights, dtype: float64
    """

    formula: str | None = None

    def _model(self) -> NuisanceModel:
        return Tilting(self.formula)


@dataclass(frozen=True)
class LogisticRatio(RatioSpec):
    """A density ratio from logistic regression.

    The ratio is the fitted odds of being a target row, times n / N. Sampling weights are
    first rescaled to sum to their sample's row count.

    Parameters
    ----------
    formula : str, optional
        The predictors. By default the outcome and the regression's shared terms.

    See Also
    --------
    TiltingRatio : The default, which matches the target's means exactly.

    Examples
    --------
    >>> import atrl
    >>> data = atrl.datasets.load_nhanes()
    >>> source = data[data.active == 1]
    >>> target = data[data.active == 0].drop(columns="hba1c")
    >>> ratio = atrl.LogisticRatio()
    >>> model = atrl.DR.from_formula("sbp ~ hba1c + age + sex", source, target, density_ratio=ratio)
    >>> model.fit().density_ratio_params.round(3)
    Intercept     -1.521
    sex[T.Male]   -0.301
    sbp            0.006
    age            0.018
    dtype: float64
    """

    formula: str | None = None

    def _model(self) -> NuisanceModel:
        return _Logistic(self.formula)


@dataclass(frozen=True)
class Tilting(NuisanceModel):
    """Weights that match the target's means."""

    formula: str | None
    kind = "tilting"

    def formulas(self) -> dict[str, str | None]:
        """Give its formula."""
        return {"ratio": self.formula}

    def check_summarisable(self) -> None:
        """Pass, as tilting needs only the target's means."""

    def fit(self, prepared: PreparedModel, folds: FoldSplit | None) -> NuisanceFit:
        """Fit on the full samples, or say why that cannot be done."""
        return self._solve(prepared, 0.0)

    def _solve(self, prepared: PreparedModel, k: float) -> NuisanceFit:
        source = prepared.source.rows
        with np.errstate(all="ignore"):
            ratio = fit_ratio(source, prepared.target.rows, prepared.equations.weights, k)
            if not ratio.gap < MOMENT_TOLERANCE:
                check_reach(prepared)
                raise no_ratio(prepared)
            return NuisanceFit(Nuisances(w=ratio(source.ratio), ratio=ratio))

    def describe(self, prepared: PreparedModel) -> dict[str, str]:
        """Give its line of the summary."""
        return {"Density ratio": f"{prepared.formulas.sides['ratio'].text}  ({self.kind})"}


class _Logistic(Tilting):
    kind = "logistic"

    def check_summarisable(self) -> None:
        raise needs_rows("LogisticRatio", "Use TiltingRatio")

    def fit(self, prepared: PreparedModel, folds: FoldSplit | None) -> NuisanceFit:
        check_reach(prepared)  # tilting finds this out by itself
        return self._solve(prepared, prepared.target.sampling.size / prepared.source.sampling.size)
