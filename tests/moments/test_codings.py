"""A fit from a summary, whole or in chunks, equals the fit from rows or is refused."""

import warnings

import numpy as np
import pandas as pd
import pytest

import atrl
from tests.samples import assert_same, samples

LEVELS = ["primary", "secondary", "college"]
SOURCE, TARGET = (
    frame.assign(
        edu=np.array(LEVELS)[frame.psu], flag=frame.z > 0, other=frame.v > 2, r=frame.v.round(1)
    )
    for frame in samples(700)
)
TARGET = TARGET.sort_values("psu", ignore_index=True)
SCORES = {"primary": 6.0, "secondary": 12.0, "college": 16.0}
LABELS = [
    object,
    "category",  # each chunk then has categories of its own
    pd.CategoricalDtype(LEVELS),
    pd.CategoricalDtype(LEVELS, ordered=True),
    pd.CategoricalDtype(LEVELS[::-1], ordered=True),
    pd.CategoricalDtype(["none", *LEVELS], ordered=True),
]
NUMBERS = [int, float, "category", pd.CategoricalDtype([2, 0, 1], ordered=True)]
CASES = {
    "edu": (
        LABELS,
        [
            "edu",
            "I(edu == 'college')",
            "I(edu >= 'secondary')",
            "edu.cat.codes",
            "edu.map(SCORES)",
            "I((edu < 'secondary') * z)",
        ],
    ),
    "psu": (NUMBERS, ["C(psu)", "I(psu >= 1)", "psu.astype(str)", "psu.cat.codes", "I(psu == 2)"]),
    "flag": ([bool, int, float], ["I(flag + other)", "I(~flag)", "I(flag * v)", "C(flag)"]),
    "r": ([float, "float32"], ["I(r >= 1.7)", "I(r - 1 > 0.7)", "I(r == 2.1)", "np.log(r)"]),
}


def fit(formula, source, target):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", atrl.AtrlWarning)
        if isinstance(target, list):
            target = atrl.TargetSummary.from_formula(formula, target, unmeasured="x")
        return atrl.IMP.from_formula(formula, source, target).fit()


@pytest.mark.parametrize(
    ("name", "term"), [(n, t) for n, (_, terms) in CASES.items() for t in terms]
)
def test_equal_or_refused(name, term):
    dtypes = CASES[name][0]
    formula = f"y ~ x + {term}"
    rng = np.random.default_rng(len(term))
    pairs = [*((i, i) for i in range(len(dtypes))), *rng.integers(len(dtypes), size=(5, 2))]
    accepted = 0
    for i, j in pairs:
        source = SOURCE.astype({name: dtypes[i]})
        size = rng.choice([150, 1000])
        chunks = [
            TARGET[k : k + size].astype({name: dtypes[j]}) for k in range(0, len(TARGET), size)
        ]
        try:
            ours = fit(formula, source, chunks)
            rows = fit(formula, source, TARGET.astype({name: dtypes[j]}))
        except atrl.AtrlError:
            continue
        assert_same(ours, rows, 1e-5)
        accepted += 1
    assert accepted


@pytest.mark.parametrize("term", ["C(edu)", "I(edu == 'college')", "edu.isin(['college'])"])
def test_a_term_that_names_levels_takes_any_dtype(term):
    chunks = [TARGET[:150].astype({"edu": "category"}), TARGET[150:]]
    source = SOURCE.astype({"edu": LABELS[4]})
    assert_same(fit(f"y ~ x + {term}", source, chunks), fit(f"y ~ x + {term}", source, TARGET))


def test_the_refusal_names_a_fix_that_works():
    formula = "y ~ x + I(edu >= 'secondary')"
    source, target = (frame.astype({"edu": LABELS[3]}) for frame in (SOURCE, TARGET))
    with pytest.raises(atrl.DataError, match=r"source and the target summary.*one dtype"):
        fit(formula, source, [TARGET])
    with pytest.raises(atrl.DataError, match=r"chunks of the target.*one dtype"):
        fit(formula, source, [target, TARGET])
    assert_same(fit(formula, source, [target[:150], target[150:]]), fit(formula, source, target))


def test_two_precisions():
    narrow_source, narrow_target = (f.astype({"r": "float32"}) for f in (SOURCE, TARGET))
    for source, target in ((narrow_source, TARGET), (SOURCE, narrow_target)):
        for formula in ("y ~ x + I(r >= 1.7)", "y ~ x + C(r)"):
            assert_same(fit(formula, source, [target]), fit(formula, source, target), names=False)
        formula = "y ~ x + I(r - 1 > 0.7)"
        with pytest.raises(atrl.DataError, match="how 'r' is rounded"):
            fit(formula, source, [target])
        source, target = (f.assign(r=f.r.astype(float).round(5)) for f in (source, target))
        assert_same(fit(formula, source, [target]), fit(formula, SOURCE, TARGET))
