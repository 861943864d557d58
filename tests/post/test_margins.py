"""The errors of margins, against closed forms."""

import numpy as np
import pytest

import atrl
from tests.samples import POISSON, samples

SOURCE, TARGET = samples(2000, outcome="binary")


def test_a_rate_ratio_has_the_error_of_its_coefficient():
    results = atrl.DR.from_formula("y ~ x + z", SOURCE, TARGET, family=POISSON).fit()
    ours = results.margins("x", [1, 3]).ratios.loc[3]
    ratio = np.exp(2 * results.params["x"])
    ends = np.exp(2 * results.conf_int().loc["x"])
    np.testing.assert_allclose(ours, [ratio, 2 * ratio * results.bse["x"], *ends], rtol=1e-6)


def test_each_groups_difference_has_the_error_of_its_own_slope():
    results = atrl.DR.from_formula("y ~ x * g", SOURCE, TARGET).fit()
    ours = results.margins("x", [0, 1], by="g").differences
    for group, slope in {"a": "x", "b": "x + x:g[T.b]", "c": "x + x:g[T.c]"}.items():
        assert ours.std_err[group, 1] == pytest.approx(results.t_test(f"{slope} = 0").sd.item())
