"""Survey designs: from column names to a sample's weights and units."""

from collections.abc import Callable, Sequence
from dataclasses import KW_ONLY, dataclass, replace
from typing import Any, get_args

import numpy as np
import pandas as pd

from atrl._core.arrays import Array
from atrl._core.frequencies import tally
from atrl._core.replicates import ReplicateSampling, SurveyReplicates
from atrl._core.sampling import LonelyPSU, Sampling, SamplingUnits
from atrl._errors import AtrlError, DataError, check_choice, counted, listing
from atrl._frames.frames import Frame
from atrl._frames.groups import check_groups, read_groups
from atrl._frames.labels import widely_held
from atrl._frames.replicate_weights import (
    ReplicateMethod,
    checked_replicates,
    read_replicates,
    replicate_scales,
)

LONELY = get_args(LonelyPSU)
COLUMNS = ("weights", "strata", "psu", "domain", "fpc")
MAX_PEOPLE = 10**12
_TO_NUMBERS = "Convert it with pd.to_numeric, which will point to what is in the way."
_TO_BOOLEANS = 'Make it a boolean column, as with data["adult"] == "Yes".'


@dataclass(frozen=True)
class SurveyDesign:
    """How a sample was drawn, by the names of its columns.

    Give strata and PSUs, as for R's ``svydesign``, or replicate weights, as for its
    ``svrepdesign``.

    Parameters
    ----------
    weights : str, optional
        Sampling weights, on any scale. Rows of weight zero are not observations.
    strata : str, optional
        Strata.
    psu : str, optional
        Primary sampling units, numbered within strata. Alone, it gives cluster-robust
        standard errors. By default each row is its own unit.
    domain : str, optional
        A boolean column that marks the rows to analyse. Use it instead of subsetting the
        frame, which can lose PSUs and understate the variance.
    lonely_psu : {"fail", "remove", "certainty", "adjust", "average"}
        What to do with a stratum that has one PSU, as in R's survey package. "remove"
        and "certainty" give it no variance, "adjust" centres it at the grand mean, and
        "average" gives it the average variance of the other strata.
    fpc : str, optional
        The finite population correction: a column with the number of PSUs in each row's
        stratum of the population or, if no value is over 1, the fraction that was sampled.
        By default PSUs are taken as drawn with replacement.
    replicate_weights : list of str, optional
        Columns that each hold a whole set of weights, in place of `strata` and `psu`. Every
        model is fitted again under each.
    replicate_method : {"JK1", "JKn", "BRR", "Fay", "bootstrap", "successive-difference"}
        How the survey made them. If it is not given, "BRR" is assumed with a warning.
    rho : float, optional
        Fay's coefficient.
    scale : float or list of float, optional
        What multiplies each replicate's squared deviation, in place of the method's own
        factor. "JKn" needs it: (m - 1) / m for a replicate in a stratum of m PSUs.
    frequency : str, optional
        A column of counts, for a cross-table or a group-by: each row stands for that many
        people, who share all its values, its weight and its PSU. Results are those of the
        repeated rows. Alone, it does not make the sample a survey.

    Examples
    --------
    The example data have no design columns, so this target is simulated, and sampled with a
    chance that depends on the outcome.

    >>> import numpy as np
    >>> import atrl
    >>> source, population = atrl.simulation.make_data(size=20_000, rng=0)
    >>> population["weight"] = np.where(population.y > 0, 2, 5)
    >>> draws = np.random.default_rng(1).random(len(population))
    >>> target = population[draws < 1 / population.weight]
    >>> design = atrl.SurveyDesign(weights="weight")
    >>> results = atrl.DR.from_formula("y ~ x + z", source, target, target_design=design).fit()
    >>> results.params.round(2)
    Intercept    0.97
    x            0.96
    z            1.91
    dtype: float64

    A public-use file usually has strata and PSUs, or replicate weights.

    >>> nhanes = atrl.SurveyDesign(weights="WTMEC2YR", strata="SDMVSTRA", psu="SDMVPSU")
    >>> replicates = [f"weight{i}" for i in range(1, 81)]
    >>> fay = atrl.SurveyDesign(
    ...     "weight", replicate_weights=replicates, replicate_method="Fay", rho=0.5
    ... )
    """

    weights: str | None = None
    strata: str | None = None
    psu: str | None = None
    domain: str | None = None
    _: KW_ONLY
    lonely_psu: LonelyPSU = "fail"
    fpc: str | None = None
    replicate_weights: Sequence[str] | None = None
    replicate_method: ReplicateMethod | None = None
    rho: float | None = None
    scale: float | Sequence[float] | None = None
    frequency: str | None = None

    def __post_init__(self) -> None:
        for role in (*COLUMNS, "frequency"):
            if not isinstance(getattr(self, role), str | None):
                raise AtrlError(
                    f"SurveyDesign's {role} must be the name of a column. Put the values "
                    "in the data frame first."
                )
        if self.frequency is not None and self.frequency == self.weights:
            raise AtrlError("frequency and weights name one column. For counts, leave weights out.")
        check_choice("lonely_psu", self.lonely_psu, LONELY)
        if self.replicate_weights is None:
            if any(option is not None for option in (self.replicate_method, self.rho, self.scale)):
                raise AtrlError("replicate_method, rho and scale need replicate_weights=.")
            return
        if self.strata or self.psu or self.fpc or self.weights is None:
            raise AtrlError(
                "Replicate weights need weights=, and stand in for strata, psu and fpc. Leave "
                "those three out."
            )
        checked = checked_replicates(
            self.replicate_weights, self.replicate_method, self.rho, self.scale
        )
        for name, value in zip(
            ("replicate_weights", "replicate_method", "scale"), checked, strict=True
        ):
            object.__setattr__(self, name, value)


