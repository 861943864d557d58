"""Combine fits to multiply imputed samples."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from atrl._core.arrays import square_root
from atrl._errors import AtrlError, DataError, warn
from atrl._fitting.reported import ReportedFit, check_same_model, common_lines
from atrl._fitting.rubin import Rubin


def _averaged(tables: Sequence[pd.DataFrame | None]) -> pd.DataFrame | None:
    """Average a nuisance model's coefficients, if every fit has the same ones."""
    first = tables[0]
    if first is None or any(t is None or not t.index.equals(first.index) for t in tables):
        return None
    return pd.concat(tables).groupby(level=0, sort=False).mean()


def _check(fits: Sequence[ReportedFit]) -> None:
    if len(fits) < 2:
        raise AtrlError("pool_imputations takes a list of two or more fitted results.")
    if any(fit.pooling is not None for fit in fits):
        raise DataError(
            "These results are already pooled, over imputations or sources. Pass fits of one "
            "source to each imputed pair of samples."
        )
    check_same_model({f"fit {i}": fit for i, fit in enumerate(fits, 1)})
    first = fits[0]
    for fit in fits[1:]:
        asked = {marks.nuisances for marks in (fit.fingerprints, first.fingerprints) if marks}
        traits = {
            "nuisance models": len(asked) > 1,
            "survey designs": fit.designs != first.designs,
            "covariance types": fit.cov_type != first.cov_type,
            "assumptions": fit.assumption != first.assumption and fit.auxiliary == first.auxiliary,
        }
        if differing := [trait for trait, differs in traits.items() if differs]:
            raise DataError(
                f"The fits have different {differing[0]}. Fit the same model to each imputation."
            )


def pool(fits: Sequence[ReportedFit]) -> ReportedFit:
    """Apply Rubin's rules."""
    _check(fits)
    first = fits[0]
    m = len(fits)
    estimates = np.array([fit.params for fit in fits])
    params = estimates.mean(axis=0)
    between = (estimates - params).T / np.sqrt(m - 1)
    within = square_root(np.hstack([fit.root for fit in fits]) / np.sqrt(m))
    doubts = []
    if len(np.unique(estimates, axis=0)) == 1:
        doubts.append(
            "Every fit has the same estimates, so the imputations add no uncertainty. Draw each "
            "with its own seed, from a model that adds noise."
        )
    if len({fit.rows_used for fit in fits}) > 1:
        doubts.append(
            "The fits used different numbers of rows, and the first's are shown. Check that "
            "they are imputations of the same samples."
        )
    for doubt in doubts:
        warn(doubt)
    # A caution's figures differ between imputations, so its words tell which it is.
    cautions = {"".join(filter(str.isalpha, c)): c for fit in fits[::-1] for c in fit.cautions}
    return replace(
        first,
        params=params,
        root=square_root(np.hstack([within, between * np.sqrt(1 + 1 / m)])),
        df_resid=min(fit.df_resid for fit in fits),
        replicates=None,
        ess=float(np.mean([fit.ess for fit in fits])),
        models=common_lines([fit.models for fit in fits])
        | {"Imputations": f"{m}, pooled by Rubin's rules"},
        ratio_params=_averaged([fit.ratio_params for fit in fits]),
        imputation_params=_averaged([fit.imputation_params for fit in fits]),
        cautions=[*cautions.values(), *doubts],
        auxiliary=list(dict.fromkeys(term for fit in fits for term in fit.auxiliary)),
        parts=None,
        components=None,
        agreement=None,
        pooling=Rubin(within, np.ascontiguousarray(between)),
    )
