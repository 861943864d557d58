import numpy as np
import pytest
import statsmodels.formula.api as smf

import atrl
from atrl._report.labels import readable
from tests.samples import BINOMIAL, samples

SOURCE, TARGET = samples(outcome="binary")
SOURCE, TARGET = (frame.assign(sex=frame.g) for frame in (SOURCE, TARGET))
FORMULA = "y ~ x + sex + z"


@pytest.fixture(scope="module")
def fits():
    ours = atrl.DR.from_formula(FORMULA, SOURCE, TARGET, family=BINOMIAL).fit()
    return {"DR": ours, "Source": smf.logit(FORMULA, SOURCE).fit(disp=0)}


def test_ratios_terms_labels_and_intervals(fits, pyplot):
    table = atrl.compare(fits, eform=True, terms=["z", "x"], labels={"x": "$Marker$"}, show="ci")
    np.testing.assert_allclose(table.params.Source, np.exp(fits["Source"].params[["z", "x"]]))
    low, high = np.exp(fits["DR"].conf_int().loc["x"])
    assert f"({low:.2f}, {high:.2f})" in str(table) and "Odds ratios. 95% intervals" in str(table)
    (ax,) = table.plot().axes
    assert ax.get_xscale() == "log"
    assert [label.get_text() for label in ax.get_yticklabels()] == ["z", r"\$Marker\$"]
    assert any(f"({low:.2f} to {high:.2f})" in text.get_text() for text in ax.texts)


def test_refusals(fits):
    with pytest.raises(atrl.AtrlError, match="'OLS' are not"):
        atrl.compare([fits["DR"], smf.ols(FORMULA, SOURCE).fit()], eform=True)
    for options in ({"terms": ["w"]}, {"labels": {"w": "W"}}):
        with pytest.raises(atrl.AtrlError, match="Name coefficients"):
            atrl.compare(fits, **options)


@pytest.mark.parametrize(
    ("name", "label"),
    [
        ("C(race, Treatment('a:b'))[T.Other: x]", "race: Other: x"),
        ("np.log(lead):sex[T.Male]", "log(lead) \u00d7 sex: Male"),
        ("I(age >= 65)[T.True]", "age >= 65"),
        ('Q("blood lead")', "blood lead"),
        ("bs(age, df=4)[2]", "bs(age, df=4)[2]"),
    ],
)
def test_plain_labels(name, label):
    assert readable(name) == label


def test_the_backtest_draws_the_borrowed_term_first(fits, pyplot):
    ax = pyplot.subplots()[1]
    fits["DR"].backtest("site").plot(ax=ax)
    assert ax.get_title() == "x"


def test_sensitivity_marks_its_tipping_point(fits, pyplot):
    check = fits["DR"].sensitivity(np.linspace(-1, 1, 3))
    (ax,) = check.plot(terms="x").axes
    assert [text.xy for text in ax.texts] == [(check.tipping_point("x"), 0)]
