"""A measured subsample of the target, which serves as a source that needs no invariance."""

import copy
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Literal, get_args

import numpy as np

from atrl._core.arrays import Array
from atrl._core.risk_sets import Spans
from atrl._core.sampling import Sampling
from atrl._errors import AtrlError, DataError, OverlapError, check_choice, counted, listing
from atrl._formula.factors import quoted
from atrl._formula.formulas import Formulas
from atrl._frames.frames import complete_rows
from atrl._frames.labels import Name
from atrl._prepare.cohort import frame_follow_up, tied
from atrl._prepare.encode import SampleFrame
from atrl._prepare.samples import EncodedSample

Borrow = Literal["none", "adaptive", "full"]
LABEL = "measured subsample"


@dataclass(frozen=True)
class Subsample:
    """Covariates that were measured on only some rows of the target.

    Those rows give the target's *own* estimate, which needs no invariance. It needs only that
    who was measured depends on nothing beyond the nuisance models' variables, or is given by
    known probabilities. That covers random and case-cohort samples, and nested case-control
    samples whose probabilities are given.

    Parameters
    ----------
    variables : str or list of str
        The partly measured columns. A row that lacks any of them counts as unmeasured.
    probability : str, optional
        A column with each row's known chance of being measured, at most 1. It may be 0 only
        for people who are in no risk set of a Cox model, or have no person-time.
    borrow : {"adaptive", "none", "full"}
        How far a source moves the own estimate. "adaptive" moves it less the more the two
        disagree, and keeps the own estimate's standard errors. "full" assumes invariance,
        and has smaller ones.

    See Also
    --------
    Results.components : The own estimate, the source's and their combination.
    Results.agreement : The test that the source agrees with the subsample.

    Examples
    --------
    A study measured HbA1c on a random fifth of its participants, and has no source.

    >>> import atrl
    >>> study = atrl.datasets.load_nhanes()
    >>> study["hba1c"] = study.hba1c.sample(frac=0.2, random_state=0)
    >>> results = atrl.DR.from_formula(
    ...     "sbp ~ hba1c + age + sex", None, study, subsample=atrl.Subsample("hba1c")
    ... ).fit()
    >>> results.conf_int().round(2)
                     0       1
    Intercept    87.20  101.04
    sex[T.Male]   0.48    2.42
    hba1c        -0.33    2.50
    age           0.47    0.54
    """

    variables: str | Sequence[str]
    probability: str | None = None
    borrow: Borrow = "adaptive"

    def __post_init__(self) -> None:
        if not isinstance(self.variables, str):
            names = tuple(self.variables) if isinstance(self.variables, Iterable) else ()
            if not names or not all(isinstance(name, str) for name in names):
                raise AtrlError('Subsample takes column names, as in Subsample("histology").')
            object.__setattr__(self, "variables", tuple(dict.fromkeys(names)))
        if not isinstance(self.probability, str | None):
            raise AtrlError(
                "probability must be the name of a column. Put the values in the target first."
            )
        check_choice("borrow", self.borrow, get_args(Borrow))


def partly_measured(spec: Subsample) -> list[Name]:
    """The variables."""
    return [spec.variables] if isinstance(spec.variables, str) else list(spec.variables)


def _probabilities(target: SampleFrame, name: str, measured: Array) -> Array:
    variable = target.frame.variable(name, "named as probability")
    values = variable.values
    good = ((values > 0) | ((values == 0) & ~measured)) & (values <= 1) & (variable.levels is None)
    bad = ~good & target.eligible & (measured | ~variable.missing)
    if bad.any():
        raise DataError(
            f"The probability column {name!r} is missing, or not above 0 and at most 1, in "
            f"{counted(int(bad.sum()), 'row')} of the target. Give each row its chance of being "
            "measured, not a weight or a percentage."
        )
    return values


