"""Two sites compute the same columns, or are refused."""

import functools
import json
import math
import pickle
import re
import subprocess
import sys
from dataclasses import dataclass
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pandas as pd
import patsy
import pytest
from scipy import interpolate, stats

import atrl
from atrl._core.checksums import checksum
from atrl._formula.factors import Factor
from atrl._frames.frames import Frame
from atrl._moments import version_1
from atrl._moments.agreement import fingerprint
from tests.samples import assert_same, samples

SOURCE, TARGET = samples(600)


@dataclass
class Settings:
    cut: float
    folder: str = ""

    def high(self, values):
        return values > self.limit

    @property
    def limit(self):
        return self.cut


def defined(text, **names):
    """Define `f` as a user's script would."""
    names |= {"__name__": "__main__", "np": np}
    exec(text, names)
    return names["f"]


def through(formula, theirs, ours, tmp_path, source=SOURCE, target=TARGET):
    there, here = (patsy.EvalEnvironment([{"pd": pd, **names}]) for names in (theirs, ours))
    summary = atrl.TargetSummary.from_formula(formula, target, unmeasured="x", eval_env=there)
    summary.save(tmp_path / "t.json")
    summary = atrl.TargetSummary.load(tmp_path / "t.json")
    return atrl.DR.from_formula(formula, source, summary, eval_env=here).fit()


# Each makes `f` at site 0 or 1. The sites differ by far less than any grid of trials could see.
CUT = (0.51, 0.5100001)
BINDINGS = [
    ("I(z > f)", lambda i: CUT[i]),
    ("I(z > f.cut)", lambda i: SimpleNamespace(cut=CUT[i])),
    ("I(z > f.limit)", lambda i: Settings(CUT[i])),
    ("I(z > f['cut'])", lambda i: pd.Series({"cut": CUT[i]})),
    ("I(z > f())", lambda i: lambda: CUT[i]),
    ("f.high(z)", lambda i: Settings(CUT[i])),
    ("f(z)", lambda i: Settings(CUT[i]).high),
    ("f(z)", lambda i: defined(f"f = lambda v: v / 10 > {CUT[i] / 10}")),
    ("f(z)", lambda i: defined("f = lambda v: v > s.cut", s=Settings(CUT[i]))),
    ("f(z)", lambda i: defined("f = lambda v: v > s.cut", s=SimpleNamespace(cut=CUT[i]))),
    ("f(z)", lambda i: defined("def g(v, c=c): return v > c\ndef f(v): return g(v)", c=CUT[i])),
    ("f(z)", lambda i: defined(f"f = lambda v: v {('>', '>=')[i]} 0.123")),
    ("f(z)", lambda i: np.vectorize(defined("f = lambda v: v > c", c=CUT[i]))),
    ("f(z)", lambda i: functools.partial(np.less, CUT[i])),
    ("f(v)", lambda i: (np.log, np.log10)[i]),
    ("f.exp(v)", lambda i: (np, SimpleNamespace(exp=np.expm1))[i]),
    ("v.map(f)", lambda i: (math.log, math.sqrt)[i]),
    ("f(z)", lambda i: stats.norm(CUT[i]).cdf),
    ("f(v)", lambda i: interpolate.CubicSpline([1, 2, 3], [0, CUT[i], 0])),
    ("g.isin(f)", lambda i: ({"a", "b"}, {"a", "c"})[i]),
    ("psu.isin(f)", lambda i: range(1 + i)),
    ("g.map(f)", lambda i: pd.Series([1.0, 2.0, 5.0], list(("abc", "acb")[i]))),
    ("g.map(f)", lambda i: {"a": 1, "b": 2, "c": 5 + i}.get),
    ("g.str.contains(f)", lambda i: re.compile("ab"[i])),
    ("f(g)", lambda i: defined(f"f = lambda v: v.str.{('starts', 'ends')[i]}with('a')")),
    ("f(g, z)", lambda i: defined("f = lambda g, z: g.isin(s) * z", s={"ab"[i]})),
    ("pd.cut(z, f)", lambda i: pd.IntervalIndex.from_breaks([-9, CUT[i], 9])),
    ("np.abs(Q(f))", lambda i: "zv"[i]),
]


@pytest.mark.parametrize(("term", "bind"), BINDINGS)
def test_a_name_must_mean_one_thing(term, bind, tmp_path):
    formula = f"y ~ x + {term}"
    here = patsy.EvalEnvironment([{"pd": pd, "f": bind(0)}])
    rows = atrl.DR.from_formula(formula, SOURCE, TARGET, eval_env=here).fit()
    assert_same(through(formula, {"f": bind(0)}, {"f": bind(0)}, tmp_path), rows)
    with pytest.raises(atrl.DataError, match="other constants or functions"):
        through(formula, {"f": bind(1)}, {"f": bind(0)}, tmp_path)
    assert learned(term, f=bind(0)) == learned(term, f=bind(0)) != learned(term, f=bind(1))


