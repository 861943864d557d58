"""The coverage grid: default DR in every family, shape of x, follow-up and design.

    python benchmarks/coverage.py [--jobs 2] [--missing] [words that a cell's name must have]

A cell passes if, for the borrowed coefficient and for a confounded drug that does nothing, the
bias is under half a standard deviation, at least 92% of intervals cover and under 1% of draws are
refused; or else if at least 90% of draws warn. Every cell gets 50 draws. One that does not pass
on those gets twice as many again and again, up to 800, since 50 cannot tell 92% from 95%.
"""

import argparse
import sys
import zlib
from pathlib import Path

import numpy as np
import pandas as pd
from common import FIGURES, heard, save
from joblib import Parallel, delayed

import atrl

sys.path.insert(0, str(Path(__file__).parents[1]))
from tests.scenarios import Cell, every_cell, model, scored

ROUNDS = (50, 100, 200, 400, 800)


def draw(cell, seed):
    rng = np.random.default_rng([zlib.crc32(" ".join(cell).encode()), seed])
    try:
        table, said = heard(lambda: scored(model(rng, cell).fit(progress=False), cell))
    except atrl.AtrlError:
        return None
    return table.assign(warned=bool(said))


def judged(draws):
    fitted = pd.concat([table for table in draws if table is not None]).groupby(level=0, sort=False)
    table = fitted.mean().assign(sd=fitted.error.std(), draws=len(draws))
    table["refused"] = np.mean([own is None for own in draws])
    table["sound"] = (
        (table.error.abs() < table.sd / 2) & (table.covers >= 0.92) & (table.refused < 0.01)
    )
    return table.rename(columns={"error": "bias"})


def run(cell):
    draws = []
    for count in ROUNDS:
        draws += [draw(cell, seed) for seed in range(len(draws), count)]
        table = judged(draws)
        if table.sound.all() or table.warned.iloc[0] >= 0.9:
            break
    table = table.rename_axis("quantity").reset_index().assign(**cell._asdict())
    print(
        *cell,
        count,
        *table.covers.round(2),
        *(table.bias / table.sd).round(2),
        sep="\t",
        flush=True,
    )
    return table[[*Cell._fields, *table.columns[: -len(cell)]]]


if __name__ == "__main__":
    parser = argparse.ArgumentParser()
    parser.add_argument("words", nargs="*")
    parser.add_argument("--jobs", type=int, default=1)
    parser.add_argument("--missing", action="store_true", help="only cells not yet in the table")
    arguments = parser.parse_args()
    cells = [c for c in every_cell() if all(word in " ".join(c) for word in arguments.words)]
    path = FIGURES / "coverage.csv"
    table = pd.read_csv(path) if path.exists() else None
    if arguments.missing and table is not None:
        done = set(table[list(Cell._fields)].itertuples(index=False, name=None))
        cells = [cell for cell in cells if cell not in done]
    for own in Parallel(arguments.jobs, return_as="generator")(map(delayed(run), cells)):
        table = pd.concat([table, own]).drop_duplicates([*Cell._fields, "quantity"], keep="last")
        save(table, "coverage", show=False)  # after each cell, since the whole takes hours
    print(table[~table.sound].round(3).to_string(index=False))
