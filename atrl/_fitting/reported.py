"""Everything that a result reports, as plain data with no rows, and its file form."""

from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, field, replace
from typing import Any, NamedTuple, get_args

import numpy as np
import pandas as pd

from atrl._core.arrays import Array
from atrl._core.storage import Fields
from atrl._covariance import ESTIMATORS
from atrl._equations.family import Family
from atrl._errors import DataError
from atrl._families import FAMILIES
from atrl._fitting.calibration import Calibration
from atrl._fitting.combining import Estimate
from atrl._fitting.heterogeneity import Heterogeneity
from atrl._fitting.pooling import Pooling
from atrl._fitting.rubin import Rubin
from atrl._frames.counts import RowCounts
from atrl._prepare.model import Estimator

FORMAT = "atrl.results"
POOLINGS: dict[str, type[Pooling]] = {
    pooling.kind: pooling for pooling in (Rubin, Heterogeneity, Calibration)
}
COV_TYPES = (*ESTIMATORS, "replicate")


def _cells(table: Array) -> list[list[float | None]]:
    return [[None if np.isnan(v) else v for v in row] for row in table.tolist()]


def _table_content(table: pd.DataFrame | None) -> dict[str, Any] | None:
    if table is None:
        return None
    return {
        "index": list(table.index),
        "columns": list(table.columns),
        "values": _cells(table.to_numpy()),
    }


def _table(fields: Fields, key: str) -> pd.DataFrame | None:
    if (part := _optional(fields, key)) is None:
        return None
    index = part.items("index", str)
    columns = part.items("columns", str)
    return pd.DataFrame(part.array("values", len(index), len(columns), gaps=True), index, columns)


def conditions(auxiliary: bool) -> str:
    """Say what invariance is conditional on."""
    if auxiliary:
        return "given the outcome, the shared variables and the auxiliaries"
    return "given the outcome and the shared variables"


def assumes_invariance(borrowed: Sequence[str], auxiliary: bool = False) -> str:
    """State the assumption of a plain transfer."""
    return (
        f"Assumes invariance: {conditions(auxiliary)}, {', '.join(borrowed)} has the same "
        "distribution in both samples. Standard errors do not cover a failure of this."
    )


class Fingerprints(NamedTuple):
    """Hashes that check that fits can be pooled. No row can be read from them."""

    nuisances: str
    encoding: str
    source: float
    target: float

    @classmethod
    def from_fields(cls, fields: Fields) -> "Fingerprints":
        """Read them from a file."""
        return cls(
            fields.get("nuisances", str),
            fields.get("encoding", str),
            float(fields.array("source")),
            float(fields.array("target")),
        )


def _optional(fields: Fields, key: str) -> Fields | None:
    return None if fields.get(key, dict, None) is None else fields.part(key)


def _texts(fields: Fields, key: str) -> dict[str, str]:
    """Read titled lines, which are held as pairs because their order matters."""
    pairs = fields.items(key, list)
    fields.check(key, all([*map(type, pair)] == [str, str] for pair in pairs))
    return dict(pairs)


def _since_version_2(fields: Fields, first: "ReportedFit") -> "ReportedFit":
    p = len(first.names)
    marks = _optional(fields, "fingerprints")
    pooling = None
    if pooled := _optional(fields, "pooling"):
        pooling = POOLINGS[pooled.choice("kind", POOLINGS)].from_fields(pooled, p)
    borrowed = fields.items("borrowed_names", str)
    fields.check("borrowed_names", borrowed and set(borrowed) <= set(first.names))
    components = _table(fields, "components")
    fields.check("components", components is None or components.shape in ((p, 2), (p, 4)))
    part = fields.part("codings")
    codings = {term: table for term in part.content if (table := _table(part, term)) is not None}
    fields.check("codings", all(set(table) <= set(first.names) for table in codings.values()))
    parts = None if fields.get("parts", list, None) is None else fields.array("parts", 2, p, p)
    return replace(
        first,
        codings=codings,
        assumption=fields.get("assumption", str),
        auxiliary=fields.items("auxiliary", str),
        borrowed_names=borrowed,
        estimate=replace(first.estimate, parts=parts, pooling=pooling),
        fingerprints=Fingerprints.from_fields(marks) if marks else None,
        components=components,
        agreement=None
        if fields.get("agreement", list, None) is None
        else fields.array("agreement", 3),
        facts=_texts(fields, "facts"),
        ratio_name=fields.get("ratio_name", str, None),
    )


