"""A factor of a formula: one expression, evaluated alike in every sample."""

import copy
import keyword
import re
import warnings
from collections.abc import Collection, Container, Mapping
from functools import lru_cache, partial
from typing import Any

import numpy as np
import pandas as pd

from atrl._core.arrays import Array
from atrl._errors import AtrlError, DataError, counted, listing, warn
from atrl._formula.expressions import ExpressionReader, degree, divisors, missing_tolerated
from atrl._formula.parsing import Namespace
from atrl._formula.transforms import C, OutOfBoundsError, Portable
from atrl._frames.labels import Name, check_labels, holds_numbers, name_levels, why_text
from atrl._frames.variables import HUGE, Variable, read_variable, recode

Data = Mapping[Name, Variable]
_STEPS = re.compile(r"[<>]|[=!]=|//|\b(isin|floor|ceil|round|sign|digitize|between)\(")
_GROWS = re.compile(r"\*|power|square")
_NEEDS_INTEGERS = re.compile(r"^C\(|astype|\bstr\b|Categorical|format")
_compiled = lru_cache(1024)(partial(compile, filename="<formula>", mode="eval"))


def quoted(name: Name) -> str:
    """Write a column's name as a formula would."""
    if isinstance(name, str) and name.isidentifier() and not keyword.iskeyword(name):
        return name
    return (
        f'Q("{name}")' if isinstance(name, str) and not set(name) & set('"\\') else f"Q({name!r})"
    )


