"""Results whose uncertainty includes how far negative controls miss."""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from atrl._checks.departure import comparable
from atrl._checks.masking import Masking, implied_deltas, named_coefficients
from atrl._checks.stand_ins import StandIn, read_control, why_unusable, without
from atrl._core.arrays import Array
from atrl._core.progress import working
from atrl._errors import AtrlError, DataError, counted, listing, needs_rows, warn
from atrl._fitting.analysis import FittedAnalysis, Quantity
from atrl._fitting.calibration import Calibration, Calibrator
from atrl._fitting.combining import Estimate
from atrl._fitting.estimate import FittedModel
from atrl._fitting.reported import ReportedFit
from atrl._fitting.run import estimate_of
from atrl._formula.parsing import Namespace
from atrl._frames.labels import Name
from atrl._post.hypotheses import critical_value
from atrl._prepare.model import PreparedModel
from atrl._report.backtest import plot
from atrl._report.controls import summary
from atrl._report.plots import Axes, Figure
from atrl._report.summary import shown_ratio
from atrl._report.tables import Reportable, Summary

UNCOVERED = " Standard errors do not cover a failure of this."


@dataclass(frozen=True)
class CalibratedAnalysis(FittedAnalysis):
    """One transfer and its controls, which are fitted anew for each quantity to spare memory."""

    stand_ins: list[StandIn]

    def single(self, what: str) -> FittedModel:
        """The one transfer."""
        return self.first

    def calibrator(self, centring: Array | None = None) -> Calibrator:
        """The rule that widens an estimate."""
        return Calibrator(self.first.prepared.source.sampling.effective_size(), centring)

    def _each(self) -> Iterator[tuple[StandIn, PreparedModel]]:
        with working("Controls", self.options.progress, len(self.stand_ins)) as progress:
            for stand_in in self.stand_ins:
                yield stand_in, without(self.first.prepared, stand_in.names)
                progress.advance()

    def misses(self, quantity: Quantity) -> tuple[dict[str, Estimate], dict[str, str]]:
        """Each control's miss of a quantity, and why the others have none."""
        misses, failures = {}, {}
        for stand_in, prepared in self._each():
            try:
                fits = Masking.of(stand_in.in_place_of_x(prepared), self.first.cross_fitting)
                miss = fits.miss(quantity)
                misses[stand_in.label] = estimate_of(miss, fits.masked, self.options.for_checks())
            except AtrlError as error:
                failures[stand_in.label] = str(error).split(". ")[0].rstrip(".")
        return misses, failures

    def with_parts(self, own: Estimate, quantity: Quantity) -> Estimate:
        """An estimate with the samples' parts. The bootstrap has none, and takes the sandwich's."""
        if own.parts is not None:
            return own
        plain = estimate_of(quantity(self.first), self.first, self.options.for_checks())
        return replace(own, parts=plain.parts)

    def estimate(self, quantity: Quantity) -> Estimate:
        """A quantity's estimate, widened by the controls' misses of that same quantity."""
        own = self.with_parts(super().estimate(quantity), quantity)
        # A control that the quantity itself needs, as for margins by it, drops out here.
        return Estimate.combined(self.calibrator(), {"": own} | self.misses(quantity)[0])

    def deltas(self, along: str | None, caller: Namespace) -> pd.DataFrame:
        """The delta that each control implies, by control and unmeasured variable."""
        tables = {}
        for stand_in, prepared in self._each():
            with suppress(AtrlError):  # as when the shift is along the control itself
                compared, columns = comparable(prepared, along, caller)
                tables[stand_in.label] = implied_deltas(stand_in.in_place_of_x(compared), columns)
        names = ["control", "variable"]
        none = pd.DataFrame(columns=[*names, "rows", "delta", "std_err"]).set_index(names)
        return pd.concat(tables, names=names) if tables else none


def _usable(prepared: PreparedModel, controls: Any) -> tuple[list[Name], dict[str, str]]:
    """The controls' names, and why each other shared column is not one."""
    encoded = prepared.encoded
    shared = set(encoded.source.frame.names) & set(encoded.target.frame.names)
    names: list[Any]
    if controls is None:
        others = shared - set(encoded.formulas.required_variables())
        names = sorted((name for name in others if isinstance(name, str | int)), key=str)
    else:
        names = list(controls) if pd.api.types.is_list_like(controls) else [controls]
        if not all(isinstance(name, str | int) for name in names):
            raise AtrlError("controls must be the name of a column, or a list of names.")
        if names and encoded.moments is not None:
            raise needs_rows("A negative control", "Leave controls out, to use the prior alone")
        if absent := [name for name in names if name not in shared]:
            raise DataError(
                f"A control must be a column of both samples, unlike {listing(absent)}."
            )
    reasons = {name: why_unusable(prepared, name) for name in names}
    unusable = {str(name): why for name, why in reasons.items() if why}
    if unusable and controls is not None:
        name, why = next(iter(unusable.items()))
        raise DataError(f"{name!r} cannot be a control: {why}. Leave it out of controls.")
    return [name for name, why in reasons.items() if not why], unusable


