"""Files that are not the cohort which the call says they are, and the remedy of each message."""

import warnings
from functools import partial

import numpy as np
import pandas as pd
import polars as pl
import pytest
import statsmodels.formula.api as smf

import atrl
from tests.samples import BINOMIAL, POISSON, assert_same

COX = "Surv(time, event) ~ x + z + a"
ROWS = "Surv(start, stop, event) ~ x + z + a"
RATES = {"formula": "event ~ x + z + a", "family": POISSON, "exposure": "time"}
LOGISTIC = {"formula": "event ~ x + z + a", "family": BINOMIAL}
SAMPLED = atrl.Subsample("x", probability="chance")


def cohort(seed, n=1000, rate=0.1):
    rng = np.random.default_rng(seed)
    z = rng.normal(size=n)
    x = 0.4 * z + rng.normal(size=n)
    a = rng.integers(2, size=n)
    onset = rng.exponential(size=n) / (rate * np.exp(0.5 * x + 0.3 * z - 0.45 * a))
    lost = np.minimum(rng.uniform(2, 20, n), 10)
    columns = {"x": x, "z": z, "a": a, "time": np.minimum(onset, lost), "event": 1 * (onset < lost)}
    return pd.DataFrame(columns | {"age": rng.integers(400, 800, n) / 10, "u": rng.random(n)})


SOURCE, TARGET = cohort(1), cohort(2).drop(columns="x")


def model(source=SOURCE, target=TARGET, formula=COX, kind=atrl.DR, **options):
    return kind.from_formula(formula, source, target, **options)


def both(**columns):
    return SOURCE.assign(**columns), TARGET.assign(**columns)


def said(results):
    return " ".join(str(results.summary()).split())


def case_cohort(n=6000, chance=0.1):
    people = cohort(3, n, rate=0.01)
    people["chance"] = np.where(people.event == 1, 1, chance)
    return people.assign(x=people.x.where(people.u < people.chance))


@pytest.mark.parametrize("options", [{}, RATES, LOGISTIC, {"formula": "event ~ x + z"}])
@pytest.mark.parametrize("failed", [0, 0.05, 0.5])
def test_the_sampled_rows_do_not_pass_for_the_cohort(options, failed):
    rows = case_cohort().dropna()
    rows["x"] = rows.x.mask(np.arange(len(rows)) % 20 < 20 * failed)
    with pytest.raises(atrl.DataError, match="imply a cohort of about"):
        model(None, rows, subsample=SAMPLED, **options)


@pytest.mark.parametrize("failed", [0, 1])
def test_the_sampled_rows_may_be_weighted_instead(failed):
    whole = model(None, case_cohort(), subsample=SAMPLED).fit()
    rows = case_cohort().dropna().eval("w = 1 / chance")
    rows["x"] = rows.x.mask(np.arange(len(rows)) % 20 < failed)
    design = atrl.SurveyDesign(weights="w")
    weighted = model(None, rows, subsample=atrl.Subsample("x"), target_design=design).fit()
    assert abs(weighted.params.x - whole.params.x) < 0.6 * whole.bse.x


def test_chances_that_are_only_proportional_are_doubted_and_kept():
    people = case_cohort()
    with pytest.warns(atrl.AtrlWarning, match="imply a cohort"):
        halved = model(None, people.eval("chance = chance / 2"), subsample=SAMPLED)
    assert_same(halved.fit(), model(None, people, subsample=SAMPLED).fit())


@pytest.mark.parametrize("options", [{}, RATES, {"subset": "time > 0"}])
@pytest.mark.parametrize("blank", [np.nan, 0])
@pytest.mark.parametrize("role", ["source", "target"])
def test_times_left_blank_for_the_censored(options, blank, role):
    frame = {"source": SOURCE, "target": TARGET}[role]
    frame = frame.assign(time=frame.time.where(frame.event == 1, blank))
    with pytest.raises(atrl.DataError, match=f"{role} loses 100% .* Give 'time' for everyone"):
        model(**{role: frame}, **options)


def test_other_losses_that_take_one_outcome():
    with pytest.raises(atrl.DataError, match="only cases would be analysed"):
        model(target=TARGET.assign(event=TARGET.event.replace(0, np.nan)))
    with pytest.raises(atrl.DataError, match="100% of the censored rows .* no value of 'z'"):
        target = pl.from_pandas(TARGET.assign(z=TARGET.z.where(TARGET.event == 1)))
        model(target=target, unmeasured="x")
    with pytest.raises(atrl.DataError, match="source 'B' loses 100% of the events"):
        model({"A": SOURCE, "B": cohort(4).assign(time=lambda d: d.time.mask(d.event == 1))})
    with pytest.warns(atrl.AtrlWarning, match="of the censored rows of 'event' but 0%"):
        model(target=TARGET.assign(time=TARGET.time.mask((TARGET.time == 10) & (TARGET.u < 0.7))))


