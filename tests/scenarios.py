"""Simulated studies in which invariance holds, for the coverage grid and its cells in the tests.

The borrowed covariate x confounds a drug that does nothing. The target's z is higher than the
source's, and x given z, the drug and the outcome model are the same in both.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd
import statsmodels.api as sm
from scipy.special import expit

import atrl

SLOPE = 0.5  # of x, in every family but the risk ratio's
FAMILIES = {
    "linear": None,
    "logistic": sm.families.Binomial(),
    "risk ratio": sm.families.Poisson(),
    "counts": sm.families.Poisson(),
    "over-dispersed": sm.families.Poisson(),
    "rates": sm.families.Poisson(),
    "Cox": None,
}
SHAPES = ["normal", "skewed", "binary", "two", "spread"]
# The source's and the target's: years of follow-up, rate of dropping out, and its slope in z.
FOLLOW_UP = {
    "equal": ((5, 0, 0), (5, 0, 0)),
    "source shorter": ((2, 0, 0), (8, 0, 0)),
    "target shorter": ((8, 0, 0), (2, 0, 0)),
    "source drops out": ((5, 0.4, 0), (5, 0, 0)),
    "target drops out": ((5, 0, 0), (5, 0.4, 0)),
    "source drops by z": ((5, 0.2, 1), (5, 0, 0)),
    "target drops by z": ((5, 0, 0), (5, 0.2, 1)),
    "age scale": ((4, 0, 0), (10, 0, 0)),
}
DESIGNS = ["one source", "survey", "subsample", "three sources"]


class Cell(NamedTuple):
    family: str
    shape: str = "normal"
    follow_up: str = "equal"
    design: str = "one source"

    @property
    def truth(self):
        return {"x": 0.25 if self.family == "risk ratio" else SLOPE, "drug": 0.0}


def every_cell():
    for family in FAMILIES:
        timed = [name for name in FOLLOW_UP if family == "Cox" or name != "age scale"]
        for follow_up in timed if family in ("rates", "Cox") else ["equal"]:
            for shape in SHAPES:
                yield from (Cell(family, shape, follow_up, design) for design in DESIGNS)


def covariates(rng, n, shape, centre):
    z = rng.normal(centre, size=n)
    e = rng.normal(size=n)
    drug = None
    if shape == "skewed":  # lognormal, up to the top of an assay's range
        x = np.minimum(np.exp(0.3 * z + 0.6 * e), 6) - 1
    elif shape == "binary":
        x = 1.0 * (rng.random(n) < expit(0.5 * z))
    elif shape == "spread":  # skewed too, and twice as wide among the treated
        drug = rng.random(n) < expit(0.3 * z)
        error = (np.minimum(rng.gamma(4, size=n), 12) - 4) / 2
        x = 0.3 * z + 0.5 * drug + (0.6 + 0.6 * drug) * error - 0.25
    else:
        x = 0.5 * z + e
    x2 = 0.4 * e + rng.gamma(4, size=n) / 2 - 2 if shape == "two" else np.zeros(n)
    if drug is None:
        drug = rng.random(n) < expit(x + 0.5 * x2 + 0.3 * z)
    return pd.DataFrame({"x": x, "x2": x2, "z": z, "drug": 1 * drug})


def with_times(rng, data, predictor, cell, role):
    """Cox models get a hazard that rises with time, and rates a constant one."""
    n = len(data)
    years, drop, by_z = FOLLOW_UP[cell.follow_up][role]
    spent = rng.exponential(size=n) / np.exp(predictor)
    lost = np.minimum(years, rng.exponential(size=n) / (drop * np.exp(by_z * data.z) + 1e-12))
    entry = np.zeros(n)
    onset = 10 * spent if cell.family == "rates" else 8 * spent ** (1 / 1.3)
    if cell.follow_up == "age scale":  # Gompertz from the age of 40, among those who lived to enter
        entry = rng.uniform(40, 70, n)
        onset = 40 + np.log1p(5 * spent) / 0.08
    time = np.minimum(onset, entry + lost)
    return data.assign(entry=entry, time=time, y=1 * (onset == time))[onset > entry]


def study(rng, n, cell, role):
    """One study's rows. The role is 0 for a source and 1 for the target."""
    size = n * (4 if cell.design == "survey" else 1) * (2 if cell.follow_up == "age scale" else 1)
    data = covariates(rng, size, cell.shape, 0.3 * role)
    predictor = cell.truth["x"] * (data.x - 0.6 * data.x2 + 0.6 * data.z)
    if cell.family in ("rates", "Cox"):
        data = with_times(rng, data, predictor, cell, role)
    elif cell.family == "linear":
        data["y"] = predictor + rng.normal(size=size)
    elif cell.family in ("logistic", "risk ratio"):
        risk = expit(predictor - 1) if cell.family == "logistic" else 0.18 * np.exp(predictor)
        data["y"] = 1 * (rng.random(size) < risk)
    else:
        frailty = rng.gamma(1.5, 1 / 1.5, size) if cell.family == "over-dispersed" else 1
        data["y"] = rng.poisson(1.5 * frailty * np.exp(predictor))
    if cell.design == "survey":  # high outcomes are oversampled, and PSUs differ in z
        chance = np.where(data.y > data.y.mean(), 0.5, 0.25)
        data = data.assign(weight=1 / chance)[rng.random(len(data)) < chance].head(n)
        rank = (data.z + rng.normal(0, 3, len(data))).rank(method="first") - 1
        return data.assign(psu=(rank * 60 // len(data)).astype(int))
    return data.head(n)


def model(rng, cell, n=2000, estimator=atrl.DR, **options):
    """Draw the studies, and make the model with its defaults."""
    borrowed = ["x", "x2"] if cell.shape == "two" else ["x"]
    outcome = "y"
    if cell.family == "Cox":
        outcome = "Surv(entry, time, y)" if cell.follow_up == "age scale" else "Surv(time, y)"
    if cell.family == "rates":
        options["exposure"] = "time"
    whole = study(rng, n, cell, 1)
    target = whole.drop(columns=["x", "x2"])
    if cell.design == "three sources":
        source = {name: study(rng, n // 2, cell, 0) for name in "ABC"}
    else:
        source = study(rng, n, cell, 0)
    if cell.design == "survey":
        design = atrl.SurveyDesign("weight", psu="psu")
        options |= {"source_design": design, "target_design": design}
    if cell.design == "subsample":
        chance = np.where(whole.y > whole.y.mean(), 0.6, 0.2)
        drawn = rng.random(len(whole)) < chance
        target = target.assign(chance=chance, **{v: whole[v].where(drawn) for v in borrowed})
        options["subsample"] = atrl.Subsample(borrowed, probability="chance")
    formula = f"{outcome} ~ drug + {' + '.join(borrowed)} + z"
    return estimator.from_formula(formula, source, target, family=FAMILIES[cell.family], **options)


def scored(results, cell):
    """Each quantity's error, and whether its interval covers the truth."""
    truth = pd.Series(cell.truth)
    ends = results.conf_int().loc[truth.index]
    covers = (ends[0] <= truth) & (truth <= ends[1])
    return pd.DataFrame({"error": results.params[truth.index] - truth, "covers": covers})
