import re

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from scipy.special import expit

import atrl
from tests.samples import BINOMIAL, POISSON, SURVEY, assert_same, population, reloaded, samples

SOURCE, TARGET = samples(2000, outcome="binary")
FACTOR = np.sqrt(len(SOURCE) / (len(SOURCE) - 1))
FORMULA = "y ~ x * g + b + z"


def unmasked(formula=FORMULA, family=BINOMIAL, **options):
    """IW with equal weights is the source's own regression, and averages over the source."""
    ours = atrl.IW.from_formula(
        formula, SOURCE, TARGET, family=family, density_ratio="1", **options
    ).fit()
    return ours, smf.glm(formula, SOURCE, family=family).fit(cov_type="HC0", tol=1e-13)


@pytest.mark.parametrize("family", [None, BINOMIAL, POISSON])
@pytest.mark.parametrize(("name", "at"), [("x", [0, 1.5]), ("g", ["a", "b", "c"]), ("b", [0, 1])])
def test_margins_equal_statsmodels_predictions_averaged(family, name, at):
    ours, theirs = unmasked(family=family)
    margins = ours.margins(name, at if name == "x" else None, by="g")
    for group, rows in SOURCE.groupby("g"):
        means = np.array([theirs.predict(rows.assign(**{name: value})).mean() for value in at])
        np.testing.assert_allclose(margins.means.estimate[group], means, rtol=1e-7)
        np.testing.assert_allclose(margins.differences.estimate[group], means - means[0], atol=1e-8)
        np.testing.assert_allclose(margins.ratios.estimate[group], means / means[0], rtol=1e-7)


def test_margins_integrate_over_what_is_borrowed():
    results = atrl.IMP.from_formula("y ~ x + z", SOURCE, TARGET, family=BINOMIAL).fit()
    imputer = smf.ols("x ~ y + z", SOURCE).fit()
    nodes, masses = np.polynomial.hermite_e.hermegauss(30)
    x = imputer.predict(TARGET).to_numpy()[:, None] + np.sqrt(imputer.ssr / len(SOURCE)) * nodes
    b = results.params
    expected = (expit(b["Intercept"] + b["x"] * x + b["z"]) @ masses).mean() / masses.sum()
    assert results.margins("z", at=1).means.estimate[1] == pytest.approx(expected, rel=1e-7)


@pytest.mark.parametrize(
    ("formula", "name", "by"),
    [
        ("y ~ x * z + b + g", "z", "g"),
        ("y ~ x + c + I(x / v) + z", "v", None),
        ("y ~ x + c + I(x / v)", "x", None),
    ],
)
def test_errors_equal_the_jackknifes(estimator, formula, name, by):
    """With many small PSUs the jackknife is a numerical derivative of the whole procedure."""
    frames = [f.assign(unit=f.index % 40) for f in (SOURCE, TARGET)]
    design = atrl.SurveyDesign("w", psu="unit")
    model = estimator.from_formula(
        formula, *frames, family=POISSON, source_design=design, target_design=design
    )
    ours, theirs = (model.fit(kind).margins(name, [1, 2], by) for kind in ("sandwich", "jackknife"))
    for table in ("means", "differences", "ratios"):
        np.testing.assert_allclose(
            getattr(ours, table).std_err, getattr(theirs, table).std_err, rtol=0.04
        )


def test_the_variance_includes_that_of_the_averaging():
    """A linear model's margin at the mean of z is the mean of y, if z does not vary much."""
    whole = population(2000)
    results = atrl.DR.from_formula(
        "y ~ x + b + z", None, whole, subsample=atrl.Subsample("x")
    ).fit()
    ours = results.margins("b", [whole.b.mean()]).means.iloc[0]
    assert ours.estimate == pytest.approx(whole.y.mean())
    assert ours.std_err == pytest.approx((whole.y - results.params["b"] * whole.b).sem())


@pytest.mark.parametrize("borrow", ["adaptive", "full"])
def test_margins_with_a_subsample_under_the_bootstrap(borrow):
    whole = population(3000, outcome="binary")
    target = whole[~whole.source].assign(x=lambda f: f.x.where(f.index % 3 == 0))
    spec = atrl.Subsample("x", borrow=borrow)
    model = atrl.DR.from_formula(
        "y ~ x + g", whole[whole.source], target, subsample=spec, family=POISSON
    )
    boot = model.fit("bootstrap", n_boot=300, rng=0)
    ours, theirs = (results.margins("x", [0, 2]).ratios for results in (model.fit(), boot))
    np.testing.assert_allclose(ours.std_err, theirs.std_err, rtol=0.15)
    assert theirs.estimate[2] == pytest.approx(np.exp(2 * boot.params["x"]))
    assert theirs.equals(boot.margins("x", [0, 2]).ratios)


