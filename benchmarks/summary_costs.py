"""Time target summaries with many PSUs, strata or cells, each in a process capped at 4 GiB.

    python benchmarks/summary_costs.py

Times are processor seconds on one BLAS thread, and include making the chunks. Memory is the
process's peak, with Python and its libraries. The cap needs Linux.
"""

import os
import resource
import subprocess
import sys
import time

import numpy as np
import pandas as pd

import atrl

CAP = 4 * 2**30
ONE_THREAD = dict.fromkeys(["OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"], "1")


def summarise(rows, columns, chunk, design=None, strata=1, binary=False, min_cell=None):
    rng = np.random.default_rng(0)
    names = [f"z{j}" for j in range(columns)]

    def frames():
        for start in range(0, rows, chunk):
            values = rng.normal(size=(chunk, columns))
            frame = pd.DataFrame(1 * (values > 0) if binary else values, columns=names)
            row = np.arange(start, start + chunk)
            yield frame.assign(y=rng.normal(size=chunk), psu=row // 5, stratum=row % strata)

    formula = "y ~ x + " + " + ".join(names)
    atrl.TargetSummary.from_formula(
        formula, frames(), unmeasured="x", target_design=design, min_cell=min_cell
    )


PSUS = {"columns": 1, "chunk": 1000, "design": atrl.SurveyDesign(psu="psu")}
STRATA = {"columns": 30, "design": atrl.SurveyDesign(strata="stratum")}
CELLS = {"columns": 25, "binary": True, "min_cell": 5}
CASES = [
    *(("PSUs of 5, chunks of 1,000", n, PSUS) for n in (20_000, 200_000, 2_000_000)),
    ("30 columns, 300 strata", 3000, STRATA | {"strata": 300, "chunk": 3000}),
    ("30 columns, 2,000 strata", 200_000, STRATA | {"strata": 2000, "chunk": 200_000}),
    ("The same in chunks of 10,000", 200_000, STRATA | {"strata": 2000, "chunk": 10_000}),
    ("min_cell, 25 binary columns", 2000, CELLS | {"chunk": 2000}),
    ("min_cell, 25 binary columns", 100_000, CELLS | {"chunk": 100_000}),
    ("The same in chunks of 10,000", 100_000, CELLS | {"chunk": 10_000}),
]


def run(index):
    resource.setrlimit(resource.RLIMIT_AS, (CAP, CAP))
    label, rows, options = CASES[index]
    summarise(100, 1, 100)  # so that imports are not timed
    start = time.process_time()
    summarise(rows, **options)
    seconds = time.process_time() - start
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
    print(f"{label:30} {rows:>10,} rows {seconds:7.2f} s {peak:6.0f} MiB")


if __name__ == "__main__":
    if len(sys.argv) > 1:
        run(int(sys.argv[1]))
    else:
        for index in range(len(CASES)):
            subprocess.run(
                [sys.executable, __file__, str(index)], env=os.environ | ONE_THREAD, check=True
            )
