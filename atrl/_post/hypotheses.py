"""Intervals and linear hypotheses, from a record's estimates and covariance root."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
import patsy
from numpy.typing import ArrayLike
from scipy import special
from statsmodels.stats.contrast import ContrastResults, WaldTestResults

from atrl._core.arrays import Array, wald_statistic
from atrl._errors import AtrlError, EstimationError, check_between, listing, warn
from atrl._fitting.combining import Degrees as Degrees
from atrl._fitting.pooling import TooFewFitsError
from atrl._fitting.reported import ReportedFit

Hypothesis = str | ArrayLike | tuple[ArrayLike, ArrayLike]


def critical_value(alpha: float, df: Degrees) -> Array:
    """The two-sided critical value of t, or of the normal if `df` is None."""
    check_between("alpha", alpha, 0, 1)
    return -(special.ndtri(alpha / 2) if df is None else special.stdtrit(df, alpha / 2))


def two_sided(statistic: Array | float, df: Degrees) -> Array:
    """The two-sided p-value."""
    tail = -np.abs(statistic)
    return 2 * (special.ndtr(tail) if df is None else special.stdtr(df, tail))


def degrees(reported: ReportedFit, matrix: Array | None = None) -> Degrees:
    """The degrees of freedom of some contrasts, by default of the coefficients."""
    return reported.estimate.df(matrix)


def coefficient_table(estimates: pd.DataFrame, df: Degrees, alpha: float) -> pd.DataFrame:
    """Add the p-value and the interval to a table of ``coef`` and ``std_err``."""
    coef = estimates["coef"]
    half = critical_value(alpha, df) * estimates["std_err"]
    pvalue = two_sided(coef / estimates["std_err"], df)
    return estimates.assign(pvalue=pvalue, ci_lower=coef - half, ci_upper=coef + half)


def hotelling_test(effects: Array, root: Array, df: int) -> tuple[float, float]:
    """The Wald statistic, with the p-value of Hotelling's F for few PSUs or rows."""
    try:
        statistic = wald_statistic(effects, root)
    except EstimationError:
        statistic = np.nan
    q = len(effects)
    spare = df - q + 1
    return statistic, special.fdtrc(q, spare, statistic * spare / (df * q)) if spare > 0 else np.nan


def uses_t(reported: ReportedFit) -> bool:
    """Whether intervals and tests use t and F."""
    return reported.use_t or reported.pooling is not None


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


def t_test(reported: ReportedFit, r_matrix: Hypothesis, use_t: bool) -> ContrastResults:
    """Test each restriction by itself."""
    matrix, values = _restrictions(reported, r_matrix)
    effect = matrix @ reported.params
    sd = np.linalg.norm(matrix @ reported.root, axis=1)
    # statsmodels gives one restriction's error and statistic as 1 by 1 matrices.
    sd = sd[:, None] if len(sd) == 1 else sd
    statistic = (effect - values) / np.where(sd > 0, sd, np.nan)  # an exact effect has no test
    kind = {"t": statistic} if use_t else {"statistic": statistic, "distribution": "norm"}
    df = (
        reported.df_resid
        if reported.pooling is None
        else np.asarray(degrees(reported, matrix)).squeeze()[()]
    )
    return ContrastResults(effect=effect, sd=sd, df_denom=df, **kind)


def wald_test(reported: ReportedFit, r_matrix: Hypothesis, use_f: bool) -> ContrastResults:
    """Test restrictions jointly."""
    matrix, values = _restrictions(reported, r_matrix)
    effects = matrix @ reported.params - values
    q = float(len(matrix))
    if reported.pooling is None:
        chi2 = wald_statistic(effects, matrix @ reported.root)
        df = reported.df_resid
    else:
        statistic, df = reported.pooling.joint(
            matrix, effects, reported.root, reported.df_resid, reported.use_t
        )
        chi2 = q * statistic
    if use_f:
        return ContrastResults(F=chi2 / q, df_denom=df, df_num=q)
    return ContrastResults(
        chi2=chi2, df_denom=q, statistic=chi2, distribution="chi2", distargs=(q,)
    )


def wald_test_terms(
    reported: ReportedFit,
    skip_single: bool,
    extra: Sequence[tuple[str, Hypothesis]] | None,
    combine: str | Sequence[str] | None,
) -> WaldTestResults:
    """Test each term's coefficients jointly."""
    identity = np.eye(len(reported.names))
    terms = {name: identity[a:b] for name, (a, b) in reported.terms.items() if b > a}
    tests: list[tuple[str, Hypothesis]]
    tests = [(name, rows) for name, rows in terms.items() if len(rows) > 1 or not skip_single]
    given = np.isin(reported.names, reported.given)
    tests = [(name, rows) for name, rows in tests if not terms[name][:, given].any()]
    for part in [] if combine is None else np.atleast_1d(combine).tolist():
        matching = [rows for name, rows in terms.items() if str(part) in name]
        if not matching:
            raise AtrlError(
                f"No term's name contains {part!r}. The terms are {listing(terms, 30)}."
            )
        tests.append((part, np.vstack(matching)))
    try:
        tests += [] if extra is None else [(name, hypothesis) for name, hypothesis in extra]
    except (TypeError, ValueError):
        raise AtrlError(
            'extra_constraints must list named tests, as in [("both", "x = 0, z = 0")].'
        ) from None
    use_f = uses_t(reported)
    results = []
    for name, hypothesis in tests:
        try:
            test = wald_test(reported, hypothesis, use_f)
        except TooFewFitsError as error:
            warn(f"{name!r} is not tested. {error}")
            results.append([np.nan, np.nan, len(_restrictions(reported, hypothesis)[0]), np.nan])
            continue
        count = int(test.df_num if use_f else test.df_denom)
        results.append([test.statistic, float(test.pvalue), count, test.df_denom])
    columns = ["statistic", "pvalue", "df_constraint", "df_denom"]
    table = pd.DataFrame(results, [name for name, _ in tests], columns)
    table = table if use_f else table.drop(columns="df_denom")
    return WaldTestResults(None, "F" if use_f else "chi2", None, table=table)
