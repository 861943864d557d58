import re

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf

import atrl
from tests.samples import (
    BINOMIAL,
    SURVEY,
    assert_complete,
    assert_same,
    population,
    reloaded,
    samples,
)

FORMULA = "y ~ x + z"


def studies(n=1500, seed=0, idle=0):
    """Invariance holds only given `a` and `kind`, which go with x and differ between studies."""
    rng = np.random.default_rng(seed)

    def draw(slope):
        y, z = rng.normal(size=(2, n))
        a = slope * y + rng.normal(size=n)
        kind = rng.choice(["p", "q", "r"], n)
        x = 0.3 * y + 0.7 * a + 0.6 * (kind == "q") + 0.5 * rng.normal(size=n)
        noise = {f"idle{j}": rng.normal(size=n) for j in range(idle)}
        return pd.DataFrame({"y": y, "x": x, "z": z, "a": a, "kind": kind, **noise})

    return draw(0.0), draw(0.4)


def fit(source, target, model=atrl.DR, formula=FORMULA, **options):
    return model.from_formula(formula, source, target.drop(columns="x"), **options).fit()


def with_gaps(frame, name, every):
    return frame.assign(**{name: frame[name].mask(np.arange(len(frame)) % every == 0)})


SOURCE, TARGET = studies(idle=3)


@pytest.mark.parametrize("terms", [["a"], ["kind", "I(a ** 2)", "a:z"], ["bs(a, df=4)"]])
def test_without_gaps_it_equals_writing_them_into_both_formulas(estimator, terms):
    both = " + ".join(["y", "z", *terms])
    written = {"imputation": both, "density_ratio": both}
    written.pop({atrl.IW: "imputation", atrl.IMP: "density_ratio"}.get(estimator), None)
    ours = fit(SOURCE, TARGET, estimator, auxiliary=terms)
    assert_same(ours, fit(SOURCE, TARGET, estimator, **written))
    assert ours.auxiliary == terms


def test_they_join_a_given_formula_too():
    ours = fit(
        SOURCE, TARGET, auxiliary="a", imputation="y * z", density_ratio=atrl.LogisticRatio("y")
    )
    assert_same(
        ours, fit(SOURCE, TARGET, imputation="y * z + a", density_ratio=atrl.LogisticRatio("y + a"))
    )


def test_a_gap_costs_no_row_and_equals_an_indicator_made_by_hand(tmp_path):
    frames = [with_gaps(with_gaps(f, "a", 9), "kind", 7) for f in (SOURCE, TARGET)]
    ours = fit(*frames, auxiliary=["a", "kind"], missing="raise")
    by_hand = [f.assign(gap=f.a.isna()).fillna({"a": 0.5, "kind": "unknown"}) for f in frames]
    both = "y + z + a + gap + kind"
    assert_same(ours, fit(*by_hand, imputation=both, density_ratio=both))
    assert ours.nobs == 3000
    assert "a (167 source, 167 target)" in str(reloaded(ours, tmp_path).summary())


def test_rare_and_redundant_indicators_are_dropped():
    source, target = (with_gaps(with_gaps(f, "a", 9), "idle0", 9) for f in (SOURCE, TARGET))
    source.loc[1, "idle0"] = np.nan  # its indicator is a's, but for one row
    target.loc[:1, "idle1"] = np.nan  # the source cannot learn this one's
    ours = fit(source, target, auxiliary=["a", "idle0", "idle1"])
    assert [name for name in ours.imputation_params.index if "missing" in name] == ["missing(a)"]


def test_many_gaps_in_one_sample_only_are_warned_of():
    with pytest.warns(atrl.AtrlWarning, match="'a' is missing in 33% of one sample"):
        fit(SOURCE, with_gaps(TARGET, "a", 3), auxiliary=["a"])


