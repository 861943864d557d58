"""Negative controls: columns that both samples have, made to stand in for x.

A stand-in keeps x's regression on the model's other terms, and takes its residual from the
control. So it breaks invariance just as far as the control does, and is known in the target.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from atrl._core.arrays import Array
from atrl._core.rows import Sample
from atrl._core.whitening import Coordinates
from atrl._errors import EstimationError
from atrl._formula.auxiliary_terms import gap_name
from atrl._formula.designs import INTERCEPT
from atrl._formula.parsing import Term
from atrl._frames.labels import Name
from atrl._nuisance.multinomial import fit_multinomial, linear_predictors, probabilities
from atrl._prepare.auxiliary_columns import read_filled
from atrl._prepare.candidates import Screen
from atrl._prepare.model import PreparedModel
from atrl._prepare.tables import refuse_tables


def without(prepared: PreparedModel, names: Sequence[Name]) -> PreparedModel:
    """The model whose nuisance formulas do not use these columns."""
    formulas = prepared.formulas
    gone = {*names, *map(gap_name, names)}

    def kept(terms: Sequence[Term]) -> tuple[Term, ...]:
        return tuple(term for term in terms if gone.isdisjoint(formulas.variables([term])))

    sides = {role: replace(side, terms=kept(side.terms)) for role, side in formulas.sides.items()}
    if sides == formulas.sides:
        return prepared
    fewer = replace(formulas, sides=sides, auxiliary=kept(formulas.auxiliary))
    return prepared.with_encoded(prepared.encoded.with_formulas(fewer))


def why_unusable(prepared: PreparedModel, name: Name) -> str:
    """Why a shared column cannot be a control. It is empty if it can."""
    if name in prepared.formulas.required_variables():
        return "in the regression"
    return Screen(without(prepared, [name])).judge(name).reason


def read_control(prepared: PreparedModel, name: Name) -> Array:
    """A column on both samples, with NaN in its gaps. Labels become the commonest's indicator."""
    if prepared.imputed.stages:  # each person's stand-in is drawn for her alone
        refuse_tables(prepared.encoded, "Calibrating a categorical covariate", "Use sensitivity()")
    variable, gaps, filling = read_filled(name, prepared.encoded.samples)
    values = variable.values if variable.levels is None else variable.values == filling.values
    return np.where(gaps, np.nan, values)


def _ranks(control: Array, fitted: Array, n: int) -> Array:
    """Each row's conditional quantile of the control, which is uniform in the source."""
    if len(np.unique(control)) > 2:
        residuals = control - fitted
        return (np.searchsorted(np.sort(residuals[:n]), residuals) + 0.5) / (n + 1)
    # Two values fix only a side of the interval. The place within it is drawn, alike each time.
    chance = np.clip((fitted - control.min()) / np.ptp(control), 0.01, 0.99)
    place = np.random.default_rng(0).random(len(control))
    return np.where(control == control.max(), 1 - chance * place, (1 - chance) * place)


@dataclass(frozen=True)
class StandIn:
    """A control for each continuous unmeasured variable, and then for each categorical stage."""

    names: Sequence[Name]
    controls: Sequence[Array]

    @property
    def label(self) -> str:
        """What reports call it."""
        return ", ".join(map(str, self.names))

    def in_place_of_x(self, prepared: PreparedModel) -> PreparedModel:
        """The transfer of the stand-in, on the rows that have it, in a model `without` it."""
        encoded = prepared.encoded
        complete = ~np.isnan(np.sum(self.controls, axis=0))
        source, target = (
            sample if complete.all() else sample.part(complete[sample.rows.position])
            for sample in (prepared.source, prepared.target)
        )
        n = len(source.rows)
        known = encoded.matrix([INTERCEPT, *prepared.known_columns()])[:, complete]
        design = Coordinates.of(known[:, :n], source.weights).whiten(known)

        def fitted(values: Array) -> Array:
            return (values[:, :n] * source.weights) @ design[:, :n].T @ design

        controls = np.array(self.controls)[:, complete]
        expected = fitted(controls)
        residuals = controls - expected
        variances = source.mean(residuals[:, :n] ** 2)
        if not (variances > 1e-8 * controls[:, :n].var(axis=1)).all():
            raise EstimationError("It follows from the model's other terms.")
        q = len(source.rows.x)
        x = fitted(source.rows.x)
        scales = np.sqrt(source.mean((source.rows.x - x[:, :n]) ** 2) / variances[:q])
        x += scales[:, None] * residuals[:q]
        codes = np.zeros((len(controls) - q, len(controls.T)), dtype=int)
        for j, size in enumerate(prepared.equations.stage_sizes):
            own = source.rows.codes[j]
            params = fit_multinomial(design[:, :n], own, size, source.weights[None], None)
            if not np.isfinite(params).all():
                raise EstimationError("The borrowed variable's levels are separated in these rows.")
            chances = probabilities(linear_predictors(params, design))[0].cumsum(axis=0)
            codes[j] = (_ranks(controls[q + j], expected[q + j], n) > chances[:-1]).sum(axis=0)

        def filled(sample: Sample, at: slice) -> Sample:
            u = prepared.equations.basis(x[:, None, None, at], codes[:, at], sample.rows)[:, 0, 0]
            return sample.with_columns(x=x[:, at], codes=codes[:, at], u=u)

        return prepared.on(filled(source, slice(n)), filled(target, slice(n, None)))