def design_columns(design: SurveyDesign | None) -> list[str]:
    """The columns that a design names."""
    if design is None:
        return []
    return [
        *filter(None, (getattr(design, role) for role in (*COLUMNS, "frequency"))),
        *(design.replicate_weights or ()),
    ]


def describe(design: SurveyDesign | None) -> str | None:
    """A design as a summary shows it. Frequencies alone are no design."""
    if design is None:
        return None
    parts = [f"{role}={getattr(design, role)}" for role in COLUMNS if getattr(design, role)]
    if design.replicate_weights:
        parts.append(f"{len(design.replicate_weights)} {design.replicate_method} replicates")
        parts += [f"rho={design.rho:g}"] if design.rho else []
    if design.lonely_psu != "fail":
        parts.append(f"lonely_psu={design.lonely_psu}")
    return ", ".join(parts) or (None if design.frequency else "simple random sample")


def check_strata(
    sizes: Array,
    names: Sequence[Any],
    lonely: LonelyPSU,
    label: str,
    rows: Array | None = None,
) -> None:
    """Refuse strata whose variance cannot be estimated.

    A stratum is named only if `rows`, the number in each, shows that it is no one person's.
    """
    alone = sizes == 1
    if not alone.any():
        return
    counts = alone * (0 if rows is None else rows)
    named = [name for name in widely_held(names, counts) if name is not None]
    if alone.all():
        where = "in every stratum" if len(sizes) > 1 else "in all"
        which = f" ({listing(named)})" if len(sizes) == 1 and named else ""
        raise DataError(
            f"The {label} has a single PSU {where}{which}, so no variance can be estimated. "
            "Check strata= and psu= in its SurveyDesign."
        )
    if lonely == "fail":
        places = [f"stratum {listing(named)}"] if named else []
        if unnamed := int(alone.sum()) - len(named):
            places.append(f"{unnamed:,} {'more' if named else 'of its strata'}")
        raise DataError(
            f"The {label} has only one PSU in {' and '.join(places)}. If you subset the frame, "
            "pass all of it and use domain= instead. Otherwise merge strata, or set "
            f"lonely_psu to one of {listing(LONELY[1:])} in its SurveyDesign."
        )


def check_df(df: int, label: str) -> None:
    """Refuse a domain that is too thin for a variance."""
    if df < 1:
        raise DataError(
            f"The {label}'s used rows lie in one PSU of each stratum, which leaves no "
            "degrees of freedom. Widen the domain, or merge strata."
        )


