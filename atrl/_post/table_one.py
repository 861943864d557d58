"""The samples side by side, before and after weighting."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from atrl._core.arrays import Array, effective_size
from atrl._errors import AtrlError, DataError, concerning, counted, needs_rows
from atrl._fitting.estimate import FittedModel
from atrl._frames.labels import Name
from atrl._post.characteristics import STATISTICS, Rows, is_skewed, statistics
from atrl._prepare.samples import EncodedSample, EncodedSamples
from atrl._report import table_one as report
from atrl._report.labels import plain
from atrl._report.numbers import shown
from atrl._report.table_one import Layout, standardised
from atrl._report.tables import Exportable, Summary

MAX_GROUPS = 10


def _variables(rows: Rows, variables: Sequence[Name] | None) -> list[Name]:
    """The columns asked for or, by default, those of the model."""
    if variables is not None:
        names = list(variables) if pd.api.types.is_list_like(variables) else [variables]
        if not names or any(map(pd.api.types.is_list_like, names)):
            raise AtrlError('variables must list columns, as in ["age", "sex"].')
        return list(dict.fromkeys(names))
    first = rows.pairs[0]
    nuisance = (v for p in rows.pairs for v in p.formulas.variables(p.formulas.nuisance_terms))
    names = [*first.formulas.required_variables(), *nuisance]
    return [
        name
        for name in dict.fromkeys(names)
        if name in first.source.frame or name in first.formulas.lacking
    ]


def _censored(encoded: EncodedSamples) -> dict[Name, str]:
    """The columns of the time and the event, with their factors, if the fit cut follow-up short."""
    formulas = encoded.formulas
    exit = formulas.special.exit
    if exit is None:
        return {}
    recorded = formulas.factors[exit](encoded.data, "the source")
    if np.allclose(recorded, encoded.values[exit], rtol=1e-7, atol=0):
        return {}
    others = formulas.variables([*formulas.terms, formulas.special.times[:-1]])
    pairs = ((v, code) for code in (exit, formulas.outcome) for v in formulas.variables([(code,)]))
    return {name: code for name, code in pairs if name not in others}


def _gaps(samples: Sequence[EncodedSample], name: Name) -> float:
    """The number of rows in the domain that lack a column, used or not."""
    if any(name not in sample.frame for sample in samples):
        return np.nan
    return sum(s.frame.count(s.frame.variable(name).missing & s.eligible) for s in samples)


def _weights(fits: Sequence[FittedModel], shares: Array) -> dict[str, Array]:
    """Each population's weights on all the rows, which are NaN outside it."""
    sources = {"source": [f.encoded.source.counts.used * f.encoded.source.weights for f in fits]}
    if fits[0].w is not None:
        sources["weighted"] = [a * fit.source_weights for a, fit in zip(shares, fits, strict=True)]
    target = fits[0].encoded.target.weights
    weights = {key: np.hstack([*own, np.nan * target]) for key, own in sources.items()}
    return weights | {"target": np.hstack([np.nan * np.hstack(sources["source"]), target])}


def _groups(rows: Rows, by: Name) -> dict[str, Array]:
    """The rows of each group that is large enough to be named."""
    if pd.api.types.is_list_like(by):
        raise AtrlError("by must name one column. To cross two, make a column of their pairs.")
    censored = {name: code for pair in rows.pairs for name, code in _censored(pair).items()}
    variable = rows.factor(censored[by]) if by in censored else rows.column(by)
    is_few = len(variable.counts()) <= MAX_GROUPS
    groups = rows.levels(variable)[0] if is_few else {}
    if not groups:
        raise DataError(
            f"by must have from 1 to {MAX_GROUPS} groups of several people, and {by!r} does not. "
            "Band it in the frames, at the same cut points in each, as with pd.cut, and fit again."
        )
    return dict(zip(shown(groups), groups.values(), strict=True))


def _notes(rows: Rows, is_censored: bool, ungrouped: int) -> list[str]:
    """How the rows differ from those of the frames."""
    first = rows.pairs[0]
    notes = []
    each = (s.weights / s.people for pair in rows.pairs for s in pair.samples)
    if any(np.ptp(own) > 1e-12 * own[0] for own in each):
        weights = "any survey weights"
        own = [c for c in first.source.design_columns if c not in first.target.design_columns]
        if rows.is_subsample and own:
            weights += f" and, for the measured rows, the inverse of the probability {own[0]!r}"
        notes.append(f"Counts are of rows, but every other figure is weighted by {weights}.")
    if len(rows.pairs) > 1:
        notes.append(
            f"The {len(rows.pairs)} sources count by their sizes and, once weighted, by their "
            "shares of the estimate."
        )
    if is_censored:
        notes.append(
            "Times and events are as analysed, with the source censored at the target's last time."
        )
    if ungrouped:
        notes.append(f"No column has the {counted(ungrouped, 'row')} of a missing or rare group.")
    return notes