def test_files_of_cases():
    with pytest.raises(atrl.DataError, match="100% of the censored rows .* no value of 'x'"):
        model(SOURCE.assign(x=SOURCE.x.where(SOURCE.event == 1)))
    model(SOURCE.assign(x=SOURCE.x.where((SOURCE.event == 1) | (SOURCE.u < 0.6)))).fit()
    with pytest.warns(atrl.AtrlWarning, match="Every used row of the target has the event"):
        model(target=TARGET[TARGET.event == 1], kind=atrl.IMP)
    with pytest.raises(atrl.DataError, match="only cases would be analysed"):
        model(*both(event=lambda d: d.event.replace(0, np.nan)), **LOGISTIC)
    counts = both(event=lambda d: np.floor(5 * d.u).replace(0, np.nan))
    with pytest.warns(atrl.AtrlWarning, match="never 0"):
        model(*counts, **RATES)


@pytest.mark.parametrize(
    "options",
    [
        RATES,
        {"formula": "event ~ x + z + offset(np.log(time / 1000))", "family": POISSON},
        {"formula": "Surv(age, age + time, event) ~ x + z"},
    ],
)
def test_people_with_no_time_at_risk_are_left_out_and_counted(options):
    frames = both(time=lambda d: d.time.mask((d.u < 0.03) & (d.event == 0), 0))
    results = model(*frames, **options).fit()
    assert_same(results, model(*(d[d.time > 0] for d in frames), **options).fit())
    assert f"Left out {(frames[1].time == 0).sum()} target rows with no event" in said(results)
    frames = both(time=lambda d: d.time.mask(d.u < 0.03, 0))
    with pytest.raises(atrl.DataError, match="events with no time at risk|is not after"):
        model(*frames, **options)
    model(*(d.assign(time=d.time.clip(0.5 / 365)) for d in frames), **options).fit()


def test_no_chance_of_being_measured_is_harmless_only_outside_every_risk_set():
    people = case_cohort().assign(centre=lambda d: 1 * ((d.u > 0.9) & (d.event == 0)))
    people["chance"] = people.chance.mask(people.centre == 1, 0)
    options = {"subsample": SAMPLED, "formula": f"{COX} + strata(centre)"}
    results = model(None, people, **options).fit()
    assert_same(results, model(None, people[people.chance > 0], **options).fit())
    assert "with no chance of being measured" in said(results)
    for others in ({}, LOGISTIC):
        with pytest.raises(atrl.DataError, match='subset="chance > 0"'):
            model(None, people, subsample=SAMPLED, **others)
        model(None, people, subsample=SAMPLED, subset="chance > 0", **others).fit()


def episodes(people, step, origin=0):
    count = np.ceil(people.time / step).astype(int)
    rows = people.assign(id=people.index, origin=origin).loc[people.index.repeat(count)]
    k = rows.groupby("id").cumcount()
    start, stop = k * step, np.minimum((k + 1) * step, rows.time)
    event = rows.event * (stop == rows.time)
    rows = rows.assign(start=rows.origin + start, stop=rows.origin + stop, event=event)
    return rows.drop(columns="time").sample(frac=1, random_state=0)


@pytest.mark.parametrize("steps", [(5, 1), (2, 3), (20, 2), (2, 20)])
@pytest.mark.parametrize("known", ["id", "covariates", "nothing"])
def test_rows_that_are_cut_differently(steps, known):
    def frames(steps):
        origin = (lambda d: d.age) if known != "nothing" else 0
        cut = [episodes(d, step, origin) for d, step in zip((SOURCE, TARGET), steps, strict=True)]
        if known != "covariates":
            cut = [d.assign(z=d.z.round(), x=d.get("x", d.z).round()) for d in cut]
        kept = ["start", "stop", "event", "x", "z", "a", *["id"] * (known == "id")]
        return (d.filter(kept) for d in cut)

    all_at_zero = known == "nothing" and 20 in steps
    told = partial(pytest.raises, atrl.DataError) if all_at_zero else pytest.warns
    with told(match="several rows a person, cut more finely"):
        model(*frames(steps), ROWS, unmeasured="x")
    model(*frames([min(steps)] * 2), ROWS, unmeasured="x")


