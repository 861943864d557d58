"""The test of proportional hazards: whether coefficients drift with the event time's rank."""

import numpy as np
import pandas as pd

from atrl._core.arrays import matrix_root
from atrl._core.influence import Influence
from atrl._covariance.influence import Linearisation
from atrl._fitting.estimate import FittedModel
from atrl._post.hypotheses import hotelling_test


def proportional_hazards(fit: FittedModel) -> pd.DataFrame | None:
    """A robust score test for each term and for all, if the model has a time."""
    prepared = fit.prepared
    family = prepared.choices.family
    scores = []
    errors = []
    for solved in fit.repeats:
        expansion = Linearisation(solved.equations, solved.nuisances, len(solved.params))
        scores.append(np.zeros(len(solved.params)))
        for sign, part in solved.signed_parts:
            if (trend := family.trend_in_time(part)) is None:
                return None
            value, slope, functions = trend
            span = part.equations.span
            # Scaled by the inverse information, each score is free of the others' drift.
            bread = sign * prepared.to_original @ part.newton_step(span.T)
            expansion.add(part.equations, functions, bread)
            expansion.add_coefficients(part, -bread @ slope @ span)
            scores[-1] += bread @ value
        errors.append(expansion.influence())
    score = np.mean(scores, axis=0)
    root = matrix_root(Influence.average(errors).covariance())
    given = prepared.equations.given
    tested = np.setdiff1d(np.arange(len(score)), given.index if given else []).astype(int)
    spans = prepared.design.terms | {"all terms": (0, len(score))}
    df = min(sample.counts.df for sample in fit.encoded.samples)
    rows = {}
    for term, (start, stop) in spans.items():
        if len(at := tested[(start <= tested) & (tested < stop)]):
            statistic, pvalue = hotelling_test(score[at], root[at], df)
            rows[term] = [statistic, len(at), pvalue]
    return pd.DataFrame(rows.values(), list(rows), ["statistic", "df", "pvalue"])
