"""Adjusted means in the target population, their contrasts, and average marginal effects."""

from collections import Counter
from dataclasses import dataclass

import numpy as np
import pandas as pd

from atrl._core.arrays import Array
from atrl._core.frequencies import tally
from atrl._covariance.statistic import LinearCombination, Statistic
from atrl._errors import AtrlError, DataError, check_between, listing, needs_rows, warn
from atrl._families.glm import GeneralisedLinear
from atrl._fitting.analysis import FittedAnalysis, Quantity
from atrl._fitting.combining import Estimate
from atrl._fitting.estimate import FittedModel
from atrl._fitting.reported import ReportedFit
from atrl._frames.labels import MAX_NAMED_LEVELS, MIN_HOLDERS, Name
from atrl._post.averages import AveragePredictions, GroupPrediction, WholeDesign
from atrl._post.hypotheses import Degrees, coefficient_table, critical_value
from atrl._post.settings import as_values, check_covariate, default_values, encode_values
from atrl._report import effects as report
from atrl._report.plots import Axes, Figure
from atrl._report.references import reference_notes
from atrl._report.tables import Exportable, Summary

MAX_MEANS = 200
COLUMNS = ["estimate", "std_err", "ci_lower", "ci_upper"]


def _family(fit: FittedModel, what: str) -> GeneralisedLinear:
    """The family, if the fit has a mean outcome and rows to average it over."""
    family = fit.prepared.choices.family
    if not isinstance(family, GeneralisedLinear):
        raise AtrlError(
            f"{what} needs a mean outcome, and under a Cox model that is a risk by some time. Use "
            "margins(variable, time=5), in the units of the outcome's time, or risk_curves()."
        )
    if fit.encoded.moments is not None:
        raise needs_rows(what, "Use dose_response() or get_prediction()")
    return family


def _averages(
    fit: FittedModel,
    family: GeneralisedLinear,
    designs: list[WholeDesign],
    groups: Array,
    order: int,
) -> AveragePredictions:
    coefficients = LinearCombination([(fit.prepared.to_original, fit.coefficients)])
    function = GroupPrediction(family, coefficients.value[None], order, groups)
    return AveragePredictions(fit.repeats, designs, coefficients, function)


def estimated(analysis: FittedAnalysis, quantity: Quantity) -> Estimate:
    """A quantity's estimate, with a warning for each caution of its covariance."""
    estimate = analysis.estimate(quantity)
    for caution in estimate.cautions:
        warn(caution)
    return estimate


def groups_of(fit: FittedModel, by: Name | None) -> tuple[list[object], Array]:
    """The groups' labels, and their indicators on both samples."""
    encoded = fit.encoded
    if by is None:
        return [], np.ones((1, encoded.in_target.stop))
    formulas = encoded.formulas
    terms = formulas.nuisance_terms
    shared = [
        v for v in formulas.variables([*formulas.terms, *terms]) if v not in formulas.unmeasured
    ]
    if not isinstance(by, str | int) or by not in shared:
        raise DataError(
            f"by must be a shared variable of the model: one of {listing(shared, 30)}. To group by "
            "another, add it to auxiliary=, so that the borrowed values can depend on it."
        )
    if by in encoded.filled and encoded.filled[by].source + encoded.filled[by].target:
        raise DataError(
            f"{by!r} has gaps, so some rows have no group. Give those a label of their own."
        )
    codes, levels = encoded.data[by].categories()
    sizes = tally(codes[encoded.in_target], encoded.target.people, len(levels))
    present = np.flatnonzero(sizes)
    if len(present) > MAX_NAMED_LEVELS or sizes[present].min() < MIN_HOLDERS:
        raise DataError(
            f"{by!r} has over {MAX_NAMED_LEVELS} groups, or one of under {MIN_HOLDERS} people in "
            "the target. Band it at the same cut points in both frames, as with pd.cut, add the "
            "bands to auxiliary=, and group by them."
        )
    return [levels[i] for i in present], 1.0 * (present[:, None] == codes)


def same_groups(fit: FittedModel, by: Name | None, labels: list[object]) -> Array:
    """One fit's indicators of the groups, which must be those of every other fit."""
    own, groups = groups_of(fit, by)
    if own != labels:
        raise DataError(f"The groups of {by!r} differ between the fits. Merge the rare ones.")
    return groups


def _averaged(fit: FittedModel, reported: ReportedFit) -> str:
    is_rate = reported.family.person_time and fit.encoded.formulas.special.offsets
    return f"{reported.outcome} per unit of exposure" if is_rate else reported.outcome


def interval_table(estimate: Array, error: Array, half: Array, index: pd.Index) -> pd.DataFrame:
    """Lay out estimates with their errors, and intervals of the given half-widths."""
    return pd.DataFrame(
        np.column_stack([estimate, error, estimate - half, estimate + half]), index, COLUMNS
    )


