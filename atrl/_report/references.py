"""What the coefficients of a categorical term are compared with."""

import re
from collections.abc import Iterable, Mapping
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from atrl._errors import warn
from atrl._report.labels import parts, plain

Codings = Mapping[str, pd.DataFrame]  # each factor's columns, by level


def references(codings: Codings) -> dict[str, str]:
    """Each factor's reference: the one level at which all its columns are zero."""
    zeros = {code: table.index[(table == 0).all(axis=1)] for code, table in codings.items()}
    return {code: levels[0] for code, levels in zeros.items() if len(levels) == 1}


def against(name: str, known: Mapping[str, str]) -> dict[str, str]:
    """The references of one coefficient's factors."""
    found = (part.code for part in parts(str(name)) if part.level is not None)
    return {code: known[code] for code in found if code in known}


def listed(known: Mapping[str, str], names: Iterable[str]) -> str:
    """The references of some coefficients, in words. That True is against False goes unsaid."""
    used = {code: level for name in names for code, level in against(name, known).items()}
    return "; ".join(f"{plain(code)} = {level}" for code, level in used.items() if level != "False")


def reference_notes(codings: Codings, names: Iterable[str]) -> list[str]:
    """A table's note of its references, if it has any."""
    return [f"Reference: {text}."] if (text := listed(references(codings), names)) else []


def statsmodels_codings(model: Any) -> dict[str, pd.DataFrame]:
    """The codings of a statsmodels model that patsy made."""
    data = getattr(model, "data", None)
    info = getattr(data, "design_info", None) or getattr(data, "model_spec", None)
    codings: dict[str, pd.DataFrame] = {}
    for subterms in getattr(info, "term_codings", {}).values():
        for factor, contrast in (pair for s in subterms for pair in s.contrast_matrices.items()):
            levels = [str(level) for level in info.factor_infos[factor].categories]  # type: ignore[union-attr]
            columns = [factor.name() + suffix for suffix in contrast.column_suffixes]
            codings.setdefault(factor.name(), pd.DataFrame(contrast.matrix, levels, columns))
    return codings


def _contrasts(coding: pd.DataFrame) -> pd.DataFrame:
    """The weight that each coefficient gives to each level's mean."""
    if coding.shape[1] == len(coding):
        return coding
    weights = np.linalg.pinv(np.column_stack([np.ones(len(coding)), coding]))[1:]
    return pd.DataFrame(weights.T, coding.index, coding.columns)


def _differ(first: pd.DataFrame, second: pd.DataFrame) -> bool:
    """Whether a coefficient that both codings have stands for different contrasts."""
    shared = first.columns.intersection(second.columns)
    difference = _contrasts(first)[shared].sub(_contrasts(second)[shared], fill_value=0)
    return not np.allclose(difference, 0)


def _completed(
    codings: Mapping[str, Codings], names: Mapping[str, Iterable[str]]
) -> dict[str, Codings]:
    """Add a coding where a fit has none, but its names hold all but one of the fits' levels."""
    levels: dict[str, dict[str, set[str]]] = {}
    for fit, own in names.items():
        for part in (part for name in own for part in parts(str(name))):
            if part.level is not None:
                levels.setdefault(part.code, {}).setdefault(fit, set()).add(part.level)
    completed = {fit: dict(own) for fit, own in codings.items()}
    for code, named in levels.items():
        known = (own[code].index for own in codings.values() if code in own)
        every = pd.Index(sorted(set[str]().union(*named.values(), *known)))
        if all(len(own) < len(every) for own in named.values()):
            for fit in (fit for fit, own in named.items() if len(own) == len(every) - 1):
                columns = {f"{code}[T.{level}]": 1.0 * (every == level) for level in named[fit]}
                completed[fit].setdefault(code, pd.DataFrame(columns, every))
    # A code is one level whether it was held as 1 or as 1.0.
    whole = partial(re.sub, r"^(-?\d+)\.0$", r"\1")
    return {fit: {k: v.rename(whole) for k, v in own.items()} for fit, own in completed.items()}


def compared_references(
    codings: Mapping[str, Codings], names: Mapping[str, Iterable[str]]
) -> dict[str, dict[str, str]]:
    """Each fit's references, with a warning where one name stands for different contrasts."""
    codings = _completed(codings, names)
    known = {fit: references(own) for fit, own in codings.items()}
    for code in dict.fromkeys(code for own in codings.values() for code in own):
        first, *others = (fit for fit, own in codings.items() if code in own)
        levels = {known[fit].get(code) for fit in (first, *others)} - {None}
        if len(levels) > 1:
            how = ", ".join(f"{k[code]!r} in {fit!r}" for fit, k in known.items() if code in k)
            fault = f"different reference levels ({how})"
        elif any(_differ(codings[first][code], codings[fit][code]) for fit in others):
            fault = "different levels, or its levels in different orders"
        else:
            continue
        warn(
            f"The fits give {plain(code)!r} {fault}. So its coefficients cannot be compared, nor "
            "can the intercept or a term that it interacts with. Give it the same categories in "
            "the same order in every frame, with pd.Categorical, and fit again."
        )
    return known
