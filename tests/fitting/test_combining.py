"""Quantities and checks through each combiner, against the same work done by hand."""

import tracemalloc

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from scipy import stats
from sklearn.linear_model import LinearRegression

import atrl
from tests.reference.make_pooling import sites
from tests.samples import BINOMIAL, POISSON, SURVEY, population, reloaded, samples

SOURCES, TARGET = sites()
FORMULA = "y ~ x + z"
WHOLE = population(900, seed=7)
BINARY = samples(1500, outcome="binary")


def fit(source=SOURCES, target=TARGET, formula=FORMULA, fitting=None, **options):
    return atrl.DR.from_formula(formula, source, target, **options).fit(**fitting or {})


def imputations(source, target, formula=FORMULA, **options):
    noise = np.random.default_rng(0).normal(size=(4, len(target))) * (target.index % 3 == 0)
    return [fit(source, target.assign(z=target.z + e), formula, **options) for e in noise]


@pytest.mark.parametrize("heterogeneity", ["random", "none"])
def test_a_pooled_linear_margin_repeats_the_pooled_coefficient(heterogeneity):
    results = fit(fitting={"heterogeneity": heterogeneity})
    expected = results.summary_frame().loc["x", ["coef", "std_err", "ci_lower", "ci_upper"]]
    margins = results.margins("x", np.arange(12))
    np.testing.assert_allclose(margins.differences.loc[[1, 11]], np.outer([1, 11], expected), 1e-5)


def test_pooled_risks_and_slopes_average_each_sources_own():
    source, target = samples(2400, outcome="binary")
    sources = {k: source[k::3] for k in range(3)}
    results = fit(sources, target, family=BINOMIAL)
    each = {k: fit(frame, target, family=BINOMIAL) for k, frame in sources.items()}
    for quantity in (
        lambda r: r.margins("z", [0, 1]).means.estimate,
        lambda r: r.get_margeff().margeff,
    ):
        own = np.array([quantity(r) for r in each.values()])
        np.testing.assert_allclose(quantity(results), results.sources.weights @ own, rtol=1e-7)
    ours, theirs = (r.margins("x", [0, 1]).ratios for r in (results, atrl.pool_sources(each)))
    pd.testing.assert_frame_equal(ours, theirs)


def test_the_bootstrap_of_several_sources_agrees_with_the_sandwich(tmp_path):
    source, target = samples(2400)
    model = atrl.DR.from_formula(FORMULA, {k: source[k::2] for k in range(2)}, target)
    plain = model.fit(heterogeneity="none")
    boot = model.fit("bootstrap", n_boot=600, rng=0, heterogeneity="none")
    np.testing.assert_allclose(boot.params, plain.params)
    np.testing.assert_allclose(boot.bse, plain.bse, rtol=0.1)
    np.testing.assert_allclose(reloaded(boot, tmp_path).boot_params.std(), boot.bse)
    ours, theirs = (r.margins("x", [0, 1]).means.std_err for r in (boot, plain))
    np.testing.assert_allclose(ours, theirs, rtol=0.1)
    with pytest.raises(atrl.AtrlError, match="cannot see how the sources differ"):
        fit(fitting={"cov_type": "bootstrap"})


def test_margins_of_imputations_follow_rubins_rules():
    fits = imputations(*BINARY, family=BINOMIAL)
    ours = atrl.pool_imputations(fits).margins("z", [0, 1]).differences.loc[1]
    each = pd.DataFrame([r.margins("z", [0, 1]).differences.loc[1] for r in fits])
    between = (1 + 1 / 4) * each.estimate.var()
    total = (each.std_err**2).mean() + between
    lam, n = between / total, fits[0].df_resid
    df = 1 / (lam**2 / 3 + (n + 3) / ((n + 1) * n * (1 - lam)))
    mean, half = each.estimate.mean(), stats.t.ppf(0.975, df) * np.sqrt(total)
    np.testing.assert_allclose(ours, [mean, np.sqrt(total), mean - half, mean + half], rtol=1e-7)


def test_curves_and_predictions_of_imputations():
    fits = imputations(*BINARY, "y ~ x * z")
    pooled = atrl.pool_imputations(fits)
    z = np.mean([r.table_one(["z"]).table.target.iloc[0] for r in fits])
    row = pooled.dose_response("x", [1], 0).table.loc[1]
    np.testing.assert_allclose(row.iloc[2:], pooled.t_test(f"x + {z} * x:z = 0").conf_int()[0])
    new = {"x": [1], "z": [2]}
    assert pooled.predict(new)[0] == pytest.approx(np.mean([r.predict(new)[0] for r in fits]))
    for describe in (pooled.diagnostics, pooled.table_one, pooled.baselines):
        with pytest.raises(atrl.DataError, match="one completed data set"):
            describe()


