from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from scipy import stats

import atrl
from atrl.simulation import make_data
from tests.samples import BINOMIAL, SURVEY, population, samples, split

SOURCE, TARGET = samples(2000, curved=True, selection=0.5)
SURVEYED = {"source_design": SURVEY, "target_design": SURVEY}


def fit(formula="y ~ x + z", source=SOURCE, target=TARGET, model=atrl.DR, **options):
    return model.from_formula(formula, source, target, **options).fit()


def test_weights_range_and_balance():
    source = SOURCE[SOURCE.z < 1.5]
    result = fit(source=source, **SURVEYED)
    found, w = result.diagnostics(), result.weights * source.w
    assert found.ess == pytest.approx(w.sum() ** 2 / (w @ w))
    assert found.weight_shares["largest"] == pytest.approx(w.max() / w.sum())
    outside = ~TARGET.z.between(source.z.min(), source.z.max())
    assert found.outside_range["z"] == pytest.approx(np.average(outside, weights=TARGET.w))
    y, z = (np.average(source[name], weights=source.w) for name in "yz")
    ours, theirs = ((f.y - y) * (f.z - z) for f in (source, TARGET))
    sd = np.sqrt(np.cov(ours, aweights=source.w, ddof=0))
    gaps = [
        (np.average(ours, weights=a) - np.average(theirs, weights=TARGET.w)) / sd
        for a in (source.w, w)
    ]
    np.testing.assert_allclose(found.balance.loc["y x z", ["before", "after"]].astype(float), gaps)
    assert found.balance.query("kind == 'term'")["after"].abs().max() < 1e-8
    assert list(found.balance.index) == ["y", "z", "y^2", "y x z", "z^2"]


def test_the_variance_split_tells_what_enlarging_a_sample_would_do(estimator):
    result = fit(model=estimator)
    parts = result.diagnostics().variance
    np.testing.assert_allclose(parts.source + parts.target, result.bse**2)
    larger = fit(target=pd.concat([TARGET] * 4), model=estimator)
    np.testing.assert_allclose(larger.bse**2, parts.source + parts.target / 4, rtol=0.002)


@pytest.mark.parametrize(
    ("configuration", "flagged"),
    [
        ("I", []),
        ("II", ["imputation"]),
        ("III", ["density ratio"]),
        ("IV", ["density ratio", "imputation"]),
    ],
)
def test_specification_tests_flag_the_wrong_model(configuration, flagged):
    tests = (
        fit("y ~ x + z", *make_data(configuration, 4000, 0))
        .diagnostics()
        .tests.drop("residual variance")
    )
    assert list(tests.index[tests.pvalue < 0.01]) == flagged
    assert (tests.worst_term[flagged] == "y x z").all()


@pytest.mark.parametrize(
    ("formula", "row"), [("y ~ c + z", "imputation"), ("y ~ het + z", "residual variance")]
)
def test_they_flag_categorical_and_variance_models(formula, row):
    assert fit(formula).diagnostics().tests.pvalue[row] < 0.001


def test_specification_tests_hold_their_size():
    draws = [fit("y ~ c + x + z", *samples(900, seed)).diagnostics().tests for seed in range(100)]
    rates = pd.concat(tests.pvalue < 0.1 for tests in draws).groupby(level=0).mean()
    assert len(rates) == 3 and rates.between(0.02, 0.2).all()


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("y ~ x + z", {}),
        ("y ~ x * z + x2", SURVEYED),
        ("y ~ x + I(x**2) + b + z", {}),
        ("y ~ x + z", {"family": BINOMIAL}),
    ],
)
@pytest.mark.parametrize("along", [None, "z"])
def test_sensitivity_equals_a_refit_on_a_shifted_source(estimator, formula, options, along):
    source, target = samples(outcome="binary" if "family" in options else "normal", curved=True)
    found = fit(formula, source, target, estimator, **options).sensitivity(
        [-0.3, 0, 0.2], along=along, variable="x"
    )
    for delta in found.params.index:
        refit = fit(
            formula,
            source.assign(x=source.x + delta * source[along or "y"]),
            target,
            estimator,
            **options,
        )
        np.testing.assert_allclose(found.params.loc[delta], refit.params, atol=1e-7)
        np.testing.assert_allclose(found.bse.loc[delta], refit.bse, rtol=1e-6)


def test_along_is_arithmetic():
    result = fit()
    for text in ("z**2", "y - z", "y * z"):
        ours, expected = (result.sensitivity([0.1], along=a).params for a in (text, f"I({text})"))
        assert ours.equals(expected)


def test_a_constant_shift_moves_only_the_intercept():
    result = fit()
    moved = result.sensitivity([2], along="1").params.loc[2] - result.params
    np.testing.assert_allclose(moved, [-2 * result.params["x"], 0, 0], atol=1e-10)


