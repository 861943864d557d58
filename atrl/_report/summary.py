"""The summary of a fit."""

import numpy as np
import pandas as pd

from atrl._core.arrays import Array
from atrl._equations.family import Family
from atrl._errors import AtrlError
from atrl._fitting.reported import ReportedFit
from atrl._frames.counts import RowCounts
from atrl._report.numbers import Number, fixed
from atrl._report.references import listed, references
from atrl._report.tables import Facts, Summary, Table

ESTIMATORS = {"IW": "importance weighting", "IMP": "imputation", "DR": "doubly robust"}


def ratio_name(family: Family) -> str:
    """Name an exponentiated coefficient."""
    if family.ratio_name is None:
        raise AtrlError(
            "eform=True is for Binomial, Poisson and Cox models: a linear model's "
            "coefficients are not logs of ratios."
        )
    return family.ratio_name


def shown_ratio(reported: ReportedFit, eform: bool) -> str | None:
    """The name of the ratios that a table or plot shows, or None if it shows coefficients."""
    return (reported.ratio_name or ratio_name(reported.family)) if eform else None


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
    notes = [reported.assumption]
    if reported.pooling is not None:
        notes.append(f"Each t and F has its own degrees of freedom, {reported.pooling.rule}.")
    elif reported.use_t:
        rule = (
            "as set by df_resid="
            if reported.df_set_by_user
            else (
                "the target's PSUs minus strata"
                if reported.source is None
                else f"the smaller of the samples' PSUs minus strata ({reported.source.df:,} in "
                f"the source, {reported.target.df:,} in the target)"
            )
        )
        notes.append(f"t and F have {reported.df_resid:,g} degrees of freedom, {rule}.")
    return notes + reported.cautions


def _pooled_tables(reported: ReportedFit, df: Array) -> list[Table]:
    pooling = reported.pooling
    assert pooling is not None
    columns = pooling.columns(reported.names, reported.root, reported.df_resid).assign(df=df)
    columns = columns.drop(reported.given)
    formats = {"df": fixed(",.1f"), "FMI": fixed(".3f"), "P(equal)": fixed(".3f")}
    tables = [Table.of(columns, f"Variation between {pooling.kind}", formats)]
    if (each := pooling.table()) is not None:
        formats = {"rows": fixed(",.0f"), "effective size": fixed(",.0f"), "weight": fixed(".1%")}
        tables.append(Table.of(each, pooling.kind.capitalize(), formats))
    return tables


def summarise(
    reported: ReportedFit, frame: pd.DataFrame, alpha: float, eform: bool, df: Array | float | None
) -> Summary:
    """Lay out the facts of a fit above its table of coefficients."""
    is_long = len(reported.outcome) > 22  # the formula shows it
    left = [
        (
            "Dep. Variable",
            f"{reported.outcome[:19]}..." if is_long and reported.facts else reported.outcome,
        ),
        ("Estimator", reported.estimator),
        ("Family", f"{reported.family.name} ({reported.family.link})"),
        ("Covariance Type", reported.cov_type),
    ]
    if reported.replicates is not None:
        total = len(reported.replicates)
        good = len(reported.replicates.dropna())
        left.append(("Replicates", f"{total:,} ({total - good:,} failed)"))
    size = "Effective source size" if reported.source else "Effective measured size"
    left.append((size, Number(f"{reported.ess:,.0f}")))
    if reported.use_t and reported.pooling is None:
        left.append(("Df Residuals", Number(f"{reported.df_resid:,g}")))
    right = row_facts("Source", reported.source) if reported.source else []
    right += row_facts("Target", reported.target)
    for fact in reported.facts.items():
        min(left, right, key=len).append(fact)
    long = [("Formula", reported.formula), ("Borrowed", ", ".join(reported.borrowed))]
    if levels := listed(references(reported.codings), reported.names):
        long.append(("Reference", levels))
    long += reported.models.items()
    long += reported.designs.items()
    if reported.target_summarised:
        long.append(("Target", "from a TargetSummary"))
    letter = "z" if df is None else "t"
    first = shown_ratio(reported, eform) or "coef"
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
    frame = frame.rename({name: f"{name} (given)" for name in reported.given})
    table = Table.of(frame, "", {letter: fixed(".3f"), f"P>|{letter}|": fixed(".3f")})
    notes = _notes(reported)
    if eform:
        notes.insert(
            1,
            (
                "Tests and intervals are made on the log scale; std err is the ratio's, by the "
                "delta method."
                + " The intercept is the baseline, not a ratio."
                * reported.family.has_intercept
            ),
        )
    title = "External Adjustment Results"
    if not reported.given:
        title = f"{ESTIMATORS[reported.estimator].title()} Transfer Regression Results"
    pooled = _pooled_tables(reported, np.asarray(df)) if reported.pooling else []
    return Summary(title, [Facts(left, right, long), table, *pooled], notes)
