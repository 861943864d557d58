"""Cross-fitted nuisance models from scikit-learn estimators."""

from dataclasses import KW_ONLY, dataclass

from atrl._errors import AtrlError, check_between
from atrl._prepare.model import ImputationModel, NuisanceModel
from atrl._specs.base import ImputerSpec, RatioSpec
from atrl._specs.learned_imputer import CrossFittedImputer
from atrl._specs.learned_ratio import CrossFittedRatio
from atrl._specs.learners import Learner, offers


def _check_learner(name: str, learner: Learner, method: str) -> None:
    if isinstance(learner, type) or not all(
        offers(learner, needed) for needed in ("fit", "get_params", method)
    ):
        raise AtrlError(
            f"{name} must be a scikit-learn estimator instance with the methods fit and {method}."
        )


def _check_anchor(anchor: object) -> None:
    if anchor not in (True, False):
        raise AtrlError("anchor must be True or False.")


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
    anchor : bool
        By default the classifier is averaged with a logistic regression, in the proportion
        that predicts best out of fold, and the ratio is tilted to the target's means of the
        features. If False, the classifier's own odds are used, scaled to mean 1.

    See Also
    --------
    LearnedImputer : A learner for the other nuisance model.

    Examples
    --------
    >>> import atrl
    >>> data = atrl.datasets.load_nhanes()
    >>> source = data[data.active == 1]
    >>> target = data[data.active == 0].drop(columns="hba1c")
    >>> from sklearn.naive_bayes import GaussianNB
    >>> ratio = atrl.LearnedRatio(GaussianNB())
    >>> model = atrl.DR.from_formula("sbp ~ hba1c + age + sex", source, target, density_ratio=ratio)
    >>> model.fit(rng=0).params.round(1)
    Intercept      85.3
    sex[T.Male]    -0.1
    hba1c           2.7
    age             0.5
    dtype: float64
    """

    classifier: Learner
    formula: str | None = None
    _: KW_ONLY
    clip: float | None = None
    anchor: bool = True

    def __post_init__(self) -> None:
        super().__post_init__()
        _check_learner("classifier", self.classifier, "predict_proba")
        _check_anchor(self.anchor)
        if self.clip is not None:
            check_between("clip", self.clip, 1, float("inf"))

    def _model(self) -> NuisanceModel:
        return CrossFittedRatio(self.classifier, self.formula, self.clip, self.anchor)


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
    anchor : bool
        By default a regressor learns the residuals of the linear imputation model, and a
        classifier is averaged with the multinomial one. Either counts only as far as it
        predicts well out of fold. If False, the learner's own predictions are used.

    See Also
    --------
    LearnedRatio : A learner for the other nuisance model.
    AutoImputer : A flexible model that needs no learner and no folds.

    Examples
    --------
    >>> import atrl
    >>> data = atrl.datasets.load_nhanes()
    >>> source = data[data.active == 1]
    >>> target = data[data.active == 0].drop(columns="hba1c")
    >>> from sklearn.tree import DecisionTreeRegressor
    >>> imputer = atrl.LearnedImputer(DecisionTreeRegressor(min_samples_leaf=100))
    >>> model = atrl.DR.from_formula("sbp ~ hba1c + age + sex", source, target, imputation=imputer)
    >>> model.fit(rng=0).params.round(1)
    Intercept      84.3
    sex[T.Male]    -0.2
    hba1c           2.9
    age             0.5
    dtype: float64
    """

    estimator: Learner
    formula: str | None = None
    _: KW_ONLY
    variance: Learner = None
    anchor: bool = True

    def __post_init__(self) -> None:
        super().__post_init__()
        _check_learner("estimator", self.estimator, "predict")
        _check_anchor(self.anchor)
        if self.variance is not None:
            _check_learner("variance", self.variance, "predict")

    def _model(self) -> ImputationModel:
        return CrossFittedImputer(self.estimator, self.formula, self.variance, self.anchor)
