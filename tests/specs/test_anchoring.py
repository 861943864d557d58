"""Learners that are anchored to the parametric models, and the warnings about learners."""

import numpy as np
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from sklearn.base import BaseEstimator
from sklearn.dummy import DummyClassifier, DummyRegressor
from sklearn.linear_model import LassoCV, LinearRegression, LogisticRegression, PoissonRegressor
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import PolynomialFeatures
from sklearn.tree import DecisionTreeClassifier, DecisionTreeRegressor

import atrl
from atrl._nuisance.anchoring import corrected_mean, mixing_weight
from atrl.simulation import make_data
from tests.samples import SURVEY, assert_complete, population, samples, split

SOURCE, TARGET = samples(2000)
TREES = {
    "imputation": atrl.LearnedImputer(DecisionTreeRegressor()),
    "density_ratio": atrl.LearnedRatio(DecisionTreeClassifier()),
}


def fit(formula="y ~ x + z", frames=(SOURCE, TARGET), **options):
    return atrl.DR.from_formula(formula, *frames, **options).fit(rng=0)


def gap(ours, theirs):
    return ((ours.params - theirs.params) / theirs.bse).abs().max()


def quadratic(last):
    return make_pipeline(PolynomialFeatures(2), last)


@pytest.mark.parametrize("configuration", ["I", "III"])
@pytest.mark.parametrize("seed", range(3))
def test_unpruned_trees_cost_little_where_the_linear_model_is_right(configuration, seed):
    frames = make_data(configuration, 2000, seed)
    ours, linear = fit(frames=frames, **TREES), fit(frames=frames)
    assert gap(ours, linear) < 1
    np.testing.assert_allclose(ours.bse, linear.bse, rtol=0.3)


@pytest.mark.parametrize("design", [None, SURVEY])
@pytest.mark.parametrize(
    ("formula", "learner", "tolerance"),
    [
        ("y ~ x + x2 + z", LinearRegression(), 0.02),
        ("y ~ x + z", DummyRegressor(strategy="constant", constant=0), 1e-6),
        ("y ~ x + z", LassoCV(cv=3), 0.02),  # and it converges
        ("y ~ c + z", DummyClassifier(strategy="constant", constant=0), 0.05),
    ],
)
def test_a_learner_that_adds_nothing_gives_the_parametric_estimate(
    formula, learner, tolerance, design
):
    common = {"source_design": design, "target_design": design}
    ours = fit(formula, imputation=atrl.LearnedImputer(learner), **common)
    assert gap(ours, fit(formula, **common)) < tolerance


@pytest.mark.parametrize("x", ["x", "b"])
def test_a_tree_removes_bias_that_the_parametric_models_leave(x):
    data = population(20_000, curved=True, selection=1.2)
    data["b"] = 1.0 * (data.y * data.z + data.x > 1.5)
    formula = f"y ~ {x} + z"
    truth = smf.ols(formula, data[~data.source]).fit()
    tree = {"x": DecisionTreeRegressor, "b": DecisionTreeClassifier}[x](min_samples_leaf=80)
    ours = fit(formula, split(data), imputation=atrl.LearnedImputer(tree))
    errors = [
        ((f.params - truth.params) / np.hypot(f.bse, truth.bse)).abs().max()
        for f in (ours, fit(formula, split(data)))
    ]
    assert errors[0] < 3 < errors[1]


@pytest.mark.parametrize("class_weight", [None, {0: 1, 1: 5}])
def test_the_ratio_has_the_targets_means_and_keeps_what_was_learned(class_weight):
    source, target = samples(6000, selection=1.2)
    ratio = atrl.LearnedRatio(quadratic(LogisticRegression(class_weight=class_weight)))
    common = {"frames": (source, target), "source_design": SURVEY, "target_design": SURVEY}

    def imbalance(results, term):
        ours = np.average(source.eval(term), weights=source.w * results.weights)
        return abs(ours - np.average(target.eval(term), weights=target.w))

    ours = fit(density_ratio=ratio, **common)
    assert max(imbalance(ours, "y"), imbalance(ours, "z")) < 1e-7
    assert imbalance(ours, "y * z") < imbalance(fit(**common), "y * z") / 3


@pytest.mark.parametrize("noise", [0.5, 2, 5])
def test_the_correction_has_twice_its_regression_weight_up_to_one(noise):
    rng = np.random.default_rng(0)
    z, signal, e, wrong = rng.normal(size=(4, 3000))
    design, weights = np.array([1 + 0 * z, z]), rng.uniform(1, 3, 3000)
    x, correction = (z + signal + e)[:2000], signal + noise * wrong + z

    def regression(values, columns):
        return sm.WLS(values, columns[:, :2000].T, weights[:2000]).fit().params

    share = min(2 * regression(x, np.vstack([design, correction]))[2], 1)
    expected = regression(x - share * correction[:2000], design) @ design + share * correction
    assert (share == 1) == (noise < 1)
    np.testing.assert_allclose(corrected_mean(design, x, correction, weights), expected, atol=1e-9)


@pytest.mark.parametrize("seed", range(4))
def test_the_mixing_weight_maximises_the_likelihood(seed):
    rng = np.random.default_rng(seed)
    first, second = rng.dirichlet([1, 1, 1], (2, 500)).transpose(0, 2, 1)
    truth = first + seed / 3 * (second - first)
    codes, weights = (rng.random(500) > truth.cumsum(axis=0)).sum(axis=0), rng.uniform(1, 3, 500)
    grid = np.linspace(0, 1, 501)
    scores = [weights @ np.log((first + s * (second - first))[codes, range(500)]) for s in grid]
    best = grid[np.argmax(scores)]
    assert mixing_weight(first, second, codes, weights) == pytest.approx(best, abs=0.003)


