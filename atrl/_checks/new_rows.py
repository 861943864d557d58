"""The validation data, encoded as the fit's own rows were."""

from dataclasses import replace

import numpy as np

from atrl._core.arrays import Array
from atrl._core.risk_sets import Spans, running_totals
from atrl._core.rows import Rows, Sample
from atrl._errors import DataError, counted
from atrl._formula.designs import Column
from atrl._formula.encoding import Encoding
from atrl._frames.frames import Frame
from atrl._frames.labels import Name
from atrl._frames.survey import DesignColumns, check_df
from atrl._frames.variables import Variable
from atrl._prepare.auxiliary_columns import FilledFrame
from atrl._prepare.follow_up import follow_up
from atrl._prepare.model import PreparedModel
from atrl._prepare.samples import EncodedSamples


class _WithColumn(Frame):
    """A frame, and one more column that is computed from it."""

    def __init__(self, frame: Frame, name: Name, values: Array) -> None:
        vars(self).update(vars(frame), names=[*frame.names, name])
        self.frame, self.name, self.values = frame, name, values

    def variable(self, name: Name, role: str = "which the model uses") -> Variable:
        """A cleaned column."""
        computed = name == self.name
        return Variable("number", self.values) if computed else self.frame.variable(name, role)


def _with_hazard(frame: Frame, encoded: EncodedSamples, eligible: Array) -> Frame:
    """Add the fit's Nelson-Aalen hazard over each new row's time at risk."""
    formulas = encoded.formulas
    special = formulas.special
    codes = [*special.times, *special.strata, formulas.outcome]
    new = encoded.encoding.read(frame, codes, eligible)
    hazard = np.full(len(frame), np.nan)
    if len(new):
        n = encoded.in_target.stop
        values = {c: np.concatenate([encoded.values[c], new.values[c]], axis=-1) for c in codes}
        target = replace(encoded.target, at=slice(encoded.n_source, n + len(new)))
        times = follow_up(replace(encoded, values=values, target=target))
        assert times is not None
        event = values[formulas.outcome][0]
        start = 0 if times.entry is None else times.entry[n:]
        if bad := int(((times.exit[n:] < start) | ~np.isin(event[n:], (0, 1))).sum()):
            raise DataError(
                f"The time at risk is negative, or the event is neither 0 nor 1, in "
                f"{counted(bad, 'row')} of the validation data. Code them as in the target."
            )
        fitted = np.append(encoded.people, np.zeros(len(new)))
        spans = Spans.of(times, event * fitted)
        size = spans.stop.max()
        steps = spans.at_exit(event * fitted, size) / spans.at_risk(fitted, size)
        hazard[new.used] = spans.during(running_totals(steps))[n:]
    assert formulas.hazard is not None
    return _WithColumn(frame, formulas.hazard, hazard)


def read_validation(
    prepared: PreparedModel, known: list[Column], design: DesignColumns
) -> tuple[Sample, Array]:
    """The validation sample, and the values of its `known` columns."""
    formulas = prepared.formulas
    designs = {role: d for role, d in prepared.designs.items() if role != "ratio"}
    columns = [*known, *(column for d in designs.values() for column in d.columns)]
    codes = [code for column in columns for code, _ in column.atoms]
    # A spline of x may not reach the new values, and only x itself is needed.
    codes += [quantity.direct for quantity in prepared.imputed.quantities if quantity.direct]
    inside = formulas.variables(formulas.terms)
    frame = FilledFrame.of(design.frame, prepared.encoded)
    encoding = prepared.encoded.encoding
    if formulas.special.exit is not None:
        encoding = Encoding.of(formulas, prepared.encoded.data)  # which knows of the hazard
        frame = _with_hazard(frame, prepared.encoded, design.eligible)
    new = encoding.read(frame, codes, design.eligible, inside)
    if frame.count(new.used) <= (size := len(designs["imputation"].names)) + 1:
        raise DataError(
            f"The validation data have {counted(len(new), 'complete row')}, too few for an "
            f"imputation model with {size} coefficients."
        )
    x, levels = prepared.imputed.encode(new.data, new.values, len(new), "the validation data")
    whitened = {role: d.whiten(new.matrix(d.columns)) for role, d in designs.items()}
    rows = Rows.of(new.values[formulas.outcome], x=x, codes=levels, **whitened)
    sample = Sample("validation", rows, design.sampling(new.used))
    check_df(sample.sampling.df, design.frame.label)
    return sample, new.matrix(known)
