"""The interface between a statistic and the estimators of its covariance."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Protocol

import numpy as np

from atrl._core.arrays import Array
from atrl._core.influence import Influence
from atrl._core.progress import RandomState
from atrl._core.sampling import Sampling
from atrl._covariance.influence import covariance_by_sample, influence
from atrl._equations.family import SolvedEquations
from atrl._equations.terms import RowWeights

Replicates = Mapping[str, Array]  # (B, n) weights of each whole sample, by its name


NEARLY_LINEAR = 0.5  # a longer step of the whitened coefficients may overshoot


class Statistic(Protocol):
    """Some estimates, made from named samples. It holds arrays only, as workers get it."""

    @property
    def value(self) -> Array:
        """The (p,) estimates."""

    @property
    def samplings(self) -> dict[str, Sampling]:
        """How each sample was drawn."""

    def influences(self) -> list[Influence]:
        """The influence values, once for each repeat of cross-fitting."""

    def split_deviations(self) -> Array:
        """The (R, p) differences between each repeat's estimates and their average."""

    def replicate(self, weights: Replicates) -> Array:
        """The (B, p) estimates with every model fitted again; NaN marks a failure."""


@dataclass(frozen=True)
class Resampling:
    """The options of the covariance estimators that refit."""

    n_boot: int = 500
    rng: RandomState = None
    n_jobs: int | None = 1
    progress: bool | None = None
    can_refit: bool = True  # a learner cannot be fitted again under other weights


@dataclass(frozen=True)
class Covariance:
    """A covariance matrix, with any parts by sample, replicates and warnings."""

    matrix: Array
    by_sample: dict[str, Array] = field(default_factory=dict)
    replicates: Array | None = None
    cautions: tuple[str, ...] = ()
    kind: str | None = None  # where it is not what the estimator's name says

    @classmethod
    def of_parts(cls, parts: dict[str, Array], cautions: tuple[str, ...] = ()) -> "Covariance":
        """Add up the parts of independent samples."""
        return cls(np.sum(list(parts.values()), axis=0), parts, None, cautions)


def row_weights(solved: SolvedEquations, weights: Replicates) -> RowWeights:
    """The weights of an equation's two samples, in some replicates."""
    samples = solved.equations.samples.values()
    own = RowWeights(*(sample.sampling.reweighted(weights[sample.name]) for sample in samples))
    given = solved.equations.given
    return own._replace(given=given.effects.replicate(weights)) if given else own


def _first_order(solved: SolvedEquations, weights: Replicates) -> Array:
    """Linear approximations to the replicates, as starting values for the solver."""
    if solved.equations.family.is_linear:
        return solved.params
    own = influence(solved)
    changes = (weights[k] @ (s / own.samplings[k].weights).T for k, s in own.weighted.items())
    change = np.sum(list(changes), axis=0)
    is_near = np.linalg.norm(change, axis=1, keepdims=True) < NEARLY_LINEAR
    return solved.params + np.where(is_near, change, 0)


@dataclass(frozen=True)
class Coefficients:
    """The whitened coefficients of one transfer, averaged over repeats of cross-fitting."""

    repeats: list[SolvedEquations]

    @property
    def value(self) -> Array:
        """The estimates."""
        return np.mean([solved.params for solved in self.repeats], axis=0)

    def split_deviations(self) -> Array:
        """Each repeat's estimates, less their average."""
        return np.array([solved.params for solved in self.repeats]) - self.value

    @property
    def samplings(self) -> dict[str, Sampling]:
        """How each sample was drawn."""
        equations = self.repeats[0].equations
        own = {sample.name: sample.sampling.whole for sample in equations.samples.values()}
        return own | (equations.given.effects.samplings if equations.given else {})

    def influences(self) -> list[Influence]:
        """The influence values, once for each repeat."""
        return [influence(solved) for solved in self.repeats]

    def replicate(self, weights: Replicates) -> Array:
        """The (B, p) estimates with every model fitted again."""
        refits = [
            solved.refit(row_weights(solved, weights), _first_order(solved, weights))
            for solved in self.repeats
        ]
        return np.mean(refits, axis=0)


@dataclass(frozen=True)
class LinearCombination:
    """A constant, plus a matrix times each of some statistics."""

    terms: list[tuple[Array, Statistic]]
    constant: Array | float = 0.0

    @property
    def value(self) -> Array:
        """The estimates."""
        return self.constant + np.sum([m @ statistic.value for m, statistic in self.terms], axis=0)

    @property
    def samplings(self) -> dict[str, Sampling]:
        """How each sample was drawn."""
        return {name: s for _, term in self.terms for name, s in term.samplings.items()}

    def influences(self) -> list[Influence]:
        """The influence values, once for each repeat."""
        each = [[m @ values for values in statistic.influences()] for m, statistic in self.terms]
        return [sum(repeat[1:], repeat[0]) for repeat in zip(*each, strict=True)]

    def split_deviations(self) -> Array:
        """Each repeat's estimates, less their average."""
        return np.sum([statistic.split_deviations() @ m.T for m, statistic in self.terms], axis=0)

    def replicate(self, weights: Replicates) -> Array:
        """The (B, p) estimates with every model fitted again."""
        each = [statistic.replicate(weights) @ m.T for m, statistic in self.terms]
        return self.constant + np.sum(each, axis=0)


def linearised(statistic: Statistic) -> Covariance:
    """Estimate the covariance from influence values."""
    if isinstance(statistic, Coefficients):
        repeats = [covariance_by_sample(solved) for solved in statistic.repeats]
    else:
        repeats = [values.covariance_by_sample() for values in statistic.influences()]
    names = statistic.samplings
    return Covariance.of_parts(
        {name: np.mean([r[name] for r in repeats], axis=0) for name in names}
    )
