"""What the coefficients of a categorical term are compared with."""

from collections.abc import Iterable, Mapping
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


def _completed(codings: Codings, names: Iterable[str], others: Iterable[Codings]) -> Codings:
    """Add a treatment coding where the names hold all but one of another fit's levels."""
    found = {part for name in names for part in parts(str(name)) if part.level is not None}
    completed = dict(codings)
    for code, coding in (pair for other in others for pair in other.items()):
        levels = {part.level for part in found if part.code == code}
        if code not in completed and levels and len(set(coding.index) - levels) == 1:
            columns = {f"{code}[T.{level}]": 1.0 * (coding.index == level) for level in levels}
            completed[code] = pd.DataFrame(columns, coding.index)
    return completed


def compared_references(
    codings: Mapping[str, Codings], names: Mapping[str, Iterable[str]]
) -> dict[str, dict[str, str]]:
    """Each fit's references, with a warning where one name stands for different contrasts."""
    codings = {fit: _completed(own, names[fit], codings.values()) for fit, own in codings.items()}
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