def test_rows_of_person_time_that_are_cut_differently():
    def cut(steps):
        frames = zip((SOURCE, TARGET), steps, strict=True)
        return [episodes(d, step).eval("time = stop - start") for d, step in frames]

    for steps in ((5, 2), (2, 20)):
        with pytest.warns(atrl.AtrlWarning, match="several rows a person.* into one row"):
            model(*cut(steps), **RATES)
    model(*cut((2, 2)), **RATES)


def test_entry_at_whole_ages_is_not_taken_for_cut_rows():
    frames = both(start=lambda d: d.age.round(), stop=lambda d: d.start + np.ceil(d.time))
    model(frames[0].assign(stop=lambda d: np.minimum(d.stop, d.start + 5)), frames[1], ROWS)


def test_thin_strata_of_a_case_cohort_sample():
    people = case_cohort().assign(centre=lambda d: d.index % 60, region=lambda d: d.index % 6)
    for spec in (SAMPLED, atrl.Subsample("x")):
        with pytest.warns(atrl.AtrlWarning, match="strata of 'centre' are too thin"):
            model(None, people, f"{COX} + strata(centre)", subsample=spec)
        model(None, people, f"{COX} + strata(region)", subsample=spec).fit()
    model(*both(centre=lambda d: d.index % 100), f"{COX} + strata(centre)")  # all weigh alike


@pytest.mark.parametrize(
    "term",
    [
        "a:np.log(time)",
        "a:I(time > 5)",
        "I(x * time)",
        "bs(time, df=4)",
        "C(event)",
        "strata(time > 5)",
        "strata(event)",
        "offset(np.log(time))",
        "days",
        "a:late",
        "product",
        "strata(late)",
        "strata(status)",
        "offset(log_time)",
    ],
)
def test_the_outcome_on_the_right(term):
    frames = both(
        days=lambda d: 365 * d.time,
        late=lambda d: d.time > 5,
        product=lambda d: d.a * np.log(d.time),
        status=lambda d: d.event.map({0: "alive", 1: "dead"}),
        log_time=lambda d: np.log(d.time),
    )
    with pytest.raises(atrl.DataError, match="the outcome"):
        model(*frames, f"{COX} + {term}")


@pytest.mark.parametrize("times", ["age, age + time", "age, last", "last - age", "age + time"])
def test_the_origin_of_time_may_be_a_covariate_but_not_its_end(times):
    frames = both(last=lambda d: d.age + d.time)
    model(*frames, f"Surv({times}, event) ~ x + age")
    with pytest.raises(atrl.DataError, match="part of the outcome"):
        end = "last" if "last" in times else "time"
        model(*frames, f"Surv({times}, event) ~ x + age + a:np.log({end})")


def test_a_time_varying_effect_needs_rows_that_are_cut_for_it():
    frames = [episodes(d, 5) for d in (SOURCE, TARGET)]
    by_start, by_stop = (
        model(*frames, f"{ROWS} + {term}").fit()
        for term in ("I(a * (start >= 5))", "I(a * (stop > 5))")
    )
    assert_same(by_start, by_stop, names=False)
    assert abs(by_start.params.a + 0.45) < 2 * by_start.bse.a
    model(*frames, f"{ROWS} + a:I(start >= 5)").fit()
    with pytest.raises(atrl.DataError, match="part of the outcome"):
        model(*frames, f"{ROWS} + a:np.log(stop)")


def test_person_time_belongs_in_the_exposure_of_a_poisson_model():
    with pytest.raises(atrl.DataError, match="family=sm.families.Poisson"):
        model(formula="event ~ x + z", exposure="time")
    with pytest.warns(atrl.AtrlWarning, match=r"write offset\(np.log\(time\)\)"):
        kept = model(**LOGISTIC, exposure="time").fit()
    written = model(formula="event ~ x + z + a + offset(np.log(time))", family=BINOMIAL)
    assert_same(kept, written.fit())
    with pytest.warns(atrl.AtrlWarning, match="both the person-time and a covariate"):
        model(**RATES | {"formula": "event ~ x + a * np.log(time)"})
    with pytest.raises(atrl.DataError, match="A person-time must be above 0"):
        model(**RATES).fit().predict(SOURCE.assign(time=0))


def test_any_outcome_on_the_right():
    with pytest.raises(atrl.DataError, match="'time', which is the outcome"):
        model(formula="np.log(time) ~ x + a:time")
    model(formula="I(time - z) ~ x + z")


