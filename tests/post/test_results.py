import copy
import pickle
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from statsmodels.stats import multivariate

import atrl
from atrl._post.hypotheses import hotelling_test
from tests.samples import BINOMIAL, POISSON, SURVEY, assert_same, samples

SOURCE, TARGET = samples()
FORMULA = "y ~ x * g + z"


@pytest.fixture(scope="module", params=[None, SURVEY], ids=["normal", "t"])
def fit(request):
    return atrl.DR.from_formula(FORMULA, SOURCE, TARGET, source_design=request.param).fit()


def twin(fit):
    """Give a statsmodels result with the same estimates and covariance."""
    wrapper = smf.ols(FORMULA, SOURCE).fit(use_t=fit.use_t)
    inner = wrapper._results
    inner.params, inner.cov_params_default = (
        fit.params.to_numpy(),
        fit.cov_params().to_numpy(),
    )
    inner.df_resid = fit.df_resid
    return wrapper


@pytest.mark.parametrize(
    "hypothesis",
    [
        "x = 0.3",
        "x + x:g[T.b] = 0, 2 * z = 1",
        np.eye(7)[1:4],
        (np.eye(7)[:2], [0.1, 0.2]),
        np.eye(7)[3],
    ],
)
def test_tests_equal_statsmodels(fit, hypothesis):
    for method, options in (
        ("t_test", {}),
        ("wald_test", {"scalar": True}),
        ("f_test", {}),
    ):
        ours, theirs = (getattr(r, method)(hypothesis, **options) for r in (fit, twin(fit)))
        assert type(ours) is type(theirs)
        assert all(
            getattr(ours, a, 0) == getattr(theirs, a, 0) for a in ("distribution", "df_denom")
        )
        np.testing.assert_allclose(ours.statistic, theirs.statistic, rtol=1e-9)
        assert np.shape(ours.statistic) == np.shape(theirs.statistic)
        np.testing.assert_allclose(ours.pvalue, theirs.pvalue, rtol=1e-7)
    assert str(fit.t_test(hypothesis)) == str(twin(fit).t_test(hypothesis))


@pytest.mark.parametrize(
    "options",
    [
        {},
        {
            "skip_single": True,
            "combine_terms": ["x"],
            "extra_constraints": [("first", np.eye(7)[:2])],
        },
    ],
)
def test_term_tests_equal_statsmodels(fit, options):
    ours, theirs = (r.wald_test_terms(scalar=True, **options).table for r in (fit, twin(fit)))
    pd.testing.assert_frame_equal(ours, theirs, check_dtype=False)


def test_estimates_equal_statsmodels(fit):
    expected = twin(fit)
    pd.testing.assert_frame_equal(fit.conf_int(0.1), expected.conf_int(0.1))
    columns = [
        expected.params,
        expected.bse,
        expected.tvalues,
        expected.pvalues,
        expected.conf_int(),
    ]
    np.testing.assert_allclose(fit.summary_frame(), np.column_stack(columns))
    assert (fit.nobs_source, fit.nobs_target, fit.nobs) == (len(SOURCE), len(TARGET), 1500)


def test_bad_hypotheses(fit):
    with pytest.raises(atrl.AtrlError, match="coefficients are 'Intercept'"):
        fit.wald_test("age = 0")
    with pytest.raises(atrl.EstimationError, match="2 restrictions.*rank 1"):
        fit.wald_test("x = 0, 2 * x = 0")
    few = fit.model.fit("bootstrap", n_boot=4, rng=0)
    with pytest.raises(atrl.EstimationError, match="4 restrictions.*rank 3"):
        few.f_test(np.eye(7)[:4])


def test_results_are_immutable(fit):
    before = fit.summary().as_text()
    params, weights, table = fit.params, fit.weights, fit.imputation_params
    params.iloc[:], weights.iloc[:], table.iloc[:] = 0, 0, 0
    with pytest.raises(AttributeError, match="immutable"):
        fit.use_t = True
    assert fit.summary().as_text() == before
    assert fit.weights.all() and fit.imputation_params.to_numpy().all()
    assert not hasattr(fit, "rsquared")


def test_predict(fit):
    new = SOURCE[:3].set_axis(list("pqq"))
    assert list(fit.predict(new).index) == list("pqq")
    np.testing.assert_allclose(fit.predict(new), twin(fit).predict(SOURCE[:3]))
    np.testing.assert_allclose(
        fit.predict({"x": 2, "g": "a", "z": 0}),
        fit.params.iloc[0] + 2 * fit.params["x"],
    )
    for data, message in [
        (TARGET, "no column 'x'"),
        (new.assign(g="d"), "1 of its 4 levels, which the fit did not"),
        (new.assign(g="A "), "differ only in case"),
        (new.assign(z="1,5"), "text in the new data"),
        (new.assign(z=np.inf), "infinite"),
    ]:
        with pytest.raises(atrl.DataError, match=message):
            fit.predict(data)


