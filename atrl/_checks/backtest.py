"""Try the transfer between groups of the source, where the answer is known."""

from collections.abc import Iterator, Sequence
from contextlib import nullcontext
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from atrl._checks.auxiliary_tables import for_split
from atrl._checks.departure import comparable, direction, name_of_direction, refuse_external
from atrl._checks.masking import Masking, implied_deltas, named_coefficients
from atrl._core.arrays import Array
from atrl._core.influence import Influence
from atrl._core.progress import working
from atrl._core.rows import Sample
from atrl._core.sampling import Sampling
from atrl._errors import (
    AtrlError,
    DataError,
    EstimationError,
    OverlapError,
    concerning,
    counted,
    listing,
    warn,
)
from atrl._fitting.analysis import FittedAnalysis
from atrl._fitting.calibration import between_sd
from atrl._fitting.reported import ReportedFit
from atrl._formula.parsing import Namespace
from atrl._frames.labels import MAX_NAMED_LEVELS, MIN_HOLDERS, Name
from atrl._nuisance.learned import CrossFitting
from atrl._post.hypotheses import critical_value, degrees
from atrl._prepare.model import PreparedModel
from atrl._prepare.samples import EncodedSamples
from atrl._report import backtest as report
from atrl._report.plots import Axes, Figure
from atrl._report.summary import shown_ratio
from atrl._report.tables import Reportable, Summary

MIN_CONTRASTS = 4  # with fewer, t's quantile is over 3 and the variance is often estimated as 0
OUTER_BANDS = (
    "A group must lie within the range of the rest. To split by bands of a variable in the model, "
    "leave its lowest and highest values out of the bands."
)


def _groups(
    encoded: EncodedSamples, by: Sequence[Name], notes: list[str]
) -> Iterator[tuple[Name, str, Array]]:
    for name in by:
        variable = encoded.source.frame.grouping(name, "named in by=", encoded.source.used)
        codes, levels = variable.categories()
        if not 2 <= len(levels) <= MAX_NAMED_LEVELS:
            raise DataError(
                f"{name!r} has {counted(len(levels), 'group')} among the source rows used; a "
                f"backtest takes 2 to {MAX_NAMED_LEVELS}. Band a measurement, as with pd.qcut."
            )
        if name in encoded.formulas.variables(encoded.formulas.terms):
            raise DataError(
                f"{name!r} is in the regression, so it is constant within its own groups and "
                "can have no coefficient there. Split by a column that the model does not use."
            )
        if gaps := int((codes < 0) @ variable.people):
            notes.append(f"{name} is missing in {counted(gaps, 'row')}, which are never masked.")
        for code, level in enumerate(levels):
            whole = isinstance(level, float) and level.is_integer()
            label = str(int(level) if whole else level)
            rows = codes == code
            yield (
                name,
                label if rows @ variable.people >= MIN_HOLDERS else f"rare group {code + 1}",
                rows,
            )


def _split(source: Sample, masked: Array) -> tuple[Sample, Sample]:
    """The rest and the group. They stay parts of one sample, as they may share PSUs."""
    # One PSU shows no variation. If sites are both the PSUs and the groups, their
    # differences are what is being measured, and the noise is that of their rows.
    units = source.sampling.units
    if units and not all(np.ptp(units.of_row[side]) for side in (masked, ~masked)):
        source = replace(
            source, sampling=Sampling(source.weights, None, source.sampling.frequencies)
        )
    return source.part(~masked), source.part(masked)


def _transfer(prepared: PreparedModel, cross_fitting: CrossFitting) -> pd.DataFrame:
    """The group's coefficients with x masked, and with x known."""
    fits = Masking.of(prepared, cross_fitting)
    miss = fits.miss(named_coefficients)
    columns = {
        "estimate": named_coefficients(fits.masked).value,
        "benchmark": named_coefficients(fits.known).value,
        "difference": miss.value,
        "std_err": Influence.average(miss.influences()).standard_errors(),
    }
    return pd.DataFrame(columns, prepared.design.names)


