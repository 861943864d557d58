"""Several sources: coverage in simulations, and the cycles of NHANES as sources for each other.

    OMP_NUM_THREADS=1 python benchmarks/sources.py [nhanes_1999_2018.csv] [part ...]

The parts are simulation, cycles and crp. The last two need the file.
"""

from itertools import product

import numpy as np
import pandas as pd
import real_data
import statsmodels.api as sm
import statsmodels.formula.api as smf
from common import data_path, heard, run_parts, save

import atrl


def study(rng, rows, slope):
    """x confounds z and is unrelated to u."""
    z = rng.normal(rng.normal(scale=0.2), size=rows)
    x = 0.5 * z + rng.normal(size=rows)
    u = rng.normal(size=rows)
    return pd.DataFrame({"x": x, "z": z, "u": u, "y": slope * x + z + u + rng.normal(size=rows)})


def simulation(draws=500):
    """Each study, the target too, draws its coefficient of x from one normal distribution."""
    rows = []
    for count, spread in product([3, 5, 10], [0, 0.1]):
        rng = np.random.default_rng([count, int(10 * spread)])
        for _ in range(draws):
            slope, *slopes = rng.normal(0.5, spread, count + 1)
            sizes = np.geomspace(300, 3000, count).astype(int)
            sources = {f"s{k}": study(rng, sizes[k], slopes[k]) for k in range(count)}
            target = study(rng, 1500, slope).drop(columns="x")
            truth = pd.Series({"x": slope, "z": 1, "u": 1})
            for method, source in [("pooled", sources), ("stacked", pd.concat(sources))]:
                fit, _ = heard(atrl.DR.from_formula("y ~ x + z + u", source, target).fit)
                low, high = fit.conf_int().loc[truth.index].T.to_numpy()
                scores = {"coverage": truth.between(low, high), "width": high - low}
                table = pd.DataFrame(scores).reset_index(names="term")
                rows.append(table.assign(sources=count, spread=spread, method=method))
    groups = pd.concat(rows).groupby(["term", "spread", "sources", "method"])
    save(groups.agg({"coverage": "mean", "width": "median"}).reset_index(), "sources_simulation")


def score(fit, benchmark, term):
    low, high = fit.conf_int().loc[term]
    half = (high - low) / 2 / benchmark.bse[term]
    error = abs(fit.params[term] - benchmark.params[term]) / benchmark.bse[term]
    return {
        "error": error,
        "holds": error <= half,
        "agrees": error <= np.hypot(half, 1.96),
        "width": 2 * half,
    }


def cycles():
    """Each cycle in turn is the target. A single source is another cycle, drawn at random."""
    data = pd.read_csv(data_path()).drop(columns=["months", "died"])
    data["obese"] = real_data.flag(data.bmi >= 30, data.bmi)
    rng = np.random.default_rng(0)
    rows = []
    for outcome, x in product(["bmi", "sbp", "hba1c", "obese"], real_data.LABORATORY):
        formula = f"{outcome} ~ {x} + age + sex"
        family = sm.families.Binomial() if outcome == "obese" else sm.families.Gaussian()
        auxiliary = [name for name in ["education", *real_data.LABORATORY] if name != x]
        waves = dict(list(data.dropna(subset=[outcome, x]).groupby("cycle")))
        for cycle, whole in waves.items():
            benchmark = smf.glm(formula, whole, family=family).fit(cov_type="HC0")
            others = {str(name): wave for name, wave in waves.items() if name != cycle}
            ways = {
                "One source": (others[rng.choice(list(others))], None),
                "Nine, stacked": (pd.concat(others), None),
                "Nine, pooled": (others, None),
                "Nine, pooled, with auxiliaries": (others, auxiliary),
            }
            for method, (source, terms) in ways.items():
                target = whole.drop(columns=x)
                model = atrl.DR.from_formula(
                    formula, source, target, family=family, auxiliary=terms
                )
                fit, _ = heard(model.fit)
                kind = "Logistic" if outcome == "obese" else "Linear"
                rows.append({"model": kind, "method": method, **score(fit, benchmark, x)})
    groups = pd.DataFrame(rows).groupby(["model", "method"], sort=False)
    table = groups.agg({"error": "mean", "holds": "mean", "agrees": "mean", "width": "median"})
    save(table.assign(count=groups.size()).reset_index(), "sources_cycles")


def crp():
    """C-reactive protein was not measured in 2011-14."""
    data = pd.read_csv(data_path())
    lacks = data.cycle.isin([2011, 2013])
    sources = {str(cycle): wave for cycle, wave in data[~lacks].groupby("cycle")}
    target = data[lacks].drop(columns="crp")
    results = atrl.DR.from_formula("bmi ~ np.log(crp) + age + sex", sources, target).fit()
    print(results.summary(), results.sources.summary(), sep="\n")
    print(results.sources.leave_one_out().xs("np.log(crp)", level="term").round(3))


if __name__ == "__main__":
    run_parts(simulation, *([cycles, crp] if data_path() else []))