@pytest.mark.parametrize(
    ("features", "same"),
    [
        ("y + z + I(y + z) + I(2 * z)", "y + z"),
        ("0 + y + z", "y + z"),
        ("0 + g + y + z", "g + y + z"),
        ("y + z + I(0 * z)", "y + z"),
    ],
)
def test_collinear_features_and_no_intercept(features, same):
    ours = fit(
        imputation=atrl.LearnedImputer(DummyRegressor(), features),
        density_ratio=atrl.LearnedRatio(DummyClassifier(), features),
    )
    assert gap(ours, fit(imputation=same, density_ratio=same)) < 0.05


def test_a_feature_that_separates_the_levels_or_is_in_one_row():
    source, target = (f.assign(rare=1.0 * (f.index == 3)) for f in (SOURCE, TARGET))
    source["b"] = source.b.where(source.g != "a", 0)
    for x, learner in (("b", DecisionTreeClassifier()), ("x", DecisionTreeRegressor())):
        imputer = atrl.LearnedImputer(learner, "y + z + g + rare")
        ours = fit(f"y ~ {x} + z", (source, target), imputation=imputer)
        assert gap(ours, fit(f"y ~ {x} + z", (source, target))) < 1


def test_too_many_features_for_a_linear_model():
    powers = " + ".join(f"np.sin({k} * z)" for k in range(1, 40))
    imputer = atrl.LearnedImputer(DecisionTreeRegressor(max_depth=2), f"y + {powers}")
    with pytest.warns(atrl.AtrlWarning, match="40 features, too many"):
        ours = fit(frames=(SOURCE[:300], TARGET), imputation=imputer)
    assert gap(ours, fit(frames=(SOURCE[:300], TARGET))) < 2


def test_a_ratio_that_cannot_be_tilted_says_so():
    source = SOURCE.assign(a=1.0 * (SOURCE.g == "a"), d=1.0 * (SOURCE.g == "b"))
    target = TARGET.assign(a=1.0 * (TARGET.g != "a"), d=1.0 * (TARGET.g != "b"))
    ratio = atrl.LearnedRatio(LogisticRegression(), "y + z + a + d")
    with pytest.warns(atrl.AtrlWarning) as seen:
        ours = fit(frames=(source, target), density_ratio=ratio)
    assert any("could not be tilted" in str(warning.message) for warning in seen)
    assert ours.weights.mean() == pytest.approx(1)


def test_a_learner_for_positive_values_is_fitted_to_them():
    with pytest.warns(atrl.AtrlWarning, match="fitted to 'pos' itself"):
        ours = fit("y ~ pos + z", imputation=atrl.LearnedImputer(PoissonRegressor(alpha=0)))
    assert gap(ours, fit("y ~ pos + z")) < 0.5
    fit("y ~ pos + z", imputation=atrl.LearnedImputer(PoissonRegressor(alpha=0), anchor=False))


def test_a_noisy_variance_learner_is_shrunk():
    plain = fit(imputation=atrl.LearnedImputer(LinearRegression()))
    noisy = atrl.LearnedImputer(LinearRegression(), variance=DecisionTreeRegressor())
    np.testing.assert_allclose(fit(imputation=noisy).bse, plain.bse, rtol=0.02)


@pytest.mark.parametrize("design", [None, SURVEY])
@pytest.mark.parametrize(
    ("formula", "role", "spec", "bad", "good"),
    [
        ("y ~ x + z", "imputation", atrl.LearnedImputer, DecisionTreeRegressor, LinearRegression),
        (
            "y ~ c + z",
            "imputation",
            atrl.LearnedImputer,
            DecisionTreeClassifier,
            LogisticRegression,
        ),
        ("y ~ x + z", "density_ratio", atrl.LearnedRatio, DummyClassifier, LogisticRegression),
    ],
)
def test_only_a_worse_learner_that_is_used_is_warned_of(formula, role, spec, bad, good, design):
    common = {"formula": formula, "source_design": design, "target_design": design}
    with pytest.warns(atrl.AtrlWarning, match="worse out of fold") as seen:
        doubtful = fit(**common, **{role: spec(bad(), anchor=False)})
    assert str(seen[0].message) in " ".join(str(doubtful.summary()).split())
    fit(**common, **{role: spec(bad())})
    fit(**common, **{role: spec(quadratic(good()), anchor=False)})


def test_a_learner_that_must_extrapolate_is_warned_of():
    imputer = atrl.LearnedImputer(DecisionTreeRegressor(min_samples_leaf=5))
    with pytest.warns(atrl.AtrlWarning, match="almost no rows to learn from"):
        fit(frames=make_data("IV", 2000, 0), imputation=imputer)
    for configuration in ("II", "III"):  # good overlap, and a right linear model
        fit(frames=make_data(configuration, 2000, 0), imputation=imputer)


def test_backtest_and_sensitivity_look_up_the_right_rows():
    class Truth(BaseEstimator):
        def fit(self, features, values):
            return self

        def predict(self, features):
            return features[:, 0] * features[:, 1]

    frames = SOURCE.assign(x=SOURCE.x + SOURCE.y * SOURCE.z), TARGET
    ours = fit(frames=frames, **TREES | {"imputation": atrl.LearnedImputer(Truth())})
    plain = fit(frames=frames, imputation="y * z")
    tests = [f.backtest("site") for f in (ours, plain)]
    assert_complete(tests[0])
    tables = [test.table for test in tests]
    assert ((tables[0].estimate - tables[1].estimate) / tables[1].std_err).abs().max() < 0.5
    shifted = [f.sensitivity([-0.2, 0.2]) for f in (ours, plain)]
    assert ((shifted[0].params - shifted[1].params) / shifted[1].bse).abs().max().max() < 0.5