def backtest(
    analysis: FittedAnalysis,
    reported: ReportedFit,
    by: object,
    along: str | None,
    caller: Namespace,
) -> "Backtest":
    """Mask each group of each source in turn."""
    names = list(by) if isinstance(by, list | tuple | pd.Index) else [by]
    if not names or not all(isinstance(name, str | int) for name in names):
        raise AtrlError("by must be the name of a column of the source, or a list of names.")
    notes: list[str] = []
    fits = analysis.sources("backtest()")
    refuse_external(analysis.first.prepared)
    several = len(fits) > 1
    groups = []
    for source, fit in fits.items():
        with concerning(f"Source {source!r}") if several else nullcontext():
            h = direction(fit.prepared, along, caller)[1]
            for name, level, masked in _groups(fit.encoded, list(dict.fromkeys(names)), notes):
                groups.append((source, name, f"{level} ({source})" if several else level, masked))
    if several:
        notes.append("Each source was split by itself. sources.leave_one_out() compares them.")
    if several or reported.components is not None:
        notes.append(
            "The widening is that of a transfer from one source. It is too much where the "
            "interval already allows for the differences between sources, or rests on a subsample."
        )
    split_by = set()
    unused: dict[str, list[str]] = {}
    tables = {}
    deltas = {}
    skipped = {}
    beyond = False
    with working("Backtest", None, len(groups)) as progress:
        for source, name, level, masked in groups:
            fit = fits[source]
            try:
                prepared, apart = for_split(fit.prepared, masked)
                table = _transfer(prepared.on(*_split(prepared.source, masked)), fit.cross_fitting)
                compared, columns = comparable(prepared, along, caller)
                compared = compared.on(*_split(compared.source, masked))
                deltas[name, level] = implied_deltas(compared, columns)
                unused.setdefault(str(name), []).extend(apart)
                tables[name, level] = table
                split_by.add((source, name))
            except AtrlError as error:
                skipped[name, level] = str(error)
                beyond |= isinstance(error, OverlapError)
            progress.advance()
    reasons = [
        f"Skipped {name} = {level}: {why.split('. ')[0].rstrip('.')}."
        for (name, level), why in skipped.items()
    ]
    if not tables:
        raise EstimationError(f"No split could be fitted. {reasons[0]} Choose other groups.")
    if reasons:
        warn(" ".join([*reasons, OUTER_BANDS] if beyond else reasons))
    notes += [
        f"Splits by {name} go without the auxiliary {listing(dict.fromkeys(terms))}, in which "
        "their sides do not overlap."
        for name, terms in unused.items()
        if terms
    ]
    table = pd.concat(tables, names=["by", "group", "term"])
    misses, noise = (
        table[key].to_numpy().reshape(len(tables), -1) for key in ("difference", "std_err")
    )
    return Backtest(
        table,
        pd.concat(deltas, names=["by", "group", "variable"]),
        pd.Series(between_sd(misses, noise), reported.names),
        pd.Series(skipped, dtype=object),
        reported,
        # A column's groups are each other's rest, so they give one contrast fewer.
        max(len(tables) - len(split_by), 1),
        notes + reasons,
        name_of_direction(fit.prepared, h),
    )


