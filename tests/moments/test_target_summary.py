import json
import weakref
from dataclasses import replace

import numpy as np
import pandas as pd
import polars as pl
import pytest
from sklearn.linear_model import LinearRegression

import atrl
from atrl import TargetSummary
from tests.samples import BINOMIAL, SURVEY, assert_same, population, samples, split

SOURCE, TARGET = samples(curved=True, selection=0.5)
FORMULA = "y ~ x + z + g"


def summarise(formula=FORMULA, target=TARGET, **options):
    return TargetSummary.from_formula(
        formula,
        target,
        unmeasured=["x", "x2"][: 1 + ("x2" in formula)],
        eval_env=1,
        **options,
    )


def check(
    model,
    formula,
    tmp_path,
    source=SOURCE,
    target=TARGET,
    chunks=None,
    design=None,
    **nuisances,
):
    summarise(
        formula, target if chunks is None else chunks, target_design=design, **nuisances
    ).save(tmp_path / "t.json")
    nuisances.pop({atrl.IW: "imputation", atrl.IMP: "density_ratio"}.get(model), None)
    ours = model.from_formula(
        formula, source, TargetSummary.load(tmp_path / "t.json"), **nuisances
    ).fit()
    expected = model.from_formula(formula, source, target, target_design=design, **nuisances).fit()
    assert_same(ours, expected, 1e-8)
    assert (ours.nobs_target, ours.df_resid, ours.use_t) == (
        expected.nobs_target,
        expected.df_resid,
        expected.use_t,
    )


@pytest.mark.parametrize(
    "formula",
    [
        FORMULA,
        "y ~ x",
        "y ~ x + x2 + g:site + z",
        "y ~ x * z + x2 * C(g, Sum)",
        "np.tanh(y) ~ 0 + g + x:g + I(z > 0)",
        "y ~ center(x) + bs(v, knots=[2], lower_bound=1, upper_bound=3) + pd.cut(z, [-9, 0, 9])",
    ],
)
def test_equals_the_fit_on_both_frames(estimator, formula, tmp_path):
    check(estimator, formula, tmp_path)


def test_with_separate_nuisance_formulas(estimator, tmp_path):
    check(
        estimator,
        FORMULA,
        tmp_path,
        imputation="x ~ y * z + site",
        density_ratio="y + I(y**2) + v + C(psu)",
    )


DESIGNS = [
    SURVEY,
    replace(SURVEY, domain="adult"),
    atrl.SurveyDesign(weights="w", strata="stratum", domain="adult"),
    atrl.SurveyDesign(psu="stratum"),
    *(
        replace(SURVEY, strata="lonely", lonely_psu=option)
        for option in ("adjust", "average", "remove")
    ),
]


@pytest.mark.parametrize("design", DESIGNS)
@pytest.mark.parametrize("chunked", [False, True])
def test_with_a_survey_design(design, chunked, tmp_path):
    target = TARGET.assign(
        adult=(TARGET.stratum > 0) & ((TARGET.psu > 0) | (TARGET.stratum > 2)),
        lonely=TARGET.stratum.mask((TARGET.psu == 0) & (TARGET.stratum == 1), 99),
        w=TARGET.w.mask(TARGET.index % 17 == 0, 0),
        z=TARGET.z.mask(TARGET.index % 19 == 0),
    )
    chunks = (target[i : i + 70] for i in range(0, len(target), 70)) if chunked else None
    check(atrl.DR, "y ~ x * z + g", tmp_path, target=target, chunks=chunks, design=design)


@pytest.mark.parametrize("formula", [FORMULA, "y ~ x * z + v"])
def test_with_badly_scaled_columns(estimator, formula, tmp_path):
    source, target = (f.assign(z=f.z + 1e6, y=f.y * 1e6, v=f.v * 1e-6) for f in (SOURCE, TARGET))
    check(estimator, formula, tmp_path, source, target, [target[:200], target[200:]])


def test_chunks_may_lack_levels_or_rows(tmp_path):
    target = TARGET.sort_values("g", ascending=False)
    chunks = [
        target[:0],
        target[:1],
        target[:5].assign(y=np.nan),
        pl.from_pandas(target[1:90]),
        target[90:],
    ]
    check(atrl.DR, "y ~ x * g + z", tmp_path, chunks=iter(chunks))


