"""The one equation that the three estimators take their terms from.

::

    IW    mean_source[w phi]                              = 0
    IMP                                mean_target[psi]   = 0
    DR    mean_source[w (phi - psi)] + mean_target[psi]   = 0
"""

from collections.abc import Iterator
from dataclasses import dataclass

from atrl._core.arrays import Array, chunks
from atrl._core.problem import Problem, Rows
from atrl._equations.mixture import Component, components, observed
from atrl._nuisance.imputer import ImputerFit, fit_imputer
from atrl._nuisance.law import Cell, Imputer
from atrl._nuisance.ratio import RatioFit, fit_ratio


@dataclass(frozen=True)
class Nuisances:
    """The nuisance functions, and the parametric fits that they come from, if any."""

    w: Array | None = None  # (1, n) on the source rows; replicates evaluate `ratio` as they go
    law: Imputer | None = None
    ratio: RatioFit | None = None
    imputer: ImputerFit | None = None

    def ratio_on(self, rows: Rows, at: slice) -> Array:
        """Give w on a chunk of the source."""
        if self.w is not None:
            return self.w[:, at]
        assert self.ratio is not None
        return self.ratio(rows.ratio)


def fit_nuisances(
    problem: Problem, source: Array, target: Array, known: Nuisances, start: Nuisances
) -> Nuisances:
    """Fit whichever nuisance models the estimator uses and `known` does not hold."""
    w, law, ratio, imputer = known.w, known.law, known.ratio, known.imputer
    if problem.weighted and w is None:
        ratio = fit_ratio(problem, source, target, start.ratio)
        w = None if start.ratio else ratio(problem.source.ratio)
    if problem.imputed and law is None:
        law = imputer = fit_imputer(problem.source, problem.stage_sizes, source, start.imputer)
    return Nuisances(w, law, ratio, imputer)


@dataclass(frozen=True)
class Piece:
    """A chunk of one sample's term."""

    problem: Problem
    law: Imputer | None
    is_source: bool
    at: slice
    rows: Rows
    weights: Array  # (B, n): sampling weights, times w in the source

    def components(self) -> Iterator[tuple[int, Cell | None, Component]]:
        """Give the signed laws whose expected scores add up to each row's term."""
        if self.is_source:
            yield 1, None, observed(self.rows)
        if self.problem.imputed:
            assert self.law is not None
            for cell, component in components(self.rows, self.law, self.problem.basis):
                yield -1 if self.is_source else 1, cell, component


def pieces(problem: Problem, nuisances: Nuisances, source: Array, target: Array) -> Iterator[Piece]:
    """Walk through the estimator's terms, under (B, n) and (B, N) weights."""
    nodes = len(problem.basis.masses) if problem.imputed else 1
    width, law = len(source) * nodes * len(problem.source.u), nuisances.law
    if problem.weighted:
        for at in chunks(len(problem.source), width):
            rows = problem.source[at]
            yield Piece(problem, law, True, at, rows, source[:, at] * nuisances.ratio_on(rows, at))
    if problem.imputed:
        for at in chunks(len(problem.target), width):
            yield Piece(problem, law, False, at, problem.target[at], target[:, at])
