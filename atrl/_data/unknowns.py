"""Decide what the imputation model is a model of, and which kind each variable gets."""

import re
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from atrl._core.arrays import Array
from atrl._data.factors import Factor, quoted
from atrl._data.study import Study
from atrl._data.variables import Variable
from atrl._errors import DataError, listing
from atrl._specs import CategoricalImputer, LearnedImputer, LinearImputer, Method

MAX_LEVELS = 50  # of one multinomial model
MAX_NUMERIC_LEVELS = 20  # a number with more values is never modelled by its levels
_INVERSES: dict[str, Callable[[Array], Array]] = {"log": np.exp, "log1p": np.expm1}


@dataclass(frozen=True)
class Unknown:
    """A quantity that is imputed: a variable, or the one form in which it is used."""

    label: str
    variables: tuple[Any, ...]
    values: Variable  # on the source
    direct: str | None = None  # the code of the factor that it is, if any
    transform: str | None = None  # a log that is undone to reach the variable
    discrete: bool = False

    def variable(self, modelled: Array) -> Array:
        """Give the variable's values from the modelled ones."""
        return _INVERSES[self.transform](modelled) if self.transform else modelled


@dataclass(frozen=True)
class Stage:
    """Categorical unknowns that share one multinomial model."""

    unknowns: tuple[Unknown, ...]
    codes: Array
    examples: Array  # a source row in each level

    @classmethod
    def of(cls, *unknowns: Unknown) -> "Stage":
        """Give a code to each combination that occurs."""
        joint: Any = 0
        for unknown in unknowns:
            codes, levels = unknown.values.categories()
            joint = pd.factorize(joint * len(levels) + codes, sort=True)[0]
        examples = np.zeros(joint.max() + 1, dtype=int)
        examples[joint] = np.arange(len(joint))
        return cls(unknowns, joint, examples)

    @property
    def size(self) -> int:
        """The number of levels."""
        return len(self.examples)

    @property
    def label(self) -> str:
        """The variables' names."""
        return ":".join(unknown.label for unknown in self.unknowns)

    def level_names(self) -> list[str]:
        """Name every level but the first, as patsy would."""
        parts = []
        for unknown in self.unknowns:
            codes, levels = unknown.values[self.examples].categories()
            parts.append([f"{unknown.label}[T.{levels[code]}]" for code in codes[1:]])
        return [":".join(names) for names in zip(*parts, strict=True)]


def _at_most(values: Array, count: int) -> bool:
    """Tell whether there are at most `count` values, at once if there are many."""
    return len(np.unique(values[:200])) <= count and len(pd.unique(values)) <= count


def _form(study: Study, factor: Factor) -> Unknown:
    values = study.values[factor.code]
    if factor.is_bare:
        observed = study.data[factor.variables[0]]
    elif factor.levels is None:
        observed = Variable("number", values[0])
    else:
        observed = Variable("categorical", values, factor.levels)
    return Unknown(factor.code, factor.variables, observed, factor.code)


def _unknown(study: Study, name: Any) -> Unknown:
    """Model the one form of a variable if it has just one, and otherwise the variable."""
    formulas = study.formulas
    used = [formulas.factors[c] for c in dict.fromkeys(c for t in formulas.terms for c in t)]
    uses = [factor for factor in used if name in factor.variables]
    first = uses[0]
    others = {v for factor in used if factor is not first for v in factor.variables}
    alone = set(first.variables) <= set(formulas.unmeasured) - others and first.width == 1
    named = [formulas.factors[c] for c in formulas.imputed if name in formulas.factors[c].variables]
    if len(named) > 1:
        raise DataError(f"The imputation formula has {name!r} twice on its left. Keep one.")
    if alone and named in ([], [first]):
        return _form(study, first)
    bare = next((factor.code for factor in uses if factor.is_bare), None)
    declared = any(f.expression.startswith("C(_variable(") for f in uses + named)
    # A normal variable never equals 1, so I(alleles == 1) needs the levels too.
    few = _at_most(study.data[name].values, MAX_NUMERIC_LEVELS)
    declared |= few and any(factor.has_steps for factor in uses)
    if not named or named[0].is_bare or named[0].expression.startswith("C(_variable("):
        return Unknown(bare or quoted(name), (name,), study.data[name], bare, discrete=declared)
    log = re.fullmatch(r"(?:np\.|numpy\.)?(log|log1p)\(_column\(0\)\)", named[0].expression)
    if log is None or declared:
        raise DataError(
            f"The imputation formula models {named[0].code!r}, from which the formula's "
            f"terms in {name!r} cannot be recovered. On the left write {quoted(name)} or "
            f"np.log({quoted(name)})."
        )
    return replace(_form(study, named[0]), transform=log[1])


