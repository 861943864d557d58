"""Auxiliary variables in a summary give the fit that the rows give."""

import warnings

import numpy as np
import pandas as pd
import pytest

import atrl
from tests.moments.test_target_summary import SOURCE, TARGET, summarise
from tests.samples import SURVEY, assert_same

FORMULA = "y ~ x * z + g"
SPLINE = "bs(v, knots=[2], lower_bound=1, upper_bound=3)"


def with_gaps(frame, share, seed=0, names=("v", "site", "k")):
    rng = np.random.default_rng(seed)
    frame = frame.assign(k=1.0 * frame.psu)
    return frame.assign(
        **{name: frame[name].mask(rng.random(len(frame)) < share) for name in names}
    )


def both(source, target, auxiliary, tmp_path, model=atrl.DR, size=10_000, design=None):
    chunks = (target[i : i + size] for i in range(0, len(target), size))
    summarise(FORMULA, chunks, auxiliary=auxiliary, target_design=design).save(tmp_path / "t.json")
    summary = atrl.TargetSummary.load(tmp_path / "t.json")
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*gaps have no indicator")
        ours = model.from_formula(FORMULA, source, summary, auxiliary=auxiliary).fit()
        rows = model.from_formula(
            FORMULA, source, target, auxiliary=auxiliary, target_design=design
        )
        return ours, rows.fit()


@pytest.mark.parametrize("shares", [(0, 0), (0.2, 0), (0, 0.2), (0.1, 0.3)])
@pytest.mark.parametrize(
    "auxiliary", [["v", "site"], ["np.log(v)", "C(k)", "I(z**2)"], [SPLINE, "z", "k:I(k > 1)"]]
)
def test_equals_the_fit_on_rows(auxiliary, shares, tmp_path):
    source = with_gaps(SOURCE, shares[0])
    target = with_gaps(TARGET, shares[1], 1).sort_values("v")  # so a chunk can be all gaps
    for size, design in ((10_000, None), (110, SURVEY)):
        ours, rows = both(source, target, auxiliary, tmp_path, size=size, design=design)
        assert_same(ours, rows)
        assert (ours.nobs_target, ours.auxiliary) == (len(TARGET), rows.auxiliary)


def test_every_estimator_and_check(estimator, tmp_path):
    source, target = with_gaps(SOURCE, 0.1), with_gaps(TARGET, 0.2, 1)
    ours, rows = both(source, target, ["v", "site"], tmp_path, estimator)
    assert_same(ours, rows)
    for table in (
        lambda r: r.diagnostics().balance,
        lambda r: r.diagnostics().auxiliary,
        lambda r: r.sensitivity([0.2]).params,
        lambda r: r.validate(source).tests,
    ):
        pd.testing.assert_frame_equal(table(ours), table(rows), atol=1e-7)
    gaps = [
        [line for line in str(r.summary()).splitlines() if "Gaps" in line] for r in (ours, rows)
    ]
    assert gaps[0] == gaps[1] != []


def test_each_source_has_its_own_filling(tmp_path):
    source = with_gaps(SOURCE, 0.2)
    sources = {"a": source[::2], "b": source[1::2].assign(v=source.v + 0.2)}
    target = with_gaps(TARGET, 0.2, 1)
    summary = summarise(FORMULA, target, auxiliary=["np.log(v)"])
    ours, rows = (
        atrl.DR.from_formula(FORMULA, sources, t, auxiliary=["np.log(v)"]).fit(heterogeneity="none")
        for t in (summary, target)
    )
    assert_same(ours, rows)


def test_refusals():
    source, target = with_gaps(SOURCE, 0.2), with_gaps(TARGET, 0.2)
    for auxiliary, frame, message in [
        ("auto", target, "List the terms"),
        (["v:z"], target, "several variables"),
        (["center(v)"], target, "learns from the data"),
        (["x"], target, "borrowed"),
        (["absent"], target, "no column 'absent'"),
        (["v"], target.assign(v=np.nan), "every used row"),
    ]:
        with pytest.raises(atrl.DataError, match=message):
            summarise(FORMULA, frame, auxiliary=auxiliary)
    cut = 2
    listed = ["I(v > cut)", "site"]
    summary = summarise(FORMULA, target, auxiliary=listed)
    for auxiliary, frame, message in [
        (None, source, r"Pass auxiliary=\['I\(v > cut\)', 'site'\]"),
        (listed, source[source.site != "west"], "'west'"),
        (listed, source.assign(site=source.psu), "site"),
    ]:
        with pytest.raises(atrl.AtrlError, match=message):
            atrl.DR.from_formula(FORMULA, frame, summary, auxiliary=auxiliary)
    cut = 2.5  # noqa: F841
    with pytest.raises(atrl.DataError, match="other constants"):
        atrl.DR.from_formula(FORMULA, source, summary, auxiliary=listed)
    with pytest.raises(atrl.DataError, match="Leave auxiliary= out"):
        atrl.DR.from_formula(FORMULA, source, summarise(FORMULA), auxiliary=["v"])


def test_gaps_are_screened_like_any_column():
    row = TARGET.index
    target = TARGET.assign(v=TARGET.v.mask(row < 2))
    with pytest.warns(atrl.AtrlWarning, match=r"'missing\(v\)' sets one or two"):
        summarise("y ~ x", target, auxiliary=["v"])
    # The first chunk has no site at all, and one cell of the others is small.
    target = TARGET.assign(site=TARGET.site.mask(row < 200))
    cell = (target.site == "west") & (target.g == "a")
    assert summarise(FORMULA, [target[:200], target[200:]], auxiliary=["site"], min_cell=5)
    target = target[~cell | (cell.cumsum() < 4)]
    with pytest.raises(atrl.DataError, match="'g x site'"):
        summarise(FORMULA, [target[:200], target[200:]], auxiliary=["site"], min_cell=5)
    target = TARGET.assign(v=(1e3 + TARGET.v).mask(row < 100).mask(row == 300, 1100))
    with pytest.warns(atrl.AtrlWarning, match="'v' sets one or two"):
        summarise(FORMULA, [target[:50], target[50:]], auxiliary=["v"])
