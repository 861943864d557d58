"""The checks' tables and plots of coefficients, and of ratios."""

import numpy as np
import pytest
import statsmodels.formula.api as smf

import atrl
from tests.samples import BINOMIAL, population, samples

SOURCE, TARGET = samples(outcome="binary")


def fit(source=SOURCE, family=BINOMIAL):
    return atrl.DR.from_formula("y ~ x + z + g", source, TARGET, family=family).fit()


def written(results, name):
    low, high = np.exp(results.conf_int().loc[name])
    return f"{np.exp(results.params[name]):.2f} ({low:.2f}, {high:.2f})"


def test_leaving_out_a_source_with_a_gap_in_an_auxiliary():
    frames = {str(i): population(400, i, "binary") for i in (1, 2)}
    frames = {k: frame.assign(v=frame.v.mask(frame.index % 9 == 0)) for k, frame in frames.items()}
    target = TARGET.assign(v=TARGET.v.mask(TARGET.index % 9 == 0))
    model = atrl.DR.from_formula("y ~ x + z", frames, target, auxiliary=["v"])
    table = model.fit(heterogeneity="none").sources.leave_one_out()
    np.testing.assert_allclose(table.benchmark["1"], smf.ols("y ~ x + z", frames["1"]).fit().params)


def test_sources(pyplot):
    frames = {str(i): population(600, i, "binary") for i in (1, 2, 3)}
    sources = fit(frames).sources
    text = str(sources.summary(eform=True, terms=["x", "g[T.b]"]))
    assert written(fit(frames["2"]), "x") in text and "Odds ratios" in text
    assert "Reference: g = a." in text and "Intercept" not in text
    axes = sources.plot(terms=["x", "g[T.b]"], eform=True).axes
    assert [ax.get_xscale() for ax in axes] == ["log", "log"]
    assert axes[1].get_title().startswith("g: b vs a")
    with pytest.raises(atrl.AtrlError, match="not logs of ratios"):
        fit(frames, None).sources.summary(eform=True)


def test_sensitivity(pyplot):
    results = fit()
    check = results.sensitivity([-1, 0, 1])
    text = str(check.summary(eform=True, terms="x"))
    assert written(results, "x") in text and "Odds ratios" in text and "g[T.b]" not in text
    assert "Reference: g = a." in str(check)
    (ax,) = check.plot(terms="x", eform=True).axes
    np.testing.assert_allclose(ax.lines[0].get_ydata(), np.exp(check.params["x"]))
    assert ax.get_yscale() == "log" and ax.texts[0].xy == (check.tipping_point("x"), 1)


@pytest.mark.filterwarnings("ignore:The groups give only")
def test_backtest(pyplot):
    check = fit().backtest("site")
    splits, _, intervals = (t.as_csv() for t in check.summary(eform=True, terms="x").tables)
    own = np.exp(check.table.xs("x", level="term"))
    first = own.iloc[0]
    assert f"x,{first.estimate:.4f},{first.benchmark:.4f},{first['difference']:.4f}," in splits
    low, high = np.exp(check.widened_conf_int().loc["x"])
    assert intervals.endswith(f"{low:.4f},{high:.4f}\n") and ",z," not in splits
    (ax,) = check.plot(terms="x", eform=True).axes
    np.testing.assert_allclose(ax.lines[0].get_xdata(), own["difference"])


def test_negative_controls(pyplot):
    controls = fit().calibrate(["v"]).controls
    quotient = np.exp(controls.table["difference"].xs("x", level="term")).item()
    text = controls.summary(eform=True, terms="x").as_csv()
    assert f",{quotient:.4f}," in text and "odds ratios over" in text and ",z," not in text
    (ax,) = controls.plot(terms="x", eform=True).axes
    assert ax.lines[0].get_xdata() == pytest.approx([quotient])
