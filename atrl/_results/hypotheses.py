"""The results' tests of hypotheses."""

from collections.abc import Sequence
from typing import Any

from statsmodels.stats.contrast import ContrastResults, MultiCompResult, WaldTestResults

from atrl._habits import answers_habits
from atrl._post import hypotheses
from atrl._post.hypotheses import Hypothesis
from atrl._post.pairwise import t_test_pairwise
from atrl._results.estimates import Estimates


class Hypotheses(Estimates):
    """Tests of linear restrictions."""

    @answers_habits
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

        Examples
        --------
        The difference in blood pressure over ten years of age:

        >>> results.t_test("10 * age = 0").conf_int().round(2)
        array([[4.83, 5.64]])
        """
        return hypotheses.t_test(self._reported, r_matrix, self.use_t if use_t is None else use_t)

    @answers_habits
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

        Examples
        --------
        >>> by_race = atrl.DR.from_formula("sbp ~ hba1c + age + race", source, target).fit()
        >>> pairs = by_race.t_test_pairwise("race").result_frame
        >>> pairs[["coef", "pvalue-hs"]].head(3).round(3)
                                              coef  pvalue-hs
        Non-Hispanic Black-Mexican American  5.382        0.0
        Non-Hispanic White-Mexican American  0.047        1.0
        Other-Mexican American               0.011        1.0
        """
        return t_test_pairwise(self._reported, term_name, method, alpha, factor_labels)

    @answers_habits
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

        Examples
        --------
        >>> test = results.wald_test("hba1c = 0, age = 0.5")
        >>> print(f"chi-squared {test.statistic:.1f}, p = {test.pvalue:.3f}")
        chi-squared 32.1, p = 0.000
        """
        return hypotheses.wald_test(
            self._reported, r_matrix, self.use_t if use_f is None else use_f
        )

    @answers_habits
    def f_test(self, r_matrix: Hypothesis) -> ContrastResults:
        """Test linear restrictions jointly, by F on `df_resid` degrees of freedom.

        Parameters
        ----------
        r_matrix : str, array_like or tuple
            As in `t_test`.

        Returns
        -------
        statsmodels.stats.contrast.ContrastResults

        Examples
        --------
        >>> test = results.f_test("hba1c = 0, age = 0.5")
        >>> print(f"F {test.fvalue:.1f}, p = {test.pvalue:.3f}")
        F 16.1, p = 0.000
        """
        return self.wald_test(r_matrix, use_f=True)

    @answers_habits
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

        Examples
        --------
        >>> results.wald_test_terms().table.round(3)
                   statistic  pvalue  df_constraint
        Intercept    721.769   0.000              1
        sex            0.026   0.872              1
        hba1c         19.896   0.000              1
        age          642.320   0.000              1
        """
        return hypotheses.wald_test_terms(
            self._reported, skip_single, extra_constraints, combine_terms
        )
