"""Whether two sites compute the same column from one term.

The text of a term is compared as it is. The values that it takes from the caller are compared
by what they hold. The caller's code cannot be, so it is also run on made-up trial values.
"""

import ast
import copy
import hashlib
from collections.abc import Collection, Iterator
from contextlib import suppress

import numpy as np
import pandas as pd

from atrl._errors import DataError
from atrl._formula.factors import TRIAL, Data, Factor
from atrl._formula.formulas import Formulas
from atrl._formula.transforms import LearnedTransform
from atrl._frames.labels import Name
from atrl._frames.variables import Variable
from atrl._moments.codings import as_variable
from atrl._moments.constants import Describer, describe_constants, digest, evaluate, is_constant

MAX_TRIALS = 500  # of the caller's own numbers, or texts
_SIZES = np.concatenate([np.geomspace(1e-3, 1e6, 400), np.arange(0, 200, 0.5)])
_KNOTS = "{0}({1}, knots=[40, 60], lower_bound=18, upper_bound=100)"
_EXPLICIT = {
    "Center": "I({1} - 50)",
    "Standardize": "I(({1} - 50) / 10)",
    "BS": _KNOTS,
    "CR": _KNOTS,
    "CC": _KNOTS,
}


def _fixed_options(factor: Factor, index: int) -> set[str | None]:
    """The options of a stateful transform that are neither None nor taken from rows."""
    for node in ast.walk(ast.parse(factor.expression)):
        match node:
            case ast.Call(ast.Call(ast.Name("_learned"), [ast.Constant(found)])) if found == index:
                given = [option for option in node.keywords if is_constant(option, factor)]
                try:
                    return {o.arg for o in given if evaluate(o.value, factor) is not None}
                except Exception:  # computing the term will say why
                    return {option.arg for option in given}
    return set()


def check_portable(formulas: Formulas) -> None:
    """Refuse terms that two sites could not encode alike, or that moments cannot carry."""
    for code, factor in formulas.factors.items():
        shared = [name for name in factor.variables if name not in formulas.unmeasured]
        if shared and not formulas.is_shared(code):
            raise DataError(
                f"{code!r} mixes unmeasured and shared variables, so it needs the target's "
                "rows. Write it as an interaction if you can, as x:I(1 / z) for I(x / z)."
            )
        for index, transform in enumerate(factor.learned if shared else ()):
            fixed = _fixed_options(factor, index) >= {"knots", "lower_bound", "upper_bound"}
            constrained = "constraints" in factor.keywords[index]
            if constrained or not fixed or transform.name not in ("BS", "CR", "CC"):
                form = _EXPLICIT.get(transform.name, _KNOTS)
                spline = transform.name.lower() if transform.name in _EXPLICIT else "bs"
                raise DataError(
                    f"{code!r} learns from the data, so the two sites would encode it "
                    f"differently. Write its constants out, as in {form.format(spline, shared[0])}."
                )


def _rounded(values: object, bits: int) -> str:
    """Hash numbers without the last digits, in which machines and libraries differ."""
    floats = np.asarray(values, dtype=float)
    mantissa, exponent = np.frexp(np.where(np.isnan(floats), np.inf, floats))
    # The odd offset keeps round numbers away from the edges between two results.
    kept = np.ldexp(np.floor(np.ldexp(mantissa, bits) + 0.5137), exponent - bits)
    return hashlib.sha256((kept + 0.0).astype("<f8").tobytes()).hexdigest()


