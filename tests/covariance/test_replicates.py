import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf

import atrl
from tests.samples import BINOMIAL, SURVEY, assert_complete, assert_same, from_r, reloaded, samples

R = from_r("replicates")
FOLDER = Path(__file__).parents[1] / "reference"
DATA = pd.read_csv(FOLDER / "cox.csv").merge(pd.read_csv(FOLDER / "replicates.csv"), how="left")
DATA = DATA.assign(
    **DATA.filter(regex=r"_\d").mul(DATA.w, axis=0),
    population=3 + DATA.stratum,
    fraction=0.1 * (1 + DATA.stratum),
    without_b=DATA.b == 0,
)


def design(name, **more):
    if name in ("population", "fraction", "jackknife"):
        return atrl.SurveyDesign(
            "w", "stratum", "psu", fpc=None if name == "jackknife" else name, **more
        )
    options = {"Fay": {"rho": 0.3}, "JKn": {"scale": 2 / 3}}.get(name, {})
    columns = DATA.filter(like=f"{name}_").columns
    return atrl.SurveyDesign(
        "w", replicate_weights=columns, replicate_method=name, **options, **more
    )


@pytest.mark.parametrize("name", R)
def test_equals_svyglm(name):
    cov_type = "jackknife" if name == "jackknife" else "sandwich"
    options = {"unmeasured": "x", "density_ratio": "1"}
    whole = atrl.IW.from_formula(
        "event ~ x + z", DATA, DATA, family=BINOMIAL, source_design=design(name), **options
    ).fit(cov_type)
    part = atrl.IW.from_formula(
        "time ~ x + z", DATA, DATA, source_design=design(name, domain="without_b"), **options
    ).fit(cov_type)
    ours = [*whole.params, *whole.bse, *part.params, *part.bse, whole.df_resid]
    np.testing.assert_allclose(ours, R[name], rtol=2e-6)


@pytest.mark.parametrize("role", ["source", "target"])
def test_every_model_is_refitted_under_each_replicate(role, tmp_path):
    frames = dict(
        zip(
            ("source", "target"),
            (DATA, DATA.assign(z=DATA.z[::-1].to_numpy() + 0.2, time=DATA.time**0.9)),
            strict=True,
        )
    )

    def fit(own):
        return atrl.DR.from_formula(
            "time ~ x + z", **frames, unmeasured="x", **{f"{role}_design": own}
        ).fit()

    ours = fit(design("Fay"))
    refits = np.array([fit(atrl.SurveyDesign(name)).params for name in DATA.filter(like="Fay_")])
    other = (
        fit(atrl.SurveyDesign("w"))
        .diagnostics()
        .variance["target" if role == "source" else "source"]
    )
    np.testing.assert_allclose(ours.bse**2, refits.var(axis=0) / 0.7**2 + other, rtol=1e-6)
    assert reloaded(ours, tmp_path).cov_type == "replicate" and "8 Fay replicates" in str(
        ours.summary()
    )
    assert_complete(ours.margins("x"))
    linear = ours.diagnostics().variance
    np.testing.assert_allclose(linear.source + linear.target, ours.bse**2, rtol=0.1)


def test_the_bootstrap_follows_the_finite_population_correction():
    model = atrl.IW.from_formula(
        "time ~ x + z",
        DATA,
        DATA,
        unmeasured="x",
        density_ratio="1",
        source_design=design("population"),
    )
    np.testing.assert_allclose(
        model.fit("bootstrap", n_boot=2000, rng=0).bse, model.fit().bse, rtol=0.07
    )


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"replicate_weights": "BRR_1"}, "two or more"),
        ({"replicate_method": "JKn"}, "needs scale"),
        ({"replicate_method": "Fay"}, "rho"),
        ({"replicate_method": "JK1", "rho": 0.3}, "rho is for"),
        ({"replicate_method": "jackknife"}, "must be one of"),
        ({"scale": [1, 2, 3]}, "list of 2"),
        ({"psu": "psu"}, "stand in for"),
        ({"replicate_weights": None}, "need replicate_weights"),
        ({"replicate_weights": ["BRR_1", "centre"]}, "not a number"),
        ({"replicate_weights": ["one", "unit"]}, "multiply each"),
        (
            {"replicate_weights": None, "replicate_method": None, "strata": "stratum", "fpc": "z"},
            "not positive",
        ),
        (
            {"replicate_weights": None, "replicate_method": None, "fpc": "population"},
            "unlike the rest",
        ),
        (
            {
                "replicate_weights": None,
                "replicate_method": None,
                "strata": "stratum",
                "fpc": "population",
            },
            "below the number",
        ),
    ],
)
def test_bad_designs(options, message):
    options = {"replicate_weights": ["BRR_1", "BRR_2"], "replicate_method": "BRR"} | options
    with pytest.raises(atrl.AtrlError, match=message):
        atrl.DR.from_formula(
            "time ~ x",
            DATA.assign(one=1, unit=1),
            DATA,
            unmeasured="x",
            source_design=atrl.SurveyDesign("w", **options),
        )


