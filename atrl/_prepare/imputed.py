"""Decide what the imputation model is a model of, and which kind each variable gets."""

import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from atrl._core.arrays import Array
from atrl._core.frequencies import mean_and_sd
from atrl._errors import DataError, listing
from atrl._formula.factors import Data, Factor, quoted
from atrl._frames.labels import Name
from atrl._frames.variables import Variable, recode
from atrl._prepare.samples import EncodedSamples

MAX_LEVELS = 50  # of one multinomial model
MAX_NUMERIC_LEVELS = 20  # a number with more values is never modelled by its levels
_INVERSES: dict[str, Callable[[Array], Array]] = {"log": np.exp, "log1p": np.expm1}


class VariableKinds:
    """The kinds of variable that an imputation model accepts."""

    wants_levels: bool | None = None  # whether it is for categorical variables; None for any
    one_kind_only = False  # whether every variable must be of that kind
    alternatives = ("CategoricalImputer", "LinearImputer")  # for levels, and for numbers


@dataclass(frozen=True)
class ImputedQuantity:
    """A quantity that is imputed: a variable, or the one form in which it is used."""

    label: str
    variables: tuple[Name, ...]
    direct: str | None = None  # the code of the factor that it is, if any
    form: Factor | None = None  # that factor, unless it is just the variable
    transform: str | None = None  # a log that is undone to reach the variable
    discrete: bool = False

    def variable(self, modelled: Array) -> Array:
        """The variable's values from the modelled ones."""
        return _INVERSES[self.transform](modelled) if self.transform else modelled

    def observed(self, data: Data, values: Mapping[str, Array]) -> Variable:
        """Read it from encoded rows that have it."""
        if self.form is None:
            return data[self.variables[0]]
        if self.form.levels is None:
            return Variable("number", values[self.form.code][0])
        return Variable("categorical", values[self.form.code], self.form.levels)


@dataclass(frozen=True)
class CategoricalStage:
    """Categorical quantities that share one multinomial model."""

    quantities: tuple[ImputedQuantity, ...]
    levels: tuple[tuple[object, ...], ...]  # of each quantity
    combinations: Array  # (size, quantities): the codes of those that occur in the source

    @classmethod
    def of(cls, encoded: EncodedSamples, *quantities: ImputedQuantity) -> "CategoricalStage":
        """Find the combinations of levels that occur."""
        own = [q.observed(encoded.data, encoded.values).categories() for q in quantities]
        sizes = [len(levels) for _, levels in own]
        joint = np.sort(pd.unique(np.ravel_multi_index([codes for codes, _ in own], sizes)))
        combinations = np.column_stack(np.unravel_index(joint, sizes))
        return cls(quantities, tuple(levels for _, levels in own), combinations)

    @property
    def size(self) -> int:
        """The number of levels."""
        return len(self.combinations)

    @property
    def label(self) -> str:
        """The variables' names."""
        return ":".join(quantity.label for quantity in self.quantities)

    def level_names(self) -> list[str]:
        """Name every level but the first, as patsy would."""
        named = list(zip(self.quantities, self.levels, strict=True))
        return [
            ":".join(f"{q.label}[T.{levels[i]}]" for (q, levels), i in zip(named, own, strict=True))
            for own in self.combinations[1:]
        ]

    def codes(self, data: Data, values: Mapping[str, Array], where: str) -> Array:
        """Find each row's combination among the source's."""
        sizes = [len(levels) + 1 for levels in self.levels]  # 0 is for a level that is new
        own = [
            recode(*quantity.observed(data, values).categories(), levels) + 1
            for quantity, levels in zip(self.quantities, self.levels, strict=True)
        ]
        known = pd.Index(np.ravel_multi_index(tuple(self.combinations.T + 1), sizes))
        codes = known.get_indexer(np.ravel_multi_index(own, sizes))
        if (codes < 0).any():
            raise DataError(
                f"{self.label!r} has a value in {where} that the source lacks. "
                "Code it as the source does."
            )
        return codes