def _trials(factor: Factor, met: Describer, labelled: Collection[Name]) -> Iterator[Data]:
    """Make up rows at and beside the caller's values: as the columns are, then in other kinds."""
    own = np.array(sorted(v for v in met.numbers if abs(v) < 1e30)[:MAX_TRIALS])
    numbers = np.concatenate([_SIZES, -_SIZES, own, own * (1 - 1e-7), own * (1 + 1e-7)])
    words = [*sorted(text for text in met.texts if text.strip())[:MAX_TRIALS], "Ab", "z"]
    texts = [v for w in words for v in (w, f"{w}q", f"q{w}", w.upper(), w.lower(), f" {w} ")]
    columns = {
        False: as_variable(pd.Series(numbers)),
        True: as_variable(pd.Series(texts, dtype=object)),
    }
    as_given = tuple(name in labelled for name in factor.variables)
    rows = np.arange(max(len(numbers), len(texts)))
    for kinds in dict.fromkeys([as_given, (False,) * len(as_given), (True,) * len(as_given)]):
        data = {}
        for i, (name, is_text) in enumerate(zip(factor.variables, kinds, strict=True)):
            size = len(columns[is_text].values)
            # Each further column drifts against the first, so that many pairs occur.
            data[name] = columns[is_text][(rows + i * (97 + rows // size)) % size]
        yield data


def _behaviour(factor: Factor, met: Describer, labelled: Collection[Name]) -> str:
    """Hash a factor's values on trial rows, or give "" if no trial makes it vary."""
    for data in _trials(factor, met, labelled):
        tried = copy.copy(factor)
        tried.learned = [copy.copy(transform) for transform in factor.learned]
        try:
            # Not `learn`, whose checks are for real data and would refuse these spellings.
            result = tried._read(data, TRIAL, hold=True)[0]
        except DataError:
            continue
        values = result.values if isinstance(result, Variable) else result
        if len(np.unique(values)) < 2:
            continue
        if isinstance(result, Variable) and result.levels is not None:
            labels = [*map(_label, result.levels), ""]
            return digest(labels[code] for code in values.tolist())
        return _rounded(np.where(np.abs(values) < 1e-11, 0, values), 20)
    return ""


def _label(level: object) -> str:
    return repr(float(level) + 0.0) if isinstance(level, int | float) else str(level)


def definition(factor: Factor, labelled: Collection[Name]) -> str:
    """Identify what a factor takes from outside its text, before it has learned anything.

    `labelled` lists the variables that hold labels. The result goes into files, so it may
    never change for a given factor.
    """
    met = Describer()
    parts = [*map(str, factor.variables), *describe_constants(factor, met)]
    if met.has_code or met.has_hidden_state:
        parts.append(_behaviour(factor, met, labelled))
        if met.has_code and not parts[-1]:
            raise DataError(
                f"{factor.code!r} calls a function of your own that cannot be checked to be the "
                "same at both sites. Compute the term in the data frames, and use the new column."
            )
    return digest(parts)


def _learned(transform: LearnedTransform) -> str:
    """Describe a centre and scale by their effect, and any other state as it is."""
    if transform.state is None:
        return ""
    state = transform.state.value
    if transform.name in ("Center", "Standardize"):
        with suppress(ValueError):  # it has several columns
            zero, one = np.ravel(state.transform(np.array([0.0, 1.0])))
            return _rounded(np.array([zero, one]), 36)
    describe = Describer()
    return digest(
        _rounded(value, 36) if np.asarray(value).dtype.kind == "f" else describe(value)
        for _, value in sorted(vars(state).items())
        if np.isscalar(value) or isinstance(value, np.ndarray | list | tuple)
    )


def fingerprint(factor: Factor) -> str:
    """Identify what a learned factor computes: its text, constants, code, knots and levels.

    A bare column gives "". It holds no rows and never raises. It cannot see how the columns
    were coded, which `codings.codings_used` tells.
    """
    if factor.is_bare:
        return ""
    met = Describer()
    parts = [factor.written, *map(str, factor.variables), *map(_label, factor.levels or ())]
    # The caller's objects may raise anything; what cannot be read is left out.
    with suppress(Exception):
        parts += describe_constants(factor, met)
    for transform in factor.learned:
        with suppress(Exception):
            parts.append(_learned(transform))
    if met.has_code or met.has_hidden_state:
        with suppress(Exception):
            parts.append(_behaviour(factor, met, ()))
    return digest(parts)
