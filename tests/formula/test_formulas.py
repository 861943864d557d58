import numpy as np
import pandas as pd
import patsy
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf

import atrl
from tests.samples import BINOMIAL, POISSON, assert_same, population, samples, split

SOURCE, TARGET = samples()


def fit(formula, source=SOURCE, target=TARGET, model=atrl.DR, **options):
    return model.from_formula(formula, source, target, eval_env=1, **options).fit()


@pytest.mark.parametrize(
    "formula",
    [
        "y ~ x * g + z",
        "y ~ 0 + g + x",
        "y ~ x + z - 1",
        "y ~ x:g + g:site",
        "y ~ c * z + b",
        "y ~ C(c, Treatment('top')) + C(g, Sum) * x",
        "y ~ x + C(psu, Poly) + C(g, levels=['c', 'a', 'b'])",
        "np.exp(y / 4) ~ bs(x, df=4) + cr(z, df=3, constraints='center')",
        "y ~ center(x) * standardize(z) + I(v > 2)",
        "y ~ (x + z + g) ** 2",
        "y ~ x + I((psu.astype(str) == '1') * z) + pd.Categorical(stratum)",
        "y ~ g / x + pd.cut(v, [0, 2, 4]) + C(stratum // 4)",
        "y ~ x + I(g == 'a') + I(site.str.len() * z) + I((psu & 1) * 1.0)",
    ],
)
@pytest.mark.filterwarnings("ignore:.*rows are in the other too")  # on purpose
def test_names_and_columns_are_those_of_smf_ols(formula):
    """With the source as its own target the ratio is 1, and IW and DR are least squares."""
    expected = smf.ols(formula, SOURCE).fit(cov_type="HC0")
    target = SOURCE.drop(columns=["x", "b", "c"])
    for model in (atrl.IW, atrl.DR):
        ours = fit(formula, target=target, model=model)
        pd.testing.assert_series_equal(
            ours.params, expected.params, atol=1e-7, check_index_type=False
        )
    np.testing.assert_allclose(ours.predict(SOURCE[:60]), expected.fittedvalues[:60], atol=1e-7)


@pytest.mark.parametrize(
    ("formula", "predictors"),
    [
        ("y ~ x * z + g", "y + g + z"),
        ("y ~ x:z", "y + z"),
        ("y ~ I(x / v) + z", "y + z + v"),
        ("np.tanh(y) ~ x + np.log(v) * g", "np.tanh(y) + np.log(v) * g"),
        ("y ~ x + center(z) + x:z", "y + z"),
        ("y ~ 0 + x + g", "y + g"),
    ],
)
def test_default_nuisance_formulas(formula, predictors):
    assert_same(fit(formula), fit(formula, imputation=predictors, density_ratio=f"~ {predictors}"))


def test_ways_to_write_a_nuisance_formula():
    expected = fit("y ~ x + x2 + z", imputation="y + v + g")
    for imputation in (
        "~ y + v + g",
        "x2 + x ~ y + v + g",
        atrl.LinearImputer("0 + g + y + v"),
    ):
        assert_same(fit("y ~ x + x2 + z", imputation=imputation), expected)


def test_a_variable_in_one_form_is_imputed_in_that_form():
    logged = SOURCE.assign(logged=np.log(SOURCE.pos), high=SOURCE.x > 1)
    assert_same(fit("y ~ np.log(pos) * z"), fit("y ~ logged * z", logged), names=False)
    assert_same(fit("y ~ I(x > 1) + z"), fit("y ~ high + z", logged), names=False)
    assert_same(
        fit("y ~ pos + np.log(pos)", imputation="np.log(pos) ~ y"),
        fit("y ~ np.exp(logged) + logged", logged, imputation="y"),
        names=False,
    )


def test_terms_linear_in_x_need_no_grid():
    for formula, nodes in {
        "y ~ x * z * g": 1,
        "y ~ I(x / v) + center(x):z + x2": 1,
        "y ~ x * x2": 4,
    }.items():
        assert (
            len(atrl.DR.from_formula(formula, SOURCE, TARGET)._prepared.equations.basis.masses)
            == nodes
        )


def test_a_step_in_x_is_integrated_to_its_closed_form():
    from scipy.stats import norm

    ours = fit("y ~ x + I(1.0 * (x > 1))", model=atrl.IMP)
    first = smf.ols("x ~ y", SOURCE).fit()
    m, s = first.predict(TARGET), np.sqrt(first.ssr / first.nobs)
    p, partial = norm.sf(1, m, s), m * norm.sf(1, m, s) + s**2 * norm.pdf(1, m, s)
    moments = np.array([[1 + 0 * m, m, p], [m, m**2 + s**2, partial], [p, partial, p]]).mean(axis=2)
    exact = np.linalg.solve(moments, np.array([1 + 0 * m, m, p]) @ TARGET.y / len(m))
    assert (np.abs(ours.params - exact) / ours.bse).max() < 0.05