def _on_scale(
    linked: Array, estimate: Estimate, gradient: Array, alpha: float, index: pd.Index
) -> pd.DataFrame:
    """The table of some functions of an estimate, by the delta method."""
    contrast = estimate.contrast(gradient)
    error = contrast.std_err + 0 * linked
    return interval_table(linked, error, critical_value(alpha, contrast.df()) * error, index)


def margin_tables(
    estimate: Estimate, reference: Array, link: GeneralisedLinear, alpha: float, index: pd.Index
) -> tuple[pd.DataFrame, pd.DataFrame, pd.DataFrame]:
    """The tables of means, and of their differences from and ratios to those at `reference`.

    A mean's interval is made on the scale of the link, which keeps a risk's between 0 and 1.
    """
    means = estimate.value
    each = np.eye(len(means))
    with np.errstate(all="ignore"):
        linked = np.array([link.predictor(mean) for mean in means])
    inside = np.isfinite(linked)
    linked = np.where(inside, linked, 0)
    gradient = each / link.link_slope(linked)
    ends = _on_scale(linked, estimate, gradient, alpha, index)[COLUMNS[2:]].to_numpy()
    ends = np.where(inside[:, None], link.inverse_link(ends), np.nan)
    if (~inside & (estimate.std_err > 0)).any():
        warn(
            "Some means are outside the outcome's range, and have no interval: DR's correction "
            "outweighs a very small or large risk there. Choose less extreme values, or use IMP."
        )
    table = pd.DataFrame(np.column_stack([means, estimate.std_err, ends]), index, COLUMNS)

    contrast = each - each[reference]
    differences = _on_scale(contrast @ means, estimate, contrast, alpha, index)
    positive = np.where(means > 0, means, np.nan)
    gradient = contrast / np.where(means > 0, means, np.inf)
    logs = _on_scale(np.log(positive / positive[reference]), estimate, gradient, alpha, index)
    ratios = np.exp(logs).assign(std_err=np.exp(logs["estimate"]) * logs["std_err"])
    return table, differences, ratios


def margins(
    analysis: FittedAnalysis,
    reported: ReportedFit,
    variable: Name,
    at: object,
    by: Name | None,
    alpha: float,
) -> "Margins":
    """Average the prediction over the target, with a variable set to each value in turn."""
    fit = analysis.first
    check_covariate(fit.encoded.formulas, variable)
    check_between("alpha", alpha, 0, 1)
    family = _family(fit, "margins()")
    if at is None:
        at = default_values(analysis.fits.values(), variable)
    values = as_values(at)
    labels, groups = groups_of(fit, by)
    size = len(values) * len(groups)
    if size > MAX_MEANS:
        raise AtrlError(
            f"margins() gives at most {MAX_MEANS} means. Use fewer values, or dose_response()."
        )

    def means(fit: FittedModel) -> Statistic:
        family = _family(fit, "margins()")
        groups = same_groups(fit, by, labels)
        encoded = encode_values(fit, {variable: values}).data[variable]
        designs = [
            WholeDesign.of(fit.prepared, {variable: encoded[[i]]}) for i in range(len(values))
        ]
        return _averages(fit, family, designs, groups, 0)

    by_group = np.arange(size).reshape(len(values), -1).T.ravel()
    estimate = estimated(analysis, means).contrast(np.eye(size)[by_group])
    index = pd.Index(values, name=variable, tupleize_cols=False)
    if by is not None:
        index = pd.MultiIndex.from_product([labels, values], names=[by, variable])
    first = np.arange(size) // len(values) * len(values)
    tables = margin_tables(estimate, first, family, alpha, index)
    return Margins(*tables, _averaged(fit, reported), reported.assumption, alpha)


@dataclass(repr=False, eq=False)
class Margins(Exportable):
    """Adjusted means in the target population, as returned by `Results.margins`.

    Each table has a row for each value of the variable, within each group if there are any,
    and the columns ``estimate``, ``std_err``, ``ci_lower`` and ``ci_upper``.

    Attributes
    ----------
    means : DataFrame
        The mean outcome, or the risk, if everyone in the target had that value. A risk's
        interval is made on the logit scale, and a rate's on the log scale.
    differences, ratios : DataFrame
        The same against the first value. A ratio's interval is made on the log scale, so it
        is NaN where a mean is not positive.

    Examples
    --------
    The adjusted risks of diabetes at three waist sizes, in a target that did not measure waists:

    >>> import statsmodels.api as sm
    >>> import atrl
    >>> data = atrl.datasets.load_nhanes()
    >>> source = data[data.active == 1]
    >>> target = data[data.active == 0].drop(columns="waist")
    >>> results = atrl.DR.from_formula(
    ...     "diabetes ~ waist + age", source, target, family=sm.families.Binomial()
    ... ).fit()
    >>> margins = results.margins("waist", at=[80, 100, 120])
    >>> margins.means.round(3)
           estimate  std_err  ci_lower  ci_upper
    waist
    80        0.097    0.010     0.079     0.119
    100       0.175    0.008     0.160     0.190
    120       0.288    0.015     0.260     0.317
    >>> margins.ratios.round(2)
           estimate  std_err  ci_lower  ci_upper
    waist
    80         1.00     0.00      1.00      1.00
    100        1.79     0.14      1.55      2.08
    120        2.95     0.39      2.28      3.83
    """

    means: pd.DataFrame
    differences: pd.DataFrame
    ratios: pd.DataFrame
    _outcome: str
    _assumption: str
    _alpha: float
    _risk: str | None = None  # what the means of a Cox model are

    def summary(self) -> Summary:
        """Return the three tables."""
        tables = self.means, self.differences, self.ratios
        return report.margins_summary(
            *tables, self._outcome, self._alpha, self._assumption, self._risk
        )

    def plot(self, ax: Axes = None) -> Figure:
        """Draw the means with their intervals, in a colour for each group.

        Parameters
        ----------
        ax : matplotlib Axes, optional
            Draw here.

        Returns
        -------
        matplotlib Figure
        """
        return report.margins_plot(
            self.means, self._risk or f"mean of {self._outcome}", self._alpha, ax
        )


