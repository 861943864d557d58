import re

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from delicatessen import MEstimator
from scipy import stats
from scipy.special import expit

import atrl
from tests.reference.make_pooling import wilms
from tests.samples import BINOMIAL, POISSON, assert_same, from_r, population, reloaded

R = from_r("pooling")
WILMS = "rel ~ C(stage) + C(histol) + I(age / 12)"


def two_phase(n=3000, seed=0, outcome="normal", names=("x",)):
    data = population(n, seed, outcome)
    source, whole = data[data.source], data[~data.source]
    p = expit(-0.8 + 0.6 * whole.y)
    measured = np.random.default_rng(seed + 1).random(len(whole)) < p
    return source, whole.assign(p=p, **{name: whole[name].where(measured) for name in names}), whole


SOURCE, TARGET, WHOLE = two_phase()


def fit(
    source=None,
    target=TARGET,
    model=atrl.DR,
    formula="y ~ x + z",
    fitting=None,
    spec=None,
    **options,
):
    spec = spec or atrl.Subsample("x")
    return model.from_formula(formula, source, target, subsample=spec, **options).fit(
        **fitting or {}
    )


def literal(estimator, known):
    """Stack the own and the transfer systems, for y ~ x + z. Give estimates and covariance."""
    data = pd.concat([SOURCE.assign(p=1.0), TARGET])
    s = data.source.to_numpy(float)
    y, z, x = data.y.to_numpy(), data.z.to_numpy(), data.x.fillna(0).to_numpy()
    measured = (1 - s) * data.x.notna().to_numpy() / (data.p.to_numpy() if known else 1)
    h = np.column_stack([np.ones(len(y)), y, z])

    def system(theta, has_x, in_target):
        b, eta, gamma, variance = theta[:3], theta[3:6], theta[6:9], theta[9]
        w, m = has_x * np.exp(h @ eta), h @ gamma

        def score(x, variance):
            return np.array([h[:, 0], x, z]) * (y - b[0] - b[1] * x - b[2] * z) - [
                [0],
                [variance * b[1]],
                [0],
            ]

        phi, psi = score(x, 0), score(m, variance)
        main = {"IW": w * phi, "IMP": in_target * psi, "DR": w * (phi - psi) + in_target * psi}
        nuisances = h.T * (w - in_target), h.T * has_x * (x - m), has_x * ((x - m) ** 2 - variance)
        return np.vstack([main[estimator], *nuisances])

    def equations(theta):
        theta = np.asarray(theta)
        return np.vstack([system(theta[:10], measured, 1 - s), system(theta[10:], s, 1 - s)])

    solved = MEstimator(equations, init=[0, 0.5, 0.4, 0, 0, 0, 1, 0.5, -0.3, 0.6] * 2)
    solved.estimate(solver="hybr", tolerance=1e-12, deriv_method="capprox", dx=1e-6)
    at = [0, 1, 2, 10, 11, 12]
    return solved.theta[at], solved.variance[np.ix_(at, at)]


@pytest.mark.parametrize("known", [False, True])
def test_equals_a_literal_stacked_system(estimator, known):
    theta, covariance = literal(estimator.__name__, known)
    contrast = np.array([0, -1, 0, 0, 1, 0])
    d, V, C = contrast @ theta, contrast @ covariance @ contrast, (covariance @ contrast)[:3]
    for borrow, share in {"none": 0, "adaptive": 1 / (1 + d**2 / V), "full": 1}.items():
        spec = atrl.Subsample("x", "p" if known else None, borrow)
        ours = fit(SOURCE, model=estimator, spec=spec)
        np.testing.assert_allclose(ours.params, theta[:3] - share * C * d / V, atol=2e-5)
        variance = np.diag(covariance)[:3] - (borrow == "full") * C**2 / V
        np.testing.assert_allclose(ours.bse, np.sqrt(variance), rtol=2e-3)
        assert ours.agreement["statistic"] == pytest.approx(d**2 / V, rel=2e-3)
    parts = ours.components()
    np.testing.assert_allclose(parts.params[["Subsample", "Source"]].T.stack(), theta, atol=1e-7)
    assert_same(
        fit(model=estimator, spec=atrl.Subsample("x", "p" if known else None)),
        fit(SOURCE, model=estimator, spec=atrl.Subsample("x", "p" if known else None, "none")),
    )


