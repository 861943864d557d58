"""At large size DR recovers the target's regression when either nuisance model is right."""

import numpy as np
import pytest
import statsmodels.formula.api as smf

import atrl
from atrl.simulation import make_data, true_params
from tests.samples import BINOMIAL, POISSON, population, split

KNOWN = {
    "I": [0.97502, 0.95886, 1.91539],
    "II": [0.70392, 0.46785, 1.77985],
    "III": [0.95983, 0.95210, 1.91746],
    "IV": [0.14149, 0.40905, 1.80017],
}
SPLINE = "bs(x, knots=[1], lower_bound=-8, upper_bound=10, degree=2)"


@pytest.mark.parametrize("configuration", KNOWN)
def test_true_coefficients(configuration):
    np.testing.assert_allclose(true_params(configuration), KNOWN[configuration], atol=6e-6)


@pytest.mark.parametrize(
    ("configuration", "biased"), [("I", None), ("II", atrl.IMP), ("III", atrl.IW)]
)
def test_the_papers_configurations(estimator, configuration, biased):
    fit = estimator.from_formula("y ~ x + z", *make_data(configuration, 400_000, 0)).fit()
    errors = ((fit.params - KNOWN[configuration]) / fit.bse).abs()
    assert errors["z"] > 10 if estimator is biased else errors.max() < 3.5


def test_sandwich_approaches_the_efficiency_bound():
    """The bound of the paper's efficiency theorem, by quadrature under configuration I."""
    grid = np.linspace(-9, 9, 241)
    y, z, e = np.meshgrid(grid, 2 * grid, 0.2 * np.sqrt(3) * np.array([-1, 0, 1]), indexing="ij")
    mass = np.exp(-(y**2) / 2 - z**2 / 8) * [1, 4, 1]
    mass /= mass.sum()
    chance = 1 / (1 + np.exp(-(1 - 0.6 * y - 0.5 * z)))
    share = (mass * chance).sum()
    source, target = mass * chance / share, mass * (1 - chance) / (1 - share)
    v = np.array([np.ones_like(y), -1 + y - 2 * z + e, z])
    phi = v * (y - np.tensordot(KNOWN["I"], v, 1))
    psi = np.broadcast_to((phi @ [1 / 6, 4 / 6, 1 / 6])[..., None], phi.shape)

    def mean_square(a, weights):
        return np.einsum("iabc,jabc,abc->ij", a, a, weights)

    bread = np.linalg.inv(mean_square(v, target))
    meat = (
        mean_square(psi, target) / (1 - share) + mean_square(phi - psi, target**2 / source) / share
    )
    bound = np.sqrt(np.diag(bread @ meat @ bread))
    assert bound[2] / np.sqrt(2000) == pytest.approx(0.025, abs=0.001)
    fit = atrl.DR.from_formula("y ~ x + z", *make_data("I", 1_000_000, 0)).fit()
    np.testing.assert_allclose(fit.bse * 1000, bound, rtol=0.1)


def errors(model, data, formula, family=None, **options):
    """Give the largest error against the unmasked fit, in standard errors."""
    fit = model.from_formula(formula, *split(data), family=family, **options).fit()
    unmasked = smf.glm(formula, data[~data.source], family=family).fit()
    assert list(fit.params.index) == list(unmasked.params.index)
    return ((fit.params - unmasked.params) / np.hypot(fit.bse, unmasked.bse)).abs().max()


CASES = [
    ("y ~ x * z", None),
    ("y ~ x * C(g) + z", None),
    ("y ~ x * x2 + z", None),
    ("y ~ b * z", None),
    ("y ~ c + z", None),
    ("y ~ b + xb + z", None),
    ("y ~ np.log(pos) + z", None),
    ("y ~ pos + np.log(pos) + z", "np.log(pos) ~ y + z"),
    ("y ~ x + I(x**2) + z", None),
    (f"y ~ {SPLINE} + z", None),
    ("y ~ I(x / v) + z", None),
    ("y ~ x + bs(z, knots=[0], lower_bound=-6, upper_bound=6)", None),
    ("y ~ het + z", atrl.LinearImputer(variance="y + z")),
]


@pytest.mark.parametrize(("formula", "imputation"), CASES, ids=[case[0] for case in CASES])
def test_either_model_suffices(formula, imputation):
    wrong_imputation = population(60_000, 1, curved=True)
    wrong_ratio = population(60_000, 2, selection=1.2)
    for data in (wrong_imputation, wrong_ratio):
        assert errors(atrl.DR, data, formula, imputation=imputation) < 3.3
    assert errors(atrl.IMP, wrong_ratio, formula, imputation=imputation) < 3.3
    assert errors(atrl.IW, wrong_ratio, formula) > 6


def test_the_imputation_model_in_those_cases_is_really_wrong():
    assert errors(atrl.IMP, population(60_000, 1, curved=True), "y ~ x * z") > 6


def test_the_second_moment_matters():
    data = population(200_000, 3)
    assert errors(atrl.IMP, data, "y ~ het + z") > 6


@pytest.mark.parametrize("formula", ["y ~ x * z", "y ~ c + z", "y ~ b + xb + z"])
@pytest.mark.parametrize(("family", "outcome"), [(BINOMIAL, "binary"), (POISSON, "count")])
def test_either_model_suffices_for_generalised_linear_outcomes(formula, family, outcome):
    wrong_imputation = population(80_000, 1, outcome, curved=True)
    wrong_ratio = population(80_000, 2, outcome, selection=1.2)
    for data in (wrong_imputation, wrong_ratio):
        assert errors(atrl.DR, data, formula, family) < 3.3
    assert errors(atrl.IW, wrong_ratio, formula, family) > 6