def _slopes(fit: FittedModel) -> Statistic:
    """Each coefficient times the mean derivative of the inverse link, to first order."""
    family = _family(fit, "get_margeff()")
    everyone = np.ones((1, fit.encoded.in_target.stop))
    slope = _averages(fit, family, [WholeDesign.of(fit.prepared, {})], everyone, 1)
    params = slope.coefficients.value
    terms = [(params[:, None], slope), (slope.value * np.eye(len(params)), slope.coefficients)]
    return LinearCombination(terms, -params * slope.value)


def marginal_effects(analysis: FittedAnalysis, reported: ReportedFit) -> "MarginalEffects":
    """The average marginal effects, which in a linear model are the coefficients."""
    fit = analysis.first
    formulas = fit.prepared.formulas
    effects = reported.estimate if reported.family.is_linear else estimated(analysis, _slopes)
    uses = Counter(v for term in formulas.terms for v in formulas.variables([term]))
    curves = [
        f.variables[0]
        for f in formulas.factors.values()
        if f.width > 1 and f.code in formulas.regression_codes
    ]
    if tied := list(dict.fromkeys([*(name for name, count in uses.items() if count > 1), *curves])):
        warn(
            f"get_margeff() takes each column by itself, as statsmodels does, but {listing(tied)} "
            f"is in several. For its whole effect, use margins({tied[0]!r})."
        )
    is_slope = [name not in ("Intercept", "const") for name in reported.names]
    estimates = pd.DataFrame({"coef": effects.value, "std_err": effects.std_err}, reported.names)
    df = effects.df()
    return MarginalEffects(
        estimates[is_slope],
        df[is_slope] if isinstance(df, np.ndarray) else df,
        _averaged(fit, reported),
        reference_notes(reported.codings, reported.names),
    )


@dataclass(repr=False, eq=False)
class MarginalEffects(Exportable):
    """Average marginal effects in the target, as returned by `Results.get_margeff`.

    Examples
    --------
    The change in the risk of diabetes for each centimetre of waist and each year of age:

    >>> import statsmodels.api as sm
    >>> import atrl
    >>> data = atrl.datasets.load_nhanes()
    >>> source = data[data.active == 1]
    >>> target = data[data.active == 0].drop(columns="waist")
    >>> results = atrl.DR.from_formula(
    ...     "diabetes ~ waist + age", source, target, family=sm.families.Binomial()
    ... ).fit()
    >>> results.get_margeff().margeff.round(4)
    waist    0.0048
    age      0.0067
    dtype: float64
    """

    _estimates: pd.DataFrame
    _df: Degrees
    _outcome: str
    _notes: list[str]

    @property
    def margeff(self) -> pd.Series:
        """The mean change in the outcome for a small change in each column, per unit."""
        return self._estimates["coef"].rename(None)

    @property
    def margeff_se(self) -> pd.Series:
        """The effects' standard errors, which include the error of the averaging."""
        return self._estimates["std_err"].rename(None)

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return the table of effects.

        Parameters
        ----------
        alpha : float
            Intervals have level ``1 - alpha``.

        Returns
        -------
        DataFrame
            With statsmodels' columns, from ``dy/dx`` to the ends of the interval.
        """
        table = coefficient_table(self._estimates, self._df, alpha)
        table.insert(2, "statistic", self.margeff / self.margeff_se)
        letter = "z" if self._df is None else "t"
        names = [
            "dy/dx",
            "Std. Err.",
            letter,
            f"Pr(>|{letter}|)",
            "Conf. Int. Low",
            "Cont. Int. Hi.",
        ]
        return table.set_axis(names, axis=1)

    def summary(self, alpha: float = 0.05) -> Summary:
        """Return the report.

        Parameters
        ----------
        alpha : float
            Intervals have level ``1 - alpha``.

        Returns
        -------
        Summary
        """
        table = self.summary_frame(alpha)
        return report.marginal_effects_summary(table, self._outcome, alpha, self._notes)
