"""Build and check the estimating equations of encoded samples."""

from dataclasses import replace

import numpy as np

from atrl._core.arrays import Array
from atrl._core.rows import Rows, Sample
from atrl._core.spells import Spells, by_spell
from atrl._equations.family import EstimatingEquations, Family
from atrl._errors import DataError, counted
from atrl._prepare.auxiliary_columns import drop_separating
from atrl._prepare.balance import with_suitable_ratio
from atrl._prepare.model import ModelChoices, PreparedModel
from atrl._prepare.nuisance_designs import nuisance_designs
from atrl._prepare.people import outcome_columns, spell_starts
from atrl._prepare.regression import check_source_rank, check_system, factorise
from atrl._prepare.samples import EncodedSample, EncodedSamples, keep_columns


def _check_outcome(encoded: EncodedSamples, y: Array, family: Family) -> None:
    for sample in encoded.with_outcome:
        if fault := family.outcome_fault(y[sample.at]):
            problem, fix = fault
            where = "of" if problem.endswith(("row", "rows")) else "in"
            name = encoded.formulas.outcome
            raise DataError(f"The outcome {name!r} {problem} {where} the {sample.label}. {fix}.")


def check_identified(size: int, source: EncodedSample) -> None:
    """Refuse at once a large imputation model that has more coefficients than the source rows."""
    if size > max(source.counts.used, 1500):
        raise DataError(
            f"The imputation model has {size:,} coefficients, more than the {source.label} has "
            "rows, so neither they nor their covariance can be estimated. Use fewer terms, "
            "levels or unmeasured variables."
        )


def prepare(encoded: EncodedSamples, choices: ModelChoices) -> PreparedModel:
    """Build and check every design."""
    family = choices.family
    y = encoded.matrix([encoded.outcome_column])[0]
    _check_outcome(encoded, y, family)
    if choices.imputer is not None:
        imputer, encoded = choices.imputer.suited_to(encoded, family)
        choices = replace(choices, imputer=imputer)
    design = encoded.design(encoded.formulas.terms)
    if not family.has_intercept:
        design = keep_columns(design, [bool(column.atoms) for column in design.columns])
    for sample in encoded.samples:
        if sample.counts.used <= len(design.columns):
            raise DataError(
                f"The {sample.label} has {counted(sample.counts.used, 'usable row')}, too few for "
                f"{len(design.columns)} coefficients. Use more rows or fewer terms."
            )
    parts = factorise(encoded, family, choices.imputer, design)
    imputed = parts.unmeasured.imputed
    columns = outcome_columns(encoded, family) | {
        "shared": parts.shared,
        "modifiers": parts.modifiers,
    }
    spells = None
    if (starts := spell_starts(encoded)) is not None:
        spells = Spells(starts, columns)
        columns = spells.by_person()

    def arrays(sample: EncodedSample, **own: Array) -> Sample:
        own |= {name: values[:, sample.at] for name, values in columns.items()}
        rows = Rows.of(position=np.arange(sample.at.start, sample.at.stop), **own)
        return Sample(sample.name, rows, sample.sampling)

    equations = EstimatingEquations(
        arrays(encoded.source, **parts.unmeasured.columns),
        arrays(encoded.target),
        basis=parts.unmeasured.basis,
        span=parts.span,
        family=choices.family,
        weighted=choices.ratio is not None,
        imputed=choices.imputer is not None,
        stage_sizes=tuple(stage.size for stage in imputed.stages),
        spells=spells,
        corrects_coefficients=family.corrects_coefficients
        or (choices.imputer is not None and choices.imputer.uses_outcome_model),
    )
    if choices.imputer is not None:
        encoded = drop_separating(encoded, equations.source.rows.codes)
    roles = {role for m in choices.models if not m.cross_fitted for role in m.formulas()}
    designs = nuisance_designs(encoded, roles)
    if "imputation" in designs:
        responses = len(imputed.continuous) + sum(size - 1 for size in equations.stage_sizes)
        size = responses * len(designs["imputation"].names)
        check_system(size, "The imputation model")
        check_identified(size, encoded.source)
    if not encoded.formulas.lacking:  # otherwise the source estimates no coefficient
        rows = by_spell(equations.source.rows, spells).rows
        check_source_rank(parts, design, rows, all_columns=not equations.imputed)
    prepared = PreparedModel(
        encoded,
        choices,
        design,
        parts.shared_columns,
        parts.shared_loadings,
        parts.triangle,
        parts.centre,
        imputed,
        {},
        equations,
    )
    return with_suitable_ratio(prepared.with_designs(**designs))
