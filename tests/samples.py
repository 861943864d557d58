"""Simulated samples, and comparisons of fits."""

import json
from collections.abc import Mapping
from pathlib import Path

import numpy as np
import pandas as pd
import statsmodels.api as sm
from scipy.special import expit, softmax

import atrl

BINOMIAL, POISSON = sm.families.Binomial(), sm.families.Poisson()
UNMEASURED = ["x", "x2", "het", "pos", "b", "c"]
SURVEY = atrl.SurveyDesign(weights="w", strata="stratum", psu="psu")


def population(n=1500, seed=0, outcome="normal", curved=False, selection=0.0):
    """Draw both samples, flagged by `source`. Each unmeasured variable's default model is
    right unless `curved`, and the default ratio is right unless `selection` is set."""
    rng = np.random.default_rng(seed)
    z, v = rng.normal(size=n), rng.uniform(1, 3, n)
    g = rng.choice(["a", "b", "c"], n)
    signal = 0.4 * z + 0.3 * (g == "b")
    y = {
        "normal": signal + rng.normal(size=n),
        "binary": 1.0 * (rng.random(n) < expit(signal - 0.3)),
        "count": 1.0 * rng.binomial(6, expit(signal - 1)),
    }[outcome]
    bend = curved * (0.9 * np.tanh(2 * y * z) + 0.5 * np.abs(z))
    mean = 0.5 * y - 0.3 * z + bend
    data = pd.DataFrame({"y": y, "z": z, "v": v, "g": g})
    data["x"] = 1 + mean + 0.8 * rng.normal(size=n)
    data["x2"] = 0.4 * data.x - 0.3 * y + rng.normal(size=n)
    data["het"] = mean + np.exp(0.15 * y - 0.25 * z) * rng.normal(size=n)
    data["pos"] = np.exp(0.3 * mean + 0.3 * rng.normal(size=n))
    data["b"] = 1.0 * (rng.random(n) < expit(mean - 0.4))
    chances = softmax(np.column_stack([0 * y, mean - 0.3, 0.3 * z - 0.6 * mean]), axis=1)
    level = (rng.random(n)[:, None] > chances.cumsum(axis=1)).sum(axis=1)
    data["c"] = np.array(["low", "mid", "top"])[level]
    data["xb"] = data.x + data.b
    log_odds = 0.3 - 0.3 * y - 0.3 * z + selection * np.tanh(2 * y * z)
    data["source"] = rng.random(n) < expit(log_odds)
    data["w"] = rng.uniform(0.5, 3, n)
    data["stratum"], data["psu"] = rng.integers(8, size=n), rng.integers(3, size=n)
    data["site"] = rng.choice(["north", "south", "west"], n)
    return data


def split(data):
    target = data[~data.source].drop(columns=[*UNMEASURED, "xb"])
    return data[data.source].reset_index(drop=True), target.reset_index(drop=True)


def samples(*args, **options):
    return split(population(*args, **options))


def assert_same(first, second, tolerance=1e-7, names=True):
    """Compare estimates in standard errors, and standard errors relatively."""
    if names:
        assert list(first.params.index) == list(second.params.index)
    bse = np.asarray(second.bse)
    np.testing.assert_allclose(
        np.asarray(first.params) / bse, second.params / bse, atol=tolerance, rtol=0
    )
    np.testing.assert_allclose(first.bse, bse, rtol=tolerance)


def assert_complete(report):
    """Require numbers in every public table. A report prints NaN as a blank, which hides it."""
    if isinstance(report, Mapping):  # one for each source
        assert len([assert_complete(own) for own in report.values()]) > 1
        return
    tables = {
        name: value
        for name, value in vars(report).items()
        if name[0] != "_" and isinstance(value, pd.DataFrame | pd.Series) and name != "skipped"
    }
    assert any(table.size for table in tables.values())
    for name, table in tables.items():
        numbers = pd.DataFrame(table).select_dtypes("number")
        if name == "support":  # a count that does not apply is NaN
            numbers = numbers.drop(columns=["level", "events"]).fillna(
                {"leverage": numbers.effective_size}
            )
        numbers = numbers.drop(columns="variance_ratio", errors="ignore")  # none for a category
        assert np.isfinite(numbers.to_numpy(float)).all(), name
    assert str(report)


def from_r(name):
    """Read the values that tests/reference/<name>.R froze."""
    path = Path(__file__).parent / "reference" / f"{name}.json"
    return {key: np.array(values) for key, values in json.loads(path.read_text()).items()}


def reloaded(results, folder):
    """Save and load, and require the same report."""
    results.save(folder / "saved.json")
    loaded = atrl.load(folder / "saved.json")
    assert str(loaded.summary()) == str(results.summary())
    return loaded