@dataclass(repr=False, eq=False)
class Backtest(Reportable):
    """Transfers within the source, as returned by `Results.backtest`.

    Attributes
    ----------
    table : DataFrame
        By column, group and coefficient: the ``estimate`` with x masked, the ``benchmark``
        with x known, their ``difference`` and its ``std_err``. With several sources, each
        group's label ends with its source's name.
    deltas : DataFrame
        By column, group and unmeasured variable: the group's ``rows``, and the ``delta``
        that the split implies along the outcome, or along ``along``, with its ``std_err``.
    between_sd : Series
        For each coefficient, how far the differences spread beyond sampling noise.
    skipped : Series
        By column and group, why a split could not be fitted.

    Examples
    --------
    >>> import atrl
    >>> data = atrl.datasets.load_nhanes()
    >>> source = data[data.active == 1]
    >>> target = data[data.active == 0].drop(columns="hba1c")
    >>> results = atrl.DR.from_formula("sbp ~ hba1c + age + sex", source, target).fit()
    >>> backtest = results.backtest("race")
    >>> backtest.deltas.round(4)
                                      rows   delta  std_err
    by   group              variable
    race Mexican American   hba1c      309 -0.0076   0.0047
         Non-Hispanic Black hba1c      523  0.0004   0.0038
         Non-Hispanic White hba1c      833 -0.0019   0.0028
         Other              hba1c      523  0.0002   0.0037
         Other Hispanic     hba1c      203  0.0022   0.0107
    >>> backtest.widened_conf_int().round(2)
                     0      1
    Intercept    75.63  94.72
    sex[T.Male]  -1.53   1.30
    hba1c         0.88   4.55
    age           0.48   0.56
    """

    table: pd.DataFrame
    deltas: pd.DataFrame
    between_sd: pd.Series
    skipped: pd.Series
    _reported: ReportedFit
    _df: int
    _notes: list[str]
    _along: str

    def widened_conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return the fit's intervals, widened by the variation between groups.

        This is a heuristic, with no guarantee of coverage: it supposes that the target
        differs from the source about as much as the source's groups differ. The half-width
        is ``sqrt(plain^2 + (t * between_sd)^2)``, where t has as many degrees of freedom as
        there are groups, less one for each column.

        Parameters
        ----------
        alpha : float
            The nominal level is ``1 - alpha``.

        Returns
        -------
        DataFrame
            The lower end in column 0 and the upper in column 1.
        """
        if (doubt := self._too_few()) is not None:
            warn(doubt)
        return self._widened(alpha)

    def _too_few(self) -> str | None:
        if self._df >= MIN_CONTRASTS:
            return None
        return (
            f"The groups give only {counted(self._df, 'contrast')}, too few to support a widened "
            f"interval, which needs {MIN_CONTRASTS}: it may be far too wide or not widened at all. "
            "Pass more columns in by=, or one with more groups."
        )

    def _widened(self, alpha: float) -> pd.DataFrame:
        half = np.hypot(self._plain(alpha), critical_value(alpha, self._df) * self.between_sd)
        return pd.DataFrame({0: self._reported.params - half, 1: self._reported.params + half})

    def _plain(self, alpha: float) -> Array:
        return critical_value(alpha, degrees(self._reported)) * self._reported.bse

    def summary(self, *, eform: bool = False, terms: str | Sequence[str] | None = None) -> Summary:
        """Return the report.

        Parameters
        ----------
        eform : bool
            Show ratios.
        terms : str or list of str, optional
            The coefficients. By default all.

        Returns
        -------
        Summary
        """
        ratio = shown_ratio(self._reported, eform)
        params = self._reported.params
        plain = self._plain(0.05)
        wide = self._widened(0.05)
        notes = [*filter(None, [self._too_few()]), *self._notes]
        ends = [params, params - plain, params + plain, wide[0], wide[1]]
        return report.summary(
            self._reported,
            self.table,
            self.deltas,
            ends,
            self._df,
            notes,
            self._along,
            terms,
            ratio,
        )

    def plot(
        self, ax: Axes = None, *, terms: str | Sequence[str] | None = None, eform: bool = False
    ) -> Figure:
        """Draw each split's error, with its 95% interval.

        Parameters
        ----------
        ax : matplotlib Axes, optional
            Draw the first of the coefficients here. By default each gets a panel.
        terms : str or list of str, optional
            The coefficients. By default the borrowed ones and then the others, up to six.
        eform : bool
            Show the masked ratio over the benchmark's, on a log scale.

        Returns
        -------
        matplotlib Figure
        """
        critical = critical_value(0.05, self._reported.df_resid if self._reported.use_t else None)
        ratio = shown_ratio(self._reported, eform)
        return report.plot(self._reported, self.table, critical, ax, terms, ratio)
