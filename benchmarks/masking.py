"""Mask a covariate in part of a real data set, borrow it from the rest, and compare.

    OMP_NUM_THREADS=1 python benchmarks/masking.py [nhanes_1999_2018.csv] [part ...]

The parts are transfers, extras and subsamples. The analyses are listed in real_data.py.
Errors are distances from the target's unmasked least squares, in its standard errors.
"""

import numpy as np
import pandas as pd
import real_data
import statsmodels.formula.api as smf
from common import data_path, heard, run_parts, save

import atrl


class Masked:
    """One analysis, with the answer that masking hides."""

    def __init__(self, analysis, data):
        self.analysis = analysis
        self.source, self.whole = analysis.samples(data)
        self.target = self.whole.drop(columns=analysis.covariate)
        self.benchmark = smf.ols(analysis.formula, self.whole).fit(cov_type="HC1")

    def fit(self, model=atrl.DR, target=None, **options):
        target = self.target if target is None else target
        return model.from_formula(self.analysis.formula, self.source, target, **options).fit()

    def score(self, method, fit, ends=None, cautions=()):
        """Give a row for each coefficient but the intercept."""
        analysis = self.analysis
        terms = fit.params.index.drop("Intercept")
        ends = (fit.conf_int() if ends is None else ends).loc[terms]
        truth = self.benchmark.params[terms]
        unit = self.benchmark.bse[terms]
        columns = {
            "data": analysis.data,
            "split": analysis.split,
            "analysis": f"{analysis.formula} | {analysis.side}",
            "method": method,
            "coefficient": np.where(terms == analysis.covariate, "borrowed", "shared"),
            "error": (fit.params[terms] - truth).abs() / unit,
            "holds": truth.between(ends[0], ends[1]),
            "width": (ends[1] - ends[0]) / unit,
            "fragile": any("rests on" in caution for caution in cautions),
            "warned": bool(cautions),
        }
        return pd.DataFrame(columns).rename_axis("term").reset_index()

    def run(self, method, **options):
        fit, cautions = heard(lambda: self.fit(**options))
        return self.score(method, fit, cautions=cautions)


def summarise(table, by):
    figures = {"error": "mean", "holds": "mean", "width": "median", "fragile": "mean"}
    groups = table.groupby(by, sort=False)
    return groups.agg(figures | {"warned": "mean"}).assign(count=groups.size()).reset_index()


def beside(table, method):
    """Give each row the error of another method on the same coefficient."""
    keys = ["data", "split", "analysis", "term"]
    other = table.loc[table.method == method].set_index(keys).error
    return table[keys].join(other, on=keys).error


def transfers():
    """Every estimator, and the two things that an analyst would do without atrl."""
    path = data_path()
    sets = [real_data.shipped(), real_data.nhefs(), *([real_data.cycles(path)] if path else [])]
    rows = []
    for data, analyses in sets:
        for analysis in analyses:
            case = Masked(analysis, data)
            omitted = f"{analysis.outcome} ~ {' + '.join(analysis.shared)}"
            rows += [
                case.score("Omitted", smf.ols(omitted, case.target).fit(cov_type="HC1")),
                case.score(
                    "Source only", smf.ols(analysis.formula, case.source).fit(cov_type="HC1")
                ),
                case.run("IW", model=atrl.IW),
                case.run("IMP", model=atrl.IMP),
                case.run("DR"),
                case.run("DR, auto", auxiliary="auto"),
            ]
    table = pd.concat(rows, ignore_index=True)
    table["splits"] = table.split.map({"male": "Sex", "random": "Random"}).fillna("Main")
    table["gain"] = beside(table, "DR") - table.error
    table["omitted"] = beside(table, "Omitted")
    confounded = table[table.omitted > 1].assign(coefficient="confounded")
    table = pd.concat([table, confounded])
    by = ["data", "splits", "coefficient", "method"]
    shares = table.assign(
        better=table.gain > 1,
        worse=table.gain < -1,
        beats_omitted=(table.error < table.omitted).where(table.omitted.notna()).astype(float),
    )
    shares = shares.groupby(by)[["better", "worse", "beats_omitted"]].mean()
    save(summarise(table, by).join(shares, on=by), "masking")
    borrowed = table[table.coefficient == "borrowed"]
    save(summarise(borrowed, ["data", "split", "method"]), "masking_by_split", show=False)


def main_analyses():
    data, analyses = real_data.shipped()
    return [Masked(analysis, data) for analysis in analyses if analysis.split in real_data.SPLITS]


def extras():
    """What else might mend the borrowed coefficient, or its interval."""
    rows = []
    for case in main_analyses():
        analysis = case.analysis
        thirds = pd.qcut(case.source.age, 3, labels=False, duplicates="drop")
        case.source = case.source.assign(age_third=thirds)
        groups = [*(split for split in real_data.SPLITS if split != analysis.split), "age_third"]
        for method, auxiliary in [("DR", None), ("DR, auto", "auto")]:
            fit, _ = heard(lambda: case.fit(auxiliary=auxiliary))  # noqa: B023
            ends, _ = heard(lambda: fit.backtest(groups).widened_conf_int())  # noqa: B023
            rows.append(case.score(f"{method}, widened", fit, ends))
        imputer = atrl.AutoImputer()
        rows.append(case.run("DR, auto, AutoImputer", auxiliary="auto", imputation=imputer))
        if analysis.split == "older":
            terms = " + ".join([analysis.outcome, *analysis.shared, "age"])
            rows.append(case.run("DR, auto, age imputes", auxiliary="auto", imputation=terms))
        else:
            rows.append(case.score("DR, auto, age imputes", fit))
    save(summarise(pd.concat(rows), ["coefficient", "method"]), "masking_extras")


def subsamples():
    """A random tenth or quarter of the target keeps its covariate."""
    rng = np.random.default_rng(0)
    rows = []
    for case in main_analyses():
        x = case.analysis.covariate
        for share in (0.1, 0.25):
            measured = rng.random(len(case.whole)) < share
            target = case.whole.assign(**{x: case.whole[x].where(measured)})
            for auxiliary in (None, "auto"):
                for borrow in ("none", "adaptive", "full"):
                    spec = atrl.Subsample(x, borrow=borrow)
                    scores = case.run(borrow, target=target, subsample=spec, auxiliary=auxiliary)
                    rows.append(scores.assign(share=share, auxiliary=auxiliary or "none"))
            alone = smf.ols(case.analysis.formula, target).fit(cov_type="HC1")
            rows.append(case.score("complete rows", alone).assign(share=share, auxiliary="none"))
    by = ["coefficient", "share", "auxiliary", "method"]
    save(summarise(pd.concat(rows), by), "masking_subsample")


if __name__ == "__main__":
    run_parts(transfers, extras, subsamples)
