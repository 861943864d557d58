"""A table of counts gives all that its repeated rows give."""

import re
import warnings
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm

import atrl
from atrl import SurveyDesign

COUNTS = SurveyDesign(frequency="n")
LOGISTIC = {"family": sm.families.Binomial()}
POISSON = {"family": sm.families.Poisson()}
SURVIVAL = "Surv(time, event) ~ x + drug + age"
REPLICATES = [f"r{k}" for k in range(8)]


def make_table(rng, rows, shift=0.0):
    """Cells whose counts depend on their values, so that any statistic of rows is far off."""
    age = rng.normal(50 + 3 * shift, 10, rows).round().clip(30, 70)
    drug, aux = rng.integers(2, size=rows), rng.normal(shift / 3, size=rows).round(1)
    x = (age - 50) / 20 + aux / 2 + drug / 3 + rng.normal(size=rows)
    risk = 0.4 * x + 0.3 * drug
    time = rng.exponential(np.exp(-risk)) * 4
    end = rng.uniform(2, 9 - 3 * shift, rows)
    table = pd.DataFrame(
        {
            "age": age,
            "drug": drug,
            "aux": aux,
            "x": x,
            "smoker": 1 * (x + rng.normal(size=rows) > 0.5),
            "y": (risk + rng.normal(size=rows)).round(1),
            "ill": 1 * (rng.logistic(size=rows) < risk),
            "visits": rng.poisson(np.exp(risk) * end / 3),
            "years": end.round(1),
            "time": np.minimum(time, end).round(1) + 0.2,
            "entry": rng.choice([0, 0.05, 0.15], rows),
            "event": 1 * (time < end),
            "region": rng.choice(list("abc"), rows),
            "gappy": np.where(rng.random(rows) < 0.2, np.nan, (x + rng.normal(size=rows)) ** 3),
            "holed": np.where(rng.random(rows) < 0.2 + 0.3 * drug, np.nan, rng.normal(size=rows)),
            "w": rng.uniform(1, 3, rows),
            "stratum": rng.integers(3, size=rows),
            "psu": rng.integers(6, size=rows),
            "population": 5000,
            "chance": np.where(drug, 0.6, 0.4),
        }
    )
    table["n"] = rng.poisson(0.8 + 3 * drug + 2 * (age > 55))
    # Levels that many people hold in one row, and few in several.
    table["kind"] = rng.choice(["p", "q"], rows)
    table.loc[:2, ["kind", "n"]] = [["one row", 9], ["few", 1], ["few", 1]]
    for name in REPLICATES:
        table[name] = table.w * rng.choice([0.5, 1.5], rows)
    return table


def repeated(table):
    return table.loc[table.index.repeat(table.n)].drop(columns="n").reset_index(drop=True)


def reports(results, variable, validation):
    """Everything that results tell, by name. A refusal is told by its words."""
    design = validation[1]

    def diagnostics():
        found = results.diagnostics()
        each = found.values() if hasattr(found, "values") else [found]
        names = ["ess", "weight_shares", "balance", "tests", "variance", "support"]
        return [
            [*(getattr(own, name) for name in names), own.proportional_hazards, *curves(own)]
            for own in each
        ]

    def curves(own):
        unused = (
            None if own._findings.histograms is None else own.candidates.drop("n", errors="ignore")
        )
        return [unused, *own._findings.concentration, *own._findings.residuals.values()]

    def validate():
        found = results.validate(validation[0], design=design)
        return found.tests, found.deltas, str(found.summary())

    def table_one():
        plain = results.table_one()
        grouped = results.table_one(["age", "kind", "gappy", "ill"], by="drug")
        return plain.table, str(plain.summary()), grouped.table, [*grouped._layout.sizes.values()]

    def summary():
        notes = re.split(r"\[\d+\]", " ".join(str(results.summary()).split()))
        return [note.strip() for note in notes if "is counted as many times as" not in note]

    calls = {
        "estimates": lambda: [results.params, results.cov_params(), results.conf_int()],
        "counts": lambda: [results.nobs, results.nobs_source, results.df_resid, results.use_t],
        "summary": summary,
        "nuisances": lambda: [results.density_ratio_params, results.imputation_params],
        "table_one": table_one,
        "margins": lambda: str(results.margins(variable).summary()),
        "margins by": lambda: str(results.margins("age", by="drug").summary()),
        "curve": lambda: results.dose_response("age").table,
        "baselines": lambda: str(results.baselines().summary()),
        "diagnostics": diagnostics,
        "sensitivity": lambda: results.sensitivity([0, 0.1]).params,
        "backtest": lambda: str(results.backtest("region").summary()),
        "validate": validate,
        "calibrate": lambda: results.calibrate(["aux"]).conf_int(),
    }
    found = {}
    for name, call in calls.items():
        try:
            found[name] = call()
        except atrl.AtrlError as error:
            found[name] = f"Refused: {error}"
    return found