def test_the_sources_coding_is_used(tmp_path):
    source = SOURCE.assign(g=pd.Categorical(SOURCE.g, list("cab")), psu=SOURCE.psu.astype(float))
    check(atrl.DR, "y ~ x * g + C(psu)", tmp_path, source)
    with pytest.warns(atrl.AtrlWarning, match="Left out"):
        check(atrl.DR, FORMULA, tmp_path, target=TARGET[TARGET.g != "a"])
    with pytest.raises(atrl.OverlapError, match="level 'a' of 'g'"):
        atrl.DR.from_formula(FORMULA, SOURCE[SOURCE.g != "a"], summarise())
    with pytest.raises(atrl.DataError, match="categorical at one site"):
        atrl.DR.from_formula(
            "y ~ x + psu", SOURCE.astype({"psu": "category"}), summarise("y ~ x + psu")
        )


def test_chunks_are_let_go():
    alive = []

    def chunks():
        for _ in range(8):
            chunk = TARGET.copy()
            alive.append(weakref.ref(chunk))
            assert sum(ref() is not None for ref in alive) <= 3
            yield chunk

    assert summarise(target=chunks()).nobs == 8 * len(TARGET)


def test_on_a_dask_cluster(cluster, tmp_path):
    import dask.dataframe as dd
    from distributed import get_task_stream

    with get_task_stream(cluster) as stream:
        partitions = dd.from_pandas(TARGET.sort_values("g"), npartitions=11, sort=False)
        check(atrl.DR, "y ~ x + np.tanh(z) + g", tmp_path, chunks=partitions, design=SURVEY)
    assert len(stream.data) >= 11


def test_the_file_holds_no_row_and_does_not_grow(tmp_path):
    def numbers(value):
        items = value.values() if isinstance(value, dict) else value
        return (
            [n for item in items for n in numbers(item)]
            if isinstance(value, dict | list)
            else [value]
        )

    sizes = []
    for n in (300, 30_000):
        target = samples(n)[1]
        summarise(target=target, target_design=SURVEY).save(tmp_path / "t.json")
        held = numbers(json.loads((tmp_path / "t.json").read_text()))
        assert not set(held) & {*target.y, *target.z, *target.w}
        sizes.append(len(held))
    assert sizes[0] == sizes[1]
    assert f"{target.z.mean():.3f}"[:4] in str(summarise(target=target))