def _stand_ins(prepared: PreparedModel, names: list[Name]) -> list[StandIn]:
    """Each control in turn, with those after it for any further unmeasured variables."""
    count = len(prepared.imputed.continuous) + len(prepared.imputed.stages)
    values = {name: read_control(prepared, name) for name in names}
    turns = [(names * 2)[k : k + count] for k in range(len(names))] if count <= len(names) else []
    return [StandIn(turn, [values[name] for name in turn]) for turn in turns]


def _centring(prepared: PreparedModel) -> Array:
    """The map that centres the intercept, so that no covariate's origin changes the widening."""
    centring = np.eye(len(prepared.triangle))
    if not prepared.design.columns[0].atoms:
        centring[0] = prepared.triangle[0] / prepared.triangle[0, 0]
    return centring


def _described(reported: ReportedFit, used: list[str], left_out: dict[str, str]) -> ReportedFit:
    lines = {"Controls": "; ".join(used) or "none"}
    if left_out:
        lines["Not controls"] = "; ".join(f"{name}: {why}" for name, why in left_out.items())
    like = f"about as much as it does for {counted(len(used), 'negative control')}"
    if not used:
        like = "by a typical amount. With no negative control, they rest on the prior alone"
    heuristic = f" The calibrated standard errors are a heuristic: they suppose it to fail {like}."
    assumption = reported.assumption.replace(UNCOVERED, "") + heuristic
    return replace(reported, models=reported.models | lines, assumption=assumption)


def calibrate(
    analysis: FittedAnalysis, reported: ReportedFit, controls: object
) -> tuple[ReportedFit, CalibratedAnalysis]:
    """Borrow each control in place of x, and widen the covariance by their misses."""
    if isinstance(analysis, CalibratedAnalysis):
        raise AtrlError("These results are calibrated already. Call calibrate() on the fit's own.")
    fit = analysis.single("calibrate()")
    prepared = fit.prepared
    names, unusable = _usable(prepared, controls)
    calibrated = CalibratedAnalysis(analysis.fits, analysis.options, _stand_ins(prepared, names))
    misses, failures = calibrated.misses(named_coefficients)
    if failures and controls is not None:
        warn(" ".join(f"Skipped the control {name}: {why}." for name, why in failures.items()))
    if not misses and (controls is None or names):
        warn(
            "There is no usable negative control, so the calibration rests on the prior alone, and "
            "says nothing of these two studies. Each borrowed variable needs a column that both "
            "samples' rows have and the regression does not use."
        )
    own = calibrated.with_parts(reported.estimate, named_coefficients)
    estimate = calibrated.calibrator(_centring(prepared))({"": own} | misses)
    fitted = [stand_in for stand_in in calibrated.stand_ins if stand_in.label in misses]
    described = _described(reported, list(misses), unusable | failures)
    return replace(described, estimate=estimate), replace(calibrated, stand_ins=fitted)


def controls_of(reported: ReportedFit) -> "Controls":
    """The report of a calibration."""
    record = reported.pooling
    if not isinstance(record, Calibration):
        raise AtrlError("These results have no controls. Use results.calibrate().controls.")
    index = pd.MultiIndex.from_product([record.names, reported.names], names=["control", "term"])
    columns = {"difference": record.misses.ravel(), "std_err": record.noise.ravel()}
    added = pd.Series(np.linalg.norm(record.between, axis=1), reported.names)
    return Controls(pd.DataFrame(columns, index, copy=True), added, reported)


@dataclass(repr=False, eq=False)
class Controls(Reportable):
    """The negative controls of calibrated results, as returned by `Results.controls`.

    Attributes
    ----------
    table : DataFrame
        By control and coefficient: the ``difference`` between the estimate with the control
        borrowed in place of x and the target's own, with its ``std_err``.
    added_sd : Series
        For each coefficient, the standard deviation that the calibration adds.

    Examples
    --------
    >>> import atrl
    >>> data = atrl.datasets.load_nhanes()
    >>> source = data[data.active == 1]
    >>> target = data[data.active == 0].drop(columns="hba1c")
    >>> results = atrl.DR.from_formula("sbp ~ hba1c + age + sex", source, target).fit()
    >>> controls = results.calibrate(["bmi", "hdl", "lead"]).controls
    >>> controls.table.xs("hba1c", level="term").round(2)
             difference  std_err
    control
    bmi            0.61     0.64
    hdl           -1.05     0.64
    lead           0.00     1.32
    >>> figure = controls.plot(terms="hba1c")
    """

    table: pd.DataFrame
    added_sd: pd.Series
    _reported: ReportedFit

    def summary(self, *, eform: bool = False, terms: str | Sequence[str] | None = None) -> Summary:
        """Return the report.

        Parameters
        ----------
        eform : bool
            Show ratios.
        terms : str or list of str, optional
            The coefficients. By default all but the intercept.

        Returns
        -------
        Summary
        """
        return summary(self._reported, self.table, terms, shown_ratio(self._reported, eform))

    def plot(
        self, ax: Axes = None, *, terms: str | Sequence[str] | None = None, eform: bool = False
    ) -> Figure:
        """Draw each control's miss, with its 95% interval.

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
        reported = self._reported
        if self.table.empty:
            raise AtrlError("There is no control to draw: the calibration rests on the prior.")
        critical = critical_value(0.05, reported.df_resid if reported.use_t else None)
        return plot(reported, self.table, critical, ax, terms, shown_ratio(reported, eform))
