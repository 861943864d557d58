"""A transfer to rows whose x is known after all, beside the fit that uses it."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from atrl._checks.departure import GroupFit, delta_map
from atrl._covariance.statistic import LinearCombination, Statistic
from atrl._equations.family import solve
from atrl._equations.terms import Nuisances
from atrl._errors import EstimationError
from atrl._fitting.analysis import Quantity
from atrl._fitting.estimate import FittedModel, estimate
from atrl._formula.designs import Column, fill
from atrl._nuisance.learned import CrossFitting
from atrl._prepare.model import PreparedModel


def named_coefficients(fit: FittedModel) -> Statistic:
    """The coefficients in the user's units."""
    return LinearCombination([(fit.prepared.to_original, fit.coefficients)])


class Masking(NamedTuple):
    """The target's regression with x masked, and with x known."""

    masked: FittedModel
    known: FittedModel

    @classmethod
    def of(cls, prepared: PreparedModel, cross_fitting: CrossFitting) -> "Masking":
        """Fit the masked and the unmasked regression."""
        rest, group = prepared.source, prepared.target
        if min(rest.sampling.size, group.sampling.size) < 2 * len(prepared.design.names) + 2:
            raise EstimationError("Too few rows for the model.")
        known = replace(prepared.equations, source=group, weighted=True, imputed=False)
        solved = solve(known, Nuisances(w=np.ones((1, len(group.rows)))))
        if not solved.converged:
            raise EstimationError(
                "The group's own regression has no solution: it lacks a level, or has separation."
            )
        masked = estimate(prepared, cross_fitting)
        repeats = [solved] * len(masked.repeats)
        return cls(
            masked, FittedModel(replace(prepared, equations=known), cross_fitting, repeats, ())
        )

    def miss(self, quantity: Quantity) -> Statistic:
        """The masked estimate of a quantity, less the one with x known."""
        masked, known = map(quantity, self)
        identity = np.eye(len(masked.value))
        return LinearCombination([(identity, masked), (-identity, known)])


def implied_deltas(prepared: PreparedModel, columns: list[Column]) -> pd.DataFrame:
    """The deltas that turn the source's imputation model into the target's, once `comparable`."""
    group = prepared.target
    position = group.rows.position
    known = fill(columns, prepared.encoded.values, slice(0, position.max() + 1))[:, position]
    ours = GroupFit.of(prepared.imputed, prepared.source, "the rest")
    theirs = GroupFit.of(prepared.imputed, group, "the group")
    to_delta = delta_map(prepared.imputed, theirs.imputer, group, known)
    matrix = to_delta.to_numpy()
    table = {
        "rows": group.sampling.size,
        "delta": matrix @ (theirs.params - ours.params),
        "std_err": (matrix @ (theirs.influence - ours.influence)).standard_errors(),
    }
    return pd.DataFrame(table, to_delta.index)
