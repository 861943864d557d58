"""A table of counts gives all that its repeated rows give."""

import re
import warnings
from dataclasses import replace

import numpy as np
import pandas as pd
import patsy
import pytest
import statsmodels.api as sm
from scipy import stats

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
        notes = [note.replace("'n': a design column; ", "") for note in notes]
        return [note.strip() for note in notes if "is counted as many times as" not in note]

    calls = {
        "estimates": lambda: [results.params, results.cov_params(), results.conf_int()],
        "risks": lambda: [(c := results.risk_curves("drug", times=[0.5, 1])).table, c.at_risk],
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
        "effects": lambda: results.sensitivity(effects={"x": [0, 1]}).bse,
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
    "competing": case(SURVIVAL, competing="(event == 0) & (ill == 1)"),
    "Cox with entry": case("Surv(entry, time, event) ~ smoker + drug + age + strata(stratum)"),
    "centres": case("y ~ standardize(x, ddof=1) + center(drug) + bs(age, df=5)"),
    "splines": case(
        "y ~ x + drug + cr(age, df=3, constraints='center')", auxiliary=["aux", "rcs(aux)"]
    ),
    "automatic": case(auxiliary="auto", density_ratio=atrl.TiltingRatio(penalty="auto")),
    "subset": case(subset="aux > -1"),
    "weights": case(design=SurveyDesign("w"), subset="aux > -1"),
    "strata": case(design=SurveyDesign("w", "stratum", fpc="population")),
    "clusters": case("ill ~ x + drug + age", design=CLUSTERS, **LOGISTIC),
    "replicates": case(
        design=SurveyDesign("w", replicate_weights=REPLICATES, replicate_method="Fay", rho=0.5)
    ),
    "one table": case(shape="rows in source", auxiliary="gappy"),
    "faults": case("ill ~ x + age + holed", auxiliary="kind", shape="faults", **LOGISTIC),
    "sources": case(shape="sources"),
    "subsample": case(
        "y ~ x + drug + center(age)", shape="subsample", subsample=atrl.Subsample("x", "chance")
    ),
    "summary": case(shape="summary", auxiliary=["gappy"]),
    "stratified summary": case(design=SurveyDesign("w", "stratum"), shape="summary"),
    "clustered summary": case(design=CLUSTERS, shape="summary"),
    "external": case(
        "ill ~ x + drug + age",
        atrl.ExternalAdjustment,
        effects={"x": (0.4, 0.1)},
        **LOGISTIC,
    ),
    "external Cox": case(SURVIVAL, atrl.ExternalAdjustment, effects={"x": (0.4, 0.1)}),
    "source's effects": case(estimator=atrl.ExternalAdjustment, effects="source"),
}


def analyse(name, as_table):
    formula, estimator, design, shape, options = CASES[name]
    rng = np.random.default_rng(list(CASES).index(name))
    source, other, whole = make_table(rng, 220), make_table(rng, 200), make_table(rng, 260, 1)
    target = whole.drop(columns=["x", "smoker"])
    if shape == "subsample":
        target["x"] = whole.x.where(rng.random(len(whole)) < whole.chance)
    if shape == "faults":
        source.loc[3:5, ["age", "kind", "n", "holed"]] = [
            [999, "p", 6, 0],
            *[[50, "new", 3, 0]] * 2,
        ]
        target.loc[(target.ill == 1) & (target.drug == 1), "holed"] = np.nan
        source.loc[:2, "holed"] = target.loc[:2, "holed"] = 0
    if isinstance(options.get("effects"), dict):
        source = source.drop(columns=["ill", "time", "event"])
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


@pytest.mark.parametrize("name", CASES)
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


@pytest.fixture(scope="module")
def tables():
    rng = np.random.default_rng(0)
    return make_table(rng, 120), make_table(rng, 120, 1).drop(columns=["x", "smoker"])


def model(source, target, design=COUNTS, formula="y ~ x + drug", **options):
    designs = {"source_design": design, "target_design": design}
    return atrl.DR.from_formula(formula, source, target, **designs, **options)


@pytest.mark.parametrize("design", [None, SurveyDesign("w", "stratum"), CLUSTERS])
def test_replicates_are_distributed_as_those_of_the_repeated_rows(tables, design):
    counted = replace(design or SurveyDesign(), frequency="n")
    ours, theirs = model(*tables, counted), model(*map(repeated, tables), design)
    # Up to 1,000 people are left out one by one, so nothing is random.
    assert_same(ours.fit("jackknife").cov_params(), theirs.fit("jackknife").cov_params())
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", atrl.AtrlWarning)
        first, second = (
            own.fit("bootstrap", n_boot=1500, rng=seed)._reported.estimate.replicates
            for seed, own in enumerate([ours, theirs])
        )
    for pair in zip(first.T, second.T, strict=True):
        assert stats.ks_2samp(*(own[~np.isnan(own)] for own in pair)).pvalue > 0.001


