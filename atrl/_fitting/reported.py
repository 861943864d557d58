"""Everything that a result reports, as plain data with no rows, and its file form."""

from dataclasses import asdict, dataclass
from typing import Any

import numpy as np
import pandas as pd

from atrl._core.arrays import Array
from atrl._core.storage import Fields
from atrl._equations.family import Family
from atrl._families import FAMILIES
from atrl._frames.counts import RowCounts

FORMAT = "atrl.results"
COV_TYPES = ("sandwich", "bootstrap")


def _cells(table: pd.DataFrame) -> list[list[float | None]]:
    return [[None if np.isnan(v) else v for v in row] for row in table.to_numpy().tolist()]


def _table_content(table: pd.DataFrame | None) -> dict[str, Any] | None:
    if table is None:
        return None
    return {"index": list(table.index), "columns": list(table.columns), "values": _cells(table)}


def _table(fields: Fields, key: str) -> pd.DataFrame | None:
    if fields.get(key, dict, None) is None:
        return None
    part = fields.part(key)
    index = part.items("index", str)
    columns = part.items("columns", str)
    return pd.DataFrame(part.array("values", len(index), len(columns), gaps=True), index, columns)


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
    params: Array
    # The covariance is root @ root.T. Tests on the root keep the digits that a column
    # far from zero costs the covariance itself.
    root: Array
    cov_type: str
    use_t: bool
    df_resid: float
    df_set_by_user: bool
    replicates: pd.DataFrame | None  # a row of NaN for each one that failed
    source: RowCounts
    target: RowCounts
    target_summarised: bool
    ess: float
    models: dict[str, str]  # a description of each nuisance model, by its title
    ratio_params: pd.DataFrame | None
    imputation_params: pd.DataFrame | None
    cautions: list[str]

    @property
    def bse(self) -> Array:
        """The standard errors."""
        return np.linalg.norm(self.root, axis=1)

    def content(self) -> dict[str, Any]:
        """Give everything that goes into the file."""
        replicates = self.replicates
        return vars(self) | {
            "family": self.family.name,
            "terms": {name: list(span) for name, span in self.terms.items()},
            "params": self.params.tolist(),
            "root": self.root.tolist(),
            "replicates": None if replicates is None else _cells(replicates),
            "source": asdict(self.source),
            "target": asdict(self.target),
            "ratio_params": _table_content(self.ratio_params),
            "imputation_params": _table_content(self.imputation_params),
        }

    @classmethod
    def from_fields(cls, fields: Fields) -> "ReportedFit":
        """Read one from a file."""
        names = fields.items("names", str)
        spans = fields.part("terms")
        models = fields.part("models")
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
        if cov_type == "bootstrap":
            replicates = pd.DataFrame(fields.array("replicates", None, p, gaps=True), columns=names)
            fields.check("replicates", len(replicates.dropna()) >= 2)
        df_resid, ess = (float(fields.array(key)) for key in ("df_resid", "ess"))
        fields.check("df_resid", df_resid > 0)
        ratio_params = _table(fields, "ratio_params")
        fields.check("ratio_params", ratio_params is None or ratio_params.shape[1] == 1)
        return cls(
            estimator=fields.choice("estimator", ("IW", "IMP", "DR")),
            family=FAMILIES[fields.choice("family", FAMILIES)],
            formula=fields.get("formula", str),
            outcome=fields.get("outcome", str),
            borrowed=fields.items("borrowed", str),
            names=names,
            terms=dict(sorted(terms.items(), key=lambda item: item[1])),
            params=fields.array("params", p),
            root=fields.array("root", p, p),
            cov_type=cov_type,
            use_t=fields.get("use_t", bool),
            df_resid=df_resid,
            df_set_by_user=fields.get("df_set_by_user", bool),
            replicates=replicates,
            source=RowCounts.from_fields(fields.part("source")),
            target=RowCounts.from_fields(fields.part("target")),
            target_summarised=fields.get("target_summarised", bool),
            ess=ess,
            models={title: models.get(title, str) for title in models.content},
            ratio_params=ratio_params,
            imputation_params=_table(fields, "imputation_params"),
            cautions=fields.items("cautions", str),
        )
