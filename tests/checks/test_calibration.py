"""Calibration by negative controls, and the deltas that they imply."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from scipy import stats
from scipy.optimize import brentq
from sklearn.linear_model import LinearRegression

import atrl
from tests.samples import BINOMIAL, POISSON, SURVEY, assert_complete, population, reloaded, split

FORMULA = "y ~ x + z"
CONTROLS = ["c0", "c1", "c2", "c3"]


def samples(n=1500, along="y", size=0.0, seed=0, **options):
    """Four controls, whose slopes on `along` differ between the samples by plus or minus `size`."""
    data = population(n, seed, **options).drop(columns=["site", "v", "g"])
    rng = np.random.default_rng(seed + 1)
    for name, sign in zip(CONTROLS, [1, -1, 1, -1], strict=True):
        data[name] = 0.3 * data.y + rng.normal(size=n) + sign * size * data[along] * ~data.source
    return split(data)


def fit(frames, formula=FORMULA, fitting=None, estimator=atrl.DR, **options):
    return estimator.from_formula(formula, *frames, **options).fit(**fitting or {})


@pytest.fixture(scope="module")
def frames():
    return samples(size=0.2)


@pytest.fixture(scope="module")
def plain(frames):
    return fit(frames)


@pytest.fixture(scope="module")
def calibrated(plain):
    return plain.calibrate(CONTROLS)


def stand_in(frames, name, terms="y + z"):
    """Both samples with x made from a control, by statsmodels."""
    source, target = (frame.dropna(subset=name) for frame in frames)
    x, c = (smf.ols(f"{v} ~ {terms}", source).fit() for v in ("x", name))
    scale = np.sqrt(x.ssr / c.ssr)
    return [s.assign(x=x.predict(s) + scale * (s[name] - c.predict(s))) for s in (source, target)]


def test_a_miss_is_that_of_a_literal_stand_in(frames):
    gapped = [frame.assign(c1=frame.c1.mask(frame.index % 9 == 0)) for frame in frames]
    table = fit(gapped, auxiliary=["c0", "c1"]).calibrate("c1").controls.table
    source, target = stand_in(gapped, "c1", "y + z + c0")
    masked = fit([source, target.drop(columns="x")], auxiliary=["c0"])
    expected = masked.params - smf.ols(FORMULA, target).fit().params
    np.testing.assert_allclose(table.difference["c1"], expected, rtol=1e-6)


def test_the_added_variance_and_degrees_of_freedom_follow_their_formulas(plain, calibrated):
    of_source = plain.diagnostics().variance.source
    for term in ("x", "z"):
        e, s = calibrated.controls.table.xs(term, level="term").to_numpy().T

        def excess(tau2, e=e, s=s):
            return np.mean(e**2 / (s**2 + tau2)) - 1

        tau2 = brentq(excess, 0, 1, xtol=1e-15) if excess(0) > 0 else 0
        added = (4 * tau2 + 3 * of_source[term] * plain.nobs_source / 600) / 7
        variance = plain.bse[term] ** 2 + added
        df = 7 * (variance / (added + of_source[term])) ** 2
        ends = stats.t.interval(0.95, df, plain.params[term], np.sqrt(variance))
        np.testing.assert_allclose(calibrated.conf_int().loc[term], ends, rtol=1e-7)
        assert calibrated.f_test(f"{term} = 0.4").pvalue == pytest.approx(
            2 * stats.t.sf(abs(plain.params[term] - 0.4) / np.sqrt(variance), df)
        )
    pd.testing.assert_series_equal(calibrated.params, plain.params)


def test_misses_are_noise_where_invariance_holds():
    tables = [fit(samples(600, seed=seed)).calibrate(CONTROLS).controls.table for seed in range(12)]
    table = pd.concat(tables).xs("x", level="term")
    assert 0.75 < np.sqrt(np.mean((table.difference / table.std_err) ** 2)) < 1.25


@pytest.mark.parametrize(("along", "term", "other"), [("y", "x", None), ("z", "z", "x")])
def test_the_coefficient_that_the_controls_miss_is_widened(along, term, other):
    results = fit(samples(6000, along, 0.25))
    growth = results.calibrate(CONTROLS).bse / results.bse
    assert growth[term] > 3
    assert other is None or growth[other] < growth[term] / 2


def test_margins_and_contrasts_carry_it(frames, calibrated):
    contrast = calibrated.margins("z", at=[0, 1]).differences.iloc[-1]
    assert contrast["std_err"] == pytest.approx(calibrated.bse["z"], rel=1e-6)
    new = pd.DataFrame({"x": [1.0], "z": [0.5]})
    moved = fit(frames, "y ~ x + I(z + 50)").calibrate(CONTROLS)
    errors = [own.get_prediction(new).se_mean for own in (calibrated, moved)]
    np.testing.assert_allclose(*errors, rtol=1e-5)


def test_files_and_tables_carry_it(plain, calibrated, tmp_path, pyplot):
    loaded = reloaded(calibrated, tmp_path)
    pd.testing.assert_frame_equal(loaded.conf_int(), calibrated.conf_int())
    pd.testing.assert_frame_equal(loaded.controls.table, calibrated.controls.table)
    text = " ".join(str(loaded.summary()).split())
    assert "heuristic" in text
    assert "c0; c1; c2; c3" in text
    assert "do not cover" not in text
    both = atrl.compare({"Plain": plain, "Calibrated": loaded})
    pd.testing.assert_series_equal(both.bse["Calibrated"], calibrated.bse, check_names=False)
    labels = loaded.controls.plot(terms="x").axes[0].get_yticklabels()
    assert [label.get_text() for label in labels] == CONTROLS


CASES = {
    "IW": {"estimator": atrl.IW},
    "IMP": {"estimator": atrl.IMP},
    "logistic": {"outcome": "binary", "family": BINOMIAL},
    "counts": {"outcome": "count", "family": POISSON},
    "Cox": {"outcome": "binary", "formula": "Surv(w, y) ~ x + z"},
    "binary x": {"formula": "y ~ b + z"},
    "levels": {"formula": "y ~ c + z"},
    "several x": {"formula": "y ~ x + b + x2 + z"},
    "interaction": {"formula": "y ~ x * z + I(x**2)"},
    "survey": {"source_design": SURVEY, "target_design": SURVEY},
    "bootstrap": {"fitting": {"cov_type": "bootstrap", "n_boot": 100, "rng": 0}},
    "automatic": {"imputation": atrl.AutoImputer(), "auxiliary": ["c0"]},
    "learner": {
        "imputation": atrl.LearnedImputer(LinearRegression()),
        "fitting": {"rng": 0, "n_folds": 2, "n_repeats": 2},
    },
}


@pytest.mark.parametrize("case", CASES)
def test_every_kind_of_fit_answers_to_its_controls(case):
    options = dict(CASES[case])
    outcome = options.pop("outcome", "normal")
    added = []
    for size in (0, 0.5):
        results = fit(samples(1200, size=size, outcome=outcome), **options)
        controls = results.calibrate(CONTROLS).controls
        assert_complete(controls)
        assert len(controls.table) == 4 * len(results.params)
        added.append(controls.added_sd.drop(["Intercept", "z"], errors="ignore").sum())
    assert added[1] > 1.5 * added[0]


def test_sound_controls_do_not_miss_an_absolute_risk():
    """The target's own events all but fix its mean risk, whatever is borrowed."""
    results = fit(samples(1200, size=0, outcome="binary"), "Surv(w, y) ~ x + z")
    plain, wide = (
        own.margins("z", [0], time=2).means.std_err.item()
        for own in (results, results.calibrate(CONTROLS))
    )
    assert plain < wide < 1.2 * plain