@pytest.mark.parametrize(
    ("term", "theirs", "ours"),
    [
        ("I(z > f)", 1, np.float64(1)),
        ("I(z > f.cut)", Settings(1, "/here"), SimpleNamespace(cut=1, other=2)),
        ("f.high(z)", Settings(1, "/here"), Settings(1, "/there")),
        ("pd.cut(z, f)", [-9, 0, 9], (-9, 0, 9)),
        ("g.map(f)", {"a": 1, "b": 2, "c": 4}, {"c": 4, "b": 2, "a": 1}),
        ("f(z)", lambda v: v > 0.5, defined("def f(a):\n 'High.'\n return c < a", c=0.5)),
    ],
)
def test_what_changes_no_column_may_differ(term, theirs, ours, tmp_path):
    formula = f"y ~ x + {term}"
    expected = through(formula, {"f": ours}, {"f": ours}, tmp_path)
    assert_same(through(formula, {"f": theirs}, {"f": ours}, tmp_path), expected)


def test_another_process_agrees():
    script = (
        "from tests.moments.test_agreement import *;"
        "print(*(learned(term, f=bind(0)) for term, bind in BINDINGS))"
    )
    root = Path(__file__).parents[2]
    theirs = subprocess.check_output([sys.executable, "-c", script], cwd=root, text=True)
    assert theirs.split() == [learned(term, f=bind(0)) for term, bind in BINDINGS]


def test_a_quoted_name_must_be_one_column(tmp_path):
    with pytest.raises(atrl.DataError, match="other constants"):
        through("y ~ x + Q(f)", {"f": "z"}, {"f": "v"}, tmp_path)


def test_a_function_that_no_trial_moves_is_refused(tmp_path):
    def inside(values):
        assert values.between(1, 3).all()
        return values**2

    with pytest.raises(atrl.DataError, match="cannot be checked"):
        through("y ~ x + f(v)", {"f": inside}, {"f": inside}, tmp_path)
    assert learned("f(v)", f=inside)


@pytest.mark.parametrize(
    "options",
    [
        "knots=[0], lower_bound=None, upper_bound=9",
        "knots=[0], lower_bound=-9, upper_bound=f",
        "knots=[0], lower_bound=z.min(), upper_bound=9",
        "df=4, knots=None, lower_bound=-9, upper_bound=9",
    ],
)
def test_a_spline_may_learn_nothing(options, tmp_path):
    with pytest.raises(atrl.DataError, match="learns from the data"):
        through(f"y ~ x + bs(z, {options})", {"f": None}, {"f": None}, tmp_path)


def learned_factor(term, frame=SOURCE, **names):
    factor = Factor(term, list(frame), {"pd": pd, **names})
    return factor.learn(Frame(frame, "source").variables(factor.variables), "the source")[0]


def learned(term, frame=SOURCE, **names):
    return fingerprint(learned_factor(term, frame, **names))


@pytest.mark.parametrize(
    "term", ["center(x)", "standardize(x)", "bs(x, df=4)", "cr(x, df=3)", "rcs(x)", "C(c)"]
)
def test_a_fingerprint_follows_what_was_learned(term):
    factor = learned_factor(term)
    assert fingerprint(factor) == learned(term, SOURCE[::-1])
    assert fingerprint(factor) == fingerprint(pickle.loads(pickle.dumps(factor)))
    other = SOURCE.assign(x=SOURCE.x + 1e-4, c=pd.Categorical(SOURCE.c, ["top", "mid", "low"]))
    assert fingerprint(factor) != learned(term, other)
    assert learned("x") == learned("c") == ""


def test_version_1_says_what_it_did_not_record(tmp_path):
    formula = "y ~ x + I(z > f.cut)"
    f = SimpleNamespace(cut=0)
    path = tmp_path / "t.json"
    atrl.TargetSummary.from_formula(formula, TARGET, unmeasured="x").save(path)
    document = json.loads(path.read_text())
    old = version_1.constants(learned_factor("I(z > f.cut)", f=f))[0]
    document["content"]["constants"] = {"I(z > f.cut)": old}
    path.write_text(
        json.dumps(document | {"version": 1, "sha256": checksum(document["content"], 1)})
    )
    for _ in range(2):
        summary = atrl.TargetSummary.load(path)
        with pytest.warns(atrl.AtrlWarning, match="version 1"):
            fit = atrl.DR.from_formula(formula, SOURCE, summary).fit()
        assert_same(fit, atrl.DR.from_formula(formula, SOURCE, TARGET).fit())
        summary.save(path)
