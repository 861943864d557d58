"""What a user passes as ``density_ratio=`` and ``imputation=``."""

from dataclasses import KW_ONLY, dataclass
from typing import Any

from atrl._errors import AtrlError, check_between


class _Spec:
    def __post_init__(self) -> None:
        if not isinstance(getattr(self, "formula", None), str | None):
            raise AtrlError(f"The formula of a {type(self).__name__} must be a string.")


def _check_learner(name: str, learner: Any, *methods: str) -> None:
    if isinstance(learner, type) or not all(hasattr(learner, m) for m in methods):
        raise AtrlError(
            f"{name} must be a scikit-learn estimator instance with the methods "
            f"{' and '.join(methods)}."
        )


@dataclass(frozen=True)
class TiltingRatio(_Spec):
    """The default density ratio: exponential tilting.

    The ratio is ``w = exp(d'eta)``, with ``eta`` chosen so that the weighted source has
    exactly the target's means of ``d``.

    Parameters
    ----------
    formula : str, optional
        The terms of ``d``, such as ``"bmi + age + sex"``. By default the outcome and the
        regression's shared terms.
    """

    formula: str | None = None


@dataclass(frozen=True)
class LogisticRatio(_Spec):
    """A density ratio from logistic regression.

    The ratio is the fitted odds of being a target row, times n / N. Sampling weights are
    first rescaled to sum to their sample's row count.

    Parameters
    ----------
    formula : str, optional
        The predictors. By default the outcome and the regression's shared terms.
    """

    formula: str | None = None


@dataclass(frozen=True)
class LearnedRatio(_Spec):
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

    classifier: Any
    formula: str | None = None
    _: KW_ONLY
    clip: float | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        _check_learner("classifier", self.classifier, "fit", "predict_proba")
        if self.clip is not None:
            check_between("clip", self.clip, 1, float("inf"))


@dataclass(frozen=True)
class LinearImputer(_Spec):
    """Normal linear regression, the default for continuous unmeasured variables.

    Categorical variables beside them get multinomial models with the same predictors. A
    two-valued number is modelled linearly only if the formula names it on the left, or
    if no unmeasured variable is continuous.

    Parameters
    ----------
    formula : str, optional
        Such as ``"hba1c ~ bmi + age"``, or the right-hand side alone. By default the
        outcome and the regression's shared terms.
    variance : str, optional
        Terms of a log-linear model for each residual variance, such as ``"bmi + age"``.
        By default the variance is constant.
    """

    formula: str | None = None
    variance: str | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if not isinstance(self.variance, str | None):
            raise AtrlError('variance must be a formula, such as "y + z".')


@dataclass(frozen=True)
class CategoricalImputer(_Spec):
    """Logistic or multinomial regression, the default for categorical variables.

    Continuous variables beside them get a linear model with the same predictors and the
    categories. A number with few values, such as an allele count, is modelled by its
    levels if the formula names it on the left, or if no other variable is categorical.

    Parameters
    ----------
    formula : str, optional
        Such as ``"smoker ~ bmi + age"``, or the right-hand side alone. By default the
        outcome and the regression's shared terms.
    """

    formula: str | None = None


@dataclass(frozen=True)
class AutoImputer(_Spec):
    """An imputation model whose squares, products, splines and variance are chosen by BIC.

    The choice uses the source alone and involves no randomness. The summary shows the
    chosen formula. Standard errors treat it as given.

    Parameters
    ----------
    formula : str, optional
        The base terms, which are always kept and from which the candidates are made. By
        default the outcome and the regression's shared terms.
    """

    formula: str | None = None


@dataclass(frozen=True)
class LearnedImputer(_Spec):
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

    estimator: Any
    formula: str | None = None
    _: KW_ONLY
    variance: Any = None

    def __post_init__(self) -> None:
        super().__post_init__()
        _check_learner("estimator", self.estimator, "fit", "predict")
        if self.variance is not None:
            _check_learner("variance", self.variance, "fit", "predict")


RatioSpec = TiltingRatio | LogisticRatio | LearnedRatio


@dataclass(frozen=True)
class DefaultImputer(_Spec):
    """What a string means: each variable gets the model of its own kind."""

    formula: str | None = None


ImputerSpec = LinearImputer | CategoricalImputer | AutoImputer | LearnedImputer


@dataclass(frozen=True)
class Method:
    """An estimator with its family and nuisance models."""

    estimator: str
    family: str
    ratio: RatioSpec | None
    imputer: ImputerSpec | DefaultImputer | None

    @classmethod
    def of(cls, estimator: str, family: Any, ratio: Any, imputer: Any) -> "Method":
        """Check a user's arguments, and fill in the defaults."""
        if estimator == "IMP" and ratio is not None:
            raise AtrlError("IMP has no density ratio. Leave it out, or use DR.")
        if estimator == "IW" and imputer is not None:
            raise AtrlError("IW has no imputation model. Leave it out, or use DR.")
        if isinstance(ratio, str | None):
            ratio = TiltingRatio(ratio)
        if isinstance(imputer, str | None):
            imputer = DefaultImputer(imputer)
        if not isinstance(ratio, RatioSpec):
            raise AtrlError(
                "density_ratio must be a formula, or one of TiltingRatio(), "
                "LogisticRatio() and LearnedRatio(classifier)."
            )
        if not isinstance(imputer, ImputerSpec | DefaultImputer):
            raise AtrlError(
                "imputation must be a formula, or one of LinearImputer(), "
                "CategoricalImputer(), AutoImputer() and LearnedImputer(estimator)."
            )
        method = cls(
            estimator,
            _family_name(family),
            None if estimator == "IMP" else ratio,
            None if estimator == "IW" else imputer,
        )
        if method.learned and estimator != "DR":
            raise AtrlError(
                f"{estimator} has no valid standard errors with a learner, whose error "
                "would reach the estimate directly. Use DR."
            )
        return method

    @property
    def learned(self) -> bool:
        """Whether either nuisance model is a learner."""
        ratio, imputer = self.ratio, self.imputer
        return isinstance(ratio, LearnedRatio) or isinstance(imputer, LearnedImputer)


LINKS = {"Gaussian": "identity", "Binomial": "logit", "Poisson": "log"}


def _family_name(family: Any) -> str:
    if family is None:
        return "Gaussian"
    supported = "Use sm.families.Gaussian(), Binomial() or Poisson(), with its default link."
    if isinstance(family, type) or not hasattr(family, "link"):
        raise AtrlError(f"family must be an instance of a statsmodels family. {supported}")
    name, link = type(family).__name__, type(family.link).__name__
    if name not in LINKS:
        raise AtrlError(f"The {name} family is not supported. {supported}")
    if link.lower() != LINKS[name]:
        ratios = " Poisson() gives risk ratios." if name == "Binomial" else ""
        raise AtrlError(f"{name} with the {link} link is not supported. {supported}{ratios}")
    return name
