"""Values, labels and references print as what they are."""

import csv
import io

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from hypothesis import given
from hypothesis import strategies as st

import atrl
from atrl._report.forest import forest
from atrl._report.labels import distinct_labels, readable
from atrl._report.numbers import number, shown
from tests.samples import BINOMIAL, reloaded, samples

SOURCE, TARGET = samples(outcome="binary")


def fit(formula, family=None, **columns):
    frames = (frame.assign(**columns) for frame in (SOURCE, TARGET))
    return atrl.DR.from_formula(formula, *frames, family=family).fit()


def in_order(order):
    return lambda frame: pd.Categorical(frame.g, list(order))


def words(figure):
    ax = figure.axes[0]
    return [label.get_text() for label in ax.get_yticklabels()], ax.get_xlabel()


@given(st.floats(-1e12, 1e12), st.lists(st.floats(-1, 1), max_size=6), st.integers(-9, 3))
def test_different_values_get_different_labels(centre, steps, power):
    values = sorted({centre + step * 10.0**power for step in steps})
    assert np.all(np.diff([float(label) for label in shown(values)]) > 0)


@given(st.floats(-1e9, 1e9), st.floats(1e-9, 1))
def test_an_estimate_is_printed_to_within_its_error(value, share):
    error = share * abs(value)
    assert abs(float(number(value, error)) - value) <= error


def test_grids_and_typed_values_print_as_they_were_meant():
    assert shown(np.linspace(-0.3, 0.1, 5)) == ["-0.3", "-0.2", "-0.1", "0", "0.1"]
    assert shown([2014.75]) == ["2014.75"] and shown([True, "a", 3.0]) == ["True", "a", "3"]


@pytest.mark.parametrize("at", [[2014.75, 2015.0, 2015.25], [-2, -1], [-1.5, 123456.5]])
def test_values_are_numbers_in_every_table(at):
    results = fit("y ~ x + z")
    for report in (results.margins("z", at), results.dose_response("z", at, 0)):
        rows = list(csv.reader(io.StringIO(report.summary().tables[0].as_csv())))
        assert [float(row[0]) for row in rows[2:]] == at


def test_a_ratio_near_one_differs_from_its_limits():
    results = fit("y ~ x + dollars", BINOMIAL, dollars=lambda d: 1e5 * d.z)
    line = results.summary(eform=True).tables[1].as_csv().splitlines()[-1].split(",")
    assert float(line[5]) < float(line[1]) < float(line[6])


@pytest.mark.parametrize("level", ["Inp. ward", "a) x:y", "(17, 34]", "it's", "C(1)[T.2]", "I(a)"])
def test_a_level_is_never_altered(level):
    assert readable(f"C(care)[T.{level}]:np.log(age)") == f"care: {level} \u00d7 log(age)"


def test_expressions_keep_their_meaning():
    assert readable("I(a + b):z") == "(a + b) \u00d7 z"
    assert readable("I(g == 'Outp. np.x')[T.True]") == "g == 'Outp. np.x'"
    assert readable('np.log(Q("Inp. days"))') == "log(Inp. days)"
    assert readable("C(np.round(v, 1))[T.2.0]") == "round(v, 1): 2.0"
    assert readable("Inp. days (n): all") == "Inp. days (n): all"
    assert [*distinct_labels(["x", "I(x)"]).values()] == ["x", "I(x)"]


def test_tables_and_plots_name_the_reference(tmp_path, pyplot):
    results = fit("y ~ x + C(g, Treatment('b')) * z + I(v > 2) + C(site, Sum)")
    for own in (results, reloaded(results, tmp_path)):
        assert "Reference,g = b," in own.summary().as_csv()
        assert "Reference: g = b." in str(atrl.compare([own]))
        assert "Reference: g = b." in words(atrl.compare([own]).plot())[1]
    assert "Reference: g = b." in str(results.baselines())
    assert "Reference" not in str(results.baselines(terms="x"))


@pytest.mark.parametrize("other", ["atrl", "ols", "matrix"])
def test_contrasts_with_different_references_share_no_row(other, pyplot):
    def second(order):
        source = SOURCE.assign(g=in_order(order))
        own = smf.ols("y ~ x + g", source)
        if other == "matrix":  # only the names tell its reference
            own = type(own)(source.y, pd.DataFrame(own.exog, columns=own.exog_names))
        return fit("y ~ x + g", g=in_order(order)) if other == "atrl" else own.fit()

    with pytest.warns(atrl.AtrlWarning, match="'a' in 'A', 'b' in 'B'.*pd.Categorical"):
        table = atrl.compare({"A": fit("y ~ x + g"), "B": second("bac")})
    rows = {row[0]: row[1:] for row in csv.reader(io.StringIO(table.as_csv()))}
    assert rows["g[T.c] (vs a)"][1] == rows["g[T.c] (vs b)"][0] == ""
    assert {"g: c (vs a)", "g: c (vs b)"} <= set(words(table.plot())[0])
    mended = atrl.compare({"A": fit("y ~ x + g", g=in_order("bac")), "B": second("bac")})
    assert mended.params.notna().all(axis=None) and "(vs" not in str(mended)


def test_references_are_told_in_a_term_that_only_interacts():
    with pytest.warns(atrl.AtrlWarning, match="different reference levels"):
        atrl.compare([fit("y ~ x + z + z:g", g=in_order(order)) for order in ("abc", "bac")])


def test_codes_held_as_floats_have_the_same_reference():
    floats = smf.ols("y ~ x + C(psu)", SOURCE.astype({"psu": float})).fit()
    assert "Reference: psu = 0." in str(atrl.compare([fit("y ~ x + C(psu)"), floats]))


def test_another_order_matters_only_to_an_ordered_contrast():
    atrl.compare([fit("y ~ x + g", g=in_order(order)) for order in ("abc", "acb")])
    with pytest.warns(atrl.AtrlWarning, match="different orders"):
        atrl.compare([fit("y ~ x + C(g, Poly)", g=in_order(order)) for order in ("abc", "acb")])


@pytest.mark.parametrize(
    ("wild", "ratio"),
    [([1e-9, 0, np.inf], "ratio"), ([1e8, 1e-200, 1e216], "ratio"), ([-20, -4e4, 4e4], None)],
)
def test_a_boundless_interval_runs_off_the_axis(wild, ratio, pyplot):
    ends = pd.DataFrame([[1.5, 1.2, 1.9], [0.7, 0.5, 0.9], wild])
    (ax,) = forest({"": ends}, list("abc"), ratio, 0.05, None).axes
    low, high = ax.get_xlim()
    assert -0.5 < low < 0.5 and 1.9 < high < 2.5
    assert {"<", ">"} <= {line.get_marker() for line in ax.lines}