def test_a_two_valued_control_can_stand_in_for_levels(frames):
    flags = [frame.assign(c0=np.where(frame.c0 > 0, "high", "low")) for frame in frames]
    miss = fit(flags, "y ~ b + z").calibrate("c0").controls.table.loc["c0", "b"]
    assert abs(miss.difference) > 1.5 * miss.std_err


def test_ids_design_columns_and_columns_without_overlap_are_not_controls(frames):
    marked = [
        frame.assign(id=frame.index + 5000 * k, year=2000 + k + frame.index % 2 / 4)
        for k, frame in enumerate(frames)
    ]
    results = fit(marked, source_design=SURVEY)
    assert list(results.calibrate().controls.table.index.unique("control")) == CONTROLS
    refused = {"id": "an id", "psu": "design", "year": "overlap", "z": "in the regression"}
    for name, why in (refused | {"x2": "both samples"}).items():
        with pytest.raises(atrl.DataError, match=why):
            results.calibrate([name, "c0"])


@pytest.mark.parametrize("summarised", [False, True])
def test_without_a_control_it_rests_on_the_prior(frames, summarised, tmp_path):
    source, target = frames[0], frames[1][["y", "z"]]
    if summarised:
        target = atrl.TargetSummary.from_formula(FORMULA, target, unmeasured="x")
    results = fit([source, target])
    with pytest.warns(atrl.AtrlWarning, match="rests on the prior alone"):
        calibrated = reloaded(results.calibrate(), tmp_path)
    assert "prior alone" in " ".join(str(calibrated.controls).split())
    prior = results.diagnostics().variance.source["x"] * len(source) / 600
    assert calibrated.bse["x"] ** 2 == pytest.approx(results.bse["x"] ** 2 + prior)