def test_with_three_borrowed_coefficients_the_test_is_hausmans():
    source, target, _ = two_phase(names=("x", "c"))
    own, adaptive, full = (
        fit(source, target, formula="y ~ x + c + z", spec=atrl.Subsample(["x", "c"], borrow=b))
        for b in ("none", "adaptive", "full")
    )
    at = ["x", "c[T.mid]", "c[T.top]"]
    moved = full.params - own.params
    q = moved[at] @ np.linalg.solve((own.cov_params() - full.cov_params()).loc[at, at], moved[at])
    np.testing.assert_allclose(adaptive.agreement, [q, 3, stats.chi2.sf(q, 3), 3 / (3 + q)])
    np.testing.assert_allclose(adaptive.params, own.params + moved * 3 / (3 + q))


def test_full_borrowing_has_the_degrees_of_freedom_of_the_smaller_design():
    eight_psus = atrl.SurveyDesign(psu="stratum")
    ours = fit(SOURCE, spec=atrl.Subsample("x", borrow="full"), source_design=eight_psus)
    for half, error in [
        (ours.conf_int()[1] - ours.params, ours.bse),
        ((means := ours.margins("x", [0, 1]).means).ci_upper - means.estimate, means.std_err),
    ]:
        np.testing.assert_allclose(half / error, stats.t.ppf(0.975, 7))


def test_wilms_against_rs_twophase():
    target = wilms()[1]
    options = {"formula": WILMS, "target": target, "family": BINOMIAL}
    plain = fit(model=atrl.IW, spec=atrl.Subsample("histol", "p"), density_ratio="1", **options)
    np.testing.assert_allclose(plain.params, R["twophase"], rtol=1e-7)
    ours = fit(spec=atrl.Subsample("histol"), auxiliary=["instit"], **options)
    assert (ours.bse < R["twophase_se"]).all()
    assert ours.nobs == 4028 and re.search(r"Target rows measured: +1,154", str(ours.summary()))


@pytest.mark.parametrize("family", [None, BINOMIAL, POISSON])
@pytest.mark.parametrize("with_source", [False, True])
def test_with_everyone_measured_it_is_the_robust_regression(estimator, family, with_source):
    source, _, whole = two_phase(800, outcome="binary")
    formula = "y ~ x + c + cr(z, df=3, constraints='center')"
    source = source[source.z.between(whole.z.min(), whole.z.max())]
    formula = "y ~ x + c + z" if with_source else formula
    ours = fit(
        source if with_source else None,
        whole,
        estimator,
        formula,
        spec=atrl.Subsample(["x", "c"]),
        family=family,
    )
    theirs = smf.glm(formula, whole, family=family).fit(cov_type="HC0", tol=1e-12)
    np.testing.assert_allclose(ours.params, theirs.params, atol=1e-7)
    np.testing.assert_allclose(
        ours.bse, theirs.bse * np.sqrt(len(whole) / (len(whole) - 1)), rtol=1e-5
    )


def test_rows_with_only_some_variables_count_as_unmeasured(tmp_path):
    source, target, whole = two_phase(names=("x", "c"))
    partly = target.assign(c=target.c.fillna(whole.c.head(100)))
    spec = atrl.Subsample(["x", "c"])
    ours, theirs = (fit(source, t, formula="y ~ x + c + z", spec=spec) for t in (partly, target))
    assert_same(ours, theirs)
    loaded = reloaded(ours, tmp_path)
    assert re.search(
        rf"Partly, so unmeasured: +{target.x.head(100).isna().sum()}", str(loaded.summary())
    )
    assert str(loaded.components()) == str(ours.components())
    assert list(ours.diagnostics()) == ["subsample", "source"] and str(ours.diagnostics())


