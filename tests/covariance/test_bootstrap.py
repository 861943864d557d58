import pickle

import numpy as np
import pandas as pd
import pytest

import atrl
from atrl._core import newton, progress
from atrl._core.sampling import Sampling
from tests.samples import BINOMIAL, POISSON, SURVEY, samples

CASES = [
    ("y ~ x + z + g", {}),
    ("y ~ x + x2 + z", {"density_ratio": atrl.LogisticRatio()}),
    ("y ~ x * g + z", {}),
    ("y ~ x * x2 + z", {}),
    ("y ~ x + np.sin(x) + I(x / v)", {}),
    ("y ~ c + b + x + z", {}),
    ("y ~ het + x + z", {"imputation": atrl.LinearImputer(variance="y + z")}),
    ("y ~ x * z + b", {"family": BINOMIAL}),
    ("y ~ x + z", {"family": POISSON}),
]


@pytest.fixture
def drawn(monkeypatch):
    """Record the weight matrices that the bootstrap draws: source, target, source, ..."""
    record, draw = [], Sampling.replicates

    def recording(self, rng, count):
        record.append(draw(self, rng, count))
        return record[-1]

    monkeypatch.setattr(Sampling, "replicates", recording)
    return record


def check_replicates(model, formula, options, drawn, size=900, n_boot=30):
    frames = samples(size, outcome="binary" if "family" in options else "normal", curved=True)
    fit = model.from_formula(formula, *frames, **options).fit("bootstrap", n_boot=n_boot, rng=1)
    for index in (0, n_boot - 1):
        counts = [np.rint(w[index] * w.shape[1]).astype(int) for w in drawn]
        resampled = [f.loc[f.index.repeat(k)] for f, k in zip(frames, counts, strict=True)]
        assert [len(f) for f in resampled] == [len(f) for f in frames]
        refit = model.from_formula(formula, *resampled, **options).fit()
        np.testing.assert_allclose(fit.boot_params.loc[index], refit.params, atol=1e-7)
    np.testing.assert_allclose(fit.cov_params(), fit.boot_params.cov(), rtol=1e-8, atol=1e-14)


@pytest.mark.parametrize(("formula", "options"), CASES, ids=[case[0] for case in CASES])
def test_a_replicate_equals_a_refit_on_the_resampled_rows(formula, options, drawn):
    check_replicates(atrl.DR, formula, options, drawn)


@pytest.mark.parametrize("model", [atrl.IW, atrl.IMP])
def test_so_it_does_for_the_other_estimators(model, drawn):
    check_replicates(model, "y ~ x + z + g", {}, drawn)


@pytest.mark.parametrize("cheap", [0, newton.CHEAP], ids=["kept", "replaced"])
@pytest.mark.parametrize("ratio", [atrl.TiltingRatio(), atrl.LogisticRatio()])
def test_so_it_does_in_large_samples_that_borrow_the_full_fits_derivative(
    ratio, cheap, drawn, monkeypatch
):
    monkeypatch.setattr(newton, "CHEAP", cheap)
    check_replicates(atrl.DR, "y ~ x + z", {"density_ratio": ratio}, drawn, size=60_000, n_boot=6)


def test_survey_replicates_are_rao_wu_and_equal_weighted_refits(drawn):
    frames = samples(1500)
    designs = {"source_design": SURVEY, "target_design": SURVEY}
    fit = atrl.DR.from_formula("y ~ x + z", *frames, **designs).fit("bootstrap", n_boot=5, rng=0)
    reweighted = [frame.assign(w=w[3]) for frame, w in zip(frames, drawn, strict=True)]
    refit = atrl.DR.from_formula("y ~ x + z", *reweighted, **designs).fit()
    np.testing.assert_allclose(fit.boot_params.loc[3], refit.params, atol=1e-7)
    times = (reweighted[0].w / frames[0].w).groupby([frames[0].stratum, frames[0].psu])
    assert (times.std() < 1e-12).all()
    counts = 2 * times.mean() / times.mean().groupby("stratum").transform("sum")
    np.testing.assert_allclose(counts, counts.round(), atol=1e-9)  # 2 draws from 3 PSUs


@pytest.mark.parametrize("design", [None, SURVEY, atrl.SurveyDesign(weights="w")])
def test_bootstrap_and_sandwich_agree(design):
    model = atrl.DR.from_formula(
        "y ~ x + z", *samples(4000, curved=True), source_design=design, target_design=design
    )
    np.testing.assert_allclose(
        model.fit("bootstrap", n_boot=2000, rng=0).bse, model.fit().bse, rtol=0.07
    )


@pytest.fixture(scope="module")
def model():
    return atrl.DR.from_formula("y ~ x + z", *samples())


def test_seeds(model):
    before = np.random.get_state()[1].copy()  # noqa: NPY002
    seeds = 3, 3, np.random.default_rng(3), 4, None
    first, second, third, *others = (
        model.fit("bootstrap", n_boot=20, rng=s).boot_params for s in seeds
    )
    assert first.equals(second) and first.equals(third)
    assert not any(first.equals(other) for other in others)
    assert np.array_equal(before, np.random.get_state()[1])  # noqa: NPY002