def test_nuisance_parameters_are_those_of_statsmodels():
    data = population()
    ours = fit("y ~ c + x + z", density_ratio=atrl.LogisticRatio())
    table = ours.imputation_params
    linear = smf.ols("x ~ y + z + c", SOURCE).fit().params
    np.testing.assert_allclose(table["x"][linear.index], linear, atol=1e-9)
    multinomial = sm.MNLogit(SOURCE.c, sm.add_constant(SOURCE[["y", "z"]])).fit(disp=0).params
    np.testing.assert_allclose(table[["c[T.mid]", "c[T.top]"]].dropna(), multinomial, atol=1e-7)
    logit = smf.logit("I(1 - source) ~ y + z", data).fit(disp=0)
    odds = np.exp(logit.fittedvalues[data.source]) * len(SOURCE) / len(TARGET)
    np.testing.assert_allclose(ours.weights, odds, rtol=1e-7)
    design = patsy.dmatrix("y + z", SOURCE)
    np.testing.assert_allclose(
        np.exp(design @ ours.density_ratio_params.to_numpy()), odds, rtol=1e-7
    )


def test_variance_parameters_recover_the_truth():
    table = fit(
        "y ~ het + z", *samples(40_000), imputation=atrl.LinearImputer(variance="y + z")
    ).imputation_params
    np.testing.assert_allclose(table, [[0, 0], [0.5, 0.3], [-0.3, -0.5]], atol=0.03)


def test_tilting_matches_the_targets_means():
    w = fit("y ~ x + z", density_ratio="y * z + g").weights
    ours, theirs = (patsy.dmatrix("y * z + g", f) for f in (SOURCE, TARGET))
    np.testing.assert_allclose(w.to_numpy() @ ours / len(w), np.mean(theirs, axis=0), atol=1e-10)


def test_which_model_each_variable_gets():
    source = SOURCE.assign(alleles=SOURCE.c.map({"low": 0, "mid": 1, "top": 2}))

    def columns(terms, imputation=None):
        return list(fit(f"y ~ {terms}", source, imputation=imputation).imputation_params)

    assert columns("b + x") == columns("b + x", atrl.LinearImputer()) == ["b[T.1.0]", "x"]
    assert columns("b + x", atrl.CategoricalImputer("b ~ y")) == ["b[T.1.0]", "x"]
    assert columns("b", atrl.LinearImputer()) == ["b"]
    assert columns("alleles") == ["alleles"]
    levels = ["alleles[T.1]", "alleles[T.2]"]
    assert columns("alleles + x", atrl.CategoricalImputer()) == [*levels, "x"]


def test_dummies_of_one_variable_are_modelled_together():
    source = SOURCE.assign(mid=1.0 * (SOURCE.c == "mid"), top=1.0 * (SOURCE.c == "top"))
    assert_same(fit("y ~ mid + top + z", source), fit("y ~ c + z"), names=False)


def test_awkward_names():
    names = {"x": "21001-0.0", "z": "age (years)", "y": "class", "v": "C"}
    source, target = (f.rename(columns=names) for f in (SOURCE, TARGET))
    ours = fit(
        'Q("class") ~ Q("21001-0.0") + I(Q("21001-0.0") / Q("age (years)").clip(1)) + C(g) + C',
        source,
        target,
    )
    plain = fit("y ~ x + I(x / z.clip(1)) + C(g) + v")
    assert_same(ours, plain, names=False)
    for hypothesis in ('Q("21001-0.0") = 0', "Q('21001-0.0') = 0"):
        assert ours.wald_test(hypothesis).pvalue == pytest.approx(plain.pvalues["x"])


def test_the_caller_gives_functions_and_constants_but_no_rows():
    expected = fit("y ~ x + C(g) + center(z) + I(v > 2)")
    x, z, C, center, limit = np.ones(len(TARGET)), 3, 0.5, 50, 2  # noqa: F841

    def above(values):
        return values > limit

    assert_same(fit("y ~ x + C(g) + center(z) + above(v)"), expected, names=False)
    assert_same(fit("y ~ x + C(g) + center(z) + I(v > limit)"), expected, names=False)
    for extra in (np.arange(1500.0), pd.Series(np.arange(len(SOURCE)))):  # noqa: B007
        for term in ("extra", "I(z * extra)", "SOURCE.z"):
            with pytest.raises(atrl.DataError):
                fit(f"y ~ x + {term}")


