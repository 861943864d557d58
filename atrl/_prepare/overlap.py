"""Where the target lies beyond the source."""

from collections.abc import Iterator

import numpy as np

from atrl._core.arrays import Array
from atrl._core.frequencies import mean_and_sd
from atrl._errors import OverlapError, listing
from atrl._frames.labels import Name
from atrl._prepare.model import PreparedModel
from atrl._prepare.samples import EncodedSamples

_UNITS = "Check first that both samples use the same units and coding."
_WAYS_FORWARD = (
    f"{_UNITS} If they do, restrict the target to people like the source's; or leave that out of "
    "density_ratio=, or use IMP, both of which extrapolate."
)


def outside_range(encoded: EncodedSamples) -> tuple[dict[Name, float], float]:
    """The target's share beyond the source's range, by numeric variable and in any."""
    weights = encoded.target.weights
    shares = {}
    anywhere = np.zeros(len(weights), dtype=bool)
    formulas = encoded.formulas
    terms = formulas.nuisance_terms
    regression = [(formulas.outcome,), *formulas.terms, formulas.special.offsets]
    regression *= not formulas.external
    used = {*formulas.variables([*regression, *terms])} - {*formulas.unmeasured}
    used -= {formulas.hazard, *formulas.variables([formulas.special.times])}  # judged elsewhere
    if not set(formulas.outcome_terms) & set(formulas.sides["imputation"].terms):
        # A likelihood serves any length of follow-up, where a regression on it would extrapolate.
        outcome = (formulas.outcome,) * formulas.ratio_ignores_outcome
        timed = formulas.variables([formulas.special.offsets, outcome])
        used -= set(timed) - set(formulas.variables([*formulas.terms, *terms]))
    for name, variable in encoded.data.items():
        if variable.levels is None and name in used:
            ours = variable.values[encoded.in_source]
            theirs = variable.values[encoded.in_target]
            low = ours.min()
            high = ours.max()
            slack = 1e-7 * max(abs(low), abs(high))  # a value may once have been a float32
            beyond = np.flatnonzero((theirs < low - slack) | (theirs > high + slack))
            shares[name] = float(weights[beyond].sum())
            anywhere[beyond] = True
    return shares, float(weights[anywhere].sum())


def _out_of_reach(names: list[str], source: Array, target_means: Array) -> list[str]:
    """Name the columns whose target mean no positive weights on the source can match."""
    low = source.min(axis=1)
    high = source.max(axis=1)
    margin = 1e-9 * (high - low)
    varies = high - low > 1e-12 * np.abs(high)
    beyond = varies & ((target_means <= low + margin) | (target_means >= high - margin))
    return [name for name, out in zip(names, beyond, strict=True) if out]


def _narrow_ranges(encoded: EncodedSamples) -> Iterator[str]:
    """Variables whose target range is a tiny part of the source's, as years are of days."""
    formulas = encoded.formulas
    terms = formulas.nuisance_terms if formulas.external else [(formulas.outcome,), *formulas.terms]
    for name in formulas.variables(terms):
        variable = encoded.data[name]
        if variable.levels is None and name not in encoded.formulas.unmeasured:
            ours, theirs = (
                variable.values[s.spaced(s.counts.used // 2000)] for s in encoded.samples
            )
            inside = ((ours >= theirs.min()) & (ours <= theirs.max())).mean()
            if inside < 0.02 and len(theirs) >= 20:
                yield f"under 2% of the source lies within the target's range of {name!r}"


def extrapolation(prepared: PreparedModel) -> str | None:
    """Describe a substantial extrapolation, if there is one."""
    encoded = prepared.encoded
    if encoded.moments is None:
        # By chance alone, about 2 / n of the target lies outside a source of n rows.
        usual = 0.1 + 4 / encoded.source.counts.used
        found = [
            f"{share:.0%} of the target lies outside the source's range of {name!r}"
            for name, share in outside_range(encoded)[0].items()
            if share > usual
        ] or list(_narrow_ranges(encoded))
    else:
        columns = [encoded.outcome_column, *prepared.shared_columns][encoded.formulas.external :]
        matrix = encoded.matrix(columns)
        means = matrix[:, encoded.in_target] @ encoded.target.weights
        names = _out_of_reach([c.name for c in columns], matrix[:, encoded.in_source], means)
        found = [f"the target's mean of {n!r} lies outside the source's range" for n in names]
    if not found:
        return None
    return (
        f"The fit extrapolates: {'; '.join(found)}. {_UNITS} If they do, the answer there "
        "rests on the form of the nuisance models, which no data can check."
    )


def _ratio_columns(prepared: PreparedModel) -> tuple[list[str], Array, Array]:
    columns = prepared.nuisance_columns("ratio")
    matrix = prepared.encoded.matrix(columns)
    source = matrix[:, prepared.source.rows.position]
    target = matrix[:, prepared.target.rows.position]
    return [column.name for column in columns], source, prepared.target.mean(target)


def check_reach(prepared: PreparedModel) -> None:
    """Refuse a ratio in a column whose target mean lies outside the source's range."""
    if names := _out_of_reach(*_ratio_columns(prepared)):
        raise OverlapError(
            f"The target's mean of {listing(names)} is out of the source's reach: no "
            f"weighting of the source gives it, so no density ratio exists. {_WAYS_FORWARD}"
        )


def no_ratio(prepared: PreparedModel) -> OverlapError:
    """Explain a ratio that has no solution, where no one column is to blame."""
    names, source, means = _ratio_columns(prepared)
    varies = np.ptp(source, axis=1) > 1e-12 * np.abs(source).max(axis=1)
    ours, sds = mean_and_sd(source[varies], prepared.source.sampling.people)
    gaps = np.abs(means[varies] - ours) / sds
    worst = np.array(names)[varies][np.argsort(-gaps)[:3]].tolist()
    return OverlapError(
        "The density ratio has no solution: a combination of its terms separates the "
        f"target from the source. The samples differ most in {listing(worst)}. {_WAYS_FORWARD}"
    )
