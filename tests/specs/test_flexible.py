"""AutoImputer and the learners."""

import re

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from sklearn.ensemble import RandomForestClassifier, RandomForestRegressor
from sklearn.linear_model import LinearRegression, LogisticRegression
from sklearn.neighbors import KNeighborsRegressor
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import PolynomialFeatures, SplineTransformer
from sklearn.tree import DecisionTreeClassifier

import atrl
from atrl.simulation import make_data, true_params
from tests.samples import SURVEY, assert_same, population, samples, split

SOURCE, TARGET = samples(4000)
RATIO = atrl.LearnedRatio(LogisticRegression())
IMPUTER = atrl.LearnedImputer(LinearRegression())


def model(formula="y ~ x + z", source=SOURCE, target=TARGET, **options):
    return atrl.DR.from_formula(formula, source, target, **options)


def auto(formula="y ~ x + z", source=SOURCE, target=TARGET):
    return model(formula, source, target, imputation=atrl.AutoImputer()).fit()


def chosen(fit):
    text = " ".join(str(fit.summary()).split())
    variance = re.search(r"Variance: (.*) \(log-linear", text)
    return re.search(r"Imputation: (.*) \(\w+, terms chosen", text)[1], variance and variance[1]


@pytest.mark.parametrize(
    ("x", "mean", "variance"),
    [
        ("x", "x ~ y + z + g", None),
        ("x + y * z", "x ~ y + z + g + y:z", None),
        ("x + z ** 2", "x ~ y + z + g + I(center(z) ** 2)", None),
        ("x + y * (g == 'b')", "x ~ y + z + g + y:g", None),
        ("het", "x ~ y + z + g", "y + z"),
    ],
)
def test_auto_finds_the_true_terms(x, mean, variance):
    assert chosen(auto("y ~ x + z + g", SOURCE.assign(x=SOURCE.eval(x)))) == (
        mean,
        variance,
    )


def test_auto_finds_curves_and_serves_categorical_variables():
    assert "rcs(z" in chosen(auto(source=SOURCE.assign(x=SOURCE.x + np.sin(3 * SOURCE.z))))[0]
    assert chosen(auto("y ~ c + z"))[0] == "c ~ y + z"
    assert "y:z" in chosen(auto("y ~ c + z", *samples(4000, curved=True)))[0]


def test_the_chosen_formula_reproduces_the_fit_and_ignores_the_target():
    source = SOURCE.assign(x=SOURCE.het + (SOURCE.z > 0.5) + SOURCE.y * SOURCE.z)
    fit = auto(source=source)
    assert_same(fit, model(source=source, imputation=atrl.LinearImputer(*chosen(fit))).fit())
    other = auto(source=source.sample(frac=1, random_state=0), target=TARGET[TARGET.z > -1])
    assert chosen(other) == chosen(fit)
    curves = [f.imputation_params.filter(like="rcs(", axis=0) for f in (other, fit)]
    assert len(curves[0])
    pd.testing.assert_frame_equal(*curves)


def test_auto_repairs_configuration_four():
    frames = make_data("IV", 40_000, 0)
    for imputation, biased in ((None, True), (atrl.AutoImputer(), False)):
        fit = model("y ~ x + z", *frames, imputation=imputation).fit()
        assert (((fit.params - true_params("IV")) / fit.bse).abs().max() > 3.5) == biased


@pytest.mark.parametrize(
    "options",
    [
        {"density_ratio": RATIO},
        {"imputation": IMPUTER},
        {"density_ratio": RATIO, "imputation": IMPUTER},
    ],
)
@pytest.mark.parametrize("design", [None, SURVEY])
def test_parametric_learners_agree_with_the_parametric_fit(options, design):
    common = {"formula": "y ~ x * z + x2", "source_design": design, "target_design": design}
    ours, plain = model(**common, **options).fit(rng=0, n_repeats=2), model(**common).fit()
    assert ((ours.params - plain.params) / plain.bse).abs().max() < 0.3
    np.testing.assert_allclose(ours.bse, plain.bse, rtol=0.15)


def test_the_variance_is_that_of_the_orthogonal_score():
    class Truth(LinearRegression):
        def predict(self, features):
            return 1 + features @ [0.5, -0.3]

    imputer = atrl.LearnedImputer(Truth(), anchor=False)
    fit = model(density_ratio=RATIO, imputation=imputer).fit(rng=0)
    b, variance = (
        fit.params.to_numpy(),
        np.mean((SOURCE.x - 1 - 0.5 * SOURCE.y + 0.3 * SOURCE.z) ** 2),
    )

    def moments(f, x, extra):
        v = np.column_stack([np.ones(len(f)), x, f.z])
        square = v[:, :, None] * v[:, None] + np.diag([0, extra, 0])
        return v * f.y.to_numpy()[:, None] - square @ b, square

    phi, w = moments(SOURCE, SOURCE.x, 0), fit.weights.to_numpy()
    psi, in_target = (moments(f, 1 + 0.5 * f.y - 0.3 * f.z, variance) for f in (SOURCE, TARGET))
    terms = w[:, None] * (phi[0] - psi[0]), in_target[0]
    np.testing.assert_allclose(sum(t.mean(axis=0) for t in terms), 0, atol=1e-10)
    bread = np.linalg.inv(
        (w[:, None, None] * (phi[1] - psi[1])).mean(axis=0) + in_target[1].mean(axis=0)
    )
    np.testing.assert_allclose(
        fit.cov_params(), bread @ sum(np.cov(t.T) / len(t) for t in terms) @ bread
    )


