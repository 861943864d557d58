"""Influence values of the stacked system of the regression and its nuisance models.

With U the estimating equation, J minus its derivative in the coefficients, and s and I a
nuisance model's scores and information, row i's influence value is::

    J^-1 (U_i + dU/d eta I_eta^-1 s_eta,i + dU/d gamma I_gamma^-1 s_gamma,i)
"""

from collections.abc import Sequence

import numpy as np

from atrl._core.arrays import Array, chunks
from atrl._core.influence import Influence
from atrl._covariance.row_terms import add_slopes, row_terms
from atrl._covariance.shifted import slope_through_shift
from atrl._equations.family import EstimatingEquations, RowFunction, SolvedEquations
from atrl._equations.terms import Nuisances, weighted_chunks


class Linearisation:
    """The first-order expansion of a sum of terms ``bread @ E*[f]``, under one set of nuisances."""

    def __init__(self, equations: EstimatingEquations, nuisances: Nuisances, size: int) -> None:
        self.samples = equations.samples
        self.nuisances = nuisances
        # Memory from np.zeros is mapped twice if it is read before it is written.
        self.values = {role: np.full((size, len(s.rows)), 0.0) for role, s in self.samples.items()}
        self.by_ratio = np.zeros((size, len(equations.source.rows.ratio)))
        self.by_imputer = np.zeros((size, nuisances.imputer.size if nuisances.imputer else 0))
        self.given = equations.given
        self.by_given = np.zeros((size, len(self.given.index) if self.given else 0))

    def add(
        self, equations: EstimatingEquations, functions: Sequence[RowFunction], bread: Array
    ) -> None:
        """Add ``bread @ E*[f]``, where f is the sum of the functions."""
        nuisances = self.nuisances
        by_ratio = np.zeros((bread.shape[1], self.by_ratio.shape[1]))
        by_imputer = np.zeros((bread.shape[1], self.by_imputer.shape[1]))
        for chunk in weighted_chunks(equations, nuisances, equations.weights):
            w = nuisances.ratio_on(chunk.rows, chunk.at) if chunk.role == "source" else 1
            has_ratio = chunk.role == "source" and nuisances.ratio is not None
            signed = -chunk.weights if chunk.is_correction else chunk.weights
            values = self.values[chunk.role][:, chunk.at]
            for function in functions:
                term, slopes = row_terms(chunk, function, nuisances.imputer)
                add_slopes(by_imputer, chunk, function, slopes, signed)
                by_imputer += slope_through_shift(chunk, function, nuisances.imputer, len(by_ratio))
                if has_ratio:
                    weighted = term * chunk.weights
                    by_ratio += function.design_products(chunk, weighted, chunk.rows.ratio)
                values += bread @ function.expand_to_design(chunk, term * w)
                if (known := function.observed_part(chunk)) is not None:
                    values += bread @ (known * w)
                    if has_ratio:
                        by_ratio += (known * chunk.weights) @ chunk.rows.ratio.T
        self.by_ratio += bread @ by_ratio
        self.by_imputer += bread @ by_imputer

    def add_coefficients(self, solved: SolvedEquations, matrix: Array) -> None:
        """Add a matrix times the whitened coefficients that solve one equation."""
        equations = solved.equations
        bread = matrix @ solved.newton_step(equations.span.T)
        self.add(equations, equations.family.row_terms(solved), bread)
        if equations.given:
            self.by_given += matrix @ equations.given.slope(solved.information)

    def influence(self) -> Influence:
        """The sum's influence values, with the estimation of the nuisance models."""
        ratio, imputer, values = self.nuisances.ratio, self.nuisances.imputer, self.values
        if ratio is not None:
            assert ratio.information is not None
            effect = np.linalg.solve(ratio.information.T, self.by_ratio.T).T
            for role, sample in self.samples.items():
                for at in chunks(len(sample.rows)):
                    values[role][:, at] += effect @ ratio.scores(sample.rows.ratio[:, at], role)
        if imputer is not None and self.by_imputer.any():
            reached = [*values.values(), self.by_given]
            imputer.add_influence(self.by_imputer, self.samples["source"], reached)
        source, target = (Influence.of(s, values[role], True) for role, s in self.samples.items())
        if self.given:
            return source + target + self.by_given @ self.given.effects.influences()[0]
        return source + target


def influence_of_mean(
    equations: EstimatingEquations,
    nuisances: Nuisances,
    functions: Sequence[RowFunction],
    bread: Array,
) -> Influence:
    """The influence values of ``bread @ E*[f]``, where f is the sum of the functions."""
    expansion = Linearisation(equations, nuisances, len(bread))
    expansion.add(equations, functions, bread)
    return expansion.influence()


def influence(solved: SolvedEquations) -> Influence:
    """The influence values of the whitened coefficients."""
    identity = np.eye(len(solved.params))
    expansion = Linearisation(solved.equations, solved.nuisances, len(identity))
    for sign, part in solved.signed_parts:
        expansion.add_coefficients(part, sign * identity)
    return expansion.influence()
