"""Codes for missing are found, and sound columns are left in peace."""

import numpy as np
import pytest

import atrl
from atrl._frames.missing_codes import missing_codes
from tests.samples import samples

RNG = np.random.default_rng(0)
N = 2000
COLUMNS = {
    "hba1c": RNG.normal(5.6, 0.6, N).round(1),
    "age": RNG.integers(18, 81, N),
    "answer": RNG.integers(1, 6, N),
    "count": RNG.poisson(3, N),
    "change": RNG.normal(0, 3, N),
}


@pytest.mark.parametrize(
    ("column", "codes"),
    [
        ("hba1c", [999]),
        ("hba1c", [-3, -1]),
        ("hba1c", [-9, 99.9]),
        ("age", [7777, 9999]),
        ("age", [99]),
        ("answer", [7, 9]),
        ("answer", [-1]),
        ("count", [77, 99]),
        ("count", [-3, -1]),
        ("change", [-999]),
    ],
)
@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_codes_are_found(column, codes, dtype):
    values = np.concatenate([COLUMNS[column], np.repeat(codes, 10)]).astype(dtype).astype(float)
    assert missing_codes(values) == dict.fromkeys(codes, 10)


def test_sound_columns():
    rng = np.random.default_rng(1)
    draws = [
        lambda n: rng.poisson(rng.uniform(0.2, 90), n),
        lambda n: rng.negative_binomial(0.5, 0.1, n),
        lambda n: rng.normal(rng.uniform(0, 9), rng.uniform(0.5, 4), n).round(),
        lambda n: np.exp(rng.normal(4, 1, n)).round().clip(0, 999),
        lambda n: rng.choice([-1, 1], n),
        lambda n: rng.choice([-3, -1, 1, 3], n),
        lambda n: rng.choice([0, 1, 2, 4, 8], n),
        lambda n: rng.integers(1988, 2000, n),
    ]
    columns = [draw(n) for draw in draws for n in (50, 500, 5000) for _ in range(20)]
    alarms = sum(bool(missing_codes(column.astype(float))) for column in columns)
    assert alarms <= len(columns) / 100


def test_the_shipped_data_are_sound():
    data = atrl.datasets.load_nhanes()
    for rows in (data, data[data.insured == 0], data[data.age >= 65]):
        for _, column in rows.select_dtypes("number").items():
            assert not missing_codes(column.dropna().to_numpy(float))


def test_a_fit_warns_unless_the_formula_deals_with_the_code():
    source, target = samples(600)
    target = target.assign(psu=target.psu.mask(target.index % 40 == 0, 999))
    for formula in ("y ~ x + psu", "y ~ x + I(psu > 0)", "psu ~ x"):
        with pytest.warns(atrl.AtrlWarning, match="'psu' in the target has 999 in"):
            atrl.IMP.from_formula(formula, source, target)
    for term in ("psu.replace(999, 0)", "I((psu > 0) & (psu < 999))"):
        atrl.IMP.from_formula(f"y ~ x + {term}", source, target)
