"""Influence values of the stacked system of the regression and its nuisance models.

With U the estimating equation, J minus its derivative in the coefficients, and s and I a
nuisance model's scores and information, row i's influence value is::

    J^-1 (U_i + dU/d eta I_eta^-1 s_eta,i + dU/d gamma I_gamma^-1 s_gamma,i)
"""

from collections.abc import Iterator, Sequence
from functools import cached_property

import numpy as np

from atrl._core.arrays import Array, chunks
from atrl._core.influence import Influence
from atrl._core.rows import Rows
from atrl._covariance.row_terms import add_slopes, row_terms
from atrl._covariance.shifted import slope_through_shift
from atrl._equations.blocks import expand_to_design
from atrl._equations.family import EstimatingEquations, RowFunction, SolvedEquations
from atrl._equations.terms import Nuisances, WeightedChunk, weighted_chunks
from atrl._families.glm import GeneralisedLinear
from atrl._nuisance.compatible import CompatibleFit
from atrl._nuisance.imputer import ImputerFit
from atrl._nuisance.ratio import Role


class Linearisation:
    """The first-order expansion of a sum of terms ``bread @ E*[f]``, under one set of nuisances."""

    def __init__(self, equations: EstimatingEquations, nuisances: Nuisances, size: int) -> None:
        self.samples = equations.samples
        self.nuisances = nuisances
        self.size = size
        self.by_ratio = np.zeros((size, len(equations.source.rows.ratio)))
        self.by_imputer = np.zeros((size, nuisances.imputer.size if nuisances.imputer else 0))
        self.given = equations.given
        self.by_given = np.zeros((size, len(self.given.index) if self.given else 0))

    @cached_property
    def values(self) -> dict[Role, Array]:
        """Each row's sum of the terms that were added."""
        # Memory from np.zeros is mapped twice if it is read before it is written.
        return {role: np.full((self.size, len(s.rows)), 0.0) for role, s in self.samples.items()}

    def terms(
        self, equations: EstimatingEquations, functions: Sequence[RowFunction], bread: Array
    ) -> Iterator[tuple[WeightedChunk, RowFunction, Array, Array | None]]:
        """Each row's U, not yet expanded to the design, and any part of it that needs no x.

        The derivatives of ``bread @ E*[f]`` in the nuisance models are added on the way.
        """
        nuisances = self.nuisances
        by_ratio = np.zeros((bread.shape[1], self.by_ratio.shape[1]))
        by_imputer = np.zeros((bread.shape[1], self.by_imputer.shape[1]))
        for chunk in weighted_chunks(equations, nuisances, equations.weights):
            w = nuisances.ratio_on(chunk.rows, chunk.at) if chunk.role == "source" else 1
            has_ratio = chunk.role == "source" and nuisances.ratio is not None
            signed = -chunk.weights if chunk.is_correction else chunk.weights
            for function in functions:
                term, slopes = row_terms(chunk, function, nuisances.imputer)
                add_slopes(by_imputer, chunk, function, slopes, signed)
                by_imputer += slope_through_shift(chunk, function, nuisances.imputer, len(by_ratio))
                if has_ratio:
                    weighted = term * chunk.weights
                    by_ratio += function.design_products(chunk, weighted, chunk.rows.ratio)
                known = function.observed_part(chunk)
                if known is not None and has_ratio:
                    by_ratio += (known * chunk.weights) @ chunk.rows.ratio.T
                yield chunk, function, term * w, None if known is None else known * w
        self.by_ratio += bread @ by_ratio
        self.by_imputer += bread @ by_imputer

    def add(
        self, equations: EstimatingEquations, functions: Sequence[RowFunction], bread: Array
    ) -> None:
        """Add ``bread @ E*[f]``, where f is the sum of the functions."""
        for chunk, function, term, known in self.terms(equations, functions, bread):
            whole = function.expand_to_design(chunk, term)
            whole = whole if known is None else whole + known
            self.values[chunk.role][:, chunk.at] += bread @ whole

    def add_coefficients(self, solved: SolvedEquations, matrix: Array) -> None:
        """Add a matrix times the whitened coefficients that solve one equation."""
        equations = solved.equations
        bread = matrix @ solved.newton_step(equations.span.T)
        self.add(equations, equations.family.row_terms(solved), bread)
        if equations.given:
            self.by_given += matrix @ equations.given.slope(solved.information)

    @cached_property
    def _ratio_effect(self) -> Array:
        ratio = self.nuisances.ratio
        assert ratio is not None and ratio.information is not None
        return np.linalg.solve(ratio.information.T, self.by_ratio.T).T

    @cached_property
    def _imputer_effect(self) -> Array:
        imputer, source = self.nuisances.imputer, self.samples["source"]
        assert isinstance(imputer, ImputerFit)
        information = imputer.information(source.rows, source.weights)
        return np.linalg.solve(information.T, self.by_imputer.T).T

    def add_scores(self, role: Role, rows: Rows, values: Array) -> None:
        """Add the nuisance models' scores to some rows' values, once every term is in."""
        ratio, imputer = self.nuisances.ratio, self.nuisances.imputer
        if ratio is not None:
            values += self._ratio_effect @ ratio.scores(rows.ratio, role)
        if role == "source" and isinstance(imputer, ImputerFit) and self.by_imputer.any():
            for part in chunks(len(rows), imputer.size // 16):
                values[:, part] += self._imputer_effect @ imputer.scores(rows[part])

    def influence(self) -> Influence:
        """The sum's influence values, with the estimation of the nuisance models."""
        imputer, values = self.nuisances.imputer, self.values
        for role, sample in self.samples.items():
            for at in chunks(len(sample.rows), self.size, least=1024):
                self.add_scores(role, sample.rows[at], values[role][:, at])
        if isinstance(imputer, CompatibleFit) and self.by_imputer.any():
            reached = [*values.values(), self.by_given]
            imputer.add_influence(self.by_imputer, self.samples["source"], reached)
        source, target = (Influence.of(s, values[role], True) for role, s in self.samples.items())
        for name in source.weighted.keys() & target.weighted.keys():  # a sum with no third array
            target.weighted[name] += source.weighted.pop(name)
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


def covariance_by_sample(solved: SolvedEquations) -> dict[str, Array]:
    """Each sample's part of the whitened coefficients' covariance.

    Where it is a sum over rows, the influence values are formed a chunk at a time, and not kept.
    """
    equations, nuisances = solved.equations, solved.nuisances
    samples = equations.samples
    if (
        len({s.name for s in samples.values() if s.sampling.has_independent_rows}) < 2
        or not isinstance(equations.family, GeneralisedLinear)
        or isinstance(nuisances.imputer, CompatibleFit)
        or solved.parts
        or equations.given
    ):
        return influence(solved).covariance_by_sample()
    expansion = Linearisation(equations, nuisances, len(solved.params))
    bread = solved.newton_step(equations.span.T)
    width = 1 + len(equations.source.rows.u)
    terms = {role: np.full((width, len(s.rows)), 0.0) for role, s in samples.items()}
    for chunk, _, term, _ in expansion.terms(equations, equations.family.row_terms(solved), bread):
        terms[chunk.role][:, chunk.at] += term

    def values(role: Role) -> Iterator[tuple[slice, Array]]:
        for at in chunks(len(samples[role].rows), len(bread), least=1024):
            rows = samples[role].rows[at]
            own = bread @ expand_to_design(rows, terms[role][:, at])
            expansion.add_scores(role, rows, own)
            yield at, own

    return {s.name: s.sampling.covariance_of_chunks(values(role)) for role, s in samples.items()}
