"""Read the effects that a user gives, and warn of those that look like mistakes."""

import re
from collections.abc import Iterator, Mapping
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from atrl._core.arrays import matrix_root
from atrl._covariance.published import Published
from atrl._errors import AtrlError, DataError, listing
from atrl._formula.designs import fill
from atrl._prepare.model import PreparedModel

# Effects over one standard deviation: logs of ratios, or in the outcome's standard deviations.
HUGE_RATIO = 1.6  # five-fold, which is more than age does to most risks
LARGE_RATIO = 0.6  # as for a ratio of 4.5 in a fifth of people
HUGE_DIFFERENCE = 1.0
TINY = 0.005
# The scale of a statsmodels fit, by the name of its link or else of its model.
_SCALES = {
    "differences": ("identity", "ols", "wls", "gls", "glsar", "rlm", "mixedlm"),
    "logs of ratios": ("log", "logit", "cloglog", "poisson", "negativebinomial", "phreg"),
    "probits": ("probit",),
}


def without_spaces(name: object) -> str:
    """A coefficient's name, in the form in which names are compared."""
    return "".join(str(name).split())


def _matched(needed: list[str], names: Any, others_allowed: bool = False) -> list[Any]:
    """The user's name for each needed coefficient, whatever its spacing."""
    theirs = {without_spaces(name): name for name in names}
    missing = [name for name in needed if without_spaces(name) not in theirs]
    unknown = [
        v for k, v in theirs.items() if k not in map(without_spaces, needed) and not others_allowed
    ]
    faults = [f"lacks {listing(missing)}"] * bool(missing)
    faults += [f"has {listing(unknown)}, which is no borrowed coefficient"] * bool(unknown)
    if faults:
        raise DataError(
            f"effects {' and '.join(faults)}. It needs a coefficient for each of {needed}, the "
            "columns as the formula writes them."
        )
    return [theirs[without_spaces(name)] for name in needed]


def _with_error(name: str, effect: Any) -> tuple[float, float]:
    pair = list(effect) if isinstance(effect, tuple | list | np.ndarray) else [effect, 0]
    are_numbers = all(isinstance(v, Real) and not isinstance(v, bool) for v in pair)
    if len(pair) != 2 or not are_numbers or not np.isfinite(pair).all() or pair[1] < 0:
        raise AtrlError(
            f"The effect of {name!r} must be a coefficient, or one with its standard error, as in "
            "(0.6, 0.1). For a ratio with a 95% interval, give "
            "(np.log(ratio), np.log(upper / lower) / 3.92)."
        )
    return pair[0], pair[1]


def _scale_of(results: Any) -> str | None:
    if reported := getattr(results, "_reported", None):
        return "differences" if reported.family.is_linear else "logs of ratios"
    model = getattr(results, "model", None)
    kind = type(getattr(getattr(model, "family", None), "link", model)).__name__.lower()
    return next((scale for scale, kinds in _SCALES.items() if kind in kinds), None)


def _of_results(results: Any, prepared: PreparedModel) -> tuple[Published, list[str]]:
    """Another fit's coefficients, and warnings about its other terms."""
    family = prepared.choices.family
    ours, theirs = "differences" if family.is_linear else "logs of ratios", _scale_of(results)
    if theirs not in (None, ours):
        raise DataError(
            f"The coefficients of the fit in effects= are {theirs}, but this {family.name} model "
            f"needs {ours}. Fit the same kind of model to both."
        )
    params = results.params
    named = params.index if isinstance(params, pd.Series) else results.model.exog_names
    names = list(named)
    at = [names.index(name) for name in _matched(prepared.borrowed, names, others_allowed=True)]
    value = np.asarray(params, dtype=float)[at]
    covariance = np.asarray(results.cov_params(), dtype=float)[np.ix_(at, at)]
    if not np.isfinite(value).all() or not np.isfinite(covariance).all():
        raise DataError("The fit in effects= has no finite estimates. Check that it converged.")
    words = "|".join(re.escape(str(name)) for name in prepared.formulas.unmeasured)
    more = [n for j, n in enumerate(names) if j not in at and re.search(rf"\b({words})\b", str(n))]
    doubt = (
        f"The fit in effects= also has {listing(more)}, so its other coefficients of that variable "
        "do not mean what they do here. Write the variable's terms alike in both formulas."
    )
    return Published(value, matrix_root(covariance)), [doubt] * bool(more)


