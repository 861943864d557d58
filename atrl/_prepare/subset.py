"""``subset=``: the rows to analyse, which under a survey design are a domain."""

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from atrl._core.arrays import Array
from atrl._errors import AtrlError, DataError, counted
from atrl._formula.factors import Factor
from atrl._formula.parsing import Namespace
from atrl._frames.frames import complete_rows, take
from atrl._prepare.encode import SampleFrame

Subset = str | ArrayLike | None
_FORMS = (
    'Give an expression for every sample, such as "age >= 40", or a boolean mask of the target.'
)


def _from_expression(sample: SampleFrame, text: str, caller: Namespace) -> Array:
    """Mark the rows where it is true. A row that lacks one of its variables is outside."""
    factor = Factor(text, sample.frame.names, caller)
    columns = {name: sample.frame.variable(name, "named in subset=") for name in factor.variables}
    known = complete_rows(columns, sample.eligible, sample.label)
    if known.any():
        factor, values = factor.learn(take(columns, known), f"the {sample.label}")
        if factor.levels is None or not all(isinstance(v, bool | np.bool_) for v in factor.levels):
            raise DataError(f"subset={text!r} is not true or false for each row. {_FORMS}")
        known[known] = np.array(factor.levels, dtype=bool)[values]
    return known


def _from_mask(sample: SampleFrame, mask: ArrayLike) -> Array:
    index = sample.frame.index()
    if isinstance(mask, pd.Series) and not mask.index.equals(index):
        if not (mask.index.is_unique and index.isin(mask.index).all()):
            raise DataError(f"subset= does not have the target's index. {_FORMS}")
        mask = mask.loc[index]
    values = pd.Series(np.ravel(mask)).infer_objects()
    if gaps := int(values.isna().sum()):
        raise DataError(f"subset= is missing in {counted(gaps, 'row')}. Make those True or False.")
    if values.dtype != bool or len(values) != len(index):
        raise AtrlError(f"subset= must be True or False for each row of the target. {_FORMS}")
    return values.to_numpy()


def restricted(sample: SampleFrame, subset: Subset, caller: Namespace) -> SampleFrame:
    """Leave the other rows out of the domain, but in the design."""
    if subset is None or (not isinstance(subset, str) and sample.name != "target"):
        return sample
    rows = (
        _from_expression(sample, subset, caller)
        if isinstance(subset, str)
        else _from_mask(sample, subset)
    )
    if not (sample.eligible & rows).any():
        raise DataError(f"subset= leaves no row of the {sample.label}. {_FORMS}")
    return sample.without(~rows)
