"""A file that stands in for the target's rows."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from itertools import chain
from typing import Any

import numpy as np
import pandas as pd
import patsy

from atrl._core import storage
from atrl._errors import AtrlError, DataError, check_choice, check_count
from atrl._formula.auxiliary_terms import read_auxiliary
from atrl._formula.formulas import Formulas
from atrl._formula.parsing import caller_namespace
from atrl._formula.unmeasured import check_unmeasured, named_unmeasured
from atrl._frames.containers import DataFrame, is_frame, package_of
from atrl._frames.frames import MISSING, Frame, Missing
from atrl._frames.survey import SurveyDesign
from atrl._moments.agreement import check_portable
from atrl._moments.summarise import Summariser
from atrl._moments.target_moments import Key, TargetMoments
from atrl._report.summary import row_facts
from atrl._report.tables import Facts, Reportable, Summary, Table
from atrl._specs import choose
from atrl._specs.imputers import LinearImputer
from atrl._specs.ratios import TiltingRatio

FORMAT = "atrl.target_summary"


def _frames(target: DataFrame) -> tuple[list[Any], Iterator[Any]]:
    """The target's column names, and its frames."""
    if is_frame(target):
        target = [target]
    if isinstance(target, str | Mapping) or not isinstance(target, Iterable):
        raise DataError(
            "The target must be a DataFrame, an iterable of them, or a Dask DataFrame; got "
            f"a {type(target).__name__}."
        )
    rest = iter(target)
    first = next(rest, None)
    if first is None:
        raise DataError("The target is empty: it gave no frames. A reader can be used only once.")
    return Frame(first, "target", lasting=False).names, chain([first], rest)


