"""A level that one person holds is in nothing that the nuisance models show."""

import warnings

import pytest

import atrl
from tests.samples import assert_same, samples

SECRET = "patient (0412)"


def frames(secret=SECRET, **more):
    return [
        d.assign(clinic=d.g.mask(d.index == 0, secret), time=d.v, event=1 * (d.y > 0), **more)
        for d in samples(600)
    ]


@pytest.mark.parametrize(
    "options",
    [
        {"auxiliary": ["clinic"]},
        {"auxiliary": ["C(clinic, Sum)"]},
        {"auxiliary": ["clinic:z"]},
        {"imputation": "0 + clinic + y + z", "density_ratio": "y + z + clinic"},
        {"imputation": atrl.AutoImputer(), "auxiliary": ["clinic"]},
        {"imputation": atrl.LinearImputer(variance="z + clinic")},
        {"formula": "Surv(time, event) ~ x + z + strata(clinic)"},
    ],
)
def test_no_output_names_it(options, tmp_path):
    source, target = frames()
    options = {"formula": "y ~ x + z", "source": source, "target": target} | options
    with warnings.catch_warnings(record=True, action="always") as caught:
        try:
            results = atrl.DR.from_formula(**options).fit()
            results.save(tmp_path / "fit.json")
            checks = results.diagnostics()
            shown = [results.summary(), checks, checks.balance.to_csv(), checks.tests.to_csv()]
            shown += [(tmp_path / "fit.json").read_text(), results.table_one()]
        except atrl.AtrlError as error:
            shown = [error]
    text = " ".join(map(str, [*shown, *(warning.message for warning in caught)]))
    assert "clinic" in text and "patient" not in text


def test_a_measured_row_counts_once():
    study = frames()[0]
    study = study.assign(clinic=study.g.mask(study.index < 3, SECRET), x=study.x[:150])
    options = {"subsample": atrl.Subsample("x"), "auxiliary": ["clinic"]}
    results = atrl.DR.from_formula("y ~ x + z", None, study, **options).fit()
    assert "0412" not in results.imputation_params.to_csv()


def test_the_estimates_are_those_of_its_indicator():
    source, target = frames(one=lambda d: 1 * (d.clinic == SECRET))
    source, target = (d.assign(g=d.g.mask(d.one == 1, "a")) for d in (source, target))
    ours, theirs = (
        atrl.DR.from_formula("y ~ x + z", source, target, auxiliary=terms).fit()
        for terms in (["clinic"], ["g", "one"])
    )
    assert_same(ours, theirs)
    assert "clinic[T.b]" in ours.imputation_params.index