class DesignColumns:
    """A design's columns, on every row of a frame."""

    def __init__(self, design: SurveyDesign | None, frame: Frame) -> None:
        if not isinstance(design, SurveyDesign | None):
            raise AtrlError(f"{frame.label}_design must be an atrl.SurveyDesign.")
        self.design = design
        self.frame = frame
        self.weights: Array | None = None
        self.eligible = np.ones(len(frame), dtype=bool)
        self._labels: dict[str, tuple[Array, list[Any]]] = {}
        if design is None:
            return
        if design.frequency is not None:
            frame.frequencies = self._numbers(
                "frequency",
                lambda n: (n >= 0) & (n <= MAX_PEOPLE) & (n == n.round()),
                "missing, negative or not a whole number of people",
                "Give empty cells a count of 0, and name any sampling weights in weights=.",
            ).astype(np.int64)
            self.eligible &= frame.frequencies > 0
        if design.weights is not None:
            self.weights = self._numbers(
                "weights",
                lambda w: np.isfinite(w) & (w >= 0),
                "missing, negative, infinite or not a number",
                "Give rows that were not sampled a weight of 0.",
            )
            self.eligible &= self.weights > 0
        if design.domain is not None:
            self.eligible &= (
                self._numbers(
                    "domain",
                    lambda d: (d == 0) | (d == 1),
                    "neither True nor False",
                    "Make it a boolean column with no missing values.",
                )
                == 1
            )

    def _error(self, role: str, rows: int, fault: str, fix: str) -> DataError:
        return DataError(
            f"The {role} column {getattr(self.design, role)!r} is {fault} in "
            f"{counted(rows, 'row')} of the {self.frame.label}. {fix}"
        )

    def _numbers(self, role: str, valid: Callable[[Array], Array], *why: str) -> Array:
        variable = self.frame.variable(getattr(self.design, role), f"named as {role}")
        if variable.levels is not None:
            raise DataError(
                f"The {role} column {getattr(self.design, role)!r} of the {self.frame.label} "
                f"holds labels. {_TO_BOOLEANS if role == 'domain' else _TO_NUMBERS}"
            )
        good = valid(variable.values) | (self.frame.people == 0)
        if not good.all():
            raise self._error(role, int((~good).sum()), *why)
        return variable.values

    def labels(self, role: str) -> tuple[Array, list[Any]]:
        """The codes and labels of the strata or the PSUs."""
        name = getattr(self.design, role, None)
        if name is None:
            return np.zeros(len(self.frame), dtype=int), [None]
        if role not in self._labels:
            what = f"The {role} column {name!r} of the {self.frame.label}"
            codes, labels = read_groups(self.frame.series(name, f"named as {role}"), what)
            codes = np.where(self.frame.people > 0, codes, codes.clip(0))  # empty cells need none
            if (codes < 0).any():
                fix = "Fill it in, or remove rows that are not part of the survey."
                raise self._error(role, int((codes < 0).sum()), "missing or blank", fix)
            within = self.labels("strata")[0] if role == "psu" else np.zeros_like(codes)
            check_groups(codes, labels, within, what)
            self._labels[role] = codes, labels
        return self._labels[role]

    @property
    def in_design(self) -> Array:
        """Which rows count towards the units. A row of weight zero is no unit by itself."""
        if self.weights is None or (self.design and self.design.psu):
            return self.frame.people > 0
        return (self.frame.people > 0) & (self.weights > 0)

    def sampling(self, used: Array) -> Sampling:
        """Describe the used rows, keeping the units that have none."""
        people = self.frame.people
        is_table = self.frame.frequencies is not None
        frequencies = people[used] if is_table else None
        weights = np.ones(np.count_nonzero(used)) if frequencies is None else 1.0 * frequencies
        if self.weights is not None:
            weights *= self.weights[used] / self.weights[used].max()
        weights /= weights.sum()
        if self.design is None or describe(self.design) is None:
            return Sampling(weights, None, frequencies)
        design = self.design
        if design.replicate_weights:
            assert self.weights is not None and design.replicate_method is not None
            matrix = read_replicates(self.frame, design.replicate_weights, self.weights, used)
            scales = replicate_scales(
                len(matrix), design.replicate_method, design.rho, design.scale
            )
            around = design.replicate_method == "successive-difference"
            published = SurveyReplicates(matrix, scales, around)
            return ReplicateSampling(weights, None, frequencies, published=published)
        strata, names = self.labels("strata")
        psu = self.labels("psu")[0] if self.design.psu else np.arange(len(strata))
        present = np.bincount(strata[used], minlength=len(names)) > 0
        rows = self.in_design & present[strata]
        span = int(psu.max()) + 1
        unit, keys = pd.factorize(strata[rows].astype(np.int64) * span + psu[rows], sort=True)
        sizes = np.bincount(keys // span, minlength=len(names))[present]
        lonely = self.design.lonely_psu
        kept = [name for name, keep in zip(names, present, strict=True) if keep]
        members = tally(strata[rows], people[rows], len(names))[present]
        copies = tally(unit, people[rows]) if is_table and not design.psu else None
        units = SamplingUnits(unit[used[rows]], sizes, lonely, frequencies=copies)
        sizes = units.drawn
        fractions: Array | float = 0.0
        if design.fpc is not None:
            fractions = self._fractions((np.cumsum(present) - 1)[strata[rows]], rows, sizes)
        # A stratum that was taken whole has no variance, so it may have one PSU.
        whole = (fractions == 1) & (sizes == 1) & (sizes > 1).any()
        check_strata(sizes + whole, kept, lonely, self.frame.label, members)
        return Sampling(weights, replace(units, fractions=fractions), frequencies)

    def _fractions(self, stratum: Array, rows: Array, sizes: Array) -> Array:
        """The fraction of each stratum's PSUs that was sampled."""
        fix = "Give the number of PSUs in each row's stratum of the population."
        values = self._numbers("fpc", lambda v: (v > 0) | ~rows, "missing or not positive", fix)[
            rows
        ]
        each = np.zeros(len(sizes))
        each[stratum] = values
        if varying := int((~np.isclose(values, each[stratum])).sum()):
            raise self._error("fpc", varying, "unlike the rest of its stratum", fix)
        fractions = each if (each <= 1).all() else sizes / each
        if (fractions > 1).any():
            count = int((fractions > 1)[stratum].sum())
            raise self._error("fpc", count, "below the number of PSUs sampled", fix)
        return fractions
