"""Departures from invariance: their direction, and their size between groups that have x."""

import ast
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from atrl._core.arrays import Array
from atrl._core.influence import Influence
from atrl._core.rows import Sample
from atrl._core.whitening import Coordinates
from atrl._errors import DataError, listing
from atrl._formula.designs import INTERCEPT, Column
from atrl._formula.formulas import NuisanceFormula
from atrl._formula.parsing import Namespace, distinct, parse
from atrl._moments.agreement import check_portable
from atrl._nuisance.imputer import ImputerFit
from atrl._prepare.external import check_known
from atrl._prepare.imputed import ImputedVariables
from atrl._prepare.model import PreparedModel
from atrl._prepare.samples import EncodedSamples
from atrl._specs.imputers import fitted_imputer


def _as_term(along: str) -> str:
    """Protect arithmetic from a formula's rules, under which ``age ** 2`` is ``age``."""
    with suppress(SyntaxError, TypeError):
        if isinstance(ast.parse(along, mode="eval").body, ast.BinOp | ast.UnaryOp | ast.Compare):
            return f"I({along})"
    return along


def direction(
    prepared: PreparedModel, along: str | None, caller: Namespace
) -> tuple[EncodedSamples, Column]:
    """The column h along which x departs from invariance, and samples that have its factors."""
    encoded = prepared.encoded
    known = prepared.known_columns()
    if along is None and encoded.formulas.external:
        raise DataError(
            "An external adjustment has no shift along the outcome. Name the exposure, as in "
            'along="drug", or vary a given effect, with effects=.'
        )
    columns = known[:1] if along is None else [c for c in known if c.name == along][:1]
    if along is not None and not columns:
        terms = [term for term in parse(_as_term(along), "along")[1] if term]
        encoded = encoded.with_terms(terms, caller)
        if any(name in encoded.formulas.unmeasured for name in encoded.formulas.variables(terms)):
            raise DataError("along must use only the outcome and shared variables.")
        if encoded.formulas.external:
            check_known(encoded.formulas, terms, prepared.choices.family.person_time, "along")
        if encoded.moments is not None:
            check_portable(encoded.formulas)
        columns = list(encoded.design([(), *terms]).columns[1:]) if terms else [INTERCEPT]
        if len(columns) != 1:
            raise DataError(
                f"along must be one column, but gives {listing(c.name for c in columns)}. Name one."
            )
    return encoded, columns[0]


def refuse_external(prepared: PreparedModel) -> None:
    """Refuse to compare how x goes with the outcome, where that is not borrowed."""
    if prepared.formulas.external:
        raise DataError(
            "backtest() and validate() compare how x goes with the outcome, which an external "
            "adjustment does not borrow. See calibrate() and sensitivity()."
        )


def comparable(
    prepared: PreparedModel, along: str | None, caller: Namespace
) -> tuple[PreparedModel, list[Column]]:
    """A parametric imputation design that has the outcome and h, and the columns of `delta_map`."""
    refuse_external(prepared)
    encoded, h = direction(prepared, along, caller)
    formulas = encoded.formulas
    terms = [*formulas.sides["imputation"].terms, (formulas.outcome,)]
    if (imputer := prepared.choices.imputer) is not None and imputer.uses_outcome_model:
        terms += formulas.outcome_terms  # a regression stands in for its likelihood
    side = NuisanceFormula(distinct([*terms, tuple(code for code, _ in h.atoms)]), True)
    columns = [h, encoded.outcome_column, *prepared.shared_columns]
    return replace(prepared, encoded=encoded).with_side("imputation", side), columns


def name_of_direction(prepared: PreparedModel, h: Column) -> str:
    """What a report calls h."""
    is_event = prepared.formulas.special.exit and h == prepared.encoded.outcome_column
    return "the event" if is_event else h.name


@dataclass(frozen=True)
class GroupFit:
    """An imputation model with the influence values of its parameters."""

    imputer: ImputerFit
    params: Array
    influence: Influence

    @classmethod
    def of(cls, imputed: ImputedVariables, sample: Sample, where: str) -> "GroupFit":
        """Fit on some rows. The variance is constant, so that a small group suffices."""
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
        leverage = a / sample.sampling.people * (h * np.linalg.solve((h * a) @ h.T, h)).sum(axis=0)
        influence /= np.maximum(1 - leverage, 0.01)
        return cls(imputer, np.concatenate(params), Influence.of(sample, influence))

    @property
    def coefficients(self) -> Array:
        """Index the regression coefficients, which leaves out variances and correlations."""
        normal = self.imputer.normal
        everything = np.arange(self.imputer.size)
        means = [everything[normal.places(j)[0]] for j in range(normal.gamma.shape[1])]
        return np.concatenate([*means, everything[normal.size :]])


def _slopes(sample: Sample, columns: Array) -> Array:
    """The slope of each imputation column on the first of `columns`, given the others."""
    weights = sample.weights
    h = columns[0]
    if (h == 1).all():
        return sample.rows.imputation @ weights
    keep = Coordinates.of(columns, weights).keep  # less any that only repeat h
    if 0 not in keep:
        raise DataError("The term of along= does not vary in these rows. Choose another.")
    basis = Coordinates.of(columns[keep[1:]], weights).whiten(columns[keep[1:]])
    h = h - h @ weights
    h = h - (basis @ (weights * h)) @ basis
    return sample.rows.imputation @ (weights * h) / (weights @ h**2)


def delta_map(
    imputed: ImputedVariables, imputer: ImputerFit, sample: Sample, columns: Array
) -> pd.DataFrame:
    """The linear map from a change in the parameters to each variable's delta.

    Delta is the slope of the change in the fitted mean or log odds on h, given the outcome and
    the shared columns. With the default model that is the change in h's coefficient. A variable
    with several levels gets the average over all but the first.
    """
    slopes = _slopes(sample, columns)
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
