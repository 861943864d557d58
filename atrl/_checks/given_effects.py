"""How an external adjustment would change if a confounder's effect were another."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from atrl._checks.sensitivity import Sensitivity, grid_of, tables
from atrl._core.arrays import Array
from atrl._core.progress import run_tasks
from atrl._covariance.statistic import LinearCombination
from atrl._errors import AtrlError
from atrl._fitting.analysis import FittedAnalysis
from atrl._fitting.combining import Estimate
from atrl._fitting.estimate import FittedModel, estimate
from atrl._fitting.external import with_effects
from atrl._fitting.reported import ReportedFit
from atrl._prepare.effects import without_spaces
from atrl._report.sensitivity import GivenEffect


@dataclass(frozen=True)
class _Refits:
    """The coefficients at any value of one given effect, each found once."""

    analysis: FittedAnalysis
    varied: Array  # marks it among the given ones
    known: dict[float, Estimate] = field(default_factory=dict)

    def __call__(self, value: float) -> Estimate:
        def change(fit: FittedModel) -> FittedModel:
            given: Any = fit.prepared.equations.given
            effects = LinearCombination(
                [(np.diag(1 - self.varied), given.effects)], value * self.varied
            )
            return estimate(with_effects(fit.prepared, effects), fit.cross_fitting)

        if value not in self.known:
            self.known[value] = self.analysis.coefficients_after(change)
        return self.known[value]


def vary_effect(analysis: FittedAnalysis, reported: ReportedFit, effects: object) -> Sensitivity:
    """Refit at each value of one given coefficient, which is then taken as exact."""
    names = reported.given
    if not names:
        raise AtrlError("effects= is for an ExternalAdjustment. For this fit, give deltas.")
    asked = [*map(without_spaces, effects)] if isinstance(effects, Mapping) else []
    varied = np.array([[without_spaces(name)] == asked for name in names], dtype=float)
    if not isinstance(effects, Mapping) or not varied.any():
        raise AtrlError(
            f"effects must have the values of just one of {names}, as in "
            f"{{{names[0]!r}: np.linspace(0, 1.5, 16)}}. Any others keep their given effects."
        )
    name, (values,) = names[varied.argmax()], effects.values()
    refit = _Refits(analysis, varied)
    index = pd.Index(grid_of(values, f"The effects of {name!r}"), name=name)
    estimates = run_tasks(refit, [(value,) for value in index], "Sensitivity")
    given = GivenEffect(name, reported.params[reported.names.index(name)], reported.ratio_label)
    return Sensitivity(*tables(estimates, index, reported), None, reported, refit, given, "")
