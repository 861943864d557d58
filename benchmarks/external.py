"""External adjustment against a known truth, and on real data with a covariate masked.

    OMP_NUM_THREADS=1 python benchmarks/external.py [nhanes_1999_2018.csv] [part ...]

The parts are grid, mended, baselines and masked. The grid's studies are those of coverage.py, with
the source's outcome removed and each given effect drawn about the truth with its stated error. A
cell gets 100 draws and, if it does not pass on those, twice as many again and again, up to 800.
"""

import zlib
from contextlib import suppress
from functools import partial

import numpy as np
import pandas as pd
import real_data
from common import data_path, heard, run_parts, save
from coverage import judged
from masking import Masked, interval, summarise
from scipy.special import expit

import atrl
from tests.scenarios import FAMILIES, SHAPES, SURVIVAL, Cell, covariates, study

ROUNDS = (100, 200, 400, 800)
ERROR = 0.1  # of a given effect, as a share of it
LACKING = "source lacks a covariate"


def cells():
    for family in (name for name in FAMILIES if name not in ["counts over time", *SURVIVAL[1:]]):
        timed = family in ("rates", "Cox")
        common = "source shorter" if timed else "equal"  # eight years, and events in over half
        yield from (Cell(family, shape, common) for shape in SHAPES)
        yield from (Cell(family, "skewed", common, design) for design in ("survey", LACKING))
        others = ["target shorter", "target drops by z"] * timed + ["age scale"] * (family == "Cox")
        yield from (Cell(family, shape, own) for own in others for shape in ("binary", "spread"))


def adjusted(rng, cell, n=2000, **options):
    """Draw the studies and the published effects, and fit with the defaults."""
    slope = cell.truth["x"]
    truth = {"x": slope} | ({"x2": -0.6 * slope} if cell.shape == "two" else {})
    effects = {k: (rng.normal(v, abs(v) * ERROR), abs(v) * ERROR) for k, v in truth.items()}
    source = study(rng, n, cell, 0).drop(columns=["y", "time"], errors="ignore")
    target = study(rng, n, cell, 1).drop(columns=["x", "x2"])
    outcome = "y"
    if cell.family == "Cox":
        outcome = "Surv(entry, time, y)" if cell.follow_up == "age scale" else "Surv(time, y)"
    formula = f"{outcome} ~ drug + {' + '.join(truth)} + z"
    options |= {"family": FAMILIES[cell.family], "effects": effects}
    if cell.family == "rates":
        options["exposure"] = "time"
    if cell.design == "survey":
        design = atrl.SurveyDesign("weight", psu="psu")
        options |= {"source_design": design, "target_design": design}
    if cell.design == LACKING:
        formula += " + w"
        target["w"] = rng.normal(size=len(target))
        options["imputation"] = "drug + z"
    return atrl.ExternalAdjustment.from_formula(formula, source, target, **options).fit()


def scored(work, truth):
    """One draw's errors and whether its intervals cover, or None if it is refused."""
    try:
        results, said = heard(work)
    except atrl.AtrlError:
        return None
    truth = pd.Series(truth)
    ends = results.conf_int().loc[truth.index]
    covers = (ends[0] <= truth) & (truth <= ends[1])
    error = results.params[truth.index] - truth
    return pd.DataFrame({"error": error, "covers": covers, "warned": bool(said)})


def run(cell):
    truth = {"drug": 0, "z": 0.6 * cell.truth["x"]}
    rng = np.random.default_rng(zlib.crc32(" ".join(cell).encode()))
    draws = []
    for count in ROUNDS:
        draws += [scored(lambda: adjusted(rng, cell), truth) for _ in range(len(draws), count)]
        if (table := judged(draws)).sound.all():
            break
    figures = [*table.covers.round(2), *(table.bias / table.sd).round(2)]
    print(*cell, count, *figures, f"warned {table.warned.iloc[0]:.2f}", flush=True)
    return [*cell, count, *figures]


def grid():
    """Biases are in standard deviations of the estimate."""
    columns = [*Cell._fields, "draws", "drug_covers", "z_covers", "drug_bias", "z_bias"]
    save(pd.DataFrame(map(run, cells()), columns=columns), "external_coverage", show=False)


def mended():
    """The Cox cell whose default imputation is wrong: its test, and a model with a product."""
    cell = Cell("Cox", "skewed", "source shorter")
    rng = np.random.default_rng(1)
    fits = [heard(partial(adjusted, rng, cell))[0] for _ in range(20)]
    tests = [fit.diagnostics().tests.pvalue["imputation"] for fit in fits]
    print(f"Rejected in {np.sum(np.array(tests) < 0.05)} of {len(tests)}")
    richer = partial(adjusted, rng, cell, imputation="drug * z")
    print(judged([scored(richer, {"drug": 0, "z": 0.3}) for _ in range(200)]))


def unlike_risks(shape, draws=200, n=2000):
    """A logistic model whose studies differ in their baseline risk, which breaks invariance."""
    rng = np.random.default_rng(0)

    def cohort(centre, intercept):
        data = covariates(rng, n, shape, centre)
        return data.assign(y=1 * (rng.random(n) < expit(intercept + data.x + 0.3 * data.z)))

    methods = {atrl.DR: {}, atrl.ExternalAdjustment: {"effects": "source"}}
    scores = {method: [] for method in methods}
    risks = []
    for _ in range(draws):
        source, target = cohort(0, -1.6), cohort(0.3, 0.4).drop(columns="x")
        risks.append([source.y.mean(), target.y.mean()])
        for method, options in methods.items():
            family = FAMILIES["logistic"]
            model = method.from_formula(
                "y ~ drug + x + z", source, target, family=family, **options
            )
            scores[method].append(scored(model.fit, {"drug": 0}))
    table = pd.concat(judged(own).assign(method=method.__name__) for method, own in scores.items())
    source, target = np.mean(risks, axis=0)
    return table.assign(shape=shape, source_risk=source, target_risk=target)


def baselines():
    shapes = ["normal", "skewed", "binary", "spread"]
    save(pd.concat(map(unlike_risks, shapes)), "external_baselines")


def masked():
    """The source's own coefficient stands in for a published one."""
    sets = [real_data.shipped(), real_data.nhefs(), real_data.college()]
    sets += [real_data.german_health(), real_data.rotterdam()]
    sets += [real_data.sampled(*real_data.cycles(data_path()), 42, 0)] if data_path() else []
    rows = []
    for data, analyses in sets:
        for case in (Masked(a, data) for a in analyses if a.split != "random"):
            with suppress(atrl.AtrlError):  # a refusal shows in the counts
                fit = case.fit(atrl.ExternalAdjustment, effects="source")
                plain = fit.baselines()
                omitted = plain.params["Omitted"], 1.96 * plain.bse["Omitted"]
                rows.append(
                    case.score("Omitted", pd.concat(omitted, axis=1, keys=["estimate", "half"]))
                )
                rows.append(case.score("Adjusted", interval(fit)))
                fit = case.fit(atrl.ExternalAdjustment, effects="source", auxiliary="auto")
                rows.append(case.score("Adjusted, with auxiliaries", interval(fit)))
    table = pd.concat(rows).query("coefficient == 'shared'")
    save(summarise(table, ["data", "family", "method"]), "external_masking")


if __name__ == "__main__":
    run_parts(grid, mended, baselines, masked)
