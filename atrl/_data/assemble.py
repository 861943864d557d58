"""Turn a study into the arrays of a `Problem`, and keep what leads back to names."""

from dataclasses import dataclass, replace

import numpy as np

from atrl._core.arrays import Array
from atrl._core.problem import LinearBasis, Problem, Rows
from atrl._data.designs import INTERCEPT, Column
from atrl._data.formulas import ROLES, Side
from atrl._data.regression import Regression, check_source_rank, check_system, factorise
from atrl._data.study import Study
from atrl._data.whitening import Coordinates, independent
from atrl._errors import DataError, OverlapError, counted
from atrl._specs import LearnedImputer, LearnedRatio, LogisticRatio, Method


@dataclass(frozen=True)
class NuisanceDesign:
    """A nuisance model's design on both samples: whitened, or as it is for a learner."""

    columns: list[Column]
    matrix: Array
    loadings: Array | None  # columns = loadings.T @ matrix

    @property
    def names(self) -> list[str]:
        """The columns' names."""
        return [column.name for column in self.columns]

    def columns_at(self, matrix: Array) -> Array:
        """Give the named columns for some rows of `matrix`."""
        return matrix if self.loadings is None else self.loadings.T @ matrix

    def whiten(self, columns: Array) -> Array:
        """Give `matrix` for new rows of the named columns."""
        assert self.loadings is not None
        return np.linalg.solve(self.loadings.T, columns)

    def original(self, params: Array) -> Array:
        """Turn coefficients of the whitened design into those of the named columns."""
        assert self.loadings is not None
        return np.linalg.solve(self.loadings, params)


def nuisance_design(study: Study, side: Side, role: str, learned: bool = False) -> NuisanceDesign:
    """Build a design that has full rank in the source and spans the constant."""
    columns = list(study.design(side.terms).columns)
    others = [column for column in columns if column.atoms]
    if learned:
        if not others:
            raise DataError(f"The {ROLES[role]} formula gives its learner no features.")
        return NuisanceDesign(others, study.matrix(others), None)
    names = [column.name for column in [INTERCEPT, *others]]
    matrix = study.matrix([INTERCEPT, *others])
    coordinates = Coordinates.of(matrix[:, study.source])
    matrix, only_here = coordinates.whiten_in_place(matrix)
    if only_here:
        raise OverlapError(
            f"{coordinates.redundancy(names, only_here[0])} in the source but not in the "
            f"target, so the {ROLES[role]} model cannot learn its part. Leave it out of "
            f"the {ROLES[role]} formula, or restrict the target to people like the source's."
        )
    redundant = [j for j in range(1, len(names)) if j not in coordinates.keep]
    if len(others) < len(columns):
        used, spare = [0, *coordinates.keep], redundant
    elif redundant:
        # Without an intercept, one redundancy with the constant is what stands in for it.
        floor = 1e-14 * np.linalg.norm(coordinates.loadings[:, 1:], axis=0)
        used = [j + 1 for j in independent(coordinates.loadings[:, 1:], floor)[0]]
        spare = [j for j in redundant if j not in used]
    else:
        used, spare = [], []
    if spare and not side.ours:
        raise DataError(
            f"{coordinates.redundancy(names, spare[0])} in the {ROLES[role]} formula. Remove "
            "one of these terms."
        )
    if len(used) < len(matrix):
        raise DataError(f"The {ROLES[role]} model needs an intercept. Add a constant to it.")
    kept = [[INTERCEPT, *others][j] for j in used]
    return NuisanceDesign(kept, matrix, coordinates.loadings[:, used])


@dataclass(frozen=True)
class Setup:
    """A model, ready to fit."""

    study: Study
    method: Method
    regression: Regression
    designs: dict[str, NuisanceDesign]  # by role
    problem: Problem

    def with_designs(self, **designs: NuisanceDesign) -> "Setup":
        """Put in other nuisance designs."""
        source, target = (
            replace(rows, **{role: d.matrix[:, at] for role, d in designs.items()})
            for rows, at in (
                (self.problem.source, self.study.source),
                (self.problem.target, self.study.target),
            )
        )
        problem = replace(self.problem, source=source, target=target)
        return replace(self, designs=self.designs | designs, problem=problem)

    def with_parametric_imputation(self) -> "Setup":
        """Give IW, or a model with a learner, the default imputation design, for checks."""
        design = self.designs.get("imputation")
        if design is not None and design.loadings is not None:
            return self
        side = self.study.formulas.sides["imputation"]
        return self.with_designs(imputation=nuisance_design(self.study, side, "imputation"))


def outcome_column(study: Study) -> Column:
    """Give the outcome as a column."""
    return Column(study.formulas.outcome, ((study.formulas.outcome, 0),))


def _check_outcome(study: Study, y: Array, family: str) -> None:
    name = study.formulas.outcome
    for label, at in (("source", study.source), ("target", study.target)):
        high = 1 if family == "Binomial" else np.inf
        if family != "Gaussian" and (bad := int(((y[at] < 0) | (y[at] > high)).sum())):
            allowed = "between 0 and 1; code it 0/1" if high == 1 else "0 or more"
            raise DataError(
                f"The outcome {name!r} is out of range in {counted(bad, 'row')} of the "
                f"{label}. For the {family} family it must be {allowed}."
            )
        if y[at].min() == y[at].max():
            raise DataError(
                f"The outcome {name!r} is constant in the {label}, so there is nothing to "
                "regress. Check how the sample was selected."
            )


def assemble(study: Study, method: Method) -> Setup:
    """Build and check every design."""
    y = study.matrix([outcome_column(study)])[0]
    _check_outcome(study, y, method.family)
    design = study.design(study.formulas.terms)
    columns = len(design.columns)
    for label, tally in zip(("source", "target"), study.tallies, strict=True):
        if tally.used <= columns:
            raise DataError(
                f"The {label} has {counted(tally.used, 'usable row')}, too few for "
                f"{columns} coefficients. Use more rows or fewer terms."
            )
    regression = factorise(study, method, design)

    def rows(at: slice, **own: Array) -> Rows:
        if not isinstance(regression.basis, LinearBasis):
            own["position"] = np.arange(at.start, at.stop)
        shared, modifiers = regression.shared[:, at], regression.modifiers[:, at]
        return Rows.of(y[at], shared=shared, modifiers=modifiers, **own)

    codes = np.array([stage.codes for stage in regression.stages], dtype=int)
    problem = Problem(
        rows(
            study.source,
            u=regression.u,
            x=regression.x,
            codes=codes.reshape(-1, study.source.stop),
        ),
        rows(study.target),
        *study.samplings,
        basis=regression.basis,
        span=regression.span,
        family=method.family,
        weighted=method.ratio is not None,
        imputed=method.imputer is not None,
        logistic_ratio=isinstance(method.ratio, LogisticRatio),
        stage_sizes=tuple(stage.size for stage in regression.stages),
    )
    built: dict[tuple[Side, bool], NuisanceDesign] = {}  # equal formulas share one matrix
    designs = {}
    for role, side in study.formulas.sides.items():
        spec = method.ratio if role == "ratio" else method.imputer
        if spec is not None:
            key = side, isinstance(spec, LearnedRatio | LearnedImputer)
            if key not in built:
                built[key] = nuisance_design(study, side, role, key[1])
            designs[role] = built[key]
    if "imputation" in designs:
        responses = len(regression.x) + sum(size - 1 for size in problem.stage_sizes)
        check_system(responses * len(designs["imputation"].names), "The imputation model")
    check_source_rank(regression, problem.source, all_columns=method.imputer is None)
    return Setup(study, method, regression, {}, problem).with_designs(**designs)
