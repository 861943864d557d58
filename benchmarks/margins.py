"""Coverage of adjusted risks, their contrasts and a dose-response curve.

    OMP_NUM_THREADS=1 python benchmarks/margins.py

One population of 4,000 is split by its outcome and z, so the target is no random sample of it.
The truth is the same quantity from a logistic regression on two million unmasked target rows.
"""

import numpy as np
import pandas as pd
import statsmodels.api as sm
import statsmodels.formula.api as smf
from common import heard, save
from scipy.special import expit

import atrl

FORMULA = "y ~ x + I(x**2) + smoker + z"


def samples(rng, rows):
    z = rng.normal(size=rows)
    smoker = 1 * (rng.random(rows) < expit(0.4 * z))
    x = 0.4 * z + 0.5 * smoker + rng.normal(size=rows)
    y = 1 * (rng.random(rows) < expit(-1.2 + 0.4 * x + 0.1 * x**2 + 0.5 * smoker + 0.3 * z))
    data = pd.DataFrame({"y": y, "x": x, "z": z, "smoker": smoker})
    in_target = rng.random(rows) < expit(0.5 * z + 0.5 * y - 0.2)
    return data[~in_target], data[in_target]


def truths():
    _, target = samples(np.random.default_rng(12345), 4_000_000)
    fit = smf.logit(FORMULA, target).fit(disp=0)
    b = fit.params
    values = {}
    for name in ("smoker", "x"):
        low, high = (fit.predict(target.assign(**{name: value})).mean() for value in (0, 1))
        values |= {(name, "risk"): high, (name, "difference"): high - low}
        values[name, "ratio"] = high / low
    risk = fit.predict(target)
    values["z", "slope"] = (risk * (1 - risk)).mean() * b["z"]
    values["x", "curve"] = np.exp(2 * b["x"] + 4 * b["I(x ** 2)"])
    return pd.Series(values)


def intervals(fit):
    ends = {}
    for name in ("smoker", "x"):
        margins = fit.margins(name, at=[0, 1])
        tables = {"risk": margins.means, "difference": margins.differences, "ratio": margins.ratios}
        for kind, table in tables.items():
            ends[name, kind] = table.loc[1, ["ci_lower", "ci_upper"]].to_numpy()
    slopes, _ = heard(fit.get_margeff)
    ends["z", "slope"] = slopes.summary_frame().loc["z"].to_numpy()[-2:]
    curve = fit.dose_response("x", at=[0, 2], reference=0).table
    ends["x", "curve"] = curve.loc[2, ["ci_lower", "ci_upper"]].to_numpy()
    return pd.DataFrame(ends).T


def coverage(draws=400):
    truth = truths()
    covered = []
    for seed in range(draws):
        frames = samples(np.random.default_rng(seed), 4000)
        model = atrl.DR.from_formula(
            FORMULA, *frames, family=sm.families.Binomial(), unmeasured="x"
        )
        ends = intervals(heard(model.fit)[0]).loc[truth.index]
        covered.append(truth.between(ends[0], ends[1]))
    table = pd.DataFrame({"truth": truth, "coverage": pd.concat(covered, axis=1).mean(axis=1)})
    save(table.reset_index(names=["variable", "quantity"]), "margins")


if __name__ == "__main__":
    coverage()
