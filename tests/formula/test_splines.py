"""The splines of imputed values are patsy's."""

import numpy as np
import patsy
import pytest

from atrl._formula.transforms import LearnedTransform

RNG = np.random.default_rng(0)
SAMPLES = {
    "normal": RNG.normal(size=500),
    "far from zero": 1e6 + RNG.normal(size=500),
    "skewed": np.exp(3 * RNG.normal(size=500)),
}
SPLINES = [
    (patsy.bs, {"df": 4}),
    (patsy.bs, {"df": 25}),
    (patsy.bs, {"df": 5, "degree": 1, "include_intercept": True}),
    (patsy.cr, {"df": 5}),
    (patsy.cr, {"df": 4, "constraints": "center"}),
]


def both(function, options, x):
    new = np.concatenate([x, RNG.normal(x.mean(), 2 * x.std(), 30_000)])
    ours = LearnedTransform(function)
    ours(x, **options)
    theirs = function.__patsy_stateful_transform__()
    theirs.memorize_chunk(x, **options)
    theirs.memorize_finish()
    inside = new.clip(x.min(), x.max()) if function is patsy.bs else new
    expected = theirs.transform(inside, **options)
    np.testing.assert_allclose(ours(new, hold=True, **options), expected, rtol=1e-9, atol=1e-9)
    return ours


@pytest.mark.parametrize("sample", SAMPLES)
@pytest.mark.parametrize(("function", "options"), SPLINES)
def test_values(sample, function, options):
    assert both(function, options, SAMPLES[sample]).pieces is not None


@pytest.mark.parametrize("options", [{"df": 3, "degree": 0}, {"knots": [0] * 4}])
def test_a_basis_with_jumps_is_left_to_patsy(options):
    assert both(patsy.bs, options, SAMPLES["normal"]).pieces is None
