"""``python -m atrl``: borrow BMI, which confounds blood lead and blood pressure."""

import numpy as np  # noqa: F401  (the formula uses it)
import statsmodels.formula.api as smf

import atrl

_INTRODUCTION = """\
Is blood lead related to systolic blood pressure? BMI confounds the two.
Target: the low-income adults of NHANES 2017-18, with body size hidden.
Source: its other adults.
"""
_GUIDE = """\
Omitted is the target's regression without BMI, and DR borrows BMI for it.
Unmasked target uses the hidden BMI, so it is the answer that DR aims at."""


def _main() -> None:
    data = atrl.datasets.load_nhanes()
    source = data[data.income_ratio >= 1.3]
    unmasked = data[data.income_ratio < 1.3]
    target = unmasked.drop(columns=["bmi", "waist"])
    formula = "sbp ~ np.log2(lead) + bmi + age + sex"
    ratio = atrl.TiltingRatio(penalty="auto")
    model = atrl.DR.from_formula(formula, source, target, auxiliary="auto", density_ratio=ratio)
    results = model.fit().calibrate()
    fits = {
        "Omitted": smf.ols("sbp ~ np.log2(lead) + age + sex", target).fit(cov_type="HC1"),
        "Source only": smf.ols(formula, source).fit(cov_type="HC1"),
        "DR": results,
        "Unmasked target": smf.ols(formula, unmasked).fit(cov_type="HC1"),
    }
    print(_INTRODUCTION)
    print(results.summary(), end="\n\n")
    print(atrl.compare(fits, terms=["np.log2(lead)", "bmi"]), end="\n\n")
    print(_GUIDE)


if __name__ == "__main__":
    _main()
