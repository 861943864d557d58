"""Bias and coverage with flexible nuisance models, at 2,000 rows.

OMP_NUM_THREADS=1 python benchmarks/flexible.py [auto] [other_shapes] [learners]
"""

import sys
import warnings
from functools import partial

import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from sklearn.ensemble import HistGradientBoostingClassifier, HistGradientBoostingRegressor
from sklearn.linear_model import LogisticRegression, Ridge
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import PolynomialFeatures, SplineTransformer

import atrl
from atrl.simulation import run_study

IMPUTERS = {"linear": {}, "auto": {"imputation": atrl.AutoImputer()}}
SHAPES = {
    "line": lambda y, z, e: 0.6 * y - 0.5 * z + 0.5 * e,
    "curve": lambda y, z, e: 0.6 * y + np.sin(2 * z) + 0.5 * e,
    "saturation": lambda y, z, e: 1.5 * np.tanh(1.5 * y) - 0.5 * z + 0.5 * e,
    "threshold": lambda y, z, e: 0.6 * y + 1.5 * (z > 0.5) + 0.5 * e,
    "heteroskedastic": lambda y, z, e: 0.6 * y - 0.5 * z + 0.5 * np.exp(0.5 * z) * e,
    "varying slope": lambda y, z, e: 0.6 * y + y * np.tanh(2 * z) + 0.5 * e,
}


def dr(options, source, target, rng):
    return atrl.DR.from_formula("y ~ x + z", source, target, **options).fit(rng=rng)


def in_the_four_configurations(models, n_draws):
    estimators = {name: partial(dr, options) for name, options in models.items()}
    studies = {
        c: run_study(c, estimators=estimators, n_draws=n_draws, rng=0, n_jobs=-1)
        for c in ("I", "II", "III", "IV")
    }
    print(pd.concat(studies).drop("Intercept", level="term").round(4).to_string(), flush=True)


def auto():
    in_the_four_configurations(IMPUTERS, 1000)


def learners():
    def splines(last):
        basis = SplineTransformer(n_knots=3, degree=2, extrapolation="linear")
        return make_pipeline(basis, PolynomialFeatures(interaction_only=True), last)

    trees = {"max_depth": 3, "max_iter": 100}
    spline_imputer = {"imputation": atrl.LearnedImputer(splines(Ridge(alpha=1e-4)))}
    models = {
        "splines": spline_imputer
        | {"density_ratio": atrl.LearnedRatio(splines(LogisticRegression(max_iter=500)))},
        "spline imputer, tilting": spline_imputer,
        "boosting": {
            "imputation": atrl.LearnedImputer(HistGradientBoostingRegressor(**trees)),
            "density_ratio": atrl.LearnedRatio(HistGradientBoostingClassifier(**trees)),
        },
    }
    clipped = atrl.LearnedRatio(HistGradientBoostingClassifier(**trees), clip=20)
    models["boosting, clip=20"] = models["boosting"] | {"density_ratio": clipped}
    in_the_four_configurations(models, 300)


def shaped(shape, size, seed):
    """Draw both samples, with a selection that the default density ratio gets wrong."""
    rng = np.random.default_rng(seed)
    y, z, e = rng.normal(size=(3, size))
    data = pd.DataFrame({"y": y, "x": SHAPES[shape](y, z, e), "z": z})
    in_target = rng.logistic(size=size) < -1 + 0.4 * y + 0.5 * z + 0.25 * z**2 - 0.3 * y * z
    return data[~in_target], data[in_target]


def errors_and_coverage(shape, truth, seed):
    source, target = shaped(shape, 2000, seed)
    rows = []
    for name, options in IMPUTERS.items():
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", atrl.AtrlWarning)
            fit = dr(options, source, target.drop(columns="x"), None)
        for term, error in (fit.params - truth)[1:].items():
            rows.append([shape, name, term, error, error**2, abs(error) < 1.96 * fit.bse[term]])
    return rows


def other_shapes():
    rows = []
    for shape in SHAPES:
        target = shaped(shape, 10_000_000, 10**6)[1]
        truth = np.linalg.lstsq(target.assign(one=1)[["one", "x", "z"]], target.y, rcond=None)[0]
        draws = Parallel(-1)(
            delayed(errors_and_coverage)(shape, truth, seed) for seed in range(500)
        )
        rows += [row for draw in draws for row in draw]
    table = pd.DataFrame(rows, columns=["shape", "imputer", "term", "bias", "rmse", "coverage"])
    table = table.groupby(["shape", "imputer", "term"], sort=False).mean()
    print(table.assign(rmse=table.rmse**0.5).round(3).to_string(), flush=True)


if __name__ == "__main__":
    parts = {part.__name__: part for part in (auto, other_shapes, learners)}
    for name in sys.argv[1:] or parts:
        parts[name]()
