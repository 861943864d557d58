"""External adjustment, against closed forms, literal versions and a known truth."""

import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from scipy import optimize
from scipy.special import expit

import atrl
from atrl._fitting.analysis import FittedAnalysis

BINOMIAL, POISSON = sm.families.Binomial(), sm.families.Poisson()
EFFECTS = {"smoker": (0.6, 0.1), "bmi": (0.15, 0.02)}
TERMS = "drug + smoker + bmi + age + sex"
OUTCOMES = {
    "linear": ("y", {}),
    "logistic": ("ill", {"family": BINOMIAL}),
    "counts": ("visits", {"family": POISSON}),
    "exposure": ("visits_in_years", {"family": POISSON, "exposure": "years"}),
    "rates": ("event", {"family": POISSON, "exposure": "time"}),
    "Cox": ("Surv(time, event)", {}),
}
COVARIATES = ["drug", "smoker", "bmi", "age", "sex", "waist", "noise", "other"]


def study(seed, n, centre, baseline=0.0):
    """The drug does nothing, and is taken by smokers and the heavy."""
    rng = np.random.default_rng(seed)
    age, noise, other = rng.normal([[centre], [0], [0]], size=(3, n))
    sex = rng.choice(["f", "m"], n)
    drug = rng.binomial(1, expit(0.4 * age))
    smoker = rng.binomial(1, expit(1.2 * drug - 1))
    bmi = 25 + 2 * drug + age + rng.gamma(4, size=n)
    eta = baseline + 0.3 * age + 0.6 * smoker + 0.15 * (bmi - 30) + 0.3 * (sex == "m")
    onset, years = rng.exponential(np.exp(-eta)), rng.uniform(0.2, 1.2, n)
    covariates = drug, smoker, bmi, age, sex, bmi + rng.normal(0, 2, n), noise, other
    return pd.DataFrame(dict(zip(COVARIATES, covariates, strict=True))).assign(
        y=eta + rng.normal(size=n),
        ill=rng.binomial(1, expit(eta)),
        visits=rng.poisson(np.exp(eta)),
        visits_in_years=rng.poisson(years * np.exp(eta)),
        years=years,
        time=np.minimum(onset, years),
        event=1 * (onset < years),
    )


WHOLE_SOURCE, WHOLE_TARGET = study(0, 500, 0, baseline=-0.5), study(1, 700, 0.3)
SOURCE, TARGET = WHOLE_SOURCE[COVARIATES], WHOLE_TARGET.drop(columns=["smoker", "bmi"])


def model(kind="logistic", source=SOURCE, target=TARGET, terms=TERMS, **options):
    outcome, own = OUTCOMES[kind]
    options = {"effects": EFFECTS} | own | options
    return atrl.ExternalAdjustment.from_formula(f"{outcome} ~ {terms}", source, target, **options)


def fit(*args, **options):
    return model(*args, **options).fit()


def assert_same(first, second, rtol=1e-6):
    np.testing.assert_allclose(first.params, second.params, rtol=rtol, atol=1e-9)
    np.testing.assert_allclose(first.bse, second.bse, rtol=rtol, atol=1e-9)


def test_one_binary_confounder_gives_the_textbook_formula():
    """Bross's, as in Schneeweiss (2006), with its variance by the delta method."""
    ratio, error = 2.5, 0.2
    effects = {"smoker": (np.log(ratio), error)}
    results = atrl.ExternalAdjustment.from_formula(
        "ill ~ drug + smoker", SOURCE, TARGET, family=POISSON, effects=effects
    ).fit()
    risk, n = TARGET.groupby("drug").ill.agg(["mean", "size"]).to_numpy().T
    p, m = SOURCE.groupby("drug").smoker.agg(["mean", "size"]).to_numpy().T
    bias = 1 + p * (ratio - 1)
    assert np.exp(results.params["drug"]) == pytest.approx(risk[1] / risk[0] * bias[0] / bias[1])
    variance = ((1 - risk) / (n * risk) + ((ratio - 1) / bias) ** 2 * p * (1 - p) / m).sum()
    variance += (np.diff(p * ratio / bias)[0] * error) ** 2
    assert results.bse["drug"] == pytest.approx(np.sqrt(variance), rel=2e-3)


