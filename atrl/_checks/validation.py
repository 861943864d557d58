"""Test the invariance assumption on target rows where x was measured after all."""

from contextlib import nullcontext
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from atrl._checks.departure import GroupFit, comparable, delta_map, name_of_direction
from atrl._checks.new_rows import read_validation
from atrl._core.arrays import Array, matrix_root
from atrl._core.frequencies import quantile
from atrl._core.influence import Influence
from atrl._core.rows import Rows, Sample
from atrl._core.sampling import Sampling
from atrl._errors import DataError, concerning
from atrl._fitting.analysis import FittedAnalysis
from atrl._formula.designs import Column
from atrl._formula.parsing import Namespace
from atrl._frames.frames import Frame
from atrl._frames.survey import DesignColumns, SurveyDesign
from atrl._nuisance.law import fitted_values
from atrl._post.hypotheses import critical_value, hotelling_test
from atrl._prepare.encode import SampleFrame
from atrl._prepare.model import PreparedModel
from atrl._prepare.people import joined
from atrl._report import validation as report
from atrl._report.plots import Axes, Figure
from atrl._report.tables import Reportable, Summary
from atrl._report.validation import Distributions
from atrl._specs.imputers import try_imputer

SEVERAL = (
    "Each source has its own tests, and the deltas are their weighted average. Random effects "
    "allow the target to differ from a source as much as another source does."
)
SURVIVAL = (
    "The tests regress on the event and the cumulative hazard, which only approximates a Cox "
    "model. If the studies lose people at very different rates, the Wald test rejects too often."
)


def _pooled_residuals(prepared: PreparedModel, samples: list[Sample]) -> list[Array]:
    """Each sample's residuals from one regression on both, as the paper does."""
    stacked = {
        name: np.hstack([getattr(sample.rows, name) for sample in samples])
        for name in ("imputation", "x", "codes")
    }
    rows = Rows.of(np.hstack([sample.rows.y for sample in samples])[None], **stacked)
    weights = np.concatenate([sample.weights * sample.sampling.size for sample in samples])
    imputer = try_imputer(prepared.imputed, Sample("both", rows, Sampling(weights / weights.sum())))
    residuals = (rows.x - fitted_values(imputer, rows)[0]) * prepared.imputed.scales[1, :, None]
    return np.split(residuals, [len(samples[0].rows)], axis=1)


def _spreads(prepared: PreparedModel, samples: list[Sample]) -> list[Array]:
    """The source's model of the residual sd on both samples, relative to its mean."""
    if "variance" not in prepared.designs:
        return [np.ones((len(sample.rows.x), 1)) for sample in samples]
    normal = try_imputer(prepared.imputed, prepared.source).normal
    ours, theirs = (normal.sd(sample.rows.variance)[0] for sample in samples)
    typical = prepared.source.mean(ours)[:, None]
    return [ours / typical, theirs / typical]


def _residual_variance(fit: GroupFit, sample: Sample, spread: Array) -> Array:
    """Each variable's residual variance, allowing for the coefficients fitted."""
    rows = sample.rows
    mean = fitted_values(fit.imputer, replace(rows, variance=rows.variance[:0]))[0]
    spare = max(sample.sampling.size - fit.imputer.normal.gamma.shape[2], 1) / sample.sampling.size
    return sample.mean(((rows.x - mean) / spread) ** 2) / spare


def _ecdf(values: Array, weights: Array, at: Array) -> Array:
    order = np.argsort(values)
    return np.append(0, np.cumsum(weights[order]))[np.searchsorted(values[order], at, side="right")]


def _kolmogorov_smirnov(residuals: list[Array], samples: list[Sample]) -> tuple[float, float]:
    from scipy import stats

    everywhere = np.concatenate(residuals)
    first, second = (
        _ecdf(e, s.weights, everywhere) for e, s in zip(residuals, samples, strict=True)
    )
    distance = np.abs(first - second).max()
    n, m = (sample.sampling.effective_size() for sample in samples)
    return distance, stats.kstwo.sf(distance, max(round(n * m / (n + m)), 1))


class _Comparison(NamedTuple):
    """The validation data against one source."""

    deltas: pd.DataFrame  # with the source's part of their variance
    influence: Influence  # of the validation data on the deltas
    tests: dict[str, tuple[float, float]]
    distributions: dict[str, Distributions]
    samples: list[Sample]


def _compare(prepared: PreparedModel, columns: list[Column], design: DesignColumns) -> _Comparison:
    imputed = prepared.imputed
    sample, known = read_validation(prepared, columns, design)
    samples = [prepared.source, sample]
    ours = GroupFit.of(imputed, prepared.source, "the source")
    theirs = GroupFit.of(imputed, sample, "the validation data")
    difference = theirs.params - ours.params
    errors = theirs.influence - ours.influence
    df = min(s.sampling.df for s in samples)

    to_delta = delta_map(imputed, ours.imputer, sample, known)
    matrix = to_delta.to_numpy()
    labels = [quantity.label for quantity in imputed.continuous]
    spreads = _spreads(prepared, samples)
    before, after = map(_residual_variance, (ours, theirs), samples, spreads)
    deltas = pd.DataFrame({"delta": matrix @ difference}, to_delta.index)
    deltas["variance"] = np.diag((matrix @ ours.influence).covariance())
    deltas["variance_ratio"] = pd.Series(after / before, labels, dtype=float)

    at = ours.coefficients
    covariance = errors.covariance()[np.ix_(at, at)]
    tests = {
        "Wald: equal coefficients": hotelling_test(difference[at], matrix_root(covariance), df)
    }
    distributions = {}
    residuals = map(np.divide, _pooled_residuals(prepared, samples), spreads)
    for label, *pair in zip(labels, *residuals, strict=True):
        tests[f"Kolmogorov-Smirnov: {label}"] = _kolmogorov_smirnov(pair, samples)
        people = np.concatenate([sample.sampling.people for sample in samples])
        low, high = quantile(np.concatenate(pair), [0.005, 0.995], people)
        grid = np.linspace(low, high, 200)
        shares = (_ecdf(e, s.weights, grid) for e, s in zip(pair, samples, strict=True))
        distributions[label] = Distributions(grid, *shares)
    return _Comparison(deltas, matrix @ theirs.influence, tests, distributions, samples)


