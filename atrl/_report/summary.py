"""The summary of a fit."""

import pandas as pd

from atrl._data.tally import Tally
from atrl._errors import AtrlError
from atrl._fitting.record import Record
from atrl._report.tables import Facts, Number, Summary, Table, fixed
from atrl._specs import LINKS

ESTIMATORS = {"IW": "importance weighting", "IMP": "imputation", "DR": "doubly robust"}


def ratio_name(family: str) -> str:
    """Name an exponentiated coefficient."""
    if family == "Gaussian":
        raise AtrlError(
            "eform=True is for the Binomial and Poisson families: a linear model's "
            "coefficients are not logs of ratios."
        )
    return "odds ratio" if family == "Binomial" else "rate ratio"


def row_facts(label: str, tally: Tally) -> list[tuple[str, str]]:
    """Say what became of a sample's rows."""
    counts = {"rows used": tally.used, "rows dropped": tally.incomplete}
    if tally.outside != 0:
        counts["not in domain"] = tally.outside
    if tally.unmatched:
        counts["level unmatched"] = tally.unmatched
    return [
        (f"{label} {what}", "withheld" if count is None else Number(f"{count:,}"))
        for what, count in counts.items()
    ]


def _notes(record: Record) -> list[str]:
    notes = [
        f"Assumes invariance: given the outcome and the shared variables, "
        f"{', '.join(record.borrowed)} has the same distribution in both samples. Standard "
        "errors do not cover a failure of this."
    ]
    if record.use_t:
        rule = (
            "as set by df_resid="
            if record.df_set_by_user
            else (
                f"the smaller of the samples' PSUs minus strata ({record.source.df:,} in the "
                f"source, {record.target.df:,} in the target)"
            )
        )
        notes.append(f"t and F have {record.df_resid:,g} degrees of freedom, {rule}.")
    return notes + record.cautions


def summarise(record: Record, frame: pd.DataFrame, alpha: float, eform: bool) -> Summary:
    """Lay out the facts of a fit above its table of coefficients."""
    left = [
        ("Dep. Variable", record.outcome),
        ("Estimator", record.estimator),
        ("Family", f"{record.family} ({LINKS[record.family]})"),
        ("Covariance Type", record.cov_type),
    ]
    if record.replicates is not None:
        total, good = len(record.replicates), len(record.replicates.dropna())
        left.append(("Replicates", f"{total:,} ({total - good:,} failed)"))
    left.append(("Effective source size", Number(f"{record.ess:,.0f}")))
    if record.use_t:
        left.append(("Df Residuals", Number(f"{record.df_resid:,g}")))
    right = row_facts("Source", record.source) + row_facts("Target", record.target)
    long = [("Formula", record.formula), ("Borrowed", ", ".join(record.borrowed))]
    long += record.models.items()
    designs = {"Source design": record.source.design, "Target design": record.target.design}
    long += [(label, design) for label, design in designs.items() if design]
    if record.target_summarised:
        long.append(("Target", "from a TargetSummary"))
    letter = "t" if record.use_t else "z"
    first = ratio_name(record.family) if eform else "coef"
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
    notes = _notes(record)
    if eform:
        notes.insert(
            1,
            (
                "Tests and intervals are made on the log scale; std err is the ratio's, by the "
                "delta method. The intercept is the baseline, not a ratio."
            ),
        )
    title = f"{ESTIMATORS[record.estimator].title()} Transfer Regression Results"
    return Summary(title, [Facts(left, right, long), table], notes)
