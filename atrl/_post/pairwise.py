"""Every pair of a categorical term's levels, compared."""

from collections.abc import Sequence
from itertools import combinations

import numpy as np
import pandas as pd
from statsmodels.stats.contrast import MultiCompResult

from atrl._errors import AtrlError, check_between, listing
from atrl._fitting.reported import ReportedFit
from atrl._post.hypotheses import t_test, uses_t


def t_test_pairwise(
    reported: ReportedFit,
    term: str,
    method: str | Sequence[str],
    alpha: float,
    labels: Sequence[str] | None,
) -> MultiCompResult:
    """Test each later level against each earlier one, and correct for their number."""
    from statsmodels.stats.multitest import multipletests

    check_between("alpha", alpha, 0, 1)
    if not isinstance(term, str) or term not in reported.codings:
        known = f"Name one of {listing(reported.codings, 30)}."
        none = "These results have none, or were saved in format version 1: fit them again."
        raise AtrlError(
            f"t_test_pairwise needs a categorical term. {known if reported.codings else none}"
        )
    coding = reported.codings[term]
    levels = list(coding.index if labels is None else np.atleast_1d(labels))
    if len(levels) != len(coding):
        raise AtrlError(f"factor_labels must have one label for each of the {len(coding)} levels.")
    rows = coding.reindex(columns=reported.names, fill_value=0.0).to_numpy()
    pairs = list(combinations(range(len(levels)), 2))
    contrasts = np.array([rows[j] - rows[i] for i, j in pairs])
    names = [f"{levels[j]}-{levels[i]}" for i, j in pairs]
    test = t_test(reported, contrasts, uses_t(reported))
    table = pd.DataFrame(test.summary_frame(alpha=alpha)).set_axis(names)
    for name in np.atleast_1d(method).tolist():
        try:
            reject, pvalues = multipletests(np.ravel(test.pvalue), alpha, name)[:2]
        except (ValueError, AttributeError):
            raise AtrlError(
                "method must be one of statsmodels' multipletests, such as 'hs' or 'holm'."
            ) from None
        table[f"pvalue-{name}"] = pvalues
        table[f"reject-{name}"] = reject
    return MultiCompResult(
        result_frame=table,
        contrasts=contrasts,
        term=term,
        contrast_labels=names,
        term_encoding_matrix=coding.to_numpy(),
    )
