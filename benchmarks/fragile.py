"""Fits that rest on a few people, and the jackknife in small samples.

OMP_NUM_THREADS=1 python benchmarks/fragile.py [grid] [jackknife]
"""

import warnings

import numpy as np
import pandas as pd
import statsmodels.api as sm
from common import run_parts, save

import atrl


def rows(rng, n=1000):
    z = rng.normal(size=n)
    x = 0.5 * z + rng.normal(size=n)
    return pd.DataFrame({"x": x, "z": z, "y": 0.5 * x + z + rng.normal(size=n)})


def cases_in_source(rng, k):
    def draw(y):
        z = rng.normal(size=len(y)) + 0.3 * y
        return pd.DataFrame({"y": y, "z": z, "x": 0.5 * y + 0.3 * z + rng.normal(size=len(y))})

    frames = draw(1 * (np.arange(1500) < k)), draw(1 * (rng.random(1500) < 0.03))
    return "y ~ x + z", frames, {"family": sm.families.Binomial()}, "x", 0.5


def borrowed_carriers(rng, k):
    return "y ~ x + z", (rows(rng).assign(x=1 * (np.arange(1000) < k)), rows(rng)), {}, "x", 0


def shared_carriers(rng, k, counts):
    frames = [rows(rng).assign(g=np.where(np.arange(1000) < n, "rare", "common")) for n in counts]
    return "y ~ x + z + g", frames, {}, "g[T.rare]", 0


def outlier(rng, size, sample, name):
    frames = [rows(rng), rows(rng)]
    frames[sample].loc[0, name] = size
    return "y ~ x + z", frames, {}, "x" if name != "z" else "z", 0.5 if name != "z" else 1


def heavy_weight(rng, size):
    target = rows(rng).assign(w=np.where(np.arange(1000) == 0, size, 1))
    return "y ~ x + z", (rows(rng), target), {"target_design": atrl.SurveyDesign("w")}, "z", 1


COUNTS, SIZES = [1, 2, 3, 5, 10, 20], [5, 10, 30, 100, 1000, 9999]
SCENARIOS = {
    "Cases in the source": (cases_in_source, COUNTS),
    "Carriers of a borrowed level": (borrowed_carriers, COUNTS),
    "Carriers of a shared level, source": (lambda r, k: shared_carriers(r, k, (k, 100)), COUNTS),
    "Carriers of a shared level, target": (lambda r, k: shared_carriers(r, k, (100, k)), COUNTS),
    "One wrong outcome, target": (lambda r, k: outlier(r, k, 1, "y"), SIZES),
    "One wrong outcome, source": (lambda r, k: outlier(r, k, 0, "y"), SIZES),
    "One wrong x": (lambda r, k: outlier(r, k, 0, "x"), SIZES),
    "One wrong shared covariate, target": (lambda r, k: outlier(r, k, 1, "z"), SIZES),
    "One heavy target weight": (heavy_weight, SIZES),
}


def covered_and_warned(formula, frames, options, term, truth):
    with warnings.catch_warnings(record=True) as heard:
        warnings.simplefilter("always")
        try:
            fit = atrl.DR.from_formula(formula, *frames, unmeasured="x", **options).fit()
        except atrl.AtrlError:
            return False, True
    low, high = fit.conf_int().loc[term]
    return low < truth < high, bool(heard)


def grid(draws=100):
    table = []
    for name, (scenario, values) in SCENARIOS.items():
        for value in values:
            made = (scenario(np.random.default_rng(seed), value) for seed in range(draws))
            covered, warned = np.array([covered_and_warned(*case) for case in made]).T
            table.append([name, value, covered.mean(), warned.mean(), (covered | warned).mean()])
    table = pd.DataFrame(table, columns=["scenario", "value", "covered", "warned", "either"])
    save(table, "fragile", show=False)
    print(table.pivot(index="scenario", columns="value", values="either").to_string(na_rep=""))
    print(table[["covered", "warned", "either"]].mean())


def jackknife(draws=500):
    """100 source rows, 500 target rows and 11 coefficients."""
    names = [f"z{j}" for j in range(9)]
    covered = []
    for seed in range(draws):
        rng = np.random.default_rng(seed)
        z = rng.normal(size=(600, 9)) + 0.1 * (np.arange(600) >= 100)[:, None]
        x = z[:, :3].sum(axis=1) / 3 + rng.normal(size=600)
        data = pd.DataFrame(z, columns=names).assign(
            x=x, y=0.5 * x + z[:, 0] + rng.normal(size=600)
        )
        model = atrl.DR.from_formula(
            f"y ~ x + {' + '.join(names)}", data[:100], data[100:], unmeasured="x"
        )
        for cov_type in ("sandwich", "jackknife"):
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", atrl.AtrlWarning)
                try:
                    ends = model.fit(cov_type).conf_int()
                except atrl.AtrlError:
                    continue
            truth = pd.Series({"x": 0.5, "z0": 1}).reindex(ends.index, fill_value=0)
            holds = truth.between(ends[0], ends[1])
            covered.append([cov_type, holds["x"], holds[names].mean()])
    table = pd.DataFrame(covered, columns=["cov_type", "borrowed", "shared"]).groupby("cov_type")
    save(table.mean().assign(fits=table.size()).reset_index(), "jackknife")


if __name__ == "__main__":
    run_parts(grid, jackknife)