@pytest.mark.parametrize(
    ("family", "name", "column"),
    [(BINOMIAL, "odds ratio", "odds_ratio"), (POISSON, "risk ratio", "rate_ratio")],
)
def test_ratios(family, name, column, fit):
    source, _ = samples(outcome="binary")
    with pytest.warns(atrl.AtrlWarning, match="in the other too"):
        ours = atrl.DR.from_formula(
            "y ~ x + z", source, source.drop(columns="x"), family=family
        ).fit()
    theirs = smf.glm("y ~ x + z", source, family=family).fit()
    np.testing.assert_allclose(ours.predict(source), theirs.predict(source), rtol=1e-6)
    frame = ours.summary_frame(eform=True)
    np.testing.assert_allclose(frame[column], np.exp(theirs.params), rtol=1e-6)
    np.testing.assert_allclose(frame[["ci_lower", "ci_upper"]], np.exp(ours.conf_int()))
    assert name in str(ours.summary(eform=True))
    with pytest.raises(atrl.AtrlError, match="eform"):
        fit.summary(eform=True)


@pytest.mark.parametrize("duplicate", [copy.deepcopy, lambda r: pickle.loads(pickle.dumps(r))])
def test_results_survive_pickle_and_deepcopy(duplicate):
    halved, sums = (lambda v: v / 2), pytest.importorskip("patsy").Sum()  # noqa: F841
    formula = "y ~ bs(x, df=3) + center(halved(z)) + C(g, sums) + np.log(v)"
    fit = atrl.DR.from_formula(formula, SOURCE, TARGET).fit()
    again = duplicate(fit)
    assert str(again.summary()) == str(fit.summary())
    assert again.predict(SOURCE).equals(fit.predict(SOURCE))
    with pytest.warns(atrl.AtrlWarning, match="held at its end"):
        assert again.sensitivity([0.1]).params.equals(fit.sensitivity([0.1]).params)
    assert_same(again.model.fit(), fit)


def test_the_nhanes_example(nhanes):
    source, target = nhanes[nhanes.age < 65], nhanes[nhanes.age >= 65].drop(columns="hba1c")
    fit = atrl.DR.from_formula("bmi ~ hba1c + energy + sex", source, target).fit()
    used = source[["bmi", "hba1c", "energy"]].notna().all(axis=1)
    text, w = " ".join(str(fit.summary()).split()), fit.weights
    for expected in [
        "Estimator: DR",
        "Borrowed: hba1c",
        "Density ratio: bmi + energy + sex (tilting)",
        "Imputation: hba1c ~ bmi + energy + sex (linear)",
        f"Source rows used: {used.sum():,}",
        f"Source rows dropped: {(~used).sum():,}",
        f"Effective source size: {w.sum() ** 2 / (w @ w):,.0f}",
        "Covariance Type: sandwich",
        "Assumes invariance",
    ]:
        assert expected in text
    assert max(map(len, str(fit.summary()).splitlines())) == 78
    assert nhanes.age.min() == 18 and nhanes.hba1c.isna().any()


def test_importing_atrl_loads_no_heavy_package():
    heavy = "statsmodels", "matplotlib", "sklearn", "dask", "joblib", "tqdm", "scipy.stats"
    code = f"import atrl, sys; print([m for m in {heavy} if m in sys.modules])"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "[]"


def test_a_missing_extra_names_its_install_command(fit, monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib.pyplot", None)
    with pytest.raises(ImportError, match=r'pip install ".\[plot\]"'):
        atrl.compare([fit]).plot()


def test_simulation_study():
    from atrl.simulation import run_study

    def oracle(source, target, rng):
        data = pd.DataFrame(np.random.default_rng(rng).normal(size=(100, 3)), columns=list("yxz"))
        data["y"] += truth["Intercept"] + truth["x"] * data.x + truth["z"] * data.z
        return smf.ols("y ~ z + x", data).fit()

    truth = atrl.simulation.true_params("II")
    table = run_study("II", estimators={"exact": oracle}, size=10, n_draws=200, rng=0)
    for name, expected in {
        "bias": 0,
        "rmse": 0.102,
        "mean_se": 0.102,
        "coverage": 0.95,
    }.items():
        assert ((table[name] - expected).abs() < 3.5 * table[f"{name}_mcse"]).all()
    np.testing.assert_allclose(table.bias_mcse, 0.102 / np.sqrt(200), rtol=0.15)
    np.testing.assert_allclose(table.rmse_mcse, 0.102 / np.sqrt(400), rtol=0.3)


def test_hotellings_test_equals_statsmodels():
    values = np.random.default_rng(0).normal(0.4, size=(12, 3))
    expected = multivariate.test_mvmean(values)
    root = np.linalg.cholesky(np.cov(values.T) / 12)
    found = hotelling_test(values.mean(axis=0), root, df=11)
    np.testing.assert_allclose(found, [expected.t2, expected.pvalue])
