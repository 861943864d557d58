"""DR's coverage on stratified, clustered and informatively weighted samples.

    OMP_NUM_THREADS=1 python benchmarks/survey_coverage.py [NHANESraw.csv] [simulation] [nhanes]

Each sample has 15 strata of 2 PSUs, as a cycle of NHANES does. PSUs shift y, z and x, and
a person's chance of being sampled depends on y and on x.
"""

import warnings

import numpy as np
import pandas as pd
import statsmodels.api as sm
import statsmodels.formula.api as smf
from common import data_path, run_parts
from joblib import Parallel, delayed

import atrl

DRAWS = 1000
DESIGN = atrl.SurveyDesign(weights="w", strata="stratum", psu="psu")
FAMILIES = {"linear": sm.families.Gaussian(), "logistic": sm.families.Binomial()}


def population(rng, outcome, is_target, per_stratum=2, per_psu=200):
    psu = np.repeat(np.arange(15 * per_stratum), per_psu)
    stratum, effects = psu % 15, rng.normal(scale=0.2, size=(3, psu.max() + 1))[:, psu]
    z = 0.03 * (stratum - 7) + 0.3 * is_target + effects[0] + rng.normal(size=len(psu))
    y = 0.4 * z + 0.3 * is_target + effects[1] + rng.normal(size=len(psu))
    y = 1.0 * (y > 0.5) if outcome == "logistic" else y
    x = 0.5 * y - 0.3 * z + effects[2] + rng.normal(size=len(psu))
    return pd.DataFrame({"y": y, "x": x, "z": z, "stratum": stratum, "psu": psu})


def sample(rng, outcome, is_target):
    people = population(rng, outcome, is_target)
    chance = 0.15 + 0.35 * (people.y > 0.5) + 0.3 * ((people.x > 0) == (people.y > 0.5))
    return people.assign(w=1 / chance)[rng.random(len(people)) < chance]


def one_draw(outcome, truth, seed):
    rng = np.random.default_rng(seed)
    source, target = sample(rng, outcome, False), sample(rng, outcome, True).drop(columns="x")
    common = {
        "formula": "y ~ x + z",
        "source": source,
        "target": target,
        "family": FAMILIES[outcome],
    }
    model = atrl.DR.from_formula(**common, source_design=DESIGN, target_design=DESIGN)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", atrl.AtrlWarning)
        fits = {"design ignored": atrl.DR.from_formula(**common).fit(), "sandwich": model.fit()}
        fits["Rao-Wu"] = model.fit("bootstrap", n_boot=100, rng=rng)
    return [
        [
            outcome,
            name,
            term,
            fit.params[term] - truth[term],
            fit.bse[term],
            low < truth[term] < high,
        ]
        for name, fit in fits.items()
        for term, (low, high) in fit.conf_int()[1:].iterrows()
    ]


def simulation():
    rows = []
    for outcome, family in FAMILIES.items():
        everyone = population(np.random.default_rng(10**6), outcome, True, 200_000, 1)
        truth = smf.glm("y ~ x + z", everyone, family=family).fit().params
        draws = Parallel(-1)(delayed(one_draw)(outcome, truth, seed) for seed in range(DRAWS))
        rows += [row for draw in draws for row in draw]
    table = pd.DataFrame(rows, columns=["outcome", "errors", "term", "error", "se", "covered"])
    figures = {
        "bias": ("error", "mean"),
        "sd": ("error", "std"),
        "mean_se": ("se", "mean"),
        "coverage": ("covered", "mean"),
    }
    print(
        table.groupby(["outcome", "errors", "term"], sort=False).agg(**figures).round(3).to_string()
    )


def nhanes():
    """The adults of two cycles. With no ratio terms, IW is a plain survey regression."""
    data = pd.read_csv(data_path()).eval("adult = Age >= 20")
    early, late = (data[data.SurveyYr == cycle] for cycle in ("2009_10", "2011_12"))
    design = atrl.SurveyDesign("WTMEC2YR", "SDMVSTRA", "SDMVPSU", domain="adult")
    options = {"source_design": design, "target_design": design}
    formula = "BMI ~ DirectChol + Age + Sex"
    plain = atrl.IW.from_formula(
        formula, late, early, unmeasured="DirectChol", density_ratio="1", **options
    ).fit()
    print(pd.DataFrame({"estimate": plain.params, "std_err": plain.bse}))
    target = early.drop(columns="Testosterone")
    formula = "BMI ~ Testosterone + Age + Sex"
    print(atrl.DR.from_formula(formula, late, target, **options).fit().summary())


if __name__ == "__main__":
    run_parts(simulation, *([nhanes] if data_path() else []))