def common_lines(lines: Sequence[Mapping[str, str]], remark: str = "varies") -> dict[str, str]:
    """The first fit's lines of the summary, marking those that are not every fit's."""
    return {
        title: text if all(own.get(title) == text for own in lines) else f"{text}  ({remark})"
        for title, text in lines[0].items()
    }


def check_same_model(fits: Mapping[str, "ReportedFit"]) -> None:
    """Refuse to pool fits whose coefficients do not mean the same."""
    (first_name, first), *others = fits.items()
    for name, fit in others:
        encodings = {marks.encoding for marks in (fit.fingerprints, first.fingerprints) if marks}
        traits = {
            "estimators": fit.estimator != first.estimator,
            "families": fit.family.key != first.family.key,
            "outcomes": fit.outcome != first.outcome,
            "borrowed variables": sorted(fit.borrowed) != sorted(first.borrowed),
            "formulas or levels": fit.names != first.names,
            "encodings": len(encodings) > 1,
        }
        if differing := [trait for trait, differs in traits.items() if differs]:
            raise DataError(
                f"There are different {differing[0]} in {first_name} and {name}, so they cannot "
                "be pooled. Fit one model to each, with the same order of terms and levels, and "
                "with nothing learned from the rows: I(age - 50) for center(age), and for a "
                "spline bs(age, knots=[40, 60], lower_bound=18, upper_bound=90). A spline with "
                'constraints="center" is learned from the rows even if its knots are given.'
            )


