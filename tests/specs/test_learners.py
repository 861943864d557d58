"""scikit-learn and joblib, used as they document themselves."""

import threading

import joblib
import numpy as np
import pytest
import sklearn
from sklearn.base import BaseEstimator, RegressorMixin
from sklearn.calibration import CalibratedClassifierCV
from sklearn.compose import TransformedTargetRegressor, make_column_transformer
from sklearn.ensemble import (
    AdaBoostRegressor,
    StackingClassifier,
    StackingRegressor,
    VotingRegressor,
)
from sklearn.linear_model import LassoCV, LinearRegression, LogisticRegression, Ridge
from sklearn.model_selection import GridSearchCV, KFold
from sklearn.neighbors import KNeighborsRegressor
from sklearn.pipeline import Pipeline, make_pipeline
from sklearn.preprocessing import FunctionTransformer, PolynomialFeatures, StandardScaler
from sklearn.tree import ExtraTreeRegressor

import atrl
from atrl._core.progress import run_tasks
from tests.samples import assert_same, samples

SOURCE, TARGET = samples(600, curved=True)
WEIGHTS = atrl.SurveyDesign("w")


def fit(learner, design=None, formula="y ~ x + z", anchor=True, **options):
    imputer = atrl.LearnedImputer(learner, anchor=anchor)
    model = atrl.DR.from_formula(formula, SOURCE, TARGET, imputation=imputer, source_design=design)
    return model.fit(**{"rng": 0, "n_folds": 3} | options)


def least_squares(design):
    return fit(LinearRegression(), design, anchor=False)


class Noisy(RegressorMixin, BaseEstimator):
    """It draws from numpy's global generator, as mutual_info_regression does."""

    def fit(self, features, values):
        return self

    def predict(self, features):
        noise = np.random.normal(size=len(features))  # noqa: NPY002
        return np.tanh(2 * features[:, 0] * features[:, 1]) + 0.1 * noise


@pytest.mark.filterwarnings("ignore:The scoring")
@pytest.mark.parametrize(
    "learner",
    [
        GridSearchCV(LinearRegression(), {"copy_X": [True]}, cv=2),
        GridSearchCV(make_pipeline(StandardScaler(), LinearRegression()), {}, cv=2),
        make_pipeline(StandardScaler(), VotingRegressor([("a", LinearRegression())])),
        TransformedTargetRegressor(),
        TransformedTargetRegressor(make_pipeline(StandardScaler(), LinearRegression())),
    ],
)
def test_weights_reach_the_estimator_inside(learner):
    assert_same(fit(learner, WEIGHTS, anchor=False), least_squares(WEIGHTS))


@pytest.mark.parametrize(
    ("formula", "learner"),
    [
        ("y ~ x + z", StackingRegressor([("a", Ridge())], cv=2)),
        ("y ~ x + z", make_pipeline(StackingRegressor([("a", Ridge())], cv=2))),
        ("y ~ x + z", AdaBoostRegressor(KNeighborsRegressor(), n_estimators=2)),
        ("y ~ b + z", StackingClassifier([("a", LogisticRegression())], cv=2)),
        (
            "y ~ b + z",
            make_pipeline(StandardScaler(), CalibratedClassifierCV(LogisticRegression())),
        ),
    ],
)
def test_ensembles_are_accepted(formula, learner):
    plain = atrl.DR.from_formula(formula, SOURCE, TARGET, source_design=WEIGHTS).fit()
    assert ((fit(learner, WEIGHTS, formula).params - plain.params) / plain.bse).abs().max() < 2


def test_a_learner_that_would_drop_the_weights_is_refused():
    class Swallows(LinearRegression):
        def fit(self, features, values, **ignored):
            return super().fit(features, values)

    logistic = make_pipeline(StandardScaler(), LogisticRegression())
    for formula, learner, message in [
        ("y ~ x", Swallows(), "Swallows does not take"),
        ("y ~ x", GridSearchCV(KNeighborsRegressor(), {}), "KNeighborsRegressor does not take"),
        ("y ~ x", VotingRegressor([("a", make_pipeline(Ridge()))]), "cannot pass the survey"),
        ("y ~ b", CalibratedClassifierCV(logistic), "cannot pass the survey"),
        ("y ~ b", GridSearchCV(CalibratedClassifierCV(logistic), {}), "cannot pass the survey"),
    ]:
        with pytest.raises(atrl.AtrlError, match=message):
            fit(learner, WEIGHTS, formula)


