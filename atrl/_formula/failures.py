"""Explain why a factor cannot be computed, without quoting anyone's value."""

import re
from collections.abc import Mapping

from atrl._errors import DataError
from atrl._formula.habits import caret_error
from atrl._formula.transforms import OptionsError, OutOfBoundsError
from atrl._frames.labels import VALUE_LABELS, Name, holds_numbers, why_text
from atrl._frames.variables import Variable

_FIXES = {  # by what the expression has
    r" (not )?in ": "To test for several values, write x.isin([1, 2]).",
    r" if ": "To choose row by row, write np.where(x > 0, 1, 0).",
    r" and | or |\bnot |[<>]=? [^()<>]*(\(\d+\))? [<>]|[&|].*[<>=]": "Join conditions with & and "
    "|, each in brackets, as in I((a > 1) & (b > 2)).",
    r"(?<![\w.])(min|max)\(": "To compare row by row, write np.minimum or np.maximum.",
    r"(?<![\w.])(int|float|str)\(|\bmath\.": "Use what works on a whole column, such as "
    "x.astype(float) or np.log(x).",
    r"^C\(.*\b(ref|base|reference)=": 'Set the reference level with C(x, Treatment("the level")).',
}
_OTHERWISE = "Check its arguments, and that any values that vary by row are columns of the frames."


def failure(
    code: str, expression: str, error: Exception, data: Mapping[Name, Variable], where: str
) -> DataError:
    """Find the likeliest cause of an error. Its own text may quote a participant's value."""
    if isinstance(error, OutOfBoundsError):
        return DataError(
            f"{code!r} is asked for values in {where} beyond its outer knots. "
            "Give it a wider lower_bound= and upper_bound=."
        )
    if isinstance(error, OptionsError):
        return DataError(f"{code!r} cannot be computed on {where}: {error}.")
    if " ^ " in expression:
        return caret_error(code)
    fixes = [fix for pattern, fix in _FIXES.items() if re.search(pattern, expression)]
    for name, variable in data.items():
        levels = variable.levels or ()
        if holds_numbers(levels):
            return DataError(f"{name!r} in {where} holds numbers as text. {why_text(levels)}.")
        if variable.kind == "categorical" and any(isinstance(v, int | float) for v in levels):
            labelled = any(isinstance(level, str) for level in levels)
            fix = VALUE_LABELS if labelled else "For arithmetic, convert it with .astype(float)."
            fixes.append(f"{name!r} has a categorical dtype. {fix}")
        elif variable.scale is not None and re.search("[<>]", expression):
            fixes.append(f"{name!r} is categorical, so compare it with one of its categories.")
        elif levels and ".cat." in expression:
            fixes.append(f"{name!r} is text. Give it one categorical dtype in every sample.")
        elif levels:
            fixes.append(f"{name!r} holds labels, so check that it is not used as a number.")
    cause = type(error).__name__
    return DataError(
        f"{code!r} cannot be computed on {where} ({cause}). {fixes[0] if fixes else _OTHERWISE}"
    )


def outcome_error(code: str, result: object, where: str) -> DataError:
    """Explain an outcome that is not one column of numbers."""
    levels = getattr(result, "levels", None) or ()
    numbers = [level for level in levels if isinstance(level, int | float)]
    if numbers and len(numbers) == len(levels):
        fix = "It has a categorical dtype: convert it with .astype(float)."
    elif numbers:
        fix = f"Some of its numbers have labels. {VALUE_LABELS}"
    elif holds_numbers(levels):
        fix = f"In {where} it holds numbers as text. {why_text(levels)}."
    else:
        fix = 'For a binary outcome held as labels, write it as in I(diabetes == "Yes").'
    return DataError(f"The outcome {code!r} must be one column of numbers or booleans. {fix}")