def validate(
    analysis: FittedAnalysis,
    data: object,
    design: SurveyDesign | None,
    along: str | None,
    caller: Namespace,
) -> "Validation":
    """Compare the imputation model between each source and the validation data."""
    fits = analysis.sources("validate()")
    if design is None and (known := analysis.first.encoded.target.counts.design):
        raise DataError(
            f"The target is a survey ({known}), but a summary or pooled results cannot pass that "
            "design on. Give the validation data's as design=, or SurveyDesign() if they have none."
        )
    frame = Frame(data, "validation data")
    if (formulas := analysis.first.encoded.formulas).special.person is not None:
        frame = joined(SampleFrame.of(data, design, frame.label), formulas, whole=True).frame
    several = len(fits) > 1
    each = {}
    for name, fit in fits.items():
        with concerning(f"Source {name!r}") if several else nullcontext():
            prepared, columns = comparable(fit.prepared, along, caller)
            each[f" ({name})" * several] = _compare(prepared, columns, DesignColumns(design, frame))

    # The sources are independent, but each is compared with the same validation data.
    weighted = list(zip(analysis.weights, each.values(), strict=True))
    first, *others = (a * own.deltas[["delta", "variance_ratio"]] for a, own in weighted)
    deltas = sum(others, first)
    shared = Influence.average([own.influence * (a * len(each)) for a, own in weighted])
    variance = sum(a**2 * own.deltas["variance"] for a, own in weighted)
    deltas.insert(1, "std_err", np.sqrt(variance + shared.standard_errors() ** 2))
    tests = {test + k: result for k, own in each.items() for test, result in own.tests.items()}
    samplings = [sample.sampling for own in each.values() for sample in own.samples]
    return Validation(
        samplings[-1].size,
        pd.DataFrame(tests.values(), list(tests), ["statistic", "pvalue"]),
        deltas,
        int(frame.people.sum()) - samplings[-1].size,
        name_of_direction(prepared, columns[0]),
        min(sampling.df for sampling in samplings),
        any(sampling.units for sampling in samplings),
        [SEVERAL] * several + [SURVIVAL] * (prepared.formulas.special.exit is not None),
        {x + k: curves for k, own in each.items() for x, curves in own.distributions.items()},
    )


@dataclass(repr=False, eq=False)
class Validation(Reportable):
    """Tests of invariance, as returned by `Results.validate`.

    Attributes
    ----------
    nobs : int
        The validation rows used.
    tests : DataFrame
        The Wald test that the imputation coefficients agree between the source and these
        rows, and for each continuous variable the Kolmogorov-Smirnov comparison of the
        residuals from one regression on both, divided by any variance model's standard
        deviation. With several sources, each has its own tests.
    deltas : DataFrame
        For each unmeasured variable: the implied ``delta`` along the outcome, or along
        ``along``, with its ``std_err``, and the ``variance_ratio``. They are on the scale of
        `sensitivity`. Several sources are averaged with the fit's weights.

    Examples
    --------
    >>> import atrl
    >>> data = atrl.datasets.load_nhanes()
    >>> source = data[data.active == 1]
    >>> target = data[data.active == 0].drop(columns="hba1c")
    >>> results = atrl.DR.from_formula("sbp ~ hba1c + age + sex", source, target).fit()
    >>> remeasured = data[data.active == 0].sample(500, random_state=0)
    >>> results.validate(remeasured).tests.round(3)
                               statistic  pvalue
    Wald: equal coefficients      11.708   0.021
    Kolmogorov-Smirnov: hba1c      0.100   0.001
    """

    nobs: int
    tests: pd.DataFrame
    deltas: pd.DataFrame
    _unused: int
    _along: str
    _df: int
    _surveyed: bool
    _notes: list[str]
    _residuals: dict[str, Distributions]

    def summary(self) -> Summary:
        """Return the report."""
        rows = self.nobs, self._unused
        return report.summary(
            rows, self._along, self.tests, self.deltas, self._surveyed, self._notes
        )

    def plot(self, ax: Axes = None) -> Figure:
        """Draw the residuals' distributions, and each implied delta.

        Parameters
        ----------
        ax : matplotlib Axes, optional
            Draw only the first plot, here.

        Returns
        -------
        matplotlib Figure
        """
        critical = critical_value(0.05, self._df)
        return report.plot(self._along, self._residuals, self.deltas, critical, ax)
