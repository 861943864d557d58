"""Time atrl against its peers, from data frames to standard errors, on one BLAS thread.

    python benchmarks/speed.py [targets] [paths] [cox] [poisson] [risks] [millions] [external]
        [designs] [growth] [integration] [scaling] [imports]

It needs the "bench" extra, which has lifelines.

Times are CPU times, and each figure is the range over three runs. Unless a line says otherwise,
atrl is DR with one unmeasured covariate.
"""

import os

for variable in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"):
    os.environ[variable] = "1"

import resource
import subprocess
import sys
import time
import tracemalloc
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from multiprocessing import get_context

import numpy as np
import pandas as pd
import statsmodels.api as sm
import statsmodels.formula.api as smf
from common import run_parts
from delicatessen import MEstimator

import atrl

RUNS = 3


class Data:
    """Half source and half target, with k shared covariates."""

    def __init__(self, rows, k, text=False, binary=False, categorical=False):
        rng = np.random.default_rng(0)
        z = rng.normal(size=(k, rows))
        signal = z.sum(axis=0) / np.sqrt(k)
        x = 0.5 * signal + rng.normal(size=rows)
        y = 0.5 * x + 0.5 * signal + rng.normal(size=rows)
        self.is_source = rng.logistic(size=rows) > 0.2 * y + 0.2 * signal
        columns = {"y": 1.0 * (y > 0.5) if binary else y, "x": x}
        if categorical:
            columns["x"] = np.array(["AA", "AB", "BB"])[
                np.digitize(x + rng.logistic(size=rows), [-1, 1])
            ]
        columns |= {f"z{j}": values for j, values in enumerate(z)}
        if text:
            columns["sex"] = rng.choice(["female", "male"], rows)
            columns["region"] = rng.choice(["north", "east", "south", "west"], rows)
        self.formula = "y ~ " + " + ".join(list(columns)[1:])
        columns |= {
            "w": rng.uniform(1, 3, rows),
            "stratum": rng.integers(50, size=rows),
            "psu": rng.integers(4, size=rows),
        }
        self.whole = pd.DataFrame(columns)
        self.source, self.target = (
            self.whole[self.is_source],
            self.whole[~self.is_source].drop(columns="x"),
        )
        self.design_bytes = 8 * rows * (k + 2)

    def halved(self, whole):
        """Put in other rows, of which every second one is the target's."""
        self.whole, self.source, self.target = whole, whole[::2], whole[1::2].drop(columns="x")
        return self

    def dr(self, n_boot=None, **options):
        model = atrl.DR.from_formula(self.formula, self.source, self.target, **options)
        return (
            model.fit("bootstrap", n_boot=n_boot, rng=0, progress=False)
            if n_boot
            else model.fit(progress=False)
        ).bse

    def ols(self):
        return smf.ols(self.formula, self.whole).fit(cov_type="HC1").bse

    def glm(self, family=sm.families.Binomial, **options):
        return smf.glm(self.formula, self.whole, family=family(), **options).fit().bse

    def arrays(self):
        z = sm.add_constant(self.whole.filter(like="z").to_numpy())
        return self.whole.y.to_numpy(), self.whole.x.to_numpy(), z, self.is_source

    def delicatessen(self):
        """Solve the same stacked equations, with delicatessen's default solver."""
        y, x, z, s = self.arrays()
        h, k = np.column_stack([z, y]), z.shape[1] + 1
        in_source, in_target = s / s.mean(), ~s / (~s).mean()

        def equations(theta):
            b, eta, gamma, variance = np.split(theta, [k, 2 * k, 3 * k])
            w, m, rest = in_source * np.exp(h @ eta), h @ gamma, y - z @ b[1:]
            e, imputed = rest - b[0] * x, rest - b[0] * m
            for_x = w * x * e + (in_target - w) * (m * imputed - variance * b[0])
            for_z = z.T * (w * e + (in_target - w) * imputed)
            nuisances = h.T * (w - in_target), h.T * (s * (x - m)), s * ((x - m) ** 2 - variance)
            return np.vstack([for_x, for_z, *nuisances])

        fit = MEstimator(equations, init=[0.0] * (3 * k) + [1.0])
        fit.estimate()
        return np.sqrt(np.diag(fit.variance))[[1, 0, *range(2, k)]]

    def loop(self, n_boot):
        """Refit statsmodels' Logit and OLS on arrays, then solve in closed form."""
        y, x, z, s = self.arrays()
        h, rng, draws = np.column_stack([z, y]), np.random.default_rng(0), []
        source, target = np.flatnonzero(s), np.flatnonzero(~s)
        n, label = len(source), np.sort(~s) * 1.0
        for _ in range(n_boot):
            rows = np.concatenate([rng.choice(source, n), rng.choice(target, len(target))])
            design, known = h[rows], x[rows[:n]]
            eta = sm.Logit(label, design).fit(disp=0).params
            w = np.exp(design[:n] @ eta) / len(target)
            imputer = sm.OLS(known, design[:n]).fit()
            observed = np.column_stack([known, design[:n]])
            imputed = np.column_stack([design @ imputer.params, design])
            weights = np.concatenate([-w, np.full(len(target), 1 / len(target))])
            moments = (observed.T * w) @ observed + (imputed.T * weights) @ imputed
            moments[0, 0] += weights.sum() * imputer.ssr / n
            draws.append(np.linalg.solve(moments[:-1, :-1], moments[:-1, -1]))
        return np.std(draws, axis=0, ddof=1)[[1, 0, *range(2, h.shape[1])]]


