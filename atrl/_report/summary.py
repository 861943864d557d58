"""The summary of a fit."""

import pandas as pd

from atrl._equations.family import Family
from atrl._errors import AtrlError
from atrl._fitting.reported import ReportedFit
from atrl._frames.counts import RowCounts
from atrl._report.tables import Facts, Number, Summary, Table, fixed

ESTIMATORS = {"IW": "importance weighting", "IMP": "imputation", "DR": "doubly robust"}


def ratio_name(family: Family) -> str:
    """Name an exponentiated coefficient."""
    if family.ratio_name is None:
        raise AtrlError(
            "eform=True is for the Binomial and Poisson families: a linear model's "
            "coefficients are not logs of ratios."
        )
    return family.ratio_name


def row_facts(label: str, counts: RowCounts) -> list[tuple[str, str]]:
    """Say what became of a sample's rows."""
    facts = {"rows used": counts.used, "rows dropped": counts.incomplete}
    if counts.outside != 0:
        facts["not in domain"] = counts.outside
    if counts.unmatched:
        facts["level unmatched"] = counts.unmatched
    return [
        (f"{label} {what}", "withheld" if count is None else Number(f"{count:,}"))
        for what, count in facts.items()
    ]


def _notes(reported: ReportedFit) -> list[str]:
    notes = [
        f"Assumes invariance: given the outcome and the shared variables, "
        f"{', '.join(reported.borrowed)} has the same distribution in both samples. Standard "
        "errors do not cover a failure of this."
    ]
    if reported.use_t:
        rule = (
            "as set by df_resid="
            if reported.df_set_by_user
            else (
                f"the smaller of the samples' PSUs minus strata ({reported.source.df:,} in the "
                f"source, {reported.target.df:,} in the target)"
            )
        )
        notes.append(f"t and F have {reported.df_resid:,g} degrees of freedom, {rule}.")
    return notes + reported.cautions


def summarise(reported: ReportedFit, frame: pd.DataFrame, alpha: float, eform: bool) -> Summary:
    """Lay out the facts of a fit above its table of coefficients."""
    left = [
        ("Dep. Variable", reported.outcome),
        ("Estimator", reported.estimator),
        ("Family", f"{reported.family.name} ({reported.family.link})"),
        ("Covariance Type", reported.cov_type),
    ]
    if reported.replicates is not None:
        total = len(reported.replicates)
        good = len(reported.replicates.dropna())
        left.append(("Replicates", f"{total:,} ({total - good:,} failed)"))
    left.append(("Effective source size", Number(f"{reported.ess:,.0f}")))
    if reported.use_t:
        left.append(("Df Residuals", Number(f"{reported.df_resid:,g}")))
    right = row_facts("Source", reported.source) + row_facts("Target", reported.target)
    long = [("Formula", reported.formula), ("Borrowed", ", ".join(reported.borrowed))]
    long += reported.models.items()
    designs = {"Source design": reported.source.design, "Target design": reported.target.design}
    long += [(label, design) for label, design in designs.items() if design]
    if reported.target_summarised:
        long.append(("Target", "from a TargetSummary"))
    letter = "t" if reported.use_t else "z"
    first = ratio_name(reported.family) if eform else "coef"
    frame = frame.set_axis(
        [
            first,
            "std err",
            letter,
            f"P>|{letter}|",
            f"[{alpha / 2:g}",
            f"{1 - alpha / 2:g}]",
        ],
        axis=1,
    )
    table = Table.of(frame, "", {letter: fixed(".3f"), f"P>|{letter}|": fixed(".3f")})
    notes = _notes(reported)
    if eform:
        notes.insert(
            1,
            (
                "Tests and intervals are made on the log scale; std err is the ratio's, by the "
                "delta method. The intercept is the baseline, not a ratio."
            ),
        )
    title = f"{ESTIMATORS[reported.estimator].title()} Transfer Regression Results"
    return Summary(title, [Facts(left, right, long), table], notes)
