"""Results do not follow later changes to the caller's objects, and always pickle."""

import pickle
import threading
from dataclasses import dataclass
from functools import partial
from types import ModuleType, SimpleNamespace

import numpy as np
import pandas as pd
import patsy
import polars as pl
import pytest

import atrl
from tests.samples import samples

SOURCE, TARGET = samples(400)
CUT = 0.0


def above(values):
    return values > CUT


def fit(term, source=SOURCE, **names):
    scope = patsy.EvalEnvironment([names])
    return atrl.DR.from_formula(f"y ~ x + {term}", source, TARGET, eval_env=scope).fit()


def assert_unmoved(results, change):
    before = results.predict(SOURCE)
    change()
    for same in (results, pickle.loads(pickle.dumps(results)), results.model.fit()):
        pd.testing.assert_series_equal(same.predict(SOURCE), before)


@dataclass
class Settings:
    cut: float


@pytest.mark.parametrize(
    "make",
    [SimpleNamespace, lambda: Settings(0), lambda: type("A", (), {}), lambda: ModuleType("a")],
)
def test_settings(make):
    cfg = make()
    cfg.cut = 0
    assert_unmoved(fit("I(z > cfg.cut)", cfg=cfg), lambda: setattr(cfg, "cut", 1))


def test_containers():
    keep = {"a"}
    assert_unmoved(fit("g.isin(keep)", keep=keep), lambda: keep.add("b"))
    nested = {"g": ["a"]}
    assert_unmoved(fit("g.isin(keep['g'])", keep=nested), lambda: nested["g"].append("b"))
    scores = pd.Series({"a": 0.0, "b": 1.0, "c": 5.0})
    assert_unmoved(fit("g.map(scores)", scores=scores), lambda: scores.update({"a": 9.0}))


def test_what_a_function_reads(monkeypatch):
    results = fit("f(z)", f=partial(above))
    assert_unmoved(results, lambda: monkeypatch.setitem(globals(), "CUT", 1.0))
    results = fit("f(z)", f=np.vectorize(above))
    assert_unmoved(results, lambda: monkeypatch.setitem(globals(), "CUT", 0.5))
    cuts = [0]
    assert_unmoved(fit("f(z)", f=lambda v: v > cuts[0]), lambda: cuts.insert(0, 1))


def test_contrasts_and_lambdas_in_a_dict():
    matrix = patsy.ContrastMatrix([[1, 0], [0, 1], [-1, -1]], ["[a]", "[b]"])
    held = {"g": matrix, "f": lambda v: v**2}
    assert_unmoved(fit("C(g, held['g']) + held['f'](z)", held=held), lambda: matrix.matrix.fill(0))


def test_an_object_that_cannot_be_pickled_costs_only_its_term():
    results = fit("I(z > cfg.cut)", cfg=SimpleNamespace(cut=0, lock=threading.Lock()))
    copied = pickle.loads(pickle.dumps(results))
    assert str(copied.summary()) == str(results.summary())
    with pytest.raises(atrl.DataError, match="could not be pickled"):
        copied.predict(SOURCE)


def test_unused_columns_that_cannot_be_pickled():
    source = SOURCE.assign(hook=[lambda: 0] * len(SOURCE))
    source.attrs["made by"] = lambda: 0
    objects = pl.Series("hook", [object()] * len(SOURCE), pl.Object)
    for frame in (source, pl.from_pandas(SOURCE).with_columns(objects)):
        results = fit("z", frame)
        assert str(pickle.loads(pickle.dumps(results)).backtest("site")) == str(
            results.backtest("site")
        )


def test_unused_columns_edited_in_place():
    source = SOURCE.assign(half=np.arange(len(SOURCE)) % 2)
    results = fit("z", source)
    before = str(results.backtest("half"))
    source.loc[:, "half"] = (source.v > 2).astype(int)
    assert str(results.backtest("half")) == before
