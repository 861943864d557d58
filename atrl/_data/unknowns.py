"""Decide what the imputation model is a model of, and which kind each variable gets."""

import re
from collections.abc import Callable
from dataclasses import dataclass, replace
from itertools import combinations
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


def _is_classifier(learner: Any) -> bool:
    return hasattr(learner, "predict_proba")


def _choose_kinds(unknowns: list[Unknown], study: Study, method: Method) -> list[Unknown]:
    """Apply the default kinds, then an imputer's own kind where it has a say."""
    fixed = [u.discrete or u.values.levels is not None for u in unknowns]
    discrete = [f or _at_most(u.values.values, 2) for u, f in zip(unknowns, fixed, strict=True)]
    spec, left = method.imputer, study.formulas.variables([study.formulas.imputed])
    named = [u.variables[0] in left for u in unknowns]
    learner = isinstance(spec, LearnedImputer)
    by_levels = isinstance(spec, CategoricalImputer) or (
        isinstance(spec, LearnedImputer) and _is_classifier(spec.estimator)
    )
    if by_levels or isinstance(spec, LinearImputer):
        no_choice = not any(named) and by_levels not in discrete
        for i, unknown in enumerate(unknowns):
            if by_levels and (named[i] or no_choice or learner):
                discrete[i] |= _at_most(unknown.values.values, MAX_NUMERIC_LEVELS)
            elif not by_levels and (named[i] or no_choice):
                # A boolean is a category to patsy, so it cannot take values in between.
                discrete[i] = fixed[i] or unknown.values.kind == "boolean"
    labels = listing(u.label for u in unknowns)
    if learner and len(set(discrete)) > 1:
        raise DataError(
            f"LearnedImputer cannot model continuous and categorical variables together "
            f"({labels}). Use AutoImputer, beside a LearnedRatio if you wish."
        )
    if (
        learner or isinstance(spec, CategoricalImputer | LinearImputer)
    ) and by_levels not in discrete:
        kind, fix = (
            ("continuous", "LinearImputer") if by_levels else ("categorical", "CategoricalImputer")
        )
        fix = ("a regressor" if by_levels else "a classifier") if learner else fix
        raise DataError(f"{labels} is {kind}, which this imputer cannot model. Use {fix}.")
    own_kind = isinstance(spec, CategoricalImputer | LinearImputer)
    for unknown, is_named, kind_ in zip(unknowns, named, discrete, strict=True):
        if left and not is_named and not (own_kind and kind_ != by_levels):
            raise DataError(
                f"The imputation formula leaves {unknown.label!r} off its left-hand side. "
                "Name every unmeasured variable there, or give only the right-hand side."
            )
    return [replace(u, discrete=d) for u, d in zip(unknowns, discrete, strict=True)]


def _stages(unknowns: list[Unknown]) -> list[Stage]:
    """Join variables of which some combination never occurs, as with dummies of one factor."""
    stages = [Stage.of(unknown) for unknown in unknowns]
    for i, j in combinations(range(len(stages)), 2):
        first, second = (
            next(s for s in stages if unknowns[k].label in [u.label for u in s.unknowns])
            for k in (i, j)
        )
        if first is not second:
            both = Stage.of(*first.unknowns, *second.unknowns)
            if both.size < first.size * second.size:
                stages = [both if s is first else s for s in stages if s is not second]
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
    unknowns = _choose_kinds(list(found.values()), study, method)
    stages = _stages([unknown for unknown in unknowns if unknown.discrete])
    for stage in stages:
        if stage.size > MAX_LEVELS and method.imputer is not None:
            raise DataError(
                f"{stage.label!r} has {stage.size} levels to impute; the limit is "
                f"{MAX_LEVELS}. Merge levels, or treat it as continuous."
            )
    return [unknown for unknown in unknowns if not unknown.discrete], stages
