"""How often each specification test rejects at the 5% level, in 1,000 draws of 2,000 rows.

OMP_NUM_THREADS=1 python benchmarks/specification.py
"""

import warnings

import pandas as pd
from joblib import Parallel, delayed

import atrl
from atrl.simulation import make_data


def pvalues(configuration, seed):
    source, target = make_data(configuration, 2000, seed)
    summary = atrl.TargetSummary.from_formula("y ~ x + z", target, unmeasured="x")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", atrl.AtrlWarning)
        rows, moments = (
            atrl.DR.from_formula("y ~ x + z", source, t).fit().diagnostics().tests.pvalue
            for t in (target, summary)
        )
    return {**rows, "density ratio, from a summary": moments["density ratio"]}


if __name__ == "__main__":
    rates = {}
    for configuration in ("I", "II", "III", "IV"):
        draws = Parallel(-1)(delayed(pvalues)(configuration, seed) for seed in range(1000))
        rates[configuration] = (pd.DataFrame(draws) < 0.05).mean()
    print(pd.DataFrame(rates).to_string())
