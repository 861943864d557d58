"""A column keeps its meaning on the way in."""

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

import atrl
from tests.samples import assert_same, samples

SOURCE, TARGET = samples(600)


def fit(formula, change, **options):
    return atrl.DR.from_formula(formula, change(SOURCE), change(TARGET), **options).fit()


@pytest.mark.parametrize("term", ["k", "C(k, Poly)", "I(k > 'a')", "k.cat.codes"])
def test_an_arrow_dictionary_keeps_its_order(term):
    def ordered(d):
        return d.assign(k=pd.Categorical(d.g.mask(d.v > 2.9), ["c", "a", "b"], ordered=True))

    def arrow(d):
        column = pa.array(ordered(d).k)
        chunks = pa.chunked_array([column[:50], column[50:]])
        return d.assign(k=pd.arrays.ArrowExtensionArray(chunks))

    assert_same(fit(f"y ~ x + {term}", arrow), fit(f"y ~ x + {term}", ordered))


@pytest.mark.parametrize("contrast", ["Treatment", "Sum"])
@pytest.mark.parametrize("dtype", [int, float, "category"])
def test_an_absent_reference_is_no_position(contrast, dtype):
    def coded(d):
        return d.assign(k=(d.stratum % 4).astype(dtype), later=(2 + d.stratum % 4).astype(dtype))

    with pytest.raises(atrl.DataError, match="no used row has the level 1"):
        fit(f"y ~ x + C(later, {contrast}(1))", coded)
    with pytest.raises(atrl.DataError, match="no used row has the level 0"):
        fit(f"y ~ x + C(k, {contrast}(0))", coded, subset="stratum % 4 > 0")


@pytest.mark.parametrize("options", [{"formula": "y ~ x + m"}, {"auxiliary": ["m"]}])
def test_a_measurement_held_as_categories_is_named_as_that(options):
    options = {"formula": "y ~ x"} | options
    with (
        pytest.warns(atrl.AtrlWarning),
        pytest.raises(atrl.DataError, match="convert it with pd.to_numeric"),
    ):
        fit(change=lambda d: d.assign(m=d.z.round(1).astype("category")), **options)
    fit(change=lambda d: d.assign(m=pd.to_numeric(d.z.round(1).astype("category"))), **options)


def test_a_borrowed_measurement_held_as_categories_is_named_as_that():
    source = samples(2500)[0].astype({"x": "category"})
    with pytest.warns(atrl.AtrlWarning), pytest.raises(atrl.DataError, match="pd.to_numeric"):
        atrl.DR.from_formula("y ~ x", source, TARGET)


def test_too_many_columns_are_refused_before_the_rest_are_computed():
    computed = []

    class Wide:
        def __call__(self, values, shift):
            computed.append(shift)
            return np.sin(np.outer(values + shift, np.arange(100)))

    wide = Wide()  # noqa: F841
    for count in (30, 1100):
        terms = [f"wide(z, {shift})" for shift in range(count)]
        with pytest.raises(atrl.DataError, match="1,000 columns"):
            atrl.DR.from_formula("y ~ x", SOURCE, TARGET, auxiliary=terms)
    assert 0 < max(computed) < 11
