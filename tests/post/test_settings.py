"""The default values of margins and curves, and the arguments of predictions."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from hypothesis import given
from hypothesis import strategies as st

import atrl
from atrl._post.settings import _round_quantile
from tests.samples import POISSON, population, samples

SOURCE, TARGET = samples(outcome="count")


def fit(formula, **columns):
    frames = (frame.assign(**columns) for frame in (SOURCE, TARGET))
    return atrl.DR.from_formula(formula, *frames).fit()


@given(
    st.integers(0, 999),
    st.sampled_from([12, 40, 600]),
    st.floats(0.1, 3),
    st.sampled_from([1e-6, 1, -1, 1e6]),
    st.sampled_from([0.025, 0.25, 0.5, 0.75, 0.975]),
)
def test_a_default_is_near_its_quantile_and_is_nobodys_value(seed, n, spread, unit, share):
    values = np.sort(unit * np.random.default_rng(seed).lognormal(0, spread, n))
    value = _round_quantile(values, np.arange(1, n + 1) / n, share)
    assert value not in values and values[0] < value < values[-1]
    assert abs((values <= value).mean() - share) <= min(0.08, share, 1 - share) + 2 / n


def test_a_value_that_many_hold_is_its_own_quantile():
    values = np.r_[np.full(400, 0.0707), np.geomspace(0.1, 900, 600)]
    assert _round_quantile(values, np.arange(1, 1001) / 1000, 0.25) == 0.0707


def test_defaults_of_a_skewed_variable():
    results = fit("y ~ x + np.log(cost)", cost=lambda d: np.exp(7 + 2 * d.z))
    cost = np.exp(7 + 2 * TARGET.z)
    curve = results.dose_response("cost")
    at = [*results.margins("cost").means.index, curve.reference]
    ranks = [(cost <= value).mean() for value in at]
    np.testing.assert_allclose(ranks, [0.25, 0.5, 0.75, 0.5], atol=0.08)
    assert not cost.isin(curve.table.index).any()


def test_no_default_is_a_value_that_one_person_holds():
    one = {"visits": lambda d: np.where(d.index == 0, 7, d.psu)}
    one["ward"] = lambda d: d.site.mask(d.index == 0, "one person")
    results = fit("y ~ x + visits + I(ward == 'north')", **one)
    for name, common in {"visits": [0, 1, 2], "ward": ["north", "south", "west"]}.items():
        assert list(results.margins(name).means.index) == common
        assert list(results.dose_response(name).table.index) == common


def test_curves_do_not_depend_on_the_order_of_sources():
    sources = {str(i): population(500, i).eval("x = x + @i / 3") for i in (1, 2, 3)}
    target = samples(seed=4)[1]
    first, second = (
        atrl.DR.from_formula("y ~ x + z", order, target).fit().dose_response("x")
        for order in (sources, dict(reversed(sources.items())))
    )
    assert first.reference == second.reference
    np.testing.assert_allclose(first.table.reset_index(), second.table.reset_index(), atol=1e-9)


@pytest.mark.parametrize("kind", ["exposure", "offset"])
def test_predictions_take_statsmodels_exposure_and_offset(kind):
    options = {"family": POISSON, "subsample": atrl.Subsample("x"), kind: "v"}
    ours = atrl.DR.from_formula("y ~ x + z", None, SOURCE, **options).fit()
    theirs = smf.glm("y ~ x + z", SOURCE, family=POISSON, **{kind: SOURCE.v}).fit()
    new = SOURCE[["x", "z"]].head(3)
    for value in (2, np.array([1, 2.5, 3])):
        expected = theirs.predict(new, **{kind: value})
        np.testing.assert_allclose(ours.predict(new, **{kind: value}), expected, rtol=1e-6)
    gap = ours.get_prediction(new.assign(z=[0, np.nan, 0]), **{kind: [1, 2, 3]}).predicted_mean
    assert gap[2] == ours.predict(new.assign(z=0, v=3))[2] and np.isnan(gap[1])
    with pytest.raises(atrl.AtrlError, match="one for each"):
        ours.predict(new, **{kind: [1, 2]})
    with pytest.raises(atrl.AtrlError, match="Give their columns"):
        ours.predict(new, exposure=1, offset=1)


def test_the_advice_for_a_missing_offset_gives_the_rate():
    formula = "y ~ x + offset(log_time)"
    frames = (frame.assign(log_time=np.log(frame.v)) for frame in (SOURCE, TARGET))
    results = atrl.DR.from_formula(formula, *frames, family=POISSON).fit()
    with pytest.raises(atrl.DataError, match="pass exposure=1"):
        results.predict({"x": 0})
    rate = results.predict({"x": 0}, exposure=1).item()
    assert rate == pytest.approx(np.exp(results.params["Intercept"]))


def test_the_advice_to_band_a_measurement_gives_groups():
    with pytest.raises(atrl.DataError, match="same cut points"):
        fit("y ~ x + z").margins("x", by="z")
    frames = (f.assign(band=pd.cut(f.z, [-9, 0, 9])) for f in (SOURCE, TARGET))
    results = atrl.DR.from_formula("y ~ x + z", *frames, auxiliary=["band"]).fit()
    assert "(-9, 0]" in str(results.margins("x", by="band"))
    assert "(-9, 0]" in str(results.table_one(by="band"))


def test_the_overlap_plot_does_not_end_at_anyones_value(pyplot):
    source, target = samples()
    figure = (
        atrl.IMP.from_formula("y ~ x + z", source, target).fit().diagnostics().plot(kind="overlap")
    )
    shares, edges, _ = figure.axes[0].patches[0].get_data()
    assert shares.sum() == pytest.approx(1) and not np.isin(edges, [*source.y, *target.y]).any()


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda r: r.predict(SOURCE, exposure=2), "no exposure"),
        (lambda r: r.predict(SOURCE, which="linear"), "apply the link"),
        (lambda r: r.get_prediction(SOURCE, average=True), "margins"),
        (lambda r: r.t_test("x = 0", cov_p=np.eye(3)), "cov_type"),
        (lambda r: r.summary(xname=list("abc")), "labels="),
        (lambda r: r.cov_params(np.eye(3)), "by name"),
        (lambda r: r.get_prediction(SOURCE).conf_int(obs=True), "for the mean"),
        (lambda r: r.wald_test_terms(extra_constraints="x = 0"), "named tests"),
        (lambda r: r.get_margeff(atexog=np.ones(3)), "margins"),
        (lambda r: r.dose_response("x", reference=[1, 2]), "one value"),
        (lambda r: r.dose_response("x", given={"z": [1, 2]}), "one value each"),
        (lambda r: r.dose_response("x").plot("x"), "matplotlib Axes"),
    ],
)
def test_habits_are_answered(call, message):
    with pytest.raises(atrl.AtrlError, match=message):
        call(fit("y ~ x + z"))
