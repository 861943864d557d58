import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf

import atrl
from tests.reference.make_pooling import sites
from tests.samples import (
    BINOMIAL,
    POISSON,
    SURVEY,
    assert_complete,
    assert_same,
    from_r,
    reloaded,
    samples,
)

R = from_r("pooling")
SOURCES, TARGET = sites()
FORMULA = "y ~ x + z"


def pooled(formula=FORMULA, sources=SOURCES, target=TARGET, heterogeneity="random", **options):
    return atrl.DR.from_formula(formula, sources, target, **options).fit(
        heterogeneity=heterogeneity
    )


def each(formula=FORMULA, sources=SOURCES, target=TARGET, **options):
    return {
        k: atrl.DR.from_formula(formula, s, target, **options).fit() for k, s in sources.items()
    }


def test_equals_metafor():
    results = pooled()
    table = results.sources
    ours = [
        results.params["x"],
        table.between_sd["x"] ** 2,
        *table.tests.loc["x", ["statistic", "pvalue"]],
    ]
    np.testing.assert_allclose(ours, R["PM"], rtol=1e-6)
    np.testing.assert_allclose(table.weights, R["PM_weights"], rtol=1e-6)
    assert pooled(heterogeneity="none").params["x"] == pytest.approx(R["EE"][0])


def test_i2_is_higgins_and_thompsons():
    q = R["PM"][2]
    assert pooled().sources.tests.i2["x"] == pytest.approx((q - (len(SOURCES) - 1)) / q)


def test_the_variance_keeps_the_targets_part_and_adds_one_more_study():
    results = pooled()
    parts = pd.concat({k: fit.diagnostics().variance for k, fit in each().items()}).unstack()
    a, tau2 = results.sources.weights, results.sources.between_sd**2
    variance = a**2 @ (parts.source + tau2) + a @ parts.target + tau2
    np.testing.assert_allclose(results.bse**2, variance[results.bse.index])


def test_only_coefficients_that_x_touches_widen():
    random, none = (pooled("y ~ x + v", heterogeneity=h) for h in ("random", "none"))
    widths = (random.conf_int().diff(axis=1) / none.conf_int().diff(axis=1))[1]
    assert widths["x"] > 2 and widths["v"] < 1.15


@pytest.mark.parametrize("formula", ["y ~ x * z + g", "y ~ c + x + g"])
def test_recentring_and_reference_levels_give_the_equivalent_fit(formula):
    def moved(frame):
        changes = {"z": frame.z + 50, "g": pd.Categorical(frame.g, ["c", "a", "b"])}
        if "x" in frame:
            changes |= {"x": 3 * frame.x - 100, "c": pd.Categorical(frame.c, ["top", "low", "mid"])}
        return frame.assign(**changes)

    first = pooled(formula)
    second = pooled(formula, {k: moved(s) for k, s in SOURCES.items()}, moved(TARGET))
    new = SOURCES["site 0"].head()
    np.testing.assert_allclose(first.predict(new), second.predict(moved(new)), atol=1e-6)
    for column in ("statistic", "df_denom"):
        tests = [r.wald_test_terms().table[column]["g"] for r in (first, second)]
        assert tests[0] == pytest.approx(tests[1], rel=1e-4)


@pytest.mark.parametrize("options", [{}, {"auxiliary": ["v"]}, {"source_design": SURVEY}])
def test_saved_files_pool_to_the_fit_from_rows(options, tmp_path):
    formula = "y ~ x * g + z"
    aux = {key: value for key, value in options.items() if key == "auxiliary"}
    summary = atrl.TargetSummary.from_formula(formula, TARGET, unmeasured="x", **aux)
    files = {
        k: reloaded(fit, tmp_path) for k, fit in each(formula, target=summary, **options).items()
    }
    together = pooled(formula, **options)
    for other in (atrl.pool_sources(files), pooled(formula, target=summary, **options)):
        assert_same(other, together, 1e-6)
        np.testing.assert_allclose(other.conf_int(), together.conf_int(), atol=1e-6)
    loaded = reloaded(together, tmp_path)
    assert str(loaded.sources) == str(together.sources)
    assert "no more than they differ from each other" in " ".join(str(loaded.summary()).split())


@pytest.mark.parametrize("family", [BINOMIAL, POISSON])
def test_each_source_is_its_own_transfer(estimator, family, pyplot):
    frames = [samples(900, seed, "binary") for seed in range(4)]
    sources = {2000 + k: frame[0] for k, frame in enumerate(frames[1:])}
    designs = {2000: SURVEY, 2001: None, 2002: None}
    results = estimator.from_formula(
        "y ~ b + x + g", sources, frames[0][1], family=family, source_design=designs
    ).fit()
    for key, source in sources.items():
        alone = estimator.from_formula(
            "y ~ b + x + g", source, frames[0][1], family=family, source_design=designs[key]
        ).fit()
        np.testing.assert_allclose(results.sources.params.loc[str(key)], alone.params, atol=1e-8)
        np.testing.assert_allclose(results.sources.bse.loc[str(key)], alone.bse, rtol=1e-7)
        assert results.diagnostics()[key].ess == pytest.approx(alone.diagnostics().ess)
    assert results.nobs_source == sum(map(len, sources.values()))
    assert_complete(results.sources)
    assert results.sources.plot(eform=True).axes[0].get_xscale() == "log"
    assert len(results.diagnostics().plot().axes) == 3 and "2002" in str(results.diagnostics())


