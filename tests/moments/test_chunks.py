"""Chunks add up to the whole, at a cost that follows the job."""

import tracemalloc

import numpy as np
import pandas as pd
import pytest

import atrl
from atrl._moments.chunk_moments import ChunkMoments
from tests.moments.test_target_summary import TARGET, check, summarise


@pytest.mark.parametrize("size", [37, 300, 10_000])
def test_strata_of_every_size(size, tmp_path):
    """Some strata end as rows, some as a matrix, and some change on the way."""
    rng = np.random.default_rng(size)
    target = TARGET.assign(stratum=rng.geometric(0.35, len(TARGET)))
    design = atrl.SurveyDesign("w", "stratum", lonely_psu="adjust")
    chunks = (target[i : i + size] for i in range(0, len(target), size))
    check(atrl.DR, "y ~ x + z", tmp_path, target=target, chunks=chunks, design=design)


def test_small_strata_take_little_memory():
    names = [f"z{j}" for j in range(20)]
    target = pd.DataFrame(np.random.default_rng(0).normal(size=(2000, 21)), columns=["y", *names])
    target["stratum"] = target.index % 500
    design = atrl.SurveyDesign(strata="stratum")
    tracemalloc.start()
    try:
        summarise("y ~ x + " + "+".join(names), [target[:900], target[900:]], target_design=design)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < 30 * 2**20  # a matrix for each stratum would take 244 MiB


def test_each_psu_is_added_a_few_times(monkeypatch):
    added = []
    pooled = ChunkMoments.pooled

    def counting(parts):
        added.extend(len(part.groups) for part in parts)
        return pooled(parts)

    monkeypatch.setattr(ChunkMoments, "pooled", counting)
    target = TARGET[:600].assign(psu=np.arange(600) // 2)
    chunks = (target[i : i + 10] for i in range(0, 600, 10))
    summarise("y ~ x + z", chunks, target_design=atrl.SurveyDesign(psu="psu"))
    assert 300 <= sum(added) <= 3 * 300


def test_a_psu_is_spelled_alike_in_every_chunk():
    chunks = [TARGET.assign(psu=TARGET.site + end) for end in ("", " ")]
    with pytest.raises(atrl.DataError, match="written in two ways"):
        summarise(target=chunks, target_design=atrl.SurveyDesign(psu="psu"))


def test_dask_is_asked_only_for_the_columns_in_use():
    dd = pytest.importorskip("dask.dataframe")
    asked = set()

    def read(start, columns=None):
        asked.update(columns or TARGET.columns)
        return TARGET[start : start + 400][columns or TARGET.columns]

    lazy = dd.from_map(read, range(0, len(TARGET), 400), meta=TARGET[:0])
    options = {"auxiliary": ["v"], "target_design": atrl.SurveyDesign("w")}
    with pytest.importorskip("dask").config.set(scheduler="synchronous"):
        assert summarise("y ~ x + z", lazy, **options).nobs == len(TARGET)
    assert asked == {"y", "z", "v", "w"}


def test_a_heavy_loss_of_rows_is_warned_of():
    target = TARGET.assign(z=TARGET.z.mask(TARGET.index % 2 == 0))
    with pytest.warns(atrl.AtrlWarning, match=r"50% of the target's rows.*'z' \(50%\)"):
        summarise(target=[target[:100], target[100:]])
    assert summarise("y ~ x + g", target, auxiliary=["z"]).nobs == len(target)


def test_a_doubt_about_chunks_is_given_once():
    target = TARGET.assign(v=TARGET.v.mask(TARGET.index % 13 == 0, 999))
    with pytest.warns(atrl.AtrlWarning, match="one or more chunks.*'v'.*999") as caught:
        summarise("y ~ x + v", [target[:150], target[150:350], target[350:]])
    assert len(caught) == 1


@pytest.mark.parametrize("psu", [None, "psu"])
@pytest.mark.parametrize("fpc", ["size", "fraction"])
def test_a_finite_population(psu, fpc, tmp_path):
    target = TARGET.assign(
        size=(4 if psu else 150) + TARGET.stratum, fraction=0.1 + TARGET.stratum / 10
    )
    target.loc[0, ["stratum", fpc]] = 99, 1  # one unit, taken with certainty
    design = atrl.SurveyDesign("w", "stratum", psu, fpc=fpc)
    chunks = [target[:200], target[200:]]
    check(atrl.DR, "y ~ x + z", tmp_path, target=target, chunks=chunks, design=design)
    for wrong, message in [(0, "not a positive"), (0.05, "not the same")]:
        with pytest.raises(atrl.DataError, match=message):
            summarise(target=[target, target[5:9].assign(**{fpc: wrong})], target_design=design)


def test_replicate_weights_are_refused():
    design = atrl.SurveyDesign("w", replicate_weights=["v", "w2"], replicate_method="JK1")
    with pytest.raises(atrl.DataError, match="target's rows"):
        summarise(target=TARGET.assign(w2=1), target_design=design)


def test_a_cox_model_is_refused():
    with pytest.raises(atrl.DataError, match="Cox model needs the target's rows"):
        summarise("Surv(v, event) ~ x + g", TARGET.assign(event=TARGET.z > 0))
