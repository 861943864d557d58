"""A factor of a formula: one expression, evaluated alike in every sample."""

import copy
import keyword
import re
import warnings
from collections.abc import Collection, Container, Iterator, Mapping
from contextlib import suppress
from dataclasses import replace
from functools import lru_cache, partial
from typing import Any

import numpy as np
import pandas as pd

from atrl._core.arrays import Array
from atrl._errors import AtrlError, AtrlWarning, DataError, counted, listing, warn
from atrl._formula.expressions import (
    ExpressionReader,
    degree,
    divisors,
    is_smooth,
    missing_tolerated,
)
from atrl._formula.failures import failure, outcome_error
from atrl._formula.parsing import Namespace
from atrl._formula.scrutiny import Scrutiny, value_label_doubts
from atrl._formula.snapshots import Portable
from atrl._formula.transforms import C, unboxed
from atrl._frames.labels import Name, check_labels, name_levels, why_text
from atrl._frames.reading import read_variable
from atrl._frames.variables import HUGE, Variable, places, recode

Data = Mapping[Name, Variable]
TRIAL = "trial values"  # the place of made-up rows, which are no one's data to doubt
_STEPS = re.compile(r"[<>]|[=!]=|//|\b(isin|floor|ceil|round|sign|digitize|between)\(")
_GROWS = re.compile(r"\*|power|square")
_NEEDS_INTEGERS = re.compile(r"\bC\(|astype|\bstr\b|Categorical|format")
_IN_C = re.compile(r"(I\(|([\w.]+\.)?C\()*([\w.]+\.)?C\(_(variable|column)\(0\)[,)]")
_compiled = lru_cache(1024)(partial(compile, filename="<formula>", mode="eval"))


def quoted(name: Name) -> str:
    """Write a column's name as a formula would."""
    if isinstance(name, str) and name.isidentifier() and not keyword.iskeyword(name):
        return name
    return (
        f'Q("{name}")' if isinstance(name, str) and not set(name) & set('"\\') else f"Q({name!r})"
    )


