"""The results whole: saving, loading and pooling them."""

from collections.abc import Iterable, Mapping
from dataclasses import replace

from atrl._core import storage
from atrl._errors import AtrlError, warn
from atrl._fitting import imputations, several_sources
from atrl._fitting.analysis import FittedAnalysis
from atrl._fitting.options import HeterogeneityOption
from atrl._fitting.plan import source_names
from atrl._fitting.reported import FORMAT, ReportedFit
from atrl._habits import answers_habits
from atrl._results.checks import Checks
from atrl._results.effects import Effects
from atrl._results.hypotheses import Hypotheses


class Results(Hypotheses, Effects, Checks):
    """A fitted model, as returned by ``fit`` and `load`.

    Results are immutable: each attribute gives a fresh pandas object. They can be pickled
    and copied, but a pickle holds participants' rows and is tied to one version of atrl.
    To store or share results, use `save`.

    Examples
    --------
    The examples of the methods continue from this one.

    >>> import atrl
    >>> data = atrl.datasets.load_nhanes()
    >>> source = data[data.active == 1]
    >>> target = data[data.active == 0].drop(columns="hba1c")
    >>> results = atrl.DR.from_formula("sbp ~ hba1c + age + sex", source, target).fit()
    >>> results
    <atrl.DR results: sbp ~ hba1c + age + sex>
    >>> results.nobs_source, results.nobs_target
    (2391, 2752)
    """

    @answers_habits
    def save(self, path: storage.PathLike) -> None:
        """Write the results as JSON, atomically and without any participant's row.

        Parameters
        ----------
        path : str or path
            The file to write or replace.

        See Also
        --------
        load : Reads the file.

        Examples
        --------
        >>> results.save("results.json")
        >>> atrl.load("results.json").params.equals(results.params)
        True
        """
        storage.write(path, FORMAT, self._reported.content())

    @classmethod
    def load(cls, path: storage.PathLike) -> "Results":
        """Do the same as `atrl.load`."""
        # Replaces the base class's loader, which would unpickle.
        return cls(storage.read(path, FORMAT, ReportedFit.from_fields), None, None)


def load(path: storage.PathLike) -> Results:
    """Read saved results. Nothing in the file is evaluated.

    Parameters
    ----------
    path : str or path
        A file written by `Results.save`.

    Returns
    -------
    Results
        With the same estimates, summary, intervals, replicates and tests. `predict`,
        `weights` and the checks need the fitted model, and say so.

    Raises
    ------
    DataError
        If the file does not hold atrl's results.

    Examples
    --------
    >>> import atrl
    >>> data = atrl.datasets.load_nhanes()
    >>> source = data[data.active == 1]
    >>> target = data[data.active == 0].drop(columns="hba1c")
    >>> results = atrl.DR.from_formula("sbp ~ hba1c + age + sex", source, target).fit()
    >>> results.save("results.json")
    >>> atrl.load("results.json").conf_int().round(2)
                     0      1
    Intercept    78.96  91.39
    sex[T.Male]  -1.53   1.30
    hba1c         1.52   3.91
    age           0.48   0.56
    """
    return Results.load(path)


def _unpacked(
    results: Iterable[object], function: str
) -> tuple[list[ReportedFit], list[FittedAnalysis] | None]:
    """The reports and, if none was loaded from a file, the analyses."""
    reports, analyses = [], []
    for fit in results:
        if not isinstance(fit, Results):
            raise AtrlError(
                f"{function} takes atrl's fitted results; got a {type(fit).__name__}. Call "
                ".fit() on a model, or atrl.load on a file."
            )
        reports.append(fit._reported)
        analyses += [] if fit._analysis is None else [fit._analysis]
    return reports, analyses if len(analyses) == len(reports) else None


