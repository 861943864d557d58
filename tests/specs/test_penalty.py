"""The penalised tilting ratio."""

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import minimize

import atrl
from tests.samples import BINOMIAL, SURVEY, assert_complete, assert_same, reloaded, samples

FORMULA = "y ~ x + z + g"
# A wrong imputation model makes the ratio matter, and is rightly warned of.
CURVED = pytest.mark.filterwarnings("ignore:The penalty seems to bias")


def fit(source, target, penalty, formula=FORMULA, fitting=None, estimator=atrl.DR, **options):
    ratio = atrl.TiltingRatio(options.pop("terms", None), penalty)
    model = estimator.from_formula(formula, source, target, density_ratio=ratio, **options)
    return model.fit(**fitting or {})


def test_weights_are_those_of_a_literal_optimiser():
    source, target = samples(600)
    weighted = atrl.SurveyDesign("w")
    results = fit(source, target, 0.7, source_design=weighted, target_design=weighted)
    d, e = (np.c_[s.y * 0 + 1, s.y, s.z, s.g == "b", s.g == "c"] for s in (source, target))
    a, b = (s.w.to_numpy() / s.w.sum() for s in (source, target))

    def objective(eta):
        log_w = d @ eta
        return a @ np.exp(log_w) - b @ e @ eta + 0.7 / 2 * a @ (log_w - a @ log_w) ** 2

    eta = minimize(objective, np.zeros(5), tol=1e-10).x
    names = ["Intercept", "y", "z", "g[T.b]", "g[T.c]"]
    np.testing.assert_allclose(results.density_ratio_params[names], eta, atol=1e-6)


def test_the_sandwich_is_the_derivative_in_each_rows_weight():
    source, target = (s.assign(one=1.0) for s in samples(70, curved=True))
    design = atrl.SurveyDesign("one")

    def estimates(*frames):
        return fit(*frames, 0.5, "y ~ x + z", source_design=design, target_design=design)

    with pytest.warns(atrl.AtrlWarning, match="effective sample size|rests? on"):
        results = estimates(source, target)
        variance = 0
        for side, frame in enumerate([source, target]):
            for row in frame.index:
                frames = [source, target]
                frames[side] = frame.assign(one=1 + 1e-5 * (frame.index == row))
                slope = (estimates(*frames).params - results.params) / 1e-5
                variance += slope**2 * len(frame) / (len(frame) - 1)
    np.testing.assert_allclose(results.bse, np.sqrt(variance), rtol=1e-4)


@CURVED
def test_the_jackknife_is_that_of_plain_refits():
    source, target = samples(900, curved=True)
    design = atrl.SurveyDesign(psu="stratum")
    options = {"source_design": design, "target_design": design}
    results = fit(source, target, 0.5, fitting={"cov_type": "jackknife"}, **options)
    variance = 0
    for kept in (lambda k: (source[source.stratum != k], target),
                 lambda k: (source, target[target.stratum != k])):  # fmt: skip
        refits = pd.DataFrame([fit(*kept(k), 0.5).params for k in range(8)])
        variance += 7 / 8 * ((refits - results.params) ** 2).sum()
    np.testing.assert_allclose(results.bse, np.sqrt(variance), rtol=2e-3)


@pytest.mark.parametrize("options", [{}, {"source_design": SURVEY, "target_design": SURVEY}])
@CURVED
def test_the_bootstrap_agrees_with_the_sandwich(options):
    source, target = samples(1500, outcome="binary", curved=True)
    options = {"family": BINOMIAL, **options}
    sandwich = fit(source, target, 1, **options)
    resampled = fit(source, target, 1, fitting={"cov_type": "bootstrap", "rng": 0}, **options)
    np.testing.assert_allclose(resampled.bse, sandwich.bse, rtol=0.12)


@CURVED
def test_the_ends_are_exact_tilting_and_equal_weights():
    source, target = samples(800, curved=True)
    assert_same(fit(source, target, 1e-12), atrl.DR.from_formula(FORMULA, source, target).fit())
    assert_same(fit(source, target, np.inf), fit(source, target, 0, terms="1"), 1e-6)


@CURVED
def test_units_and_reference_levels_do_not_matter():
    source, target = samples(800, curved=True)
    recoded = fit(source, target, 0.4, terms="0 + C(g) + I(1000 * z + y) + y")
    assert_same(recoded, fit(source, target, 0.4))


def test_auto_vanishes_with_the_effective_size(tmp_path):
    source, target = samples(800)
    weighted = {"source_design": atrl.SurveyDesign("w")}
    penalty = 3000 * (source.w**2).sum() / source.w.sum() ** 2
    results = fit(source, target, "auto", **weighted)
    assert_same(results, fit(source, target, penalty, **weighted))
    assert f"(tilting, penalty {penalty:.3g})" in str(reloaded(results, tmp_path).summary())


@CURVED
def test_a_target_summary_gives_the_same_fit():
    source, target = samples(800, curved=True)
    summary = atrl.TargetSummary.from_formula(FORMULA, target, unmeasured="x")
    assert_same(fit(source, summary, "auto"), fit(source, target, "auto"))


def test_a_subsample_several_sources_and_the_checks_take_it():
    source, target = samples(1500)
    results = fit(source, target, "auto")
    assert_complete(results.backtest("site"))
    balance = results.diagnostics().balance
    assert 0.01 < abs(balance.after["z"]) < abs(balance.before["z"])
    pooled = fit(dict(list(source.groupby("site"))), target, "auto")
    partly = pd.concat([source.head(300), source.tail(-300).drop(columns="x")])
    own = fit(None, partly, "auto", subsample=atrl.Subsample("x"))
    for other in (pooled, own):
        assert abs(other.params.x - results.params.x) < 3 * other.bse.x


def test_shrinkage_is_not_taken_for_a_wrong_ratio():
    def pvalue(penalty, **options):
        results = fit(*samples(3000, **options), penalty)
        return results.diagnostics().tests.pvalue["density ratio"]

    assert pvalue(50) == pytest.approx(pvalue(0))
    assert pvalue(50, selection=1.5) < 0.001


@pytest.mark.parametrize(
    ("estimator", "fix"), [(atrl.DR, {"imputation": atrl.AutoImputer()}), (atrl.IW, {})]
)
def test_a_bias_from_the_penalty_is_warned_of(estimator, fix):
    frames = atrl.simulation.make_data("II" if fix else "I", rng=0)
    with pytest.warns(atrl.AtrlWarning, match="penalty seems to bias"):
        biased = fit(*frames, "auto", "y ~ x + z", estimator=estimator)
    mended = fit(*frames, "auto", "y ~ x + z", **fix)
    assert (abs(biased.params - mended.params) > 1.5 * biased.bse).any()


def test_a_penalty_does_not_hide_a_target_out_of_reach():
    source, target = samples(600)
    with pytest.raises(atrl.OverlapError, match="out of the source's reach"):
        fit(source, target.assign(z=target.z + 50), "auto")


@pytest.mark.parametrize("penalty", [-1, np.nan, "Auto", None, True, [1]])
def test_a_bad_penalty_is_refused(penalty):
    with pytest.raises(atrl.AtrlError, match='penalty must be "auto" or a number'):
        atrl.TiltingRatio(penalty=penalty)
