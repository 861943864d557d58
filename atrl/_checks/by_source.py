"""What each of several sources says, and whether they could have stood in for each other."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from atrl._core.arrays import Array
from atrl._core.progress import working
from atrl._errors import AtrlError, DataError, NotApplicableError, concerning
from atrl._fitting import several_sources
from atrl._fitting.analysis import FittedAnalysis
from atrl._fitting.heterogeneity import Heterogeneity
from atrl._fitting.reported import ReportedFit
from atrl._post.baselines import own_regression
from atrl._post.hypotheses import critical_value, degrees
from atrl._report import source_tables as report
from atrl._report.plots import Axes, Figure, choose_terms
from atrl._report.summary import shown_ratio
from atrl._report.tables import Exportable, Summary


def _left_out(analysis: FittedAnalysis, name: str, alpha: float) -> pd.DataFrame:
    """Borrow for one source from the others, and compare with its own regression."""
    transfers = analysis.transfers
    assert transfers is not None
    samples = dict(zip(analysis.fits, transfers.encoded.sources, strict=True))
    target = samples.pop(name)
    with concerning(f"With source {name!r} as the target"):
        models = {other: transfers.prepare(source, target) for other, source in samples.items()}
        pooled = several_sources.fit_and_pool(models, analysis.options)[0]
    with concerning(f"The regression of source {name!r} by itself fails"):
        # As its own target it keeps all its follow-up, and its regression needs no auxiliary.
        own = own_regression(analysis, replace(transfers, with_gaps=()).prepare(target, target))
    half = critical_value(alpha, degrees(pooled)) * pooled.bse
    difference = pooled.params - own["coef"]
    margin = np.hypot(half, critical_value(alpha, None) * own["std_err"])
    columns = {
        "estimate": pooled.params,
        "ci_lower": pooled.params - half,
        "ci_upper": pooled.params + half,
        "benchmark": own["coef"],
        "benchmark_se": own["std_err"],
        "holds": difference.abs() <= half,
        "agrees": difference.abs() <= margin,
    }
    return pd.DataFrame(columns)


def by_source(reported: ReportedFit, analysis: FittedAnalysis | None) -> "Sources":
    """Gather the tables of a fit with several sources."""
    pooling = reported.pooling
    if not isinstance(pooling, Heterogeneity):
        raise NotApplicableError(
            "sources is for a fit with a dict of sources, or from pool_sources."
        )
    index = pd.Index(pooling.names, name="source")
    return Sources(
        pd.DataFrame(pooling.estimates, index, reported.names, copy=True),
        pd.DataFrame(pooling.bse, index, reported.names),
        pd.Series(pooling.weights, index, copy=True),
        pd.Series(np.linalg.norm(pooling.between, axis=1), reported.names),
        pooling.tests(reported.names),
        reported,
        analysis,
    )


@dataclass(repr=False, eq=False)
class Sources(Exportable):
    """Each source's estimates, as returned by `Results.sources`.

    Attributes
    ----------
    params, bse : DataFrame
        A row for each source and a column for each coefficient: the transfer from that source
        alone.
    weights : Series
        Each source's share of the pooled estimate.
    between_sd : Series
        For each coefficient, how far the sources differ beyond their sampling noise.
    tests : DataFrame
        For each coefficient, Cochran's ``statistic`` for no difference between sources, its
        ``df`` and ``pvalue``, and ``i2``, the share of their spread that is beyond noise.

    Examples
    --------
    >>> import atrl
    >>> data = atrl.datasets.load_nhanes()
    >>> source = data[data.active == 1]
    >>> target = data[data.active == 0].drop(columns="hba1c")
    >>> sources = {name: rows for name, rows in source.groupby("race")}
    >>> results = atrl.DR.from_formula("sbp ~ hba1c + age + sex", sources, target).fit()
    >>> results.sources.params.round(2)
                        Intercept  sex[T.Male]  hba1c   age
    source
    Mexican American        98.28         0.02   0.08  0.56
    Non-Hispanic Black      86.35         0.14   2.42  0.53
    Non-Hispanic White      88.78        -0.18   2.03  0.54
    Other                   83.67        -0.45   3.10  0.51
    Other Hispanic          87.61         0.92   2.45  0.49
    >>> figure = results.sources.plot(term="hba1c")
    """

    params: pd.DataFrame
    bse: pd.DataFrame
    weights: pd.Series
    between_sd: pd.Series
    tests: pd.DataFrame
    _reported: ReportedFit
    _analysis: FittedAnalysis | None

    def leave_one_out(self, alpha: float = 0.05) -> pd.DataFrame:
        """Check the interval on the sources, by taking each as the target of the others.

        Parameters
        ----------
        alpha : float
            Intervals have level ``1 - alpha``.

        Returns
        -------
        DataFrame
            By source and coefficient: the ``estimate`` with x masked and its interval, the
            source's own ``benchmark`` and ``benchmark_se``, whether the interval ``holds`` the
            benchmark, and whether it ``agrees`` with it once that error is allowed for.
        """
        analysis = self._analysis
        if analysis is None or analysis.transfers is None:
            raise DataError(
                "leave_one_out() needs the sources' rows under one encoding, which results pooled "
                "from other results do not hold. Fit with a dict of frames."
            )
        needed = 4 if analysis.options.heterogeneity == "random" else 2
        if len(analysis.fits) < needed:
            raise AtrlError(
                f"leave_one_out() needs {needed} sources, so that those left can be pooled. With "
                'two or three, fit with heterogeneity="none".'
            )
        tables = {}
        with working("Leaving out", None, len(analysis.fits)) as progress:
            for name in analysis.fits:
                tables[name] = _left_out(analysis, name, alpha)
                progress.advance()
        return pd.concat(tables, names=["source", "term"])

    def _critical(self, alpha: float) -> Array:
        """The multiple of a single source's standard error that its interval reaches."""
        reported = self._reported
        return critical_value(alpha, reported.df_resid if reported.use_t else None)

    def summary(self, *, eform: bool = False, terms: str | Sequence[str] | None = None) -> Summary:
        """Return coefficients by source, and the tests of heterogeneity.

        Parameters
        ----------
        eform : bool
            Show ratios, with 95% intervals.
        terms : str or list of str, optional
            The coefficients. By default the borrowed ones, with the tests of all.

        Returns
        -------
        Summary
        """
        reported = self._reported
        names = reported.borrowed_names if terms is None else choose_terms(terms, reported.names)
        tests = self.tests.assign(between_sd=self.between_sd)
        return report.summary(
            reported,
            self.params[names],
            self.bse[names],
            self._critical(0.05),
            self.weights,
            tests if terms is None else tests.loc[names],
            shown_ratio(reported, eform),
        )

    def plot(
        self,
        ax: Axes = None,
        *,
        term: str | None = None,
        eform: bool = False,
        alpha: float = 0.05,
        terms: str | Sequence[str] | None = None,
    ) -> Figure:
        """Draw a forest plot of a coefficient: each source, and then the pooled estimate.

        Parameters
        ----------
        ax : matplotlib Axes, optional
            Draw the first of the coefficients here.
        term : str, optional
            The coefficient. By default the first borrowed one.
        eform : bool
            Show ratios, on a log scale.
        alpha : float
            Intervals have level ``1 - alpha``.
        terms : str or list of str, optional
            Several coefficients, in place of `term`. Each gets a panel.

        Returns
        -------
        matplotlib Figure
        """
        reported = self._reported
        if term is not None and terms is not None:
            raise AtrlError("Pass term or terms, and not both.")
        pooled = critical_value(alpha, degrees(reported)) * reported.bse
        intervals = {}
        wanted = (term or reported.borrowed_names[0]) if terms is None else terms
        for name in choose_terms(wanted, reported.names):
            j = reported.names.index(name)
            middle = np.append(self.params[name], reported.params[j])
            half = np.append(self._critical(alpha) * self.bse[name], pooled[j])
            intervals[name] = pd.DataFrame(np.column_stack([middle, middle - half, middle + half]))
        ratio = shown_ratio(reported, eform)
        return report.plot(reported, intervals, self.weights, ratio, alpha, ax)