def test_scaling_the_variance_equals_a_refit_on_scaled_residuals(estimator):
    residuals = smf.ols("x ~ y + z", SOURCE).fit().resid
    refit = fit(
        source=SOURCE.assign(x=SOURCE.x + 0.5 * residuals + 0.1 * SOURCE.y), model=estimator
    )
    found = fit(model=estimator).sensitivity([0.1], variance_ratio=2.25)
    np.testing.assert_allclose(found.params.iloc[0], refit.params)


@pytest.mark.parametrize(
    ("formula", "options"), [("y ~ x * z", {"variance_ratio": 3}), ("y ~ c + z", {})]
)
def test_sensitivity_errors_equal_the_infinitesimal_jackknife(estimator, formula, options):
    """Differentiate the estimate in each PSU's weight, which uses no influence value."""
    source, target = (f.assign(psu=f.index % 4) for f in (SOURCE, TARGET))
    design = atrl.SurveyDesign(weights="w", psu="psu")

    def shifted(frames):
        result = fit(formula, *frames, estimator, source_design=design, target_design=design)
        return result.sensitivity([0.7], along="I(y * z)", **options)

    variance = 0
    for sample, psu in np.ndindex(2, 4):
        ends = []
        for step in (1e-3, -1e-3):
            frames = [source, target]
            frame = frames[sample]
            frames[sample] = frame.assign(w=frame.w * (1 + step * (frame.psu == psu)))
            ends.append(shifted(frames).params.iloc[0])
        variance += ((ends[0] - ends[1]) / 2e-3) ** 2 * 4 / 3
    np.testing.assert_allclose(shifted((source, target)).bse.iloc[0], np.sqrt(variance), rtol=1e-4)


def test_the_right_log_odds_shift_recovers_the_target(estimator):
    data = population(100_000)
    chance = stats.logistic.cdf(0.5 * data.y - 0.3 * data.z - 0.4 + 0.6 * data.y * ~data.source)
    data["b"] = 1.0 * (np.random.default_rng(1).random(len(data)) < chance)
    result, truth = (
        fit("y ~ b + z", *split(data), estimator),
        smf.ols("y ~ b + z", data[~data.source]).fit(),
    )
    found = result.sensitivity([0, 0.6])
    errors = (
        ((found.params - truth.params) / np.sqrt(found.bse**2 + truth.bse**2)).abs().max(axis=1)
    )
    assert errors[0] > 10 and errors[0.6] < 3
    implied = result.validate(data[~data.source]).deltas.iloc[0]
    assert abs(implied.delta - 0.6) < 3 * implied.std_err


def test_tipping_point():
    result = fit()
    delta = result.sensitivity([-2, 2]).tipping_point("x")
    assert fit(source=SOURCE.assign(x=SOURCE.x + delta * SOURCE.y)).conf_int().loc[
        "x", 0
    ] == pytest.approx(0, abs=1e-8)
    assert np.isnan(result.sensitivity([delta / 2, 0.1]).tipping_point("x"))
    assert fit("y ~ x + z + v").sensitivity([1]).tipping_point("v", alpha=1e-6) == 0


def test_sensitivity_refusals():
    result = fit("y ~ x + b + g")
    for options, message in [
        ({}, "one of 'x', 'b'"),
        ({"variable": "b", "variance_ratio": 2}, "no variance to scale"),
        ({"variable": "x", "variance_ratio": -1}, "variance_ratio"),
        ({"variable": "x", "along": "g"}, r"one column.*'g\[T.b\]'"),
        ({"variable": "x", "along": "b"}, "shared variables"),
        ({"variable": "x", "along": "v"}, "does not use 'v'"),
    ]:
        with pytest.raises(atrl.AtrlError, match=message):
            result.sensitivity([0.1], **options)
    with pytest.raises(atrl.AtrlError, match="deltas"):
        result.sensitivity([np.nan], variable="x")


@pytest.mark.parametrize("family", [None, BINOMIAL])
def test_a_backtest_is_the_transfer_done_by_hand(estimator, family):
    source, target = samples(3000, outcome="binary")
    options = {"model": estimator, "family": family, **SURVEYED}
    found = fit("y ~ x + z", source, target, **options).backtest(["site", "psu"])
    group, rest = source[source.site == "south"], source[source.site != "south"]
    row = found.table.loc["site"].loc["south"]
    np.testing.assert_allclose(
        row.estimate,
        fit("y ~ x + z", rest, group.drop(columns="x"), **options).params,
        atol=1e-8,
    )
    benchmark = smf.glm("y ~ x + z", group, family=family, var_weights=group.w).fit(tol=1e-12)
    np.testing.assert_allclose(row.benchmark, benchmark.params, atol=1e-7)
    slopes = [
        smf.wls("x ~ y + z", part, weights=part.w).fit().params["y"] for part in (group, rest)
    ]
    assert found.deltas.delta["site"]["south"]["x"] == pytest.approx(slopes[0] - slopes[1])
    assert len(found.table) == 6 * 3


def test_backtest_errors_are_calibrated_where_invariance_holds():
    tables = [fit("y ~ x + z", *samples(1200, seed)).backtest("site") for seed in range(60)]
    for ratio in (
        pd.concat(t.table.difference / t.table.std_err for t in tables),
        pd.concat(t.deltas.delta / t.deltas.std_err for t in tables),
    ):
        assert 0.85 < ratio.std() < 1.2