def test_one_age_gives_one_design_row():
    source, target = SOURCE[SOURCE.z > -2], TARGET[TARGET.z < 2]
    pooled = pd.concat([source.z, target.z])
    knots, low, high, mean = [pooled.median()], pooled.min(), pooled.max(), pooled.mean()  # noqa: F841
    learned = fit("y ~ x + bs(z, df=4) + x:center(z)", source, target, atrl.IMP)
    written = fit(
        "y ~ x + bs(z, knots=knots, lower_bound=low, upper_bound=high) + x:I(z - mean)",
        source,
        target,
        atrl.IMP,
    )
    assert_same(learned, written, names=False)
    np.testing.assert_allclose(learned.predict(source[:3]), learned.predict(source)[:3])
    with pytest.raises(atrl.DataError, match="beyond its outer knots"):
        learned.predict(source.assign(z=9.0))


@pytest.mark.parametrize(
    "term",
    [
        "I(z - z.mean())",
        "I(z / z.std())",
        "I(v / v.max())",
        "I(z > z.median())",
        "z.rank()",
        "pd.qcut(z, 3)",
        "pd.cut(z, 3)",
        "z.cumsum()",
        "np.clip(z, None, z.quantile(0.999))",
    ],
)
def test_a_term_that_depends_on_other_rows_is_refused(term):
    with pytest.raises(atrl.DataError, match="depends on the other rows"):
        fit(f"y ~ x + {term}")


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("x + z", {}, "needs one outcome"),
        ("y ~ x + (z", {}, "cannot be read"),
        ("y ~ x + y", {}, "also a covariate"),
        ("y ~ x + log(v)", {}, r"calls log\(\)"),
        (
            "y ~ x + np.log(z)",
            {},
            r"'np.log\(z\)' is infinite or undefined in \d+ rows of the source",
        ),
        ("y ~ x + pd.cut(z, [0, 1, 9])", {}, "in no category"),
        ("y ~ x + C(g, Treatment('q'))", {}, "contrast does not fit"),
        ("y ~ x + z", {"density_ratio": "y + x"}, "density ratio formula uses 'x'"),
        ("y ~ x + z", {"density_ratio": "y + x2"}, "target has no column 'x2'"),
        ("y ~ x + z", {"density_ratio": "0 + y"}, "needs an intercept"),
        ("y ~ x + z", {"density_ratio": "source ~ y"}, "left-hand side"),
        (
            "y ~ x + z",
            {"imputation": "y + z + I(2 * z)"},
            "collinear with 'z' in the imputation formula",
        ),
        ("y ~ x + z", {"imputation": "z ~ y"}, "only 'x' is unmeasured"),
        ("y ~ x + x2", {"imputation": "x ~ y"}, "leaves 'x2' off"),
        ("y ~ x + z", {"imputation": atrl.CategoricalImputer()}, "'x' is continuous"),
        ("y ~ c + z", {"imputation": atrl.LinearImputer()}, "'c' is categorical"),
        ("y ~ x + z", {"imputation": atrl.TiltingRatio()}, "imputation must be"),
        ("y ~ x + z", {"unmeasured": ["v"]}, "formula does not use"),
        ("y ~ x + z", {"unmeasured": ["y"]}, "outcome needs 'y'"),
        ("y ~ x + x2", {"unmeasured": "x"}, "target has no column 'x2'"),
        ("y ~ pos + np.log(pos)", {}, r'imputation="np.log\(pos\) ~ y"'),
        ("y ~ x + bs(z, df=10**9)", {}, "may have 1,000 columns"),
        ("y ~ x + " + ":".join(f"I(z > {i / 30})" for i in range(30)), {}, "limits are 1,000"),
        ("y ~ C(x.round(1).clip(-1, 3))", {"imputation": "y + bs(v, df=130)"}, "limit is 5,000"),
        ("y ~ x + bs(z, df=40):bs(v, df=40)", {}, "limits are 1,000 columns"),
        (
            "y ~ np.sin(x) + x + np.sin(x2) + x2 + np.sin(het) + het + c",
            {},
            "27,783 points.*limit is 10,000",
        ),
        (
            "y ~ x + z",
            {"family": sm.families.Gamma(sm.families.links.Log())},
            "Gamma family",
        ),
        (
            "y ~ x + z",
            {"family": sm.families.Binomial(sm.families.links.Probit())},
            "Probit link",
        ),
        ("y ~ x + z", {"family": sm.families.Binomial}, "instance"),
        ("y ~ x + z", {"family": BINOMIAL}, "between 0 and 1"),
        ("y ~ x + z", {"family": POISSON}, "0 or more"),
        ("y ~ x + z", {"missing": "none"}, "missing must be"),
        ("y ~ x + z", {"model": atrl.IW, "imputation": "y"}, "IW has no imputation"),
        (
            "y ~ x + z",
            {"model": atrl.IMP, "density_ratio": "y"},
            "IMP has no density ratio",
        ),
    ],
)
def test_refusals(formula, options, message):
    with pytest.raises(atrl.AtrlError, match=message):
        fit(formula, **options)


