"""An expression sees the column that the user has, and gets the checks that a bare one gets."""

import io
import itertools

import numpy as np
import pandas as pd
import polars as pl
import pytest

import atrl
from atrl._formula.factors import Factor
from atrl._frames.frames import Frame
from atrl._frames.variables import pool
from tests.samples import assert_same, samples

RNG = np.random.default_rng(0)
GRADES = ["none", "low", "mid", "high"]
SOURCE, TARGET = (
    frame.assign(
        dose=RNG.choice([0.1, 0.7, 5.6, 5.7, 6.1], len(frame)),
        grade=RNG.choice(["none", "mid", "high"], len(frame)),
        answer=RNG.choice(["Yes", "No"], len(frame)),
    )
    for frame in samples(600)
)


def fit(term, source=SOURCE, target=TARGET):
    return atrl.DR.from_formula(f"y ~ x + {term}", source, target).fit()


def through(write, read, buffer=io.BytesIO):
    def convert(frame):
        file = buffer()
        write(frame, file)
        file.seek(0)
        return read(file)

    return convert


CONTAINERS = {
    "as it is": lambda f: f,
    "nullable": lambda f: f.convert_dtypes(),
    "arrow": lambda f: f.convert_dtypes(dtype_backend="pyarrow"),
    "csv": through(lambda f, to: f.to_csv(to, index=False), pd.read_csv),
    "parquet": through(pd.DataFrame.to_parquet, pd.read_parquet),
    "stata": through(lambda f, to: f.to_stata(to, write_index=False), pd.read_stata),
}
TERMS = ["a >= 5.7", "a > 0.7", "a == 6.1", "a.between(0.7, 5.7)", "np.floor(a * 10)", "a // 2"]


def computed(term, frames):
    """Give a term's values on the samples, as the fit has them."""
    columns = {label: Frame(f, label).variable("a") for label, f in zip("st", frames, strict=False)}
    factor, values = Factor(f"I({term})", ["a"], {}).learn({"a": pool("a", columns)}, "here")
    return values[0] if factor.levels is None else np.array(factor.levels)[values]


def by_pandas(term, frames):
    return np.concatenate([np.asarray(eval(term, {"a": f.a, "np": np}), float) for f in frames])


@pytest.mark.filterwarnings("ignore:.*once been a float32")
@pytest.mark.parametrize("container", CONTAINERS)
@pytest.mark.parametrize("dtype", ["float32", "float64", "int8", "int32"])
def test_a_term_is_what_pandas_computes(container, dtype):
    frames = [
        CONTAINERS[container](pd.DataFrame({"a": f.dose}, dtype=float).astype(dtype))
        for f in (SOURCE, TARGET)
    ]
    for term in TERMS:
        np.testing.assert_array_equal(computed(term, frames), by_pandas(term, frames), term)


@pytest.mark.parametrize("dtypes", [*itertools.permutations(["float32", "Float32", "float64"], 2)])
def test_each_sample_is_cut_in_its_own_precision(dtypes):
    values = np.random.default_rng(1).integers(1, 99_999, 3000) / 100
    frames = [pd.DataFrame({"a": values}).astype(dtype) for dtype in dtypes]
    for cut in values[:10]:
        term = f"a >= {cut}"
        np.testing.assert_array_equal(computed(term, frames), by_pandas(term, frames))


def test_polars_keeps_precision_and_order():
    frames = [pl.DataFrame({"a": SOURCE.dose.to_numpy("float32")})]
    np.testing.assert_array_equal(computed("a >= 5.7", frames), SOURCE.dose >= 5.7)
    frames = [pl.DataFrame({"a": SOURCE.grade.tolist()}, {"a": pl.Enum(GRADES)})]
    np.testing.assert_array_equal(computed("a > 'low'", frames), SOURCE.grade != "none")


NARROW = {
    "float32": lambda v: v.astype("float32"),
    "widened": lambda v: v.astype("float32").astype(float),
    "categorical": lambda v: v.astype("float32").astype("category"),
    "half widened": lambda v: v.mask(v.index % 2 == 0, v.astype("float32").astype(float)),
}


@pytest.mark.filterwarnings("ignore:The fit extrapolates")  # by a rounding error
@pytest.mark.parametrize("form", NARROW)
def test_one_number_in_two_precisions_is_one_level(form):
    source, target = (f.assign(dose=NARROW[form](f.dose)) for f in (SOURCE, TARGET))
    term = "C(dose, Treatment(5.7))"
    expected = fit(term)
    for frames in ((source, TARGET), (SOURCE, target), (source, target)):
        ours = fit(term, *frames)
        assert_same(ours, expected, names=False)
        np.testing.assert_allclose(ours.predict(SOURCE), expected.predict(source))


def test_a_cut_on_a_widened_float32_is_doubted():
    frames = [f.assign(dose=NARROW["widened"](f.dose)) for f in (SOURCE, TARGET)]
    with pytest.warns(
        atrl.AtrlWarning, match=r"once been a float32.*dose.astype\(float\).round\(5\)"
    ):
        fit("I(dose >= 5.7)", *frames)
    assert_same(
        fit("I(dose.astype(float).round(5) >= 5.7)", *frames), fit("I(dose >= 5.7)"), names=False
    )


def test_intervals_and_their_text_are_one_level():
    source, target = (f.assign(band=pd.cut(f.z, [-9, 0, 1, 9])) for f in (SOURCE, TARGET))
    expected = fit("band", source, target)
    assert_same(fit("band", source, target.astype({"band": str})), expected)
    np.testing.assert_allclose(
        *(expected.predict(f) for f in (source, source.astype({"band": str})))
    )