def test_imputations_keep_the_normal_if_it_was_asked_for():
    source, target = BINARY
    options = {"source_design": SURVEY, "target_design": SURVEY, "fitting": {"use_t": False}}
    fits = [fit(source, target.assign(z=target.z + 1e-6 * i), **options) for i in range(3)]
    pooled = atrl.pool_imputations(fits)
    np.testing.assert_allclose(pooled.conf_int(), fits[0].conf_int(), atol=1e-5)


@pytest.mark.filterwarnings("ignore:The coefficient of")  # the tails have few people
def test_the_spline_that_a_refusal_suggests_can_be_pooled():
    centred = "y ~ x + cr(z, knots=[-1, 1], lower_bound=-6, upper_bound=6, constraints='center')"
    with pytest.raises(atrl.DataError, match=r"bs\(age, knots=.*constraints"):
        atrl.pool_imputations(imputations(*samples(), centred))
    fixed = "y ~ x + bs(z, knots=[-1, 1], lower_bound=-6, upper_bound=6)"
    assert np.isfinite(atrl.pool_imputations(imputations(*samples(), fixed)).bse).all()


def test_a_refusal_spells_each_source_as_it_was_given():
    fits = {"MESA": fit(SOURCES["site 0"]), "ARIC": fit(SOURCES["site 1"], formula="y ~ x * z")}
    with pytest.raises(atrl.DataError, match="'MESA' and source 'ARIC'"):
        atrl.pool_sources(fits, heterogeneity="none")


def test_margins_include_the_variance_between_repeats_of_cross_fitting():
    learner = atrl.LearnedImputer(LinearRegression())
    results = fit(
        *samples(300), imputation=learner, fitting={"rng": 0, "n_repeats": 3, "n_folds": 2}
    )
    ours = results.margins("x", [0, 1]).differences.std_err[1]
    assert ours == pytest.approx(results.bse["x"], rel=1e-8)


@pytest.mark.parametrize("family", [BINOMIAL, POISSON])
def test_the_interval_of_a_risk_or_rate_is_that_of_its_prediction(family):
    results = fit(*BINARY, "y ~ x", family=family)
    theirs = results.get_prediction({"x": [-8, 1]}).summary_frame()
    np.testing.assert_allclose(results.margins("x", [-8, 1]).means, theirs, rtol=1e-6)


def test_the_memory_of_margins_is_in_proportion_to_their_number():
    results = fit(*BINARY)
    peaks = []
    for count in (5, 50):
        tracemalloc.start()
        results.margins("z", np.linspace(0, 1, count))
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[1] < 15 * peaks[0]


def shifted(frame, delta=0.2):
    return frame.assign(x=frame.x + delta * frame.y)


def assert_shift_gives(results, by_hand):
    check = results.sensitivity([0, 0.2])
    np.testing.assert_allclose(check.params, [results.params, by_hand.params], rtol=1e-6)
    np.testing.assert_allclose(check.conf_int("x").loc[0.2], by_hand.conf_int().loc["x"], 1e-6)


def test_sensitivity_equals_shifting_every_source():
    assert_shift_gives(fit(), fit({name: shifted(frame) for name, frame in SOURCES.items()}))


def test_sensitivity_equals_shifting_every_imputation():
    source, target = samples()
    pooled = (atrl.pool_imputations(imputations(s, target)) for s in (source, shifted(source)))
    assert_shift_gives(*pooled)


@pytest.mark.parametrize("borrow", ["adaptive", "full", "none"])
def test_sensitivity_with_a_subsample_shifts_what_is_borrowed_from(borrow):
    source, spec = SOURCES["site 0"], atrl.Subsample("x", borrow=borrow)
    target = WHOLE.assign(x=WHOLE.x[::3])
    moved = (source, shifted(target)) if borrow == "none" else (shifted(source), target)
    assert_shift_gives(fit(source, target, subsample=spec), fit(*moved, subsample=spec))


def test_sensitivity_starts_from_the_fit_whatever_set_its_weights():
    target = WHOLE.assign(x=WHOLE.x[::3])
    fitting = {"cov_type": "bootstrap", "n_boot": 20, "rng": 0}
    results = fit(SOURCES["site 0"], target, fitting=fitting, subsample=atrl.Subsample("x"))
    np.testing.assert_allclose(results.sensitivity(0).params.iloc[0], results.params)


def test_checks_that_have_nothing_to_check():
    alone = fit(None, WHOLE.assign(x=WHOLE.x[::3]), subsample=atrl.Subsample("x"))
    for check in (lambda: alone.backtest("site"), lambda: alone.validate(WHOLE)):
        with pytest.raises(atrl.AtrlError, match="invariance between two studies"):
            check()
    with pytest.raises(atrl.AtrlError, match="Every row was measured"):
        fit(None, WHOLE, subsample=atrl.Subsample("x")).sensitivity(0.1)


