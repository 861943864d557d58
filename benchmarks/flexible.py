"""Bias and coverage with flexible nuisance models, at 2,000 rows.

OMP_NUM_THREADS=1 python benchmarks/flexible.py [part ...]

The parts are auto, penalised, other_shapes, learners and learners_elsewhere. The fourth writes
docs/figures/learners.csv. JOBS in the environment sets the number of workers.
"""

import os
import warnings
from functools import partial

import numpy as np
import pandas as pd
import statsmodels.formula.api as smf
from common import run_parts, save
from joblib import Parallel, delayed
from sklearn.ensemble import (
    HistGradientBoostingClassifier,
    HistGradientBoostingRegressor,
    RandomForestClassifier,
    RandomForestRegressor,
)
from sklearn.linear_model import LogisticRegression, Ridge
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import PolynomialFeatures, SplineTransformer

import atrl
from atrl.simulation import run_study

JOBS = int(os.environ.get("JOBS", -1))

IMPUTERS = {"linear": {}, "auto": {"imputation": atrl.AutoImputer()}}
SHAPES = {
    "line": lambda y, z, e: 0.6 * y - 0.5 * z + 0.5 * e,
    "curve": lambda y, z, e: 0.6 * y + np.sin(2 * z) + 0.5 * e,
    "saturation": lambda y, z, e: 1.5 * np.tanh(1.5 * y) - 0.5 * z + 0.5 * e,
    "threshold": lambda y, z, e: 0.6 * y + 1.5 * (z > 0.5) + 0.5 * e,
    "heteroskedastic": lambda y, z, e: 0.6 * y - 0.5 * z + 0.5 * np.exp(0.5 * z) * e,
    "varying slope": lambda y, z, e: 0.6 * y + y * np.tanh(2 * z) + 0.5 * e,
}


def splines(last):
    basis = SplineTransformer(n_knots=3, degree=2, extrapolation="linear")
    return make_pipeline(basis, PolynomialFeatures(interaction_only=True), last)


def in_both_roles(regressor, classifier):
    return {
        "imputation": atrl.LearnedImputer(regressor),
        "density_ratio": atrl.LearnedRatio(classifier),
    }


LEARNERS = {
    "linear": {},
    "splines": in_both_roles(splines(Ridge(alpha=1e-4)), splines(LogisticRegression(max_iter=500))),
    "boosting": in_both_roles(HistGradientBoostingRegressor(), HistGradientBoostingClassifier()),
    "forest": in_both_roles(RandomForestRegressor(), RandomForestClassifier()),
}


def dr(options, source, target, rng):
    return atrl.DR.from_formula("y ~ x + z", source, target, **options).fit(rng=rng)


def in_the_four_configurations(models, n_draws):
    estimators = {name: partial(dr, options) for name, options in models.items()}
    studies = {
        c: run_study(c, estimators=estimators, n_draws=n_draws, rng=0, n_jobs=JOBS)
        for c in ("I", "II", "III", "IV")
    }
    table = pd.concat(studies, names=["configuration"]).drop("Intercept", level="term")
    print(table.round(4).to_string(), flush=True)
    return table


def auto():
    in_the_four_configurations(IMPUTERS, 1000)


def penalised():
    ratio = {"density_ratio": atrl.TiltingRatio(penalty="auto")}
    in_the_four_configurations({name: ratio | own for name, own in IMPUTERS.items()}, 500)


def learners(n_draws=80):
    table = in_the_four_configurations(LEARNERS, n_draws).reset_index()
    table = table.assign(learner=table.estimator, draws=n_draws - table.failed)
    columns = ["learner", "configuration", "term", "bias", "rmse", "coverage", "draws"]
    save(table[columns], "learners", show=False)


def shaped(shape, size, seed):
    """Draw both samples, with a selection that the default density ratio gets wrong."""
    rng = np.random.default_rng(seed)
    y, z, e = rng.normal(size=(3, size))
    data = pd.DataFrame({"y": y, "x": SHAPES[shape](y, z, e), "z": z})
    in_target = rng.logistic(size=size) < -1 + 0.4 * y + 0.5 * z + 0.25 * z**2 - 0.3 * y * z
    return data[~in_target], data[in_target]


def errors_and_coverage(models, shape, truth, seed):
    source, target = shaped(shape, 2000, seed)
    rows = []
    for name, options in models.items():
        with warnings.catch_warnings(record=True) as seen:
            warnings.simplefilter("always", atrl.AtrlWarning)
            fit = dr(options, source, target.drop(columns="x"), seed)
        for term, error in (fit.params - truth)[1:].items():
            covered = abs(error) < 1.96 * fit.bse[term]
            rows.append([shape, name, term, error, error**2, covered, bool(seen)])
    return rows


def other_shapes(models=IMPUTERS, shapes=SHAPES, n_draws=500):
    rows = []
    for shape in shapes:
        target = shaped(shape, 10_000_000, 10**6)[1]
        truth = np.linalg.lstsq(target.assign(one=1)[["one", "x", "z"]], target.y, rcond=None)[0]
        draws = Parallel(JOBS)(
            delayed(errors_and_coverage)(models, shape, truth, seed) for seed in range(n_draws)
        )
        rows += [row for draw in draws for row in draw]
    columns = ["shape", "model", "term", "bias", "rmse", "coverage", "warned"]
    table = pd.DataFrame(rows, columns=columns).groupby(columns[:3], sort=False).mean()
    print(table.assign(rmse=table.rmse**0.5).round(3).to_string(), flush=True)


def masked_nhanes(models, n_draws):
    """Split 2,000 people by age and BMI, so that invariance holds, and mask one variable."""
    people = atrl.datasets.load_nhanes().dropna(subset=["bmi", "hba1c", "hdl", "age", "sex"])
    rows = []
    for seed in range(n_draws):
        rng = np.random.default_rng(seed)
        data = people.sample(2000, random_state=rng)
        age = (data.age - 50) / 18
        in_target = rng.logistic(size=2000) < -1 + 0.4 * age**2 + 0.04 * (data.bmi - 30)
        x = ("hba1c", "hdl")[seed % 2]
        formula = f"bmi ~ {x} + age + sex"
        known = smf.ols(formula, data[in_target]).fit()
        samples = data[~in_target], data[in_target].drop(columns=x)
        for name, options in models.items():
            with warnings.catch_warnings(record=True) as seen:
                warnings.simplefilter("always", atrl.AtrlWarning)
                fit = atrl.DR.from_formula(formula, *samples, **options).fit(rng=seed)
            error = (fit.params[x] - known.params[x]) / known.bse[x]
            rows.append([name, error**2, fit.bse[x] / known.bse[x], bool(seen)])
    table = pd.DataFrame(rows, columns=["model", "rmse", "std_err", "warned"])
    table = table.groupby("model", sort=False).mean()
    print("NHANES, in standard errors of the unmasked fit")
    print(table.assign(rmse=table.rmse**0.5).round(2).to_string(), flush=True)


def learners_elsewhere():
    trees = {name: LEARNERS[name] for name in ("linear", "boosting", "forest")}
    masked_nhanes(trees, 12)
    other_shapes(trees, ["varying slope"], 30)


if __name__ == "__main__":
    run_parts(auto, penalised, other_shapes, learners, learners_elsewhere)