def test_one_encoding():
    results = pooled("y ~ center(x) + center(z)")
    everyone = pd.concat([*SOURCES.values(), TARGET])
    assert results.predict({"x": everyone.x.mean(), "z": everyone.z.mean()})[0] == pytest.approx(
        results.params["Intercept"]
    )


def test_leave_one_out_is_the_fit_by_hand():
    table = pooled().sources.leave_one_out().loc["site 2"]
    others = {k: s for k, s in SOURCES.items() if k != "site 2"}
    by_hand = pooled(sources=others, target=SOURCES["site 2"].drop(columns="x"))
    np.testing.assert_allclose(table[["ci_lower", "ci_upper"]], by_hand.conf_int(), rtol=1e-6)
    np.testing.assert_allclose(table.benchmark, smf.ols(FORMULA, SOURCES["site 2"]).fit().params)


@pytest.mark.parametrize(
    "spoil",
    [
        lambda s: s.drop(columns="x"),
        lambda s: s.assign(x=np.nan),
        lambda s: s.assign(x=1.0),
        lambda s: s.head(0),
        lambda s: s.head(3),
        lambda s: s[s.g != "a"],
        lambda s: s[s.c != "low"],
        lambda s: s.assign(z=s.z + 100),
        lambda s: s.assign(z=s.z.astype(str)),
        lambda s: None,
    ],
)
def test_a_source_that_cannot_be_used_is_named(spoil):
    with pytest.raises(atrl.AtrlError, match="'site 3'"), warnings.catch_warnings():
        warnings.simplefilter("ignore", atrl.AtrlWarning)
        pooled("y ~ x + c + z + g", SOURCES | {"site 3": spoil(SOURCES["site 3"])})


def test_what_cannot_be_pooled():
    fits = each()
    source = SOURCES["site 0"]
    model = atrl.DR.from_formula(FORMULA, source, TARGET)
    cases = {
        "same source": fits["site 1"],
        "different targets": atrl.DR.from_formula(FORMULA, source, TARGET[1:]).fit(),
        "for different targets": atrl.DR.from_formula(
            FORMULA, source, TARGET.assign(z=TARGET.z + 0.01)
        ).fit(),
        "different formulas": atrl.DR.from_formula("y ~ x + v", source, TARGET).fit(),
        "bootstrap": model.fit("bootstrap", n_boot=9, rng=0),
        "already pooled": pooled(),
        "format version 1": atrl.load(Path(__file__).parents[1] / "frozen" / "results_v1.json"),
    }
    for message, other in cases.items():
        with pytest.raises(atrl.DataError, match=message):
            atrl.pool_sources(fits | {"site 0": other})
    with pytest.raises(atrl.DataError, match="different encodings"):
        atrl.pool_sources(each("y ~ center(x) + z"))


def test_refusals():
    two = dict(list(SOURCES.items())[:2])
    with pytest.raises(atrl.AtrlError, match='heterogeneity="none"'):
        pooled(sources=two)
    assert len(pooled(sources=two, heterogeneity="none").sources.weights) == 2
    with pytest.raises(atrl.AtrlError, match="bootstrap"):
        pooled().model.fit("bootstrap")
    with pytest.raises(atrl.AtrlError, match="'site 1'"):
        pooled(source_design={"site 0": SURVEY})
    with pytest.raises(atrl.AtrlError, match="several sources"):
        pooled().weights  # noqa: B018
    assert not hasattr(each()["site 0"], "sources")


def test_a_joint_test_is_hotellings_when_the_sources_differ_widely():
    rng = np.random.default_rng(0)
    source, target = samples(30_000)
    sources = {
        k: source[k::5].assign(
            x=lambda f: f.x + rng.normal() * f.y, x2=lambda f: f.x2 + rng.normal() * f.y
        )
        for k in range(5)
    }
    results = pooled("y ~ x + x2", sources, target)
    b = results.params[["x", "x2"]]
    t2 = b @ np.linalg.solve(results.cov_params().loc[b.index, b.index], b)
    test = results.f_test("x = 0, x2 = 0")
    assert test.df_denom == pytest.approx(3, rel=0.02)
    assert test.fvalue == pytest.approx(t2 * 3 / (4 * 2), rel=0.02)
    few = pooled("y ~ bs(x, df=4)", {k: sources[k][:1000] for k in range(3)}, target[:1000])
    with pytest.warns(atrl.AtrlWarning, match="at least 5 sources"):
        assert few.wald_test_terms().table.pvalue.isna().tolist() == [False, True]
