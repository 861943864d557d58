"""Several fits side by side."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple, get_args

import numpy as np
import pandas as pd

from atrl._errors import AtrlError, check_between, check_choice, listing
from atrl._fitting.reported import ReportedFit
from atrl._report.forest import forest
from atrl._report.labels import distinct_labels
from atrl._report.numbers import Number, number, to_precision
from atrl._report.plots import Axes, Figure, choose_terms
from atrl._report.references import (
    Codings,
    against,
    compared_references,
    listed,
    statsmodels_codings,
)
from atrl._report.tables import Exportable, Summary, Table

Fitted = Any  # atrl's results or statsmodels', which share no class that says so
Tables = Mapping[str, pd.DataFrame]  # of coefficients, by fit
Show = Literal["se", "ci"]
_NEEDS = ("params", "bse", "pvalues", "conf_int", "model")
_COLUMNS = ["coef", "std_err", "pvalue", "ci_lower", "ci_upper"]
_STATSMODELS_RATIOS = {
    "Logit": "odds ratio",
    "Log": "rate ratio",
    "Poisson": "rate ratio",
    "NegativeBinomial": "rate ratio",
    "PHReg": "hazard ratio",
}


@dataclass(frozen=True)
class FitTable:
    """What a comparison shows of one fit."""

    estimates: Callable[[float], pd.DataFrame]  # with intervals of level 1 - alpha
    outcome: str
    rows: tuple[int | None, int | None, int | None]  # of the source, the target, and in all
    ratio_name: str | None
    codings: Codings

    @classmethod
    def of(
        cls,
        reported: ReportedFit,
        estimates: Callable[[float], pd.DataFrame],
        rows: tuple[int | None, int | None],
    ) -> "FitTable":
        """Describe a fit of the same outcome and family as a reported one."""
        counts = (*rows, sum(filter(None, rows)))
        return cls(estimates, reported.outcome, counts, reported.ratio_label, reported.codings)


class Row(NamedTuple):
    """A printed row: one coefficient, in the fits that give it the same reference."""

    term: str
    fits: list[str]
    remark: str  # the reference, where the fits differ in it


def _rows(terms: Sequence[str], known: Mapping[str, Mapping[str, str]], fits: Tables) -> list[Row]:
    rows = []
    for term in terms:
        levels = {fit: ", ".join(against(term, own).values()) for fit, own in known.items()}
        if len({*levels.values()} - {""}) < 2:
            rows.append(Row(term, list(fits), ""))
            continue
        having = [fit for fit, table in fits.items() if term in table.index]
        for level in dict.fromkeys(levels[fit] for fit in having):
            own = [fit for fit in having if levels[fit] == level]
            rows.append(Row(term, own, f" (vs {level})" * bool(level)))
    return rows


def _ratio_name(fit: Fitted) -> str | None:
    if (reported := getattr(fit, "_reported", None)) is not None:
        return reported.ratio_label
    model = fit.model
    kind = type(model.family.link if hasattr(model, "family") else model).__name__
    name = _STATSMODELS_RATIOS.get(kind[:1].upper() + kind[1:])
    is_risk = name == "rate ratio" and np.isin(model.endog, (0, 1)).all()
    has_time = any(np.any(getattr(model, part, None)) for part in ("offset", "exposure"))
    return "risk ratio" if is_risk and not has_time else name


def _fit_table(fit: Fitted, alpha: float) -> FitTable:
    if not all(hasattr(fit, name) for name in _NEEDS) or np.ndim(fit.params) != 1:
        raise AtrlError(
            "compare takes fitted atrl or statsmodels results, and one of these is not. "
            "Did you forget .fit()?"
        )
    names = getattr(fit.params, "index", None)
    values = np.column_stack([fit.params, fit.bse, fit.pvalues, fit.conf_int(alpha)])
    table = pd.DataFrame(values, fit.model.exog_names if names is None else names, _COLUMNS)
    source, target, total = (getattr(fit, n, None) for n in ("nobs_source", "nobs_target", "nobs"))
    reported = getattr(fit, "_reported", None)
    codings = statsmodels_codings(fit.model) if reported is None else reported.codings
    outcome = str(fit.model.endog_names)
    return FitTable(lambda _: table, outcome, (source, target, total), _ratio_name(fit), codings)


def _default_names(fits: Sequence[Fitted]) -> list[str]:
    names = [getattr(fit.model, "_estimator", type(fit.model).__name__) for fit in fits]
    return [
        f"{name} ({names[: i + 1].count(name)})" if names.count(name) > 1 else name
        for i, name in enumerate(names)
    ]


def _exponentiated(table: pd.DataFrame) -> pd.DataFrame:
    with np.errstate(over="ignore"):
        ratios = np.exp(table[["coef", "ci_lower", "ci_upper"]])
    return table.assign(**ratios, std_err=table["std_err"] * ratios["coef"])


def _scale(fits: Mapping[str, FitTable], eform: bool) -> str | None:
    """Name the ratios that are shown, if any."""
    if not eform:
        return None
    if linear := [name for name, fit in fits.items() if fit.ratio_name is None]:
        raise AtrlError(
            f"eform=True needs coefficients that are logs of ratios, and those of "
            f"{listing(linear)} are not. Leave out eform, or that fit."
        )
    names = {fit.ratio_name for fit in fits.values()}
    return names.pop() if len(names) == 1 else "ratio"


@dataclass(repr=False, eq=False)
class Comparison(Exportable):
    """Fits side by side, as returned by `compare`, `Results.baselines` and `Results.components`.

    Attributes
    ----------
    params, bse, pvalues : DataFrame
        A row for each coefficient and a column for each fit. With ``eform=True`` they are
        the ratios and their standard errors.

    Examples
    --------
    >>> import atrl
    >>> data = atrl.datasets.load_nhanes()
    >>> source = data[data.active == 1]
    >>> target = data[data.active == 0].drop(columns="hba1c")
    >>> results = atrl.DR.from_formula("sbp ~ hba1c + age + sex", source, target).fit()
    >>> comparison = results.baselines(terms=["hba1c", "age"], labels={"hba1c": "HbA1c, %"})
    >>> comparison.bse.round(2)
           Omitted  Source only    DR
    hba1c      NaN         0.44  0.61
    age       0.02         0.02  0.02
    >>> latex = comparison.as_latex()
    >>> figure = comparison.plot()
    """

    params: pd.DataFrame
    bse: pd.DataFrame
    pvalues: pd.DataFrame
    _tables: dict[str, pd.DataFrame]
    _counts: list[list[str]]
    _alpha: float
    _ratio: str | None
    _labels: dict[str, str]
    _show: Show
    _chosen: bool  # whether the user chose the terms, and so any intercept
    _references: dict[str, dict[str, str]]  # by fit and factor

    def summary_frame(self) -> pd.DataFrame:
        """Return estimates, errors, p-values and intervals, by fit and coefficient."""
        return pd.concat(self._tables, names=["fit", "term"])

    def _across(self, row: Row) -> pd.DataFrame:
        """A row's estimates in every fit, with NaN where it has none."""
        found = {fit: self._tables[fit].reindex([row.term]).iloc[0] for fit in row.fits}
        return pd.DataFrame(found).T.reindex(list(self._tables))

    def _reference_notes(self, terms: Sequence[str]) -> list[str]:
        levels: dict[str, list[str]] = {}
        for code, level in (pair for own in self._references.values() for pair in own.items()):
            levels.setdefault(code, []).append(level)
        known = {code: " or ".join(dict.fromkeys(own)) for code, own in levels.items()}
        notes = [f"Reference: {text}."] if (text := listed(known, terms)) else []
        if any(len(set(own)) > 1 for own in levels.values()):
            notes.append("The fits' references differ, and so do the meanings of their intercepts.")
        return notes

    def _cells(self, row: Row) -> tuple[list[Number], list[Number]]:
        """A row's estimates, and what goes beneath them."""
        known = self._across(row)
        if self._show == "se":
            above = list(map(number, known["coef"], known["std_err"]))
            below = [f"({number(error)})" for error in known["std_err"]]
        else:
            write = to_precision((known["ci_upper"] - known["ci_lower"]).min())
            ends = zip(known["ci_lower"], known["ci_upper"], strict=True)
            above = list(map(write, known["coef"]))
            below = [f"({write(low)}, {write(high)})" for low, high in ends]
        return above, [Number(text * bool(has)) for text, has in zip(below, above, strict=True)]

    def summary(self) -> Summary:
        """Return the table of estimates, over their standard errors or intervals."""
        terms = list(self.params.index)
        rows: list[list[str]] = []
        for row in _rows(terms, self._references, self._tables):
            estimates, below = self._cells(row)
            label = self._labels.get(row.term, str(row.term)) + row.remark
            rows += [[label, *estimates], ["", *below]]
        titles = ["Outcome", "Source rows", "Target rows", "Rows"]
        rows += [[title, *cells] for title, *cells in zip(titles, *self._counts, strict=True)]
        level = f"{100 * (1 - self._alpha):g}% intervals"
        note = f"{'Standard errors' if self._show == 'se' else level} in parentheses."
        if self._ratio:
            note = f"{self._ratio.capitalize()}s. {note}"
        notes = [note, *self._reference_notes(terms)]
        return Summary("Comparison of Fits", [Table(["", *self._tables], rows)], notes)

    def plot(self, ax: Axes = None, *, terms: str | Sequence[str] | None = None) -> Figure:
        """Draw a forest plot, with a row for each term and the numbers alongside.

        Parameters
        ----------
        ax : matplotlib Axes, optional
            Draw here.
        terms : str or list of str, optional
            The coefficients. By default all but the intercept.

        Returns
        -------
        matplotlib Figure
        """
        names = list(self.params.index)
        shown = names if terms is None and self._chosen else choose_terms(terms, names)
        rows = _rows(shown, self._references, self._tables)
        found = [self._across(row)[["coef", "ci_lower", "ci_upper"]] for row in rows]
        ends = {fit: pd.DataFrame([own.loc[fit] for own in found]) for fit in self._tables}
        texts = distinct_labels(shown) | self._labels
        labels = [texts[row.term] + row.remark for row in rows]
        return forest(ends, labels, self._ratio, self._alpha, ax, self._reference_notes(shown)[:1])