def test_the_interval_widens_with_real_variation_between_groups():
    source, target = samples(20_000)
    varied = source.assign(x=source.x + 0.3 * source.y * (source.site == "west"))
    widths = []
    for frame in (source, varied):
        result = fit("y ~ x + z", frame, target)
        with pytest.warns(atrl.AtrlWarning, match="only 2 contrasts"):
            ends = result.backtest("site").widened_conf_int()
        widths.append((ends[1] - ends[0])["x"] / (2 * 1.959964 * result.bse["x"]))
    assert 0.999 < widths[0] < 2.5 and widths[1] > 5


def test_backtest_refusals_and_skips():
    result = fit("y ~ x + g", SOURCE.assign(few=(SOURCE.index < 6) + 2 * (SOURCE.index > 600)))
    for by, message in {
        "g": "in the regression",
        "v": "Band",
        "Site": "It has 'site'",
    }.items():
        with pytest.raises(atrl.DataError, match=message):
            result.backtest(by)
    with pytest.warns(atrl.AtrlWarning, match="Skipped few = 1"):
        found = result.backtest("few")
    assert list(found.skipped.index) == [("few", "1")] and len(found.deltas) == 2


def test_validate_against_statsmodels_and_scipy():
    data = population(2000)
    data["x"] += 0.1 * data.y * ~data.source
    found = fit("y ~ x + z", *split(data)).validate(data[~data.source])
    parts = [
        smf.ols("x ~ y + z", data[data.source == flag]).fit(cov_type="HC3")
        for flag in (False, True)
    ]
    gap = parts[0].params - parts[1].params
    covariance = sum(p.cov_params() * p.nobs / (p.nobs - 1) for p in parts)
    residuals = smf.ols("x ~ y + z", data).fit().resid
    ks = stats.ks_2samp(residuals[data.source], residuals[~data.source], method="asymp")
    np.testing.assert_allclose(
        found.tests.statistic, [gap @ np.linalg.solve(covariance, gap), ks.statistic], rtol=1e-6
    )
    assert found.tests.pvalue.iloc[1] == pytest.approx(ks.pvalue)
    variances = [p.mse_resid for p in parts]
    np.testing.assert_allclose(
        found.deltas.loc["x"],
        [gap["y"], np.sqrt(covariance["y"]["y"]), variances[0] / variances[1]],
        rtol=1e-6,
    )


@pytest.mark.parametrize(
    "formula", ["y ~ c + b + np.log(pos) + g", "y ~ bs(x, df=3) + C(b)", "y ~ I(x > 1) + z"]
)
def test_validating_on_the_source_finds_nothing(estimator, formula):
    found = fit(formula, model=estimator, **SURVEYED).validate(SOURCE)
    assert found.tests.statistic.max() < 0.01 and found.deltas.delta.abs().max() < 1e-7


def test_validate_keeps_a_surveys_design_whole():
    data = population(3000)
    target = data[~data.source].assign(measured=lambda d: (d.psu > 0) | (d.stratum > 2))
    result = fit("y ~ x + z", *split(data), **SURVEYED)
    by_gaps = result.validate(target.assign(x=target.x.where(target.measured)))
    by_domain = result.validate(target, design=replace(SURVEY, domain="measured"))
    pd.testing.assert_frame_equal(by_gaps.deltas, by_domain.deltas)
    assert by_gaps.nobs == target.measured.sum()
    with pytest.raises(atrl.DataError, match="validation data has no column 'x'"):
        result.validate(TARGET)


def test_validate_allows_for_a_variance_model():
    data = population(20_000)
    data = data[data.source | (data.z > 0)]
    result = fit("y ~ het + z", *split(data), imputation=atrl.LinearImputer(variance="y + z"))
    found = result.validate(data[~data.source])
    assert found.tests.pvalue.min() > 0.01
    assert found.deltas.variance_ratio["het"] == pytest.approx(1, abs=0.06)


def test_validate_holds_its_size_on_thirty_rows():
    result = fit("y ~ x + z + g + v", *samples(4000))
    draws = [result.validate(population(30, seed + 1)) for seed in range(200)]
    assert np.mean([found.tests.pvalue.iloc[0] < 0.05 for found in draws]) < 0.09
    assert np.mean([found.deltas.variance_ratio["x"] for found in draws]) == pytest.approx(
        1, abs=0.1
    )


def test_validate_with_unused_levels():
    source = SOURCE.assign(c=pd.Categorical(SOURCE.c, ["top", "none", "low", "mid"]))
    assert fit("y ~ c + z", source).validate(SOURCE).deltas.delta.abs().max() < 1e-7


def test_a_backtest_by_psu_uses_the_noise_of_its_rows():
    clustered = fit(source_design=atrl.SurveyDesign(psu="stratum")).backtest("stratum")
    pd.testing.assert_frame_equal(clustered.table, fit().backtest("stratum").table)
