"""Mask a covariate in part of a real data set, borrow it from the rest, and compare.

    OMP_NUM_THREADS=1 python benchmarks/masking.py [nhanes_1999_2018.csv] [part ...]

The parts are transfers, means, intervals, penalties, backtests and subsamples; means and intervals
only read the table that transfers saved. The analyses are listed in real_data.py, and the rivals in
rivals.py. Errors and widths are in standard errors of the target's unmasked fit.
"""

from contextlib import suppress

import numpy as np
import pandas as pd
import real_data
import rivals
from common import FIGURES, data_path, heard, run_parts, save

import atrl

METHODS = {
    "DR": {},
    "Auto": {"auxiliary": "auto"},
    "Penalised": {"auxiliary": "auto", "density_ratio": atrl.TiltingRatio(penalty="auto")},
}


def interval(results):
    """The estimates and half-widths of atrl's results."""
    return pd.DataFrame(
        {"estimate": results.params, "half": results.conf_int()[1] - results.params}
    )


class Masked:
    """One analysis, with the answer that masking hides."""

    def __init__(self, analysis, data, unmasked=None):
        self.analysis = analysis
        # The column of random numbers would pass for a negative control.
        self.source, self.whole = (s.drop(columns="random") for s in analysis.samples(data))
        self.target = self.whole.drop(columns=analysis.covariate)
        self.unmasked = rivals.regress(analysis, self.whole) if unmasked is None else unmasked

    def fit(self, model=atrl.DR, target=None, **options):
        samples = self.source, self.target if target is None else target
        options["family"] = rivals.FAMILIES.get(self.analysis.family)
        formula = self.analysis.formula
        fit, self.cautions = heard(lambda: model.from_formula(formula, *samples, **options).fit())
        return fit

    def score(self, method, fit):
        """A row for each coefficient but the intercept."""
        analysis = self.analysis
        fit = fit.drop("Intercept", errors="ignore")
        unmasked = self.unmasked.loc[fit.index]
        distance = (fit.estimate - unmasked.estimate).abs()
        columns = {
            "data": analysis.data,
            "family": analysis.family,
            "splits": "random" if analysis.split == "random" else "real",
            "analysis": analysis.label,
            "method": method,
            "coefficient": np.where(fit.index == analysis.covariate, "borrowed", "shared"),
            "error": 1.96 * distance / unmasked.half,
            "holds": distance <= fit.half,
            "width": 2 * 1.96 * fit.half / unmasked.half,
        }
        return pd.DataFrame(columns).rename_axis("term").reset_index()


def summarise(table, by):
    groups = table.groupby(by, sort=False)
    figures = groups.agg({"error": "mean", "holds": "mean", "width": "median"})
    return figures.assign(count=groups.size()).reset_index()


def cases(data, analyses):
    """Each analysis, with the scores of what one would do without atrl."""
    known = rivals.without_atrl(data, analyses)
    for analysis in analyses:
        own = known.loc[analysis.label]
        case = Masked(analysis, data, own.loc["Unmasked"])
        methods = own.index.unique("method").drop("Unmasked")
        yield case, [case.score(method, own.loc[method]) for method in methods]


def scores(data, analyses):
    """Every method's scores on one data set. A refusal shows in the counts."""
    rows = []
    for case, of_rivals in cases(data, analyses):
        rows += of_rivals
        for method, options in METHODS.items():
            with suppress(atrl.AtrlError):
                results = case.fit(**options)
                plain = interval(results)
                rows.append(case.score(method, plain))
                if method != "Auto":
                    doubled = plain.assign(half=2 * plain.half)
                    calibrated = interval(heard(results.calibrate)[0])
                    rows.append(case.score(f"{method}, doubled", doubled))
                    rows.append(case.score(f"{method}, calibrated", calibrated))
    return pd.concat(rows)


def transfers():
    """DR beside its rivals, and its plain interval beside the doubled and the calibrated."""
    sets = real_data.every_set(data_path())
    table = pd.concat(scores(data, analyses).assign(role=role) for role, data, analyses in sets)
    by = ["role", "data", "family", "splits", "coefficient", "method"]
    save(summarise(table, by), "masking")
    held = table.query("role == 'held out' and splits == 'real' and coefficient == 'borrowed'")
    errors = held.pivot(index=["data", "analysis"], columns="method", values="error")
    gain = errors["DR"] - errors["Auto"]
    print(
        f"Auxiliaries gain an SE in {(gain > 1).mean():.0%}, lose one in {(gain < -1).mean():.0%}"
    )


