"""What to write for the habits that people bring from R."""

import re

from atrl._errors import DataError

_CATEGORIES = "For categories write C(x)."
_SPLINE = 'For a natural spline write cr(x, df=3, constraints="center"), or use bs(x, df=4).'
_NUMBERS = "To make numbers of a column, write x.astype(float)."
_FUNCTIONS = {
    **dict.fromkeys(["factor", "as.factor", "as_factor", "ordered", "as.ordered"], _CATEGORIES),
    **dict.fromkeys(["as.character", "droplevels"], _CATEGORIES),
    **dict.fromkeys(["ns", "s", "pspline", "splines.ns"], _SPLINE),
    **dict.fromkeys(["as.numeric", "as.integer", "as.double"], _NUMBERS),
    **dict.fromkeys(["poly", "pol"], "Write the powers out, as in x + I(x**2)."),
    **{f: f"Write np.{f}(x)." for f in ("log", "log2", "log10", "log1p", "exp", "sqrt", "floor")},
    "ln": "Write np.log(x).",
    "relevel": 'To set the reference level, write C(x, Treatment("the level")).',
    "ifelse": "Write np.where(x > 0, 1, 0).",
    "pmax": "Write np.maximum(x, 0).",
    "pmin": "Write np.minimum(x, 0).",
    "cut": "Import pandas as pd, and write pd.cut(x, [0, 40, 60, 120]).",
    "c": "For categories write C(x), with a capital. For a list of values write [1, 2, 3].",
    "interaction": "Write a:b, or a * b to have the main effects too.",
    "cbind": "The outcome must be one column, with a row for each person.",
    "is.na": "Rows with missing values are left out, so compute that term in the data frames.",
    "offset": "An offset must be a term of its own in the regression's formula, as in "
    "'cases ~ x + offset(np.log(years))'.",
    "strata": "It must be a term of its own in a Cox regression's formula, as in "
    "'Surv(time, event) ~ x + strata(centre)'.",
    "Surv": "It must be the whole left-hand side of the regression's formula, as in "
    "'Surv(time, event) ~ x'.",
    "cluster": 'For cluster-robust errors pass a design, as in SurveyDesign(psu="clinic").',
}
_SYNTAX = {
    r"^\.$": "A formula has no '.' for all other columns. List them, as with \" + \".join(names).",
    r"%\s*in\s*%": "For R's %in%, write x.isin([1, 2]).",
    r"\$": "Name a column alone, without its frame and '$'.",
    r"&\s*&|\|\s*\|": "Join conditions with & or |, each in brackets, as in I((a > 1) & (b > 2)).",
    r"!(?!=)": "For R's !, write ~ before a condition in brackets, as in I(~(a > 1)).",
    r":\s*:": "Leave out R's package and '::'. " + _SPLINE,
}
_STRINGS = re.compile(r"""("[^"]*"|'[^']*')""")
_CARET = "For a power write **, as in I(age**2) or (a + b)**2. Python's ^ is exclusive or."


def undefined_function(name: str) -> DataError:
    """Explain a call to a function that does not exist here."""
    if name in ("offset", "strata", "Surv"):
        return DataError(f"The formula calls {name}() where it has no meaning. {_FUNCTIONS[name]}")
    fix = _FUNCTIONS.get(name, "Import it, or write np.log and the like in full.")
    return DataError(
        f"The formula calls {name}(), which is not defined where the model is made. {fix}"
    )


def check_backticks(formula: str, what: str) -> None:
    """Refuse R's way of quoting a name, before its spaces and dashes are read as syntax."""
    for match in re.finditer(rf"{_STRINGS.pattern}|`([^`]*)`", formula):
        if match[2] is not None:
            raise DataError(f'{what} has a name in backticks. Write Q("{match[2]}").')


def syntax_advice(text: str) -> str:
    """Say what to write for R's syntax in a term or a formula, or nothing if it has none."""
    bare = _STRINGS.sub('""', text)
    for name in re.findall(r"(\w+\s*\.\s*\w+)\s*\(", bare):
        if fix := _FUNCTIONS.get("".join(name.split())):
            return fix
    found = (fix for pattern, fix in _SYNTAX.items() if re.search(pattern, bare))
    return next(found, _CARET if "^" in bare else "")


def caret_error(code: str) -> DataError:
    """Explain that ^ is no power."""
    return DataError(f"{code!r} has a ^. {_CARET}")
