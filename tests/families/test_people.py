import numpy as np
import pandas as pd
import polars as pl
import pytest
import statsmodels.formula.api as smf

import atrl
from tests.families.test_compatible import derivative_and_prediction, solution
from tests.samples import assert_complete, assert_same, reloaded
from tests.scenarios import Cell, cut, study

quiet = pytest.mark.filterwarnings("ignore::atrl.AtrlWarning")
FORMULA = "Surv(start, stop, y) ~ drug + x + z"
CELL = Cell("drug starts later", follow_up="target drops out")
SOURCE, TARGET = (
    study(np.random.default_rng(role), 900, CELL, role).assign(w=lambda d: 1 + d.person % 3)
    for role in (0, 1)
)


def fit(formula=FORMULA, source=SOURCE, target=TARGET, estimator=atrl.DR, fitting=None, **options):
    options = {"unmeasured": "x", "id": "person"} | options
    return estimator.from_formula(formula, source, target, **options).fit(**fitting or {})


@quiet
@pytest.mark.parametrize(
    "options",
    [
        {},
        {"formula": "Surv(start, stop, y) ~ drug * x + bs(z, df=3)", "ties": "efron"},
        {"estimator": atrl.IW, "target_design": atrl.SurveyDesign("w")},
        {"imputation": atrl.LinearImputer(), "auxiliary": ["w"]},
    ],
)
def test_cutting_and_shuffling_the_rows_changes_nothing(options):
    frames = [
        cut(f, step).sample(frac=1, random_state=0) for f, step in ((SOURCE, 0.7), (TARGET, 2))
    ]
    before, after = fit(**options), fit(source=frames[0], target=frames[1], **options)
    assert_same(after, before, 1e-6)
    ours, theirs = (results.margins("drug", time=3).means for results in (after, before))
    np.testing.assert_allclose(ours, theirs, rtol=1e-5)


def test_without_changes_it_is_the_fit_to_one_row_a_person():
    frames = [
        study(np.random.default_rng(k), 900, Cell("Cox"), k).reset_index(names="person")
        for k in (0, 1)
    ]
    long = [
        cut(f.assign(start=0.0, stop=f.time), step) for f, step in zip(frames, (1, 3), strict=True)
    ]
    plain = fit("Surv(time, y) ~ drug + x + z", *frames, id=None)
    assert_same(fit(FORMULA, *long), plain)
    assert_same(fit(FORMULA, *(pl.DataFrame(f.to_dict("list")) for f in long)), plain)


@quiet
@pytest.mark.parametrize(
    "options",
    [
        {},
        {"formula": "Surv(start, stop, y) ~ drug * x + z", "estimator": atrl.IMP},
        {"imputation": atrl.LinearImputer()},
        {"source": TARGET, "target": SOURCE.query("person < 600"), "subset": "z > -2"},
    ],
)
def test_influence_values_are_the_derivatives_in_the_peoples_weights(options):
    np.testing.assert_allclose(*derivative_and_prediction(solution(fit(**options))), atol=1e-4)


def test_a_drug_that_is_started_for_high_x_is_not_blamed():
    frames = [study(np.random.default_rng(role), 25_000, CELL, role) for role in (0, 1)]
    results = fit(FORMULA, *frames)
    assert (abs(results.params - [0, 0.5, 0.3]) < 3 * results.bse).all()
    assert results.baselines().params.Omitted["drug"] > 5 * results.bse["drug"]


def test_the_checks_and_designs(tmp_path):
    results = fit(source=SOURCE.assign(half=SOURCE.person % 2))
    assert results.nobs_target == TARGET.person.nunique() == 900
    assert "Target people: 900" in " ".join(str(reloaded(results, tmp_path).summary()).split())
    theirs = smf.phreg("stop ~ drug + z", TARGET, status="y", entry=TARGET.start + 1e-9).fit()
    np.testing.assert_allclose(
        results.baselines().params.Omitted.dropna(), theirs.params, rtol=1e-5
    )
    checks = results.diagnostics(), results.backtest("half"), results.sensitivity([0, 0.1])
    for check in (*checks, results.risk_curves("drug")):
        assert_complete(check)
    assert results.validate(cut(TARGET, 1)).nobs == 900
    boot = fit(fitting={"cov_type": "bootstrap", "n_boot": 60, "rng": 0})
    np.testing.assert_allclose(boot.bse, results.bse, rtol=0.3)


@quiet
def test_several_sources_and_a_subsample():
    sources = dict(list(SOURCE.groupby(SOURCE.person % 3)))
    each = fit(source=sources).sources.params
    np.testing.assert_allclose(each.loc["1"], fit(source=sources[1]).params, atol=1e-7)
    partly = TARGET.assign(x=TARGET.x.where(TARGET.person % 2 == 0))
    frames = [partly, cut(partly, 1)]
    first, second = (fit(target=f, subsample=atrl.Subsample("x")) for f in frames)
    assert_same(first, second, 1e-6)
    assert "Target rows measured: 450" in " ".join(str(first.summary()).split())


def test_a_hazard_ratio_for_each_period():
    frames = [cut(frame, 2) for frame in (SOURCE, TARGET)]
    formula = "Surv(start, stop, y) ~ x + z + I(drug * (start < 2)) + I(drug * (start >= 2))"
    results = fit(formula, *frames)
    assert (abs(results.params.filter(like="drug")) < 3 * results.bse.filter(like="drug")).all()
    with pytest.raises(atrl.DataError, match="changes during follow-up"):
        results.margins("z", time=3)


def later(frame):
    return frame.start > 0


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda f: pd.concat([f, f.head(1)]), "1 person of the source.*overlap"),
        (lambda f: f.assign(start=0.9 * f.start), "overlap"),
        (lambda f: f.assign(y=f.groupby("person").y.transform("max")), "rows after an event"),
        (lambda f: f.assign(x=f.x + later(f)), "'x' changes.*one value a person"),
        (lambda f: f.assign(x=f.x.mask(later(f))), 'transform\\("first"\\)'),
        (lambda f: f.assign(person=f.person.mask(later(f))), "'person' is missing"),
        (lambda f: f.drop(columns="person"), "no column 'person'"),
        (lambda f: f.drop(columns="stop"), "no column 'stop'"),
    ],
)
def test_rows_that_are_not_one_persons_follow_up_are_refused(spoil, message):
    with pytest.raises(atrl.DataError, match=message):
        fit(source=spoil(SOURCE))


def test_other_refusals_and_the_suggested_fix():
    blank = SOURCE.assign(x=SOURCE.x.mask(later(SOURCE)))
    assert_same(fit(source=blank.assign(x=blank.groupby("person")["x"].transform("first"))), fit())
    with pytest.raises(atrl.DataError, match="as in x:drug"):
        fit("Surv(start, stop, y) ~ x + I(x * drug) + drug")
    with pytest.raises(atrl.DataError, match="'stop' changes"):
        fit(source_design=atrl.SurveyDesign("stop"))
    with pytest.raises(atrl.DataError, match="for a Cox model"):
        fit("y ~ x + drug")
