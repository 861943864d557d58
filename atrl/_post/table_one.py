"""The samples side by side, before and after weighting."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

from atrl._core.arrays import Array, effective_size
from atrl._errors import AtrlError, DataError
from atrl._fitting.estimate import FittedModel
from atrl._frames.labels import MAX_NAMED_LEVELS, MIN_HOLDERS, Name
from atrl._prepare.choices import needs_rows
from atrl._prepare.samples import EncodedSample
from atrl._report import table_one as report
from atrl._report.tables import Exportable, Summary

RARE = "(rare levels)"


class Group(NamedTuple):
    """Some samples' used rows, as one population."""

    samples: list[EncodedSample]
    weights: Array

    def values(self, name: Name) -> pd.Series:
        """Give a column's numbers or labels, all missing where a sample lacks it."""
        parts = []
        for sample in self.samples:
            if name not in sample.frame:
                parts.append(np.full(sample.counts.used, np.nan))
                continue
            variable = sample.variable(name, "named in variables=")
            labels = variable.levels
            parts.append(
                variable.values
                if labels is None
                else np.array([*labels, None], dtype=object)[variable.values]
            )
        return pd.Series(np.concatenate(parts))

    def gaps(self, name: Name) -> float:
        """Count the rows in the domain that lack a column, used or not."""
        if any(name not in sample.frame for sample in self.samples):
            return np.nan
        return sum(int((s.frame.variable(name).missing & s.eligible).sum()) for s in self.samples)


def _mean_and_sd(values: Array, weights: Array) -> tuple[float, float]:
    known = ~np.isnan(values)
    if known.sum() < MIN_HOLDERS:
        return np.nan, np.nan
    a = weights[known] / weights[known].sum()
    mean = a @ values[known]
    return mean, np.sqrt(a @ (values[known] - mean) ** 2 / max(1 - a @ a, 1e-12))


def _columns(
    fit: FittedModel, name: Name, values: pd.Series
) -> Iterator[tuple[str, bool, pd.Series]]:
    """Give the label of each row of the table, whether it is a share, and its values."""
    known = fit.encoded.data.get(name)
    declared = any(
        f.levels is not None
        and f.is_declared
        and f.expression.startswith("C(_variable")
        and f.variables[0] == name
        for f in fit.encoded.factors.values()
    )
    counts = values.value_counts(sort=False)
    if (
        values.dtype != object
        and not pd.api.types.is_string_dtype(values)
        and not declared
        and len(counts) > 2
    ):
        yield "", False, values
        return
    order = list(known.categories()[1]) if known is not None else []
    levels = [
        *(v for v in order if v in counts),
        *sorted((v for v in counts.index if v not in order), key=str),
    ]
    common = [level for level in levels if counts[level] >= MIN_HOLDERS]
    if len(common) > 2 * MAX_NAMED_LEVELS:
        raise DataError(f"{name!r} has too many levels for a table. Leave it out with variables=.")
    is_flag = set(levels) == {0, 1} and not declared
    for level in [1] if is_flag else common:
        label = "" if is_flag else f"{level:g}" if isinstance(level, float) else str(level)
        yield label, True, (1.0 * (values == level)).where(values.notna())
    if len(common) < len(levels) and not is_flag:
        yield RARE, True, (1.0 * ~values.isin(common)).where(values.notna())


