"""``python -m atrl``: borrow HbA1c from younger adults for a regression in older ones."""

import statsmodels.formula.api as smf

import atrl


def _main() -> None:
    formula = "bmi ~ hba1c + energy + sex"
    data = atrl.datasets.load_nhanes()
    source = data[data.age < 65]
    older = data[data.age >= 65]
    results = atrl.DR.from_formula(formula, source, older.drop(columns="hba1c")).fit()
    print("NHANES 2017-18. Source: adults under 65. Target: 65 and over, hba1c masked.\n")
    print(results.summary(), end="\n\n")
    print(
        "hba1c = 0, energy = 0:",
        results.wald_test("hba1c = 0, energy = 0"),
        sep="\n",
        end="\n\n",
    )
    fits = {
        "Source-only OLS": smf.ols(formula, source).fit(cov_type="HC1"),
        "DR": results,
        "Unmasked target": smf.ols(formula, older).fit(cov_type="HC1"),
    }
    print(atrl.compare(fits))


if __name__ == "__main__":
    _main()
