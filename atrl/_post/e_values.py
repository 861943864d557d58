"""E-values (VanderWeele and Ding, 2017), for confounders that neither study measured."""

import ast
from typing import Any

import numpy as np
import pandas as pd

from atrl._errors import AtrlError
from atrl._fitting.outcome_facts import WEIGHTED_SHARE, has_weights, read_fact
from atrl._fitting.reported import ReportedFit
from atrl._report.labels import expression, parts

COMMON = 0.15  # the share of people with the outcome from which a ratio is converted


def _from_hazard_ratio(log_ratio: Any) -> Any:
    """The log of ``(1 - 0.5^sqrt(HR)) / (1 - 0.5^sqrt(1 / HR))``."""
    root = np.exp(log_ratio / 2)
    return np.log(np.expm1(-np.log(2) * root) / np.expm1(-np.log(2) / root))


# About the log risk ratio of a common outcome. Risk and rate ratios are used as they are.
CONVERSIONS = {"odds ratio": lambda log_ratio: log_ratio / 2, "hazard ratio": _from_hazard_ratio}


def _has_entry(outcome: str) -> bool:
    match expression(outcome):
        case ast.Call(ast.Name("Surv"), [_, _, _]):
            return True
    return False


def _is_rare(reported: ReportedFit) -> bool:
    """Whether under 15% of the target had the outcome, if the report can tell."""
    facts = reported.facts
    people = read_fact(facts, "Target people")
    share = read_fact(facts, WEIGHTED_SHARE)
    if np.isnan(share):
        share = read_fact(facts, "Target events") / np.fmin(people, reported.target.used)
    if np.isnan(share):
        why = "These results have no count of events"
    elif has_weights(reported.target) and WEIGHTED_SHARE not in facts:
        why = "These results count the events without the survey's weights"
    elif share < COMMON and np.isnan(people) and _has_entry(reported.outcome):
        why = "With times of entry, one person may have several rows"
    else:
        return bool(share < COMMON)
    raise AtrlError(
        f"{why}, so e_values() cannot tell how common the outcome is. Pass rare=True if under "
        f"{COMMON:.0%} of the population has it by the end of follow-up, and otherwise rare=False."
    )


def _is_contrast(name: str) -> bool:
    """Whether a coefficient compares two groups, unlike a product or a piece of a spline."""
    found = parts(name)
    return len(found) <= 1 and all(part.suffix[:3] in ("", "[T.", "[D.") for part in found)


def e_values(reported: ReportedFit, intervals: pd.DataFrame, rare: bool | None) -> pd.DataFrame:
    """The E-value of each coefficient, and of the end of its interval that is nearer the null."""
    if not isinstance(rare, bool | np.bool_ | None):
        raise AtrlError("rare must be True, False or None.")
    if reported.ratio_label is None:
        raise AtrlError(
            "e_values() needs ratios, from a Binomial, Poisson or Cox model. A linear model's "
            "coefficients are differences."
        )
    nearer = np.clip(0, intervals[0].to_numpy(), intervals[1].to_numpy())
    logs = pd.DataFrame({"estimate": reported.params, "limit": nearer}, reported.names)
    convert = CONVERSIONS.get(reported.ratio_label)
    rare = None if convert is None else _is_rare(reported) if rare is None else bool(rare)
    with np.errstate(over="ignore", divide="ignore"):
        ratios = np.exp((logs if convert is None or rare else convert(logs)).abs())
        table = ratios + np.sqrt(ratios * (ratios - 1))
    table.loc[[not _is_contrast(name) for name in table.index]] = np.nan
    table = table.drop(["Intercept", "const"], errors="ignore")
    table.attrs["rare"] = rare
    return table