@dataclass(frozen=True)
class ImputedVariables:
    """All that the imputation model is a model of. It holds no rows."""

    continuous: Sequence[ImputedQuantity]
    scales: Array  # their (2, q) means and standard deviations in the source
    stages: Sequence[CategoricalStage]

    @classmethod
    def of(
        cls,
        encoded: EncodedSamples,
        continuous: Sequence[ImputedQuantity],
        stages: Sequence[CategoricalStage],
    ) -> "ImputedVariables":
        """Learn the scales from the source."""
        x = [quantity.observed(encoded.data, encoded.values).values for quantity in continuous]
        scales = mean_and_sd(np.reshape(x, (-1, encoded.n_source)), encoded.source.people)
        return cls(continuous, np.array(scales), stages)

    @property
    def quantities(self) -> list[ImputedQuantity]:
        """The continuous quantities, and then the categorical ones."""
        return [*self.continuous, *(q for stage in self.stages for q in stage.quantities)]

    def encode(
        self, data: Data, values: Mapping[str, Array], n: int, where: str
    ) -> tuple[Array, Array]:
        """The n rows' standardised continuous quantities, and their code in each stage."""
        x = np.array([q.observed(data, values).values for q in self.continuous]).reshape(-1, n)
        codes = np.array([stage.codes(data, values, where) for stage in self.stages], dtype=int)
        means, sds = self.scales[..., None]
        return (x - means) / sds, codes.reshape(-1, n)


def _at_most(values: Array, count: int) -> bool:
    """Whether there are at most `count` values, at once if there are many."""
    return len(np.unique(values[:200])) <= count and len(pd.unique(values)) <= count


def _form(factor: Factor) -> ImputedQuantity:
    form = None if factor.is_bare else factor
    return ImputedQuantity(factor.code, factor.variables, factor.code, form)


def _quantity(encoded: EncodedSamples, name: Name) -> ImputedQuantity:
    """Model the one form of a variable if it has just one, and otherwise the variable."""
    formulas = encoded.formulas
    used = [formulas.factors[c] for c in formulas.regression_codes]
    uses = [factor for factor in used if name in factor.variables]
    first = uses[0]
    others = {v for factor in used if factor is not first for v in factor.variables}
    alone = set(first.variables) <= set(formulas.unmeasured) - others and first.width == 1
    named = [formulas.factors[c] for c in formulas.imputed if name in formulas.factors[c].variables]
    if len(named) > 1:
        raise DataError(f"The imputation formula has {name!r} twice on its left. Keep one.")
    if alone and named in ([], [first]):
        return _form(first)
    bare = next((factor.code for factor in uses if factor.is_bare), None)
    declared = any(f.is_declared_column for f in uses + named)
    # A normal variable never equals 1, so I(alleles == 1) needs the levels too.
    few = _at_most(encoded.data[name].values, MAX_NUMERIC_LEVELS)
    declared |= few and any(factor.has_steps for factor in uses)
    if not named or named[0].is_bare or named[0].is_declared_column:
        return ImputedQuantity(bare or quoted(name), (name,), bare, discrete=declared)
    log = re.fullmatch(r"(?:np\.|numpy\.)?(log|log1p)\(_column\(0\)\)", named[0].expression)
    if log is None or declared:
        raise DataError(
            f"The imputation formula models {named[0].code!r}, from which the formula's "
            f"terms in {name!r} cannot be recovered. On the left write {quoted(name)}, "
            f"np.log({quoted(name)}) or, if it has zeros, np.log1p({quoted(name)})."
        )
    return replace(_form(named[0]), transform=log[1])