def test_results_in_other_units_are_doubted_when_pooled():
    fits = {seed: model(cohort(seed)).fit() for seed in (4, 5, 6)}
    atrl.pool_sources(fits)
    with pytest.warns(atrl.AtrlWarning, match="may hold 'x' in different units"):
        pooled = atrl.pool_sources(fits | {6: model(cohort(6).eval("x = 18 * x")).fit()})
    assert "different units" in said(pooled)


@pytest.mark.parametrize("convert", ["38.67 * x", "x / 10", "2.2 * x", "1.8 * x + 32", "x - 5"])
def test_a_source_in_other_units(convert):
    first, second, third = (cohort(seed).eval("x = x + 5") for seed in (4, 5, 6))
    other = third.eval(f"x = {convert}")
    with pytest.warns(atrl.AtrlWarning, match="source 'C' seem to hold 'x' in different units"):
        model({"A": first, "B": second, "C": other}, **LOGISTIC)
    partly = first.assign(x=first.x.where(first.u < 0.3))
    with pytest.warns(atrl.AtrlWarning, match="measured subsample seem to hold 'x'"):
        model(other, partly, subsample=atrl.Subsample("x"))
    model({"A": first, "B": second, "C": third}, **LOGISTIC)


@pytest.mark.parametrize("centres", [("ABC", "DEF"), ("AB", "BCD"), ([1, 2, 3], [7])])
def test_each_study_has_its_own_centres(centres):
    source, target = (
        d.assign(centre=np.resize(list(own), len(d)))
        for d, own in zip((SOURCE, TARGET), centres, strict=True)
    )
    formula = f"{COX} + strata(centre)"
    results = model(source, target, formula).fit()
    assert results.nobs_source == len(source)
    unstratified = model().fit()  # the centres are alike
    assert (abs(results.params - unstratified.params) < 0.3 * results.bse).all()
    assert "different strata of 'centre'" in said(results)
    assert str(results.diagnostics())
    sources = {"A": source, "B": cohort(4).assign(centre=target.centre)}
    assert model(sources, target, formula).fit(heterogeneity="none").nobs_source == 2000


def test_own_centres_keep_their_own_baseline_hazards():
    source = SOURCE.assign(centre=SOURCE.index % 3)
    target = SOURCE.assign(centre=3 + SOURCE.index % 2)
    formula = f"{COX} + strata(centre)"
    with warnings.catch_warnings(action="ignore", category=atrl.AtrlWarning):  # the same people
        ours = model(source, target, formula, atrl.IW, unmeasured="x").fit()
    theirs = smf.phreg("time ~ x + z + a", source, status=source.event, strata=source.centre)
    np.testing.assert_allclose(ours.params, theirs.fit().params, rtol=1e-6)


@pytest.mark.parametrize("dtype", ["float64", "float32"])
@pytest.mark.parametrize("times", ["stop", "start, stop"])
def test_times_that_are_equal_but_for_rounding(dtype, times):
    exact = both(stop=lambda d: np.ceil(2 * d.time) / 2, start=lambda d: d.stop.gt(3) * d.a * 2.5)

    def subtracted(d, name):
        return (d.age + d[name]).astype(dtype) - d.age.astype(dtype)

    rounded = [d.assign(start=subtracted(d, "start"), stop=subtracted(d, "stop")) for d in exact]
    ours, theirs = (model(*f, f"Surv({times}, event) ~ x + z").fit() for f in (rounded, exact))
    assert_same(ours, theirs, 1e-4)
    assert "rounding" in said(ours) and "rounding" not in said(theirs)


@pytest.mark.parametrize("options", [{}, RATES])
def test_copies_of_the_outcome_are_neither_auxiliaries_nor_controls(options):
    copies = {
        "days": lambda d: d.time * 365.25,
        "status": lambda d: np.where(d.event == 1, "dead", "alive"),
        "died_on": lambda d: (d.time * 12).where(d.u < 0.9),
    }
    results = model(*both(**copies), auxiliary="auto", **options).fit()
    assert_same(results, model(auxiliary="auto", **options).fit())
    assert said(results).count("a copy of the outcome") == 1
    with pytest.raises(atrl.AtrlError, match="a copy of the outcome"):
        results.calibrate(["days"])


def test_a_table_does_not_pass_for_people():
    people = TARGET.assign(z=TARGET.z.clip(-2, 2).round())
    table = people.groupby(["event", "z", "a"], as_index=False).size()
    with pytest.warns(atrl.AtrlWarning, match="counts 'size' are not used"):
        model(target=table, **LOGISTIC)
    counted = model(target=table, target_design=atrl.SurveyDesign(frequency="size"), **LOGISTIC)
    assert_same(counted.fit(), model(target=people.assign(size=people.a + 1), **LOGISTIC).fit())
