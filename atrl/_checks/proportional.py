"""The test of proportional hazards: whether coefficients drift with the event time's rank."""

import numpy as np
import pandas as pd

from atrl._core.arrays import matrix_root
from atrl._core.influence import Influence
from atrl._covariance.influence import influence, influence_of_mean
from atrl._fitting.estimate import FittedModel
from atrl._post.hypotheses import hotelling_test


def proportional_hazards(fit: FittedModel) -> pd.DataFrame | None:
    """Give a robust score test for each term and for all, if the model has a time."""
    prepared = fit.prepared
    family = prepared.choices.family
    scores = []
    errors = []
    for solved in fit.repeats:
        trend = family.trend_in_time(solved)
        if trend is None:
            return None
        value, slope, functions = trend
        equations = solved.equations
        # Scaled by the inverse information, each coefficient's score is free of the others' drift.
        bread = prepared.to_original @ np.linalg.solve(solved.information, equations.span.T)
        direct = influence_of_mean(equations, solved.nuisances, functions, bread)
        errors.append(direct - (bread @ slope @ equations.span) @ influence(solved))
        scores.append(bread @ value)
    score = np.mean(scores, axis=0)
    root = matrix_root(Influence.average(errors).covariance())
    spans = prepared.design.terms | {"all terms": (0, len(score))}
    df = min(sample.counts.df for sample in fit.encoded.samples)
    rows = []
    for start, stop in spans.values():
        statistic, pvalue = hotelling_test(score[start:stop], root[start:stop], df)
        rows.append([statistic, stop - start, pvalue])
    return pd.DataFrame(rows, list(spans), ["statistic", "df", "pvalue"])