def pool_imputations(results: Iterable[Results]) -> Results:
    """Combine fits to multiply imputed samples, by Rubin's rules.

    Use it for gaps in the regression's own variables. Impute each sample by itself, several
    times, fit the same model to each pair, and pass the fits here.

    Parameters
    ----------
    results : list of Results
        Two or more fits of one model, fitted here or loaded.

    Returns
    -------
    Results
        With tables, tests, `frac_miss_info` and `save`. Each coefficient has Barnard and
        Rubin's degrees of freedom, and joint tests are Li, Raghunathan and Rubin's. If no fit
        was loaded from a file, it also has margins, predictions, curves and `sensitivity`.

    Raises
    ------
    DataError
        If the fits are of different models.

    See Also
    --------
    pool_sources : Combines fits from different sources.

    Examples
    --------
    statsmodels' chained equations fill the gaps in ``income_ratio`` and ``sbp``. Their draws are
    random, so the estimates vary a little from run to run.

    >>> from statsmodels.imputation.mice import MICEData
    >>> import atrl
    >>> data = atrl.datasets.load_nhanes()
    >>> shared = ["sbp", "age", "income_ratio"]
    >>> source = MICEData(data.loc[data.active == 1, [*shared, "hba1c"]])
    >>> target = MICEData(data.loc[data.active == 0, shared])
    >>> formula = "sbp ~ hba1c + age + income_ratio"
    >>> fits = []
    >>> for _ in range(5):
    ...     source.update_all(2)
    ...     target.update_all(2)
    ...     fits.append(atrl.DR.from_formula(formula, source.data, target.data).fit())
    >>> pooled = atrl.pool_imputations(fits)
    >>> list(pooled.frac_miss_info.index)
    ['Intercept', 'hba1c', 'age', 'income_ratio']
    """
    if not isinstance(results, Iterable) or isinstance(results, str | Mapping):
        raise AtrlError("pool_imputations takes a list of two or more fitted results.")
    return Results(*imputations.pool(*_unpacked(results, "pool_imputations")), None)


def pool_sources(
    results: Mapping[str, Results], *, heterogeneity: HeterogeneityOption = "random"
) -> Results:
    """Combine transfers that several sites made from their own sources to one target.

    Send every site the same `TargetSummary`, and have each save its results. What this
    returns equals the fit with a dict of all their frames.

    Parameters
    ----------
    results : dict of Results
        Each source's results, by its name.
    heterogeneity : {"random", "none"}
        Whether intervals include how much the sources differ, which needs three of them, or
        assume invariance across all.

    Returns
    -------
    Results
        With tables, tests, `sources` and `save`. If no fit was loaded from a file, it also has
        what a fit with a dict of frames has, but for ``leave_one_out``.

    Raises
    ------
    DataError
        If the results are of different models, encodings or targets, or a source comes twice.

    See Also
    --------
    Sources : Each source's estimates, and the tests of whether they differ.

    Examples
    --------
    >>> import atrl
    >>> data = atrl.datasets.load_nhanes()
    >>> source = data[data.active == 1]
    >>> target = data[data.active == 0].drop(columns="hba1c")
    >>> formula = "sbp ~ hba1c + age + sex"
    >>> summary = atrl.TargetSummary.from_formula(formula, target, unmeasured=["hba1c"])
    >>> fits = {
    ...     name: atrl.DR.from_formula(formula, rows, summary).fit()
    ...     for name, rows in source.groupby("race")
    ... }
    >>> atrl.pool_sources(fits).conf_int().round(2)
                     0      1
    Intercept    80.45  96.42
    sex[T.Male]  -1.63   1.70
    hba1c         0.57   3.62
    age           0.46   0.60
    """
    if not isinstance(results, Mapping):
        raise AtrlError('pool_sources takes a dict of results, as in {"A": first, "B": second}.')
    names = source_names(results)
    reports, analyses = _unpacked(results.values(), "pool_sources")
    by_name = None if analyses is None else dict(zip(names, analyses, strict=True))
    fits = dict(zip(names, reports, strict=True))
    reported, analysis = several_sources.pool(fits, heterogeneity, by_name)
    for doubt in (doubts := several_sources.unlike_units(fits)):
        warn(doubt)
    return Results(replace(reported, cautions=reported.cautions + doubts), analysis, None)
