"""What a summary may say about people."""

from itertools import combinations

import numpy as np
import pandas as pd
import pytest

import atrl
from atrl._moments.disclosure import _smallest_counts
from tests.moments.test_target_summary import SOURCE, TARGET, check, summarise

ROW = TARGET.index.to_numpy()
APART = {
    "a 0/1 number": ("u", 1 * (ROW == 400)),
    "a 1/2 number": ("u", 2 - (ROW % 400 == 7)),
    "an outlier": ("u", np.where(ROW == 400, 9876543, 5e4 + 1e4 * TARGET.z)),
    "two outliers": ("u", np.where(ROW % 400 == 7, -4321, TARGET.z)),
    "a product": ("u:I(v > 0)", 1.0 * (ROW == 0)),
    "a cell": (
        "g:u",
        np.where((TARGET.g == "a") & (ROW[TARGET.g == "a"][0] < ROW), 0, ROW % 2 == 0),
    ),
}


def pieces(target, size):
    return (target[i : i + size] for i in range(0, len(target), size))


@pytest.mark.parametrize("size", [45, 10_000])
@pytest.mark.parametrize("case", APART)
def test_people_who_stand_apart(case, size):
    term, values = APART[case]
    target = TARGET.assign(u=values)
    target.loc[ROW[TARGET.g == "a"][0], "u"] += case == "a cell"
    with pytest.warns(atrl.AtrlWarning, match="u' sets one or two people|:u' sets one or two"):
        summarise(f"y ~ x + {term}", pieces(target, size))
    with pytest.raises(atrl.DataError, match="min_cell=3"):
        summarise(f"y ~ x + {term}", pieces(target, size), min_cell=3)


def test_min_cell_counts_the_outliers():
    target = TARGET.assign(z=TARGET.z.mask(ROW < 4, 9999 + ROW))
    assert summarise("y ~ x + z", target, min_cell=4).nobs == len(target)
    with pytest.raises(atrl.DataError, match=r"min_cell=5 people stand far apart.*'z'"):
        summarise("y ~ x + z", target, min_cell=5)
    assert summarise("y ~ x + z", target.assign(z=target.z.clip(upper=2)), min_cell=5)


def test_a_huge_weight():
    design = atrl.SurveyDesign("w")
    assert summarise(target=TARGET.assign(w=1 + (ROW == 3)), target_design=design)
    with pytest.warns(atrl.AtrlWarning, match="weights"):
        summarise(target=TARGET.assign(w=1 + 1e4 * (ROW == 3)), target_design=design)


def test_skewed_real_columns_are_no_outliers():
    data = atrl.datasets.load_nhanes()
    for name in data.select_dtypes("number").columns.drop(["bmi"]):
        frame = data[["bmi", name]].dropna().set_axis(["y", "u"], axis=1)
        assert summarise("y ~ x + u", frame).nobs == len(frame)


@pytest.mark.parametrize("labels", [ROW, ROW // 2, [f"Person {i:x}x" for i in ROW]])
def test_an_id_is_refused(labels):
    with pytest.raises(atrl.DataError, match="as an id does") as caught:
        summarise("y ~ x + C(id)", pieces(TARGET.assign(id=labels)[:40], 16))
    assert "Person" not in str(caught.value)
    with pytest.raises(atrl.DataError, match="as an id does"):
        summarise("y ~ x + C(id)", TARGET.assign(id=labels))


@pytest.mark.parametrize(("common", "rare"), [(["a", "b"], "Jo Bloggs"), ([1, 2], 8675309)])
def test_a_rare_name_is_matched_but_never_shown(common, rare, tmp_path):
    def with_level(frame, people):
        return frame.assign(u=[rare if i < people else common[i % 2] for i in range(len(frame))])

    formula = "y ~ x + C(u) + z"
    target = with_level(TARGET, 4)
    with pytest.warns(atrl.AtrlWarning, match="rests on about 4 people"):
        check(atrl.IMP, formula, tmp_path, with_level(SOURCE, 50), target, pieces(target, 300))
    summary = atrl.TargetSummary.load(tmp_path / "t.json")
    with pytest.raises(atrl.OverlapError) as caught:
        atrl.DR.from_formula(formula, with_level(SOURCE, 0), summary)
    for text in (str(summary), (tmp_path / "t.json").read_text(), str(caught.value)):
        assert str(rare) not in text
    assert str(rare) in str(summarise(formula, with_level(TARGET, 5)))


def test_smallest_counts_equal_those_of_pandas():
    rng = np.random.default_rng(0)
    sizes = dict(zip("abcdefg", [2, 2, 3, 2, 25, 9, 24], strict=True))
    table = pd.DataFrame({code: rng.integers(size, size=900) for code, size in sizes.items()})
    counts = pd.Series(rng.integers(1, 50, 900))
    tables = [frozenset(t) for k in (1, 2, 4) for t in combinations(sizes, k)]
    codes = {code: table[code].to_numpy() for code in table}
    found = dict(_smallest_counts(tables, codes, sizes, counts.to_numpy()))
    assert found == {t: counts.groupby([table[c] for c in t]).sum().min() for t in tables}


def test_a_slipped_name_is_in_no_message():
    chunks = [TARGET.assign(g=TARGET.g.mask(TARGET.index == 3, name)) for name in ("Jo B", "jo b")]
    with pytest.raises(atrl.DataError, match="differ only in case") as caught:
        summarise(target=chunks)
    assert "jo b" not in str(caught.value).lower()