@dataclass(frozen=True)
class ReportedFit:
    """The facts of a fit."""

    estimator: str
    family: Family
    formula: str
    outcome: str
    borrowed: list[str]
    names: list[str]
    terms: dict[str, tuple[int, int]]
    estimate: Estimate  # of the coefficients
    df_set_by_user: bool
    source: RowCounts | None  # None where the target borrows from its own subsample alone
    target: RowCounts
    target_summarised: bool
    ess: float
    models: dict[str, str]  # a description of each nuisance model, by its title
    ratio_params: pd.DataFrame | None
    imputation_params: pd.DataFrame | None
    cautions: list[str]
    assumption: str
    borrowed_names: list[str]  # the coefficients that involve a borrowed variable
    auxiliary: list[str] = field(default_factory=list)
    fingerprints: Fingerprints | None = None
    components: pd.DataFrame | None = None  # the estimates that were combined, with their errors
    agreement: Array | None = None  # their test's statistic and p-value, and the share borrowed
    codings: dict[str, pd.DataFrame] = field(default_factory=dict)  # a term's columns, by level
    facts: dict[str, str] = field(default_factory=dict)  # short ones, such as counts of events
    ratio_name: str | None = None  # where the family's own name for a ratio is not the best

    @property
    def params(self) -> Array:
        """The coefficients."""
        return self.estimate.value

    @property
    def root(self) -> Array:
        """A root of their covariance."""
        return self.estimate.root

    @property
    def cov_type(self) -> str:
        """The type of the covariance estimator."""
        return self.estimate.cov_type

    @property
    def use_t(self) -> bool:
        """Whether the samples' degrees of freedom count."""
        return self.estimate.use_t

    @property
    def df_resid(self) -> float:
        """The samples' degrees of freedom."""
        return self.estimate.df_resid

    @property
    def pooling(self) -> Pooling | None:
        """The variation between fits, if several were pooled."""
        return self.estimate.pooling

    @property
    def replicates(self) -> pd.DataFrame | None:
        """The bootstrap replicates, with a row of NaN for each one that failed."""
        replicates = self.estimate.replicates
        return None if replicates is None else pd.DataFrame(replicates, columns=self.names)

    @property
    def designs(self) -> dict[str, str]:
        """The samples' survey designs, by title."""
        both = {"Source design": self.source, "Target design": self.target}
        return {title: counts.design for title, counts in both.items() if counts and counts.design}

    @property
    def rows_used(self) -> tuple[int, int]:
        """The rows used of the source and of the target."""
        return self.source.used if self.source else 0, self.target.used

    @property
    def given(self) -> list[str]:
        """The coefficients that were given, and not estimated."""
        return self.borrowed_names if self.estimator == "ExternalAdjustment" else []

    @property
    def ratio_label(self) -> str | None:
        """What an exponentiated coefficient is called, if it is a ratio."""
        return self.ratio_name or self.family.ratio_name

    @property
    def bse(self) -> Array:
        """The standard errors."""
        return self.estimate.std_err

    def content(self) -> dict[str, Any]:
        """Everything that goes into the file."""
        replicates, parts = self.estimate.replicates, self.estimate.parts
        return {name: value for name, value in vars(self).items() if name != "estimate"} | {
            "cov_type": self.cov_type,
            "use_t": self.use_t,
            "df_resid": self.df_resid,
            "family": self.family.key,
            "terms": {name: list(span) for name, span in self.terms.items()},
            "params": self.params.tolist(),
            "root": self.root.tolist(),
            "replicates": None if replicates is None else _cells(replicates),
            "source": self.source and asdict(self.source),
            "models": [list(line) for line in self.models.items()],
            "facts": [list(line) for line in self.facts.items()],
            "parts": None if parts is None else parts.tolist(),
            "fingerprints": self.fingerprints and self.fingerprints._asdict(),
            "pooling": self.pooling and {"kind": self.pooling.kind} | self.pooling.content(),
            "agreement": None if self.agreement is None else self.agreement.tolist(),
            "codings": {term: _table_content(table) for term, table in self.codings.items()},
            "components": _table_content(self.components),
            "target": asdict(self.target),
            "ratio_params": _table_content(self.ratio_params),
            "imputation_params": _table_content(self.imputation_params),
        }

    @classmethod
    def from_fields(cls, fields: Fields) -> "ReportedFit":
        """Read one from a file."""
        names = fields.items("names", str)
        spans = fields.part("terms")
        if fields.version == 1:
            part = fields.part("models")
            models = {title: part.get(title, str) for title in part.content}
        else:
            models = _texts(fields, "models")
        p = len(names)
        end = 0
        fields.check("names", 0 < p == len(set(names)))
        terms = {}
        for name in spans.content:
            span = spans.items(name, int)
            fields.check("terms", len(span) == 2 and 0 <= span[0] <= span[1] <= p)
            terms[name] = (span[0], span[1])
            end = end + span[1] - span[0]
        fields.check("terms", end == p)
        cov_type = fields.choice("cov_type", COV_TYPES)
        replicates = None
        if fields.get("replicates", list, None) is not None:
            replicates = fields.array("replicates", None, p, gaps=True)
            fields.check("replicates", np.isfinite(replicates).all(axis=1).sum() >= 2)
        df_resid, ess = (float(fields.array(key)) for key in ("df_resid", "ess"))
        fields.check("df_resid", df_resid > 0)
        ratio_params = _table(fields, "ratio_params")
        fields.check("ratio_params", ratio_params is None or ratio_params.shape[1] == 1)
        borrowed = fields.items("borrowed", str)
        source = _optional(fields, "source")
        params, root = fields.array("params", p), fields.array("root", p, p)
        use_t = fields.get("use_t", bool)
        first = cls(
            estimator=fields.choice("estimator", get_args(Estimator)),
            family=FAMILIES[fields.choice("family", FAMILIES)],
            formula=fields.get("formula", str),
            outcome=fields.get("outcome", str),
            borrowed=borrowed,
            names=names,
            terms=dict(sorted(terms.items(), key=lambda item: item[1])),
            estimate=Estimate(params, root, cov_type, use_t, df_resid, replicates=replicates),
            df_set_by_user=fields.get("df_set_by_user", bool),
            source=RowCounts.from_fields(source) if source else None,
            target=RowCounts.from_fields(fields.part("target")),
            target_summarised=fields.get("target_summarised", bool),
            ess=ess,
            models=models,
            ratio_params=ratio_params,
            imputation_params=_table(fields, "imputation_params"),
            cautions=fields.items("cautions", str),
            assumption=assumes_invariance(borrowed),
            # Version 1 does not say which coefficients are borrowed, but their names do.
            borrowed_names=[n for n in names if any(x in n for x in borrowed)] or names,
        )
        return first if fields.version == 1 else _since_version_2(fields, first)