class Factor:
    """Gives (width, n) floats or, if it has `levels`, (n,) codes. It holds no rows."""

    def __init__(self, code: str, columns: Container[Name], caller: Namespace) -> None:
        reader = ExpressionReader(columns, caller)
        self.code = code
        self.expression = reader.read(code)
        self.written = code  # stays an expression where `code` becomes a label
        self.variables = tuple(reader.variables)
        self.namespace = reader.namespace
        self.learned = reader.learned
        self.keywords = reader.keywords
        self.is_outcome = False
        self.levels: tuple[Any, ...] | None = None
        self.width = 1
        self.contrast = Portable(None)  # as asked for in C()
        # Integers stay integers, as in patsy, except in plain arithmetic that could overflow.
        grows, needs_integers = (r.search(self.expression) for r in (_GROWS, _NEEDS_INTEGERS))
        self.integers = bool(needs_integers or not grows)
        if not self.variables:
            raise DataError(
                f"{code!r} is not a column of the source or the target, and uses none. Row "
                "data come from the frames alone: add it to them, or correct the name."
            )

    @classmethod
    def of_column(cls, name: Name, label: str | None = None) -> "Factor":
        """Make the factor that is just a column."""
        factor = cls(quoted(name), [name], {})
        factor.code = label or factor.code
        return factor

    @property
    def is_bare(self) -> bool:
        """Whether this is just a column."""
        return self.expression == "_variable(0)"

    @property
    def is_declared(self) -> bool:
        """Whether the user wrote ``C()`` around it."""
        return self.expression.startswith("C(")

    @property
    def has_steps(self) -> bool:
        """Whether the factor may jump, as a threshold does."""
        return self.levels is not None or bool(_STEPS.search(self.expression))

    def degree(self, variables: Collection[Name]) -> float:
        """Give the polynomial degree in some variables, or infinity."""
        columns = [i for i, name in enumerate(self.variables) if name in variables]
        affine = [i for i, t in enumerate(self.learned) if t.name in ("Center", "Standardize")]
        return degree(self.expression, columns, affine)

    def divides_by(self, name: Name) -> bool:
        """Tell whether the factor has a pole where a variable is zero."""
        return name in [self.variables[i] for i in divisors(self.expression)]

    def check_gaps(self, data: Data, eligible: Array, label: str) -> None:
        """Speak up if the factor is written for missing values, whose rows it never sees."""
        for fills, columns in zip((True, False), missing_tolerated(self.expression), strict=True):
            for name in (self.variables[i] for i in sorted(columns)):
                if name in data and (gaps := int((data[name].missing & eligible).sum())):
                    message = (
                        f"{name!r} is missing in {counted(gaps, 'row')} of the {label}, and such "
                        f"rows are left out before {self.code!r} is computed. To keep them, "
                        "compute that term in the data frames and use the new column."
                    )
                    if fills:
                        raise DataError(message)
                    warn(message)

    def probe(self) -> list[str]:
        """Evaluate on fixed numbers of many sizes, to recognise the caller's functions."""
        sizes = np.concatenate([np.geomspace(1e-3, 1e6, 400), np.arange(0, 200, 0.5)])
        values = np.concatenate([sizes, -sizes])
        data = {
            v: Variable("number", np.roll(values, 97 * i)) for i, v in enumerate(self.variables)
        }
        result = self._read(data, "trial values")[0]
        if isinstance(result, Variable) and result.levels is not None:
            return [str(result.levels[code]) for code in result.values]
        return [f"{v:.5g}" for v in np.ravel(getattr(result, "values", result))]

    def _run(self, data: Data, hold: bool = False) -> Any:
        names = {name: held.value for name, held in self.namespace.items()}
        names["_variable"] = lambda i: data[self.variables[i]]
        names["_column"] = lambda i: data[self.variables[i]].series(self.integers)
        names["_learned"] = lambda i: partial(self.learned[i], hold=hold)
        # What numpy would warn of is refused afterwards, with its cause.
        with np.errstate(all="ignore"), warnings.catch_warnings():
            warnings.simplefilter("ignore", RuntimeWarning)
            return eval(_compiled(self.expression), names)

    def _failure(self, error: Exception, data: Data, where: str) -> DataError:
        if isinstance(error, OutOfBoundsError):
            return DataError(
                f"{self.code!r} is asked for values in {where} beyond its outer knots. "
                "Give it a wider lower_bound= and upper_bound=."
            )
        for name in self.variables:
            if holds_numbers(levels := data[name].levels or ()):
                return DataError(f"{name!r} in {where} holds numbers as text. {why_text(levels)}.")
        # The error's own text may quote a participant's value, unless it is about options.
        about_options = self.learned and isinstance(error, ValueError) and "df" in str(error)
        cause = str(error) if about_options else type(error).__name__
        return DataError(
            f"{self.code!r} cannot be computed on {where} ({cause}). Check its arguments, "
            "and that any values that vary by row are columns of the frames."
        )

    def _read(self, data: Data, where: str, hold: bool = False) -> Any:
        """Give a Variable or a matrix, and the levels asked for in ``C()``."""
        try:
            result = self._run(data, hold)
        except AtrlError:
            raise
        except Exception as error:
            raise self._failure(error, data, where) from None
        asked = getattr(result, "levels", None) if isinstance(result, C) else None
        result = result.data if isinstance(result, C) else result
        if isinstance(result, Variable):
            return result, asked
        n = len(data[self.variables[0]].values)
        if np.ndim(result) not in (1, 2) or len(result) != n:
            raise DataError(
                f"{self.code!r} does not give one value for each row of {where}. Values "
                "that vary by row must be columns of the frames."
            )
        if np.ndim(result) == 2:
            return np.asarray(result, dtype=float).T, asked
        return read_variable(pd.Series(result), f"{self.code!r} in {where}"), asked

    def learn(self, data: Data, where: str, first: int | None = None) -> tuple["Factor", Array]:
        """Give a copy that knows its levels, centre and knots, and its values.

        ``rcs`` learns from the `first` rows only, the source's, so that `AutoImputer`'s
        choice does not depend on the target.
        """
        factor = copy.copy(self)
        factor.learned = [copy.copy(transform) for transform in self.learned]
        if any(t.name == "RestrictedCubicSpline" for t in self.learned):
            factor._read({name: data[name][:first] for name in self.variables}, where)
        try:
            result, asked = factor._read(data, where)
        except DataError:
            factor.integers = not factor.integers  # as for &, or a negative power
            result, asked = factor._read(data, where)
        factor._learn_kind(result, asked, where)
        if self.is_declared:
            two_rows = {name: data[name][[0, 0]] for name in self.variables}
            factor.contrast = Portable(factor._run(two_rows).contrast)
        values = factor._values(result)
        if not self.is_bare and factor.defined(values).all():
            factor._check_row_by_row(data, values, where)
        return factor, values

    def _learn_kind(self, result: Any, asked: Any, where: str) -> None:
        self.levels = None
        if not isinstance(result, Variable):
            self.width = len(result)
        elif result.levels is not None or self.is_declared or result.kind == "boolean":
            levels = result.categories()[1]
            if result.levels is not None:
                declared = self.is_declared or result.kind == "categorical"
                check_labels(self.code, levels, where, declared and not self.is_outcome)
            self.levels = levels if asked is None else tuple(v for v in asked if v in levels)
            if self.is_outcome and result.kind == "boolean" and not self.is_declared:
                self.levels = None
        if self.is_outcome and (self.levels is not None or self.width != 1):
            raise DataError(
                f"The outcome {self.code!r} must be one column of numbers or booleans. For "
                'a binary outcome held as labels, write it as in I(diabetes == "Yes").'
            )

    def _values(self, result: Any) -> Array:
        if not isinstance(result, Variable):
            return result
        if self.levels is None:
            if result.levels is not None:
                raise DataError(
                    f"{self.code!r} held numbers in the fit, but now holds labels. "
                    f"{why_text(result.levels)}."
                )
            return result.values[None]
        return recode(*result.categories(), self.levels)

    def defined(self, values: Array) -> Array:
        """Tell which rows have a usable value."""
        return (
            np.asarray((np.abs(values) <= HUGE).all(axis=0)) if self.levels is None else values >= 0
        )

    def check_defined(self, values: Array, where: str) -> None:
        """Refuse values that a transform made infinite or missing."""
        if bad := int((~self.defined(values)).sum()):
            fault = "infinite or undefined" if self.levels is None else "in no category"
            raise DataError(
                f"{self.code!r} is {fault} in {counted(bad, 'row')} of {where}, although "
                f"{listing(self.variables)} is not missing there. Change the transform, or "
                "set those values to NaN to leave the rows out."
            )

    def _check_row_by_row(self, data: Data, values: Array, where: str) -> None:
        """Refuse a factor such as ``age - age.mean()``, which depends on other rows."""
        keys = [values if self.levels is not None else values[0]]
        keys += [data[name].values for name in self.variables]
        extremes = [int(at) for key in keys for at in (key.argmin(), key.argmax())]
        rows = sorted({0, len(keys[0]) - 1, *extremes})
        for row in rows:
            try:
                alone = self({name: data[name][[row, row]] for name in self.variables}, where)
                expected = values[..., [row, row]]
                size = np.abs(values[..., rows]).max()
                same = np.allclose(alone, expected, rtol=1e-9, atol=1e-12 * size)
            except ValueError:
                same = False
            if not same:
                raise DataError(
                    f"{self.code!r} gives a row a value that depends on the other rows, so "
                    "it would differ between the samples and in predict. Use center() or "
                    "standardize(), or write the constants out, as in I(age - 50)."
                )

    def __call__(self, data: Data, where: str, hold: bool = False) -> Array:
        """Evaluate with what was learned. Undefined values come back as NaN or -1."""
        return self._values(self._read(data, where, hold)[0])

    def on_new_rows(self, data: Data, where: str) -> Array:
        """Evaluate on complete rows that the fit has not seen, refusing what it cannot."""
        result = self._read(data, where)[0]
        if self.levels is not None:
            found = result.categories()[1]
            if new := [level for level in found if level not in self.levels]:
                named = name_levels(new, len(self.levels) + len(new))
                raise DataError(
                    f"{self.code!r} in {where} has {named}, which the "
                    "fit did not. Recode it, or leave those rows out."
                )
        values = self._values(result)
        self.check_defined(values, where)
        return values