def table_one(
    fits: Sequence[FittedModel],
    shares: Array,
    variables: Sequence[Name] | None,
    labels: Mapping[str, str] | None,
) -> "TableOne":
    """Describe the sources, in the given shares, and the target."""
    first = fits[0]
    encoded = first.encoded
    formulas = encoded.formulas
    if encoded.moments is not None:
        raise needs_rows("table_one()", "Print the TargetSummary for the target's means")
    terms = [term for fit in fits for term in fit.encoded.formulas.nuisance_terms]
    if variables is None:
        factors = {code: f for fit in fits for code, f in fit.encoded.factors.items()}
        names = [
            *formulas.required_variables(),
            *(v for t in terms for c in t for v in factors[c].variables),
        ]
        variables = [name for name in dict.fromkeys(names) if name in encoded.source.frame]
    variables = [variables] if isinstance(variables, str) else list(variables)
    if (
        not isinstance(labels, Mapping | None)
        or not set(labels or ()) <= set(variables)
        or not variables
    ):
        raise AtrlError(
            "variables must list columns, and labels be a dict whose keys are among them."
        )
    sources = [fit.encoded.source for fit in fits]
    sizes = np.array([source.counts.used for source in sources])
    groups = {
        "source": Group(
            sources, np.hstack([n * s.weights for n, s in zip(sizes, sources, strict=True)])
        )
    }
    if first.w is not None:
        groups["weighted"] = Group(
            sources, np.hstack([a * f.source_weights for a, f in zip(shares, fits, strict=True)])
        )
    groups["target"] = Group([encoded.target], encoded.target.weights)
    has_subsample = encoded.source.name == encoded.target.name
    rows = {}
    for name in variables:
        if name not in encoded.source.frame and name not in encoded.target.frame:
            raise encoded.source.frame.absent(name, "named in variables=")
        borrowed = name in formulas.unmeasured
        is_withheld = borrowed and not has_subsample
        theirs = (
            pd.Series(np.full(len(encoded.target.weights), np.nan))
            if borrowed
            else groups["target"].values(name)
        )
        both = pd.Series(np.concatenate([groups["source"].values(name), theirs]))
        gaps = {
            "source_missing": groups["source"].gaps(name),
            "target_missing": np.nan if is_withheld else groups["target"].gaps(name),
        }
        for level, is_share, column in _columns(first, name, both):
            ours, target = np.split(column.to_numpy(float), [sizes.sum()])
            row: dict[str, float] = {"is_share": is_share}
            for key, group in groups.items():
                row[key], row[f"{key}_sd"] = _mean_and_sd(
                    target if key == "target" else ours, group.weights
                )
            spread = np.sqrt((row["source_sd"] ** 2 + row["target_sd"] ** 2) / 2) or np.nan
            row["difference"] = (row["source"] - row["target"]) / spread
            if "weighted" in groups:
                row["weighted_difference"] = (row["weighted"] - row["target"]) / spread
            rows[name, level] = row | gaps
    table = pd.DataFrame(
        list(rows.values()), pd.MultiIndex.from_tuples(list(rows), names=["variable", "level"])
    )
    counts = {key: (len(g.weights), effective_size(g.weights)) for key, g in groups.items()}
    source_label = "Measured" if has_subsample else "Source"
    return TableOne(table, counts, dict(labels or {}), source_label)


@dataclass(repr=False, eq=False)
class TableOne(Exportable):
    """The samples side by side, as returned by `Results.table_one`.

    Attributes
    ----------
    table : DataFrame
        By variable and level: the mean and standard deviation in the ``source``, the ``weighted``
        source and the ``target``, under their survey weights; the standardised ``difference``
        from the target, and the ``weighted_difference``; and how many rows of each sample lack
        the variable. Where ``is_share`` is true, the mean is a proportion.

    Examples
    --------
    >>> import atrl
    >>> data = atrl.datasets.load_nhanes()
    >>> source = data[data.active == 1]
    >>> target = data[data.active == 0].drop(columns="hba1c")
    >>> results = atrl.DR.from_formula("sbp ~ hba1c + age + sex", source, target).fit()
    >>> table_one = results.table_one(labels={"sbp": "Systolic pressure, mmHg"})
    >>> table_one.table[["difference", "weighted_difference"]].abs().round(2)
                     difference  weighted_difference
    variable level
    sbp                    0.27                  0.0
    hba1c                   NaN                  NaN
    age                    0.38                  0.0
    sex      Female        0.13                  0.0
             Male          0.13                  0.0
    >>> latex = table_one.as_latex()
    """

    table: pd.DataFrame
    _counts: dict[str, tuple[int, float]]
    _labels: dict[str, str]
    _source_label: str

    def summary(self) -> Summary:
        """Return the table as it would be printed."""
        return report.summary(self.table, self._counts, self._labels, self._source_label)