def test_auto_finds_what_helps_and_removes_the_bias():
    ours = fit(SOURCE, TARGET, auxiliary="auto")
    truth = smf.ols(FORMULA, TARGET).fit().params["x"]
    assert {"a", "kind"} <= set(ours.auxiliary) and len(ours.auxiliary) <= 3
    assert abs(ours.params["x"] - truth) < 2 * ours.bse["x"]
    assert abs(fit(SOURCE, TARGET).params["x"] - truth) > 4 * ours.bse["x"]
    assert_same(ours, fit(SOURCE, TARGET, auxiliary=ours.auxiliary))
    reordered = [f[f.columns[::-1]].sample(frac=1, random_state=0) for f in (SOURCE, TARGET)]
    assert_same(ours, fit(*reordered, auxiliary="auto"))


def test_auto_says_what_it_left_out_and_why():
    def cluttered(frame, shift):
        n = len(frame)
        return frame.assign(
            number=np.argsort(np.argsort(frame.a)) + 10_000,
            name=[f"Person {i}" for i in range(n)],
            seen=pd.Timestamp("2020-01-01") + pd.to_timedelta(np.arange(n) % 9, "D"),
            day=[f"2020-01-0{1 + i % 9}" for i in range(n)],
            remark=[f"note {i % 400}" for i in range(n)],
            one=1,
            twice=2 * frame.z,
            apart=frame.a + shift,
            w=np.exp(frame.a / 5),
            sparse=frame.a.where(np.arange(n) % 5 == 0),
            odd=[[i] for i in range(n)],
        )

    frames = cluttered(SOURCE, 0), cluttered(TARGET, 20)
    ours = fit(*frames, auxiliary="auto", source_design=atrl.SurveyDesign("w"))
    notes = ours.diagnostics().candidates["note"]
    expected = {
        "number": "an id",
        "name": "an id",
        "seen": "dates",
        "day": "dates",
        "remark": "free text",
        "one": "constant",
        "twice": "redundant",
        "apart": "redundant|overlap",
        "w": "design",
        "sparse": "mostly missing",
        "odd": "not clean",
    }
    for name, reason in expected.items():
        assert re.search(reason, notes[name]), name
        assert repr(name) in str(ours.summary())
    assert "Person" not in str(ours.summary()) + str(ours.diagnostics())


def test_auto_does_not_overfit_a_small_source():
    source, target = studies(1000, idle=300)
    assert len(fit(source.head(200), target, auxiliary="auto").auxiliary) <= 4


@pytest.mark.parametrize("seed", range(4))
def test_auto_never_makes_a_fit_fail(seed):
    source, target = studies(400, seed)
    source["x"] = 1 * (source.x > 0)
    source["leak"] = source.x + 0.001 * source.idle0 if "idle0" in source else source.x * 1.0
    target["leak"] = (target.x > 0) * 1.0
    source["twin"], target["twin"] = source.a + 0.01 * source.x, target.a + 0.5
    ours = fit(source, target, auxiliary="auto")
    assert "leak" not in ours.auxiliary and np.isfinite(ours.bse).all()


def test_candidates_are_ranked():
    table = fit(SOURCE, TARGET.assign(a=TARGET.a + 0.3)).diagnostics().candidates
    assert list(table.index[:2]) == ["a", "kind"]
    rss = [smf.ols(f"x ~ y + z {more}", SOURCE).fit().ssr for more in ("", "+ kind")]
    assert table.partial_r2["kind"] == pytest.approx(1 - rss[1] / rss[0])
    pooled = np.sqrt((SOURCE.a.var(ddof=0) + TARGET.a.var(ddof=0)) / 2)
    assert table.difference["a"] == pytest.approx(
        (SOURCE.a.mean() - TARGET.a.mean() - 0.3) / pooled
    )


def test_each_auxiliary_is_left_out_in_turn_and_a_doubtful_one_flagged():
    target = with_gaps(TARGET.assign(a=TARGET.a + 0.7), "a", 20)
    source = with_gaps(SOURCE, "a", 20)
    check = fit(source, target, auxiliary=["a", "kind"]).diagnostics()
    table = check.auxiliary.xs("x", level="coefficient")
    assert table.without["a"] == pytest.approx(fit(source, target, auxiliary=["kind"]).params["x"])
    assert table.flagged.to_dict() == {"a": True, "kind": False}
    assert "differ much in 'a'" in str(check)