@pytest.mark.parametrize("times", [10**6, 10**8])
@pytest.mark.parametrize("design", [COUNTS, SurveyDesign("w", "stratum", frequency="n")])
def test_billions_of_people_are_never_repeated(tables, times, design):
    small = model(*tables, design).fit()
    large = model(*(table.assign(n=table.n * times) for table in tables), design)
    results = large.fit()
    assert results.nobs_target == tables[1].n.sum() * times
    assert_same(results.params, small.params)
    np.testing.assert_allclose(results.bse * np.sqrt(times), small.bse, rtol=0.01)
    assert "Effective size" in str(results.table_one()) + str(results.diagnostics())
    # The standard errors from 250 groups or 500 draws vary by under 5%.
    for cov_type in ("jackknife", "bootstrap"):
        np.testing.assert_allclose(large.fit(cov_type, rng=0).bse, results.bse, rtol=0.2)


def test_the_rows_of_empty_cells_may_hold_anything(tables):
    design = SurveyDesign("w", "stratum", "psu", frequency="n")
    filled = [table[table.n > 0] for table in tables]
    empty = pd.DataFrame({"n": [0, 0], "drug": [np.nan, np.inf], "psu": [np.nan, 99]})
    padded = [pd.concat([empty, table], ignore_index=True) for table in filled]
    ours, theirs = (model(*own, design, missing="raise").fit() for own in (padded, filled))
    assert str(ours.summary()) == str(theirs.summary())


@pytest.mark.parametrize("count", [-1, 2.5, np.nan, np.inf])
def test_a_count_must_be_a_whole_number(tables, count):
    source, target = tables
    with pytest.raises(atrl.DataError, match="'n' is missing, negative .* 1 row of the target"):
        model(source, target.assign(n=[count, *target.n[1:]]))


def test_counts_cannot_be_weights_too():
    with pytest.raises(atrl.AtrlError, match="leave weights out"):
        SurveyDesign("n", frequency="n")


class Halved:
    def memorize_chunk(self, x):
        self.middle = np.median(x)

    def memorize_finish(self):
        pass

    def transform(self, x):
        return x - self.middle


def test_what_needs_a_row_for_each_person_is_refused(tables):
    learner = atrl.LearnedRatio(pytest.importorskip("sklearn.linear_model").LogisticRegression())
    with pytest.raises(atrl.AtrlError, match="cross-fitting needs a row for each person"):
        model(*tables, density_ratio=learner)
    halved = patsy.stateful_transform(Halved)  # noqa: F841
    with pytest.raises(atrl.DataError, match="knows no frequency="):
        atrl.DR.from_formula("y ~ x + halved(age)", *tables, target_design=COUNTS)


def test_a_table_is_saved_with_its_people(tables, tmp_path):
    results = model(*tables).fit()
    results.save(tmp_path / "fit.json")
    assert str(atrl.load(tmp_path / "fit.json").summary()) == str(results.summary())


@pytest.mark.parametrize("margins", [[], ["region"], ["region", "stratum"]])
def test_counts_given_as_weights_get_a_hint(tables, margins):
    source, people = map(repeated, tables)
    table = people.groupby(["ill", "drug", *margins]).size().reset_index(name="n")
    table = table.assign(id=range(len(table)))
    formula = "ill ~ x + drug"
    with pytest.warns(atrl.AtrlWarning, match=r"use SurveyDesign\(frequency='n'\)"):
        atrl.DR.from_formula(formula, source, table, target_design=SurveyDesign("n"), **LOGISTIC)
    fixed = atrl.DR.from_formula(formula, source, table, target_design=COUNTS, **LOGISTIC).fit()
    assert_same(fixed.bse, atrl.DR.from_formula(formula, source, people, **LOGISTIC).fit().bse)


@pytest.mark.parametrize("seed", range(5))
@pytest.mark.parametrize("formula", ["ill ~ x + drug", "y ~ x + drug + age"])
def test_whole_survey_weights_get_no_hint(seed, formula):
    rng = np.random.default_rng(seed)
    source, target = make_table(rng, 100), make_table(rng, 60).drop(columns="x")
    target["w"] = rng.integers(1, 20, len(target))
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        atrl.DR.from_formula(formula, source, target, target_design=SurveyDesign("w"))


@pytest.mark.parametrize("people", [1, 4, 5, 40])
@pytest.mark.parametrize("odd", [{"region": "d"}, {"aux": 500.0}, {"w": 1e6}])
def test_a_summary_screens_people_and_not_rows(tables, odd, people):
    table = tables[1].assign(n=10 * tables[1].n)
    table.loc[0, [*odd, "n"]] = [*odd.values(), people]

    def verdict(target, design):
        try:
            atrl.TargetSummary.from_formula(
                "y ~ x + aux + region", target, unmeasured="x", target_design=design, min_cell=5
            )
        except atrl.DataError as error:
            return str(error)

    found = verdict(table, SurveyDesign("w", frequency="n"))
    assert found == verdict(repeated(table), SurveyDesign("w"))
    assert (found is None) == (people >= 5)
