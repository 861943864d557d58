"""What an analyst would do without atrl, and the unmasked fit that every method is scored by.

None of it depends on atrl, so it is kept between runs in the folder that CACHE names, if any.
"""

import os
import shutil
import subprocess
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
import statsmodels.api as sm
import statsmodels.formula.api as smf
from scipy import stats
from statsmodels.imputation.mice import MICEData

IMPUTATIONS = 20
FAMILIES = {"logistic": sm.families.Binomial(), "counts": sm.families.Poisson()}


def regress(analysis, data, omit=False):
    """The regression's estimates, and the half-widths of their 95% intervals."""
    terms = " + ".join(analysis.shared if omit else [analysis.covariate, *analysis.shared])
    if analysis.family == "Cox":
        fit = smf.phreg(f"time ~ {terms}", data, status=data.event).fit()
    else:
        family = FAMILIES.get(analysis.family)
        fit = smf.glm(f"{analysis.outcome} ~ {terms}", data, family=family).fit(cov_type="HC0")
    columns = {"estimate": np.asarray(fit.params), "half": 1.96 * np.asarray(fit.bse)}
    return pd.DataFrame(columns, fit.model.exog_names)


def stacked(analysis, source, target):
    """Both studies as numbers, with x blank in the target.

    Every other column but an id predicts x. Its gaps are filled and flagged, as atrl's are.
    """
    x = analysis.covariate
    both = pd.concat([source, target], ignore_index=True)
    both = both.drop(columns=[analysis.split, "id", "pid", "seqn"], errors="ignore")
    for name in both.columns[both.isna().any()]:
        gaps = both[name].isna()
        if both[name].dtype.kind == "f":
            both[name] = both[name].fillna(both[name].mean())
        if gaps.sum() >= 20:
            both[f"{name}_gap"] = 1 * gaps
    both = pd.get_dummies(both, drop_first=True, dtype=int)
    both.columns = both.columns.str.replace(r"\W", "_", regex=True)
    if analysis.family == "counts":
        both["log_count"] = np.log1p(both[analysis.outcome])
    both[x] = both[x].where(both.index < len(source))
    return both


def _as_stacked(analysis, both):
    """The analysis, with each shared term named as its column of the stacked frame."""
    names = [z if z in both else both.filter(regex=f"^{z}_").columns[0] for z in analysis.shared]
    return type(analysis)(**{**vars(analysis), "shared": tuple(names)})


def _mice_in_r(jobs):
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        listed = []
        for i, (analysis, both) in enumerate(jobs, 1):
            both.to_csv(folder / f"{i}.csv", index=False, float_format="%.7g")
            listed.append([analysis.family, analysis.formula, analysis.covariate])
        columns = ["family", "formula", "covariate"]
        pd.DataFrame(listed, columns=columns).to_csv(folder / "jobs.csv")
        script = Path(__file__).with_name("mice.R")
        subprocess.run(["Rscript", script, folder, str(IMPUTATIONS)], check=True)
        return [pd.read_csv(folder / f"{i + 1}.out", index_col=0) for i in range(len(listed))]


def _mice_in_statsmodels(analysis, both):
    x = analysis.covariate
    in_target = both[x].isna()
    predictors = both.loc[:, both[~in_target].nunique() > 1]
    if analysis.family == "Cox":
        survival = sm.SurvfuncRight(both.time, both.event)
        hazard = np.cumsum(survival.n_events / survival.n_risk)
        predictors = predictors.assign(time=np.interp(both.time, survival.surv_times, hazard))
    np.random.seed(0)  # noqa: NPY002  (MICEData draws from the global state)
    imputer = MICEData(predictors)
    target = both[in_target].copy()
    fits = []
    for _ in range(IMPUTATIONS):
        target[x] = imputer.next_sample()[x]
        fits.append(regress(analysis, target))
    estimates = pd.concat([fit.estimate for fit in fits], axis=1)
    within = sum((fit.half / 1.96) ** 2 for fit in fits) / IMPUTATIONS
    between = (1 + 1 / IMPUTATIONS) * estimates.var(axis=1)
    df = (IMPUTATIONS - 1) * (1 + within / between) ** 2
    half = stats.t.ppf(0.975, df) * np.sqrt(within + between)
    return pd.DataFrame({"estimate": estimates.mean(axis=1), "half": half})


def multiple_imputation(data, analyses):
    """Stack the studies, impute x, fit the target's rows and pool by Rubin's rules."""
    frames = (stacked(analysis, *analysis.samples(data)) for analysis in analyses)
    jobs = ((_as_stacked(a, both), both) for a, both in zip(analyses, frames, strict=True))
    command = ["Rscript", "-e", "library(mice)"]
    if shutil.which("Rscript") and not subprocess.run(command, capture_output=True).returncode:
        fits = _mice_in_r(jobs)
    else:
        fits = [_mice_in_statsmodels(*job) for job in jobs]
    # A dummy such as sex_Male takes patsy's name for it.
    labels = data.select_dtypes(exclude="number").columns
    pattern = rf"^({'|'.join(labels)})_(\w+)$"
    return [fit.set_axis(fit.index.str.replace(pattern, r"\1[T.\2]", regex=True)) for fit in fits]


def without_atrl(data, analyses):
    """The estimate and half-width of each coefficient, by analysis and method."""
    cache = os.environ.get("CACHE")
    path = cache and Path(cache) / f"{analyses[0].data}.csv"
    if path and path.exists():
        return pd.read_csv(path, index_col=[0, 1, 2]).sort_index()
    fits = {}
    for analysis, imputed in zip(analyses, multiple_imputation(data, analyses), strict=True):
        source, target = analysis.samples(data)
        fits[analysis.label, "Unmasked"] = regress(analysis, target)
        fits[analysis.label, "Omitted"] = regress(analysis, target, omit=True)
        fits[analysis.label, "Source only"] = regress(analysis, source)
        fits[analysis.label, "Multiple imputation"] = imputed
    table = pd.concat(fits, names=["analysis", "method", "term"])
    table = table.drop(["Intercept", "(Intercept)"], level="term", errors="ignore").sort_index()
    if path:
        table.to_csv(path)
    return table
