"""Rerun the paper's table: 500 draws of 500 bootstrap replicates, at 2,000 rows.

    OMP_NUM_THREADS=1 python benchmarks/paper_table.py

It stops with an error if theta's bias or RMSE disagrees with an independent implementation.
"""

import warnings
from functools import partial

import numpy as np
import pandas as pd

import atrl
from atrl.simulation import make_data, run_study, true_params

# Bias and RMSE of theta in I, II and III, from 2,000 draws of that implementation.
KNOWN = {
    "IW, logistic": [(-0.001, 0.024), (0.034, 0.110), (-0.029, 0.034)],
    "IW, tilting": [(-0.001, 0.024), (0.032, 0.097), (-0.041, 0.051)],
    "IMP": [(0.000, 0.012), (0.210, 0.246), (0.000, 0.012)],
    "DR, logistic": [(0.000, 0.024), (0.050, 0.147), (0.000, 0.016)],
    "DR, tilting": [(0.000, 0.023), (0.047, 0.135), (0.001, 0.025)],
}


def bootstrapped(name, source, target, rng):
    options = {"density_ratio": atrl.LogisticRatio()} if "logistic" in name else {}
    model = getattr(atrl, name.split(",")[0]).from_formula("y ~ x + z", source, target, **options)
    return model.fit("bootstrap", n_boot=500, rng=rng)


def theta_both_ways(source, target):
    """Give DR's theta with the bare logistic odds as w, and with their factor n / N."""
    fit = atrl.DR.from_formula(
        "y ~ x + z", source, target, density_ratio=atrl.LogisticRatio()
    ).fit()
    gamma = fit.imputation_params["x"]
    imputed = [
        f.assign(x=gamma["Intercept"] + gamma["y"] * f.y + gamma["z"] * f.z)
        for f in (source, target)
    ]
    variance, odds = (
        np.mean((source.x - imputed[0].x) ** 2),
        fit.weights * len(target) / len(source),
    )

    def moments(frame, weights, extra):
        v = np.column_stack([np.ones(len(frame)), frame.x, frame.z, frame.y])
        return (v.T * np.asarray(weights)) @ v / len(v) + np.diag(
            [0, extra * np.mean(weights), 0, 0]
        )

    total = (
        moments(source, odds, 0)
        - moments(imputed[0], odds, variance)
        + moments(imputed[1], 1, variance)
    )
    return np.linalg.solve(total[:3, :3], total[:3, 3])[2], fit.params["z"]


if __name__ == "__main__":
    estimators = {name: partial(bootstrapped, name) for name in KNOWN}
    studies = {
        c: run_study(c, estimators=estimators, n_draws=500, rng=0, n_jobs=-1)
        for c in ("I", "II", "III", "IV")
    }
    table = pd.concat(studies, names=["configuration"]).drop("Intercept", level="term")
    print(table.round(4).to_string())

    warnings.simplefilter("ignore", atrl.AtrlWarning)
    rng = np.random.default_rng(0)
    for c, size, draws in [
        ("I", 2000, 2000),
        ("II", 2000, 2000),
        ("III", 2000, 2000),
        ("II", 2_000_000, 20),
    ]:
        thetas = [theta_both_ways(*make_data(c, size, rng)) for _ in range(draws)]
        errors = pd.DataFrame(thetas, columns=["bare odds", "with n / N"]) - true_params(c)["z"]
        figures = {
            "bias": errors.mean(),
            "bias_mcse": errors.sem(),
            "rmse": (errors**2).mean() ** 0.5,
        }
        print(
            f"\nDR's theta in {c}, {size:,} rows, {draws} draws\n{pd.DataFrame(figures).round(4)}"
        )

    for name, known in KNOWN.items():
        for study, figures in zip(studies.values(), known, strict=False):
            row = study.loc[name].loc["z"]
            for figure, expected in zip(("bias", "rmse"), figures, strict=True):
                # The known values have their own Monte Carlo error, and are rounded.
                allowed = 3 * row[f"{figure}_mcse"] * np.sqrt(1 + 500 / 2000) + 0.0005
                assert abs(row[figure] - expected) < allowed, (name, figure, row[figure], expected)
    print("\nEvery bias and RMSE agrees with the known values within Monte Carlo error.")
