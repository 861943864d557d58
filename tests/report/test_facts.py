"""A summary's events and person-time."""

import csv
import io

import numpy as np
import pytest

import atrl
from tests.samples import BINOMIAL, POISSON, SURVEY, population, reloaded, samples


def facts(results):
    rows = csv.reader(io.StringIO(results.summary().tables[0].as_csv()))
    counts = ((title, text) for title, text in rows if "events" in title or "time" in title)
    return {title: float(text.replace(",", "").rstrip("%")) for title, text in counts}


def test_a_logistic_summary_counts_events():
    source, target = samples(outcome="binary")
    target.loc[:9, "z"] = np.nan
    model = atrl.DR.from_formula("y ~ x + z", source, target, family=BINOMIAL, target_design=SURVEY)
    used = target.dropna()
    assert facts(model.fit()) == {
        "Source events": source.y.sum(),
        "Target events": used.y.sum(),
        "Target events, weighted": round(100 * np.average(used.y, weights=used.w), 1),
    }
    assert not facts(atrl.DR.from_formula("y ~ x + z", source, target).fit())


@pytest.mark.parametrize("count", [1, 3])
def test_a_poisson_summary_has_the_person_time_of_all_its_sources(count, tmp_path):
    sources = {str(i): population(400, i + 1, "count") for i in range(count)}
    target = samples(outcome="count")[1]
    source = sources if count > 1 else sources["0"]
    results = atrl.DR.from_formula("y ~ x + z", source, target, family=POISSON, exposure="v").fit()
    expected = {
        "Source events": sum(frame.y.sum() for frame in sources.values()),
        "Source person-time": sum(frame.v.sum() for frame in sources.values()),
        "Target events": target.y.sum(),
        "Target person-time": target.v.sum(),
    }
    assert facts(reloaded(results, tmp_path)) == pytest.approx(expected, abs=0.2)
