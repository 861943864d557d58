"""Specification tests, for a further term that correlates with a model's residuals.

Each term is first made orthogonal to the model's own design, in the metric that removes
the effect of having estimated it. Its moment then has a plain design-based standard
error. The largest t is judged by Bonferroni's bound, which needs no more degrees of
freedom than one t does, and names the term to add.
"""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from itertools import islice

import numpy as np
import pandas as pd

from atrl._checks.columns import CheckColumns
from atrl._core.arrays import Array, gram
from atrl._fitting.estimate import FittedModel
from atrl._nuisance.imputer import ImputerFit, given
from atrl._nuisance.law import fitted_values
from atrl._nuisance.multinomial import indicators
from atrl._nuisance.normal import or_constant
from atrl._nuisance.ratio import balance_terms, fit_ratio
from atrl._post.hypotheses import two_sided

MIN_SUPPORT = 10  # a term that rests on fewer rows has no trustworthy standard error
Terms = Iterable[tuple[str, str, Array]]


@dataclass(frozen=True)
class _Moments:
    """A model whose (L, n) residuals should have mean zero against any term."""

    design: Array
    residuals: Array
    slopes: Array  # (L, L, n): minus the residuals' derivatives in the linear predictors
    weights: Array
    variance: Callable[[Array], float]  # of the weighted sum of (1, n) values
    people: Array  # in each of the source's rows, which come first

    def statistics(self, terms: Terms) -> Iterator[tuple[str, float]]:
        h, people = self.design, self.people
        slopes = self.slopes * self.weights
        bread = np.linalg.inv(np.block([[gram(h, s[None])[0] for s in row] for row in slopes]))
        for name, _, values in terms:
            g = values[: len(self.weights)]
            for level, row in enumerate(slopes):
                left = -(bread @ ((row * g) @ h.T).ravel()).reshape(len(row), -1) @ h
                left[level] += g
                squares = left[level, : len(people)] ** 2 * people
                in_model = squares.sum() < 1e-8 * (g[: len(people)] ** 2 @ people)
                if in_model or squares.sum() ** 2 < MIN_SUPPORT * (squares / people @ squares):
                    continue
                moment = (left * self.residuals).sum(axis=0)
                yield name, moment @ self.weights / np.sqrt(self.variance(moment[None]))


def _ratio_statistics(fit: FittedModel, columns: CheckColumns) -> Iterator[tuple[str, float]]:
    ratio = fit.nuisances.ratio
    assert ratio is not None
    first = fit.prepared.source
    second = fit.prepared.target
    if ratio.penalty:  # the test is of the terms, which shrinkage would make seem wrong
        exact = fit_ratio(first.rows, second.rows, fit.prepared.equations.weights, 0.0)
        ratio = exact if np.isfinite(exact.gap) else ratio
    source = first.sampling
    target = second.sampling
    n = len(first.rows)
    # Logistic residuals are bounded, so heavy weights do not distort the test. A summary
    # gives only the target's plain means.
    k = target.size / source.size if fit.encoded.moments is None else 0.0
    ours = balance_terms(ratio(first.rows.ratio), k, "source")
    with np.errstate(over="ignore"):
        theirs = balance_terms(ratio(second.rows.ratio), k, "target")
    residuals, slopes = (np.hstack(pair) for pair in zip(ours, theirs, strict=True))

    def variance(values: Array) -> float:
        return (source.covariance(values[:, :n]) + target.covariance(values[:, n:])).item()

    design = np.hstack([first.rows.ratio, second.rows.ratio])
    weights = np.concatenate([source.weights, target.weights])
    return _Moments(design, residuals, slopes[None], weights, variance, source.people).statistics(
        columns.terms()
    )


def _imputation_statistics(
    fit: FittedModel, columns: CheckColumns
) -> dict[str, list[tuple[str, float]]]:
    imputer = fit.nuisances.imputer
    assert imputer is not None
    chain = imputer if isinstance(imputer, ImputerFit) else imputer.categories
    if chain is not imputer:  # a baseline model is meant to go without the outcome
        columns = CheckColumns.of(fit.prepared, with_outcome=False)
    rows = fit.prepared.source.rows
    sampling = fit.prepared.source.sampling
    imputed = fit.prepared.imputed
    several = len(imputed.continuous) + len(imputed.stages) > 1

    def test(
        label: str, design: Array, residuals: Array, slopes: Array, terms: Terms
    ) -> list[tuple[str, float]]:
        moments = _Moments(
            design,
            residuals,
            slopes,
            sampling.weights,
            lambda v: sampling.covariance(v).item(),
            sampling.people,
        )
        return [
            (f"{name} (for {label})" if several else name, t)
            for name, t in moments.statistics(terms)
        ]

    found: dict[str, list[tuple[str, float]]] = {"imputation": []}
    for index, stage in enumerate(imputed.stages):
        design, p = chain.stage(rows, rows.codes[:index])
        p = p[0, 1:]
        slopes = p[:, None] * (np.eye(len(p))[..., None] - p)
        residuals = indicators(rows.codes[index], stage.size) - p
        found["imputation"] += test(stage.label, design, residuals, slopes, columns.terms())
    design = given(rows, rows.codes, chain.sizes)
    ones = np.ones((1, 1, len(rows)))
    if not isinstance(imputer, ImputerFit):
        own = imputer.continuous.regression.residuals(design, rows.x) if imputer.continuous else ()
        for quantity, e, size, _ in zip(imputed.continuous, *own, strict=True):
            for name, residuals in (("imputation", e), ("residual variance", size - 1)):
                more = test(quantity.label, design, residuals[None], ones, columns.terms())
                found.setdefault(name, []).extend(more)
        return found
    g = or_constant(rows.variance)
    for quantity, x, mean, sd in zip(
        imputed.continuous, rows.x, *fitted_values(imputer, rows), strict=True
    ):
        e = ((x - mean) / sd)[None]
        found["imputation"] += test(quantity.label, design, e / sd, ones / sd**2, columns.terms())
        terms = islice(columns.terms(), len(columns.names))  # no squares or products
        found.setdefault("residual variance", []).extend(
            test(quantity.label, g, e**2 - 1, ones, terms)
        )
    return found


def specification_tests(fit: FittedModel, columns: CheckColumns, df: float) -> pd.DataFrame:
    """A row for each parametric nuisance model."""
    nuisances = fit.nuisances
    found = {}
    if nuisances.ratio is not None:
        found["density ratio"] = list(_ratio_statistics(fit, columns))
    if nuisances.imputer is not None:
        found |= _imputation_statistics(fit, columns)
    rows = []
    for statistics in found.values():
        term, t = max(statistics, key=lambda pair: abs(pair[1]), default=("", np.nan))
        rows.append([term, t, len(statistics), np.minimum(len(statistics) * two_sided(t, df), 1)])
    return pd.DataFrame(rows, list(found), ["worst_term", "statistic", "terms_tested", "pvalue"])
