"""Frames as different systems write them give the clean frame's fit, or a clear error."""

import io
from decimal import Decimal

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

import atrl
from tests.samples import assert_same, samples

FORMULA = "y ~ x + z + g + C(code) + flag + days"


def clean():
    frames = samples(700)
    return [
        f.assign(
            code=f.psu + 1,
            flag=f.v > 2,
            days=f.stratum // 3 * 1.0,
            y=f.y.mask(f.index == 4),
        ).round(6)
        for f in frames
    ]


def fit(source, target, formula=FORMULA, model=atrl.DR, **options):
    return model.from_formula(formula, source, target, **options).fit()


FORMS = {
    "nullable": lambda f: f.convert_dtypes(),
    "arrow": lambda f: f.convert_dtypes(dtype_backend="pyarrow"),
    "arrow dictionary": lambda f: f.astype(
        {"g": pd.ArrowDtype(pa.dictionary(pa.int32(), pa.string()))}
    ),
    "arrow decimal": lambda f: f.assign(
        z=pd.array([Decimal(f"{v:.6f}") for v in f.z], pd.ArrowDtype(pa.decimal128(12, 6)))
    ),
    "object": lambda f: f.astype(object),
    "decimal": lambda f: f.assign(y=[Decimal(str(v)) for v in f.y]),
    "polars": pl.from_pandas,
    "polars categorical": lambda f: pl.from_pandas(f).cast({"g": pl.Categorical}),
    "polars enum": lambda f: pl.from_pandas(f).cast({"g": pl.Enum(["a", "b", "c", "d"])}),
    "bytes": lambda f: f.assign(g=[f"{v}  ".encode() for v in f.g]),
    "sas zeros": lambda f: f.assign(days=f.days.replace(0, 5.397605346934028e-79)),
    "unused levels": lambda f: f.assign(g=pd.Categorical(f.g, ["0", "a", "b", "zz", "c"])),
    "small integers": lambda f: f.astype({"code": "int8", "days": "uint8"}),
    "duplicate index": lambda f: f.set_axis(np.zeros(len(f), dtype=int)),
    "unused junk": lambda f: f.assign(junk=np.nan, when=pd.Timestamp("2020")),
}


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("where", ["source", "target", "both"])
def test_same_result_as_the_clean_frame(form, where):
    source, target = clean()
    expected, change = fit(source, target), FORMS[form]
    result = fit(
        source if where == "target" else change(source),
        target if where == "source" else change(target),
    )
    assert_same(result, expected)
    np.testing.assert_allclose(expected.predict(change(source)), expected.predict(source))
    np.testing.assert_allclose(result.predict(source), expected.predict(source), atol=1e-9)


def test_codes_as_integers_in_one_sample_and_floats_in_the_other():
    source, target = clean()
    assert_same(fit(source.astype({"code": float}), target), fit(source, target))
    assert_same(fit(source, target.astype({"code": float, "flag": int})), fit(source, target))


def test_sas_zeros_are_one_level_with_true_zeros():
    source, target = clean()
    assert_same(
        fit(FORMS["sas zeros"](source), target, "y ~ x + C(days)"),
        fit(source, target, "y ~ x + C(days)"),
    )


def test_the_source_sets_the_order_of_levels():
    source, target = clean()
    assert_same(
        fit(source, target.assign(g=pd.Categorical(target.g, list("cab")))),
        fit(source, target),
    )
    reordered = fit(source.assign(g=pd.Categorical(source.g, list("cab"))), target)
    assert reordered.params["g[T.a]"] == pytest.approx(-fit(source, target).params["g[T.c]"])


@pytest.mark.parametrize("dtype", [bool, "boolean", object])
def test_boolean_outcome_and_unmeasured_variable(dtype):
    frames = samples(outcome="binary")
    expected = fit(*frames, "y ~ b + z")
    source, target = (f.assign(y=(f.y == 1).astype(dtype)) for f in frames)
    assert_same(fit(source, target, "y ~ b + z"), expected)
    assert_same(
        fit(source.assign(b=(source.b == 1).astype(dtype)), target, "y ~ b + z"),
        expected,
        names=False,
    )


