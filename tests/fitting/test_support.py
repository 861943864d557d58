import re
import tracemalloc

import numpy as np
import pandas as pd
import pytest

import atrl
from tests.samples import BINOMIAL, POISSON, samples

SOURCE, TARGET = samples(2000)


def first(frame, count, name, value, rest=None):
    others = frame[name] if rest is None else rest
    return frame.assign(**{name: np.where(np.arange(len(frame)) < count, value, others)})


def said(formula, source, target, model=atrl.DR, **options):
    with pytest.warns(atrl.AtrlWarning) as heard:
        results = model.from_formula(formula, source, target, **options).fit()
    return " ".join(str(warning.message) for warning in heard), results


@pytest.mark.parametrize("count", [1, 3, 8])
def test_few_carriers_of_a_borrowed_level(estimator, count):
    text, results = said("y ~ b + z", first(SOURCE, count, "b", 1, 0), TARGET, estimator)
    assert re.search(r"coefficient of 'b' rests on .* in the source, in a level", text)
    support = results.diagnostics().support
    assert support.fragile["b", "source"] and support.level["b", "source"] <= count + 1e-3


@pytest.mark.parametrize("sample", ["source", "target"])
@pytest.mark.parametrize("level", ["a", "z"])  # the reference level, and another
def test_a_rare_shared_level(sample, level):
    counts = {"source": 200, "target": 200} | {sample: 4}
    frames = [
        first(f, n, "g", level, "m") for f, n in zip((SOURCE, TARGET), counts.values(), strict=True)
    ]
    text, _ = said("y ~ x + g", *frames, atrl.IMP)
    assert re.search(rf"'g\[T.[mz]\]' rests on about 4 people in the {sample}.*Check 'g'", text)


def test_a_rare_level_in_a_summary():
    source, target = (first(f, n, "g", "z", "m") for f, n in ((SOURCE, 200), (TARGET, 7)))
    summary = atrl.TargetSummary.from_formula("y ~ x + g", target, unmeasured="x")
    assert "about 7 people in the target" in said("y ~ x + g", source, summary, atrl.IMP)[0]


def test_a_rare_combination_of_common_levels():
    source = SOURCE[
        (SOURCE.b == 0)
        | (SOURCE.g != "c")
        | (SOURCE.index.isin(SOURCE.query("b == 1 and g == 'c'").index[:2]))
    ]
    assert "'b:g[T.c]' rests on" in said("y ~ b * g", source, TARGET, atrl.IW)[0]


@pytest.mark.parametrize("family", [None, BINOMIAL, POISSON])
def test_few_cases_in_the_source(family):
    source, target = samples(2000, outcome="binary")
    text, results = said("y ~ x + z", first(source, 3, "y", 1, 0), target, atrl.IMP, family=family)
    assert "'x' rests on about 3 people in the source, with the rarer outcome" in text
    assert results.diagnostics().support.events["x", "source"] == pytest.approx(3)


@pytest.mark.parametrize(
    ("sample", "name", "message"),
    [
        (0, "x", "'x' rests on one person at most in the source"),
        (1, "z", "'z' rests on one person at most in the target"),
        (0, "y", "One row of the source holds .* of 'y'"),
        (1, "y", "One row of the target holds .* of 'y'"),
        (1, "v", "One row of the target holds .* of 'v'"),
    ],
)
def test_one_outlier(sample, name, message):
    frames = [SOURCE, TARGET]
    frames[sample] = first(frames[sample], 1, name, 123.4)
    text, _ = said("y ~ x + z", *frames, atrl.IMP, auxiliary=["v"])
    assert re.search(message, text) and "123" not in text


def test_one_huge_weight_in_the_target():
    text, _ = said(
        "y ~ x + z",
        SOURCE,
        first(TARGET, 1, "w", 1e5),
        atrl.IMP,
        target_design=atrl.SurveyDesign("w"),
    )
    assert "effective sample size of the target is only 1," in text


def test_leverage_equals_its_definition():
    support = atrl.IMP.from_formula("y ~ x * z", SOURCE, TARGET).fit().diagnostics().support
    design = np.column_stack([np.ones(len(SOURCE)), SOURCE.x, SOURCE.z, SOURCE.x * SOURCE.z])
    shares = np.linalg.pinv(design) ** 2
    expected = shares.sum(axis=1) ** 2 / (shares**2).sum(axis=1)
    np.testing.assert_allclose(support.leverage.xs("source", level="sample"), expected, rtol=1e-6)
    assert not support.fragile.any()


def test_the_small_sample_warning_points_to_the_jackknife():
    text, results = said("y ~ x * z + x2 + g + v + w", SOURCE.head(70), TARGET, atrl.IMP)
    assert 'cov_type="jackknife"' in text
    assert (results.model.fit("jackknife").bse > results.bse).all()


@pytest.mark.parametrize("family", [BINOMIAL, POISSON])
def test_separation_names_its_term(estimator, family):
    frames = [f.assign(y=f.y * (f.g != "b")) for f in samples(outcome="binary")]
    with pytest.raises(atrl.EstimationError, match=r"coefficient of 'g\[T.b\]' grows"):
        estimator.from_formula("y ~ x + z + g", *frames, family=family).fit()


def test_separation_in_the_imputation_model_names_its_term():
    with pytest.raises(atrl.EstimationError, match=r"coefficient of 'g\[T.c\]' grows"):
        atrl.IMP.from_formula(
            "y ~ b + z + g", SOURCE.assign(b=SOURCE.b * (SOURCE.g != "c")), TARGET
        ).fit()


@pytest.mark.parametrize("terms", ["pos + np.log(pos)", "bs(pos, df=4)"])
def test_a_shift_out_of_a_terms_domain(terms):
    results = atrl.IW.from_formula(f"y ~ {terms}", SOURCE, TARGET).fit()
    results.sensitivity([0])
    with pytest.warns(atrl.AtrlWarning, match="From delta = 2 the shift takes"):
        results.sensitivity([0, 2])


def test_yes_and_no_coded_1_and_2_under_poisson():
    frames = [frame.assign(y=2 - frame.y) for frame in samples(outcome="binary")]
    assert "code them 1 and 0" in said("y ~ x + z", *frames, family=POISSON)[0]


@pytest.mark.parametrize("factor", [38.67, 1 / 365])
def test_unlike_units_are_suggested_first(factor):
    target = TARGET.assign(v=(TARGET.v + 300 * (factor < 1)) * factor)
    source = SOURCE.assign(v=SOURCE.v - 1.5 * (factor < 1))
    assert "same units and coding" in said("y ~ x + v", source, target, atrl.IMP)[0]
    if factor > 1:
        with pytest.raises(atrl.OverlapError, match="same units and coding.*IMP"):
            atrl.DR.from_formula("y ~ x + v", source, target).fit()


def test_fifty_levels_take_little_memory():
    labels = [f"{first}{second}" for first in "ABCDEFGHIJ" for second in "vwxyz"]
    source = SOURCE.assign(c=np.resize(labels, len(SOURCE)))
    tracemalloc.start()
    results = atrl.DR.from_formula("y ~ c + z", source, TARGET).fit()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 150 * 2**20 and np.isfinite(results.bse).all()
    wide = [
        f.join(pd.DataFrame(np.random.default_rng(0).normal(size=(len(f), 98))).add_prefix("a"))
        for f in (source, TARGET)
    ]
    with pytest.raises(atrl.DataError, match="4,900 coefficients, more than"):
        atrl.DR.from_formula("y ~ c", *wide, auxiliary=[f"a{j}" for j in range(98)])