def timed(*works, budget=2):
    """Each work's CPU time in each run, and its result.

    A run is the median of the rounds that begin within `budget` seconds. In a round the works take
    turns, so that a machine whose speed drifts slows them alike.
    """
    runs, results = [], {}
    for _ in range(RUNS):
        rounds = []
        while np.sum(rounds) < budget:
            rounds.append([])
            for work in works:
                start = time.process_time()
                results[work] = work()
                rounds[-1].append(time.process_time() - start)
        runs.append(np.median(rounds, axis=0))
    return list(zip(np.transpose(runs), results.values(), strict=True))


def span(values):
    return f"{np.min(values):.3g} to {np.max(values):.3g}"


def show(label, seconds, rest=""):
    print(f"{label:58}{span(seconds):>18} s   {rest}", flush=True)


def peak(work):
    """The most memory that the work held at once, in bytes."""
    tracemalloc.start()
    work()
    most = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return most


def race(label, ours, peer, theirs, agree=None, scale=1):
    """Time both. The peer may do only one part in `scale` of the work."""
    (mine, errors), (other, expected) = timed(ours, theirs)
    if agree:  # the peer must be doing the same job
        np.testing.assert_allclose(errors, expected, rtol=agree)
    other = other * scale
    ratio = f"{span(other / mine)} x faster" if agree else f"{span(mine / other)} x its time"
    show(label, mine, f"{peer:13}{span(other):>16} s   {ratio}")


def in_own_process(label, function, *arguments):
    """Show the CPU time that a function returns, and the most memory that its process held."""
    with ProcessPoolExecutor(1, get_context("spawn")) as pool:
        seconds, memory = pool.submit(function, *arguments).result()
    print(f"{label:58}{seconds:18.1f} s   peak {memory:.1f} GiB", flush=True)


def cost_since(start):
    """CPU seconds, and the most memory that this process ever held, in GiB."""
    return time.process_time() - start, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20


def targets():
    data = Data(1_000_000, 10)
    race("Sandwich, 1,000,000 rows, 10 covariates", data.dr, "OLS", data.ols)
    data = Data(1_000_000, 10, text=True)
    race("The same with two text columns", data.dr, "OLS", data.ols)
    large, small = Data(100_000, 10), Data(2_000, 1)
    race(
        "Sandwich, 100,000 rows, 10 covariates", large.dr, "delicatessen", large.delicatessen, 0.01
    )
    race(
        "500 replicates, 2,000 rows, 1 covariate",
        lambda: small.dr(500),
        "loop",
        lambda: small.loop(500),
        0.2,
    )
    race(
        "500 replicates, 100,000 rows, 10 covariates",
        lambda: large.dr(500),
        "loop",
        lambda: large.loop(100),
        0.3,
        scale=5,
    )


def paths():
    design = atrl.SurveyDesign("w", "stratum", "psu")
    plain, binary = Data(100_000, 10), Data(100_000, 10, binary=True)
    cases = {
        "Logistic outcome": (binary, {"family": sm.families.Binomial()}),
        "Categorical x, 3 levels": (Data(100_000, 10, categorical=True), {}),
        "Surveys, 200 PSUs each": (plain, {"source_design": design, "target_design": design}),
    }
    for label, (data, options) in cases.items():
        peer = ("smf.glm", data.glm) if data is binary else ("OLS", data.ols)
        race(f"{label}, 100,000 rows", lambda d=data, o=options: d.dr(**o), *peer)
        [(seconds, _)] = timed(lambda d=data, o=options: d.dr(100, **o))
        show("    100 replicates", seconds)
    data = Data(100_000, 20)
    race(
        "AutoImputer, 100,000 rows, 20 covariates",
        lambda: data.dr(imputation=atrl.AutoImputer()),
        "OLS",
        data.ols,
    )


