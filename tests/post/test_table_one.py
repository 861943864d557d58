"""Table 1 describes the rows as they were analysed."""

import numpy as np
import pandas as pd
import pytest

import atrl
from tests.samples import BINOMIAL, SURVEY, population, samples

SOURCE, TARGET = samples(outcome="binary")


def described(variables, by=None, design=None, **columns):
    frames = (frame.assign(**columns) for frame in (SOURCE, TARGET))
    results = atrl.DR.from_formula("y ~ x + z", *frames, target_design=design).fit()
    return results.table_one(variables, by=by)


def cohort(seed, end):
    rng = np.random.default_rng(seed)
    x, z = rng.normal(size=(2, 600))
    onset = rng.exponential(2000 / np.exp(0.4 * x + 0.3 * z))
    columns = {"days": np.minimum(onset, end), "status": 1 + (onset < end), "died": onset < end}
    return pd.DataFrame({"x": x, "z": z, **columns})


@pytest.mark.parametrize("dtype", [bool, "boolean", object, "category", int, "bool[pyarrow]"])
def test_a_flag_of_any_type_is_a_count_and_a_share(dtype):
    report = described(["flag"], flag=lambda d: (d.z > 0).astype(dtype))
    high = TARGET.z > 0
    assert report.table.target["flag", ""] == pytest.approx(high.mean())
    assert f"{high.sum()} ({high.mean():.1%})" in report.as_csv()


def test_a_boolean_of_the_model_is_shown():
    frames = (frame.assign(y=frame.y == 1, high=frame.z > 0) for frame in (SOURCE, TARGET))
    table = atrl.DR.from_formula("y ~ x + high", *frames, family=BINOMIAL).fit().table_one().table
    assert list(table.target.dropna()) == pytest.approx([TARGET.y.mean(), (TARGET.z > 0).mean()])


@pytest.mark.parametrize("codes", [(3604701.0, 3604702.0), (0.1234561, 0.1234562), (-2, 10)])
def test_levels_keep_their_values(codes):
    table = described(["code"], code=lambda d: np.where(d.z > 0, *codes)).table.loc["code"]
    assert tuple(map(float, table.index)) == codes and table.target.sum() == pytest.approx(1)


def test_a_column_outside_the_model_keeps_its_order():
    order = ["c", "a", "b"]
    table = described(["g"], g=lambda d: pd.Categorical(d.g, order)).table
    assert list(table.loc["g"].index) == order


@pytest.mark.parametrize("value", [0.1, "one", True, lambda d: 2015.1 + 3 * ("x" in d), np.nan])
def test_a_constant_has_a_line_and_no_standardised_difference(value):
    table = described(["same"], design=SURVEY, same=value).table
    assert len(table) and table[["difference", "weighted_difference"]].isna().all(axis=None)


def test_a_skewed_variable_has_its_median_and_quartiles():
    report = described(["cost", "z"], cost=lambda d: np.exp(5 + d.z))
    low, median, high = np.exp(5 + TARGET.z).quantile([0.25, 0.5, 0.75])
    line = report.table.loc["cost", ""]
    assert [line.target_q1, line.target_median, line.target_q3] == pytest.approx(
        [low, median, high]
    )
    assert f"{median:.0f} [{low:.0f}, {high:.0f}]" in str(report)
    assert f"({TARGET.z.std():.2f})" in str(report) or f"({TARGET.z.std():.3f})" in str(report)


def test_weights_are_applied_and_announced():
    report = described(["v"], design=SURVEY)
    median = report.table.target_median["v", ""]
    assert np.average(TARGET.v <= median, weights=TARGET.w) == pytest.approx(0.5, abs=0.005)
    assert "survey weights" in report.as_csv() and "survey" not in described(["v"]).as_csv()


def test_a_subsample_names_its_probabilities_and_counts_each_person_once():
    study = population(outcome="binary").assign(chance=lambda d: 0.3 + 0.7 * d.y)
    study["x"] = study.x.where(np.random.default_rng(0).random(len(study)) < study.chance)
    study.loc[study.x.dropna().index[:3], "site"] = "three people"
    spec = atrl.Subsample("x", probability="chance")
    results = atrl.DR.from_formula("y ~ x + z", None, study, subsample=spec).fit()
    text = results.table_one(["y", "site"]).as_csv() + results.table_one(by="site").as_csv()
    assert "probability 'chance'" in text and "three people" not in text
    assert "the 3 rows of a missing or rare group" in text


@pytest.mark.parametrize(
    ("outcome", "event", "unit"),
    [("days, died", "died", 1), ("days / 7, status == 2", "status", 7)],
)
@pytest.mark.parametrize("ends", [[3000], [900, 3000, 2000]])
def test_follow_up_is_described_after_censoring(outcome, event, unit, ends):
    sources = {f"study {i}": cohort(i, end) for i, end in enumerate(ends)}
    source = sources if len(ends) > 1 else sources["study 0"]
    target = cohort(9, 1000).drop(columns="x")
    results = atrl.DR.from_formula(f"Surv({outcome}) ~ x + z", source, target).fit()
    report = results.table_one()
    rows = pd.concat(sources)
    events = rows.died & (rows.days <= 1000)
    assert report.table.source_n[event, ""] == events.sum() and "censored" in str(report)
    assert report.table.source["days", ""] == pytest.approx(rows.days.clip(0, 1000).mean() / unit)
    assert results.table_one("z", by=event).table.source_n["1", "z", ""] == events.sum()


def test_groups_equal_those_of_pandas():
    report = described(["x", "v", "site"], by="g")
    for key, frame in (("source", SOURCE), ("target", TARGET)):
        ours = report.table.xs(("v", ""), level=[1, 2])[[key, f"{key}_sd", f"{key}_n"]]
        np.testing.assert_allclose(ours, frame.groupby("g").v.agg(["mean", "std", "count"]))
    north = (TARGET.site == "north")[TARGET.g == "b"]
    target = report.summary().tables[0].as_csv()
    assert "g,a,b,c,SMD" in target and f"{north.sum()} ({north.mean():.1%})" in target
    assert all(export() for export in (report.as_html, report.as_latex))


def test_groups_of_a_borrowed_variable_are_the_sources():
    results = atrl.DR.from_formula("y ~ b + z", SOURCE, TARGET).fit()
    source, weighted = (t.as_csv() for t in results.table_one("z", by="b").summary().tables)
    z = SOURCE.groupby("b").z
    smd = z.mean().diff().iloc[1] / np.sqrt(z.var().mean())
    assert source.startswith("Source") and weighted.startswith("Weighted")
    assert f",{smd:.2f}," in source


@pytest.mark.parametrize(
    ("variables", "by", "message"),
    [
        (["z"], "v", "Band it"),
        (["z"], ["g"], "one column"),
        (["z"], "nothing", "no column"),
        ([["z"]], None, "must list columns"),
        (["endless"], None, "infinite"),
    ],
)
def test_refusals(variables, by, message):
    with pytest.raises(atrl.AtrlError, match=message):
        described(variables, by, endless=np.inf)