def test_a_linear_model_gives_the_formula_for_omitted_variables():
    results = fit("linear", terms="drug + bmi + age", effects={"bmi": 0.15}, density_ratio="1")
    crude, slopes = (
        smf.ols(f"{y} ~ drug + age", data).fit().params
        for y, data in (("y", TARGET), ("bmi", SOURCE))
    )
    np.testing.assert_allclose(results.params[crude.index], crude - 0.15 * slopes)


def test_the_logistic_equation_written_out():
    results = fit(terms="drug + smoker + age", effects={"smoker": 0.6})
    chance = smf.logit("smoker ~ drug + age", SOURCE).fit(disp=0).predict

    def terms(data, b):
        z = np.array([1 + 0 * data.age, data.drug, data.age])
        p = chance(data).to_numpy()
        return z, p * expit(b @ z + 0.6) + (1 - p) * expit(b @ z)

    def equation(b):
        (z, imputed), (own, fitted) = terms(TARGET, b), terms(SOURCE, b)
        correction = results.weights * (expit(b @ own + 0.6 * SOURCE.smoker) - fitted)
        return z @ (TARGET.ill - imputed) / len(TARGET) - own @ correction / len(SOURCE)

    root = optimize.root(equation, np.zeros(3), tol=1e-12).x
    np.testing.assert_allclose(results.params.drop("smoker"), root, atol=1e-8)


@pytest.mark.filterwarnings("ignore:By the given effect")
def test_cox_is_near_the_likelihood_with_the_confounder_integrated_out():
    """Expectation-maximisation written out, with a step of the hazard at every event."""
    source, target = study(2, 500, 0), study(3, 1500, 0).sort_values("time")
    results = fit(
        "Cox", source, target.drop(columns="smoker"), "drug + smoker", effects={"smoker": 1.5}
    )
    prior = source.groupby("drug").smoker.mean().to_numpy()[target.drug]
    drug, event = target.drug.to_numpy(), target.event.to_numpy()

    def at_risk(values):
        return np.cumsum(values[::-1])[::-1]

    def cox(p):
        def risk(b):
            return np.exp(b * drug) * (1 + p * np.expm1(1.5))

        b = optimize.brentq(
            lambda b: event @ (drug - at_risk(drug * risk(b)) / at_risk(risk(b))), -2, 2
        )
        return b, np.exp(b * drug) * np.cumsum(event / at_risk(risk(b)))

    p = prior
    for _ in range(60):
        b, hazard = cox(p)
        p = expit(np.log(prior / (1 - prior)) + 1.5 * event - hazard * np.expm1(1.5))
    assert results.params["drug"] == pytest.approx(b, abs=0.002)
    assert abs(cox(prior)[0] - b) > 0.03  # a fixed offset is not


@pytest.mark.parametrize("kind", OUTCOMES)
def test_the_truth_is_found_though_the_baseline_risks_differ(kind):
    source, target = study(4, 4000, 0, baseline=-1.5), study(5, 6000, 0.3)
    results = fit(
        kind, source, target.drop(columns=["smoker", "bmi"]), effects={"smoker": 0.6, "bmi": 0.15}
    )
    truth = pd.Series({"drug": 0, "age": 0.3, "sex[T.m]": 0.3})
    assert ((results.params - truth) / results.bse).abs().max() < 3
    assert results.baselines().params["Omitted"]["drug"] > 5 * results.bse["drug"]


VARIANTS = {
    "plain": {},
    "source": {"source": WHOLE_SOURCE, "effects": "source", "auxiliary": ["waist"]},
    "lacking": {"source": SOURCE.drop(columns="sex"), "imputation": "drug + age"},
    "products": {
        "terms": "drug * smoker + np.log(bmi) + age",
        "effects": {"smoker": (0.6, 0.1), "drug:smoker": (0.1, 0.1), "np.log(bmi)": (4, 1)},
    },
}