@pytest.mark.parametrize("n_jobs", [1, 2])
def test_metadata_routing(n_jobs):
    with sklearn.config_context(enable_metadata_routing=True), joblib.parallel_config("threading"):
        scaler = StandardScaler().set_fit_request(sample_weight=False)
        asks = LinearRegression().set_fit_request(sample_weight=True)
        ours = fit(make_pipeline(scaler, asks), WEIGHTS, anchor=False, n_jobs=n_jobs)
        with pytest.raises(atrl.AtrlError, match="set_fit_request|not explicitly set"):
            fit(make_pipeline(scaler, LinearRegression()), WEIGHTS, n_jobs=n_jobs)
        with pytest.raises(atrl.AtrlError, match="does not take"):
            fit(make_pipeline(KNeighborsRegressor()), WEIGHTS)
    assert_same(ours, least_squares(WEIGHTS))


def test_features_are_picked_by_name_or_by_position():
    def picking(columns):
        return make_column_transformer((PolynomialFeatures(3), columns))

    by_slice = FunctionTransformer(lambda table: table[:, [1]] ** np.arange(4))
    by_label = FunctionTransformer(lambda table: np.vander(table["z"], 4))
    fits = [
        fit(make_pipeline(first, LinearRegression()))
        for first in (picking([1]), picking(["z"]), by_slice, by_label, picking(["y"]))
    ]
    for same in fits[1:4]:
        assert_same(same, fits[0])
    assert not np.allclose(fits[4].params, fits[0].params)


@pytest.mark.parametrize(
    "learner",
    [
        make_pipeline(PolynomialFeatures(3), LassoCV(cv=KFold(2, shuffle=True), eps=0.05)),
        GridSearchCV(
            Pipeline([("last", Ridge())]), {"last": [ExtraTreeRegressor(max_depth=5)]}, cv=2
        ),
        Noisy(),
    ],
)
def test_rng_fixes_every_source_of_randomness(learner):
    before, text = np.random.get_state(), repr(learner)  # noqa: NPY002
    first = fit(learner)
    assert all(map(np.array_equal, before, np.random.get_state()))  # noqa: NPY002
    np.random.random()  # noqa: NPY002
    with joblib.parallel_config("threading"):
        assert fit(learner, n_jobs=3).params.equals(first.params)
    assert not fit(learner, rng=1).params.equals(first.params)
    assert repr(learner) == text


@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
@pytest.mark.parametrize("backend", ["loky", "threading", "multiprocessing", "sequential"])
def test_each_backend_gives_the_same_fit_under_the_callers_settings(backend):
    # Only with pandas output do the scaled columns have these names.
    pick = make_column_transformer((PolynomialFeatures(3), ["x0", "x1"]))
    learner = make_pipeline(StandardScaler(), pick, Ridge())
    with sklearn.config_context(transform_output="pandas"):
        alone = fit(learner)
        with joblib.parallel_config(backend):
            assert_same(fit(learner, n_jobs=2), alone, 1e-10)


@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
@pytest.mark.parametrize("backend", ["loky", "multiprocessing"])
def test_work_that_cannot_be_sent_is_explained(backend):
    tasks = [(threading.Lock(),)] * 2
    with joblib.parallel_config(backend), pytest.raises(atrl.AtrlError, match="'threading'"):
        run_tasks(bool, tasks, "Work", 2)
    with joblib.parallel_config("threading"):
        assert run_tasks(bool, tasks, "Work", 2) == [True, True]
        with pytest.raises(TypeError, match="len"):
            run_tasks(len, tasks, "Work", 2)


def test_a_learners_failure_is_explained_without_anyones_values():
    class Tells(LinearRegression):
        def fit(self, features, values):
            raise RuntimeError(f"Cannot use {np.asarray(features)[0]}")

    class Short(LinearRegression):
        def predict(self, features):
            return np.zeros(3)

    misnamed = make_pipeline(make_column_transformer(("passthrough", ["age"])), Ridge())
    for learner, message in [
        (Tells(), r"Tells failed .* RuntimeError: Cannot use \[[ #]+\]\. Change"),
        (Short(), r"shape \(3,\)"),
        (Ridge(alpha=-1), "'alpha' parameter"),
        (GridSearchCV(Ridge(), {"alpha": [-1]}), "'alpha' parameter"),
        (misnamed, "features 'y', 'z'.*not (a )?column"),
    ]:
        with pytest.raises(atrl.EstimationError, match=message) as caught:
            fit(learner)
        assert not str(caught.value).count("Traceback")
