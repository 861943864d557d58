"""What must never change a fit, and what any frame must lead to."""

import warnings

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import atrl
from tests.samples import BINOMIAL, POISSON, SURVEY, assert_same, samples

FRAMES = samples(800, outcome="binary", curved=True)
estimators = st.sampled_from([atrl.IW, atrl.IMP, atrl.DR])
families = st.sampled_from([None, BINOMIAL, POISSON])
formulas = st.sampled_from(
    ["y ~ x + z + g", "y ~ x * z + x2 + g", "y ~ c + x * g + z", "y ~ x * x2 + b + z"]
)


@given(estimators, formulas, families, st.booleans(), st.integers(0, 99))
def test_row_order(model, formula, family, surveyed, seed):
    options = {"family": family} | dict.fromkeys(
        ["source_design", "target_design"], SURVEY if surveyed else None
    )
    shuffled = [frame.sample(frac=1, random_state=seed) for frame in FRAMES]
    assert_same(*(model.from_formula(formula, *f, **options).fit() for f in (shuffled, FRAMES)))


@given(
    estimators,
    formulas,
    families,
    st.sampled_from("xzy"),
    st.sampled_from([(1e6, 0), (1e-6, 0), (1, 1e6), (-3, -1e6)]),
)
@settings(max_examples=80)
def test_units(model, formula, family, name, change):
    family, (scale, shift) = None if name == "y" else family, change
    moved = [f.assign(**{name: f[name] * scale + shift}) if name in f else f for f in FRAMES]
    ours, plain = (model.from_formula(formula, *f, family=family).fit() for f in (moved, FRAMES))
    predicted = ours.predict(moved[0])
    predicted = (predicted - shift) / scale if name == "y" else predicted
    np.testing.assert_allclose(predicted, plain.predict(FRAMES[0]), atol=1e-6, rtol=1e-6)
    slopes = np.eye(len(plain.params))[1:]
    assert ours.wald_test(slopes).statistic == pytest.approx(
        plain.wald_test(slopes).statistic, rel=1e-6
    )


@pytest.mark.parametrize("imputation", [atrl.LinearImputer(variance="y + z"), atrl.AutoImputer()])
@pytest.mark.parametrize("options", [{}, {"cov_type": "bootstrap", "n_boot": 20, "rng": 0}])
def test_units_with_other_models_and_the_bootstrap(imputation, options):
    moved = [f.assign(z=f.z + 1e6, **{k: f[k] * 1e6 for k in {"x"} & {*f}}) for f in FRAMES]
    ours, plain = (
        atrl.DR.from_formula(
            "y ~ x + z", *f, imputation=imputation, density_ratio=atrl.LogisticRatio()
        ).fit(**options)
        for f in (moved, FRAMES)
    )
    np.testing.assert_allclose(ours.tvalues[1:], plain.tvalues[1:], rtol=1e-6)


@given(
    estimators,
    st.lists(
        st.sampled_from(["float32", "Float64", "Int16", "int64", "object", "double[pyarrow]"]),
        min_size=2,
        max_size=2,
    ),
)
def test_dtype(model, dtypes):
    whole = [f.assign(z=(10 * f.z).round()) for f in FRAMES]
    cast = [f.astype({"z": t, "y": t, "psu": t}) for f, t in zip(whole, dtypes, strict=True)]
    assert_same(
        *(model.from_formula("y ~ x + z + C(psu)", *f).fit() for f in (cast, whole)),
        names=False,
    )


@given(
    estimators,
    families,
    st.permutations("abc"),
    st.permutations("abc"),
    st.permutations(["low", "mid", "top"]),
)
def test_level_order(model, family, ours, theirs, own):
    source, target = FRAMES
    source = source.assign(g=pd.Categorical(source.g, ours), c=pd.Categorical(source.c, own))
    reordered = source, target.assign(g=pd.Categorical(target.g, theirs))
    first, second = (
        model.from_formula("y ~ c + x + g", *f, family=family).fit() for f in (reordered, FRAMES)
    )
    np.testing.assert_allclose(first.predict(source), second.predict(source), atol=1e-7)
    np.testing.assert_allclose(
        first.wald_test_terms().statistic[1:],
        second.wald_test_terms().statistic[1:],
        rtol=1e-6,
    )


ODD = [
    np.nan,
    np.inf,
    0.0,
    1e12,
    -1e49,
    1e200,
    1e-200,
    None,
    "",
    ".",
    "a",
    "A ",
    True,
    b"\xff",
    pd.NA,
]


@st.composite
def spoiled(draw):
    sizes = st.sampled_from([100] * 12 + [30, 30, 12, 6, 3, 1, 0])
    frames = [f.head(draw(sizes)).copy() for f in FRAMES]
    for _ in range(draw(st.integers(0, 3))):
        frame = draw(st.sampled_from(frames))
        name = draw(
            st.sampled_from([n for n in ("y", "x", "z", "g", "b", "c", "w", "psu") if n in frame])
        )
        values = list(frame[name])
        count = draw(st.sampled_from([1, 5, 99, 100]))
        values[:count] = [draw(st.sampled_from(ODD))] * len(values[:count])
        frame[name] = pd.Series(values, frame.index, object).infer_objects()
    return frames


def test_any_frame_gives_finite_results_or_an_atrl_error():
    fitted = []
    try_any_frame(fitted)
    assert 0.1 < np.mean(fitted) < 0.9  # neither outcome may be the only one


@given(
    spoiled(),
    estimators,
    families,
    st.one_of(
        formulas,
        st.sampled_from(
            ["y ~ x", "y ~ b", "y ~ bs(x, df=3) + center(z)", "y ~ x + I(x**2) + C(g)"]
        ),
    ),
    st.sampled_from([None, None, SURVEY, atrl.SurveyDesign(weights="w")]),
    st.sampled_from([{}, {}, {"cov_type": "bootstrap", "n_boot": 6, "rng": 0}]),
)
@settings(max_examples=400)
def try_any_frame(fitted, frames, model, family, formula, design, options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", atrl.AtrlWarning)
        try:
            fit = model.from_formula(formula, *frames, family=family, source_design=design).fit(
                **options
            )
        except atrl.AtrlError:
            fitted.append(False)
            return
    fitted.append(True)
    assert np.isfinite(fit.summary_frame().to_numpy()).all()
    for line in fit.summary().tables[1].as_csv().splitlines()[1:]:
        assert all(line.split(",")[-6:])  # NaN prints as a blank
