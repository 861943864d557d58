"""A variable's contrast with a reference value, on the scale of the link."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from atrl._core.arrays import Array
from atrl._errors import AtrlError, DataError, check_between, listing
from atrl._fitting.estimate import FittedModel
from atrl._fitting.reported import ReportedFit
from atrl._formula.designs import Column
from atrl._frames.labels import Name
from atrl._post.margins import interval_table
from atrl._post.prediction import margin_of_error
from atrl._post.settings import (
    as_values,
    check_covariate,
    common_levels,
    encode_values,
    round_quantiles,
)
from atrl._report import effects as report
from atrl._report.effects import Curve
from atrl._report.plots import Axes, Figure
from atrl._report.tables import Exportable, Summary

POINTS = 50


def _is_value(value: object) -> bool:
    return not pd.api.types.is_list_like(value) and not pd.isna(value)


def _design_rows(
    fit: FittedModel, variable: Name, values: list[object], given: Mapping[str, object]
) -> tuple[Array, list[Name]]:
    """The columns that involve the variable, and the modifiers that were averaged over."""
    encoded = fit.encoded
    formulas = encoded.formulas
    new = encode_values(fit, {variable: values} | {k: [v] * len(values) for k, v in given.items()})
    columns = fit.prepared.design.columns
    rows = np.zeros((len(values), len(columns)))
    averaged: list[Name] = []
    for j, column in enumerate(columns):
        if variable not in formulas.variables([tuple(code for code, _ in column.atoms)]):
            continue
        own = tuple(atom for atom in column.atoms if atom[0] in new.values)
        rest = tuple(atom for atom in column.atoms if atom not in own)
        names = formulas.variables([tuple(code for code, _ in rest)])
        if any(name in (variable, *given, *formulas.unmeasured) for name in names):
            others = [name for name in names if name != variable and name not in given]
            raise DataError(
                f"The effect of {variable!r} depends on {listing(others)}. Choose a value for it, "
                f"as in given={{{others[0]!r}: ...}}."
            )
        modifier = encoded.matrix([Column(column.name, rest)])[0, encoded.in_target]
        rows[:, j] = new.matrix([Column(column.name, own)])[0] * (modifier @ encoded.target.weights)
        averaged += names
    return rows, list(dict.fromkeys(averaged))


def dose_response(
    fits: Sequence[FittedModel],
    reported: ReportedFit,
    variable: Name,
    at: object,
    reference: object,
    given: Mapping[str, object] | None,
    alpha: float,
) -> "DoseResponse":
    """Contrast each value with the reference."""
    formulas = fits[0].encoded.formulas
    check_covariate(formulas, variable)
    check_between("alpha", alpha, 0, 1)
    if (
        not isinstance(given, Mapping | None)
        or variable in (given or {})
        or not all(map(_is_value, (given or {}).values()))
    ):
        raise AtrlError(
            'given must hold one value each of other covariates, as in given={"sex": "Male"}.'
        )
    if reference is not None and not _is_value(reference):
        raise AtrlError(f"reference must be one value of {variable!r}.")
    for name in given or {}:
        check_covariate(formulas, name)
    levels = common_levels(fits, variable)
    if reference is None:
        reference = levels[0] if levels else round_quantiles(fits, variable, [0.5])[0]
    (reference,) = as_values([reference])
    if at is None and levels is None:
        low, high = round_quantiles(fits, variable, [0.025, 0.975])
        at = np.linspace(low, high, POINTS)
    elif at is None:
        at = levels
    values = as_values(at)
    # Imputed targets differ in the modifiers that are averaged over.
    each = [_design_rows(own, variable, [*values, reference], given or {}) for own in fits]
    rows, averaged = np.mean([rows for rows, _ in each], axis=0), each[0][1]
    contrasts = rows[:-1] - rows[-1]
    estimate = contrasts @ reported.params
    error = np.linalg.norm(contrasts @ reported.root, axis=1)
    half = margin_of_error(reported.estimate, contrasts, alpha)
    index = pd.Index(values, name=variable, tupleize_cols=False)
    table = interval_table(estimate, error, half, index)
    ratio = reported.ratio_label
    if ratio is not None:
        table = np.exp(table).assign(std_err=np.exp(estimate) * error)
    curve = Curve(reported.outcome, ratio, reference, given or {}, averaged, levels is None, alpha)
    return DoseResponse(table, reference, curve)


@dataclass(repr=False, eq=False)
class DoseResponse(Exportable):
    """A dose-response curve, as returned by `Results.dose_response`.

    Attributes
    ----------
    table : DataFrame
        For each value of the variable: the ``estimate`` against the reference, with its
        ``std_err``, ``ci_lower`` and ``ci_upper``. It is a ratio where the family has one, and
        otherwise a difference.
    reference : object
        The value that the others are compared with.

    Examples
    --------
    Odds ratios of diabetes against a waist of 90 cm:

    >>> import statsmodels.api as sm
    >>> import atrl
    >>> data = atrl.datasets.load_nhanes()
    >>> source = data[data.active == 1]
    >>> target = data[data.active == 0].drop(columns="waist")
    >>> results = atrl.DR.from_formula(
    ...     "diabetes ~ waist + age", source, target, family=sm.families.Binomial()
    ... ).fit()
    >>> results.dose_response("waist", at=[80, 100, 120], reference=90).table.round(2)
           estimate  std_err  ci_lower  ci_upper
    waist
    80         0.70     0.03      0.64      0.76
    100        1.44     0.06      1.32      1.57
    120        2.97     0.39      2.30      3.83
    >>> figure = results.dose_response("waist").plot()
    """

    table: pd.DataFrame
    reference: object
    _curve: Curve

    def summary(self) -> Summary:
        """Return the table."""
        return report.curve_summary(self.table, self._curve)

    def plot(self, ax: Axes = None) -> Figure:
        """Draw the curve with a band of pointwise intervals. Ratios go on a log scale.

        Parameters
        ----------
        ax : matplotlib Axes, optional
            Draw here.

        Returns
        -------
        matplotlib Figure
        """
        return report.curve_plot(self.table, self._curve, ax)
