"""The results' checks of their own assumptions."""

from collections.abc import Mapping, Sequence
from typing import Self

import pandas as pd
from numpy.typing import ArrayLike

from atrl._checks.backtest import Backtest, backtest
from atrl._checks.by_source import Sources, by_source
from atrl._checks.calibration import Controls, calibrate, controls_of
from atrl._checks.diagnostics import Diagnostics, diagnose
from atrl._checks.given_effects import vary_effect
from atrl._checks.sensitivity import Sensitivity, sensitivity
from atrl._checks.several import SeveralDiagnostics
from atrl._checks.validation import Validation, validate
from atrl._errors import AtrlError
from atrl._formula.parsing import caller_namespace
from atrl._frames.containers import DataFrame
from atrl._frames.survey import SurveyDesign
from atrl._post.baselines import baselines, components
from atrl._report.compare import Comparison, Show, comparison
from atrl._results.estimates import Estimates


class Checks(Estimates):
    """What the fit rests on."""

    def baselines(
        self,
        *,
        alpha: float = 0.05,
        eform: bool = False,
        terms: str | Sequence[str] | None = None,
        labels: Mapping[str, str] | None = None,
        show: Show = "se",
    ) -> Comparison:
        """Set the fit beside what you would have without borrowing.

        "Omitted" is the target's own regression without the borrowed terms, and "Source only"
        is the source's own regression. Both use the fit's rows, family, designs and
        covariance type.

        Parameters
        ----------
        alpha, eform, terms, labels, show
            As in `compare`.

        Returns
        -------
        Comparison

        Examples
        --------
        >>> results.baselines().params.round(2)
                     Omitted  Source only     DR
        Intercept      98.67        90.06  85.18
        sex[T.Male]     0.04         3.36  -0.12
        hba1c            NaN         2.06   2.71
        age             0.57         0.43   0.52
        """
        fits = baselines(self._with_rows("baselines()"), self._reported)
        return comparison(fits, alpha, eform, terms, labels, show, self._reported.names)

    @property
    def sources(self) -> Sources:
        """Each of several sources' estimates, and how much they differ."""
        return by_source(self._reported, self._analysis)

    @property
    def agreement(self) -> pd.Series | None:
        """The test that a source agrees with a measured subsample. None without both.

        It has the ``statistic``, its ``df`` and ``pvalue``, and the share ``borrowed``.
        """
        reported = self._reported
        if reported.agreement is None:
            return None
        statistic, pvalue, share = reported.agreement
        values = [statistic, len(reported.borrowed_names), pvalue, share]
        return pd.Series(values, ["statistic", "df", "pvalue", "borrowed"])

    def components(
        self,
        *,
        alpha: float = 0.05,
        eform: bool = False,
        terms: str | Sequence[str] | None = None,
        labels: Mapping[str, str] | None = None,
        show: Show = "se",
    ) -> Comparison:
        """Set a measured subsample's own estimate beside the source's and their combination.

        Parameters
        ----------
        alpha, eform, terms, labels, show
            As in `compare`.

        Returns
        -------
        Comparison
            With the columns "Subsample", "Source" if there is one, and "Combined".

        Examples
        --------
        Here the target measured HbA1c on a random fifth of its rows.

        >>> measured = data.hba1c[target.index].sample(frac=0.2, random_state=0)
        >>> both = atrl.DR.from_formula(
        ...     "sbp ~ hba1c + age + sex",
        ...     source,
        ...     target.assign(hba1c=measured),
        ...     subsample=atrl.Subsample("hba1c"),
        ... ).fit()
        >>> both.components(terms="hba1c").params.round(2)
               Subsample  Source  Combined
        hba1c       0.15    2.71      0.42
        """
        return comparison(components(self._reported), alpha, eform, terms, labels, show)

    def diagnostics(self) -> Diagnostics | SeveralDiagnostics:
        """Check the weights, the overlap and both nuisance models.

        None of these checks can show that the invariance assumption holds.

        Returns
        -------
        Diagnostics
            With several sources, or a source and a subsample, there is one for each: index
            the result by the source's name. Its own tables have them all.

        Examples
        --------
        >>> results.diagnostics().weight_shares.round(3)
        largest    0.001
        top 1%     0.026
        top 5%     0.109
        top 10%    0.194
        dtype: float64
        """
        fits = self._with_rows("diagnostics()").each("diagnostics()")
        each = {name: diagnose(fit) for name, fit in fits.items()}
        return each.popitem()[1] if len(each) == 1 else SeveralDiagnostics(each)

    def sensitivity(
        self,
        deltas: ArrayLike | None = None,
        *,
        along: str | None = None,
        variance_ratio: float = 1,
        variable: str | None = None,
        effects: Mapping[str, ArrayLike] | None = None,
    ) -> Sensitivity:
        """Refit as if, given (y, z), the target's x were the source's plus ``delta * h``.

        Several sources are all shifted alike, and pooled again. With a subsample, the source is
        shifted if it is borrowed from. Otherwise the measured rows stand in its place, and delta
        is how far the whole target differs from them. Calibrated results give their plain
        intervals here, as delta takes the place of the calibration, and their controls' deltas.

        Parameters
        ----------
        deltas : array_like
            Shifts, in units of the imputed form of x for each unit of h. For a categorical
            x they shift the log odds of every level against the first.
        along : str, optional
            The term h: a coefficient's name, or an expression in the model's shared
            variables. By default the outcome; a constant shift moves only the intercept.
        variance_ratio : float
            The target's residual variance of x over the source's.
        variable : str, optional
            Which unmeasured variable to shift, if there are several.
        effects : dict, optional
            For an `ExternalAdjustment`, in place of all the above: the values to try for one
            given coefficient, as in ``{"smoker": np.linspace(0, 1.5, 16)}``.

        Returns
        -------
        Sensitivity

        Examples
        --------
        >>> results.sensitivity([-0.006, 0, 0.006]).params.round(2)
                Intercept  sex[T.Male]  hba1c   age
        delta
        -0.006      96.04         0.01   0.60  0.56
         0.000      85.18        -0.12   2.71  0.52
         0.006      72.91        -0.23   4.63  0.48
        """
        analysis = self._with_rows("sensitivity()")
        if effects is not None or (deltas is None and self._reported.given):
            if deltas is not None or (along, variance_ratio, variable) != (None, 1, None):
                raise AtrlError("Give sensitivity() either effects= or deltas and their options.")
            return vary_effect(analysis, self._reported, effects)
        caller = caller_namespace(0)
        return sensitivity(
            analysis, self._reported, deltas, along, variance_ratio, variable, caller
        )

    def backtest(self, by: str | Sequence[str], *, along: str | None = None) -> Backtest:
        """Try the transfer within the source, where the answer is known.

        Each group in turn has its unmeasured variables masked and borrowed from the rest.
        Several sources are each split by themselves.

        Parameters
        ----------
        by : str or list of str
            Grouping columns of the source that the model does not use. Each column is
            taken by itself; to cross two, make a column of their combinations.
        along : str, optional
            The term along which to measure the deltas, as in `sensitivity`.

        Returns
        -------
        Backtest

        Examples
        --------
        >>> results.backtest("race").between_sd.round(2)
        Intercept      2.61
        sex[T.Male]    0.00
        hba1c          0.50
        age            0.00
        dtype: float64
        """
        analysis = self._with_rows("backtest()")
        return backtest(analysis, self._reported, by, along, caller_namespace(0))

    def calibrate(self, controls: str | Sequence[str] | None = None) -> Self:
        """Widen the uncertainty by how far borrowing misses between these two studies.

        Each negative control, a column that both samples have, is hidden in the target and
        borrowed in place of x. The spread of the misses, beyond their noise, is pooled with a
        prior and added to the covariance. This is a heuristic, with no guarantee of coverage.
        It takes two fits for each control, and so does each call of `margins` afterwards.

        Parameters
        ----------
        controls : str or list of str, optional
            Columns of both samples that the regression does not use; auxiliaries may serve.
            By default every one but ids, design columns and those in which the samples do not
            overlap. An empty list leaves the prior alone.

        Returns
        -------
        Results
            With the same estimates. Its tables, tests, margins and saved file carry the wider
            covariance, and `controls` has the misses.

        Examples
        --------
        >>> calibrated = results.calibrate()
        >>> atrl.compare({"Plain": results, "Calibrated": calibrated}).bse.round(2)
                     Plain  Calibrated
        Intercept     3.17        6.73
        sex[T.Male]   0.72        0.78
        hba1c         0.61        1.27
        age           0.02        0.03
        """
        analysis = self._with_rows("calibrate()")
        return type(self)(*calibrate(analysis, self._reported, controls), self._model)

    @property
    def controls(self) -> Controls:
        """How far each negative control missed, after `calibrate`."""
        return controls_of(self._reported)

    def validate(
        self, data: DataFrame, *, design: SurveyDesign | None = None, along: str | None = None
    ) -> Validation:
        """Test the invariance assumption on target rows where x was measured after all.

        Parameters
        ----------
        data : DataFrame
            Target rows with the unmeasured variables. Incomplete ones are left out and
            counted, so a survey's whole frame can be passed.
        design : SurveyDesign, optional
            The design of `data`. By default the model's `target_design`.
        along : str, optional
            The term along which to measure the deltas, as in `sensitivity`.

        Returns
        -------
        Validation

        Examples
        --------
        >>> remeasured = data[data.active == 0].sample(500, random_state=0)
        >>> results.validate(remeasured).deltas.round(4)
                delta  std_err  variance_ratio
        hba1c -0.0078   0.0037           1.428
        """
        analysis = self._with_rows("validate()")
        design = design or getattr(self._model, "_target_design", None)
        return validate(analysis, data, design, along, caller_namespace(0))
