"""Simulated studies in which invariance holds, for the coverage grid and its cells in the tests.

The borrowed covariate x confounds a drug that does nothing. The target's z is higher than the
source's, and x given z, the drug and the outcome model are the same in both.
"""

from functools import cache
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
    "counts over time": sm.families.Poisson(),  # whose events do not end the follow-up
    "rates": sm.families.Poisson(),
    "Cox": None,
    "tied times": None,  # in half years, with Efron's rule
    "competing": None,  # with another event, which x makes likelier too
    "drug starts later": None,  # sooner in those with a high x
}
SURVIVAL = list(FAMILIES)[-4:]
HORIZON = 1.5  # years, by which a survival model's risk difference is taken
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
RISK_CELLS = {(name, "one source") for name in FOLLOW_UP if name != "age scale"}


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
        if family in SURVIVAL[1:]:  # these vary one thing at a time
            yield from (Cell(family, follow_up=name) for name in timed)
            yield from (Cell(family, shape, "target drops out") for shape in SHAPES[1:4])
            yield from (Cell(family, "normal", "source drops out", name) for name in DESIGNS[1:])
            continue
        if family == "counts over time":
            yield from (Cell(family, shape, name) for name in timed for shape in SHAPES[:3])
            yield from (
                Cell(family, "two", name, own) for name in timed[1:3] for own in DESIGNS[1:]
            )
            continue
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


def time_until_lost(rng, data, cell, role):
    years, drop, by_z = FOLLOW_UP[cell.follow_up][role]
    rate = drop * np.exp(by_z * data.z) + 1e-12
    return np.minimum(years, rng.exponential(size=len(data)) / rate)


def with_times(rng, data, predictor, cell, role):
    """Cox models get a hazard that rises with time, and rates a constant one."""
    n = len(data)
    spent = rng.exponential(size=n) / np.exp(predictor)
    lost = time_until_lost(rng, data, cell, role)
    entry = np.zeros(n)
    onset = 10 * spent if cell.family == "rates" else 8 * spent ** (1 / 1.3)
    if cell.follow_up == "age scale":  # Gompertz from the age of 40, among those who lived to enter
        entry = rng.uniform(40, 70, n)
        onset = 40 + np.log1p(5 * spent) / 0.08
    other = np.inf
    if cell.family == "competing":
        other = 6 * rng.exponential(size=n) / np.exp(0.7 * data.x)
    if cell.family == "tied times":  # seen at the next visit, if she comes to it
        onset, lost = np.ceil(2 * onset) / 2, np.floor(2 * lost) / 2
    time = np.minimum(np.minimum(onset, entry + lost), other)
    data = data.assign(entry=entry, time=time, y=1 * (onset == time), other=1 * (other == time))
    return data[onset > entry]


def in_spells(rng, data):
    """Rows before and after each person starts the drug. A fifth of its users begin with it."""
    begins = 4 * rng.exponential(size=len(data)) / np.exp(data.x + 0.5 * data.x2)
    begins = begins.where((data.drug == 0) | (rng.random(len(data)) > 0.2), 0)
    data = data.assign(person=np.arange(len(data)), start=0.0, stop=data.time)
    before = data.assign(
        drug=0, stop=np.minimum(begins, data.time), y=data.y * (begins > data.time)
    )
    rows = pd.concat([before, data.assign(drug=1, start=begins)]).query("stop > start")
    return rows.sort_values(["person", "start"], ignore_index=True)


def cut(rows, step):
    """Cut start-stop rows at every multiple of a step."""
    first = np.floor(rows.start / step).to_numpy()
    counts = (np.ceil(rows.stop / step) - first).astype(int).to_numpy()
    long = rows.iloc[np.repeat(np.arange(len(rows)), counts)]
    k = np.repeat(first - np.cumsum(counts) + counts, counts) + np.arange(len(long))
    start, stop = np.maximum(long.start, k * step), np.minimum(long.stop, (k + 1) * step)
    return long.assign(start=start, stop=stop, y=long.y * (stop == long.stop)).reset_index(
        drop=True
    )


