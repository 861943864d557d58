"""Time atrl against its peers, from data frames to standard errors, on one BLAS thread.

    python benchmarks/speed.py [targets] [paths] [cox] [external] [designs] [integration] [scaling]
        [imports]

It needs the "bench" extra, which has lifelines.

Each time is the median of several runs. atrl is always DR with one unmeasured covariate.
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

import numpy as np
import pandas as pd
import statsmodels.api as sm
import statsmodels.formula.api as smf
from common import run_parts
from delicatessen import MEstimator

import atrl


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

    def dr(self, n_boot=None, **options):
        model = atrl.DR.from_formula(self.formula, self.source, self.target, **options)
        return (
            model.fit("bootstrap", n_boot=n_boot, rng=0, progress=False)
            if n_boot
            else model.fit(progress=False)
        ).bse

    def ols(self):
        return smf.ols(self.formula, self.whole).fit(cov_type="HC1").bse

    def glm(self):
        return smf.glm(self.formula, self.whole, family=sm.families.Binomial()).fit().bse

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


def timed(*works, budget=30):
    """Give each work's median time and its result, from 3 to 25 rounds.

    The works take turns, so that a machine whose speed drifts slows them alike.
    """
    rounds, results = [], {}
    while len(rounds) < 3 or (len(rounds) < 25 and np.sum(rounds) < budget):
        rounds.append([])
        for work in works:
            start = time.perf_counter()
            results[work] = work()
            rounds[-1].append(time.perf_counter() - start)
    return list(zip(np.median(rounds, axis=0), results.values(), strict=True))


def peak(work):
    """Give the most memory that the work held at once, in bytes."""
    tracemalloc.start()
    work()
    most = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return most


def race(label, ours, peer, theirs, agree=None):
    (mine, errors), (other, expected) = timed(ours, theirs)
    if agree:  # the peer must be doing the same job
        np.testing.assert_allclose(errors, expected, rtol=agree)
    ratio = f"{other / mine:.1f} x faster" if agree else f"{mine / other:.2f} x its time"
    print(f"{label:58}{mine:8.3f} s   {peer:13}{other:8.3f} s   {ratio}", flush=True)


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
        lambda: large.loop(500),
        0.2,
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
        print(f"{'    100 replicates':58}{seconds:8.3f} s")
    data = Data(100_000, 20)
    race(
        "AutoImputer, 100,000 rows, 20 covariates",
        lambda: data.dr(imputation=atrl.AutoImputer()),
        "OLS",
        data.ols,
    )


def cohort(rows):
    """Give the usual data with a survival time, of which about a third end in the event."""
    data = Data(rows, 10)
    rng = np.random.default_rng(1)
    failure = rng.exponential(np.exp(-0.5 * data.whole.x - 0.3 * data.whole.z0))
    censoring = rng.uniform(0.2, 0.6, rows)
    whole = data.whole.filter(regex="^[xz]")
    data.formula = f"Surv(time, event) ~ {' + '.join(whole)}"
    data.whole = whole.assign(time=np.minimum(failure, censoring), event=failure < censoring)
    data.source = data.whole[::2]
    data.target = data.whole[1::2].drop(columns="x")
    return data


def cox():
    from lifelines import CoxPHFitter

    data = cohort(100_000)
    race(
        "Cox, 100,000 rows, 10 covariates",
        data.dr,
        "lifelines",
        lambda: CoxPHFitter().fit(data.whole, "time", "event"),
    )
    data = cohort(1_000_000)
    [(seconds, _)] = timed(data.dr)
    print(f"{'    1,000,000 rows':58}{seconds:8.3f} s   peak {peak(data.dr) / 1e6:,.0f} MB")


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
    return time.process_time() - start, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20


def external():
    """Each fit has a process of its own, whose memory includes the frames."""
    for label, adjust in {"ExternalAdjustment, two confounders": True, "smf.glm": False}.items():
        with ProcessPoolExecutor(1) as pool:
            seconds, memory = pool.submit(claims, adjust).result()
        print(f"{label + ', 5,000,000 rows':58}{seconds:8.1f} s of CPU   peak {memory:.1f} GiB")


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
        [(seconds, _)] = timed(data.dr, budget=5)
        print(f"{label:58}{seconds:8.3f} s   peak {peak(data.dr) / 1e6:,.0f} MB", flush=True)


def scaling():
    for rows, k, n_boot in [
        (1_000_000, 10, None),
        (10_000_000, 10, None),
        (100_000, 100, None),
        (100_000, 10, 50),
        (100_000, 10, 500),
        (100_000, 100, 50),
    ]:
        data = Data(rows, k)
        [(seconds, _)] = timed(lambda d=data, b=n_boot: d.dr(b))
        memory = peak(lambda d=data, b=n_boot: d.dr(b))
        label = f"{n_boot} replicates" if n_boot else "Sandwich"
        print(
            f"{f'{label}, {rows:,} rows, {k} covariates':58}{seconds:8.3f} s   "
            f"peak {memory / 1e6:7,.0f} MB, {memory / data.design_bytes:.1f} x the design",
            flush=True,
        )


def imports():
    def seconds(module):
        code = (
            f"import time; t = time.perf_counter(); import {module}; print(time.perf_counter() - t)"
        )
        return float(subprocess.check_output([sys.executable, "-c", code]))

    ours, theirs = np.median([(seconds("atrl"), seconds("statsmodels.api")) for _ in range(9)], 0)
    print(
        f"{'import atrl':58}{ours:8.3f} s   statsmodels.api {theirs:.3f} s   "
        f"{ours / theirs:.2f} x its time"
    )


if __name__ == "__main__":
    run_parts(targets, paths, cox, external, designs, integration, scaling, imports)
