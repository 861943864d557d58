"""Cross-fitted nuisance models from scikit-learn estimators."""

from dataclasses import KW_ONLY, dataclass

import numpy as np

from atrl._core.arrays import Array
from atrl._equations.terms import Nuisances
from atrl._errors import AtrlError, DataError, OverlapError, check_between, counted
from atrl._formula.formulas import ROLES
from atrl._nuisance.learned import (
    FoldSplit,
    Learner,
    learned_categories,
    learned_normal,
    learned_ratio,
)
from atrl._prepare.choices import ImputationModel, NuisanceFit, NuisanceModel, needs_rows
from atrl._prepare.model import PreparedModel
from atrl._prepare.overlap import check_reach
from atrl._specs.base import ImputerSpec, RatioSpec
from atrl._specs.imputers import submodels


def _check_learner(name: str, learner: Learner, *methods: str) -> None:
    if isinstance(learner, type) or not all(hasattr(learner, m) for m in methods):
        raise AtrlError(
            f"{name} must be a scikit-learn estimator instance with the methods "
            f"{' and '.join(methods)}."
        )


@dataclass(frozen=True)
class LearnedRatio(RatioSpec):
    """A cross-fitted density ratio from a scikit-learn classifier, for `DR`.

    Parameters
    ----------
    classifier : estimator
        Must have ``predict_proba``. It is cloned, never changed.
    formula : str, optional
        The features. By default the outcome and the regression's shared terms.
    clip : float, optional
        Cap the ratio, whose mean is about 1, at this value. The summary reports how many
        rows were capped. By default none is.
    """

    classifier: Learner
    formula: str | None = None
    _: KW_ONLY
    clip: float | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        _check_learner("classifier", self.classifier, "fit", "predict_proba")
        if self.clip is not None:
            check_between("clip", self.clip, 1, float("inf"))

    def _model(self) -> NuisanceModel:
        return _Ratio(self)


@dataclass(frozen=True)
class LearnedImputer(ImputerSpec):
    """A cross-fitted imputation model from a scikit-learn estimator, for `DR`.

    Parameters
    ----------
    estimator : estimator
        A regressor for continuous unmeasured variables, or a classifier for categorical
        ones. It is cloned, never changed.
    formula : str, optional
        The features. By default the outcome and the regression's shared terms.
    variance : estimator, optional
        A regressor for the size of the out-of-fold residuals. By default their
        covariance is constant.
    """

    estimator: Learner
    formula: str | None = None
    _: KW_ONLY
    variance: Learner = None

    def __post_init__(self) -> None:
        super().__post_init__()
        _check_learner("estimator", self.estimator, "fit", "predict")
        if self.variance is not None:
            _check_learner("variance", self.variance, "fit", "predict")

    def _model(self) -> ImputationModel:
        return _Imputer(self)


def _name(learner: object) -> str:
    """Name a learner by its classes alone: its settings could hold data."""
    steps = [step for _, step in getattr(learner, "steps", [(None, learner)])]
    return " > ".join(type(step).__name__ for step in steps)


def _features(prepared: PreparedModel, role: str, folds: FoldSplit) -> Array:
    columns = prepared.nuisance_columns(role)
    if not columns:
        raise DataError(f"The {ROLES[role]} formula gives its learner no features.")
    return prepared.encoded.matrix(columns)[:, folds.positions]


def _scaled(w: Array, weights: Array, clip: float | None) -> tuple[Array, float, int]:
    """Scale the ratio to mean one, which undoes any class weights, then cap it if asked."""
    finite = np.isfinite(w)
    if not finite.all() and clip is None:
        raise OverlapError(
            f"The classifier is certain that {counted(int((~finite).sum()), 'source row')} "
            "belong to the target, which makes the density ratio infinite. Use a smoother "
            "or calibrated classifier, or cap the ratio with LearnedRatio(..., clip=20)."
        )
    # Rows that will be capped must not set the scale of the others.
    mean = float(np.minimum(w, clip or np.inf) @ weights)
    if not mean:
        raise OverlapError(
            "The classifier tells every source row from the target, so the samples do not "
            "overlap. Leave the separating variable out of its formula, or use IMP."
        )
    w = w / mean
    return np.minimum(w, clip or np.inf), mean, int((w > (clip or np.inf)).sum())


@dataclass(frozen=True)
class _Ratio(NuisanceModel):
    spec: LearnedRatio
    cross_fitted = True

    def formulas(self) -> dict[str, str | None]:
        return {"ratio": self.spec.formula}

    def check_summarisable(self) -> None:
        raise needs_rows("A learner", "Use TiltingRatio and LinearImputer")

    def fit(self, prepared: PreparedModel, folds: FoldSplit | None) -> NuisanceFit:
        assert folds is not None
        features = _features(prepared, "ratio", folds)
        check_reach(prepared)
        odds = learned_ratio(self.spec.classifier, features, folds)
        w, mean, clipped = _scaled(odds, prepared.source.weights, self.spec.clip)
        cautions = []
        if not 0.5 < mean < 2:
            cautions.append(
                f"The learned density ratio had mean {mean:.2g} before it was scaled to 1. "
                "The classifier is poorly calibrated, or the samples barely overlap."
            )
        if clipped:
            cautions.append(f"The density ratio was clipped in {counted(clipped, 'source row')}.")
        return NuisanceFit(Nuisances(w=w[None]), tuple(cautions))

    def describe(self, prepared: PreparedModel) -> dict[str, str]:
        spec = self.spec
        kind = _name(spec.classifier) + (f", clip={spec.clip:g}" if spec.clip else "")
        return {"Density ratio": f"{prepared.formulas.sides['ratio'].text}  ({kind})"}


class _Imputer(ImputationModel):
    cross_fitted = True
    one_kind_only = True
    alternatives = ("a classifier", "a regressor")

    def __init__(self, spec: LearnedImputer) -> None:
        self.spec = spec
        self.wants_levels = hasattr(spec.estimator, "predict_proba")

    def formulas(self) -> dict[str, str | None]:
        return {"imputation": self.spec.formula}

    def check_summarisable(self) -> None:
        raise needs_rows("A learner", "Use TiltingRatio and LinearImputer")

    def fit(self, prepared: PreparedModel, folds: FoldSplit | None) -> NuisanceFit:
        assert folds is not None
        spec = self.spec
        features = _features(prepared, "imputation", folds)
        rows = prepared.source.rows
        if sizes := prepared.equations.stage_sizes:
            law = learned_categories(spec.estimator, features, rows.codes, sizes, folds)
        else:
            scales = prepared.imputed.scales
            law = learned_normal(spec.estimator, spec.variance, features, rows.x, scales, folds)
        return NuisanceFit(Nuisances(law=law))

    def describe(self, prepared: PreparedModel) -> dict[str, str]:
        spec = self.spec
        left = " + ".join(submodels(prepared.imputed))
        right = prepared.formulas.sides["imputation"].text
        lines = {"Imputation": f"{left} ~ {right}  ({_name(spec.estimator)})"}
        if spec.variance is not None and prepared.imputed.continuous:
            lines["Variance"] = _name(spec.variance)
        return lines