def test_integers_do_not_overflow():
    source, target = (f.assign(big=(1e5 * f.v).astype(int)) for f in clean())
    assert_same(
        *(
            fit(source.astype({"big": t}), target.astype({"big": t}), "y ~ x + I(big**4)")
            for t in (int, float)
        )
    )


def test_the_callers_data_are_not_changed_and_do_not_reach_back():
    source, target = (FORMS["sas zeros"](f) for f in clean())
    before = source.copy(), target.copy()
    model = atrl.DR.from_formula(FORMULA, source, target)
    first = model.fit()
    (
        first.diagnostics(),
        first.sensitivity([0.1]),
        first.backtest("site"),
        first.validate(source),
    )
    pd.testing.assert_frame_equal(source, before[0])
    pd.testing.assert_frame_equal(target, before[1])
    source.loc[:, ["x", "y", "z"]] = 0.0
    assert_same(model.fit(), first, 1e-14)
    assert first.validate(before[0]).deltas["delta"].abs().max() < 1e-9


@pytest.mark.parametrize("term", ["center(z)", "standardize(z)", "bs(z, df=4)", "I(z > 0.5)"])
def test_one_missing_value_costs_one_row(term):
    source, target = samples()
    gappy = [f.assign(z=f.z.mask(f.index == 7)) for f in (source, target)]
    result = fit(*gappy, f"y ~ x + {term}")
    assert result.nobs == 1498
    assert_same(result, fit(source.drop(7), target.drop(7), f"y ~ x + {term}"))
    assert list(np.flatnonzero(result.predict(gappy[0]).isna())) == [7]


def test_one_mask_serves_every_formula():
    source, target = samples()
    gappy = source.assign(v=source.v.mask(source.index < 9))
    options = {"formula": "y ~ x + z", "density_ratio": "y + z + v"}
    result = fit(gappy, target, **options)
    assert_same(result, fit(source[9:], target, **options))
    assert list(result.weights.index) == list(source.index[9:])
    with pytest.raises(atrl.DataError, match=r"source has missing values in 'v' \(9 rows\)"):
        fit(gappy, target, missing="raise", **options)


def test_naming_a_variable_unmeasured_ignores_the_targets_values():
    source, target = samples()
    expected = fit(source, target, "y ~ x + z")
    assert_same(fit(source, target.assign(x="junk"), "y ~ x + z", unmeasured=["x"]), expected)
    for blank in (np.nan, None, pd.NA):
        assert_same(fit(source, target.assign(x=blank), "y ~ x + z"), expected)


def first_row(frame, name, value):
    return frame.assign(**{name: [value, *frame[name].astype(object)[1:]]})


def through_csv(frame, **options):
    return pd.read_csv(
        io.StringIO(frame.to_csv(index=False, **options)), sep=options.get("sep", ",")
    )


