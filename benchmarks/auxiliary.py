"""What auxiliary="auto" costs when its candidates are useless.

OMP_NUM_THREADS=1 python benchmarks/auxiliary.py [useless] [wide]
"""

import time

import numpy as np
import pandas as pd
from common import heard, run_parts, save

import atrl


def study(rng, rows, columns, centre):
    noise = pd.DataFrame(rng.normal(size=(rows, columns))).add_prefix("noise")
    z = rng.normal(centre, size=rows)
    x = 0.5 * z + rng.normal(size=rows)
    return noise.assign(x=x, z=z, y=0.5 * x + z + rng.normal(size=rows))


def useless(draws=500):
    """Fifty shared columns are noise. The target has 1,000 rows."""
    rows = []
    for size in (200, 1000):
        for seed in range(draws):
            rng = np.random.default_rng(seed)
            frames = study(rng, size, 50, 0), study(rng, 1000, 50, 0.3).drop(columns="x")
            for auxiliary in (None, "auto"):
                fit, _ = heard(atrl.DR.from_formula("y ~ x + z", *frames, auxiliary=auxiliary).fit)
                error = fit.params["x"] - 0.5
                covers = abs(error) < 1.96 * fit.bse["x"]
                rows.append([size, auxiliary or "none", error**2, covers, len(fit.auxiliary)])
    table = pd.DataFrame(rows, columns=["source_rows", "auxiliary", "rmse", "coverage", "chosen"])
    table = table.groupby(["source_rows", "auxiliary"]).mean().reset_index()
    save(table.assign(rmse=np.sqrt(table.rmse)), "auxiliary_useless")


def wide():
    """1,000 shared columns on 50,000 rows, of which ten predict x."""
    data = study(np.random.default_rng(0), 50_000, 1000, 0)
    data["x"] += 0.3 * data.iloc[:, :10].sum(axis=1)
    frames = data[:25_000], data[25_000:].drop(columns="x")
    start = time.process_time()
    fit = atrl.DR.from_formula("y ~ x + z", *frames, auxiliary="auto").fit()
    print(f"{time.process_time() - start:.1f} s, choosing {fit.auxiliary}")


if __name__ == "__main__":
    run_parts(useless, wide)
