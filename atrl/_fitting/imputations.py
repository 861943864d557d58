"""Combine fits to multiply imputed samples."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pandas as pd

from atrl._errors import AtrlError, DataError, warn
from atrl._fitting.analysis import FittedAnalysis, PooledAnalysis
from atrl._fitting.combining import Estimate
from atrl._fitting.estimate import FittedModel
from atrl._fitting.reported import ReportedFit, check_same_model, common_lines
from atrl._fitting.rubin import rubins_rules

LARGE_SAMPLE = 1e9  # degrees of freedom, at which t is the normal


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
            "These results are calibrated, or already pooled over imputations or sources. Rubin's "
            "rules take each fit's variance as well known, and one that is estimated from a few "
            "of these is not. Pass plain fits of one source to each imputed pair of samples."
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


@dataclass(frozen=True)
class Imputations(PooledAnalysis):
    """The same analysis of each completed data set."""

    def each(self, what: str) -> dict[str, FittedModel]:
        """Refuse to describe one of them as if it were the pooled result."""
        raise DataError(
            f"{what} describes one completed data set, and takes its imputed values as observed. "
            "Call it on each imputation's own results."
        )


def _rules(large_sample: bool, parts: Mapping[str, Estimate]) -> Estimate:
    pooled = rubins_rules(parts)
    return replace(pooled, df_resid=LARGE_SAMPLE) if large_sample else pooled


def pool(
    fits: Sequence[ReportedFit], analyses: Sequence[FittedAnalysis] | None
) -> tuple[ReportedFit, FittedAnalysis | None]:
    """Apply Rubin's rules, and keep the analyses for other quantities if all have their rows."""
    _check(fits)
    first = fits[0]
    names = [str(i) for i in range(1, len(fits) + 1)]
    # Where t is the default, only use_t=False can have turned it off.
    rules = partial(_rules, not first.use_t and bool(first.designs or first.df_set_by_user))
    analysis = None
    if analyses is not None:
        parts = dict(zip(names, analyses, strict=True))
        each = {name: part.first for name, part in parts.items()}
        analysis = Imputations(each, analyses[0].options, parts, "Imputation", rules, rules)
    doubts = []
    if len(np.unique([fit.params for fit in fits], axis=0)) == 1:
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
    reported = replace(
        first,
        estimate=rules({name: fit.estimate for name, fit in zip(names, fits, strict=True)}),
        ess=float(np.mean([fit.ess for fit in fits])),
        models=common_lines([fit.models for fit in fits])
        | {"Imputations": f"{len(fits)}, pooled by Rubin's rules"},
        ratio_params=_averaged([fit.ratio_params for fit in fits]),
        imputation_params=_averaged([fit.imputation_params for fit in fits]),
        cautions=[*cautions.values(), *doubts],
        auxiliary=list(dict.fromkeys(term for fit in fits for term in fit.auxiliary)),
        components=None,
        agreement=None,
    )
    return reported, analysis