def test_what_cannot_be_calibrated_is_refused(frames, plain, calibrated, tmp_path):
    source, target = frames
    several = fit([{k: source[k::3] for k in range(3)}, target])
    for call, message in [
        (several.calibrate, "one source"),
        (calibrated.calibrate, "already"),
        (reloaded(plain, tmp_path).calibrate, "rows"),
        (lambda: plain.controls, "calibrate"),
        (lambda: plain.calibrate(1.5), "name of a column"),
        (lambda: atrl.pool_imputations([calibrated, calibrated]), "calibrated"),
        (lambda: atrl.pool_sources({"a": calibrated, "b": plain, "c": plain}), "calibrated"),
    ]:
        with pytest.raises(atrl.AtrlError, match=message):
            call()


def band(figure):
    """The ends of the shaded range of deltas."""
    (ax,) = figure.axes
    (patch,) = ax.patches
    corners = (patch.get_transform() - ax.transData).transform(patch.get_path().vertices)
    return corners[:, 0].min(), corners[:, 0].max()


@pytest.mark.parametrize("along", ["y", "z"])
def test_the_controls_deltas_are_differences_of_slopes(frames, calibrated, along, pyplot):
    sensitivity = calibrated.sensitivity([-0.3, 0.3], along=along)
    slopes = [
        [smf.ols("x ~ y + z", s).fit().params[along] for s in stand_in(frames, c)] for c in CONTROLS
    ]
    deltas = np.diff(slopes).ravel()
    np.testing.assert_allclose(sensitivity.implied.delta, deltas, rtol=1e-6)
    largest = np.abs(deltas).max()
    np.testing.assert_allclose(band(sensitivity.plot(terms="x")), [-largest, largest], rtol=1e-6)


def test_the_plot_shows_a_backtests_deltas_in_the_same_units(plain, pyplot):
    sensitivity = plain.sensitivity([-0.3, 0.3], along="z")
    backtest = plain.backtest("psu", along="z")
    ends = band(sensitivity.plot(terms="x", backtest=backtest))
    np.testing.assert_allclose(ends, backtest.deltas.delta.agg(["min", "max"]), rtol=1e-6)
    with pytest.raises(atrl.AtrlError, match="same along="):
        sensitivity.plot(backtest=plain.backtest("psu"))
