"""Compare the imputation model between two groups in which x is known."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from atrl._core.arrays import Array
from atrl._core.influence import Influence
from atrl._core.rows import Sample
from atrl._core.whitening import Coordinates
from atrl._formula.formulas import NuisanceFormula
from atrl._formula.parsing import distinct
from atrl._nuisance.imputer import ImputerFit
from atrl._prepare.imputed import ImputedVariables
from atrl._prepare.model import PreparedModel
from atrl._specs.imputers import fitted_imputer


def comparable(prepared: PreparedModel) -> PreparedModel:
    """Give a parametric imputation design that has the outcome."""
    formulas = prepared.formulas
    side = NuisanceFormula(
        distinct([*formulas.sides["imputation"].terms, (formulas.outcome,)]), True
    )
    return prepared.with_side("imputation", side)


@dataclass(frozen=True)
class GroupFit:
    """An imputation model with the influence values of its parameters."""

    imputer: ImputerFit
    params: Array
    influence: Influence

    @classmethod
    def of(cls, imputed: ImputedVariables, sample: Sample, where: str) -> "GroupFit":
        """Fit on some rows, with a constant variance, which a small group can bear."""
        sample = sample.with_columns(variance=sample.rows.variance[:0])
        rows = sample.rows
        imputer = fitted_imputer(imputed, sample, where)
        normal = imputer.normal
        params: list[Array] = [
            np.hstack([normal.gamma[0], normal.alpha[0]]).ravel(),
            np.array([normal.correlation[pair] for pair in normal.pairs]),
            *(stage.ravel() for stage in imputer.stages),
        ]
        information = imputer.information(rows, sample.weights)
        influence = np.linalg.solve(information, imputer.scores(rows))
        # As in HC3: a small group's residuals are too small, the more so at high leverage.
        h = rows.imputation
        a = sample.weights
        leverage = a * (h * np.linalg.solve((h * a) @ h.T, h)).sum(axis=0)
        influence /= np.maximum(1 - leverage, 0.01)
        return cls(imputer, np.concatenate(params), Influence.of(sample, influence))

    @property
    def coefficients(self) -> Array:
        """Index the regression coefficients, which leaves out variances and correlations."""
        normal = self.imputer.normal
        everything = np.arange(self.imputer.size)
        means = [everything[normal.places(j)[0]] for j in range(normal.gamma.shape[1])]
        return np.concatenate([*means, everything[normal.size :]])


def delta_map(
    imputed: ImputedVariables, imputer: ImputerFit, sample: Sample, shared: Array
) -> pd.DataFrame:
    """Give the linear map from a change in the parameters to each variable's delta.

    Delta is the slope of the change in the fitted mean or log odds on the outcome, given
    the shared columns. With the default model that is the change in the outcome's
    coefficient. A variable with several levels gets the average over all but the first.
    """
    rows = sample.rows
    weights = sample.weights
    basis = Coordinates.of(shared, weights).whiten(shared)
    y = rows.y - rows.y @ weights
    y = y - (basis @ (weights * y)) @ basis
    slopes = rows.imputation @ (weights * y) / (weights @ y**2)
    maps = {}
    for j, quantity in enumerate(imputed.continuous):
        maps[quantity.label] = np.zeros(imputer.size)
        maps[quantity.label][imputer.normal.places(j)[0]][: len(slopes)] = (
            slopes * imputed.scales[1, j]
        )
    for index, stage in enumerate(imputed.stages):
        maps[stage.label] = np.zeros(imputer.size)
        for level in range(1, stage.size):
            maps[stage.label][imputer.place(index, level)][: len(slopes)] = slopes / (
                stage.size - 1
            )
    return pd.DataFrame(maps).T
