import numpy as np
import pandas as pd
import pytest
from scipy.optimize import linprog

import atrl
from tests.samples import BINOMIAL, POISSON, assert_same, samples

SOURCE, TARGET = samples()
CASE_TWO = "bmi ~ hba1c + energy + sex + age"


@pytest.fixture
def case_two(nhanes):
    return nhanes[nhanes.bmi >= 30], nhanes[nhanes.bmi < 30].drop(columns="hba1c")


@pytest.mark.parametrize("model", [atrl.IW, atrl.DR])
@pytest.mark.parametrize("ratio", [None, atrl.LogisticRatio()])
def test_the_papers_case_two_is_refused(case_two, model, ratio):
    with pytest.raises(
        atrl.OverlapError, match="mean of 'bmi' is out of.*reach.*density_ratio=.*IMP"
    ):
        model.from_formula(CASE_TWO, *case_two, density_ratio=ratio).fit()


@pytest.mark.parametrize("model", [atrl.IW, atrl.IMP, atrl.DR])
def test_case_two_can_be_extrapolated_with_a_warning(case_two, model):
    options = {} if model is atrl.IMP else {"density_ratio": "energy + sex + age"}
    with pytest.warns(atrl.AtrlWarning, match="extrapolates: 100%.*'bmi'") as caught:
        fit = model.from_formula(CASE_TWO, *case_two, **options).fit()
    assert caught[0].filename == __file__
    assert "extrapolates" in str(fit.summary())


@pytest.mark.parametrize("ratio", [None, atrl.LogisticRatio()])
def test_separation_by_a_combination_of_terms(ratio):
    source, target = SOURCE[SOURCE.y + SOURCE.z > 0], TARGET[TARGET.y + TARGET.z < 0]
    with pytest.raises(atrl.OverlapError, match="combination"):
        atrl.IW.from_formula("y ~ x + z", source, target, density_ratio=ratio).fit()


@pytest.mark.filterwarnings("ignore::atrl.AtrlWarning")
def test_tilting_is_solved_exactly_when_the_mean_is_in_the_hull():
    rng, outcomes = np.random.default_rng(0), []
    for _ in range(60):
        source = pd.DataFrame(rng.standard_t(4, (120, 4)), columns=list("yzvx"))
        target = pd.DataFrame(rng.normal(rng.normal(size=3) * 2, 1, (50, 3)), columns=list("yzv"))
        equations = np.vstack([np.ones(120), source[list("yzv")].T]), [1, *target.mean()]
        inside = linprog(np.zeros(120), A_eq=equations[0], b_eq=equations[1]).success
        try:
            w = (
                atrl.IW.from_formula("y ~ 0 + x", source, target, density_ratio="y + z + v")
                .fit()
                .weights
            )
        except atrl.OverlapError:
            w = None
        assert inside == (w is not None)
        if inside:
            np.testing.assert_allclose(equations[0] @ w / 120, equations[1], atol=1e-6)
        outcomes.append(inside)
    assert 15 < sum(outcomes) < 50


def test_a_level_that_only_the_target_has(estimator):
    with pytest.raises(atrl.OverlapError, match="level 'c' of 'g'.*Merge"):
        estimator.from_formula("y ~ x + g", SOURCE[SOURCE.g != "c"], TARGET)


def test_a_column_that_varies_only_in_the_target(estimator):
    with pytest.raises(atrl.OverlapError, match="'z' is constant in the source"):
        estimator.from_formula("y ~ x + z", SOURCE.assign(z=0.0), TARGET)


def test_source_rows_in_a_level_that_the_target_lacks_are_left_out(estimator):
    target, formula = TARGET[TARGET.g != "a"], "y ~ x + g + center(z)"
    with pytest.warns(
        atrl.AtrlWarning,
        match=f"Left out {(SOURCE.g == 'a').sum()} source rows.*'a' of 'g'",
    ):
        fit = estimator.from_formula(formula, SOURCE, target).fit()
    assert_same(fit, estimator.from_formula(formula, SOURCE[SOURCE.g != "a"], target).fit())
    assert "level unmatched" in str(fit.summary())


def test_ids_used_as_levels_are_not_named():
    source, target = (
        f.assign(id=(f.index % 300) + k) for f, k in ((SOURCE, 77000), (TARGET, 77100))
    )
    with pytest.raises(atrl.OverlapError, match="100 of its 400 levels") as caught:
        atrl.DR.from_formula("y ~ x + C(id)", source, target)
    assert "77" not in str(caught.value)


def test_an_imputation_formula_without_the_outcome():
    with pytest.warns(atrl.AtrlWarning, match="leaves out the outcome"):
        atrl.DR.from_formula("y ~ x + z", SOURCE, TARGET, imputation="z").fit()


def test_a_small_effective_sample_size():
    with pytest.warns(atrl.AtrlWarning, match="effective sample size"):
        atrl.IW.from_formula("y ~ x + z", SOURCE, TARGET[TARGET.y > 1.5]).fit()


def test_a_cross_product_matrix_that_is_not_positive_definite():
    # DR's E[x^2] is the source's, less the model's on the source, plus the model's on the
    # target. A variance model that overshoots on the source takes it below zero.
    source = SOURCE.assign(x=SOURCE.x2 * np.exp(2.5 * np.tanh(3 * SOURCE.z)))
    options = {"imputation": atrl.LinearImputer("y", variance="z"), "density_ratio": "1"}
    with pytest.warns(atrl.AtrlWarning, match="not positive definite"):
        atrl.DR.from_formula("y ~ x", source, TARGET[TARGET.z < 0], **options).fit()


def test_an_integral_that_does_not_settle():
    with pytest.raises(atrl.EstimationError, match="integral"):
        atrl.IMP.from_formula("y ~ x + np.tan(x)", SOURCE, TARGET).fit()


@pytest.mark.parametrize("family", [BINOMIAL, POISSON])
def test_separation(estimator, family):
    source, target = (f.assign(y=f.y * (f.g != "c")) for f in samples(outcome="binary"))
    with pytest.raises(atrl.EstimationError, match="separation"):
        estimator.from_formula("y ~ x + g", source, target, family=family).fit()


def test_complete_separation(estimator):
    source, target = (f.assign(y=f.z > 0) for f in (SOURCE, TARGET))
    with pytest.raises(atrl.EstimationError, match="separation"):
        estimator.from_formula("y ~ x + z", source, target, family=BINOMIAL).fit()


def test_separation_in_the_imputation_model():
    with pytest.raises(atrl.EstimationError, match="model for 'b' does not converge"):
        atrl.DR.from_formula(
            "y ~ b + g", SOURCE.assign(b=SOURCE.b * (SOURCE.g != "c")), TARGET
        ).fit()


def test_a_variable_that_the_shared_ones_determine():
    with pytest.raises(atrl.EstimationError, match="no residual variance"):
        atrl.DR.from_formula(
            "y ~ x + z", SOURCE.assign(x=SOURCE.v), TARGET, imputation="y + v"
        ).fit()