def test_matrices_give_the_formulas_fit(estimator):
    data = population()
    exog = sm.add_constant(
        data[["x", "b", "z"]].where(data.source, data[["z"]].reindex(columns=["x", "b", "z"]))
    )
    expected = fit("y ~ x + b + z", model=estimator)
    labelled = estimator(data.y, exog, data.source).fit()
    assert list(labelled.params.index) == ["const", "x", "b", "z"]
    assert_same(labelled, expected, names=False)
    plain = estimator(data.y.to_numpy(), exog.to_numpy(), data.source.to_numpy(int)).fit()
    assert list(plain.params.index) == ["const", "x1", "x2", "x3"]
    assert_same(plain, expected, names=False)
    np.testing.assert_allclose(
        plain.predict(exog[data.source].to_numpy()), expected.predict(SOURCE)
    )


def test_matrices_take_their_own_nuisance_designs():
    data = population(outcome="binary")
    exog = np.column_stack([np.ones(len(data)), data.x.where(data.source), data.z])
    h, d = (np.asarray(patsy.dmatrix(terms, data)) for terms in ("y * z", "y + v"))
    ours = atrl.DR(
        data.y, exog, data.source, h, d, density_ratio=atrl.LogisticRatio(), family=BINOMIAL
    ).fit()
    options = {
        "imputation": "y * z",
        "density_ratio": atrl.LogisticRatio("y + v"),
        "family": BINOMIAL,
    }
    assert_same(ours, fit("y ~ x + z", *split(data), **options), names=False)
    for arguments, message in [
        ((data.y[1:], exog, data.source), "one row for each"),
        ((data.y, np.nan_to_num(exog), data.source), "No covariate is unmeasured"),
        ((data.y, exog, data.psu), "is_source must be"),
        ((data.y[::-1], exog, data.source), "different indexes"),
        ((data.y, exog, data.source, h[:, 1:]), "needs an intercept"),
        ((data.y, exog, data.source, None, exog), "no target values"),
    ]:
        with pytest.raises(atrl.DataError, match=message):
            atrl.DR(*arguments)


@pytest.mark.filterwarnings("ignore:.*rows are left out for gaps")
def test_terms_written_for_missing_values():
    source, target = (f.assign(cigs=f.v.where(f.psu > 0)) for f in (SOURCE, TARGET))
    for term in ("cigs.fillna(0)", "np.nan_to_num(cigs)", "cigs.isna()"):
        with pytest.raises(atrl.DataError, match="left out before.*in the data frames"):
            fit(f"y ~ x + {term}", source, target)
    with pytest.warns(atrl.AtrlWarning, match="left out before"):
        fit("y ~ x + np.where(psu > 0, cigs, 0)", source, target)
    assert fit("y ~ x + np.where(cigs > 2, 1, 0)", source, target).nobs < 1500


def test_a_divisor_is_modelled_by_its_log():
    with pytest.raises(atrl.DataError, match=r"np.log\(pos\) ~"):
        fit("y ~ I(v / pos**2) + z")
    logged = SOURCE.assign(logged=np.log(SOURCE.pos))
    ours = fit("y ~ I(v / pos) + z", imputation="np.log(pos) ~ y + z")
    assert_same(
        ours, fit("y ~ I(v * np.exp(-logged)) + z", logged, imputation="y + z"), names=False
    )


def test_additive_and_dominance_coding_spans_the_genotypes():
    source = SOURCE.assign(alleles=SOURCE.c.map({"low": 0, "mid": 1, "top": 2}))
    ours, expected = (
        fit(f"y ~ {t} + z", source, model=atrl.IMP) for t in ("alleles + I(alleles == 1)", "c")
    )
    np.testing.assert_allclose(ours.predict(source), expected.predict(source), atol=1e-8)


def test_a_term_with_no_column_is_refused():
    source, target = (frame.assign(g="a") for frame in samples())
    with pytest.raises(atrl.DataError, match="gives no column"):
        atrl.DR.from_formula("y ~ x + pd.get_dummies(g, drop_first=True)", source, target)
