"""Compare the imputation model between two groups in which x is known."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from atrl._core.arrays import Array
from atrl._core.problem import Rows
from atrl._core.sampling import Sampling
from atrl._data.assemble import Setup, nuisance_design
from atrl._data.formulas import Side, distinct
from atrl._data.whitening import Coordinates
from atrl._fitting.estimate import check_imputer
from atrl._nuisance.imputer import ImputerFit, fit_imputer


def comparable(setup: Setup) -> Setup:
    """Give a parametric imputation design that has the outcome."""
    formulas = setup.study.formulas
    side = Side(distinct([*formulas.sides["imputation"].terms, (formulas.outcome,)]), True)
    return setup.with_designs(imputation=nuisance_design(setup.study, side, "imputation"))


@dataclass(frozen=True)
class GroupFit:
    """An imputation model with the influence values of its parameters."""

    imputer: ImputerFit
    params: Array
    influence: Array

    @classmethod
    def of(cls, setup: Setup, rows: Rows, sampling: Sampling, where: str) -> "GroupFit":
        """Fit on some rows, with a constant variance, which a small group can bear."""
        rows = replace(rows, variance=rows.variance[:0])
        with np.errstate(all="ignore"):
            imputer = fit_imputer(rows, setup.problem.stage_sizes, sampling.weights[None])
        check_imputer(setup, imputer, where)
        normal = imputer.normal
        params: list[Array] = [
            np.hstack([normal.gamma[0], normal.alpha[0]]).ravel(),
            np.array([normal.correlation[pair] for pair in normal.pairs]),
            *(stage.ravel() for stage in imputer.stages),
        ]
        information = imputer.information(rows, sampling.weights)
        influence = np.linalg.solve(information, imputer.scores(rows))
        # As in HC3: a small group's residuals are too small, the more so at high leverage.
        h, a = rows.imputation, sampling.weights
        leverage = a * (h * np.linalg.solve((h * a) @ h.T, h)).sum(axis=0)
        return cls(imputer, np.concatenate(params), influence / np.maximum(1 - leverage, 0.01))

    @property
    def coefficients(self) -> Array:
        """Index the regression coefficients, which leaves out variances and correlations."""
        normal, everything = self.imputer.normal, np.arange(self.imputer.size)
        means = [everything[normal.places(j)[0]] for j in range(normal.gamma.shape[1])]
        return np.concatenate([*means, everything[normal.size :]])


def delta_map(
    setup: Setup, imputer: ImputerFit, rows: Rows, shared: Array, weights: Array
) -> pd.DataFrame:
    """Give the linear map from a change in the parameters to each variable's delta.

    Delta is the slope of the change in the fitted mean or log odds on the outcome, given
    the shared columns. With the default model that is the change in the outcome's
    coefficient. A variable with several levels gets the average over all but the first.
    """
    basis = Coordinates.of(shared, weights).whiten(shared)
    y = rows.y - rows.y @ weights
    y = y - (basis @ (weights * y)) @ basis
    slopes = rows.imputation @ (weights * y) / (weights @ y**2)
    regression, maps = setup.regression, {}
    for j, unknown in enumerate(regression.unknowns):
        maps[unknown.label] = np.zeros(imputer.size)
        maps[unknown.label][imputer.normal.places(j)[0]][: len(slopes)] = (
            slopes * regression.scales[1, j]
        )
    for index, stage in enumerate(regression.stages):
        maps[stage.label] = np.zeros(imputer.size)
        for level in range(1, stage.size):
            maps[stage.label][imputer.place(index, level)][: len(slopes)] = slopes / (
                stage.size - 1
            )
    return pd.DataFrame(maps).T
