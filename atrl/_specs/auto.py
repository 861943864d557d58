"""`AutoImputer`: propose terms, and have them chosen on the source."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import combinations

import numpy as np

from atrl._core.arrays import Array
from atrl._errors import DataError, needs_rows
from atrl._formula.factors import Factor
from atrl._formula.formulas import NuisanceFormula
from atrl._formula.parsing import Term, distinct
from atrl._formula.transforms import RestrictedCubicSpline
from atrl._nuisance.imputer import ImputerFit, given
from atrl._nuisance.law import fitted_values
from atrl._nuisance.multinomial import indicators
from atrl._nuisance.selection import Response, select
from atrl._prepare.model import ImputationModel, PreparedModel
from atrl._prepare.samples import EncodedSamples
from atrl._specs.base import ImputerSpec
from atrl._specs.imputers import Parametric, try_imputer

KNOTS = (4, 7, 12)
MAX_CANDIDATE_COLUMNS = 3000
ROUNDS = 3
Maker = Callable[[slice], Array]


@dataclass(frozen=True)
class AutoImputer(ImputerSpec):
    """An imputation model whose squares, products, splines and variance are chosen by BIC.

    The choice uses the source alone and involves no randomness. The summary shows the
    chosen formula. Standard errors treat it as given.

    Parameters
    ----------
    formula : str, optional
        The base terms, which are always kept and from which the candidates are made. By
        default the outcome and the regression's shared terms.

    See Also
    --------
    LinearImputer : Takes the terms that you write.

    Examples
    --------
    In this simulation the mean of ``x`` holds the product of ``y`` and ``z``.

    >>> import atrl
    >>> source, target = atrl.simulation.make_data("II", rng=0)
    >>> model = atrl.DR.from_formula("y ~ x + z", source, target, imputation=atrl.AutoImputer())
    >>> model.fit().imputation_params.round(2)
                  x
    Intercept -0.99
    y          1.00
    z         -4.00
    y:z        0.50
    """

    formula: str | None = None

    def _model(self) -> ImputationModel:
        return _Auto(self.formula)


class _Auto(Parametric):
    selects_terms = True
    remark = ", terms chosen by BIC"

    def check_summarisable(self) -> None:
        raise needs_rows("AutoImputer", "Use LinearImputer with fixed terms")

    def with_chosen_terms(self, prepared: PreparedModel) -> PreparedModel:
        return choose_imputation(prepared)


@dataclass
class Candidates:
    """Groups of terms, whose source columns are made a chunk at a time."""

    offers: dict[Term, list[Term]] = field(default_factory=dict)
    columns: dict[Term, range] = field(default_factory=dict)
    makers: list[Maker] = field(default_factory=list)
    width: int = 0

    def add(self, term: Term, maker: Maker, needs: Sequence[Term] = ()) -> None:
        """Offer a term, together with earlier ones that it cannot go without."""
        own = range(self.width, self.width + len(maker(slice(0, 1))))
        self.offers[term] = [*needs, term]
        self.columns[term] = own
        self.width = own.stop
        self.makers.append(maker)

    def choose(self, base: Array, responses: list[Response], size: float) -> list[Term]:
        """The terms that the criterion keeps."""
        if not self.offers or not responses:
            return []
        offers = list(self.offers.values())
        groups = [[column for term in offer for column in self.columns[term]] for offer in offers]

        def columns(at: slice) -> Array:
            return np.vstack([make(at) for make in self.makers])

        chosen = select(base, columns, groups, responses, size)
        return [term for index in chosen for term in offers[index]]


def _columns(z: Array, at: slice) -> Array:
    return z[:, at]


def _products(first: Maker, second: Maker, at: slice) -> Array:
    a = first(at)
    b = second(at)
    return (a[:, None] * b).reshape(len(a) * len(b), -1)


def _curve(spline: RestrictedCubicSpline, z: Array, at: slice) -> Array:
    return spline.transform(z[0, at]).T


def _main_effects(encoded: EncodedSamples) -> dict[str, Array]:
    """The standardised source columns of the base terms that are a single variable."""
    mains = {}
    for (code,) in (t for t in encoded.formulas.sides["imputation"].terms if len(t) == 1):
        factor = encoded.formulas.factors[code]
        values = encoded.values[code][..., encoded.in_source]
        if factor.levels is not None:
            values = indicators(values, len(factor.levels))
        if factor.width == 1 and len(values) and (sd := values.std(axis=1, keepdims=True)).all():
            mains[code] = (values - values.mean(axis=1, keepdims=True)) / sd
    return mains


def _propose(encoded: EncodedSamples) -> tuple[Candidates, Candidates, dict[str, Factor]]:
    """The candidates for the mean and for the variance, and their new factors."""
    mean = Candidates()
    variance = Candidates()
    factors = {}
    mains = _main_effects(encoded)
    make = {code: partial(_columns, z) for code, z in mains.items()}
    curves: dict[str, tuple[Term, Maker]] = {}  # each variable's smoothest

    def derived(pattern: str, code: str) -> Term:
        base = encoded.formulas.factors[code]
        caller = {name: held.value for name, held in base.namespace.items()}
        factor = Factor(pattern.format(base.written), base.variables, caller)
        factor.code = pattern.format(code)
        factors[factor.code] = factor
        return (factor.code,)

    for code, z in mains.items():
        variance.add((code,), make[code])
        different = len(np.unique(z[0]))
        if different > 2:
            mean.add(
                derived("I(center({}) ** 2)", code), partial(_products, make[code], make[code])
            )
        for knots in (k for k in KNOTS if 2 * k <= different):
            spline = RestrictedCubicSpline()
            spline.memorize_chunk(z[0], knots, encoded.source.people)
            if len(spline.knots) >= 3:
                term = derived(f"rcs({{}}, {knots})", code)
                curve = partial(_curve, spline, z)
                mean.add(term, curve)
                variance.add(term, curve, needs=[(code,)])
                curves.setdefault(code, (term, curve))
    for pair in combinations(mains, 2):
        mean.add(pair, partial(_products, make[pair[0]], make[pair[1]]))
        # How x goes with the outcome is what the regression borrows, so that may bend too.
        for straight, bent in (pair, pair[::-1]):
            if encoded.formulas.outcome in pair and bent in curves:
                term, bend = curves[bent]
                mean.add((straight, *term), partial(_products, make[straight], bend), [pair, term])
        if mean.width > MAX_CANDIDATE_COLUMNS:
            raise DataError(
                f"AutoImputer would have over {MAX_CANDIDATE_COLUMNS:,} candidate columns. Give "
                "it fewer base terms, or use LearnedImputer."
            )
    return mean, variance, factors


def _responses(
    prepared: PreparedModel, fit: ImputerFit, k: int
) -> tuple[list[Response], list[Response]]:
    """The current model's working responses, for its mean and for its variance.

    The base has k columns, and then the levels of each stage in turn.
    """
    known = np.cumsum([k, *(size - 1 for size in fit.sizes)]).tolist()
    rows = prepared.source.rows
    a = prepared.source.weights
    mean, sd = fitted_values(fit, rows)
    means = [Response(x, a / s**2, known[-1], False) for x, s in zip(rows.x, sd, strict=True)]
    for stage, size in enumerate(fit.sizes):
        p = np.maximum(fit.stage(rows, rows.codes[:stage])[1][0], 1e-12)
        for level in range(1, size):
            # A level against the first is a logistic model, on the rows in either.
            chance = (p[level] / (p[level] + p[0])).clip(1e-9, 1 - 1e-9)
            slope = chance * (1 - chance)
            codes = rows.codes[stage]
            working = np.log(p[level] / p[0]) + ((codes == level) - chance) / slope
            weights = a * slope * np.isin(codes, (0, level))
            means.append(Response(working, weights, known[stage], True))
    # Absolute residuals are less swayed by outliers than squared ones.
    return means, [Response(np.abs(e), a, 1, False) for e in rows.x - mean]


def _with_terms(
    prepared: PreparedModel, factors: dict[str, Factor], mean: list[Term], variance: list[Term]
) -> PreparedModel:
    encoded = prepared.encoded
    formulas = prepared.encoded.formulas
    sides = {
        "imputation": NuisanceFormula(distinct([*formulas.sides["imputation"].terms, *mean]), True)
    }
    if variance:
        sides["variance"] = NuisanceFormula(distinct([(), *variance]), True)
    new = {c: factors[c] for term in mean + variance for c in term if c not in encoded.values}
    formulas = replace(formulas, factors=formulas.factors | new, sides=formulas.sides | sides)
    prepared = replace(prepared, encoded=encoded.with_formulas(formulas))
    for role, side in sides.items():
        prepared = prepared.with_side(role, side)
    return prepared


def _fit(prepared: PreparedModel) -> ImputerFit | None:
    fit = try_imputer(prepared.imputed, prepared.source)
    return fit if fit.converged else None


def choose_imputation(prepared: PreparedModel) -> PreparedModel:
    """Choose the mean's terms, then the variance's, and repeat with the new weights."""
    for_mean, for_variance, factors = _propose(prepared.encoded)
    rows = prepared.source.rows
    size = prepared.source.sampling.effective_size()
    base = given(rows, rows.codes, prepared.equations.stage_sizes)
    current = prepared
    fit = _fit(prepared)
    chosen: tuple[list[Term], list[Term]] = [], []
    for step in range(2 * ROUNDS - 1):
        if fit is None:
            break
        means, variances = _responses(current, fit, len(rows.imputation))
        if step % 2:
            proposal = chosen[0], for_variance.choose(base[:1], variances, size)
        else:
            proposal = for_mean.choose(base, means, size), chosen[1]
        if proposal == chosen:
            if step % 2 and not fit.sizes:
                break
            continue
        trial = _with_terms(prepared, factors, *proposal)
        # Terms that separate a category have no maximum likelihood fit to be chosen by.
        if (trial_fit := _fit(trial)) is not None:
            current = trial
            fit = trial_fit
            chosen = proposal
    return current
