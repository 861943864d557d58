"""E-values, against published ones and the formulas of R's EValue."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import atrl
from atrl._post.e_values import e_values
from tests.samples import BINOMIAL, POISSON, population, reloaded, samples

SOURCE, TARGET = samples(outcome="binary")
TO_RISK_RATIO = {
    "odds": np.sqrt,
    "hazard": lambda ratio: (1 - 0.5 ** np.sqrt(ratio)) / (1 - 0.5 ** np.sqrt(1 / ratio)),
    None: lambda ratio: ratio,
}


def fit(formula="y ~ x + z + g", family=BINOMIAL, columns=None, **options):
    frames = (frame.assign(**columns or {}) for frame in (SOURCE, TARGET))
    return atrl.DR.from_formula(formula, *frames, family=family, **options).fit()


def literal(results, kind):
    def e_value(ratio):
        ratio = TO_RISK_RATIO[kind](ratio)
        ratio = max(ratio, 1 / ratio)
        return ratio + np.sqrt(ratio * (ratio - 1))

    rows = {}
    for name, (low, high) in np.exp(results.conf_int()).iterrows():
        limit = low if low > 1 else high if high < 1 else 1
        rows[name] = [e_value(np.exp(results.params[name])), e_value(limit)]
    return pd.DataFrame(rows, ["estimate", "limit"]).T.drop("Intercept", errors="ignore")


def seldom(frame):
    return frame.y * (frame.index % 4 == 0)


def test_the_published_example():
    """VanderWeele and Ding's risk ratio of 3.9 (1.8 to 8.7) has E-values of 7.26 and 3.0."""
    reported = fit("y ~ x", POISSON)._reported
    for sign in (1, -1):
        estimate = replace(reported.estimate, value=sign * np.log([1, 3.9]))
        ends = pd.DataFrame(np.sort(sign * np.log([[1, 1], [1.8, 8.7]])))
        table = e_values(replace(reported, estimate=estimate), ends, None)
        assert list(table.loc["x"].round(2)) == [7.26, 3.0]
        around_one = pd.DataFrame([[-1, 1], [-2, 2]])
        assert e_values(replace(reported, estimate=estimate), around_one, None).limit["x"] == 1


@pytest.mark.parametrize(
    ("options", "kind"),
    [
        ({}, "odds"),
        ({"family": POISSON}, None),
        ({"family": POISSON, "exposure": "v"}, None),
        ({"formula": "Surv(v, y) ~ x + z + g", "family": None}, "hazard"),
    ],
)
def test_every_kind_of_ratio(options, kind, tmp_path):
    common, rare = fit(**options), fit(**options, columns={"y": seldom})
    for results, given, converted in [
        (common, None, kind),
        (common, True, None),
        (rare, None, None),
        (rare, False, kind),
    ]:
        for own in (results, reloaded(results, tmp_path)):
            pd.testing.assert_frame_equal(own.e_values(given), literal(own, converted))


def test_pooled_results():
    sources = {str(i): population(500, i, "binary") for i in (1, 2, 3)}
    several = atrl.DR.from_formula("y ~ x + z", sources, TARGET, family=BINOMIAL).fit()
    imputed = atrl.pool_imputations(
        [fit(columns={"z": lambda d, k=k: d.z + d.v / k}) for k in (3, 9)]
    )
    for results in (several, imputed):
        pd.testing.assert_frame_equal(results.e_values(), literal(results, "odds"))


def test_survey_weights_decide_what_is_rare():
    design = atrl.SurveyDesign("w")
    results = fit(columns={"w": lambda d: 8 - 7 * d.y}, source_design=design, target_design=design)
    assert TARGET.y.mean() > 0.15 and results.e_values().attrs["rare"] is True


def test_what_compares_no_two_groups_has_no_e_value():
    table = fit("y ~ x * g + bs(v, df=3) + C(site, Sum)").e_values()
    assert set(table.dropna().index) == {"x", "g[T.b]", "g[T.c]"} and "Intercept" not in table.index


def test_refusals_and_their_remedy():
    columns = {"y": seldom, "start": lambda d: d.v / 2}
    entered = fit("Surv(start, v, y) ~ x + z", None, columns)
    shares = fit(columns={"y": lambda d: 0.1 + 0.8 * d.y})
    for results, why in ((entered, "several rows"), (shares, "no count")):
        with pytest.raises(atrl.AtrlError, match=f"{why}.*rare=True"):
            results.e_values()
        pd.testing.assert_frame_equal(results.e_values(rare=True), literal(results, None))
    with pytest.raises(atrl.AtrlError, match="needs ratios"):
        fit(family=None).e_values()
    with pytest.raises(atrl.AtrlError, match="True, False or None"):
        shares.e_values("yes")


def test_a_released_file():
    results = atrl.load(Path(__file__).parents[1] / "frozen" / "results_v2_cox.json")
    pd.testing.assert_frame_equal(results.e_values(rare=False), literal(results, "hazard"))