def _implausible(prepared: PreparedModel, effects: Published, typed: bool) -> Iterator[str]:
    """A warning for each variable whose effect over one standard deviation is hard to believe."""
    encoded, formulas, family = prepared.encoded, prepared.formulas, prepared.choices.family
    source, target = prepared.source, prepared.target
    columns = [column for column in prepared.design.columns if column.name in prepared.borrowed]
    matrix = fill(columns, encoded.values, encoded.in_source)
    y = target.rows.y
    unit = np.sqrt(target.mean((y - target.mean(y)) ** 2)) if family.is_linear else 1
    uses = [formulas.variables([tuple(code for code, _ in c.atoms)]) for c in columns]
    for name in formulas.unmeasured:
        own = np.array([name in variables for variables in uses])
        values, errors = effects.value[own], np.linalg.norm(effects.root[own], axis=1)
        total = values @ matrix[own]
        size = np.sqrt(source.mean((total - source.mean(total)) ** 2)) / unit
        like_ratios = typed and not family.is_linear and values.min() > 0
        is_large = size > (HUGE_DIFFERENCE if family.is_linear else HUGE_RATIO)
        is_large |= like_ratios and values.max() > 1 and size > LARGE_RATIO
        is_measurement = any(name in q.variables for q in prepared.imputed.continuous)
        if is_large or (is_measurement and size < TINY and (abs(values) > 2 * errors).any()):
            what = f"moves the outcome by {size:.2g} of its own"
            if family.ratio_name:
                ratio = np.exp(np.minimum(size, 700))
                what = f"multiplies the {family.ratio_name.split()[0]} by {ratio:.4g}"
            yield (
                f"By the given effect, one standard deviation of {name!r} {what}, which is "
                f"unusually {'much' if is_large else 'little'}. Check that the effect is for one "
                "unit of the source's column."
                + " If it is a ratio, give its log."
                * bool(like_ratios and is_large)
            )


def _learned_terms(prepared: PreparedModel) -> Iterator[str]:
    """A warning for each borrowed term whose knots or scale come from the source's rows."""
    formulas = prepared.formulas
    for code in formulas.regression_codes:
        learned = {transform.name for transform in formulas.factors[code].learned} - {"Center"}
        if learned and not formulas.is_shared(code) and "knots" not in code:
            yield (
                f"{code!r} takes its knots or its scale from the source, so another study's "
                "coefficients of it mean something else. Write out that study's constants."
            )


def read_effects(effects: Any, prepared: PreparedModel) -> tuple[Published, list[str]]:
    """The borrowed columns' coefficients with their covariance, and any warnings about them."""
    needed = prepared.borrowed
    typed = isinstance(effects, Mapping | pd.Series)
    if typed:
        pairs = [_with_error(name, effects[name]) for name in _matched(needed, effects.keys())]
        value, errors = np.array(pairs, dtype=float).T
        published, doubts = Published(value, np.diag(errors)), list[str]()
    elif hasattr(effects, "params") and hasattr(effects, "cov_params"):
        published, doubts = _of_results(effects, prepared)
    else:
        raise AtrlError(
            f"effects must be a dict with a coefficient for each of {needed}, the results of "
            'another fit, or "source" if the source has the outcome.'
        )
    return published, [
        *doubts,
        *_learned_terms(prepared),
        *_implausible(prepared, published, typed),
    ]