def slope(frame, term, formula="x ~ y + z"):
    own = smf.ols(formula, frame).fit(cov_type="HC3")
    return own.params[term], own.bse[term] ** 2 * len(frame) / (len(frame) - 1)


@pytest.mark.parametrize(
    ("along", "term", "formula"),
    [
        (None, "y", "x ~ y + z"),
        ("z", "z", "x ~ y + z"),
        ("2 * z + 1", "I(2 * z + 1)", "x ~ y + I(2 * z + 1)"),
        ("z ** 2", "I(z ** 2)", "x ~ y + z + I(z ** 2)"),
    ],
)
def test_implied_deltas_are_differences_of_least_squares_slopes(along, term, formula):
    results = fit()
    a = results.sources.weights
    theirs = slope(WHOLE, term, formula)
    ours = np.array([slope(frame, term, formula) for frame in SOURCES.values()]).T
    check = results.validate(WHOLE, along=along)
    expected = [theirs[0] - a @ ours[0], np.sqrt(theirs[1] + a**2 @ ours[1])]
    np.testing.assert_allclose(check.deltas.iloc[0, :2], expected, rtol=1e-6)
    assert f"along {term}" in str(check) and len(check.tests) == 2 * len(SOURCES)

    source = SOURCES["site 1"]
    check = fit(source).backtest("site", along=along)
    north, rest = (slope(source[(source.site == "north") == s], term, formula) for s in (1, 0))
    assert check.deltas.delta["site", "north", "x"] == pytest.approx(north[0] - rest[0])
    assert f"along {term}" in str(check)


def test_a_backtest_of_several_sources_is_each_ones_own():
    check = fit().backtest("site")
    own = fit(SOURCES["site 2"]).backtest("site")
    np.testing.assert_allclose(
        check.table.xs("west (site 2)", level="group"),
        own.table.xs("west", level="group"),
        rtol=1e-6,
    )
    assert f"{2 * len(SOURCES)} contrasts" in " ".join(str(check).split())


def test_leave_one_out_has_the_degrees_of_freedom_of_the_source_that_is_the_target():
    few = atrl.SurveyDesign(psu="stratum")
    designs = dict.fromkeys(SOURCES) | {"site 2": few}
    fitting = {"heterogeneity": "none"}
    table = fit(source_design=designs, fitting=fitting).sources.leave_one_out().loc["site 2"]
    others = {name: frame for name, frame in SOURCES.items() if name != "site 2"}
    by_hand = fit(others, SOURCES["site 2"], fitting=fitting, unmeasured="x", target_design=few)
    np.testing.assert_allclose(table[["ci_lower", "ci_upper"]], by_hand.conf_int(), rtol=1e-6)


def test_get_margeff_refuses_arrays_in_its_own_words():
    results = fit(*BINARY)
    for options in ({"atexog": np.ones(3)}, {"at": np.ones(3)}):
        with pytest.raises(atrl.AtrlError, match="margins"):
            results.get_margeff(**options)


def test_leave_one_out_with_a_gap_in_an_auxiliary():
    sources = {k: s.assign(v=s.v.where(s.index % 20 > 0)) for k, s in SOURCES.items()}
    table = fit(sources, auxiliary=["v"]).sources.leave_one_out().loc["site 2"]
    np.testing.assert_allclose(table.benchmark, smf.ols(FORMULA, sources["site 2"]).fit().params)


@pytest.mark.parametrize("strata", ["", " + strata(g)"])
def test_validation_of_a_cox_model_is_a_regression_on_event_and_hazard(strata):
    data = population(1500, outcome="binary")
    data["time"] = np.minimum(np.random.default_rng(0).exponential(3, len(data)), 4).round(1) + 0.1
    for _, rows in data.groupby("g") if strata else [("", data)]:
        steps = rows.groupby("time").y.agg(["sum", "size"])
        hazard = (steps["sum"] / steps["size"][::-1].cumsum()).cumsum()
        data.loc[rows.index, "H"] = hazard[rows.time].to_numpy()
    source, target = data[data.source], data[~data.source]
    results = fit(source, target, f"Surv(time, y) ~ x + z{strata}", unmeasured="x", ties="efron")
    formula = "x ~ y + H + z" + " + g" * bool(strata)
    change = smf.ols(formula, target[::2]).fit().fittedvalues
    change -= smf.ols(formula, source).fit().predict(target[::2])
    expected = smf.ols("change ~ y + z", target[::2].assign(change=change)).fit().params["y"]
    assert results.validate(target[::2]).deltas.delta["x"] == pytest.approx(expected)
    with pytest.raises(atrl.DataError, match="neither 0 nor 1"):
        results.validate(target.assign(y=target.y + 1))
