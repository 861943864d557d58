"""Every pair of features works, or is refused as the table in docs/limits.rst says."""

import re
from itertools import combinations
from pathlib import Path

import numpy as np
import pytest
from sklearn.linear_model import LinearRegression, LogisticRegression

import atrl
from tests.samples import BINOMIAL, SURVEY, assert_complete, population, split

DATA = population(2400, outcome="binary")
DATA["time"] = np.random.default_rng(0).uniform(1, 5, len(DATA)) - 0.9 * DATA.y
SOURCE, TARGET = split(DATA)
WHOLE = DATA[~DATA.source].reset_index(drop=True)
MODELS = [
    "survey",
    "family",
    "categorical x",
    "nonlinear x",
    "AutoImputer",
    "learner",
    "TargetSummary",
    "auxiliary",
    "several sources",
    "Subsample",
    "Cox",
]
ERRORS = ["bootstrap", "jackknife"]
USES = [
    "diagnostics",
    "sensitivity",
    "backtest",
    "calibrate",
    "validate",
    "margins",
    "baselines",
    "save",
]


def documented():
    page = (Path(__file__).parents[1] / "docs" / "limits.rst").read_text()
    cells = {}
    for part in page.split(":class: combinations")[1:]:
        table = part.split("\n\n")[1]
        header, *rows = (re.split(r",\s*", line.strip()) for line in table.splitlines())
        for row in rows:
            for column, cell in zip(header[1:], row[1:], strict=False):
                cells[frozenset([column, row[0]])] = cell
    return cells


def build(features):
    terms = {"categorical x": "c", "nonlinear x": "x + I(x**2)"}
    borrowed = [terms[name] for name in terms if name in features] or ["x"]
    names = [term[0] for term in borrowed]
    outcome = "Surv(time, y)" if "Cox" in features else "y"
    formula = f"{outcome} ~ {' + '.join(borrowed)} + z"
    options, source, target = {}, SOURCE, TARGET
    if "survey" in features:
        options |= {"source_design": SURVEY, "target_design": SURVEY}
    if "family" in features:
        options["family"] = BINOMIAL
    if "learner" in features:
        learner = LogisticRegression() if "categorical x" in features else LinearRegression()
        options["imputation"] = atrl.LearnedImputer(learner)
        options["density_ratio"] = atrl.LearnedRatio(LogisticRegression())
    if "AutoImputer" in features:
        options["imputation"] = atrl.AutoImputer()
    if "auxiliary" in features:
        options["auxiliary"] = ["v"]
    if "several sources" in features:
        source = {k: SOURCE[k::3] for k in range(3)}
    if "Subsample" in features:
        target = TARGET.join(WHOLE[names][::3])
        options["subsample"] = atrl.Subsample(names)
    if "TargetSummary" in features:
        target = atrl.TargetSummary.from_formula(
            formula,
            TARGET,
            unmeasured=names,
            target_design=options.pop("target_design", None),
            auxiliary=options.get("auxiliary"),
        )
    return atrl.DR.from_formula(formula, source, target, **options)


def attempt(features, folder):
    cov_type = next((name for name in ERRORS if name in features), "sandwich")
    options = {"n_boot": 20} if cov_type == "bootstrap" else {}
    if {"bootstrap", "several sources"} <= set(features):
        options["heterogeneity"] = "none"
    fit = build(features).fit(cov_type, rng=0, **options)
    assert np.isfinite(fit.summary_frame().to_numpy()).all()
    uses = {
        "diagnostics": lambda: fit.diagnostics(),
        "sensitivity": lambda: fit.sensitivity([0, 0.1]),
        "backtest": lambda: fit.backtest("site"),
        "calibrate": lambda: fit.calibrate(["site"]).controls,
        "validate": lambda: fit.validate(WHOLE, design=SURVEY if "survey" in features else None),
        "margins": lambda: fit.margins("z", at=[0, 1], time=1 if "Cox" in features else None),
        "baselines": lambda: fit.baselines(terms=["z"]),
    }
    for name in uses.keys() & set(features):
        check = uses[name]()
        assert_complete(check)
        check.plot()
        if name == "sensitivity":
            np.testing.assert_allclose(check.params.loc[0], fit.params, atol=1e-8)
    if "save" in features:
        fit.save(folder / "fit.json")
        assert str(atrl.load(folder / "fit.json").summary()) == str(fit.summary())


REFUSALS = "target's rows|not valid with a learner|Cox model|one source"
PAIRS = [pair for pair in combinations([*MODELS, *ERRORS, *USES], 2) if pair[0] not in USES]
PAIRS.remove(tuple(ERRORS))


@pytest.mark.parametrize("pair", PAIRS, ids=" + ".join)
def test_pair(pair, tmp_path, pyplot):
    if documented()[frozenset(pair)].startswith("yes"):
        attempt(pair, tmp_path)
    else:
        with pytest.raises(atrl.AtrlError, match=REFUSALS):
            attempt(pair, tmp_path)
