"""The parametric density ratios."""

from dataclasses import dataclass
from numbers import Real
from typing import Literal

import numpy as np

from atrl._equations.terms import Nuisances
from atrl._errors import AtrlError, needs_rows
from atrl._nuisance.learned import FoldSplit
from atrl._nuisance.ratio import MOMENT_TOLERANCE, fit_ratio
from atrl._prepare.model import NuisanceFit, NuisanceModel, PreparedModel
from atrl._prepare.overlap import check_reach, no_ratio
from atrl._specs.base import RatioSpec

AUTO_PENALTY = 3000  # over the source's effective size; chosen in benchmarks/masking.py
MAX_PENALTY = 1e8  # beyond this the weights are equal to eight digits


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
    penalty : float or "auto"
        Gives up exact balance for steadier weights, by adding ``penalty / 2`` times the
        variance of ``log w`` to what tilting minimises. That is a ridge penalty on the
        standardised, uncorrelated terms. `DR` then leans on its imputation model for the
        imbalance that is left. "auto" is 3,000 over the source's effective size, so that it
        vanishes as the source grows. A fit warns if the penalty seems to bias it.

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

    A penalty draws the weights towards one.

    >>> ratio = atrl.TiltingRatio("sbp + age + sex + race", penalty="auto")
    >>> model = atrl.DR.from_formula("sbp ~ hba1c + age + sex", source, target, density_ratio=ratio)
    >>> model.fit().weights.quantile([0, 0.5, 1]).round(2)
    0.0    0.62
    0.5    0.96
    1.0    1.81
    Name: weights, dtype: float64
    """

    formula: str | None = None
    penalty: float | Literal["auto"] = 0

    def __post_init__(self) -> None:
        super().__post_init__()
        penalty: object = self.penalty
        if isinstance(penalty, Real) and not isinstance(penalty, bool):
            valid = float(penalty) >= 0
        else:
            valid = isinstance(penalty, str) and penalty == "auto"
        if not valid:
            raise AtrlError(f'penalty must be "auto" or a number of 0 or more, not {penalty!r}.')

    def _model(self) -> NuisanceModel:
        return Tilting(self.formula, self.penalty)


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
    penalty: float | Literal["auto"] = 0
    kind = "tilting"

    def formulas(self) -> dict[str, str | None]:
        """Its formula, by role."""
        return {"ratio": self.formula}

    def check_summarisable(self) -> None:
        """Pass, as tilting needs only the target's means."""

    def fit(self, prepared: PreparedModel, folds: FoldSplit | None) -> NuisanceFit:
        """Fit on the full samples, or say why that cannot be done."""
        return self._solve(prepared, 0.0)

    def _penalty(self, prepared: PreparedModel) -> float:
        if self.penalty == "auto":
            return AUTO_PENALTY / prepared.source.sampling.effective_size()
        return min(float(self.penalty), MAX_PENALTY)

    def _solve(self, prepared: PreparedModel, k: float) -> NuisanceFit:
        source = prepared.source.rows
        penalty = self._penalty(prepared)
        if k or penalty:  # exact tilting finds this out by itself
            check_reach(prepared)
        with np.errstate(all="ignore"):
            ratio = fit_ratio(source, prepared.target.rows, prepared.equations.weights, k, penalty)
            if not ratio.gap < MOMENT_TOLERANCE:
                check_reach(prepared)
                raise no_ratio(prepared)
            return NuisanceFit(Nuisances(w=ratio(source.ratio), ratio=ratio))

    def describe(self, prepared: PreparedModel) -> dict[str, str]:
        """Its line of the summary."""
        penalty = self._penalty(prepared)
        kind = self.kind + f", penalty {penalty:.3g}" * bool(penalty)
        return {"Density ratio": f"{prepared.formulas.sides['ratio'].text}  ({kind})"}


class _Logistic(Tilting):
    kind = "logistic"

    def check_summarisable(self) -> None:
        raise needs_rows("LogisticRatio", "Use TiltingRatio")

    def fit(self, prepared: PreparedModel, folds: FoldSplit | None) -> NuisanceFit:
        return self._solve(prepared, prepared.target.sampling.size / prepared.source.sampling.size)