def graded(frame, levels=GRADES, ordered=True):
    return frame.assign(grade=pd.Categorical(frame.grade, levels, ordered))


@pytest.mark.parametrize("term", ["grade >= 'low'", "grade < 'high'", "grade.cat.codes"])
@pytest.mark.parametrize("as_text", [None, 0, 1])
def test_ordered_categories_keep_their_order_and_unused_levels(term, as_text):
    frames = [graded(f) for f in (SOURCE, TARGET)]
    frames = [f.assign(known=eval(term, {"grade": f.grade})) for f in frames]
    if as_text is not None:
        frames[as_text] = frames[as_text].astype({"grade": str})
    ours = fit(f"I({term})", *frames)
    expected = fit("known", *frames)
    assert_same(ours, expected, names=False)
    np.testing.assert_allclose(ours.predict(SOURCE), expected.predict(frames[0]))
    with pytest.raises(atrl.DataError, match="a level has no place"):
        ours.predict(SOURCE.assign(grade="worse"))


def test_orders_and_codes_that_are_not_declared_alike():
    with pytest.raises(atrl.DataError, match="in two orders"):
        fit("I(grade >= 'mid')", graded(SOURCE), graded(TARGET, GRADES[::-1]))
    unordered = [graded(f, ordered=False) for f in (SOURCE, TARGET)]
    with pytest.warns(atrl.AtrlWarning, match="whose categories have none"):
        assert_same(fit("I(grade >= 'mid')", *unordered), fit("I(grade != 'none')"), names=False)
    with pytest.warns(atrl.AtrlWarning, match="number differently"):
        fit("grade.cat.codes", unordered[0], TARGET.astype({"grade": "category"}))


def spoiled(value):
    return [f.assign(answer=f.answer.mask(f.index % 9 == 0, value)) for f in (SOURCE, TARGET)]


@pytest.mark.parametrize("value", ["yes", "Yes ", "YES"])
def test_a_stray_spelling_inside_an_expression(value):
    with pytest.raises(atrl.DataError, match="differ only in case"):
        fit("I(answer == 'Yes')", *spoiled(value))
    expected = fit("I(answer == 'Yes')", *spoiled("Yes"))
    for term in ("I(answer.str.strip().str.lower() == 'yes')", f"answer.isin(['Yes', '{value}'])"):
        assert_same(fit(term, *spoiled(value)), expected, names=False)


@pytest.mark.parametrize("value", ["", " ", ".", "nan", "N/A"])
def test_a_blank_inside_an_expression(value):
    with pytest.warns(atrl.AtrlWarning, match="takes that as an answer"):
        ours = fit("I(answer == 'Yes')", *spoiled(value))
    assert_same(ours, fit(f"I(~answer.isin(['No', '{value}']))", *spoiled(value)), names=False)
    with pytest.warns(atrl.AtrlWarning, match="of the new data"):
        ours.predict(spoiled(value)[0])


def test_a_constant_that_the_column_holds_in_another_form():
    with pytest.warns(atrl.AtrlWarning, match="'High', which it holds only in another form"):
        fit("grade.isin(['mid', 'High'])")


@pytest.mark.parametrize("value", ["Yes.", "Yes\x1a", "'Yes'", "Yes*"])
def test_a_label_with_a_stray_mark(value):
    with pytest.warns(atrl.AtrlWarning, match="stray mark"):
        fit("I(answer == 'Yes')", *(f.astype({"answer": object}) for f in spoiled(value)))


def test_a_measurement_with_value_labels():
    def labelled(frame):
        years = (frame.z * 4).round().clip(-6, 6).astype(int) + 74
        file = io.BytesIO()
        labels = {"age": {80: "80 or older"}}
        frame[frame.columns.intersection(["x", "y"])].assign(age=years).to_stata(
            file, value_labels=labels
        )
        return pd.read_stata(io.BytesIO(file.getvalue()))

    source, target = labelled(SOURCE), labelled(TARGET)
    with pytest.warns(atrl.AtrlWarning, match="convert_categoricals=False"):
        atrl.IMP.from_formula("y ~ x + age", source, target)
    atrl.IMP.from_formula("y ~ x + C(age)", source, target)
    for formula, other in (("y ~ x + age", target.assign(age=1)), ("age ~ x", target)):
        with pytest.raises(atrl.DataError, match="convert_categoricals=False"):
            atrl.IMP.from_formula(formula, source, other)


@pytest.mark.parametrize("term", ["answer", "C(answer)", "answer.str.strip()"])
def test_a_value_that_few_hold_is_not_printed(term):
    results = fit(term)
    slipped = SOURCE.assign(answer=["Ann Lee"] + ["Maybe"] * 9 + ["No"] * (len(SOURCE) - 10))
    for call in (results.predict, results.validate):
        with pytest.raises(atrl.DataError, match="the level 'Maybe' and 1 rare level"):
            call(slipped)
    twice = SOURCE.assign(answer=["Ann Lee", "Ann  Lee", *SOURCE.answer[2:]])
    with pytest.raises(atrl.DataError, match="2 of its 4 levels, which differ"):
        fit(term, twice)


def test_a_grouping_is_checked():
    frame = Frame(spoiled("yes")[0], "source")
    with pytest.raises(atrl.DataError, match="differ only in case"):
        frame.grouping("answer", "named in by=", np.ones(len(frame), dtype=bool))
