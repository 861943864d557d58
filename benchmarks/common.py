"""What the benchmarks share: their command line, and where their figures go."""

import sys
import warnings
from pathlib import Path

FIGURES = Path(__file__).parents[1] / "docs" / "figures"


def save(table, name, show=True):
    """Write a table that the manual draws from."""
    FIGURES.mkdir(exist_ok=True)
    table.to_csv(FIGURES / f"{name}.csv", index=False, float_format="%.4g")
    if show:
        print(table.round(3).to_string(index=False), flush=True)


def heard(work):
    """Do the work, and give its result and the text of its warnings."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        result = work()
    return result, [str(warning.message) for warning in caught]


def data_path():
    """Give the path of the NHANES 1999-2018 extract, if the command line has one."""
    return next((argument for argument in sys.argv[1:] if argument.endswith(".csv")), None)


def run_parts(*parts):
    """Run the parts that the command line names, or else all of them."""
    named = [argument for argument in sys.argv[1:] if not argument.endswith(".csv")]
    known = {part.__name__: part for part in parts}
    for name in named or known:
        known[name]()