@pytest.mark.parametrize(
    ("formula", "imputer"),
    [
        (
            "y ~ het + z",
            atrl.LearnedImputer(
                LinearRegression(),
                variance=make_pipeline(PolynomialFeatures(2), LinearRegression()),
            ),
        ),
        ("y ~ c + b + z", atrl.LearnedImputer(LogisticRegression())),
    ],
)
def test_a_right_learner_makes_up_for_a_wrong_ratio(formula, imputer):
    data = population(60_000, selection=1.2)
    fit, truth = (
        model(formula, *split(data), imputation=imputer).fit(rng=0),
        smf.ols(formula, data[~data.source]).fit(),
    )
    assert ((fit.params - truth.params) / np.hypot(fit.bse, truth.bse)).abs().max() < 3.3


def test_folds_keep_psus_whole_and_weights_are_passed_on():
    calls = []

    class Spy(LinearRegression):
        def fit(self, features, values, sample_weight=None):
            calls.append([features, sample_weight])
            return super().fit(features, values, sample_weight)

        def predict(self, features):
            calls[-1].append(features)
            return super().predict(features)

    source, target = (
        f.assign(id=10 * f.stratum + f.psu + k) for f, k in ((SOURCE, 0), (TARGET, 100))
    )
    imputer = atrl.LearnedImputer(make_pipeline(Spy()), "y + id + w")
    with pytest.warns(atrl.AtrlWarning, match="extrapolates"):
        model(
            "y ~ x",
            source,
            target,
            imputation=imputer,
            source_design=SURVEY,
            target_design=SURVEY,
        ).fit(n_folds=3, rng=0)
    assert len(calls) == 3 and sum(len(test) for *_, test in calls) == 4000
    for train, weights, test in calls:
        assert not set(train[:, 1]) & set(test[:, 1]) and len(set(test[:, 1])) == 16
        np.testing.assert_allclose(weights, train[:, 2] / source.w.mean())


def test_learners_are_cloned_and_seeded():
    options = {"n_estimators": 5, "min_samples_leaf": 60}
    forests = RandomForestClassifier(**options), RandomForestRegressor(**options)
    before = np.random.get_state()[1].copy()  # noqa: NPY002
    built = model(
        "y ~ x + z",
        *samples(4000, curved=True),
        density_ratio=atrl.LearnedRatio(forests[0]),
        imputation=atrl.LearnedImputer(forests[1]),
    )
    assert_same(built.fit(rng=1), built.fit(rng=1, n_jobs=2), 1e-12)
    assert not built.fit(rng=1).params.equals(built.fit(rng=2).params)
    assert all(f.random_state is None and not hasattr(f, "estimators_") for f in forests)
    assert np.array_equal(before, np.random.get_state()[1])  # noqa: NPY002


def test_clipping_is_only_on_request_and_is_reported():
    free = model(density_ratio=RATIO).fit(rng=0)
    with pytest.warns(atrl.AtrlWarning, match="clipped"):
        clipped = model(density_ratio=atrl.LearnedRatio(RATIO.classifier, clip=2)).fit(rng=0)
    assert free.weights.max() > 2 == clipped.weights.max()
    assert f"clipped in {(clipped.weights == 2).sum()} source rows" in str(clipped.summary())
    with pytest.raises(atrl.OverlapError, match="clip="):
        model(density_ratio=atrl.LearnedRatio(DecisionTreeClassifier(), anchor=False)).fit(rng=0)


def test_refusals():
    knn = atrl.LearnedImputer(make_pipeline(SplineTransformer(), KNeighborsRegressor()))
    for attempt, message in [
        (
            lambda: atrl.IW.from_formula("y ~ x", SOURCE, TARGET, density_ratio=RATIO),
            "Use DR",
        ),
        (
            lambda: atrl.IMP.from_formula("y ~ x", SOURCE, TARGET, imputation=IMPUTER),
            "Use DR",
        ),
        (lambda: model(imputation=IMPUTER).fit("bootstrap"), "not valid with a learner"),
        (
            lambda: model(imputation=knn, source_design=SURVEY).fit(),
            "KNeighborsRegressor does not take sample_weight",
        ),
        (
            lambda: model(imputation=IMPUTER, source_design=SURVEY).fit(n_folds=30),
            "24 sampling units",
        ),
        (
            lambda: model(imputation=IMPUTER).fit().sensitivity([0], variance_ratio=2),
            "Omit variance_ratio",
        ),
        (lambda: model("y ~ b", imputation=IMPUTER), "Use a classifier"),
        (lambda: model("y ~ b + x", imputation=IMPUTER), "together"),
        (lambda: atrl.LearnedRatio(LinearRegression()), "predict_proba"),
        (lambda: atrl.LearnedImputer(LinearRegression), "instance"),
        (lambda: atrl.LearnedImputer(LinearRegression(), anchor="no"), "True or False"),
    ]:
        with pytest.raises(atrl.AtrlError, match=message):
            attempt()