@pytest.mark.parametrize(("family", "model"), [(BINOMIAL, smf.logit), (POISSON, smf.poisson)])
def test_marginal_effects_equal_statsmodels(family, model):
    ours = unmasked("y ~ x + g + z", family)[0].get_margeff()
    # The oldest statsmodels has marginal effects for these models, but not for a GLM.
    theirs = model("y ~ x + g + z", SOURCE).fit(cov_type="HC0", disp=0).get_margeff()
    np.testing.assert_allclose(ours.margeff, theirs.margeff, rtol=1e-6)
    # statsmodels takes the covariates as fixed.
    np.testing.assert_allclose(ours.margeff_se, theirs.margeff_se, rtol=0.05)
    assert list(ours.summary_frame()) == list(theirs.summary_frame()) and "dy/dx" in str(ours)


def test_marginal_effects_of_a_linear_model_and_of_an_interaction():
    ours = unmasked("y ~ x + z", None)[0]
    assert ours.get_margeff().margeff.equals(ours.params[1:])
    with pytest.warns(atrl.AtrlWarning, match=r"use margins\('x'\)"):
        unmasked()[0].get_margeff()
    with pytest.raises(atrl.AtrlError, match="margins"):
        ours.get_margeff(dummy=True)


@pytest.mark.parametrize("family", [None, BINOMIAL, POISSON])
def test_predictions_equal_statsmodels(family):
    ours, theirs = unmasked(family=family)
    new = SOURCE.head(5)
    table = ours.get_prediction(new.assign(z=new.z.where(new.index > 0))).summary_frame(0.1)
    theirs.cov_params_default = theirs._results.cov_params_default = (
        theirs.cov_params().to_numpy() * FACTOR**2
    )
    assert table.iloc[0].isna().all()
    pd.testing.assert_frame_equal(
        table[1:], theirs.get_prediction(new).summary_frame(0.1)[1:], rtol=1e-5
    )
    assert ours.predict(exog=new).equals(ours.predict(new))


def test_a_dose_response_curve_is_a_contrast_of_predictions(pyplot):
    results = atrl.DR.from_formula("y ~ bs(x, df=4) + z", SOURCE, TARGET, family=BINOMIAL).fit()
    curve = results.dose_response("x", at=[0, 1, 2.5], reference=1)
    risks = results.predict({"x": [0, 1, 2.5], "z": [0.3] * 3})
    odds = risks / (1 - risks)
    np.testing.assert_allclose(curve.table.estimate, odds / odds[1])
    assert curve.table.loc[1].tolist() == [1, 0, 1, 1]
    default = results.dose_response("x")
    assert len(default.table) == 50 and default.plot().axes[0].get_yscale() == "log"


def test_a_curve_with_a_modifier():
    results = atrl.DR.from_formula("y ~ x * z + b * g", SOURCE, TARGET).fit()
    for given, z in ((None, TARGET.z.mean()), ({"z": 2}, 2)):
        row = results.dose_response("x", [3], 1, given=given).table.loc[3]
        test = results.t_test(f"2 * x + {2 * z} * x:z = 0")
        np.testing.assert_allclose(row[["ci_lower", "ci_upper"]], test.conf_int()[0])
    with pytest.raises(atrl.DataError, match=r"given=\{'b'"):
        results.dose_response("g")
    assert results.dose_response("g", given={"b": 0}).table.estimate["c"] == pytest.approx(
        results.params["g[T.c]"]
    )


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda r: r.margins("v"), "covariates"),
        (lambda r: r.margins("g", ["d"]), "include 'a'"),
        (lambda r: r.margins("x", [np.nan]), "at must list"),
        (lambda r: r.margins("x", ["high"]), "text"),
        (lambda r: r.margins("g", by="x"), "shared variable"),
        (lambda r: r.margins("g", by="z"), "Band it"),
        (lambda r: r.dose_response("x * g"), "not by a term"),
        (lambda r: r.predict(), "lack the borrowed"),
        (lambda r: r.t_test_pairwise("z"), "Name one of 'g'"),
        (lambda r: r.conf_int(cols=[99]), "Name coefficients"),
        (lambda r: r.table_one(["nothing"]), "no column"),
    ],
)
def test_refusals(call, message):
    with pytest.raises(atrl.AtrlError, match=message):
        call(unmasked()[0])


