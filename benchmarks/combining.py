"""Coverage of margins and checks with several sources, a subsample or pooled imputations.

    OMP_NUM_THREADS=1 python benchmarks/combining.py [design ...]

In each study x has the slope 0.6 + delta on a binary y. The truth is the unmasked logistic
regression on 400,000 rows with the target's delta. Studies have 800 rows.
"""

from functools import partial, wraps

import numpy as np
import pandas as pd
import statsmodels.api as sm
import statsmodels.formula.api as smf
from common import heard, run_parts
from scipy.special import expit

import atrl

FORMULA = "y ~ x + z"
GRID = np.linspace(-0.6, 0.6, 9)
ENDS = ["ci_lower", "ci_upper"]


def study(rng, delta=0.0, rows=800, centre=0.0):
    z = centre + rng.normal(size=rows)
    y = 1 * (rng.random(rows) < expit(-0.8 + 0.6 * z))
    return pd.DataFrame({"y": y, "z": z, "x": (0.6 + delta) * y + 0.3 * z + rng.normal(size=rows)})


def target_of(rng, delta=0.0, rows=800):
    return study(rng, delta, rows, centre=0.3)


def truths(delta):
    target = target_of(np.random.default_rng(1), delta, 400_000)
    fit = smf.logit(FORMULA, target).fit(disp=0)
    values = {"coefficient": fit.params["x"]}
    for name in "xz":
        low, high = (fit.predict(target.assign(**{name: value})).mean() for value in (0, 1))
        values |= {f"{name} risk": high, f"{name} difference": high - low}
        values[f"{name} ratio"] = high / low
    risk = fit.predict(target)
    return values | {"x slope": (risk * (1 - risk)).mean() * fit.params["x"]}


TRUTHS = pd.DataFrame([truths(delta) for delta in GRID])


def held(ends, delta=0.0):
    return {k: low <= np.interp(delta, GRID, TRUTHS[k]) <= high for k, (low, high) in ends.items()}


def effects(fit):
    ends = {"coefficient": fit.conf_int().loc["x"]}
    for name in "xz":
        margins = fit.margins(name, at=[0, 1])
        tables = {"risk": margins.means, "difference": margins.differences, "ratio": margins.ratios}
        ends |= {f"{name} {kind}": table.loc[1, ENDS] for kind, table in tables.items()}
    return ends | {"x slope": fit.get_margeff().summary_frame().loc["x"].iloc[-2:]}


def model(source, target, **options):
    return atrl.DR.from_formula(FORMULA, source, target, family=sm.families.Binomial(), **options)


def near(table, truth):
    return (abs(table["delta"] - truth) < 1.96 * table["std_err"]).mean()


def sources_that_differ(rng):
    own, *others = rng.normal(0, 0.15, 6)
    sources = {k: study(rng, delta) for k, delta in enumerate(others)}
    return held(effects(model(sources, target_of(rng, own), unmeasured="x").fit()), own)


def sources_alike(rng):
    sources = {k: study(rng) for k in range(3)}
    ready = model(sources, target_of(rng), unmeasured="x")
    boot = ready.fit("bootstrap", n_boot=100, rng=rng, heterogeneity="none")
    found = held({"coefficient": boot.conf_int().loc["x"]})
    return held(effects(ready.fit(heterogeneity="none"))) | {"bootstrap": found["coefficient"]}


def sources_all_shifted(rng):
    sources = {k: study(rng).assign(half=np.arange(800) % 2) for k in range(3)}
    target = target_of(rng, 0.3)
    fit = model(sources, target, unmeasured="x").fit(heterogeneity="none")
    return {
        "sensitivity": held({"coefficient": fit.sensitivity(0.3).conf_int("x").iloc[0]}, 0.3)[
            "coefficient"
        ],
        "validate": near(fit.validate(target).deltas, 0.3),
        "validate along z": near(fit.validate(target, along="z").deltas, 0),
        "backtest along z": near(fit.backtest("half", along="z").deltas, 0),
    }


def subsample_and_shifted_source(rng):
    target = target_of(rng, 0.3)
    target["x"] = target.x.where(rng.random(len(target)) < 0.3)
    source, found = study(rng), {}
    for borrow in ("full", "adaptive"):
        fit = model(source, target, subsample=atrl.Subsample("x", borrow=borrow)).fit()
        ends = {"coefficient": fit.sensitivity(0.3).conf_int("x").iloc[0]}
        found[f"sensitivity, {borrow}"] = held(ends, 0.3)["coefficient"]
    return found


def imputed(frame, rng):
    """Draw z from its Bayesian linear regression on the other columns."""
    gaps = frame.z.isna()
    design = sm.add_constant(frame.drop(columns="z"))
    fit = sm.OLS(frame.z[~gaps], design[~gaps]).fit()
    inflation = fit.df_resid / rng.chisquare(fit.df_resid)
    params = rng.multivariate_normal(fit.params, inflation * fit.cov_params())
    draws = rng.normal(design @ params, np.sqrt(inflation * fit.scale))
    return frame.assign(z=frame.z.where(~gaps, draws))


def five_imputations(rng):
    frames = study(rng), target_of(rng).drop(columns="x")
    frames = [f.assign(z=f.z.where(rng.random(len(f)) > 0.2 + 0.2 * f.y)) for f in frames]
    fits = [model(*(imputed(frame, rng) for frame in frames)).fit() for _ in range(5)]
    return held(effects(atrl.pool_imputations(fits)))


def cohort(rng, dropout):
    x, z = rng.normal(size=(2, 800))
    time = rng.exponential(8 / np.exp(0.7 * x + 0.3 * z))
    end = np.minimum(rng.exponential(dropout, 800), 5)
    return pd.DataFrame({"x": x, "z": z, "time": np.minimum(time, end), "event": 1 * (time <= end)})


def cox_validation(rng):
    found = {}
    for name, dropout in {"equal follow-up": 20, "source drops out": 3}.items():
        source, target = cohort(rng, dropout), cohort(rng, 20)
        fit = atrl.DR.from_formula("Surv(time, event) ~ x + z", source, target, unmeasured="x")
        check = fit.fit().validate(target)
        wald, kolmogorov = check.tests.pvalue > 0.05
        found |= {f"{name}: delta": near(check.deltas, 0), f"{name}: Wald accepts": wald}
        found[f"{name}: Kolmogorov-Smirnov accepts"] = kolmogorov
    return found


def coverage(design, draws=300):
    @wraps(design)
    def report():
        each = [heard(partial(design, np.random.default_rng(seed)))[0] for seed in range(draws)]
        print(design.__name__, pd.DataFrame(each).mean().round(3).to_string(), sep="\n", flush=True)

    return report


if __name__ == "__main__":
    several = [sources_that_differ, sources_alike, sources_all_shifted]
    run_parts(
        *map(coverage, [*several, subsample_and_shifted_source, five_imputations, cox_validation])
    )
