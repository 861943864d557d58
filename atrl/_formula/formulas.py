"""The regression's formula and the nuisance formulas, parsed and filled in."""

from collections.abc import Collection, Container, Iterable, Mapping
from dataclasses import dataclass, field, replace

from atrl._core.arrays import Array
from atrl._errors import DataError, listing
from atrl._formula.factors import Data, Factor, quoted
from atrl._formula.parsing import Namespace, Term, distinct, parse, term_name
from atrl._formula.special_terms import SpecialTerms, split_special, with_survival_arguments
from atrl._frames.labels import Name

ROLES = {"ratio": "density ratio", "imputation": "imputation", "variance": "variance"}


@dataclass(frozen=True)
class NuisanceFormula:
    """A nuisance model's right-hand side."""

    terms: tuple[Term, ...]
    ours: bool  # whether atrl wrote it, and so may drop a column that adds nothing

    def with_terms(self, terms: Iterable[Term]) -> "NuisanceFormula":
        """Add those of some terms that it lacks."""
        return replace(self, terms=distinct([*self.terms, *terms]))

    @property
    def text(self) -> str:
        """The side as a formula."""
        names = [term_name(term) for term in self.terms if term]
        return " + ".join(names if () in self.terms else ["0", *names]) or "1"


@dataclass(frozen=True)
class Formulas:
    """Every formula of a model, over one set of factors."""

    text: str
    outcome: str
    terms: tuple[Term, ...]
    factors: dict[str, Factor]
    unmeasured: tuple[Name, ...] = ()
    sides: dict[str, NuisanceFormula] = field(default_factory=dict)  # ratio, imputation, variance
    imputed: tuple[str, ...] = ()  # the imputation formula's left-hand side
    auxiliary: tuple[Term, ...] = ()  # what auxiliary= added to the sides, gap indicators too
    repeated: tuple[Term, ...] = ()  # what it listed that they had already
    left_out: frozenset[str] = frozenset()  # columns of those that too few people support

    special: SpecialTerms = field(default_factory=SpecialTerms)
    hazard: str | None = None  # the name of the cumulative hazard, a column that atrl makes
    outcome_terms: tuple[Term, ...] = ()  # the outcome and follow-up, as a regression imputes from
    external: bool = False  # whether the nuisance models go without the outcome
    lacking: tuple[Name, ...] = ()  # the variables that are then not read from the source

    @classmethod
    def read(
        cls,
        formula: str,
        columns: Container[Name],
        caller: Namespace,
        offsets: tuple[str, ...] = (),
        person: str | None = None,
        competing: str | None = None,
    ) -> "Formulas":
        """Parse the regression's formula, and the arguments that were given beside it."""
        left, right = parse(formula, "The formula")
        if len(left) != 1 or len(left[0]) != 1:
            raise DataError(f"The formula {formula!r} needs one outcome, as in 'y ~ x + z'.")
        outcome, right, special = split_special(left[0][0], right, offsets)
        special = with_survival_arguments(special, person, competing)
        for code in {outcome, special.exit, special.competing} & {
            code for term in right for code in term
        }:
            raise DataError(f"The outcome {code!r} is also a covariate. Remove it.")
        if ("Intercept",) in right:
            raise DataError("A formula cannot use a column named 'Intercept'. Rename it.")
        text = " + ".join([" ".join(formula.split()), *(f"offset({code})" for code in offsets)])
        formulas = cls(text, outcome, right, {}, special=special)
        formulas = formulas.with_factors([(outcome,), *right, special.codes], columns, caller)
        for code in formulas.events:
            formulas.factors[code].is_outcome = True
        return formulas

    def with_factors(
        self, terms: Iterable[Term], columns: Container[Name], caller: Namespace
    ) -> "Formulas":
        """Add the factors of some terms."""
        factors = dict(self.factors)
        for code in (code for term in terms for code in term):
            if code not in factors:
                factors[code] = Factor(code, columns, caller)
        return replace(self, factors=factors)

    def variables(self, terms: Iterable[Iterable[str]] | None = None) -> list[Name]:
        """The columns that some terms use; by default, that any formula does."""
        codes = self.factors if terms is None else (code for term in terms for code in term)
        return list(dict.fromkeys(v for code in codes for v in self.factors[code].variables))

    def required_variables(self) -> list[Name]:
        """The columns of the regression, its outcome included."""
        return self.variables([(self.outcome,), *self.terms, self.special.codes])

    @property
    def events(self) -> list[str]:
        """The outcome's code, and any competing event's."""
        return [self.outcome, *filter(None, [self.special.competing])]

    @property
    def outcome_label(self) -> str:
        """The outcome as it is reported."""
        times = self.special.times
        return f"Surv({', '.join([*times, self.outcome])})" if times else self.outcome

    def check_gaps(self, data: Data, eligible: Array, label: str) -> None:
        """Warn about any factor that is written for missing values."""
        for factor in self.factors.values():
            if not factor.is_bare:
                factor.check_gaps(data, eligible, label)

    @property
    def regression_codes(self) -> list[str]:
        """The factors of the regression's terms."""
        return list(dict.fromkeys(code for term in self.terms for code in term))

    @property
    def nuisance_terms(self) -> list[Term]:
        """The terms of every nuisance formula."""
        return [term for side in self.sides.values() for term in side.terms]

    def is_shared(self, code: str) -> bool:
        """Whether a factor can be computed in both samples."""
        return not any(name in self.unmeasured for name in self.factors[code].variables)

    def in_source(self, term: Term) -> bool:
        """Whether the source has a term's variables."""
        return not any(name in self.lacking for name in self.variables([term]))

    def is_borrowed(self, term: Term) -> bool:
        """Whether a term uses an unmeasured variable."""
        return not all(map(self.is_shared, term))

    def shared_part(self, term: Term) -> Term:
        """Keep the factors of a term that both samples have."""
        return tuple(code for code in term if self.is_shared(code))

    def default_side(self) -> tuple["Formulas", NuisanceFormula]:
        """The intercept, the outcome, and the shared terms and variables."""
        terms = distinct([(), (self.outcome,), *map(self.shared_part, self.terms)])
        present = {*self.variables(terms[2:]), *self.unmeasured}
        # A variable may occur only beside an unmeasured one, as z does in I(x / z).
        inside = [name for name in self.variables(self.terms) if name not in present]
        extra = [(quoted(name),) for name in inside]
        return self.with_factors(extra, inside, {}), NuisanceFormula(
            distinct([*terms, *extra]), True
        )

    def special_predictors(self, person_time: bool) -> list[Term]:
        """The entry time, strata and offsets that both default nuisance models have."""
        special = self.special
        is_exposure = person_time and special.exit is None
        offsets = () if is_exposure else special.offsets
        return [
            (code,)
            for code in (special.competing, special.entry, *special.strata, *offsets)
            if code
        ]

    @property
    def ratio_ignores_outcome(self) -> bool:
        """Whether the outcome was taken out of the default density ratio, for unequal follow-up."""
        side = self.sides.get("ratio")
        return bool(side and side.ours and not self.external and (self.outcome,) not in side.terms)

    def with_follow_up(
        self, person_time: bool, columns: Container[Name], caller: Namespace
    ) -> tuple["Formulas", list[Term]]:
        """The term by which the imputation model knows each row's follow-up, if any."""
        if self.special.exit is not None:
            name = "cumulative_hazard"
            while name in columns:
                name += "_"
            return replace(self.with_factors([(name,)], [name], {}), hazard=name), [(name,)]
        terms: list[Term] = (
            [(self.special.exposure,)] if person_time and self.special.offsets else []
        )
        return self.with_factors(terms, columns, caller), terms

    def with_nuisances(
        self,
        texts: Mapping[str, str | None],
        unmeasured: Collection[Name],
        columns: Container[Name],
        caller: Namespace,
        person_time: bool = False,
    ) -> "Formulas":
        """Add the nuisance formulas, by role. None stands for the default."""
        ordered = tuple(name for name in self.variables(self.terms) if name in unmeasured)
        formulas, default = replace(self, unmeasured=ordered).default_side()
        default = default.with_terms(formulas.special_predictors(person_time))
        follow_up: list[Term] = []
        if self.external:
            terms = (t for t in default.terms if t != (self.outcome,) and formulas.in_source(t))
            default = replace(default, terms=tuple(terms))
        else:
            formulas, follow_up = formulas.with_follow_up(person_time, columns, caller)
        sides = dict.fromkeys(texts, default)
        # Follow-up that ends at the event is part of the outcome, so the imputation model needs
        # it. The ratio goes without, as studies that differ in its length do not overlap in it.
        sides["imputation"] = sides["imputation"].with_terms(follow_up)
        imputed: tuple[str, ...] = ()
        for role, text in texts.items():
            if text is None:
                continue
            left, right = parse(text, f"The {ROLES[role]} formula")
            if left and (role != "imputation" or any(len(term) != 1 for term in left)):
                raise DataError(
                    f"The {ROLES[role]} formula {text!r} cannot have that left-hand side. "
                    "Give only the predictors, as in 'y + z'."
                )
            formulas = formulas.with_factors(left + right, columns, caller)
            if used := [name for name in formulas.variables(right) if name in unmeasured]:
                raise DataError(
                    f"The {ROLES[role]} formula uses {listing(used)} as a predictor, but "
                    "the target does not have it. Use only variables that both samples "
                    "have; unmeasured variables are modelled jointly without being named."
                )
            sides[role] = NuisanceFormula(right, False)
            imputed = tuple(term[0] for term in left) or imputed
        outcome_terms = (*((code,) for code in self.events), *follow_up)
        return replace(formulas, sides=sides, imputed=imputed, outcome_terms=outcome_terms)