def derivative_and_prediction(statistic):
    """Nudge every row's weight and every published error at once."""
    rng = np.random.default_rng(0)
    moves = {name: rng.normal(size=len(s.weights)) for name, s in statistic.samplings.items()}

    def refit(step):
        nudged = {k: s.weights * (1 + step * moves[k]) for k, s in statistic.samplings.items()}
        weights = {k: w[None] / (1 if k == "effects" else w.sum()) for k, w in nudged.items()}
        return statistic.replicate(weights)[0]

    shares = statistic.influences()[0].weighted
    return (refit(1e-3) - refit(-1e-3)) / 2e-3, sum(shares[k] @ moves[k] for k in moves)


@pytest.mark.parametrize("variant", VARIANTS)
@pytest.mark.parametrize("kind", OUTCOMES)
def test_influence_values_are_the_derivatives_in_the_weights_and_effects(kind, variant):
    statistic = fit(kind, **VARIANTS[variant])._analysis.first.coefficients
    np.testing.assert_allclose(*derivative_and_prediction(statistic), atol=2e-5)


@pytest.mark.parametrize("kind", ["logistic", "rates"])
def test_so_are_those_of_margins(kind, monkeypatch):
    results = fit(kind)
    quantities = []
    estimate = FittedAnalysis.estimate
    monkeypatch.setattr(
        FittedAnalysis, "estimate", lambda a, q: quantities.append(q) or estimate(a, q)
    )
    results.margins("drug")
    statistic = quantities[0](results._analysis.first)
    np.testing.assert_allclose(*derivative_and_prediction(statistic), atol=2e-5)


def test_the_bootstrap_draws_the_given_effects():
    sandwich, drawn = fit("linear"), model("linear").fit("bootstrap", rng=0, progress=False)
    np.testing.assert_allclose(drawn.bse, sandwich.bse, rtol=0.15)


@pytest.mark.parametrize("kind", ["linear", "counts", "Cox"])
def test_a_published_error_enters_by_the_delta_method(kind):
    low, exact, high = (
        fit(kind, effects={"smoker": effect, "bmi": 0.15}) for effect in (0.599, 0.6, 0.601)
    )
    slope = (high.params - low.params) / 0.002
    uncertain = fit(kind, effects={"smoker": (0.6, 0.3), "bmi": 0.15})
    np.testing.assert_allclose(uncertain.bse**2, exact.bse**2 + (0.3 * slope) ** 2, rtol=2e-3)
    assert uncertain.bse["bmi"] == 0 and np.isnan(uncertain.pvalues["bmi"])
    assert list(uncertain.wald_test_terms().table.index[-2:]) == ["drug", "age"]


@pytest.mark.parametrize("kind", ["logistic", "Cox"])
def test_no_effect_gives_the_targets_own_regression(kind):
    table = fit(kind, effects={"smoker": 0, "bmi": 0}).baselines()
    assert list(table.params) == ["Omitted", "Adjusted"]
    for values in (table.params.dropna(), table.bse.dropna()):
        np.testing.assert_allclose(values["Omitted"], values["Adjusted"], rtol=1e-5)


@pytest.mark.parametrize("kind", ["logistic", "rates", "Cox"])
def test_the_sources_outcome_is_never_read_and_the_order_of_rows_is_idle(kind):
    spoilt = WHOLE_SOURCE.assign(ill=np.nan, event=7, time=-1.0)
    options = {"imputation": "drug + age"}
    assert_same(
        fit(kind, SOURCE.drop(columns="sex"), **options),
        fit(kind, spoilt.assign(sex=np.nan), TARGET[::-1], **options),
        rtol=1e-5,
    )