class TargetSummary(Reportable):
    """Moments of a target, which can leave a site that its rows cannot.

    Make one with `from_formula` or `load`, and pass it as the `target` of a model. Print
    it to see what the file holds. It serves linear outcomes with `TiltingRatio` and
    `LinearImputer`, where the design is linear in the unmeasured variables.

    See Also
    --------
    pool_sources : Combines the results of several sites that were sent one summary.

    Examples
    --------
    >>> import atrl
    >>> data = atrl.datasets.load_nhanes()
    >>> source = data[data.active == 1]
    >>> target = data[data.active == 0].drop(columns="hba1c")
    >>> formula = "sbp ~ hba1c + age + sex"

    The target's site writes the file.

    >>> summary = atrl.TargetSummary.from_formula(formula, target, unmeasured=["hba1c"])
    >>> summary.save("target.json")

    The source's site reads it, and gets the estimates that the rows would give.

    >>> received = atrl.TargetSummary.load("target.json")
    >>> atrl.DR.from_formula(formula, source, received).fit().params.round(2)
    Intercept      85.18
    sex[T.Male]    -0.12
    hba1c           2.71
    age             0.52
    dtype: float64
    """

    def __init__(self, moments: TargetMoments) -> None:
        if not isinstance(moments, TargetMoments):
            raise TypeError("Use TargetSummary.from_formula or TargetSummary.load.")
        self._moments = moments

    @classmethod
    def from_formula(
        cls,
        formula: str,
        target: DataFrame,
        *,
        unmeasured: str | list[str],
        imputation: str | LinearImputer | None = None,
        density_ratio: str | TiltingRatio | None = None,
        auxiliary: Sequence[str] | None = None,
        target_design: SurveyDesign | None = None,
        min_cell: int | None = None,
        missing: Missing = "drop",
        eval_env: int | patsy.EvalEnvironment = 0,
    ) -> "TargetSummary":
        """Summarise a target for one model.

        Parameters
        ----------
        formula : str
            The regression. The source site must use the same one.
        target : DataFrame, iterable of DataFrames, or Dask DataFrame
            An iterable is read once, a frame at a time.
        unmeasured : list of str
            The variables that will be borrowed.
        imputation, density_ratio : str, optional
            The nuisance formulas. The source site must use the same ones.
        auxiliary : list of str, optional
            Further shared terms for both nuisance models, in which a gap costs no row. The
            source site must list the same ones.
        target_design : SurveyDesign, optional
            Enters the moments and their covariance. No stratum or PSU is stored. It cannot have
            replicate weights.
        min_cell : int, optional
            Refuse a summary from which a count of people from 1 to ``min_cell - 1`` could
            be read, or in which that few people stand far apart from the rest.
            Counts of unused rows in that range are withheld. This is a screen of the
            formulas' terms, not a proof: it does not count people by stratum or PSU.
        missing : {"drop", "raise"}
            Whether to leave out incomplete rows or to refuse them.
        eval_env : int or patsy.EvalEnvironment
            Where to find the formulas' functions and constants.

        Returns
        -------
        TargetSummary

        Examples
        --------
        A target that is too large for memory can be read in parts.

        >>> parts = (target[start : start + 1000] for start in range(0, len(target), 1000))
        >>> atrl.TargetSummary.from_formula(formula, parts, unmeasured=["hba1c"], min_cell=10).nobs
        2752
        """
        check_choice("missing", missing, MISSING)
        if min_cell is not None:
            check_count("min_cell", min_cell, 1)
        if isinstance(auxiliary, str) and auxiliary == "auto":
            raise DataError(
                'auxiliary="auto" needs the rows of both samples. List the terms, alike at both '
                "sites."
            )
        if not isinstance(target_design, SurveyDesign | None):
            raise AtrlError("target_design must be an atrl.SurveyDesign.")
        if target_design and target_design.replicate_weights:
            raise DataError(
                "Replicate weights need the target's rows, as every model is fitted again under "
                "each. Give the design's strata and PSUs, or fit where both samples are."
            )
        choices = choose("DR", None, density_ratio, imputation)
        choices.check_summarisable()
        is_dask = package_of(target) in ("dask", "dask_expr")
        names, frames = (list(target.columns), iter(())) if is_dask else _frames(target)
        borrowed = named_unmeasured(unmeasured)
        caller = caller_namespace(eval_env)
        formulas = Formulas.read(formula, [*names, *borrowed], caller)
        if formulas.special.exit is not None:
            raise DataError(
                "A Cox model needs the target's rows, as its risk sets are not moments. Fit it "
                "where both samples are."
            )
        check_unmeasured(formulas, borrowed)
        formulas = formulas.with_nuisances(
            choices.formulas(), borrowed, [*names, *borrowed], caller
        )
        listed = () if auxiliary is None else auxiliary
        terms, factors = read_auxiliary(formulas, listed, [*names, *borrowed], caller)
        formulas = replace(formulas, factors=factors | formulas.factors)
        check_portable(formulas)
        summariser = Summariser(formulas, terms, target_design, missing, min_cell and int(min_cell))
        whole = summariser.of_dask(target) if is_dask else summariser.of_frames(frames)
        return cls(summariser.finish(whole))

    @property
    def nobs(self) -> int:
        """The number of rows summarised."""
        return self._moments.counts.used

    def save(self, path: storage.PathLike) -> None:
        """Write the summary as JSON, atomically.

        Parameters
        ----------
        path : str or path
            The file to write or replace.
        """
        storage.write(path, FORMAT, self._moments.content())

    @classmethod
    def load(cls, path: storage.PathLike) -> "TargetSummary":
        """Read a saved summary. Nothing in the file is evaluated.

        Parameters
        ----------
        path : str or path
            A file written by `save`.

        Returns
        -------
        TargetSummary
        """
        return cls(storage.read(path, FORMAT, TargetMoments.from_fields))

    def summary(self) -> Summary:
        """Return a report of everything that the file holds."""
        moments = self._moments

        atoms = {atom for key in moments.shared.keys for atom in key}
        several = {*moments.levels, *(code for code, which in atoms if which)}

        def name(key: Key) -> str:
            return ":".join(f"{code}[{which}]" if code in several else code for code, which in key)

        loadings = moments.shared.loadings
        size = len(moments.means)
        columns = {"mean": loadings[0], "std dev": np.linalg.norm(loadings[1:], axis=0)}
        table = Table.of(pd.DataFrame(columns, [name(key) for key in moments.shared.keys]))
        agreed = {
            "Unmeasured": "unmeasured",
            "Density ratio": "ratio",
            "Imputation": "imputation",
        }
        long = [("Formula", moments.formula)]
        long += [(label, ", ".join(moments.signature[part])) for label, part in agreed.items()]
        if auxiliary := moments.signature["auxiliary"]:
            long.append(("Auxiliary", ", ".join(auxiliary)))
        if moments.gaps:
            gaps = ", ".join(f"{name} {count:,}" for name, count in moments.gaps.items())
            long.append(("Gaps, held as zero", gaps))
        long += [("Design", moments.counts.design)] if moments.counts.design else []
        right = [
            ("Degrees of freedom", f"{moments.counts.df:,}"),
            ("min_cell", str(moments.min_cell or "not set")),
        ]
        notes = [
            "The file holds what is shown above, each variable's type, these columns' "
            f"correlations, {size:,} means of their products, and the {size * (size + 1) // 2:,} "
            "covariances of those means. It also holds hashes of the formulas' constants, and of "
            "any order of categories that a term depends on. It holds no row.",
            "Moments can still reveal people. They give cross-tables of four or more "
            "categorical terms, and the values of anyone who is alone in a cell or is an extreme "
            "outlier. A rare level's name is hashed, but a guess at it can be tested. Two "
            "summaries of nearly the same rows reveal the rows that differ.",
        ]
        return Summary(
            "Target Summary",
            [Facts(row_facts("Target", moments.counts), right, long), table],
            notes,
        )