def _choose_kinds(
    encoded: EncodedSamples, quantities: list[ImputedQuantity], imputer: VariableKinds | None
) -> list[ImputedQuantity]:
    """Assign an imputer's kind to the variables named on its left, or to all if none has it."""

    def is_discrete(quantity: ImputedQuantity, wish: bool | None) -> bool:
        observed = quantity.observed(encoded.data, encoded.values)
        # A boolean is a category to patsy, so it cannot take the values in between.
        if quantity.discrete or observed.levels is not None or observed.kind == "boolean":
            return True
        return _at_most(observed.values, {None: 2, True: MAX_NUMERIC_LEVELS, False: 0}[wish])

    left = encoded.formulas.variables([encoded.formulas.imputed])
    wish = imputer.wants_levels if imputer else None
    one_kind = imputer is not None and imputer.one_kind_only
    to_all = not left and wish not in [is_discrete(quantity, None) for quantity in quantities]
    chosen = []
    for quantity in quantities:
        named = quantity.variables[0] in left
        # A regressor would give a 0/1 number a constant variance, so it does not decide.
        has_say = wish if one_kind else named or to_all
        discrete = is_discrete(quantity, wish if has_say else None)
        if left and not named and wish in (None, discrete):
            raise DataError(
                f"The imputation formula leaves {quantity.label!r} off its left-hand side. "
                "Name every unmeasured variable there, or give only the right-hand side."
            )
        chosen.append(replace(quantity, discrete=discrete))
    kinds = {quantity.discrete for quantity in chosen}
    labels = listing(quantity.label for quantity in chosen)
    if one_kind and len(kinds) > 1:
        raise DataError(
            "This imputer cannot model continuous and categorical variables together "
            f"({labels}). Use AutoImputer, beside a LearnedRatio if you wish."
        )
    if imputer is not None and wish is not None and wish not in kinds:
        kind = "continuous" if wish else "categorical"
        raise DataError(
            f"{labels} is {kind}, which this imputer cannot model. "
            f"Use {imputer.alternatives[wish]}."
        )
    return chosen


def _stages(encoded: EncodedSamples, quantities: list[ImputedQuantity]) -> list[CategoricalStage]:
    """Join variables of which some combination never occurs, as with dummies of one factor."""
    stages: list[CategoricalStage] = []
    for quantity in quantities:
        alone = CategoricalStage.of(encoded, quantity)
        for index, earlier in enumerate(stages):
            joined = CategoricalStage.of(encoded, *earlier.quantities, quantity)
            if joined.size < earlier.size * alone.size:
                stages[index] = joined
                break
        else:
            stages.append(alone)
    return stages


def find_imputed(
    encoded: EncodedSamples, imputer: VariableKinds | None
) -> tuple[list[ImputedQuantity], list[CategoricalStage]]:
    """The continuous quantities, and the stages of the categorical ones."""
    formulas = encoded.formulas
    unmeasured = set(formulas.unmeasured)
    if wrong := [c for c in formulas.imputed if not set(formulas.variables([(c,)])) <= unmeasured]:
        raise DataError(
            f"The imputation formula has {listing(wrong)} on its left, but only "
            f"{listing(formulas.unmeasured)} is unmeasured. Name just that there."
        )
    found = {q.label: q for q in (_quantity(encoded, name) for name in formulas.unmeasured)}
    for quantity in found.values():
        if _at_most(quantity.observed(encoded.data, encoded.values).values, 1):
            raise DataError(
                f"{quantity.label!r} is constant in the {encoded.source.label}, so it can have "
                "no coefficient. Remove it from the formula."
            )
    quantities = _choose_kinds(encoded, list(found.values()), imputer)
    stages = _stages(encoded, [quantity for quantity in quantities if quantity.discrete])
    for stage in stages:
        if stage.size > MAX_LEVELS and imputer is not None:
            raise DataError(
                f"{stage.label!r} has {stage.size} levels to impute; the limit is "
                f"{MAX_LEVELS}. Merge levels or, if it is a measurement, give it a numeric dtype "
                "and no C()."
            )
    return [quantity for quantity in quantities if not quantity.discrete], stages