def test_table_one():
    source = SOURCE.assign(v=SOURCE.v.where(SOURCE.index % 10 > 0))
    target = TARGET.assign(
        v=TARGET.v.where(TARGET.index % 20 > 0), z=TARGET.z.where(TARGET.index >= 7)
    )
    results = atrl.DR.from_formula(
        "y ~ x + g + z", source, target, auxiliary=["v"], source_design=SURVEY
    ).fit()
    report = results.table_one(labels={"g": "<b>Group</b>"})
    table = report.table
    assert table.source["x", ""] == pytest.approx(np.average(source.x, weights=source.w))
    assert table.weighted["x", ""] == pytest.approx(
        np.average(source.x, weights=source.w * results.weights)
    )
    assert table.target["g", "b"] == pytest.approx((target.g[7:] == "b").mean())
    assert table.target_sd["v", ""] == pytest.approx(target.v[7:].std())
    assert np.isnan(table.target["x", ""]) and abs(table.weighted_difference["z", ""]) < 1e-6
    assert (
        table.target_missing["z", ""] == 7
        and table.source_missing["v", ""] == source.v.isna().sum()
    )
    assert (
        "&lt;b&gt;Group" in report.as_html() and "Weighted" in report.as_csv() + report.as_latex()
    )


def test_table_one_names_no_rare_level():
    source = SOURCE.assign(site=SOURCE.site.where(SOURCE.index > 0, "A Person"))
    text = str(atrl.IMP.from_formula("y ~ x", source, TARGET).fit().table_one(["site"]))
    assert "A Person" not in text and "(rare levels)" in text and "Weighted" not in text


@pytest.mark.parametrize("term", ["g", "C(g, Sum)"])
def test_pairwise_tests_equal_statsmodels(term, tmp_path):
    ours, theirs = unmasked(f"y ~ x + {term}")
    theirs._results.cov_params_default = theirs.cov_params().to_numpy() * FACTOR**2
    table = reloaded(ours, tmp_path).t_test_pairwise(term, ["hs", "bonferroni"]).result_frame
    expected = theirs.t_test_pairwise(term, ["hs", "bonferroni"]).result_frame
    pd.testing.assert_frame_equal(table, expected, rtol=1e-5)


def test_chosen_intervals():
    results = unmasked()[0]
    assert results.conf_int(0.1, [1, -1]).equals(results.conf_int(0.1).iloc[[1, -1]])
    assert results.conf_int(cols=["z"]).equals(results.conf_int().loc[["z"]])


def test_a_subset_is_a_domain():
    frames = [f.assign(kept=(f.v > 1.5) & (f.stratum + f.psu > 0)) for f in (SOURCE, TARGET)]
    domain = atrl.SurveyDesign("w", "stratum", "psu", "kept")

    def fit(source, target, **options):
        return atrl.DR.from_formula(
            "y ~ x + z", *frames, source_design=source, target_design=target, **options
        ).fit()

    assert_same(fit(SURVEY, SURVEY, subset="(v > 1.5) & (stratum + psu > 0)"), fit(domain, domain))
    assert_same(fit(SURVEY, SURVEY, subset=frames[1].kept), fit(SURVEY, domain))
    plain = atrl.DR.from_formula("y ~ x + z", *(f[f.kept] for f in frames)).fit()
    assert_same(fit(None, None, subset="kept"), plain)
    for bad in ("v", [1, 2], frames[0].kept[:5], "v > 9"):
        with pytest.raises(atrl.AtrlError, match="subset"):
            fit(None, None, subset=bad)


@pytest.mark.parametrize(
    ("habit", "kind", "message"),
    [
        (lambda r: r.resid, AttributeError, "lack the borrowed covariate"),
        (lambda r: r.fittedvalues, AttributeError, "predict"),
        (lambda r: r.aic, AttributeError, "wald_test"),
        (lambda r: r.sources, AttributeError, "dict of sources"),
        (lambda r: r.model.fit(cov_type="HC1"), atrl.AtrlError, "already robust"),
        (
            lambda r: r.model.fit(cov_type="cluster", cov_kwds={}),
            atrl.AtrlError,
            "SurveyDesign.psu",
        ),
        (lambda r: r.model.fit(disp=0), TypeError, "leave it out"),
        (lambda r: r.model.fit("sandwich", 5), TypeError, "positional"),
        (
            lambda r: atrl.DR.from_formula("y ~ x", SOURCE, TARGET, freq_weights=SOURCE.w),
            TypeError,
            "repeat",
        ),
        (lambda r: atrl.DR.from_formula("y ~ x", data=SOURCE), TypeError, "source"),
    ],
)
def test_habits_from_statsmodels_are_answered(habit, kind, message):
    with pytest.raises(kind, match=message) as caught:
        habit(unmasked()[0])
    assert not re.search(r"\b_[A-Z]", str(caught.value))
