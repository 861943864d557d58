"""The results' tests of hypotheses."""

from collections.abc import Sequence
from typing import Any

from statsmodels.stats.contrast import ContrastResults, MultiCompResult, WaldTestResults

from atrl._post import hypotheses
from atrl._post.hypotheses import Hypothesis
from atrl._post.pairwise import t_test_pairwise
from atrl._results.estimates import Estimates


class Hypotheses(Estimates):
    """Tests of linear restrictions."""

    def t_test(self, r_matrix: Hypothesis, *, use_t: bool | None = None) -> ContrastResults:
        """Test linear restrictions one at a time.

        Parameters
        ----------
        r_matrix : str, array_like or tuple
            Such as ``"hba1c = 0, energy = 0"``, a matrix R, or a pair (R, q) for R b = q.
        use_t : bool, optional
            Whether to use t or the normal. By default as the fit does.

        Returns
        -------
        statsmodels.stats.contrast.ContrastResults
        """
        return hypotheses.t_test(self._reported, r_matrix, self.use_t if use_t is None else use_t)

    def t_test_pairwise(
        self,
        term_name: str,
        method: str | Sequence[str] = "hs",
        alpha: float = 0.05,
        factor_labels: Sequence[str] | None = None,
    ) -> MultiCompResult:
        """Compare every pair of a categorical term's levels.

        Parameters
        ----------
        term_name : str
            The term, such as ``"C(stage)"``.
        method : str or list of str
            The correction for the number of tests, as in statsmodels' ``multipletests``.
        alpha : float
            The level of the corrected tests; intervals have ``1 - alpha``, uncorrected.
        factor_labels : list of str, optional
            Other names for the levels.

        Returns
        -------
        statsmodels.stats.contrast.MultiCompResult
            Its ``result_frame`` has the table.
        """
        return t_test_pairwise(self._reported, term_name, method, alpha, factor_labels)

    def wald_test(
        self, r_matrix: Hypothesis, *, use_f: bool | None = None, scalar: bool = True
    ) -> ContrastResults:
        """Test linear restrictions jointly.

        Parameters
        ----------
        r_matrix : str, array_like or tuple
            As in `t_test`.
        use_f : bool, optional
            Whether to use F or chi-squared. By default F if `use_t`.
        scalar : bool
            Accepted for code written for statsmodels. The statistic is always a scalar.

        Returns
        -------
        statsmodels.stats.contrast.ContrastResults

        Raises
        ------
        EstimationError
            If there are more restrictions than their covariance has rank.
        """
        return hypotheses.wald_test(
            self._reported, r_matrix, self.use_t if use_f is None else use_f
        )

    def f_test(self, r_matrix: Hypothesis) -> ContrastResults:
        """Test linear restrictions jointly, by F on `df_resid` degrees of freedom.

        Parameters
        ----------
        r_matrix : str, array_like or tuple
            As in `t_test`.

        Returns
        -------
        statsmodels.stats.contrast.ContrastResults
        """
        return self.wald_test(r_matrix, use_f=True)

    def wald_test_terms(
        self,
        skip_single: bool = False,
        extra_constraints: Sequence[tuple[str, Any]] | None = None,
        combine_terms: Sequence[str] | None = None,
        scalar: bool = True,
    ) -> WaldTestResults:
        """Test each term of the formula, all of its columns at once.

        Parameters
        ----------
        skip_single : bool
            Leave out the terms that have one column.
        extra_constraints : list of (name, r_matrix), optional
            Further tests for the table.
        combine_terms : list of str, optional
            For each string, also test together all terms whose names contain it.
        scalar : bool
            As in `wald_test`.

        Returns
        -------
        statsmodels.stats.contrast.WaldTestResults
        """
        return hypotheses.wald_test_terms(
            self._reported, skip_single, extra_constraints, combine_terms
        )
