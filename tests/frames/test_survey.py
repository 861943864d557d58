from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from scipy import stats

import atrl
from atrl import SurveyDesign
from tests.samples import BINOMIAL, POISSON, SURVEY, assert_same, samples

REFERENCE = Path(__file__).parents[1] / "reference"
DATA = pd.read_csv(REFERENCE / "survey.csv")
ADULTS = replace(SURVEY, domain="adult")
LONELY = ("remove", "certainty", "adjust", "average")
DESIGNS = {
    "full": SURVEY,
    "domain": ADULTS,
    "weights": SurveyDesign(weights="w"),
    "strata": SurveyDesign(weights="w", strata="stratum", domain="adult"),
    "psu": SurveyDesign(psu="cluster"),
    "zeros": replace(SURVEY, weights="w0"),
    "binomial": ADULTS,
    "poisson": ADULTS,
    **{option: replace(SURVEY, strata="lonely", lonely_psu=option) for option in LONELY},
}


def source_regression(design, family=None, data=DATA):
    formula = f"{'event' if family else 'y'} ~ g + x + z"
    options = {"density_ratio": "1", "source_design": design, "family": family}
    return atrl.IW.from_formula(formula, data, DATA.drop(columns="x"), **options)


@pytest.mark.parametrize("case", DESIGNS)
def test_equals_svyglm(case):
    expected = pd.read_csv(REFERENCE / "survey_r.csv").query("case == @case")
    fit = source_regression(
        DESIGNS[case], {"binomial": BINOMIAL, "poisson": POISSON}.get(case)
    ).fit()
    np.testing.assert_allclose(fit.params, expected.coef, rtol=1e-7)
    np.testing.assert_allclose(fit.bse, expected.se, rtol=1e-6)
    assert fit.df_resid == expected.df.iloc[0]


def test_psu_alone_is_cluster_robust():
    data = DATA.dropna()
    groups = {"groups": data.cluster, "use_correction": False}
    expected = smf.ols("y ~ g + x + z", data).fit(cov_type="cluster", cov_kwds=groups)
    m = data.cluster.nunique()
    fit = source_regression(DESIGNS["psu"]).fit()
    np.testing.assert_allclose(fit.bse, expected.bse * np.sqrt(m / (m - 1)))


def both(model, frames, design, formula="y ~ x + b + z", **options):
    return model.from_formula(
        formula, *frames, source_design=design, target_design=design, **options
    ).fit()


def test_whole_weights_equal_repeated_rows_in_clusters(estimator):
    frames = [f.assign(w=f.w.round(), id=f.index) for f in samples(curved=True)]
    repeated = [f.loc[f.index.repeat(f.w)] for f in frames]
    weighted = both(estimator, frames, SurveyDesign(weights="w"))
    assert_same(weighted, both(estimator, repeated, SurveyDesign(psu="id")))


@pytest.mark.parametrize("ratio", [atrl.TiltingRatio(), atrl.LogisticRatio()])
def test_the_scale_of_weights_is_irrelevant(ratio):
    source, target = samples(selection=1)
    scaled = source.assign(w=source.w * 1e9), target.assign(w=target.w / 1e5)
    assert_same(
        *(both(atrl.DR, f, SURVEY, density_ratio=ratio) for f in (scaled, (source, target)))
    )


@pytest.mark.parametrize("design", [SURVEY, SurveyDesign(weights="w")])
def test_rows_of_weight_zero_are_not_observations(design):
    frames = samples()
    padded = [pd.concat([f, f.head(50).assign(w=0, y=np.inf, g="new")]) for f in frames]
    fit = both(atrl.DR, padded, design, "y ~ x + g")
    assert_same(fit, both(atrl.DR, frames, design, "y ~ x + g"))
    assert fit.nobs == 1500


def test_psu_ids_are_nested_and_never_matched_across_samples():
    source, target = samples()
    renamed = (
        source.assign(psu=source.psu + 10 * source.stratum),
        target.assign(psu=target.psu.map("p{}".format)),
    )
    assert_same(both(atrl.DR, renamed, SURVEY), both(atrl.DR, (source, target), SURVEY))


def test_one_frame_can_be_both_samples_by_its_domains():
    source, target = samples()
    data = pd.concat([source, target]).assign(other=lambda d: ~d.source)
    fit = atrl.DR.from_formula(
        "y ~ x + b + z",
        data,
        data,
        source_design=replace(SURVEY, domain="source"),
        target_design=replace(SURVEY, domain="other"),
    ).fit()
    assert_same(fit, both(atrl.DR, (source, target), SURVEY))


def test_degrees_of_freedom_are_printed_and_can_be_set():
    source, target = samples()
    model = atrl.DR.from_formula(
        "y ~ x + z",
        source,
        target[target.stratum < 6],
        source_design=SURVEY,
        target_design=SURVEY,
    )
    fit = model.fit()
    assert (fit.use_t, fit.df_resid, fit.wald_test("x = z").df_denom) == (True, 12, 12)
    np.testing.assert_allclose(fit.conf_int()[1], fit.params + stats.t.ppf(0.975, 12) * fit.bse)
    assert "PSUs minus strata (16 in the source, 12 in the target)" in " ".join(
        str(fit.summary()).split()
    )
    np.testing.assert_allclose(model.fit(df_resid=5).pvalues, 2 * stats.t.sf(fit.tvalues.abs(), 5))
    np.testing.assert_allclose(model.fit(use_t=False).pvalues, 2 * stats.norm.sf(fit.tvalues.abs()))


@pytest.mark.parametrize("value", [-1, np.nan, np.inf])
def test_bad_weights(value):
    with pytest.raises(atrl.DataError, match="weights column 'w' .* 1 row of the source"):
        source_regression(SURVEY, data=DATA.assign(w=DATA.w.mask(DATA.index == 3, value)))


@pytest.mark.parametrize(
    ("design", "message"),
    [
        (replace(SURVEY, strata="lonely"), "one PSU in stratum 23, 52.*lonely_psu"),
        (
            replace(SURVEY, strata="cluster", lonely_psu="adjust"),
            "single PSU in every stratum",
        ),
        (replace(SURVEY, domain="z"), "neither True nor False"),
        (replace(SURVEY, psu="x"), "psu column 'x' is missing"),
        (replace(SURVEY, weights="W"), "no column 'W'.*It has 'w'"),
    ],
)
def test_bad_designs(design, message):
    with pytest.raises(atrl.DataError, match=message):
        source_regression(design)


@pytest.mark.parametrize("option", ["certainty", "adjust"])
def test_the_bootstrap_follows_the_lonely_psu_option(option):
    model = source_regression(DESIGNS[option])
    np.testing.assert_allclose(
        model.fit("bootstrap", n_boot=3000, rng=0).bse, model.fit().bse, rtol=0.1
    )
    with pytest.raises(atrl.AtrlError, match="average"):
        source_regression(DESIGNS["average"]).fit("bootstrap")


def test_a_wald_test_cannot_exceed_the_designs_rank():
    fit = source_regression(
        SURVEY, data=DATA[DATA.stratum.isin([1, 2])].query("cluster < 23")
    ).fit()
    assert np.isfinite(fit.wald_test(np.eye(5)[:3]).pvalue)
    with pytest.raises(atrl.EstimationError, match="4 restrictions.*rank 3"):
        fit.wald_test(np.eye(5)[:4])
