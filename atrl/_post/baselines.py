"""What the analyst would have without borrowing."""

from collections.abc import Sequence
from functools import partial

import numpy as np
import pandas as pd

from atrl._core.arrays import Array, matrix_root
from atrl._core.rows import LinearBasis, Sample
from atrl._core.spells import SpellRows, Spells, by_spell
from atrl._core.whitening import Coordinates
from atrl._covariance.statistic import Coefficients
from atrl._equations.family import EstimatingEquations, solve
from atrl._equations.terms import Nuisances
from atrl._errors import AtrlError, EstimationError, warn
from atrl._fitting.analysis import FittedAnalysis
from atrl._fitting.reported import ReportedFit
from atrl._formula.designs import INTERCEPT, Column, fill
from atrl._formula.parsing import distinct
from atrl._post.hypotheses import Degrees, coefficient_table, degrees
from atrl._prepare.model import PreparedModel
from atrl._prepare.people import spell_view
from atrl._report.compare import FitTable

# A sample, some columns, their matrix with the constant first, and the spells that it is of.
OwnModel = tuple[Sample, Sequence[Column], Array, SpellRows]


def _regression(
    analysis: FittedAnalysis,
    sample: Sample,
    columns: Sequence[Column],
    matrix: Array,
    inside: SpellRows,
) -> pd.DataFrame:
    """Fit one sample's ordinary regression, whose `matrix` has the constant and then `columns`."""
    family = analysis.first.prepared.choices.family
    coordinates = Coordinates.of(
        matrix, sample.sampling.unweighted if inside.starts is None else None
    )
    loadings = coordinates.loadings[:, 1:] * 1
    loadings[0] *= family.has_intercept
    span, triangle = np.linalg.qr(loadings)
    if np.linalg.matrix_rank(loadings / np.linalg.norm(loadings, axis=0).clip(1e-300)) < len(
        columns
    ):
        raise EstimationError("its columns are collinear")
    n = len(sample.rows)
    none = np.empty((0, n))
    design = {"shared": coordinates.whiten(matrix), "modifiers": np.ones((1, matrix.shape[1]))}
    spells = None
    if inside.starts is not None:
        design |= {"outcome": inside.rows.outcome, "times": inside.rows.times}
        spells = Spells(np.append(inside.starts, matrix.shape[1]), design)
        design = spells.by_person() | {"position": np.arange(n)}
    own = sample.with_columns(u=none, ratio=none, **design)
    equations = EstimatingEquations(
        own, own, LinearBasis(), span, True, False, (), family=family, spells=spells
    )
    solved = solve(equations, Nuisances(w=np.ones((1, n))))
    if not solved.converged:
        raise EstimationError("it does not converge")
    covariance = analysis.options.covariance(Coefficients([solved]), analysis.first.prepared).matrix
    params = np.linalg.solve(triangle, solved.params)
    bse = np.linalg.norm(np.linalg.solve(triangle, matrix_root(covariance)), axis=1)
    return pd.DataFrame({"coef": params, "std_err": bse}, [column.name for column in columns])


def _omitted(prepared: PreparedModel) -> OwnModel:
    formulas = prepared.formulas
    terms = [term for term in formulas.terms if not formulas.is_borrowed(term)]
    # Without an intercept, the borrowed levels may have stood in for one.
    spans_constant = np.linalg.norm(prepared.equations.span[0]) > 1 - 1e-9
    has_intercept = prepared.choices.family.has_intercept
    design = prepared.encoded.design(distinct([(), *terms] if spans_constant else terms))
    columns = [column for column in design.columns if column.atoms or has_intercept]
    encoded = spell_view(prepared.encoded)
    matrix = encoded.matrix([INTERCEPT, *columns])[:, encoded.in_target]
    return (
        prepared.target,
        columns,
        matrix,
        by_spell(prepared.target.rows, prepared.equations.spells),
    )


def _source_only(prepared: PreparedModel) -> OwnModel:
    encoded = spell_view(prepared.encoded)
    columns = prepared.design.columns
    matrix = fill([INTERCEPT, *columns], encoded.values, encoded.in_source)
    return (
        prepared.source,
        columns,
        matrix,
        by_spell(prepared.source.rows, prepared.equations.spells),
    )


def baselines(analysis: FittedAnalysis, reported: ReportedFit) -> dict[str, FitTable]:
    """Compare the fit with the target's regression without x, and with each source's own."""
    models = {"Omitted": _omitted(analysis.first.prepared)}
    for label, fit in analysis.each("baselines()").items():
        if fit.prepared.formulas.lacking:
            continue
        plain = label in ("source", "subsample")
        models[f"{label.capitalize() if plain else label} only"] = _source_only(fit.prepared)
    tables = {}
    for name, (sample, columns, matrix, inside) in models.items():
        try:
            estimates = _regression(analysis, sample, columns, matrix, inside) if columns else None
        except EstimationError as error:
            warn(f"The baseline {name!r} is left out, as {str(error).rstrip('.')}.")
            continue
        if estimates is not None:
            df: Degrees = None
            if reported.use_t:
                df = reported.df_resid if reported.df_set_by_user else sample.sampling.df
            size = sample.sampling.size
            rows = (None, size) if name == "Omitted" else (size, None)
            tables[name] = FitTable.of(reported, partial(coefficient_table, estimates, df), rows)
    return tables | {"Adjusted" if reported.given else reported.estimator: _own_table(reported)}


def _table(
    reported: ReportedFit, params: Array, bse: Array, rows: tuple[int | None, int | None]
) -> FitTable:
    estimates = pd.DataFrame({"coef": params, "std_err": bse}, reported.names)
    return FitTable.of(reported, partial(coefficient_table, estimates, degrees(reported)), rows)


def _own_table(reported: ReportedFit) -> FitTable:
    source, target = reported.rows_used
    return _table(reported, reported.params, reported.bse, (source or None, target))


def components(reported: ReportedFit) -> dict[str, FitTable]:
    """The estimates that a fit with a measured subsample combined, and the result."""
    table = reported.components
    if table is None:
        raise AtrlError("components() is for a fit with subsample=. See baselines() for this one.")
    source, target = reported.rows_used
    rows = {"Subsample": (None, target), "Source": (source, target)}
    parts = zip(rows, table.to_numpy().T.reshape(-1, 2, len(table)), strict=False)
    tables = {name: _table(reported, params, bse, rows[name]) for name, (params, bse) in parts}
    return tables | {"Combined": _own_table(reported)}


def own_regression(analysis: FittedAnalysis, prepared: PreparedModel) -> pd.DataFrame:
    """Fit a transfer's source by itself."""
    return _regression(analysis, *_source_only(prepared))