def means():
    """Means over data sets, which count equally. The README gives those over all of them."""
    table = pd.read_csv(FIGURES / "masking.csv").query("splits == 'real'")
    for name, sets in {"All": table, "Held out": table[table.role == "held out"]}.items():
        for ending, rows in {"": sets, ", but Diamonds": sets[sets.data != "Diamonds"]}.items():
            groups = rows.groupby(["coefficient", "method"])
            figures = groups.agg({"error": "mean", "holds": "mean", "count": "sum"})
            print(f"\n{name}{ending}: {rows.data.nunique()} sets")
            print(figures.round(4).to_string())


def intervals():
    """The borrowed coefficient in the held-out sets. Widths are multiples of the plain one."""
    table = pd.read_csv(FIGURES / "masking.csv")
    table = table.query("role == 'held out' and coefficient == 'borrowed'")
    for splits, rows in table.groupby("splits"):
        wide = rows.pivot(index="data", columns="method", values=["error", "holds", "width"])
        widths = wide.width / wide.width[[name.split(",")[0] for name in wide.width]].to_numpy()
        figures = [wide.holds.mean(), wide.holds.min(), widths.median(), widths.mean()]
        names = ["holds", "worst", "median width", "mean width"]
        print(f"\n{splits} splits\n{pd.concat(figures, axis=1, keys=names).round(3)}")
        lead = wide.error["Multiple imputation"] - wide.error["Penalised"]
        print(f"Lead of {lead.mean():.2f} (SE {lead.sem():.2f}), on {(lead > 0).sum()} sets")


def penalties():
    """The penalty times the source's size, on the development sets alone."""
    rows = []
    for role, data, analyses in real_data.every_set(data_path()):
        if role != "development":
            break
        for case, _ in cases(data, [a for a in analyses if a.split != "random"]):
            for size in (0, 300, 1000, 3000, 10000):
                ratio = atrl.TiltingRatio(penalty=size / len(case.source))
                with suppress(atrl.AtrlError):
                    fit = case.fit(auxiliary="auto", density_ratio=ratio)
                    rows.append(case.score(size, interval(fit)))
    errors = summarise(pd.concat(rows), ["coefficient", "method", "data"])
    print(errors.groupby(["coefficient", "method"]).error.mean().round(2).to_string())


def shipped_cases():
    data, analyses = real_data.shipped()
    return [Masked(analysis, data) for analysis in analyses if analysis.split != "random"]


def backtests():
    """The interval that a backtest widens, and the warning of a fragile fit, in NHANES 2017-18."""
    rows = []
    for case in shipped_cases():
        case.source["age_third"] = pd.qcut(case.source.age, 3, labels=False, duplicates="drop")
        groups = [split for split in real_data.SPLITS if split != case.analysis.split]
        fit = case.fit(auxiliary="auto")
        ends = heard(lambda: fit.backtest([*groups, "age_third"]).widened_conf_int())[0]  # noqa: B023
        widened = case.score("Widened", interval(fit).assign(half=ends[1] - fit.params))
        fragile = any("rests on" in caution for caution in case.cautions)
        rows.append(
            pd.concat([case.score("Plain", interval(fit)), widened]).assign(fragile=fragile)
        )
    table = pd.concat(rows).query("coefficient == 'borrowed'")
    save(summarise(table, ["method"]).assign(fragile=table.fragile.mean()), "masking_backtests")


def subsamples():
    """A random tenth or quarter of the target keeps its covariate, in NHANES 2017-18."""
    rng = np.random.default_rng(0)
    rows = []
    for case in shipped_cases():
        x = case.analysis.covariate
        for share in (0.1, 0.25):
            measured = rng.random(len(case.whole)) < share
            target = case.whole.assign(**{x: case.whole[x].where(measured)})
            for auxiliary in (None, "auto"):
                for borrow in ("none", "adaptive", "full"):
                    spec = atrl.Subsample(x, borrow=borrow)
                    fit = interval(case.fit(target=target, subsample=spec, auxiliary=auxiliary))
                    scores = case.score(borrow, fit)
                    rows.append(scores.assign(share=share, auxiliary=auxiliary or "none"))
            alone = rivals.regress(case.analysis, target)
            rows.append(case.score("complete rows", alone).assign(share=share, auxiliary="none"))
    by = ["coefficient", "share", "auxiliary", "method"]
    save(summarise(pd.concat(rows), by), "masking_subsample")


if __name__ == "__main__":
    run_parts(transfers, means, intervals, penalties, backtests, subsamples)
