import numpy as np
import pytest

from atrl._core.influence import Influence
from atrl._core.rows import Rows, Sample
from atrl._core.sampling import Sampling

RNG = np.random.default_rng(0)


def sample(name, n):
    return Sample(name, Rows.of(RNG.normal(size=(2, n))), Sampling(np.full(n, 1 / n)))


def means(sample):
    return Influence.of(sample, sample.rows.outcome)


def test_samples_of_different_names_are_independent():
    a, b = sample("a", 40), sample("b", 70)
    expected = np.cov(a.rows.outcome) / 40 + np.cov(b.rows.outcome) / 70
    np.testing.assert_allclose((means(a) - means(b)).covariance(), expected)
    np.testing.assert_allclose(Influence.average([means(a), means(b)]).covariance(), expected / 4)


def test_a_contrast_within_one_sample_is_paired():
    a = sample("a", 40)
    paired = np.subtract(*a.rows.outcome).std(ddof=1) / np.sqrt(40)
    assert (np.array([[1, -1]]) @ means(a)).standard_errors() == pytest.approx(paired)


def test_a_part_is_correlated_with_its_whole():
    whole = sample("a", 20_000)
    half = whole.part(np.arange(20_000) < 10_000)
    quarter = half.part(np.arange(10_000) < 5_000)
    for part, variance in ((half, 1 / 10_000 - 1 / 20_000), (quarter, 1 / 5_000 - 1 / 20_000)):
        errors = (means(part) - means(whole)).standard_errors()
        assert errors == pytest.approx(np.sqrt(variance), rel=0.03)