def test_effects_from_other_results_bring_their_covariance():
    names = ["smoker", "bmi"]
    others = {
        "logistic": smf.logit(f"ill ~ {TERMS}", WHOLE_SOURCE).fit(disp=0),
        "Cox": smf.phreg(f"time ~ {TERMS}", WHOLE_SOURCE, status=WHOLE_SOURCE.event).fit(),
        "linear": atrl.DR.from_formula(f"y ~ {TERMS}", WHOLE_SOURCE, TARGET).fit(),
    }
    for kind, other in others.items():
        results = fit(kind, effects=other)
        at = [list(other.model.exog_names).index(name) for name in names]
        np.testing.assert_allclose(results.params[names], np.asarray(other.params)[at])
        theirs = np.asarray(other.cov_params())[np.ix_(at, at)]
        np.testing.assert_allclose(results.cov_params().loc[names, names], theirs)
    own = fit(source=WHOLE_SOURCE, effects="source")
    np.testing.assert_allclose(own.params, fit(effects=others["logistic"]).params)
    assert list(own.baselines().params) == ["Omitted", "Source only", "Adjusted"]
    with pytest.raises(atrl.DataError, match="are differences, but this Binomial model needs logs"):
        model(effects=others["linear"])
    with pytest.warns(atrl.AtrlWarning, match=r"also has 'I\(bmi \*\* 2\)'"):
        model("linear", effects=smf.ols(f"y ~ {TERMS} + I(bmi**2)", WHOLE_SOURCE).fit())


def test_levels_and_units_are_as_the_formula_writes_them():
    source = SOURCE.assign(smoker=SOURCE.smoker.map({0: "never", 1: "current"}))
    effects = {"smoker[T.never]": (-0.6, 0.1), "I(bmi/5)": (0.75, 0.1)}
    results = fit(source=source, terms="drug + smoker + I(bmi / 5) + age + sex", effects=effects)
    plain = fit()
    for name in ("drug", "age"):
        assert results.params[name] == pytest.approx(plain.params[name])
        assert results.bse[name] == pytest.approx(plain.bse[name])


@pytest.mark.parametrize("kind", ["logistic", "counts", "Cox"])
def test_a_table_of_counts_is_its_repeated_rows(kind):
    counts = np.random.default_rng(0).integers(1, 4, len(TARGET))
    options = {"source": SOURCE.drop(columns="sex"), "imputation": "drug + age"}
    design = atrl.SurveyDesign(frequency="n")
    table = fit(kind, target=TARGET.assign(n=counts), target_design=design, **options)
    assert_same(table, fit(kind, target=TARGET.loc[TARGET.index.repeat(counts)], **options), 1e-5)


def test_survey_weights_count_as_repeated_rows_would():
    counts = np.random.default_rng(0).integers(1, 4, len(SOURCE))
    survey = SOURCE.assign(w=counts / 2, psu=np.arange(len(SOURCE)) % 40)
    results = fit(source=survey, source_design=atrl.SurveyDesign("w", psu="psu"))
    np.testing.assert_allclose(
        results.params, fit(source=SOURCE.loc[SOURCE.index.repeat(counts)]).params
    )
    assert results.df_resid == 39


def test_a_summary_stands_in_for_the_target_of_a_linear_model():
    summary = atrl.TargetSummary.from_formula(f"y ~ {TERMS}", TARGET, unmeasured=["smoker", "bmi"])
    imputation = atrl.LinearImputer("smoker + bmi ~ drug + age + sex")
    assert_same(*(fit("linear", target=t, imputation=imputation) for t in (summary, TARGET)))


@pytest.mark.parametrize("kind", ["linear", "Cox"])
def test_the_reports_and_the_saved_file(kind, tmp_path):
    results = fit(kind, SOURCE.drop(columns="sex"), imputation="drug + age", auxiliary=["waist"])
    text = " ".join(str(results.summary()).split())
    for words in ("smoker (given)", "given effects hold", "The source lacks 'sex'", "no weights"):
        assert words in text
    assert "Source events" not in text
    results.save(tmp_path / "fit.json")
    for copy in (atrl.load(tmp_path / "fit.json"), pickle.loads(pickle.dumps(results))):
        assert str(copy.summary()) == str(results.summary())
    line = results.table_one().table.loc[("sex", "m")]
    assert np.isnan(line["source"]) and line["target"] == pytest.approx((TARGET.sex == "m").mean())
    diagnostics = results.diagnostics()
    parts = diagnostics.variance[["source", "target", "effects"]].sum(axis=1)
    np.testing.assert_allclose(parts, results.bse[parts.index] ** 2)
    assert "drug" in diagnostics.auxiliary.index.get_level_values("coefficient")
    assert not diagnostics.balance.index.str.contains("sex").any()
    calibrated = results.calibrate(["noise", "other"])
    assert calibrated.bse["drug"] > results.bse["drug"]
    assert calibrated.bse["smoker"] == pytest.approx(0.1)


