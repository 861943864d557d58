"""The density ratio from a classifier."""

from dataclasses import dataclass

import numpy as np

from atrl._core.arrays import Array
from atrl._equations.terms import Nuisances
from atrl._errors import OverlapError, counted, needs_rows
from atrl._nuisance.anchoring import membership_probabilities, mixing_weight, tilted
from atrl._nuisance.learned import FoldSplit
from atrl._prepare.model import NuisanceFit, NuisanceModel, PreparedModel
from atrl._prepare.overlap import check_reach
from atrl._specs.cross_fit import CrossFit, excess_loss, log_loss
from atrl._specs.learners import Learner, name_of


def _scaled(w: Array, weights: Array, clip: float | None) -> tuple[Array, float, int]:
    """Scale the ratio to mean one, which undoes any class weights, then cap it if asked."""
    finite = np.isfinite(w)
    if not finite.all() and clip is None:
        raise OverlapError(
            f"The classifier is certain that {counted(int((~finite).sum()), 'source row')} "
            "belong to the target, which makes the density ratio infinite. Leave out "
            "anchor=False, use a smoother classifier, or cap the ratio with "
            "LearnedRatio(..., clip=20)."
        )
    # Rows that will be capped must not set the scale of the others.
    mean = float(np.minimum(w, clip or np.inf) @ weights)
    w = w / mean
    return np.minimum(w, clip or np.inf), mean, int((w > (clip or np.inf)).sum())


def _averaged(cross: CrossFit, logistic: Array, learned: Array) -> Array:
    """The source's density ratio, from the best mixture of the two models' probabilities."""
    folds = cross.folds
    share = mixing_weight(logistic, learned, folds.in_target, folds.weights)
    chances = (1 - share) * cross.whole_multinomial(folds.in_target) + share * learned
    source, target = np.maximum(chances[:, : folds.n], 1e-300)
    return target / source * folds.n / folds.in_target.sum()


@dataclass(frozen=True)
class CrossFittedRatio(NuisanceModel):
    """The work behind `LearnedRatio`."""

    classifier: Learner
    formula: str | None
    clip: float | None
    anchor: bool
    cross_fitted = True

    def formulas(self) -> dict[str, str | None]:
        """The formula of the features."""
        return {"ratio": self.formula}

    def check_summarisable(self) -> None:
        """Refuse, as the classifier is fitted to the target's rows."""
        raise needs_rows("A learner", "Use TiltingRatio and LinearImputer")

    def fit(self, prepared: PreparedModel, folds: FoldSplit | None) -> NuisanceFit:
        """Cross-fit the classifier, and anchor it or else compare it with the logistic model."""
        assert folds is not None
        cross = CrossFit.of(prepared, "ratio", folds)
        check_reach(prepared)
        source = prepared.source
        in_target = folds.in_target
        own = folds.ratio(
            cross.learned(self.classifier, "predict_proba", in_target, "Density ratio")
        )
        w = own[: folds.n]
        if not w.any():
            raise OverlapError(
                "The classifier tells every source row from the target, so the samples do not "
                "overlap. Leave the separating variable out of its formula, or use IMP."
            )
        learned = membership_probabilities(own, in_target, folds.weights)
        logistic = membership_probabilities(
            folds.ratio(cross.multinomial(in_target)), in_target, folds.weights
        )
        if self.anchor:
            w = _averaged(cross, logistic, learned)
            mean = float(source.mean(w))
            w, cautions = self._calibrated(w / mean, cross, prepared)
            w, _, clipped = _scaled(w, source.weights, self.clip)
        else:
            w, mean, clipped = _scaled(w, source.weights, self.clip)
            cautions = self._compared(learned, logistic, folds, prepared)
        if not 0.5 < mean < 2:
            cautions.append(
                f"The learned density ratio had mean {mean:.2g} before it was scaled to 1. "
                "The classifier is poorly calibrated, or the samples barely overlap."
            )
        if clipped:
            cautions.append(f"The density ratio was clipped in {counted(clipped, 'source row')}.")
        return NuisanceFit(Nuisances(w=w[None]), tuple(cautions))

    def _calibrated(
        self, w: Array, cross: CrossFit, prepared: PreparedModel
    ) -> tuple[Array, list[str]]:
        balanced = tilted(w, cross.design, prepared.source, prepared.target)
        if balanced is not None:
            return balanced, cross.design_cautions("density ratio")
        return w, [
            "The learned density ratio could not be tilted: no weighting of the source gives "
            "the target's means of all its features, so the samples barely overlap. It was "
            "only scaled to mean 1. Use fewer features, or restrict the target."
        ]

    def _compared(
        self, learned: Array, logistic: Array, folds: FoldSplit, prepared: PreparedModel
    ) -> list[str]:
        losses = [log_loss(folds.in_target, chances) for chances in (learned, logistic)]
        excess = excess_loss(losses[0], losses[1], [prepared.source, prepared.target])
        if not excess:
            return []
        return [
            f"{name_of(self.classifier)} tells the samples apart worse out of fold than logistic "
            f"regression does: its log loss is {excess:.0%} higher. Leave out anchor=False, or "
            "use TiltingRatio."
        ]

    def describe(self, prepared: PreparedModel) -> dict[str, str]:
        """Its line of the summary."""
        kind = name_of(self.classifier)
        if self.anchor:
            kind += ", anchored to tilting"
        if self.clip:
            kind += f", clip={self.clip:g}"
        return {"Density ratio": f"{prepared.formulas.sides['ratio'].text}  ({kind})"}
