"""Decide which of a formula's variables the target did not measure."""

from collections.abc import Iterable, Mapping
from typing import Any

from atrl._core.arrays import Array
from atrl._errors import AtrlError, DataError, listing
from atrl._formula.formulas import Formulas
from atrl._frames.frames import Frame
from atrl._frames.labels import Name, similar_names
from atrl._frames.variables import Variable, check_kinds

_NOTHING = "If nothing is to be borrowed, use statsmodels."


def _use_them(name: Name) -> str:
    return f"To use the values that the target has, pass subsample=atrl.Subsample({name!r})."


def named_unmeasured(names: Any) -> list[Name]:
    """Take one name or several."""
    if isinstance(names, str) or not isinstance(names, Iterable):
        names = [names]
    names = list(names)
    if not names or not all(isinstance(name, str | int) for name in names):
        raise AtrlError('unmeasured must list column names, as in unmeasured=["hba1c"].')
    return names


def check_unmeasured(formulas: Formulas, names: list[Name]) -> None:
    """Refuse names that are not covariates of the regression."""
    if outcome := [name for name in names if name in formulas.variables([(formulas.outcome,)])]:
        raise DataError(
            f"The outcome needs {listing(outcome)}, so it cannot be unmeasured. Both "
            "samples must have the outcome."
        )
    if fixed := [name for name in names if name in formulas.variables([formulas.special.codes])]:
        raise DataError(
            f"{listing(fixed)} is a time, a stratum or an offset, which cannot be borrowed. Both "
            "samples must have it."
        )
    covariates = formulas.variables(formulas.terms)
    if unknown := [name for name in names if name not in covariates]:
        raise DataError(
            f"unmeasured names {listing(unknown)}, which the formula does not use. Give "
            f"column names from among {listing(covariates)}."
        )


def find_unmeasured(
    formulas: Formulas,
    source: Frame,
    target: Frame,
    columns: Mapping[Name, Variable],
    eligible: Array,
) -> list[Name]:
    """The covariates that the target lacks or holds as all missing.

    `columns` are the target's, and `eligible` marks the rows in its domain.
    """
    gaps = {name: target.share(v.missing, eligible) for name, v in columns.items()}
    for name in formulas.variables([(formulas.outcome,)]):
        if gaps.get(name, 1) == 1:
            if name not in target:
                raise target.absent(name, "the outcome", "Both samples must have it.")
            raise DataError(
                f"The outcome {name!r} is missing on every row of the target. Both samples "
                "must have it."
            )
    covariates = formulas.variables(formulas.terms)
    found = [name for name in covariates if gaps.get(name, 1) == 1]
    strangers = sorted({*target.names} - {*source.names}, key=str)
    for name in found:
        if name not in target and name in target.index().names:
            raise target.absent(name, "which the formula uses")
        if similar := similar_names(name, strangers):
            raise DataError(
                f"The source has {name!r} and the target has {listing(similar)}. If they "
                "are the same variable, give them one name. If not, list the unmeasured "
                "variables in unmeasured=[...]."
            )
    partly = sorted((v for v in covariates if 0 < gaps.get(v, 1) < 1), key=lambda v: -gaps[v])
    shares = {name: f"{name!r} ({gaps[name]:.1%} missing)" for name in partly}
    if not found:
        for name in covariates:  # a column of '.' is missing values that were read as text
            check_kinds(name, source=source.variable(name), target=columns[name])
        but = f", though these are partly observed: {', '.join(shares.values())}" * bool(partly)
        raise DataError(
            f"No covariate is unmeasured: the target has every variable of the formula{but}. "
            "Name what to borrow from the source in unmeasured=[...], and the target's values "
            f"of it are ignored. {_use_them(partly[0]) if partly else _NOTHING}"
        )
    # A mostly missing covariate would cost most of the target without being borrowed.
    for name in partly:
        if gaps[name] > 0.5 and source.share(source.variable(name).missing) < gaps[name] / 2:
            raise DataError(
                f"In the target {shares[name]} is only partly observed. To borrow it too, pass "
                f"unmeasured={[*found, name]!r}. To leave out the rows that lack it, pass "
                f"unmeasured={found!r}. Its measured rows can be used, with subsample="
                "atrl.Subsample(...), only where no other covariate is wholly unmeasured."
            )
    return found
