"""Mask a covariate in part of NHANES 2017-18, borrow it from the rest, and compare.

    OMP_NUM_THREADS=1 python benchmarks/masking.py [every_analysis.csv]

Every regression is `outcome ~ covariate + energy + sex`. Each side of each split is the
target in turn. The backtest sees the source alone, grouped by the other four splits,
and then also by the thirds of its ages.
Errors are distances from the target's unmasked least squares, in its standard errors.
"""

import sys
from itertools import product

import numpy as np
import pandas as pd
import statsmodels.formula.api as smf

import atrl

OUTCOMES = ["bmi", "waist", "sbp", "hba1c", "hdl", "cholesterol"]
COVARIATES = [*OUTCOMES, "lead"]
SAME_THING = [{"bmi", "waist"}, {"hdl", "cholesterol"}]  # one measures or contains the other
SPLITS = ["older", "smoker", "low_income", "active", "insured"]


def analyse(data, outcome, covariate, split, side):
    formula = f"{outcome} ~ {covariate} + energy + sex"
    data = data.dropna(subset=[outcome, covariate, "energy", split])
    source, target = data[data[split] != side], data[data[split] == side]
    source = source.assign(age_third=pd.qcut(source.age, 3, labels=False, duplicates="drop"))
    benchmark = smf.ols(formula, target).fit(cov_type="HC1")
    fits = {"source OLS": smf.ols(formula, source).fit()}
    for model in (atrl.IW, atrl.IMP, atrl.DR):
        fits[model.__name__] = model.from_formula(
            formula, source, target.drop(columns=covariate)
        ).fit()
    table = pd.DataFrame(
        {name: (fit.params - benchmark.params).abs() / benchmark.bse for name, fit in fits.items()}
    )
    others, intervals = (
        [other for other in SPLITS if other != split],
        {"plain": fits["DR"].conf_int()},
    )
    for name, by in {"widened": others, "widened with age": [*others, "age_third"]}.items():
        intervals[name] = fits["DR"].backtest(by).widened_conf_int()
    for name, ends in intervals.items():
        table[f"{name} covers"] = benchmark.params.between(ends[0], ends[1])
        table[f"{name} width"] = (ends[1] - ends[0]) / benchmark.bse
    table = table.drop("Intercept").rename_axis("term").reset_index()
    kind = np.where(table.term == covariate, "borrowed", "shared")
    return table.assign(
        coefficient=kind, outcome=outcome, covariate=covariate, split=split, side=side
    )


def summarise(table, by):
    figures = dict.fromkeys(["source OLS", "IW", "IMP", "DR", *table.filter(like="covers")], "mean")
    figures |= dict.fromkeys(table.filter(like="width"), "median") | {"term": "size"}
    return table.groupby(by).agg(figures).rename(columns={"term": "count"}).round(2).to_string()


if __name__ == "__main__":
    data = atrl.datasets.load_nhanes()
    data["older"] = 1.0 * (data.age >= 65)
    data["low_income"] = (1.0 * (data.income_ratio < 1.3)).where(data.income_ratio.notna())
    pairs = [p for p in product(OUTCOMES, COVARIATES) if p[0] != p[1] and set(p) not in SAME_THING]
    table = pd.concat(
        analyse(data, *pair, split, side) for pair, split, side in product(pairs, SPLITS, (0, 1))
    )
    print(summarise(table, "coefficient"), summarise(table, ["coefficient", "split"]), sep="\n\n")
    if len(sys.argv) > 1:
        keys = ["outcome", "covariate", "split", "side", "term"]
        table.drop(columns="coefficient").set_index(keys).round(2).to_csv(sys.argv[1])
