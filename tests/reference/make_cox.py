"""Write the input of cox.R: ``python -m tests.reference.make_cox``."""

from pathlib import Path

import numpy as np
import pandas as pd


def cohort(n=600, seed=0, longest=3.0, shift=0.0, skewed=False, ties=False):
    """A cohort in which x has log hazard ratio 0.5, b 0.6 and z -0.3."""
    rng = np.random.default_rng(seed)
    z = rng.normal(shift, size=n)
    x = 0.4 * z + ((rng.gamma(3, size=n) - 3) / np.sqrt(3) if skewed else rng.normal(size=n))
    b = 1 * (rng.logistic(size=n) < 0.5 * z - 0.5)
    centre = rng.choice(["p", "q", "r"], n)
    time = rng.exponential(4 * np.exp(-0.5 * x - 0.6 * b + 0.3 * z - 0.4 * (centre == "q")))
    end = np.minimum(rng.uniform(0.3, 1.5, n), 1) * longest
    data = pd.DataFrame({"time": np.minimum(time, end), "event": 1 * (time <= end)})
    if ties:
        data["time"] = np.ceil(10 * data.time) / 10
    data["entry"] = np.floor(10 * data.time * rng.uniform(-1, 0.9, n).clip(0)) / 10
    design = {
        "w": rng.uniform(1, 4, n),
        "stratum": rng.integers(6, size=n),
        "psu": rng.integers(3, size=n),
    }
    return data.assign(x=x, b=b, z=z, centre=centre, **design)


if __name__ == "__main__":
    cohort(300, ties=True).round(4).to_csv(Path(__file__).with_name("cox.csv"), index=False)
