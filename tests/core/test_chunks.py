"""Sums that are taken in pieces, on enough rows to need several."""

import numpy as np
import pytest

import atrl
from atrl._core.arrays import MAX_ROWS, gram, inner, refitting
from atrl._core.sampling import Sampling
from atrl._covariance.influence import covariance_by_sample, influence
from tests.samples import BINOMIAL, samples


@pytest.mark.parametrize(("k", "m"), [(78, 24), (12, 32), (400, 2), (30, 40), (30, 1)])
def test_inner_products(k, m):
    a, b = np.split(np.random.default_rng(0).normal(size=(k + m, 3001)), [k])
    np.testing.assert_allclose(inner(a, b), np.einsum("in,jn", a, b), atol=1e-10)


@pytest.mark.parametrize("count", [1, 24])
@pytest.mark.parametrize("other", [None, 2, 14])
def test_weighted_cross_products(count, other):
    rng = np.random.default_rng(0)
    a, weights = rng.normal(size=(12, 6001)), rng.random((count, 6001))
    b = other and rng.normal(size=(other, 6001))
    expected = np.einsum("rn,in,jn->rij", weights, a, a if b is None else b)
    np.testing.assert_allclose(gram(a, weights, b), expected, atol=1e-9)


@pytest.mark.parametrize("is_table", [False, True])
def test_covariance_of_chunks_whose_means_are_large_and_differ(is_table):
    rng = np.random.default_rng(0)
    values = 1e6 + np.sort(rng.normal(size=(3, 100)))
    people = rng.integers(1, 6 if is_table else 2, 100)
    sampling = Sampling(people / people.sum(), None, people if is_table else None)
    parts = [(at, values[:, at].copy()) for at in (slice(0, 7), slice(7, 60), slice(60, 100))]
    expected = np.cov(values, fweights=people) / people.sum()
    np.testing.assert_allclose(sampling.covariance_of_chunks(parts), expected, rtol=1e-8)


@pytest.mark.parametrize(
    ("estimator", "formula", "options"),
    [
        (atrl.IW, "y ~ x + z", {}),
        (atrl.IMP, "y ~ x + z", {}),
        (atrl.DR, "y ~ x * z + c", {"density_ratio": atrl.LogisticRatio()}),
        (atrl.DR, "I(y > 0) ~ x + z", {"family": BINOMIAL}),
    ],
)
def test_the_sandwich_is_the_covariance_of_the_influence_values(estimator, formula, options):
    source, target = samples(3 * MAX_ROWS)
    results = estimator.from_formula(formula, source, target, **options).fit()
    (solved,) = results._analysis.first.repeats
    found = covariance_by_sample(solved)
    for name, expected in influence(solved).covariance_by_sample().items():
        np.testing.assert_allclose(found[name], expected, atol=1e-10 * expected.max())


def test_the_settings_of_numpy_are_restored():
    before = np.getbufsize(), np.geterr()
    with pytest.raises(KeyError), refitting():
        raise KeyError
    assert (np.getbufsize(), np.geterr()) == before