def test_min_cell():
    rare, rows = TARGET.index < 7, len(TARGET)
    pair = (TARGET.g == "a") & (TARGET.site == "west")
    cases = {
        "y ~ x + flag + z": (TARGET.assign(flag=rare), "'flag'"),
        "y ~ x + number + z": (TARGET.assign(number=1.0 * ~rare), "'number'"),
        "y ~ x + alleles + z": (
            TARGET.assign(alleles=np.where(rare, 2, TARGET.index % 2)),
            "'alleles'",
        ),
        "y ~ x + np.maximum(z - 2.5, 0)": (TARGET, "np.maximum"),
        "y ~ x + z + np.minimum(z, 2.5)": (TARGET, r"np.minimum.z, 2.5. x z"),
        "y ~ x + packs + I(packs > 0)": (
            TARGET.assign(packs=np.where(rare, 5, TARGET.index % 5)),
            "'packs'",
        ),
        "y ~ x + g + site": (TARGET[~pair | (pair.cumsum() < 4)], "'g x site'"),
        "y ~ x + g + site + C(psu)": (TARGET[: rows // 2], r"'C\(psu\) x g x site'"),
    }
    for formula, (target, named) in cases.items():
        with pytest.raises(atrl.DataError, match=f"min_cell=11.*{named}"):
            summarise(formula, [target[:100], target[100:]], min_cell=11)
    assert summarise("y ~ x + flag", TARGET.assign(flag=rare), min_cell=7).nobs == rows
    withheld = summarise(target=TARGET.assign(z=TARGET.z.mask(rare)), min_cell=11)
    assert "withheld" in str(withheld) and "withheld" in str(
        atrl.DR.from_formula(FORMULA, SOURCE, withheld).fit().summary()
    )
    with pytest.warns(atrl.AtrlWarning, match="one or two people"):
        summarise("y ~ x + flag", TARGET.assign(flag=TARGET.index == 0))


def test_min_cell_allows_for_interactions_and_designs():
    target = pd.concat([TARGET] * 2, ignore_index=True)
    target = target.assign(**{name: target.index // 2**i % 2 for i, name in enumerate("abcde")})
    corner = target[list("abcde")].all(axis=1)
    target = target[~corner | (corner.cumsum() == 1)]  # only the five-way table has a small cell
    assert summarise("y ~ x + a + b + c + d + e", target, min_cell=11).nobs == len(target)
    with pytest.raises(atrl.DataError, match="a x b x c x d x e"):
        summarise("y ~ x * a + b + c + d + e", target, min_cell=11)
    with pytest.raises(atrl.DataError, match="outside the domain"):
        summarise(
            target=TARGET.assign(keep=TARGET.index > 2),
            target_design=atrl.SurveyDesign(domain="keep"),
            min_cell=11,
        )


def test_validation_data_need_their_design():
    fit = atrl.DR.from_formula(FORMULA, SOURCE, summarise(target_design=SURVEY)).fit()
    with pytest.raises(atrl.DataError, match="design="):
        fit.validate(SOURCE)


@pytest.mark.parametrize(
    ("term", "form"),
    [
        ("center(z)", r"I\(z - 50\)"),
        ("bs(z, df=4)", r"bs\(z, knots=.*lower_bound"),
        ("bs(z, knots=[0])", "upper_bound"),
        ("I(z - z.mean())", "other rows"),
        ("I(x / v)", r"x:I\(1 / z\)"),
    ],
)
def test_terms_that_sites_would_encode_differently(term, form):
    with pytest.raises(atrl.DataError, match=form):
        summarise(f"y ~ x + {term}")


def test_a_file_for_another_model():
    summary = summarise(imputation="y + z")
    atrl.DR.from_formula("y~g+z +x", SOURCE, summary, imputation="x ~ z + y")
    for formula, options, message in [
        ("y ~ x + z", {"imputation": "y + z"}, "another formula"),
        ("v ~ x + z + g", {"imputation": "y + z"}, "another outcome"),
        (FORMULA, {}, "another imputation formula"),
        (FORMULA, {"imputation": "y + z", "unmeasured": ["z", "x"]}, "uses 'z' as a predictor"),
        (FORMULA, {"imputation": "y + z", "unmeasured": ["g", "x"]}, "another unmeasured"),
    ]:
        with pytest.raises(atrl.DataError, match=message):
            atrl.DR.from_formula(formula, SOURCE, summary, **options)
    limit = 0
    summary, limit = summarise("y ~ x + I(z > limit)"), 1  # noqa: F841
    with pytest.raises(atrl.DataError, match="other constants"):
        atrl.DR.from_formula("y ~ x + I(z > limit)", SOURCE, summary)


def test_the_callers_functions_must_agree():
    def high(values):
        return values > 0.5

    summary = summarise("y ~ x + high(z)")
    ours = atrl.DR.from_formula("y ~ x + high(z)", SOURCE, summary).fit()
    assert_same(ours, atrl.DR.from_formula("y ~ x + high(z)", SOURCE, TARGET).fit())

    def high(values):  # noqa: F811
        return values > 0.6

    with pytest.raises(atrl.DataError, match="other constants or functions"):
        atrl.DR.from_formula("y ~ x + high(z)", SOURCE, summary)


def test_what_needs_rows_says_so():
    summary = summarise()
    model = atrl.DR.from_formula(FORMULA, SOURCE, summary)
    options = [
        {"family": BINOMIAL},
        {"density_ratio": atrl.LogisticRatio()},
        {"imputation": atrl.AutoImputer()},
        {"imputation": atrl.LinearImputer(variance="y")},
        {"imputation": atrl.LearnedImputer(LinearRegression())},
    ]
    for attempt in [
        *(lambda o=o: atrl.DR.from_formula(FORMULA, SOURCE, summary, **o) for o in options),
        lambda: atrl.DR.from_formula(FORMULA, SOURCE.assign(x=SOURCE.b), summary),
        lambda: atrl.DR.from_formula("y ~ x * x2", SOURCE, summarise("y ~ x * x2")),
        lambda: model.fit("bootstrap"),
        lambda: model.fit().diagnostics().outside_range,
        lambda: model.fit().diagnostics().plot(kind="overlap"),
    ]:
        with pytest.raises(atrl.DataError, match="target's rows"):
            attempt()


def test_the_other_checks_work(pyplot):
    data, formula = population(), "y ~ x * z + g"
    source, target = split(data)
    ours, expected = (
        atrl.DR.from_formula(formula, source, t).fit() for t in (summarise(formula, target), target)
    )
    for table in (
        lambda r: r.diagnostics().balance,
        lambda r: r.diagnostics().variance,
        lambda r: r.diagnostics().tests.drop("density ratio"),
        lambda r: r.sensitivity([0.2], variance_ratio=2).bse,
        lambda r: r.sensitivity([0.2], along="g[T.b]").params,
        lambda r: r.backtest("site").table,
        lambda r: r.validate(data[~data.source]).tests,
    ):
        pd.testing.assert_frame_equal(table(ours), table(expected), atol=1e-8)
    assert len(ours.diagnostics().plot().axes) == 3
    with pytest.raises(atrl.DataError, match="does not hold"):
        ours.sensitivity([0.2], along="I(z**2)")
