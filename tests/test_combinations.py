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
SOURCE, TARGET = split(DATA)
MODELS = [
    "survey",
    "family",
    "categorical x",
    "nonlinear x",
    "AutoImputer",
    "learner",
    "TargetSummary",
]
USES = ["bootstrap", "diagnostics", "sensitivity", "backtest", "validate", "save"]


def documented():
    page = (Path(__file__).parents[1] / "docs" / "limits.rst").read_text()
    table = page[page.index(":name: combinations") :].split("\n\n")[1]
    header, *rows = (re.split(r",\s*", line.strip()) for line in table.splitlines())
    return {
        (column, row[0]): cell
        for row in rows
        for column, cell in zip(header[1:], row[1:], strict=False)
    }


def attempt(features, folder):
    terms = {"categorical x": "c", "nonlinear x": "x + I(x**2)"}
    borrowed = [terms[name] for name in terms if name in features] or ["x"]
    formula, options, target = f"y ~ {' + '.join(borrowed)} + z", {}, TARGET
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
    if "TargetSummary" in features:
        design = options.pop("target_design", None)
        target = atrl.TargetSummary.from_formula(
            formula, TARGET, unmeasured=[b[0] for b in borrowed], target_design=design
        )
    model = atrl.DR.from_formula(formula, SOURCE, target, **options)
    fit = model.fit("bootstrap", n_boot=20, rng=0) if "bootstrap" in features else model.fit(rng=0)
    assert np.isfinite(fit.summary_frame().to_numpy()).all()
    uses = {
        "diagnostics": fit.diagnostics,
        "sensitivity": lambda: fit.sensitivity([0, 0.1]),
        "backtest": lambda: fit.backtest("site"),
        "validate": lambda: fit.validate(DATA[~DATA.source], design=options.get("source_design")),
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


@pytest.mark.parametrize(
    "pair",
    [pair for pair in combinations([*MODELS, *USES], 2) if pair[0] not in USES[1:]],
    ids=" + ".join,
)
def test_pair(pair, tmp_path, pyplot):
    if documented()[pair].startswith("yes"):
        attempt(pair, tmp_path)
    else:
        with pytest.raises(atrl.AtrlError, match="target's rows|not valid with a learner"):
            attempt(pair, tmp_path)