@pytest.mark.parametrize("auxiliary", [["a", "kind"], "auto"])
@pytest.mark.parametrize("imputation", [None, atrl.AutoImputer()])
def test_the_checks_carry_them_through(auxiliary, imputation):
    source, target = (with_gaps(f, "a", 15) for f in (SOURCE, TARGET))
    source["half"] = source.index % 2
    ours = fit(source, target, auxiliary=auxiliary, imputation=imputation)
    validation = ours.validate(target)
    assert validation.nobs == len(target) and abs(validation.deltas.delta["x"]) < 0.06
    assert fit(source, target).validate(target).deltas.delta["x"] > 0.2
    backtest = ours.backtest(["half", "kind"])
    assert backtest.skipped.empty and "without the auxiliary 'kind'" in str(backtest)
    assert_complete(backtest)
    np.testing.assert_allclose(ours.sensitivity([0], along="a").params.loc[0], ours.params)


def test_a_backtest_equals_the_transfer_by_hand():
    source = SOURCE.assign(half=SOURCE.index % 2)
    table = fit(source, TARGET, auxiliary=["a"]).backtest("half").table.loc["half", "1"]
    by_hand = fit(source[source.half == 0], source[source.half == 1], auxiliary=["a"])
    np.testing.assert_allclose(table.estimate, by_hand.params)


def test_too_few_groups_for_a_widened_interval():
    backtest = fit(SOURCE, TARGET).backtest("kind")
    assert "too few to support" in str(backtest)
    with pytest.warns(atrl.AtrlWarning, match="only 2 contrasts"):
        backtest.widened_conf_int()


@pytest.mark.parametrize(
    ("auxiliary", "message"),
    [
        (["x"], "borrowed"),
        (["b"], "no column 'b'"),
        ([1], "list of terms"),
        (["y ~ a"], "not an aux"),
    ],
)
def test_refusals(auxiliary, message):
    with pytest.raises(atrl.AtrlError, match=message):
        fit(SOURCE, TARGET, auxiliary=auxiliary)


@pytest.mark.parametrize("family", [None, BINOMIAL])
def test_baselines_equal_statsmodels(estimator, family):
    source, target = samples(outcome="binary")
    results = estimator.from_formula("y ~ x * g + z", source, target, family=family).fit()
    table = results.baselines()
    assert list(table.params) == ["Omitted", "Source only", estimator.__name__]
    for name, formula, frame in (
        ("Omitted", "y ~ g + z", target),
        ("Source only", "y ~ x * g + z", source),
    ):
        theirs = smf.glm(formula, frame, family=family).fit(cov_type="HC0", tol=1e-12)
        at = theirs.params.index
        np.testing.assert_allclose(table.params[name][at], theirs.params, rtol=1e-6)
        factor = np.sqrt(len(frame) / (len(frame) - 1))
        np.testing.assert_allclose(table.bse[name][at], theirs.bse * factor, rtol=1e-5)


def test_baselines_follow_the_design_and_work_from_a_summary():
    source, target = samples()
    summary = atrl.TargetSummary.from_formula(
        "y ~ x + z", target, unmeasured="x", target_design=SURVEY
    )
    whole = population()
    own = whole[~whole.source]
    # With x replaced by z, IW on the target's rows alone is its survey regression.
    theirs = atrl.IW.from_formula(
        "y ~ z", own, own, unmeasured="z", density_ratio="1", source_design=SURVEY
    ).fit()
    for model in (
        atrl.DR.from_formula("y ~ x + z", source, target, target_design=SURVEY),
        atrl.DR.from_formula("y ~ x + z", source, summary),
    ):
        table = model.fit().baselines().summary_frame().loc["Omitted"]
        np.testing.assert_allclose(table.std_err, theirs.bse)
        np.testing.assert_allclose(table.ci_lower, theirs.conf_int()[0])