@dataclass(frozen=True, kw_only=True)
class MeasuredRows(SampleFrame):
    """The target's rows that have every partly measured variable."""

    measured: Array
    partly: Array  # rows that have only some of them
    probabilities: Array | None
    probability_column: str | None

    @classmethod
    def within(cls, target: SampleFrame, spec: Subsample) -> "MeasuredRows":
        """Find the measured rows."""
        names = partly_measured(spec)
        present = [~target.frame.variable(name, "named in Subsample").missing for name in names]
        measured = np.all(present, axis=0) & target.eligible
        if not measured.any():
            raise DataError(
                f"No row of the target has {listing(names)}, so there is no measured subsample. "
                "Leave out subsample=, and borrow from a source."
            )
        design = copy.copy(target.design)
        design.frame = copy.copy(target.frame)
        design.frame.label = LABEL
        known = spec.probability
        return cls(
            "target",
            design,
            measured=measured,
            partly=np.any(present, axis=0) & ~measured,
            probabilities=None if known is None else _probabilities(target, known, measured),
            probability_column=known,
        )

    @property
    def eligible(self) -> Array:
        """The measured rows in the domain."""
        return self.measured & self.design.eligible

    @property
    def design_columns(self) -> tuple[str, ...]:
        """The target's, and any column of probabilities."""
        return *super().design_columns, *filter(None, [self.probability_column])

    def taken(self, rows: Array, data: object) -> "MeasuredRows":
        """The same subsample, of only some of the target's rows."""
        chances = None if self.probabilities is None else self.probabilities[rows]
        own = super().taken(rows, data)
        return replace(
            own, measured=self.measured[rows], partly=self.partly[rows], probabilities=chances
        )

    def reachable(self, target: SampleFrame, formulas: Formulas) -> tuple[SampleFrame, list[str]]:
        """The target without those who had no chance of being measured, if they cannot matter."""
        if self.probabilities is None or not (self.probabilities[target.eligible] == 0).any():
            return target, []
        names = [n for n in formulas.required_variables() if n not in formulas.unmeasured]
        used = complete_rows(target.variables(names), target.eligible, target.label)
        matter = out = used & (self.probabilities == 0)
        if formulas.special.exit is not None:
            times, event = frame_follow_up(target, formulas)
            spans = Spans.of(tied(times) or times, event * used)
            matter = out & ((spans.first < spans.stop) | (event != 0))
        if matter.any():
            raise DataError(
                f"{self.probability_column!r} is 0 in {counted(int(matter.sum()), 'row')} of the "
                "target that the regression uses, and no measured row can stand for those people. "
                f'Leave them out, with subset="{quoted(self.probability_column)} > 0": the results '
                "are then for the others."
            )
        note = (
            f"Left out {counted(target.frame.count(out), 'target row')} with no chance of being "
            "measured. They are in no risk set, so they add nothing to the regression."
        )
        return target.without(out), [note] * bool(out.any())

    def part_of_cohort(self, measured: EncodedSample, target: EncodedSample) -> str | None:
        """A warning about a target that is smaller than the cohort which the chances imply."""
        if self.probabilities is None:
            return None
        chances = measured.own(self.probabilities)
        implied = measured.people @ (1 / chances)  # Horvitz and Thompson's estimate
        error = np.sqrt(measured.people @ ((1 - chances) / chances**2))
        size = target.counts.used
        everyone = measured.counts.used == size and chances.min() < 1
        if not everyone and implied < max(1.1 * size, size + 4 * error):
            return None
        name = quoted(self.probability_column)
        message = (
            f"The chances in {self.probability_column!r} imply a cohort of about {implied:,.0f} "
            f"people, but the target has {size:,}. Pass the whole cohort, unmeasured rows too. If "
            f"you have only the sampled rows, make a column of weights 1 / {name}, and name it in "
            "target_design=atrl.SurveyDesign(weights=...) in place of probability=."
        )
        # Chances that are only proportional to the true ones give the right weights.
        if everyone or chances.max() == 1:
            raise DataError(message)
        return message

    def heavy_loss(self, names: Sequence[Name], complete: Array) -> None:
        """None, as these rows' missing values are counted in the target."""

    def sampling(self, used: Array, target: EncodedSample | None) -> Sampling:
        """Describe the rows as a part of the target, weighted by any inverse probabilities."""
        assert target is not None
        factor = 1.0 if self.probabilities is None else 1 / self.probabilities[used]
        return target.sampling.part(used[target.used], factor)


def check_outcome_classes(y: Array, measured: Array, name: str) -> None:
    """Refuse a subsample that has nobody with one value of a binary outcome."""
    values = np.unique(y[:1000]) if len(np.unique(y[:1000])) > 2 else np.unique(y)
    if len(values) == 2 and len(np.unique(measured)) == 1:
        lacking = values[values != measured[0]][0]
        raise OverlapError(
            f"No measured row has {name} = {lacking:g}, so nothing is known of those people's "
            "values. Measure some of them, or leave out subsample= and borrow from a source."
        )