def assert_same(ours, theirs):
    if isinstance(ours, pd.DataFrame | pd.Series):
        pd.testing.assert_frame_equal(
            pd.DataFrame(ours), pd.DataFrame(theirs), rtol=1e-6, atol=1e-8
        )
    elif isinstance(ours, list | tuple):
        for pair in zip(ours, theirs, strict=True):
            assert_same(*pair)
    elif isinstance(ours, str | None):
        assert ours == theirs
    else:
        np.testing.assert_allclose(ours, theirs, rtol=1e-6, atol=1e-8)


def case(formula="y ~ x + drug + age", estimator=atrl.DR, design=None, shape="plain", **options):
    return formula, estimator, design, shape, options


CLUSTERS = SurveyDesign("w", "stratum", "psu")
CASES = {
    "linear": case(auxiliary=["gappy", "kind"]),
    "IW": case(estimator=atrl.IW, density_ratio=atrl.LogisticRatio()),
    "IMP": case("y ~ x + drug + age + holed", atrl.IMP, imputation=atrl.AutoImputer()),
    "logistic": case("ill ~ smoker + drug + age + C(stratum)", **LOGISTIC),
    "counts": case("visits ~ x + drug + age", exposure="years", **POISSON),
    "Cox": case(SURVIVAL),
    "Cox with entry": case("Surv(entry, time, event) ~ smoker + drug + age + strata(stratum)"),
    "centres": case("y ~ standardize(x, ddof=1) + center(drug) + bs(age, df=5)"),
    "splines": case("y ~ x + drug + cr(age, df=3, constraints='center')", auxiliary="rcs(aux)"),
    "automatic": case(auxiliary="auto", density_ratio=atrl.TiltingRatio(penalty="auto")),
    "subset": case(subset="aux > -1"),
    "weights": case(design=SurveyDesign("w"), subset="aux > -1"),
    "strata": case(design=SurveyDesign("w", "stratum", fpc="population")),
    "clusters": case("ill ~ x + drug + age", design=CLUSTERS, **LOGISTIC),
    "replicates": case(
        design=SurveyDesign("w", replicate_weights=REPLICATES, replicate_method="Fay", rho=0.5)
    ),
    "one table": case(shape="rows in source", auxiliary="gappy"),
    "sources": case(shape="sources"),
    "subsample": case(
        "y ~ x + drug + center(age)", shape="subsample", subsample=atrl.Subsample("x", "chance")
    ),
    "summary": case(shape="summary", auxiliary=["gappy"]),
    "stratified summary": case(design=SurveyDesign("w", "stratum"), shape="summary"),
    "clustered summary": case(design=CLUSTERS, shape="summary"),
}


def analyse(name, as_table):
    formula, estimator, design, shape, options = CASES[name]
    rng = np.random.default_rng(list(CASES).index(name))
    source, other, whole = make_table(rng, 220), make_table(rng, 200), make_table(rng, 260, 1)
    target = whole.drop(columns=["x", "smoker"])
    if shape == "subsample":
        target["x"] = whole.x.where(rng.random(len(whole)) < whole.chance)
    present = repeated
    source_design = design
    if as_table:
        present, design = pd.DataFrame, replace(design or SurveyDesign(), frequency="n")
        source_design = source_design if shape == "rows in source" else design
    ours = repeated(source) if shape == "rows in source" else present(source)
    theirs, designs = present(target), {"source_design": source_design, "target_design": design}
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        if shape == "sources":
            ours = {"a": ours, "b": present(other)}
        if shape == "summary":
            chunks = [theirs[theirs.region == region] for region in "abc"]
            theirs = atrl.TargetSummary.from_formula(
                formula,
                chunks,
                unmeasured="x",
                target_design=designs.pop("target_design"),
                **options,
            )
        results = estimator.from_formula(formula, ours, theirs, **designs, **options).fit(
            **{"heterogeneity": "none"} if shape == "sources" else {}
        )
        found = reports(results, "age", (present(whole), design))
    return found | {"warnings": [str(warning.message) for warning in caught]}


@pytest.mark.parametrize("name", [name for name in CASES if "Cox" not in name])
def test_a_table_reports_what_its_repeated_rows_do(name):
    ours, theirs = analyse(name, as_table=True), analyse(name, as_table=False)
    if "a row for each person" in str(ours["calibrate"]):
        assert "smoker" in CASES[name][0]
        del ours["calibrate"]
    for what in ours:
        try:
            assert_same(ours[what], theirs[what])
        except AssertionError as error:
            raise AssertionError(what) from error