@pytest.mark.parametrize("kind", ["logistic", "Cox"])
def test_the_tipping_point_is_where_the_interval_reaches_zero(kind):
    def at(effect):
        return fit(kind, effects={"smoker": effect, "bmi": (0.02, 0.01)})

    sensitivity = at((0.1, 0.3)).sensitivity(effects={"smoker": [0, 0.5, 1.5]})
    np.testing.assert_allclose(sensitivity.params.loc[0.5], at(0.5).params)
    np.testing.assert_allclose(sensitivity.bse.loc[0.5], at(0.5).bse)
    tip = sensitivity.tipping_point("drug")
    assert 0 < tip < 1.5 and at(tip).conf_int()[0]["drug"] == pytest.approx(0, abs=1e-6)
    assert "Sensitivity to a Given Effect" in str(sensitivity.summary(eform=True))
    assert "of smoker" in sensitivity.plot(terms="drug").axes[0].get_xlabel()


def test_a_reversed_effect_tips_at_the_end_nearest_the_given_one():
    results = fit("linear", effects={"smoker": 0.6, "bmi": 0.35})
    tip = results.sensitivity(effects={"bmi": [0, 0.2, 0.4]}).tipping_point("drug")
    ends = fit("linear", effects={"smoker": 0.6, "bmi": tip}).conf_int().loc["drug"]
    assert results.conf_int()[1]["drug"] < 0 and ends[1] == pytest.approx(0, abs=1e-6)


def test_a_shift_along_the_exposure_moves_it_by_the_effect():
    params = fit("linear").sensitivity([0, 1], along="drug", variable="bmi").params
    assert params["drug"].diff().iloc[1] == pytest.approx(-0.15)


@pytest.mark.parametrize(
    ("kind", "effects", "message"),
    [
        ("logistic", {"smoker": 1.8, "bmi": 0.15}, "'smoker' multiplies the odds.*give its log"),
        ("Cox", {"smoker": 0.6, "bmi": 0.97}, "'bmi' multiplies the hazard.*give its log"),
        ("linear", {"smoker": 0.6, "bmi": 0.75}, "'bmi' moves the outcome.*unusually much"),
        ("logistic", {"smoker": 0.6, "bmi": (0.001, 0.0001)}, "unusually little"),
    ],
)
def test_ratios_and_other_units_are_doubted(kind, effects, message):
    with pytest.warns(atrl.AtrlWarning, match=message):
        model(kind, effects=effects)


def test_an_effect_that_is_small_and_uncertain_is_not():
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        fit(effects={"smoker": (1.1, 0.1), "bmi": (0.001, 0.01)})
    assert not caught


def test_an_imputation_without_the_exposure_is_doubted_unless_the_weights_have_it():
    with pytest.warns(atrl.AtrlWarning, match="leaves out 'drug', which the source has"):
        model("Cox", imputation="age + sex")
    assert fit(imputation="age + sex").params["drug"] == pytest.approx(
        fit().params["drug"], abs=0.05
    )


def test_follow_up_that_is_cut_into_rows_is_doubted():
    early = TARGET.assign(
        start=0, time=TARGET.time.clip(upper=0.1), event=TARGET.event * (TARGET.time <= 0.1)
    )
    rows = pd.concat([early, TARGET[TARGET.time > 0.1].assign(start=0.1)])
    formula = f"Surv(start, time, event) ~ {TERMS}"
    with pytest.warns(atrl.AtrlWarning, match="several rows a person"):
        atrl.ExternalAdjustment.from_formula(formula, SOURCE, rows, effects=EFFECTS)


