"""What each of several sources says, and whether they could have stood in for each other."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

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
from atrl._report.summary import ratio_name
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
        own = own_regression(analysis, transfers.prepare(target, target))  # with all its follow-up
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

    def summary(self) -> Summary:
        """Return the borrowed coefficients by source, and the tests of heterogeneity."""
        borrowed = self._reported.borrowed_names
        tests = self.tests.assign(between_sd=self.between_sd)
        return report.summary(self.params[borrowed], self.bse[borrowed], self.weights, tests)

    def plot(
        self, ax: Axes = None, *, term: str | None = None, eform: bool = False, alpha: float = 0.05
    ) -> Figure:
        """Draw a forest plot of one coefficient: each source, and then the pooled estimate.

        Parameters
        ----------
        ax : matplotlib Axes, optional
            Draw here.
        term : str, optional
            The coefficient. By default the first borrowed one.
        eform : bool
            Show ratios, on a log scale.
        alpha : float
            Intervals have level ``1 - alpha``.

        Returns
        -------
        matplotlib Figure
        """
        reported = self._reported
        (name,) = choose_terms([term or reported.borrowed_names[0]], reported.names)
        j = reported.names.index(name)
        own = critical_value(alpha, reported.df_resid if reported.use_t else None) * self.bse[name]
        pooled = (critical_value(alpha, degrees(reported)) * reported.bse)[j]
        middle = np.append(self.params[name], reported.params[j])
        half = np.append(own, pooled)
        ends = pd.DataFrame(np.column_stack([middle, middle - half, middle + half]))
        ratio = (reported.ratio_name or ratio_name(reported.family)) if eform else None
        return report.plot(name, np.exp(ends) if eform else ends, self.weights, ratio, alpha, ax)
