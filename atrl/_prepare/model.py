"""Turn encoded samples into estimating equations, and keep what leads back to names."""

from collections.abc import Container
from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import solve_triangular

from atrl._core.arrays import Array
from atrl._core.rows import Rows, Sample
from atrl._core.spells import Spells, by_spell
from atrl._equations.family import Family
from atrl._equations.terms import EstimatingEquations
from atrl._errors import DataError, counted
from atrl._formula.designs import Column, Design
from atrl._formula.formulas import Formulas, NuisanceFormula
from atrl._frames.labels import Name
from atrl._prepare.auxiliary_columns import drop_separating
from atrl._prepare.choices import ModelChoices
from atrl._prepare.imputed import ImputedVariables
from atrl._prepare.nuisance_designs import NuisanceDesign, nuisance_design
from atrl._prepare.people import outcome_columns, spell_starts
from atrl._prepare.regression import check_source_rank, check_system, factorise
from atrl._prepare.samples import EncodedSample, EncodedSamples, keep_columns


@dataclass(frozen=True)
class PreparedModel:
    """One transfer, ready to fit."""

    encoded: EncodedSamples
    choices: ModelChoices
    design: Design  # the regression's
    shared_columns: list[Column]  # the different shared parts of its columns
    shared_loadings: Array  # shared_columns = shared_loadings @ rows.shared
    triangle: Array  # design = triangle.T @ the whitened design
    imputed: ImputedVariables
    designs: dict[str, NuisanceDesign]  # of the parametric nuisance models, by role
    equations: EstimatingEquations
    # With auxiliary="auto": once it has chosen, why each other shared column was left out.
    not_chosen: dict[Name, str] | None = None

    @property
    def formulas(self) -> Formulas:
        """The model's formulas."""
        return self.encoded.formulas

    @property
    def source(self) -> Sample:
        """The source's arrays."""
        return self.equations.source

    @property
    def target(self) -> Sample:
        """The target's arrays."""
        return self.equations.target

    def original(self, whitened: Array) -> Array:
        """Turn whitened coefficients, along the first axis, into the named ones."""
        return solve_triangular(self.triangle, whitened, check_finite=False)

    @property
    def to_original(self) -> Array:
        """The matrix that does the same."""
        return self.original(np.eye(len(self.triangle)))

    def nuisance_columns(self, role: str) -> list[Column]:
        """List a nuisance model's columns but the constant, for a learner too."""
        design = self.designs.get(role) or self.encoded.design(self.formulas.sides[role].terms)
        return [column for column in design.columns if column.atoms]

    def known_columns(self) -> list[Column]:
        """List the outcome, and the shared columns of the regression and the nuisance models."""
        formulas = self.formulas
        columns = [] if formulas.external else [self.encoded.outcome_column]
        columns += [
            c for c in self.shared_columns if formulas.in_source(tuple(a[0] for a in c.atoms))
        ]
        for role in (role for model in self.choices.models for role in model.formulas()):
            columns += self.nuisance_columns(role)
        return columns + [column for d in self.designs.values() for column in d.columns]

    def with_designs(self, **designs: NuisanceDesign) -> "PreparedModel":
        """Put in other nuisance designs."""
        source, target = (
            sample.with_columns(**{role: d.matrix[:, at] for role, d in designs.items()})
            for sample, at in (
                (self.source, self.encoded.in_source),
                (self.target, self.encoded.in_target),
            )
        )
        return replace(self, designs=self.designs | designs).on(source, target)

    def with_side(self, role: str, side: NuisanceFormula) -> "PreparedModel":
        """Put in the parametric design of another formula, over factors that are known."""
        return self.with_designs(**{role: nuisance_design(self.encoded, side, role)})

    def with_encoded(self, encoded: EncodedSamples) -> "PreparedModel":
        """Put in other nuisance formulas on the same rows, and build their designs."""
        designs = _nuisance_designs(encoded, self.designs)
        return replace(self, encoded=encoded).with_designs(**designs)

    @property
    def target_means(self) -> Array:
        """The target's mean of each shared column."""
        return self.shared_loadings @ self.target.mean(self.target.rows.shared)

    @property
    def borrowed(self) -> list[str]:
        """The coefficients that involve an unmeasured variable."""
        is_borrowed = self.formulas.is_borrowed
        return [c.name for c in self.design.columns if is_borrowed(tuple(a[0] for a in c.atoms))]

    def on(self, source: Sample, target: Sample) -> "PreparedModel":
        """Make the same transfer between other rows."""
        return replace(self, equations=replace(self.equations, source=source, target=target))


def _check_outcome(encoded: EncodedSamples, y: Array, family: Family) -> None:
    for sample in encoded.with_outcome:
        if fault := family.outcome_fault(y[sample.at]):
            problem, fix = fault
            where = "of" if problem.endswith(("row", "rows")) else "in"
            name = encoded.formulas.outcome
            raise DataError(f"The outcome {name!r} {problem} {where} the {sample.label}. {fix}.")


def _nuisance_designs(encoded: EncodedSamples, roles: Container[str]) -> dict[str, NuisanceDesign]:
    built: dict[NuisanceFormula, NuisanceDesign] = {}  # equal formulas share one matrix
    designs = {}

    for role, side in encoded.formulas.sides.items():
        if role in roles:
            if side not in built:
                built[side] = nuisance_design(encoded, side, role)
            designs[role] = built[side]
    return designs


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
    parts = factorise(encoded, choices, design)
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
    designs = _nuisance_designs(encoded, roles)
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
        imputed,
        {},
        equations,
    )
    return prepared.with_designs(**designs)
