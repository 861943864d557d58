"""Frames and columns that cannot be read are named for what they are."""

import datetime
import io

import dask.dataframe as dd
import pandas as pd
import polars as pl
import pytest

import atrl
from tests.samples import assert_same, samples

SOURCE, TARGET = samples(300)


def fit(source=SOURCE, target=TARGET, **options):
    return atrl.DR.from_formula("y ~ x + psu", source, target, **options).fit()


@pytest.mark.parametrize(
    ("target", "message"),
    [
        (dd.from_pandas(TARGET, npartitions=2), r"a dask DataFrame.*compute\(\).*TargetSummary"),
        (pl.from_pandas(TARGET).lazy(), r"a polars LazyFrame.*collect\(\)"),
        ("target.csv", "a str. Read the file"),
        (pl.from_pandas(TARGET).with_columns(psu=pl.struct("z", "v")), "polars type Struct"),
        (pl.from_pandas(TARGET).with_columns(psu=pl.concat_list("z", "v")), "polars type List"),
        (TARGET.assign(psu=[{}] * len(TARGET)), "values of type dict"),
        (TARGET.assign(psu=[datetime.date(2020, 1, 2), *TARGET.psu[1:]]), "date among its numbers"),
    ],
)
def test_refusals(target, message):
    with pytest.raises(atrl.DataError, match=message):
        fit(target=target)


def test_statas_missing_values():
    file = io.BytesIO()
    TARGET[["y"]].assign(psu=TARGET.z.where(TARGET.z > 0)).to_stata(file)
    with pytest.raises(atrl.DataError, match="without convert_missing=True"):
        fit(target=pd.read_stata(io.BytesIO(file.getvalue()), convert_missing=True))


def test_polars_long_integers():
    source = pl.from_pandas(SOURCE).cast({"psu": pl.Int128, "stratum": pl.Int128})
    source = source.with_columns(pl.col("stratum") + 2**60)
    design = atrl.SurveyDesign(psu="stratum")
    assert_same(fit(source, source_design=design), fit(source_design=design))