def _wants_levels(spec: object) -> bool | None:
    """Tell whether an imputer is for categorical variables, or None if it is for any."""
    if isinstance(spec, LearnedImputer):
        return hasattr(spec.estimator, "predict_proba")
    if isinstance(spec, CategoricalImputer | LinearImputer):
        return isinstance(spec, CategoricalImputer)
    return None


def _is_discrete(unknown: Unknown, wish: bool | None) -> bool:
    """Give an unknown's kind: the one wished for if it can take that, or else its default."""
    # A boolean is a category to patsy, so it cannot take the values in between.
    if unknown.discrete or unknown.values.levels is not None or unknown.values.kind == "boolean":
        return True
    most = {None: 2, True: MAX_NUMERIC_LEVELS, False: 0}[wish]
    return _at_most(unknown.values.values, most)


def _choose_kinds(unknowns: list[Unknown], left: list[Any], spec: object) -> list[Unknown]:
    """Give an imputer's kind to the variables named on its `left`, or to all if none has it."""
    wish, learner = _wants_levels(spec), isinstance(spec, LearnedImputer)
    to_all = not left and wish not in [_is_discrete(unknown, None) for unknown in unknowns]
    chosen = []
    for unknown in unknowns:
        named = unknown.variables[0] in left
        # A regressor would give a 0/1 number a constant variance, so it has no say.
        has_say = wish if learner else named or to_all
        discrete = _is_discrete(unknown, wish if has_say else None)
        if left and not named and wish in (None, discrete):
            raise DataError(
                f"The imputation formula leaves {unknown.label!r} off its left-hand side. "
                "Name every unmeasured variable there, or give only the right-hand side."
            )
        chosen.append(replace(unknown, discrete=discrete))
    kinds, labels = {u.discrete for u in chosen}, listing(u.label for u in chosen)
    if learner and len(kinds) > 1:
        raise DataError(
            "LearnedImputer cannot model continuous and categorical variables together "
            f"({labels}). Use AutoImputer, beside a LearnedRatio if you wish."
        )
    if wish is not None and wish not in kinds:
        kind = "continuous" if wish else "categorical"
        fixes = (
            ("a classifier", "a regressor") if learner else ("CategoricalImputer", "LinearImputer")
        )
        raise DataError(f"{labels} is {kind}, which this imputer cannot model. Use {fixes[wish]}.")
    return chosen


def _stages(unknowns: list[Unknown]) -> list[Stage]:
    """Join variables of which some combination never occurs, as with dummies of one factor."""
    stages: list[Stage] = []
    for unknown in unknowns:
        alone = Stage.of(unknown)
        for index, earlier in enumerate(stages):
            if (joined := Stage.of(*earlier.unknowns, unknown)).size < earlier.size * alone.size:
                stages[index] = joined
                break
        else:
            stages.append(alone)
    return stages


def find_unknowns(study: Study, method: Method) -> tuple[list[Unknown], list[Stage]]:
    """Give the continuous unknowns, and the stages of the categorical ones."""
    formulas = study.formulas
    if wrong := [
        c
        for c in formulas.imputed
        if not set(formulas.factors[c].variables) <= set(formulas.unmeasured)
    ]:
        raise DataError(
            f"The imputation formula has {listing(wrong)} on its left, but only "
            f"{listing(formulas.unmeasured)} is unmeasured. Name just that there."
        )
    found = {u.label: u for u in (_unknown(study, name) for name in formulas.unmeasured)}
    for unknown in found.values():
        if _at_most(unknown.values.values, 1):
            raise DataError(
                f"{unknown.label!r} is constant in the source, so it can have no "
                "coefficient. Remove it from the formula."
            )
    unknowns = _choose_kinds(
        list(found.values()), formulas.variables([formulas.imputed]), method.imputer
    )
    stages = _stages([unknown for unknown in unknowns if unknown.discrete])
    for stage in stages:
        if stage.size > MAX_LEVELS and method.imputer is not None:
            raise DataError(
                f"{stage.label!r} has {stage.size} levels to impute; the limit is "
                f"{MAX_LEVELS}. Merge levels, or treat it as continuous."
            )
    return [unknown for unknown in unknowns if not unknown.discrete], stages
