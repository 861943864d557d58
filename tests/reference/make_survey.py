"""Simulate survey.csv. Then `Rscript survey.R`, in this folder, writes survey_r.csv."""

from pathlib import Path

import numpy as np
import pandas as pd

rng = np.random.default_rng(2011)
units = [(stratum, psu) for stratum in range(1, 9) for psu in range(1, 3 + stratum % 3)]
data = pd.DataFrame(np.repeat(units, 20, axis=0), columns=["stratum", "psu"])
n, effect = len(data), np.repeat(rng.normal(scale=0.5, size=len(units)), 20)
data["z"] = rng.normal(size=n)
data["x"] = effect + 0.5 * data.z + rng.normal(size=n)
data["g"] = rng.choice(["a", "b", "c"], n)
data["y"] = effect + 0.6 * data.x - data.z + (data.g == "b") + rng.normal(size=n)
data["event"] = (data.y + rng.logistic(size=n) > 1).astype(int)
data["w"] = 1000 * np.exp(0.2 * data.y + rng.normal(scale=0.4, size=n))
data["w0"] = data.w * (rng.random(n) > 0.1)
data["cluster"] = 10 * data.stratum + data.psu
# The domain misses one PSU and one whole stratum; `lonely` leaves two strata with one PSU.
data["adult"] = (rng.random(n) < 0.7) & (data.cluster != 21) & (data.stratum != 7)
data["lonely"] = data.stratum.mask(data.cluster.isin([23, 52]), data.cluster)
data.loc[rng.random(n) < 0.05, "x"] = np.nan
data.round(4).to_csv(Path(__file__).with_name("survey.csv"), index=False)