BAD = {
    "case of a name": (
        lambda s, t: (s, t.rename(columns={"z": "Z"})),
        "source has 'z' and the target has 'Z'",
    ),
    "space in a name": (lambda s, t: (s, t.rename(columns={"z": "z "})), "target has 'z '"),
    "case in the source": (
        lambda s, t: (s.rename(columns={"z": "Z"}), t),
        "source has no column 'z'.*It has 'Z'",
    ),
    "spelling": (
        lambda s, t: (s.replace({"g": {"a": "Male"}}), t.replace({"g": {"a": "male "}})),
        "'Male', 'male '",
    ),
    "stray space": (lambda s, t: (first_row(s, "g", "a "), t), "'a', 'a '"),
    "blank": (
        lambda s, t: (first_row(s, "g", ""), first_row(t, "g", "")),
        "usually means missing",
    ),
    "dot": (
        lambda s, t: (through_csv(first_row(s, "z", ".")), t),
        "'z' is text in the source.*code for missing",
    ),
    "dots in both": (
        lambda s, t: [through_csv(first_row(f, "days", ".")) for f in (s, t)],
        "numbers as text",
    ),
    "commas": (
        lambda s, t: [through_csv(f, sep=";", decimal=",") for f in (s, t)],
        "decimal=','",
    ),
    "limit": (
        lambda s, t: (through_csv(first_row(s, "x", "<0.5")), t),
        "'x' in the source.*limits",
    ),
    "units": (
        lambda s, t: [f.assign(z=f.z.round(1).astype(str) + " kg") for f in (s, t)],
        "as text",
    ),
    "in the index": (lambda s, t: (s, t.set_index("z")), "reset_index"),
    "merged": (lambda s, t: (s, t.rename(columns={"z": "z_x"})), "target has 'z_x'"),
    "all dots": (lambda s, t: (s, t.assign(x=".")), "'x' is text in the target"),
    "mixed": (lambda s, t: (first_row(s, "z", "n/a"), t), "mixes text"),
    "ids": (
        lambda s, t: [f.assign(g=[f"id{i}" for i in f.index]) for f in (s, t)],
        "different values",
    ),
    "dates": (
        lambda s, t: (s.assign(z=pd.Timestamp("2020")), t),
        "'z' in the source holds values of type",
    ),
    "twice": (
        lambda s, t: (s, pd.concat([t, t.z], axis=1)),
        "more than one column named 'z'",
    ),
    "none unmeasured": (lambda s, t: (s, t.assign(x=1.0)), "No covariate is unmeasured"),
    "partly": (
        lambda s, t: (s, t.assign(x=t.z.where(t.z > 0))),
        r"partly observed: 'x' \(.*unmeasured=",
    ),
    "a second, partly": (
        lambda s, t: (s, t.assign(z=t.z.where(t.z > 1))),
        r"unmeasured=\['x', 'z'\]",
    ),
    "no outcome": (
        lambda s, t: (s, t.drop(columns="y")),
        "target has no column 'y', the outcome",
    ),
    "blank outcome": (
        lambda s, t: (s, t.assign(y=np.nan)),
        "outcome 'y' is missing on every row",
    ),
    "text outcome": (
        lambda s, t: (s.assign(y=s.g), t.assign(y=t.g)),
        "outcome 'y' must be one column of numbers",
    ),
    "empty source": (lambda s, t: (s[:0], t), "source is empty"),
    "empty target": (lambda s, t: (s, t[:0]), "target is empty"),
    "blank x": (lambda s, t: (s.assign(x=np.nan), t), "no value at all for 'x'"),
    "infinity": (
        lambda s, t: (s, first_row(t, "z", np.inf)),
        "'z' is infinite in 1 row of the target",
    ),
    "Stata's missing": (lambda s, t: (s, first_row(t, "z", 8.988e307)), "code for missing"),
    "constant": (lambda s, t: (s, t.assign(z=2.0)), "'z' is constant in the target"),
    "one level": (lambda s, t: (s, t.assign(g="a")), "'g' is constant in the target"),
    "constant x": (lambda s, t: (s.assign(x=1.0), t), "'x' is constant in the source"),
    "collinear": (
        lambda s, t: [f.assign(days=2 * f.z + 1) for f in (s, t)],
        "'days' is collinear with 'Intercept', 'z'",
    ),
    "collinear in the target": (
        lambda s, t: (s, t.assign(days=t.z)),
        "'days' is collinear with 'z' in the target",
    ),
    "collinear with x": (
        lambda s, t: (s.assign(x=3 * s.z), t),
        "'z' is collinear with 'x' in the source",
    ),
    "no frame": (lambda s, t: (s.to_numpy(), t), "must be a pandas or polars DataFrame"),
}


@pytest.mark.parametrize("case", BAD)
def test_a_clear_error_that_names_no_participant(case, estimator):
    spoil, message = BAD[case]
    labelled = [f.set_axis(f.index + 7_700_000) for f in clean()]
    with pytest.raises(atrl.DataError, match=message) as caught:
        fit(*spoil(*labelled), model=estimator)
    assert "7700" not in str(caught.value)
    assert len(str(caught.value)) < 400


@pytest.mark.parametrize(
    "labels",
    [("AA", "Aa", "aa"), ("1", "2", "3+"), ("<1.5", "1.5-3", ">3"), ("1", "2", "3")],
)
def test_honest_labels_are_accepted(labels):
    frames = clean()
    relabelled = [f.assign(g=f.g.map(dict(zip("abc", labels, strict=True)))) for f in frames]
    assert fit(*relabelled).params["x"] == pytest.approx(fit(*frames).params["x"])