def comparison(
    fits: Mapping[str, FitTable],
    alpha: float = 0.05,
    eform: bool = False,
    terms: str | Sequence[str] | None = None,
    labels: Mapping[str, str] | None = None,
    show: Show = "se",
    order: Sequence[str] = (),
) -> Comparison:
    """Set the tables of some fits side by side, with the terms in `order` first."""
    check_between("alpha", alpha, 0, 1)
    check_choice("show", show, get_args(Show))
    ratio = _scale(fits, eform)
    tables = {name: fit.estimates(alpha) for name, fit in fits.items()}
    names = list(
        dict.fromkeys([*order, *(term for table in tables.values() for term in table.index)])
    )
    if not isinstance(labels, Mapping | None):
        raise AtrlError('labels must be a dict, as in {"sex[T.Male]": "Men"}.')
    if labels:
        choose_terms(list(labels), names)
    shown = names if terms is None else choose_terms(terms, names)
    known = compared_references(
        {name: fit.codings for name, fit in fits.items()},
        {name: table.index for name, table in tables.items()},
    )
    for name, table in tables.items():
        own = table if terms is None else table.loc[[t for t in shown if t in table.index]]
        tables[name] = _exponentiated(own) if eform else own
    params, bse, pvalues = (
        pd.DataFrame({name: table[column].reindex(shown) for name, table in tables.items()})
        for column in ("coef", "std_err", "pvalue")
    )
    counts = [
        [fit.outcome, *(Number("" if n is None else f"{int(n):,}") for n in fit.rows)]
        for fit in fits.values()
    ]
    texts = {term: str(label) for term, label in (labels or {}).items()}
    return Comparison(
        params, bse, pvalues, tables, counts, alpha, ratio, texts, show, terms is not None, known
    )