def test_strata_that_the_source_lacks_keep_their_own_hazards():
    terms = "drug + smoker + age + strata(sex)"
    results = fit("Cox", SOURCE.drop(columns="sex"), terms=terms, effects={"smoker": 0})
    plain = smf.phreg("time ~ drug + age", TARGET, status=TARGET.event, strata=TARGET.sex).fit()
    np.testing.assert_allclose(results.params[["drug", "age"]], plain.params, rtol=1e-6)
    assert "different strata" not in str(results.summary())


def test_knots_from_the_source_are_doubted():
    with pytest.warns(atrl.AtrlWarning, match="takes its knots or its scale from the source"):
        model(terms="drug + standardize(bmi)", effects={"standardize(bmi)": 0.3})


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"effects": None}, r"a coefficient for each of \['smoker', 'bmi'\]"),
        ({"effects": {"smoker": 0.6}}, r"lacks 'bmi'.*\['smoker', 'bmi'\]"),
        ({"effects": EFFECTS | {"age": 1}}, "has 'age', which is no borrowed"),
        ({"effects": EFFECTS | {"bmi": (1.1, 1.0, 1.2)}}, "For a ratio with a 95% interval"),
        ({"effects": EFFECTS | {"bmi": (0.1, -1)}}, "with its standard error"),
        ({"effects": "source"}, "Without the outcome it has no regression"),
        ({"source": SOURCE.drop(columns="sex")}, "never measured 'sex', write the imputation"),
        ({"source": SOURCE.drop(columns="sex"), "imputation": "sex"}, "Leave out 'sex'"),
        ({"source": WHOLE_SOURCE, "imputation": "ill + drug"}, "Leave out 'ill'"),
        ({"source": WHOLE_SOURCE, "auxiliary": ["ill"]}, "Leave out 'ill'"),
        ({"terms": "smoker + bmi"}, "It needs the exposure at least"),
        ({"terms": "drug + I(bmi / years)", "imputation": "drug"}, "neither sample can compute"),
        ({"source": {"A": SOURCE}}, "takes one source"),
        ({"kind": "Cox", "density_ratio": "age"}, "Leave out density_ratio="),
        ({"kind": "Cox", "imputation": atrl.LinearImputer()}, "who is still at risk"),
        ({"kind": "Cox", "id": "person"}, "has no id="),
        ({"kind": "Cox", "target": TARGET.assign(event=TARGET.event + 1)}, "neither 0 nor 1"),
    ],
)
def test_refusals_name_the_fix(options, message):
    with pytest.raises(atrl.AtrlError, match=message):
        model(**options)


@pytest.mark.parametrize(
    ("check", "message"),
    [
        (lambda r: r.backtest("sex"), "does not borrow"),
        (lambda r: r.validate(WHOLE_TARGET), "does not borrow"),
        (lambda r: r.sensitivity([0, 1], variable="bmi"), "Name the exposure"),
        (lambda r: r.sensitivity([0, 1], along="y", variable="bmi"), "Leave out 'y'"),
        (lambda r: r.sensitivity(effects={"age": [0, 1]}), "just one of"),
        (lambda r: r.sensitivity(), "just one of"),
        (lambda r: atrl.pool_sources({"A": r, "B": r}, heterogeneity="none"), "Stack the sources"),
    ],
)
def test_checks_that_need_the_sources_outcome_say_so(check, message):
    with pytest.raises(atrl.AtrlError, match=message):
        check(fit("linear"))


@pytest.mark.parametrize("outcome", ["y", "Surv(time, event)", "ill"])
def test_the_other_estimators_point_here(outcome):
    with pytest.raises(atrl.DataError, match=r"use atrl\.ExternalAdjustment"):
        atrl.DR.from_formula(f"{outcome} ~ {TERMS}", SOURCE.assign(ill=np.nan), TARGET)