def study(rng, n, cell, role):
    """One study's rows. The role is 0 for a source and 1 for the target."""
    size = n * (4 if cell.design == "survey" else 1) * (2 if cell.follow_up == "age scale" else 1)
    data = covariates(rng, size, cell.shape, 0.3 * role)
    predictor = cell.truth["x"] * (data.x - 0.6 * data.x2 + 0.6 * data.z)
    if cell.family in ("rates", *SURVIVAL):
        data = with_times(rng, data, predictor, cell, role)
    elif cell.family == "counts over time":
        data["time"] = time_until_lost(rng, data, cell, role)
        data["y"] = rng.poisson(0.3 * data.time * np.exp(predictor))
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
        data = data.assign(psu=(rank * 60 // len(data)).astype(int))
    data = data.head(n)
    if cell.design == "subsample" and role:
        data = data.assign(chance=np.where(data.y > data.y.mean(), 0.6, 0.2))
        data["drawn"] = rng.random(len(data)) < data.chance
    return in_spells(rng, data) if cell.family == "drug starts later" else data


def model(rng, cell, n=2000, estimator=atrl.DR, **options):
    """Draw the studies, and make the model with its defaults."""
    borrowed = ["x", "x2"] if cell.shape == "two" else ["x"]
    outcome = "y"
    if cell.family in SURVIVAL:
        outcome = "Surv(entry, time, y)" if cell.follow_up == "age scale" else "Surv(time, y)"
    if cell.family == "drug starts later":
        outcome, options["id"] = "Surv(start, stop, y)", "person"
    options |= {
        "counts over time": {"exposure": "time"},
        "rates": {"exposure": "time"},
        "tied times": {"ties": "efron"},
        "competing": {"competing": "other"},
    }.get(cell.family, {})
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
        target = target.assign(**{name: whole[name].where(whole.drawn) for name in borrowed})
        options["subsample"] = atrl.Subsample(borrowed, probability="chance")
    formula = f"{outcome} ~ drug + {' + '.join(borrowed)} + z"
    return estimator.from_formula(formula, source, target, family=FAMILIES[cell.family], **options)


@cache
def true_risk_difference(family, shape):
    """The risk by the horizon if everyone in the target had an x of 1, less that at 0."""
    people = covariates(np.random.default_rng(0), 200_000, shape, 0.3)
    relative = np.exp(SLOPE * 0.6 * (people.z - people.x2)).to_numpy()[:, None]
    times = np.linspace(0, HORIZON, 61)

    def risk(x):
        own = -np.expm1(-relative * np.exp(SLOPE * x) * (times / 8) ** 1.3).mean(axis=0)
        other = np.exp(0.7 * x) / 6 * (family == "competing")
        return np.diff(own) @ np.exp(-other * (times[1:] + times[:-1]) / 2)

    return risk(1) - risk(0)


def scored(results, cell):
    """Each quantity's error, and whether its interval covers the truth."""
    truth = dict(cell.truth)
    table = results.conf_int().assign(estimate=results.params).loc[list(truth)]
    # Every further quantity costs as much as the fit, so the Cox cells with one source have it.
    if cell.family in SURVIVAL[1:] or (cell.family == "Cox" and cell[2:] in RISK_CELLS):
        variable = "drug" if cell.family == "drug starts later" else "x"
        row = results.margins(variable, [0, 1], time=HORIZON).differences.iloc[1]
        table.loc["risk difference"] = row.ci_lower, row.ci_upper, row.estimate
        truth["risk difference"] = variable == "x" and true_risk_difference(*cell[:2])
    truth = pd.Series(truth, dtype=float)
    covers = (table[0] <= truth) & (truth <= table[1])
    return pd.DataFrame({"error": table.estimate - truth, "covers": covers})