def _line(
    values: Array, people: Array, is_share: bool, weights: Mapping[str, Array]
) -> dict[str, float]:
    """One line's statistics in each population, and their standardised differences."""
    line: dict[str, float] = {}
    for key, own in weights.items():
        inside = ~np.isnan(own)
        found = statistics(values[inside], own[inside], people[inside], is_share)
        line |= {key + ending: value for ending, value in zip(STATISTICS, found, strict=True)}
    sds = line["source_sd"], line["target_sd"]
    for key, title in (("source", "difference"), ("weighted", "weighted_difference")):
        if key in weights:
            line[title] = standardised(line[key] - line["target"], *sds)
    return line


def table_one(
    fits: Sequence[FittedModel],
    shares: Array,
    variables: Sequence[Name] | None,
    labels: Mapping[str, str] | None,
    by: Name | None,
) -> "TableOne":
    """Describe the sources, in the given shares, and the target."""
    rows = Rows([fit.encoded for fit in fits])
    first = rows.pairs[0]
    if first.moments is not None:
        raise needs_rows("table_one()", "Print the TargetSummary for the target's means")
    names = _variables(rows, variables)
    everyone, people = _weights(fits, shares), rows.people
    groups = {"": np.True_} if by is None else _groups(rows, by)
    if not isinstance(labels, Mapping | None) or not set(labels or ()) <= {*names, by}:
        raise AtrlError("labels must be a dict whose keys are among the table's variables.")
    weights = {
        group: {key: np.where(holds, own, np.nan) for key, own in everyone.items()}
        for group, holds in groups.items()
    }
    censored = {name: code for pair in rows.pairs for name, code in _censored(pair).items()}
    is_censored = any(name in censored for name in (*names, by))
    declared = [f.variables[0] for f in first.factors.values() if f.is_declared_column]
    titles: dict[Name, str] = {}
    lines = {}
    for name in [name for name in names if name != by] or names:
        title = plain(censored[name]) if name in censored else str(name)
        if name in censored and title in titles.values():
            continue
        titles[name] = title
        variable = rows.factor(censored[name]) if name in censored else rows.column(name)
        is_withheld = name in first.formulas.unmeasured and not rows.is_subsample
        gaps = {
            "source_missing": _gaps([pair.source for pair in rows.pairs], name),
            "target_missing": np.nan if is_withheld else _gaps([first.target], name),
        }
        with concerning(repr(name)):
            for level, is_share, values in rows.lines(variable, name in declared):
                kind = {
                    "is_share": is_share,
                    "is_skewed": not is_share and is_skewed(values, people),
                }
                for group, own in weights.items():
                    lines[group, name, level] = kind | _line(values, people, is_share, own) | gaps
    keys = [key for group in groups for key in lines if key[0] == group]
    index = pd.MultiIndex.from_tuples(keys, names=["group", "variable", "level"])
    table = pd.DataFrame([lines[key] for key in keys], index)
    table = table.drop(columns="weighted_n", errors="ignore")
    # The columns that came later stand last, so that the others keep their places.
    later = [c for c in table if c.endswith(("is_skewed", *STATISTICS[2:]))]
    table = table[[*table.columns.drop(later), *later]]
    sizes = {
        (group, key): (int(people @ at), effective_size(own[at], people[at]) if at.any() else 0)
        for group in groups
        for key, own in weights[group].items()
        for at in [~np.isnan(own)]
    }
    # A sample without the column has no groups, and so no table.
    grouped = {key: sum(sizes[group, key][0] for group in groups) for key in ("source", "target")}
    total = {"source": int(people[: rows.n_source].sum()), "target": first.target.counts.used}
    if rows.is_subsample and grouped["target"]:
        del total["source"]
    ungrouped = sum(n - grouped[key] for key, n in total.items() if grouped[key])
    layout = Layout(
        sizes,
        {by: plain(censored[by]) if by in censored else str(by)} | titles | dict(labels or {}),
        "Measured" if rows.is_subsample else "Source",
        by,
        _notes(rows, is_censored, ungrouped),
    )
    return TableOne(table.droplevel("group") if by is None else table, layout)


@dataclass(repr=False, eq=False)
class TableOne(Exportable):
    """The samples side by side, as returned by `Results.table_one`.

    Attributes
    ----------
    table : DataFrame
        By variable and level: the mean and standard deviation in the ``source``, the ``weighted``
        source and the ``target``, under their survey weights; the standardised ``difference``
        from the target, and the ``weighted_difference``; and how many rows of each sample lack
        the variable. Where ``is_share`` is true, the mean is a proportion, and ``source_n`` and
        ``target_n`` count the rows in the level. Otherwise they count the rows with a value, and
        columns such as ``target_q1``, ``target_median`` and ``target_q3`` hold the quartiles,
        which are printed where ``is_skewed`` is true. With ``by=``, the ``group`` comes first in
        the index, and the gaps are still those of the whole sample.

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
    _layout: Layout

    def summary(self) -> Summary:
        """Return the table as it would be printed."""
        return report.summary(self.table, self._layout)