def cohort(rows):
    """The usual data with a survival time, of which about a third end in the event."""
    data = Data(rows, 10)
    rng = np.random.default_rng(1)
    failure = rng.exponential(np.exp(-0.5 * data.whole.x - 0.3 * data.whole.z0))
    censoring = rng.uniform(0.2, 0.6, rows)
    whole = data.whole.filter(regex="^[xz]")
    data.formula = f"Surv(time, event) ~ {' + '.join(whole)}"
    return data.halved(whole.assign(time=np.minimum(failure, censoring), event=failure < censoring))


def counts(rows, rates):
    """The usual data with a count, whose person-time varies if it is for `rates`."""
    data = Data(rows, 10)
    rng = np.random.default_rng(1)
    whole = data.whole.filter(regex="^[xz]")
    years = rng.uniform(0.5, 2, rows) if rates else 1.0
    y = rng.poisson(years * np.exp(0.5 * whole.x + 0.3 * whole.z0 - 1))
    return data.halved(whole.assign(y=y, years=years))


def poisson_fit(data, rates):
    return data.dr(family=sm.families.Poisson(), exposure="years" if rates else None)


def cox():
    from lifelines import CoxPHFitter

    data = cohort(100_000)
    race(
        "Cox, 100,000 rows, 10 covariates",
        data.dr,
        "lifelines",
        lambda: CoxPHFitter().fit(data.whole, "time", "event"),
    )


def poisson():
    for label, rates in {"counts": False, "rates": True}.items():
        data = counts(100_000, rates)
        race(
            f"Poisson {label}, 100,000 rows, 10 covariates",
            partial(poisson_fit, data, rates),
            "smf.glm",
            partial(data.glm, sm.families.Poisson, exposure=data.whole.years if rates else None),
        )


def risks():
    """Two curves at 100 times each, against the fit that they come from."""
    data = cohort(100_000)
    data.halved(data.whole.assign(died=~data.whole.event & (data.whole.index % 5 == 0)))

    def fit(competing):
        model = atrl.DR.from_formula(data.formula, data.source, data.target, competing=competing)
        return model.fit(progress=False)

    for label, competing in {"Risk curves, 100,000 rows": None, "With competing=": "died"}.items():
        curves = partial(fit(competing).risk_curves, "x", [0, 1], np.linspace(0.005, 0.5, 100))
        race(label, curves, "the fit", partial(fit, competing))


def million(kind):
    rates = kind == "Poisson rates"
    data = cohort(1_000_000) if kind == "Cox" else counts(1_000_000, rates)
    start = time.process_time()
    assert np.isfinite(data.dr() if kind == "Cox" else poisson_fit(data, rates)).all()
    return cost_since(start)


def millions():
    for kind in ("Cox", "Poisson counts", "Poisson rates"):
        in_own_process(f"{kind}, 1,000,000 rows", million, kind)


def claims(adjust, rows=5_000_000):
    """One logistic fit's CPU time, and the most memory that its process ever held, in GiB."""
    data = Data(20_000, 10, binary=True)
    rng = np.random.default_rng(3)
    target = pd.DataFrame(rng.normal(size=(rows, 10)), columns=[f"z{j}" for j in range(10)])
    formula = f"y ~ {' + '.join(target)}"
    target["y"] = 1.0 * (rng.logistic(size=rows) < 0.3 * target.sum(axis=1) - 2)
    binomial = sm.families.Binomial()
    start = time.process_time()
    if adjust:
        source = data.whole.drop(columns="y").assign(smoker=1 * (data.whole.w + data.whole.z0 > 3))
        effects = {"x": (0.5, 0.1), "smoker": (0.6, 0.1)}
        atrl.ExternalAdjustment.from_formula(
            f"{formula} + x + smoker", source, target, family=binomial, effects=effects
        ).fit(progress=False)
    else:
        assert np.isfinite(smf.glm(formula, target, family=binomial).fit().bse).all()
    return cost_since(start)


def external():
    """Each fit has a process of its own, whose memory includes the frames."""
    for label, adjust in {"ExternalAdjustment, two confounders": True, "smf.glm": False}.items():
        in_own_process(f"{label}, 5,000,000 rows", claims, adjust)