def compare(
    results: Sequence[Fitted] | Mapping[str, Fitted],
    *,
    names: Sequence[str] | None = None,
    alpha: float = 0.05,
    eform: bool = False,
    terms: str | Sequence[str] | None = None,
    labels: Mapping[str, str] | None = None,
    show: Show = "se",
) -> Comparison:
    """Set several fits side by side.

    Parameters
    ----------
    results : list or dict
        atrl results, and statsmodels results as benchmarks. A dict's keys are the names.
    names : list of str, optional
        A different name for each fit. By default its estimator's.
    alpha : float
        Intervals have level ``1 - alpha``.
    eform : bool
        Show odds, risk, rate or hazard ratios.
    terms : str or list of str, optional
        The coefficients to show, in order. By default all.
    labels : dict, optional
        What to call coefficients in the table and the plot, as in ``{"sex[T.Male]": "Men"}``.
    show : {"se", "ci"}
        Whether standard errors or intervals stand under the estimates.

    Returns
    -------
    Comparison

    Warns
    -----
    AtrlWarning
        If the fits give a categorical term different references. Its coefficients then get
        rows of their own in the printed table and the plot.

    See Also
    --------
    Results.baselines : Sets a fit beside the regressions that borrow nothing.

    Examples
    --------
    >>> import atrl
    >>> data = atrl.datasets.load_nhanes()
    >>> source = data[data.active == 1]
    >>> target = data[data.active == 0].drop(columns="hba1c")
    >>> models = [atrl.IW, atrl.IMP, atrl.DR]
    >>> fits = [m.from_formula("sbp ~ hba1c + age + sex", source, target).fit() for m in models]
    >>> atrl.compare(fits).params.round(2)
                    IW    IMP     DR
    Intercept    87.52  83.73  85.18
    sex[T.Male]   1.27  -0.12  -0.12
    hba1c         2.30   3.07   2.71
    age           0.51   0.51   0.52
    """
    check_between("alpha", alpha, 0, 1)
    if not isinstance(results, Mapping | list | tuple) or not results:
        raise AtrlError("compare takes a list or a dict of one or more fitted results.")
    fits = list(results.values() if isinstance(results, Mapping) else results)
    tables = [_fit_table(fit, alpha) for fit in fits]
    if names is None:
        names = list(results) if isinstance(results, Mapping) else _default_names(fits)
    titles = [str(name) for name in names] if pd.api.types.is_list_like(names) else [str(names)]
    if not len(titles) == len(set(titles)) == len(fits):
        raise AtrlError(f"names must give a different name to each of the {len(fits)} fits.")
    return comparison(dict(zip(titles, tables, strict=True)), alpha, eform, terms, labels, show)