def test_workers_do_not_change_the_result():
    def doubled(values):  # not importable by a worker
        return 2 * values

    model = atrl.DR.from_formula("y ~ bs(x, df=3) + doubled(z)", *samples(600))
    one, two = (model.fit("bootstrap", n_boot=140, rng=0, n_jobs=n) for n in (1, 2))
    pd.testing.assert_frame_equal(one.boot_params, two.boot_params, rtol=1e-10)


def test_on_a_dask_cluster(model, cluster):
    from distributed import get_task_stream
    from joblib import parallel_config

    with parallel_config(backend="dask"), get_task_stream(cluster) as stream:
        fit = model.fit("bootstrap", n_boot=300, rng=0, n_jobs=-1)
        study = atrl.simulation.run_study("I", n_draws=4, rng=0, n_jobs=-1)
    assert stream.data
    pd.testing.assert_frame_equal(
        fit.boot_params, model.fit("bootstrap", n_boot=300, rng=0).boot_params, rtol=1e-10
    )
    pd.testing.assert_frame_equal(study, atrl.simulation.run_study("I", n_draws=4, rng=0))


def test_percentile_intervals(model):
    fit = model.fit("bootstrap", n_boot=100, rng=0)
    expected = np.percentile(fit.boot_params, [5, 95], axis=0).T
    np.testing.assert_allclose(fit.conf_int(0.1, method="percentile"), expected)
    with pytest.raises(atrl.AtrlError, match="bootstrap"):
        model.fit().conf_int(method="percentile")


def test_failed_replicates_are_counted_shown_and_warned_of(drawn):
    source, target = samples()
    source.loc[:, "rare"], target.loc[:, "rare"] = source.index < 200, target.index < 2
    model = atrl.IMP.from_formula("y ~ x + z + rare", source, target)
    with pytest.warns(atrl.AtrlWarning, match="of 80 bootstrap replicates failed|rests on about 2"):
        fit = model.fit("bootstrap", n_boot=80, rng=0)
    drew_one = drawn[1][:, :2].any(axis=1)
    assert list(fit.boot_params.index) == list(np.flatnonzero(drew_one))
    assert f"80 ({(~drew_one).sum()} failed)" in fit.summary().as_text()


def test_wild_replicates_are_warned_of(model, monkeypatch):
    draws = np.random.default_rng(0).normal(size=(200, 3))
    draws[0] = 100
    monkeypatch.setattr("atrl._covariance.resampling.draw", lambda *args: draws)
    with pytest.warns(atrl.AtrlWarning, match="wild"):
        model.fit("bootstrap", n_boot=200)


def test_progress(model, capsys, monkeypatch):
    model.fit("bootstrap", n_boot=50)
    assert capsys.readouterr().err == ""
    model.fit("bootstrap", n_boot=50, progress=True)
    assert "50/50" in capsys.readouterr().err
    monkeypatch.setattr(progress, "PATIENCE", 0)
    monkeypatch.setattr("sys.stderr.isatty", lambda: True)
    model.fit("bootstrap", n_boot=50)
    assert "Bootstrap" in capsys.readouterr().err
    model.fit("bootstrap", n_boot=50, progress=False)
    assert capsys.readouterr().err == ""


def test_an_interrupt_is_not_taken_for_a_failed_replicate(model, monkeypatch):
    def interrupted(*args):
        raise KeyboardInterrupt

    monkeypatch.setattr(Sampling, "replicates", interrupted)
    with pytest.raises(KeyboardInterrupt):
        model.fit("bootstrap")


@pytest.mark.parametrize(
    "options",
    [
        {"cov_type": "HC1"},
        {"n_boot": 1},
        {"n_boot": 2.5},
        {"rng": "a"},
        {"n_jobs": 0},
        {"df_resid": 0},
    ],
)
def test_bad_options(model, options):
    with pytest.raises(atrl.AtrlError, match=next(iter(options))):
        model.fit(**{"cov_type": "bootstrap"} | options)


def test_an_unused_option_is_warned_of(model):
    with pytest.warns(atrl.AtrlWarning, match="n_boot has no effect"):
        model.fit(n_boot=100)


@pytest.mark.parametrize("terms", ["c + z", "c * x + z", "bs(x, df=4) + z", "x + I(x / v)"])
def test_a_workers_task_holds_only_the_arrays_that_it_needs(terms, monkeypatch):
    sent = []

    def recording(function, tasks, *args):
        sent.extend(pickle.dumps(task) for task in tasks)
        return [function(*task) for task in tasks]

    monkeypatch.setattr("atrl._covariance.resampling.run_tasks", recording)
    frames = [frame.assign(name="Unused Name") for frame in samples(600)]
    atrl.DR.from_formula(f"y ~ {terms}", *frames).fit("bootstrap", n_boot=4, rng=0)
    assert sent and not any(b"Unused Name" in task or b"pandas" in task for task in sent)
