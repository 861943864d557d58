"""Intervals and linear hypotheses, from a record's estimates and covariance root."""

from typing import Any

import numpy as np
import pandas as pd
import patsy
from numpy.typing import ArrayLike
from scipy import special
from statsmodels.stats.contrast import ContrastResults, WaldTestResults

from atrl._core.arrays import Array
from atrl._errors import AtrlError, EstimationError, check_between, listing
from atrl._fitting.reported import ReportedFit

Hypothesis = str | ArrayLike | tuple[ArrayLike, ArrayLike]


def critical_value(alpha: float, df: float | None) -> float:
    """Give the two-sided critical value of t, or of the normal if `df` is None."""
    check_between("alpha", alpha, 0, 1)
    return -float(special.ndtri(alpha / 2) if df is None else special.stdtrit(df, alpha / 2))


def two_sided(statistic: Any, df: float | None) -> Any:
    """Give the two-sided p-value."""
    tail = -np.abs(statistic)
    return 2 * (special.ndtr(tail) if df is None else special.stdtr(df, tail))


def degrees(reported: ReportedFit) -> float | None:
    """Give the degrees of freedom of t, or None where the normal is used."""
    return reported.df_resid if reported.use_t else None


def _restrictions(reported: ReportedFit, r_matrix: Hypothesis) -> tuple[Array, Array]:
    names = reported.names
    if isinstance(r_matrix, str):
        # Either kind of quote will do in Q("...") and the like.
        for name in names:
            swapped = name.translate({ord('"'): "'", ord("'"): '"'})
            r_matrix = r_matrix if swapped in names else r_matrix.replace(swapped, name)
    try:
        constraint = patsy.DesignInfo(names).linear_constraint(r_matrix)
    except (patsy.PatsyError, ValueError, TypeError) as error:
        raise AtrlError(
            f"The hypothesis cannot be read: {getattr(error, 'message', error)}. The "
            f"coefficients are {listing(names, 30)}."
        ) from None
    if not (np.isfinite(constraint.coefs).all() and np.isfinite(constraint.constants).all()):
        raise AtrlError("The hypothesis holds a missing or infinite number. Replace it.")
    return constraint.coefs, constraint.constants[:, 0]


def wald_statistic(effects: Array, root: Array) -> float:
    """Give ``effects' (root root')^-1 effects``, whatever the effects' units."""
    scale = np.linalg.norm(root, axis=1)
    scale[scale == 0] = 1
    left, values, _ = np.linalg.svd(root / scale[:, None], full_matrices=False)
    if (rank := int((values > 1e-13).sum())) < len(effects):
        raise EstimationError(
            f"The test has {len(effects)} restrictions, but their covariance has rank {rank}. "
            "Either some repeat others, or there are too few PSUs or bootstrap replicates. "
            "Test fewer at once."
        )
    return float(np.sum((left.T @ (effects / scale) / values) ** 2))


def t_test(reported: ReportedFit, r_matrix: Hypothesis, use_t: bool) -> ContrastResults:
    """Test each restriction by itself."""
    matrix, values = _restrictions(reported, r_matrix)
    effect = matrix @ reported.params
    sd = np.linalg.norm(matrix @ reported.root, axis=1)
    # statsmodels gives one restriction's error and statistic as 1 by 1 matrices.
    sd = sd[:, None] if len(sd) == 1 else sd
    statistic = (effect - values) / sd
    kind = {"t": statistic} if use_t else {"statistic": statistic, "distribution": "norm"}
    return ContrastResults(effect=effect, sd=sd, df_denom=reported.df_resid, **kind)


def wald_test(reported: ReportedFit, r_matrix: Hypothesis, use_f: bool) -> ContrastResults:
    """Test restrictions jointly."""
    matrix, values = _restrictions(reported, r_matrix)
    chi2 = wald_statistic(matrix @ reported.params - values, matrix @ reported.root)
    q = float(len(matrix))
    if use_f:
        return ContrastResults(F=chi2 / q, df_denom=reported.df_resid, df_num=q)
    return ContrastResults(
        chi2=chi2, df_denom=q, statistic=chi2, distribution="chi2", distargs=(q,)
    )


def wald_test_terms(reported: ReportedFit, skip_single: bool, extra: Any, combine: Any) -> Any:
    """Test each term's coefficients jointly."""
    identity = np.eye(len(reported.names))
    terms = {name: identity[a:b] for name, (a, b) in reported.terms.items() if b > a}
    tests = [(name, rows) for name, rows in terms.items() if len(rows) > 1 or not skip_single]
    for part in [combine] if isinstance(combine, str) else combine or []:
        matching = [rows for name, rows in terms.items() if part in name]
        if not matching:
            raise AtrlError(
                f"No term's name contains {part!r}. The terms are {listing(terms, 30)}."
            )
        tests.append((part, np.vstack(matching)))
    tests += extra or []
    rows = []
    for _, hypothesis in tests:
        test = wald_test(reported, hypothesis, reported.use_t)
        count = int(test.df_num if reported.use_t else test.df_denom)
        rows.append([test.statistic, float(test.pvalue), count, reported.df_resid])
    columns = ["statistic", "pvalue", "df_constraint", "df_denom"]
    table = pd.DataFrame(rows, [name for name, _ in tests], columns)
    table = table if reported.use_t else table.drop(columns="df_denom")
    return WaldTestResults(None, "F" if reported.use_t else "chi2", None, table=table)
