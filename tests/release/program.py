"""A user's program, through public names alone. Its numbers are frozen in numbers.json."""

import warnings
from functools import cache

import numpy as np
import statsmodels.api as sm
from sklearn.linear_model import LinearRegression, LogisticRegression

import atrl

DATA = atrl.datasets.load_nhanes().dropna().reset_index(drop=True).head(1600)
DATA = DATA.assign(
    weight=1 + DATA.index % 5,
    stratum=DATA.index % 7,
    psu=DATA.index // 7 % 3,
    adult=DATA.age >= 25,
    lonely=np.where(DATA.index < 20, 9, DATA.index % 7),
    few=np.where(DATA.index < 20, 0, DATA.index // 7 % 3),
)
SOURCE = DATA[DATA.active == 1]
TARGET = DATA[DATA.active == 0]
LINEAR = "bmi ~ hba1c + age + sex"
SURVEY = atrl.SurveyDesign("weight", "stratum", "psu")
CASES = {}


def case(function):
    CASES[function.__name__] = function
    return function


def run(name):
    """Give a case's numbers as one list. Later releases may warn where this one did not."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", atrl.AtrlWarning)
        parts = CASES[name]()
    return np.concatenate([np.ravel(np.asarray(part, dtype=float)) for part in parts]).tolist()


def model(formula=LINEAR, estimator=atrl.DR, unmeasured="hba1c", **options):
    return estimator.from_formula(formula, SOURCE, TARGET, unmeasured=unmeasured, **options)


def table(results):
    return [results.params, results.bse, results.pvalues, results.conf_int(), results.df_resid]


def add_fit(name, fitting=None, **options):
    CASES[name] = lambda: table(model(**options).fit(**(fitting or {})))


for estimator in (atrl.IW, atrl.IMP, atrl.DR):
    name = estimator.__name__
    add_fit(name, estimator=estimator)
    add_fit(
        f"{name} bootstrap", {"cov_type": "bootstrap", "n_boot": 30, "rng": 1}, estimator=estimator
    )
    add_fit(f"{name} survey", estimator=estimator, source_design=SURVEY, target_design=SURVEY)
    for family in (sm.families.Binomial(), sm.families.Poisson()):
        add_fit(
            f"{name} {type(family).__name__}",
            formula="diabetes ~ hdl + age + sex",
            estimator=estimator,
            unmeasured="hdl",
            family=family,
        )
for lonely in ("remove", "certainty", "adjust", "average"):
    design = atrl.SurveyDesign("weight", "lonely", "few", lonely_psu=lonely)
    add_fit(f"lonely {lonely}", target_design=design)
add_fit("domain", target_design=atrl.SurveyDesign("weight", "stratum", "psu", "adult"))
add_fit("clusters", source_design=atrl.SurveyDesign(psu="stratum"))
add_fit("Rao-Wu", {"cov_type": "bootstrap", "n_boot": 30, "rng": 1}, source_design=SURVEY)
add_fit("t", {"df_resid": 12})
add_fit("tilting", density_ratio=atrl.TiltingRatio("bmi + age + I(age**2) + sex + waist"))
add_fit("penalty", density_ratio=atrl.TiltingRatio(penalty="auto"), auxiliary=["hdl"])
add_fit("logistic ratio", density_ratio=atrl.LogisticRatio())
add_fit("variance", imputation=atrl.LinearImputer("hba1c ~ bmi + age + sex", variance="age"))
add_fit("auto", imputation=atrl.AutoImputer())
add_fit("interaction", formula="bmi ~ hba1c * sex + center(age)")
add_fit("square", formula="bmi ~ hba1c + I(hba1c**2) + bs(age, df=4)")
add_fit("spline", formula="bmi ~ cr(hdl, df=3, constraints='center') + age", unmeasured="hdl")
add_fit(
    "log",
    formula="sbp ~ lead + np.log(lead) + age",
    unmeasured="lead",
    imputation="np.log(lead) ~ sbp + age",
)
add_fit(
    "levels", formula="bmi ~ race + age", unmeasured="race", imputation=atrl.CategoricalImputer()
)
add_fit("mixed", formula="bmi ~ smoker + hdl + hba1c + age", unmeasured=["smoker", "hdl", "hba1c"])
add_fit(
    "learned imputer", {"rng": 2}, imputation=atrl.LearnedImputer(LinearRegression(), anchor=False)
)
add_fit(
    "learned variance",
    {"rng": 2, "n_folds": 3, "n_repeats": 2},
    imputation=atrl.LearnedImputer(LinearRegression(), variance=LinearRegression(), anchor=False),
)
EXACT = LogisticRegression(C=1e8, solver="newton-cholesky", tol=1e-10)
add_fit("learned ratio", {"rng": 2}, density_ratio=atrl.LearnedRatio(EXACT, clip=2, anchor=False))
add_fit(
    "learned levels",
    {"rng": 2},
    formula="bmi ~ smoker + age",
    unmeasured="smoker",
    imputation=atrl.LearnedImputer(EXACT, anchor=False),
)


@case
def matrices():
    exog = sm.add_constant(DATA[["hba1c", "age"]])
    exog = exog.assign(hba1c=exog.hba1c.where(DATA.active == 1))
    return table(atrl.DR(DATA.bmi, exog, DATA.active == 1).fit())


@case
def target_summary():
    summary = atrl.TargetSummary.from_formula(
        LINEAR, TARGET, unmeasured="hba1c", target_design=SURVEY, min_cell=5
    )
    return [summary.nobs, *table(atrl.DR.from_formula(LINEAR, SOURCE, summary).fit())]


@case
def after_the_fit():
    results = model().fit()
    return [
        results.predict(TARGET.head()),
        results.weights.head(),
        results.density_ratio_params,
        results.imputation_params,
        results.cov_params(),
        results.t_test("hba1c = 1").pvalue,
        results.wald_test("hba1c = 0, age = 0").statistic,
        results.f_test("hba1c = 0, age = 0").pvalue,
        results.wald_test_terms().table,
        [results.nobs, results.nobs_source, results.nobs_target],
        atrl.compare([results, model(estimator=atrl.IW).fit()]).summary_frame(),
    ]


@case
def diagnostics():
    check = model(source_design=SURVEY).fit().diagnostics()
    return [
        check.ess,
        check.weight_shares,
        check.outside_range,
        check.balance[["before", "after"]],
        check.tests[["statistic", "terms_tested", "pvalue"]],
        check.variance,
    ]


@case
def sensitivity():
    check = model().fit().sensitivity([-0.05, 0, 0.05], variance_ratio=1.3)
    levels = model("bmi ~ smoker + age", atrl.IW, "smoker").fit().sensitivity([0.02], along="age")
    return [check.params, check.bse, check.tipping_point("hba1c"), levels.params, levels.bse]


@case
def backtest():
    check = model(source_design=SURVEY).fit().backtest(["smoker", "race"])
    return [check.table, check.deltas, check.between_sd, check.widened_conf_int()]


@case
def calibrate():
    calibrated = model(source_design=SURVEY).fit().calibrate(["hdl", "race", "smoker"])
    deltas = calibrated.sensitivity([0], along="age").implied
    return [*table(calibrated), calibrated.controls.table, deltas]


@case
def validate():
    results = model("bmi ~ hba1c + smoker + age", unmeasured=["hba1c", "smoker"]).fit()
    check = results.validate(TARGET, design=SURVEY)
    return [check.nobs, check.tests, check.deltas.fillna(0)]


@case
def simulation():
    study = atrl.simulation.run_study("II", size=600, n_draws=3, rng=0)
    return [atrl.simulation.true_params("IV"), study]


TIMED = DATA.assign(years=1 + DATA.index % 17 / 2 + DATA.bmi / 100, start=DATA.index % 3 / 4)
TIMED = TIMED.assign(died=1 * (TIMED.sbp > 135))
PARTLY = TARGET.assign(hba1c=TARGET.hba1c.where(TARGET.index % 3 == 0), chance=1 / 3)
SITES = {k: SOURCE[k::4] for k in range(4)}

add_fit("listed auxiliaries", auxiliary=["waist", "race"])
add_fit("automatic auxiliaries", auxiliary="auto")
add_fit("jackknife", {"cov_type": "jackknife"}, source_design=SURVEY, target_design=SURVEY)


LINEARLY = atrl.LinearImputer()


def timed(formula, estimator=atrl.DR, **options):
    frames = TIMED[TIMED.active == 1], TIMED[TIMED.active == 0]
    return estimator.from_formula(formula, *frames, unmeasured="hba1c", **options).fit()


def several(heterogeneity="random"):
    model = atrl.DR.from_formula(LINEAR, SITES, TARGET, unmeasured="hba1c")
    return model.fit(heterogeneity=heterogeneity)


def with_subsample(borrow="adaptive", source=SOURCE):
    spec = atrl.Subsample("hba1c", probability="chance", borrow=borrow)
    return atrl.DR.from_formula(LINEAR, source, PARTLY, subsample=spec).fit()


def imputations():
    targets = (TARGET.assign(age=TARGET.age + TARGET.index % k) for k in (2, 3, 5, 7))
    fits = [atrl.DR.from_formula(LINEAR, SOURCE, t, unmeasured="hba1c").fit() for t in targets]
    return atrl.pool_imputations(fits)


@case
def cox():
    formula = "Surv(start, years, died) ~ hba1c + age + strata(sex)"
    fits = [timed(formula, estimator) for estimator in (atrl.IW, atrl.IMP, atrl.DR)]
    return [
        *(part for fit in fits for part in table(fit)),
        fits[2].diagnostics().proportional_hazards,
    ]


@case
def cox_as_before_the_compatible_imputation():
    formula = "Surv(start, years, died) ~ hba1c + age + strata(sex)"
    return [*table(timed(formula, atrl.IW)), *table(timed(formula, atrl.IMP, imputation=LINEARLY))]


@case
def rates_as_before_the_compatible_imputation():
    options = {"family": sm.families.Poisson(), "exposure": "years", "imputation": LINEARLY}
    return table(timed("died ~ hba1c + age", **options))


def with_competing_event():
    options = {"ties": "efron", "competing": "(died == 0) & (smoker == 1) & (years < 8)"}
    return timed("Surv(years, died) ~ hba1c + age + sex", **options)


@case
def risks():
    results = with_competing_event()
    return [
        *table(results),
        results.margins("sex", time=5).differences,
        results.risk_curves("hba1c", [5, 7], [2, 5]).table,
        results.get_prediction(TIMED.head(2), time=5).summary_frame(),
    ]


@case
def rates():
    return table(timed("died ~ hba1c + age", family=sm.families.Poisson(), exposure="years"))


@case
def sources():
    results = several()
    each = results.sources
    return [
        *table(results),
        *table(several("none")),
        each.weights,
        each.tests,
        each.leave_one_out(),
    ]


@case
def subsample():
    fits = [with_subsample(source=None), with_subsample(), with_subsample("full")]
    return [*(part for fit in fits for part in table(fit)), fits[1].components().params]


@case
def rubins_rules():
    results = imputations()
    return [*table(results), results.frac_miss_info, results.f_test("age = 0, hba1c = 0").pvalue]


@case
def replicate_weights():
    weights = {f"r{k}": DATA.weight * (DATA.index % 10 != k) / 0.9 for k in range(10)}
    design = atrl.SurveyDesign("weight", replicate_weights=list(weights), replicate_method="JK1")
    finite = atrl.SurveyDesign("weight", "stratum", "psu", fpc="psus")
    frames = SOURCE.assign(**weights), TARGET.assign(psus=12)
    options = {"unmeasured": "hba1c", "source_design": design, "target_design": finite}
    return table(atrl.DR.from_formula(LINEAR, *frames, **options).fit())


@case
def margins_and_curves():
    results = timed("died ~ hba1c + age + sex", family=sm.families.Binomial())
    margins = results.margins("hba1c", at=[5, 7], by="sex")
    return [
        margins.means,
        margins.differences,
        margins.ratios,
        results.get_margeff().summary_frame(),
        results.dose_response("hba1c", at=[5, 7], reference=6).table,
        results.get_prediction(SOURCE.head(3)).summary_frame(),
        results.baselines().params.fillna(0),
    ]


@case
def e_values_and_table_one():
    results = timed("died ~ hba1c + age + sex", family=sm.families.Binomial())
    columns = ["target", "target_n", "target_median", "difference"]
    table = results.table_one(["age", "lead"], by="sex").table[columns]
    return [results.e_values(), results.e_values(rare=True), table]


def adjusted_externally():
    frames = SOURCE.drop(columns="diabetes"), TARGET.drop(columns=["bmi", "smoker"])
    return atrl.ExternalAdjustment.from_formula(
        "diabetes ~ sex + bmi + smoker + age",
        *frames,
        family=sm.families.Binomial(),
        effects={"bmi": (0.07, 0.01), "smoker": 0.2},
    ).fit()


@case
def external_adjustment():
    results = adjusted_externally()
    return [results.params, results.bse, results.sensitivity(effects={"bmi": [0, 0.1]}).params]


@cache
def returned_objects():
    """Give one of each object whose members are public although its class is not."""
    results = model().fit()
    return {
        "Summary": results.summary(),
        "Comparison": atrl.compare([results]),
        "Diagnostics": results.diagnostics(),
        "Sensitivity": results.sensitivity([0]),
        "Controls": results.calibrate("hdl").controls,
        "Backtest": results.backtest(["smoker", "race"]),
        "Validation": results.validate(TARGET),
        "Sources": several().sources,
        "SeveralDiagnostics": several().diagnostics(),
        "Margins": results.margins("sex"),
        "MarginalEffects": results.get_margeff(),
        "DoseResponse": results.dose_response("hba1c"),
        "Prediction": results.get_prediction(SOURCE),
        "RiskCurves": with_competing_event().risk_curves("sex", times=[5]),
        "TableOne": results.table_one(),
    }