class Factor:
    """Its values are (width, n) floats or, if it has `levels`, (n,) codes. It holds no rows."""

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
        self.is_offset = False
        self.is_stratum = False
        self.levels: tuple[Any, ...] | None = None
        self.unnamed: tuple[Any, ...] = ()  # levels that too few people hold to be printed
        self.unused_levels: tuple[int, ...] = ()  # small numbers that only unused rows hold
        self.width = 1
        self.contrast = Portable(None)  # as asked for in C()
        self.boxed = False  # whether it turned out to end in a C(), however that was reached
        self.lacks_first_level = False  # of those asked for in C()
        self.cautions: tuple[str, ...] = ()  # what was warned of while learning
        self.narrow = not is_smooth(self.expression)  # a float32 stays one where edges matter
        self.uses_order = False  # whether a new category would be given a false rank
        self.orders = False  # whether it needs an order of categories that have none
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
        return self.boxed or self.expression.startswith("C(")

    @property
    def is_declared_column(self) -> bool:
        """Whether this is just a column inside ``C()``."""
        return bool(_IN_C.match(self.expression))

    @property
    def has_steps(self) -> bool:
        """Whether the factor may jump, as a threshold does."""
        return self.levels is not None or bool(_STEPS.search(self.expression))

    def degree(self, variables: Collection[Name]) -> float:
        """The polynomial degree in some variables, or infinity."""
        columns = [i for i, name in enumerate(self.variables) if name in variables]
        affine = [i for i, t in enumerate(self.learned) if t.name in ("Center", "Standardize")]
        return degree(self.expression, columns, affine)

    def divides_by(self, name: Name) -> bool:
        """Whether the factor has a pole where a variable is zero."""
        return name in [self.variables[i] for i in divisors(self.expression)]

    def check_gaps(self, data: Data, eligible: Array, label: str) -> None:
        """Warn if the factor is written for missing values, whose rows it never sees."""
        for fills, columns in zip((True, False), missing_tolerated(self.expression), strict=True):
            for name in (self.variables[i] for i in sorted(columns)):
                if name in data and (
                    gaps := data[name].people[data[name].missing & eligible].sum()
                ):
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
        result = self._read(data, TRIAL)[0]
        if isinstance(result, Variable) and result.levels is not None:
            return [str(result.levels[code]) for code in result.values]
        return [f"{v:.5g}" for v in np.ravel(getattr(result, "values", result))]

    def _run(self, data: Data, hold: bool = False) -> Any:
        names = {name: held.value for name, held in self.namespace.items()}
        names["_variable"] = lambda i: data[self.variables[i]]
        names["_column"] = lambda i: data[self.variables[i]].series(
            self.integers, self.narrow, self.orders
        )
        frequencies = data[self.variables[0]].frequencies
        names["_learned"] = lambda i: partial(self.learned[i], hold=hold, frequencies=frequencies)
        # What numpy would warn of is refused afterwards, with its cause.
        with np.errstate(all="ignore"), warnings.catch_warnings():
            warnings.simplefilter("ignore", RuntimeWarning)
            return eval(_compiled(self.expression), names)

    def _read(self, data: Data, where: str, hold: bool = False) -> tuple[Any, C | None]:
        """A Variable or a matrix, and what was asked for in ``C()``."""
        try:
            result = self._run(data, hold)
            box = unboxed(result)
            result = result if box is None else box.data
            if isinstance(result, Variable):
                return result, box
            first = data[self.variables[0]]
            if np.ndim(result) not in (1, 2) or len(result) != len(first.values):
                raise DataError(
                    f"{self.code!r} does not give one value for each row of {where}. Values "
                    "that vary by row must be columns of the frames."
                )
            if np.ndim(result) == 2:
                return np.asarray(result, dtype=float).T, box
            computed = read_variable(pd.Series(result), f"{self.code!r} in {where}")
            return replace(computed, frequencies=first.frequencies), box
        except (AtrlError, AtrlWarning):
            raise
        except Exception as error:
            own = {name: data[name] for name in self.variables}
            raise failure(self.code, self.expression, error, own, where) from None

    def _read_somehow(self, data: Data, where: str) -> tuple[Any, C | None]:
        """Evaluate, settling how the columns must be shown for that to work."""
        try:
            return self._read(data, where)
        except DataError as error:
            first = error
        # Integers are needed for &, and floats for a negative power.
        for option in ("integers", "orders"):
            setattr(self, option, not getattr(self, option))
            with suppress(DataError):
                return self._read(data, where)
            setattr(self, option, not getattr(self, option))
        raise first

    def learn(self, data: Data, where: str, first: int | None = None) -> tuple["Factor", Array]:
        """A copy that knows its levels, centre and knots, and its values.

        ``rcs`` learns from the `first` rows only, the source's, so that `AutoImputer`'s
        choice does not depend on the target.
        """
        factor = copy.copy(self)
        factor.learned = [copy.copy(transform) for transform in self.learned]
        scrutiny = Scrutiny(self.code, self.expression, self.variables, data, where)
        doubts = [] if self.is_bare else list(scrutiny.operator_doubts())
        if any(t.name == "RestrictedCubicSpline" for t in self.learned):
            factor._read({name: data[name][:first] for name in self.variables}, where)
        result, box = factor._read_somehow(data, where)
        factor._learn_kind(result, box, where)
        values = factor._values(result)
        if not values.size and factor.levels is None and values.shape[-1]:
            raise DataError(
                f"{self.code!r} gives no column in {where}, as when a variable has one level "
                "only. Leave the term out."
            )
        if not self.is_bare and factor.defined(values).all():
            factor._check_row_by_row(data, values, where)
        factor.uses_order = factor.orders or (not self.is_bare and scrutiny.uses_order())
        if where == TRIAL:
            return factor, values
        doubts += factor._column_doubts(scrutiny, first)
        factor.cautions = tuple(dict.fromkeys(doubts))
        for caution in factor.cautions:
            warn(caution)
        return factor, values

    def _column_doubts(self, scrutiny: Scrutiny, first: int | None) -> Iterator[str]:
        data = scrutiny.data
        where = scrutiny.where
        if self.is_declared_column:  # each value shows, with a coefficient of its own
            return
        column = data[self.variables[0]]
        if self.is_bare and column.kind == "categorical":
            yield from value_label_doubts(self.variables[0], column, where)
        if not self.is_bare:
            yield from scrutiny.order_doubts(self.orders)
            yield from scrutiny.comparison_doubts()
            yield from scrutiny.label_doubts(lambda rows: self(rows, where))
        samples = {where: slice(None)}
        if first is not None and first < len(column.values):
            samples = {"the source": slice(first), "the target": slice(first, None)}
        yield from scrutiny.number_doubts(samples)

    def _learn_kind(self, result: Any, box: C | None, where: str) -> None:
        self.levels = None
        self.boxed = box is not None
        is_matrix = not isinstance(result, Variable)
        self.width = len(result) if is_matrix else 1
        if self.is_outcome:
            if self.boxed or self.width != 1 or (not is_matrix and result.levels is not None):
                raise outcome_error(self.code, result, where)
        elif not is_matrix and (result.levels is not None or box or result.kind == "boolean"):
            counts = result.counts()
            self.levels = tuple(counts)
            if result.levels is not None:
                declared = self.boxed or result.kind == "categorical"
                check_labels(self.code, self.levels, where, declared, counts)
            if box is not None:
                self._learn_box(box, self.levels)

    def _learn_box(self, box: C, found: tuple[Any, ...]) -> None:
        self.contrast = Portable(box.contrast)
        if box.levels is None:
            return
        try:
            asked = places(tuple(box.levels), found)
        except TypeError:
            raise DataError(f"levels= in {self.code!r} must be a list of its levels.") from None
        self.levels = tuple(found[place] for place in dict.fromkeys(asked) if place >= 0)
        self.lacks_first_level = asked[:1] == [-1]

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
        """Which rows have a usable value."""
        if self.levels is not None:
            return values >= 0
        if values.size and values.min() >= -HUGE and values.max() <= HUGE:  # the usual case
            return np.ones(values.shape[1:], dtype=bool)
        return np.asarray((np.abs(values) <= HUGE).all(axis=0))

    def check_defined(self, values: Array, where: str) -> None:
        """Refuse values that a transform made infinite or missing."""
        if bad := int((~self.defined(values)).sum()):
            fault = "infinite or undefined" if self.levels is None else "in no category"
            fix = "Change the transform"
            if self.is_offset:  # adding one to a person-time would change the rates
                fix = "A person-time must be above 0: correct it"
            elif re.search(r"\blog(2|10)?\(", self.expression) and np.isneginf(values).any():
                fix = "For a variable with zeros use np.log1p in place of the log"
            raise DataError(
                f"{self.code!r} is {fault} in {counted(bad, 'row')} of {where}, although "
                f"{listing(self.variables)} is not missing there. {fix}, or "
                "set those values to NaN to leave the rows out."
            )

    def _check_row_by_row(self, data: Data, values: Array, where: str) -> None:
        """Refuse a factor such as ``age - age.mean()``, which depends on other rows."""
        keys = [values if self.levels is not None else values[0]]
        keys += [data[name].values for name in self.variables]
        extremes = [int(at) for key in keys for at in (key.argmin(), key.argmax())]
        rows = sorted({0, len(keys[0]) - 1, *extremes})
        is_narrow = self.narrow and any(data[v].precision != "float64" for v in self.variables)
        rounding = 1e-6 if is_narrow else 1e-9
        for row in rows:
            try:
                alone = self({name: data[name][[row, row]] for name in self.variables}, where)
                expected = values[..., [row, row]]
                size = np.abs(values[..., rows]).max()
                same = np.allclose(alone, expected, rtol=rounding, atol=rounding * size / 1000)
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
        scrutiny = Scrutiny(self.code, self.expression, self.variables, data, where)
        scrutiny.check_placed(self.uses_order)
        result = self._read(data, where)[0]
        if self.levels is not None:
            counts = result.counts()
            known = places(tuple(counts), self.levels)
            if new := [level for level, at in zip(counts, known, strict=True) if at < 0]:
                among = len(self.levels) + len(new)
                named = name_levels(new, among, counts=[counts[level] for level in new])
                raise DataError(
                    f"{self.code!r} in {where} has {named}, which the "
                    "fit did not. Recode it, or leave those rows out."
                )
        values = self._values(result)
        self.check_defined(values, where)
        if not self.is_bare and not self.is_declared_column:
            for doubt in scrutiny.label_doubts(lambda rows: self(rows, where)):
                warn(doubt)
        return values