@pytest.mark.parametrize("design", [None, atrl.SurveyDesign("w", psu="cluster")])
@pytest.mark.parametrize("borrow", ["adaptive", "full"])
def test_the_bootstrap_agrees(design, borrow):
    options = {"spec": atrl.Subsample("x", "p", borrow), "target_design": design}
    target = TARGET.assign(cluster=TARGET.index // 10)
    boot = fit(
        SOURCE, target, fitting={"cov_type": "bootstrap", "n_boot": 1000, "rng": 0}, **options
    )
    np.testing.assert_allclose(boot.bse, fit(SOURCE, target, **options).bse, rtol=0.1)
    np.testing.assert_allclose(boot.boot_params.std(), boot.bse)
    assert (abs(boot.boot_params.mean() - boot.params) < 0.2 * boot.bse).all()


def test_a_biased_source_is_nearly_ignored_or_warned_of():
    biased = SOURCE.assign(x=SOURCE.x - 0.5 * SOURCE.y)
    ours = fit(biased)
    assert ours.agreement["borrowed"] < 0.1
    assert (abs(ours.params - fit().params) < 0.4 * ours.bse).all()
    with pytest.warns(atrl.AtrlWarning, match="disagree"):
        assert "Also assumes invariance" in " ".join(
            str(fit(biased, spec=atrl.Subsample("x", borrow="full")).summary()).split()
        )


@pytest.mark.parametrize("value", [0, -0.1, 1.5, np.inf, "high"])
def test_bad_probabilities(value):
    with pytest.raises(atrl.DataError, match="above 0 and at most 1"):
        fit(target=TARGET.assign(p=value), spec=atrl.Subsample("x", "p"))


def test_a_level_or_class_with_no_measured_row(estimator):
    source, target, _ = two_phase(outcome="binary", names=("x", "c"))
    for source_, kept, formula, name in [
        (None, target.y == 1, "y ~ x + z", "x"),
        (None, target.g != "a", "y ~ x + g", "x"),
        (source, target.c != "low", "y ~ c + z", "c"),
    ]:
        masked = target.assign(**{name: target[name].where(kept)})
        with pytest.raises(atrl.OverlapError, match="measured"):
            fit(source_, masked, estimator, formula, spec=atrl.Subsample(name), family=BINOMIAL)


def test_messages_point_here():
    with pytest.raises(atrl.DataError, match=r"subsample=atrl.Subsample\('x'\)"):
        atrl.DR.from_formula("y ~ x + z", SOURCE, TARGET)
    with pytest.warns(atrl.AtrlWarning, match="in the other too.*Subsample"):
        atrl.DR.from_formula("y ~ x + z", TARGET.dropna(), TARGET.drop(columns="x")).fit()


def test_coarse_columns_are_no_sign_of_the_same_people():
    whole = wilms()[0]
    options = {"unmeasured": "histol", "family": BINOMIAL}
    atrl.DR.from_formula(WILMS, whole[::2].drop(columns="seqno"), whole[1::2], **options).fit()
    with pytest.warns(atrl.AtrlWarning, match="in the other too"):
        atrl.DR.from_formula(WILMS, whole[::2], whole, **options).fit()


def test_a_measured_row_has_one_fold_in_both_of_its_roles():
    from sklearn.linear_model import LinearRegression

    results = fit(imputation=atrl.LearnedImputer(LinearRegression()), fitting={"rng": 0})
    assert (abs(results.params - fit().params) < 0.2 * results.bse).all()
    fitted = results._analysis.first
    (split,) = fitted.cross_fitting.splits(fitted.prepared.source, fitted.prepared.target)
    np.testing.assert_array_equal(
        split.of_row[: split.n], split.of_row[split.n :][TARGET.x.notna()]
    )


def test_a_source_that_is_not_borrowed_from_leaves_the_interval_alone():
    few_psus = atrl.SurveyDesign(psu="stratum")
    ignored = fit(SOURCE, spec=atrl.Subsample("x", borrow="none"), source_design=few_psus)
    pd.testing.assert_frame_equal(ignored.conf_int(), fit().conf_int())


def test_what_would_misstate_the_second_phase_is_refused():
    with pytest.raises(atrl.AtrlError, match="Leave fpc= out"):
        fit(target=TARGET.assign(size=2000), target_design=atrl.SurveyDesign(fpc="size"))
    with pytest.raises(atrl.DataError, match="Pass the whole cohort"):
        fit(target=TARGET.dropna(subset="x"), spec=atrl.Subsample("x", probability="p"))


def test_a_case_cohort_sample_counts_its_cases_in_full():
    _, cohort = wilms()
    spec = atrl.Subsample("histol", probability="p")
    check = fit(target=cohort, formula=WILMS, family=BINOMIAL, spec=spec).diagnostics()
    measured = cohort.dropna(subset="histol")
    smallest = pd.crosstab(measured.histol, measured.rel).min().min()
    events = check.support.events.filter(like="histol").iloc[0]
    assert smallest / 2 < events < 3 * smallest
    assert "p" not in check.candidates.query("note == ''").index


def test_table_one_counts_the_unmeasured_rows():
    assert fit().table_one().table.target_missing["x"].item() == TARGET.x.isna().sum()
