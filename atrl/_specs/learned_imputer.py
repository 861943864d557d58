"""The imputation model from a regressor or a classifier."""

import numpy as np

from atrl._core.arrays import Array
from atrl._equations.terms import Nuisances
from atrl._errors import needs_rows
from atrl._nuisance.anchoring import corrected_mean, least_squares, mixing_weight, share_beyond
from atrl._nuisance.learned import FoldSplit, LearnedDistribution, normal_distribution
from atrl._prepare.model import ImputationModel, NuisanceFit, PreparedModel
from atrl._specs.cross_fit import CrossFit, excess_loss, log_loss
from atrl._specs.imputers import submodels
from atrl._specs.learners import Learner, LearnerError, name_of, offers

RELIED_ON = 0.1  # the share of the parametric model's loss that a learner must remove to matter
BEYOND = 0.1  # the share of the target that may lie away from the source, besides chance


class CrossFittedImputer(ImputationModel):
    """The work behind `LearnedImputer`."""

    cross_fitted = True
    one_kind_only = True
    alternatives = ("a classifier with predict_proba", "a regressor")

    def __init__(
        self, estimator: Learner, formula: str | None, variance: Learner, anchor: bool
    ) -> None:
        self.estimator = estimator
        self.formula = formula
        self.variance = variance
        self.anchor = anchor
        self.wants_levels = offers(estimator, "predict_proba")

    def formulas(self) -> dict[str, str | None]:
        """The formula of the features."""
        return {"imputation": self.formula}

    def check_summarisable(self) -> None:
        """Refuse, as the learner predicts each target row."""
        raise needs_rows("A learner", "Use TiltingRatio and LinearImputer")

    def fit(self, prepared: PreparedModel, folds: FoldSplit | None) -> NuisanceFit:
        """Cross-fit the learner, and anchor it or else compare it with the parametric model."""
        assert folds is not None
        cross = CrossFit.of(prepared, "imputation", folds)
        fit = self._categories if prepared.equations.stage_sizes else self._numbers
        law, cautions = fit(prepared, cross)
        if self.anchor:
            cautions += cross.design_cautions("imputation model")
        return NuisanceFit(Nuisances(law=law), tuple(dict.fromkeys(cautions)))

    def _categories(
        self, prepared: PreparedModel, cross: CrossFit
    ) -> tuple[LearnedDistribution, list[str]]:
        """Predict the probability of each combination of levels."""
        folds = cross.folds
        sizes = prepared.equations.stage_sizes
        cells = np.ravel_multi_index(tuple(prepared.source.rows.codes), sizes)
        seen, codes = np.unique(cells, return_inverse=True)
        learned = cross.learned(self.estimator, "predict_proba", codes, "Imputation")
        parametric = cross.multinomial(codes)
        used = learned
        if self.anchor:
            share = mixing_weight(parametric, learned, codes, folds.weights)
            parametric = cross.whole_multinomial(codes)
            used = (1 - share) * parametric + share * learned
        chances = np.zeros((int(np.prod(sizes)), len(folds.positions)))
        chances[seen] = used
        law = LearnedDistribution(tuple(sizes), np.zeros((1, 0, 0)), folds.positions, chances)
        label = " + ".join(stage.label for stage in prepared.imputed.stages)
        losses = log_loss(codes, used), log_loss(codes, parametric)
        return law, self._judged(prepared, cross, label, "log loss", *losses)

    def _numbers(
        self, prepared: PreparedModel, cross: CrossFit
    ) -> tuple[LearnedDistribution, list[str]]:
        """Predict each variable's mean, and the size of its residual."""
        folds = cross.folds
        n = folds.n
        x = prepared.source.rows.x
        mean = np.empty((len(x), len(folds.positions)))
        size = np.ones(mean.shape)
        cautions = []
        for j, (centre, unit) in enumerate(prepared.imputed.scales.T):
            label = prepared.imputed.continuous[j].label
            # Learners see the user's units, for which their settings were chosen.
            values = centre + unit * x[j]
            if self.anchor:
                correction, notes = self._correction(cross, values, label)
                cautions += notes
                mean[j] = corrected_mean(cross.design, x[j], correction / unit, folds.weights)
                linear = least_squares(cross.design, x[j], folds.weights, np.arange(n))
            else:
                fitted = cross.learned(self.estimator, "predict", values, "Imputation")
                mean[j] = (fitted - centre) / unit
                linear = cross.linear(x[j])
            errors = x[j] - mean[j, :n]
            losses = errors**2, (x[j] - linear[:n]) ** 2
            cautions += self._judged(prepared, cross, label, "squared error", *losses)
            if self.variance is not None:
                size[j] = self._size(cross, unit * np.abs(errors))
        return normal_distribution(x, mean, size, folds), cautions

    def _correction(self, cross: CrossFit, values: Array, label: str) -> tuple[Array, list[str]]:
        """Predictions of the linear model's residuals, up to a linear function."""
        try:
            with np.errstate(invalid="ignore"):
                learned = cross.learned(self.estimator, "predict", values, "Imputation", True)
        except LearnerError:
            # A Poisson loss or a logged target needs positive values. Any other fault recurs.
            learned = cross.learned(self.estimator, "predict", values, "Imputation")
            return learned, [
                f"{name_of(self.estimator)} cannot be fitted to the linear model's residuals, "
                f"perhaps as some are negative, so it was fitted to {label!r} itself and then "
                "combined with that model. Use a squared-error loss, or pass anchor=False."
            ]
        return learned, []

    def _size(self, cross: CrossFit, errors: Array) -> Array:
        size = cross.learned(self.variance, "predict", errors, "Variance")
        if self.anchor:
            size = corrected_mean(cross.design[:1], errors, size, cross.folds.weights)
        return np.abs(size)

    def _judged(
        self,
        prepared: PreparedModel,
        cross: CrossFit,
        label: str,
        loss: str,
        used: Array,
        parametric: Array,
    ) -> list[str]:
        """Any warning about the learner, from each source row's loss with and without it."""
        name = name_of(self.estimator)
        source = prepared.source
        # An anchored learner that did worse has been shrunk until it does not.
        if not self.anchor and (excess := excess_loss(used, parametric, [source])):
            return [
                f"{name} predicts {label!r} worse out of fold than the parametric model does: "
                f"its {loss} is {excess:.0%} higher. Leave out anchor=False, or use the default "
                "imputation model."
            ]
        if source.mean(used) > (1 - RELIED_ON) * source.mean(parametric):
            return []
        share = share_beyond(cross.design, cross.folds.n, cross.folds.weights)
        if share <= BEYOND + 4 / min(len(source.rows), len(prepared.target.rows)):
            return []
        return [
            f"{name} finds that {label!r} is not linear in its features, but {share:.0%} of the "
            "target lies where the source has almost no rows to learn from. Estimates may be "
            "biased by many standard errors. Compare AutoImputer(), whose terms extrapolate, "
            "or restrict the target."
        ]

    def describe(self, prepared: PreparedModel) -> dict[str, str]:
        """Its lines of the summary."""
        kinds = submodels(prepared.imputed)
        right = prepared.formulas.sides["imputation"].text
        kind = name_of(self.estimator)
        if self.anchor:
            kind += f", anchored to {'multinomial' if prepared.imputed.stages else 'linear'}"
        lines = {"Imputation": f"{' + '.join(kinds)} ~ {right}  ({kind})"}
        if self.variance is not None and prepared.imputed.continuous:
            lines["Variance"] = name_of(self.variance)
        return lines
