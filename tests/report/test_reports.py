import csv
import io
import shutil
import subprocess
from html.parser import HTMLParser

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf

import atrl
from tests.samples import population, samples

SOURCE, TARGET = samples()
LABELS = ["<b>x</b>", "a_b & 5%", "=1+1", "bs(x, df=4)[0]", r"$\oops{#}^~$", "[_|*"]


@pytest.fixture(scope="module")
def fits():
    benchmark = smf.ols("y ~ x + z + g", SOURCE).fit()
    return [atrl.DR.from_formula("y ~ x + z", SOURCE, TARGET).fit(), benchmark]


@pytest.fixture(scope="module")
def reports():
    """Every kind of report, with awkward text wherever a user's label can go."""
    data = population().assign(
        x=lambda d: d.x.where(d.source),
        one=1.0,
        v2=lambda d: d.v**2,
        s=lambda d: np.sin(9 * d.v),
    )
    exog = data[["x", "z", "v", "v2", "s", "one"]].set_axis(LABELS, axis=1)
    fit = atrl.DR(data.y.rename("@y $a$"), exog, data.source).fit()
    source, target = (f.assign(site=np.resize(LABELS, len(f))) for f in (SOURCE, TARGET))
    return {
        "fit": fit,
        "compare": atrl.compare(dict.fromkeys(LABELS, fit)),
        "diagnostics": fit.diagnostics(),
        "sensitivity": fit.sensitivity([-0.1, 0.1]),
        "backtest": atrl.DR.from_formula("y ~ x + z", source, target).fit().backtest("site"),
        "validation": fit.validate(exog.assign(**{"@y $a$": data.y})),
        "target": atrl.TargetSummary.from_formula("y ~ x + site", target, unmeasured="x"),
    }


class Parsed(HTMLParser):
    def __init__(self, html):
        super().__init__()
        self.tags, self.text = set(), ""
        self.feed(html)

    def handle_starttag(self, tag, attrs):
        self.tags.add(tag)

    def handle_data(self, data):
        self.text += data


def test_labels_stay_text_in_html(reports):
    for report in reports.values():
        page = Parsed(report.summary()._repr_html_())
        assert "b" not in page.tags and "<b>x</b>" in page.text


def test_labels_stay_text_in_csv(reports):
    for report in reports.values():
        cells = [cell for row in csv.reader(io.StringIO(report.summary().as_csv())) for cell in row]
        assert not any(cell.startswith(("=", "@", "+")) for cell in cells)
    rows = list(csv.reader(io.StringIO(reports["fit"].summary().as_csv())))
    table = {row[0]: row[1] for row in rows}
    for label, written in (("bs(x, df=4)[0]",) * 2, ("=1+1", "'=1+1"), ("[_|*",) * 2):
        assert float(table[written]) == pytest.approx(reports["fit"].params[label], abs=1e-4)


def test_labels_stay_text_in_latex(reports):
    latex = reports["fit"].summary().as_latex()
    assert r"a\_b \& 5\%" in latex and r"\textless{}b\textgreater{}" in latex
    assert r"\oops" not in latex


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="needs pdflatex")
def test_the_latex_compiles(reports, tmp_path):
    body = "\n\\clearpage\n".join(report.summary().as_latex() for report in reports.values())
    start = r"\documentclass{article}\usepackage{booktabs}\begin{document}"
    (tmp_path / "all.tex").write_text(f"{start}\n{body}\n\\end{{document}}")
    run = subprocess.run(
        ["pdflatex", "-halt-on-error", "all.tex"],
        cwd=tmp_path,
        capture_output=True,
        stdin=subprocess.DEVNULL,
    )
    assert run.returncode == 0, run.stdout[-500:]


@pytest.mark.parametrize(
    "name", ["compare", "diagnostics", "sensitivity", "backtest", "validation"]
)
def test_plots_draw_with_awkward_labels_and_on_given_axes(reports, name, pyplot):
    reports[name].plot().canvas.draw()  # fails if a label is read as mathematics
    figure, ax = pyplot.subplots()
    assert reports[name].plot(ax=ax) is figure
    figure.canvas.draw()
    assert ax.has_data() and len(figure.axes) == 1


def test_the_table_of_coefficients_by_itself(fits):
    table = pd.read_csv(io.StringIO(fits[0].summary().tables[1].as_csv()), index_col=0)
    np.testing.assert_allclose(table, fits[0].summary_frame(), atol=1e-3)


def test_compare(fits, pyplot):
    plain = sm.OLS(SOURCE.y.to_numpy(), SOURCE[["x"]].to_numpy()).fit()
    table = atrl.compare([*fits, plain])
    assert list(table.params) == ["DR", "OLS (1)", "OLS (2)"]
    assert table.params["DR"].dropna().equals(fits[0].params)
    assert table.bse.loc["g[T.b]", "OLS (1)"] == fits[1].bse["g[T.b]"]
    assert f"({fits[0].bse['x']:.4f})" in str(table)
    ends = (
        atrl.compare(fits, alpha=0.1).plot(terms="x").axes[0].collections[0].get_segments()[0][:, 0]
    )
    np.testing.assert_allclose(ends, fits[0].conf_int(0.1).loc["x"])
    for bad in ([], fits[0], [fits[0].model]):
        with pytest.raises(atrl.AtrlError, match="compare takes"):
            atrl.compare(bad)


@pytest.fixture(params=["fitted", "loaded"])
def pair(request, fits, tmp_path):
    fits[0].save(tmp_path / "fit.json")
    return fits if request.param == "fitted" else [atrl.load(tmp_path / "fit.json"), fits[1]]


def test_summary_col(pair):
    from statsmodels.iolib.summary2 import summary_col

    text = summary_col(pair, stars=True).as_text()
    assert all(f"({fit.bse['x']:.4f})" in text for fit in pair)


def test_stargazer(pair):
    from stargazer.stargazer import Stargazer

    for text in (Stargazer(pair).render_html(), Stargazer(pair).render_latex()):
        assert all(f"{fit.params['x']:.3f}" in text for fit in pair) and "1500" in text


def test_maketables(pair):
    from maketables import ETable

    text = ETable(pair).make(type="tex")
    assert all(f"{fit.params['x']:.3f}".rstrip("0") in text for fit in pair) and "1,500" in text
