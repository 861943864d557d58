import numpy as np
import pytest
from scipy import stats

import atrl
from tests.reference.make_pooling import imputed_fits
from tests.samples import BINOMIAL, SURVEY, from_r, reloaded, samples

R = from_r("pooling")


@pytest.fixture(scope="module")
def pooled():
    return atrl.pool_imputations(imputed_fits())


def test_equals_mice(pooled):
    np.testing.assert_allclose(pooled.params, R["qbar"], rtol=1e-7)
    np.testing.assert_allclose(pooled.bse**2, R["t"], rtol=1e-7)
    np.testing.assert_allclose(pooled.frac_miss_info, R["fmi"], rtol=1e-6)
    np.testing.assert_allclose(pooled.t_test(np.eye(5)).df_denom, R["df"], rtol=1e-6)
    half = stats.t.ppf(0.975, R["df"]) * np.sqrt(R["t"])
    np.testing.assert_allclose(pooled.conf_int()[1], R["qbar"] + half, rtol=1e-6)


def test_joint_tests_equal_mitml(pooled):
    assert pooled.wald_test("x = 0, z = 0").statistic == pytest.approx(R["D1"][0], rel=1e-7)
    large = [fit.model.fit(df_resid=1e12) for fit in imputed_fits()]
    test = atrl.pool_imputations(large).wald_test("x = 0, z = 0")
    assert test.df_denom == pytest.approx(R["D1"][2], rel=1e-6)


def test_every_test_of_one_coefficient_agrees(pooled):
    for pvalue in (
        pooled.t_test("z = 0").pvalue,
        pooled.wald_test("z = 0").pvalue,
        pooled.wald_test_terms().table.pvalue["z"],
    ):
        assert pvalue == pytest.approx(pooled.pvalues["z"], rel=1e-6, abs=0)


def test_saved_and_compared(pooled, tmp_path):
    loaded = reloaded(pooled, tmp_path)
    assert loaded.frac_miss_info.equals(pooled.frac_miss_info)
    assert loaded.wald_test_terms().table.equals(pooled.wald_test_terms().table)
    assert atrl.compare([loaded]).pvalues["DR"].equals(pooled.pvalues)
    assert "FMI" in str(loaded.summary())


@pytest.mark.parametrize(
    ("model", "formula", "options", "message"),
    [
        (atrl.IW, "y ~ x + z", {}, "estimators"),
        (atrl.DR, "y ~ x + v", {}, "formulas"),
        (atrl.DR, "y ~ x + z", {"family": BINOMIAL}, "families"),
        (atrl.DR, "y ~ x + z", {"imputation": "y + z + v"}, "nuisance models"),
        (atrl.DR, "y ~ x + z", {"auxiliary": ["v"]}, "nuisance models"),
        (atrl.DR, "y ~ x + z", {"target_design": SURVEY}, "survey designs"),
    ],
)
def test_different_models_are_refused(model, formula, options, message):
    frames = samples(outcome="binary")
    fits = [
        atrl.DR.from_formula("y ~ x + z", *frames),
        model.from_formula(formula, *frames, **options),
    ]
    with pytest.raises(atrl.DataError, match=f"different {message}"):
        atrl.pool_imputations([model.fit() for model in fits])


def test_a_centre_that_moves_between_imputations_is_refused():
    source, target = samples()
    fits = [
        atrl.DR.from_formula("y ~ x + center(z)", source, t).fit()
        for t in (target, target.assign(z=target.z + 0.1))
    ]
    with pytest.raises(atrl.DataError, match="different encodings"):
        atrl.pool_imputations(fits)


def test_what_is_no_set_of_imputations(pooled):
    fit = imputed_fits()[0]
    for bad in ([fit], fit, [fit, fit.model], [pooled, pooled]):
        with pytest.raises(atrl.AtrlError, match="two or more|Call .fit|already pooled"):
            atrl.pool_imputations(bad)
    with pytest.warns(atrl.AtrlWarning, match="same estimates"):
        assert np.allclose(atrl.pool_imputations([fit, fit]).bse, fit.bse)


def test_losing_over_a_quarter_of_a_sample_is_warned_of():
    source, target = samples()
    share = np.arange(len(target)) / len(target)
    atrl.DR.from_formula("y ~ x + z + v", source, target.assign(v=target.v.where(share > 0.24)))
    with pytest.warns(atrl.AtrlWarning, match=r"30% of the target's rows .* in 'v' \(30%\)\. "):
        model = atrl.DR.from_formula(
            "y ~ x + z + v", source, target.assign(v=target.v.where(share > 0.3))
        )
    assert "30% of the target's rows" in str(model.fit().summary())


def test_the_complete_data_have_the_fewest_degrees_of_freedom_of_any_imputation():
    fits = [fit.model.fit(df_resid=20 + 100 * k) for k, fit in enumerate(imputed_fits())]
    m, between = len(fits), np.var([fit.params for fit in fits], axis=0, ddof=1)
    pooled = atrl.pool_imputations(fits)
    lam = (1 + 1 / m) * between / pooled.bse**2
    barnard_rubin = 1 / (lam**2 / (m - 1) + 23 / (21 * 20 * (1 - lam)))
    np.testing.assert_allclose(pooled.t_test(np.eye(5)).df_denom, barnard_rubin)