def test_what_replicate_weights_rule_out():
    with pytest.warns(atrl.AtrlWarning, match='taken as "BRR"'):
        atrl.SurveyDesign("w", replicate_weights=["a", "b"])
    with pytest.raises(atrl.AtrlError, match="no PSUs to resample"):
        atrl.DR.from_formula(
            "time ~ x", DATA, DATA, unmeasured="x", source_design=design("BRR")
        ).fit("bootstrap")
    with pytest.raises(atrl.DataError, match="Replicate weights need the target's rows"):
        atrl.TargetSummary.from_formula(
            "time ~ x", DATA, unmeasured="x", target_design=design("BRR")
        )


def test_the_jackknife_is_leaving_out_each_row(estimator):
    source, target = (frame.head(60) for frame in samples())

    def fit(source, target, *options):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", atrl.AtrlWarning)  # the samples are small
            return estimator.from_formula("y ~ x + z", source, target).fit(*options)

    ours = fit(source, target, "jackknife")
    refits = [fit(source.drop(i), target).params for i in range(60)]
    refits += [fit(source, target.drop(i)).params for i in range(60)]
    variance = ((np.array(refits) - ours.params.to_numpy()) ** 2).sum(axis=0) * 59 / 60
    np.testing.assert_allclose(ours.bse**2, variance, rtol=1e-6)


@pytest.mark.parametrize("own", [None, SURVEY, atrl.SurveyDesign("w", "stratum")])
def test_in_large_samples_the_jackknife_groups_rows_and_nears_the_sandwich(own):
    model = atrl.DR.from_formula(
        "y ~ x + b + z", *samples(5000), source_design=own, target_design=own
    )
    ours = model.fit("jackknife")
    np.testing.assert_allclose(ours.bse, model.fit().bse, rtol=0.15)
    assert ours.cov_type == "jackknife" and ours.boot_params is None


def test_the_jackknife_with_a_summary_and_with_several_sources():
    source, target = samples()
    summary = atrl.TargetSummary.from_formula("y ~ x + z", target, unmeasured="x")
    ours, rows = (
        atrl.DR.from_formula("y ~ x + z", source, t).fit("jackknife") for t in (summary, target)
    )
    assert_same(ours, rows, 0.01)
    sources = {seed: samples(400, seed)[0] for seed in (1, 2, 3)}
    assert (
        atrl.DR.from_formula("y ~ x + z", sources, summary).fit("jackknife").cov_type == "jackknife"
    )


def test_too_many_replicates_are_refused_at_once():
    with pytest.raises(atrl.AtrlError, match="n_boot may be at most"):
        atrl.DR.from_formula("y ~ x + z", *samples()).fit("bootstrap", n_boot=10**9)


def mean_only(source, own, cov_type="sandwich"):
    options = {"unmeasured": "x", "density_ratio": "1", "source_design": own}
    return atrl.IW.from_formula("time ~ x", source, source, **options).fit(cov_type)


def test_a_stratum_taken_whole_is_not_lonely():
    whole = DATA.stratum < 2
    data = DATA.assign(psu=DATA.psu.where(~whole, 0), size=np.where(whole, 1, 50))
    fits = [
        mean_only(data, atrl.SurveyDesign("w", "stratum", "psu", fpc="size", lonely_psu=rule))
        for rule in ("fail", "average")
    ]
    assert_same(*fits)


def test_unequal_groups_of_the_jackknife_add_no_variance_between_strata():
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"stratum": np.arange(1200) // 3, "x": rng.normal(size=1200)})
    data["time"] = 3 * rng.normal(size=400)[data.stratum] + rng.normal(size=1200)
    own = atrl.SurveyDesign(strata="stratum")
    np.testing.assert_allclose(
        mean_only(data, own, "jackknife").bse, mean_only(data, own).bse, rtol=0.1
    )


def test_the_jackknife_scales_up_for_a_replicate_that_fails():
    """Only one of ten PSUs has the rare level, so the other nine replicates stand for all."""
    source, target = samples()
    source["unit"] = source.index % 10
    source["rare"] = 1.0 * (source.index % 20 == 0)
    target["rare"] = 1.0 * (target.index % 20 == 0)
    formula = "y ~ x + rare"
    design = atrl.SurveyDesign(psu="unit")
    model = atrl.IW.from_formula(formula, source, target, density_ratio="1", source_design=design)
    with pytest.warns(atrl.AtrlWarning, match="1 of the source's 10 replicates"):
        ours = model.fit("jackknife")
    refits = np.array(
        [smf.ols(formula, source[source.unit != k]).fit().params for k in range(1, 10)]
    )
    mean_square = ((refits - smf.ols(formula, source).fit().params.to_numpy()) ** 2).mean(axis=0)
    np.testing.assert_allclose(ours.bse**2, 9 * mean_square, rtol=1e-6)
