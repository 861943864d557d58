"""Strata and PSUs are read as carefully as covariates are."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import atrl
from tests.frames.test_survey import DATA, DESIGNS, source_regression
from tests.samples import SURVEY, assert_same

ODD = DATA.index % 2 == 1


def clustered(labels):
    return source_regression(DESIGNS["psu"], data=DATA.assign(cluster=labels)).fit()


@pytest.mark.parametrize(
    "labels",
    [
        DATA.cluster + 2**60,
        pd.to_datetime(DATA.cluster, unit="D"),
        [b"%d" % v + b" " * (i % 3) for i, v in enumerate(DATA.cluster)],
        [v if v % 2 else f"site {v}" for v in DATA.cluster],
        DATA.cluster.astype("category"),
    ],
)
def test_labels_of_any_type(labels):
    assert_same(clustered(labels), clustered(DATA.cluster))


@pytest.mark.parametrize(
    ("labels", "message"),
    [
        (DATA.cluster.astype(object).mask(ODD, DATA.cluster.astype(str)), "in two ways"),
        (DATA.cluster.astype(str) + np.where(ODD, " ", ""), "in two ways"),
        (DATA.cluster.astype(str).mask(ODD, "."), "missing or blank"),
        ([b"" if v == 11 else b"%d" % v for v in DATA.cluster], "missing or blank"),
        ([[v] for v in DATA.cluster], "cannot be sorted into groups"),
    ],
)
def test_labels_that_would_make_false_units(labels, message):
    with pytest.raises(atrl.DataError, match=message):
        clustered(labels)


@pytest.mark.parametrize(("one", "other"), [("{}", "0{}"), ("{}", "{}.0"), ("a{}", "A{}")])
def test_labels_that_may_be_the_same(one, other):
    labels = DATA.cluster.map(one.format).mask(ODD, DATA.cluster.map(other.format))
    with pytest.warns(atrl.AtrlWarning, match="group of its own"):
        assert_same(clustered(labels), clustered(2 * DATA.cluster + ODD))


def test_each_stratum_may_write_its_psus_in_its_own_way():
    psu = DATA.psu.astype(object).mask(DATA.stratum > 4, DATA.psu.astype(str))
    assert_same(*(source_regression(SURVEY, data=d).fit() for d in (DATA.assign(psu=psu), DATA)))


def test_a_stratum_of_one_person_is_not_named():
    first = DATA.index == DATA.dropna().index[0]
    data = DATA.assign(stratum=DATA.stratum.astype(str).mask(first, "Ann Lee"))
    with pytest.raises(atrl.DataError, match="one PSU in 1 of its strata") as caught:
        source_regression(replace(SURVEY, psu=None), data=data)
    assert "Ann" not in str(caught.value)


def test_average_leaves_out_strata_of_no_weight():
    """R's survey 4.1.1 gives these for ``svyglm(y ~ g + x + z, subset(design, w > 0))``."""
    data = DATA.assign(w=DATA.w.mask(DATA.lonely.isin([1, 3, 4]), 0))
    expected = [0.15712846006, 0.15707094124, 0.22911019156, 0.08903733638, 0.09620565893]
    np.testing.assert_allclose(source_regression(DESIGNS["average"], data=data).fit().bse, expected)