def designs():
    def fit(source, target, **options):
        return atrl.DR.from_formula(data.formula, source, target, **options).fit(progress=False)

    data = Data(200_000, 10)
    sites = {k: data.source[k::10].copy() for k in range(10)}
    race(
        "Ten sources of 10,000 rows, a target of 100,000",
        lambda: fit(sites, data.target),
        "ten fits",
        lambda: [fit(site, data.target) for site in sites.values()],
    )
    data = Data(1_000_000, 10)
    partly = data.whole.assign(x=data.whole.x.where(data.whole.index % 10 == 0))
    spec = atrl.Subsample("x")
    race(
        "A tenth of 1,000,000 rows measured",
        lambda: fit(None, partly, subsample=spec),
        "transfer",
        data.dr,
    )
    target = partly[~data.is_source]
    race(
        "The same, with half the rows as a source",
        lambda: fit(data.source, target, subsample=spec),
        "transfer",
        data.dr,
    )
    data = Data(100_000, 10)
    rng = np.random.default_rng(2)
    names = [f"r{j}" for j in range(80)]
    frames = [
        frame.join(
            pd.DataFrame(rng.choice([0.5, 1.5], (len(frame), 80)), frame.index, names).mul(
                frame.w, axis=0
            )
        )
        for frame in (data.source, data.target)
    ]
    design = atrl.SurveyDesign("w", replicate_weights=names, replicate_method="Fay", rho=0.5)
    race(
        "80 replicate weights in the source, 100,000 rows",
        lambda: fit(*frames, source_design=design),
        "bootstrap",
        lambda: data.dr(80),
    )


def growth():
    """Time against the number of sources and of strata, on the same 20,000 rows."""
    data, target = Data(20_000, 10), Data(2_000, 10).target
    for count in (4, 8, 16):
        sites = {k: data.whole[k::count] for k in range(count)}
        results = atrl.DR.from_formula(data.formula, sites, target).fit(progress=False)
        show(
            f"leave_one_out, {count} sources", timed(results.sources.leave_one_out, budget=1)[0][0]
        )
    place = data.whole.index // 2
    design = atrl.SurveyDesign("w", "stratum")
    for count in (10, 100, 1000, 5000):
        data.halved(data.whole.assign(stratum=place % count))
        fit = partial(data.dr, source_design=design, target_design=design)
        show(f"Surveys of {count:,} strata", timed(fit, budget=0.3)[0][0])
    data = cohort(20_000)
    data.formula += " + strata(centre)"
    for count, shared in [
        (10, True),
        (100, True),
        (300, True),
        (10, False),
        (100, False),
        (5000, False),
    ]:
        centre = place % count + (0 if shared else count * (data.whole.index % 2))
        data.halved(data.whole.assign(centre=centre))
        label = f"Cox, {count:,} strata {'in both studies' if shared else 'in each study alone'}"
        show(label, timed(data.dr, budget=0.5)[0][0])


def integration():
    """Terms that need a grid, and many levels."""
    data = Data(20_000, 1)
    data.formula = "y ~ bs(x, df=4) + z0"
    cases = {"bs(x), 20,000 rows": data}
    data = Data(600, 3)
    data.formula = "y ~ bs(x, df=4) + bs(z1, df=4) + bs(z2, df=4) + z0"
    data.target = data.target.drop(columns=["z1", "z2"])
    cases["Three splines in unmeasured variables, 600 rows"] = data
    data = Data(100_000, 1)
    data.source = data.source.assign(x=pd.Categorical(np.arange(len(data.source)) % 50))
    cases["x with 50 levels, 100,000 rows"] = data
    for label, data in cases.items():
        [(seconds, _)] = timed(data.dr, budget=0.5)
        show(label, seconds, f"peak {peak(data.dr) / 1e6:,.0f} MB")


def scaling():
    for rows, k, n_boot in [
        (2_000, 10, None),
        (1_000_000, 10, None),
        (10_000_000, 10, None),
        (100_000, 100, None),
        (100_000, 10, 50),
        (100_000, 10, 500),
        (100_000, 100, 50),
    ]:
        data = Data(rows, k)
        [(seconds, _)] = timed(lambda d=data, b=n_boot: d.dr(b), budget=0.5)
        memory = peak(lambda d=data, b=n_boot: d.dr(b))
        label = f"{n_boot} replicates" if n_boot else "Sandwich"
        show(
            f"{label}, {rows:,} rows, {k} covariates",
            seconds,
            f"peak {memory / 1e6:7,.0f} MB, {memory / data.design_bytes:.1f} x the design",
        )


def imports():
    def seconds(module):
        code = f"from time import process_time as now; t = now(); import {module}; print(now() - t)"
        return float(subprocess.check_output([sys.executable, "-c", code]))

    ours, theirs = np.transpose(
        [(seconds("atrl"), seconds("statsmodels.api")) for _ in range(RUNS)]
    )
    show(
        "import atrl", ours, f"statsmodels.api {span(theirs)} s   {span(ours / theirs)} x its time"
    )


if __name__ == "__main__":
    run_parts(
        *(targets, paths, cox, poisson, risks, millions, external),
        *(designs, growth, integration, scaling, imports),
    )
