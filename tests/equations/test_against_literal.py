"""Estimates and sandwich errors against the stacked equations, solved by delicatessen."""

import numpy as np
import pytest

import atrl
from tests.literal import stacked_fit
from tests.samples import BINOMIAL, POISSON, population, split

# formula: its columns, its continuous variables, its categorical one
MODELS = {
    "x + z": (lambda u, d: [1, u["x"], d.z], ["x"], None),
    "x + x2 + z": (lambda u, d: [1, u["x"], u["x2"], d.z], ["x", "x2"], None),
    "x * z": (lambda u, d: [1, u["x"], d.z, u["x"] * d.z], ["x"], None),
    "x * x2 + z": (
        lambda u, d: [1, u["x"], u["x2"], u["x"] * u["x2"], d.z],
        ["x", "x2"],
        None,
    ),
    "x + I(x**2) + z": (lambda u, d: [1, u["x"], u["x"] ** 2, d.z], ["x"], None),
    "x + np.sin(x) + x2 + z": (
        lambda u, d: [1, u["x"], np.sin(u["x"]), u["x2"], d.z],
        ["x", "x2"],
        None,
    ),
    "I(x / v) + z": (lambda u, d: [1, u["x"] / d.v, d.z], ["x"], None),
    "b * z": (lambda u, d: [1, u["b"], d.z, u["b"] * d.z], [], "b"),
    "c + z": (lambda u, d: [1, u["c"] == "mid", u["c"] == "top", d.z], [], "c"),
    "b * xb + z": (lambda u, d: [1, u["b"], u["xb"], u["b"] * u["xb"], d.z], ["xb"], "b"),
    "0 + x:z + z": (lambda u, d: [u["x"] * d.z, d.z], ["x"], None),
}


def check(estimator, terms, family=None, logistic=False, variance=False, nodes=4):
    name = type(family).__name__ if family else "Gaussian"
    outcome = {"Gaussian": "normal", "Binomial": "binary", "Poisson": "count"}[name]
    # Both nuisance models are wrong, so that no part of the sandwich vanishes.
    data = population(900, 1, outcome, curved=True, selection=0.5)
    options = {}
    if estimator is not atrl.IMP:
        options["density_ratio"] = (atrl.LogisticRatio if logistic else atrl.TiltingRatio)("y + z")
    if estimator is not atrl.IW:
        options["imputation"] = atrl.LinearImputer("y + z", "y + z") if variance else "y + z"
    ours = estimator.from_formula(f"y ~ {terms}", *split(data), family=family, **options).fit()
    design, continuous, categorical = MODELS[terms]
    params, bse = stacked_fit(
        data,
        design,
        estimator.__name__,
        continuous,
        categorical,
        logistic=logistic,
        variance=variance,
        family=name,
        nodes=nodes,
        start=ours.params,
    )
    np.testing.assert_allclose(ours.params, params, atol=1e-6, rtol=0)
    # What is left is the factor m / (m - 1), about 0.1% here.
    np.testing.assert_allclose(ours.bse, bse, rtol=0.005 if logistic else 0.002)


@pytest.mark.parametrize("terms", ["x + z", "x + x2 + z"])
@pytest.mark.parametrize("logistic", [False, True], ids=["tilting", "logistic"])
def test_the_papers_estimators(estimator, terms, logistic):
    check(estimator, terms, logistic=logistic)


@pytest.mark.parametrize("terms", list(MODELS)[2:])
@pytest.mark.parametrize("model", [atrl.IMP, atrl.DR])
def test_unmeasured_covariates_in_any_term(model, terms):
    check(model, terms, nodes=11 if "sin" in terms else 4)


@pytest.mark.parametrize("terms", ["x + z", "x + x2 + z", "x * x2 + z", "b * xb + z"])
@pytest.mark.parametrize("model", [atrl.IMP, atrl.DR])
def test_variance_model(model, terms):
    check(model, terms, variance=True)


@pytest.mark.filterwarnings("ignore:IMP is biased", "ignore:The count 'y' is skewed")
@pytest.mark.parametrize("terms", ["x + z", "x * z", "c + z", "b * xb + z"])
@pytest.mark.parametrize("family", [BINOMIAL, POISSON], ids=["binomial", "poisson"])
def test_generalised_linear(estimator, family, terms):
    check(estimator, terms, family, nodes=300 if terms == "x * z" else 24)


@pytest.mark.parametrize(
    ("terms", "variance", "nodes"),
    [("x + x2 + z", True, 12), ("x * x2 + z", False, 12), ("x + I(x**2) + z", False, 40)],
)
def test_logistic_outcome_with_several_dimensions(terms, variance, nodes):
    check(atrl.DR, terms, BINOMIAL, variance=variance, nodes=nodes)
