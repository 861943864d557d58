"""Bring auxiliary variables into encoded samples, so that their missing values cost no row."""

import copy
from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace

import numpy as np

from atrl._core.arrays import Array
from atrl._core.frequencies import rows_of, tally
from atrl._errors import DataError, OverlapError
from atrl._formula.auxiliary_terms import JOINED, gap_name, with_auxiliary
from atrl._formula.encoding import Encoding
from atrl._formula.factors import Factor
from atrl._formula.parsing import Term
from atrl._frames.frames import Frame, complete_rows
from atrl._frames.labels import Name, name_levels
from atrl._frames.variables import Variable, pool
from atrl._moments.target_moments import TargetMoments
from atrl._prepare.samples import EncodedSample, EncodedSamples, FilledGaps

MIN_PEOPLE = 5  # whom a column must set apart in each sample, beyond the other columns


def _typical_row(variable: Variable) -> int:
    """Find a row with the median, or with the commonest level. Every term is defined there."""
    values, people = variable.values, variable.people
    if variable.levels is None:
        order = np.argsort(values)
        return int(order[rows_of(people[order], (people.sum() - 1) // 2)])
    return int(np.argmax(values == tally(values, people).argmax()))


def read_filled(name: Name, samples: Sequence[EncodedSample]) -> tuple[Variable, Array, Variable]:
    """A column on the used rows with missing values filled, their mask, and the filling."""
    observed = {}
    gaps = []
    for sample in samples:
        variable = sample.variable(name, "named in auxiliary=")
        gaps.append(variable.missing)
        if gaps[-1].all():
            raise DataError(
                f"The auxiliary {name!r} is missing on every used row of the {sample.label}. "
                "List only variables that both samples have."
            )
        observed[sample.label] = variable[np.flatnonzero(~gaps[-1])]
    pooled = pool(name, observed)
    donor = _typical_row(pooled[: int((~gaps[0]).sum())])
    absent = np.concatenate(gaps)
    filled = pooled[np.where(absent, donor, np.cumsum(~absent) - 1)]
    if filled.frequencies is not None:
        filled = replace(filled, frequencies=np.concatenate([s.people for s in samples]))
    return filled, absent, pooled[[donor]]


class FilledFrame(Frame):
    """New rows, whose auxiliary variables are filled as the fit's were."""

    fillings: Mapping[Name, Variable]

    @classmethod
    def of(cls, frame: Frame, encoded: EncodedSamples) -> Frame:
        """Wrap a frame, if the model has auxiliary variables."""
        if not encoded.filled:
            return frame
        filled = copy.copy(frame)
        filled.__class__ = cls
        vars(filled)["fillings"] = {name: gaps.filling for name, gaps in encoded.filled.items()}
        return filled

    def variable(self, name: Name, role: str = "which the model uses") -> Variable:
        """A cleaned column, or the indicator of one's missing values."""
        for known, filling in self.fillings.items():
            if name in (known, gap_name(known)):
                variable = super().variable(known, role)
                gaps = variable.missing
                if name != known:
                    return Variable("number", 1.0 * gaps)
                if gaps.all():
                    return filling[np.zeros(len(gaps), dtype=int)]
                parts = {"fitted data": filling, self.label: variable[np.flatnonzero(~gaps)]}
                return pool(name, parts)[np.where(gaps, 0, np.cumsum(~gaps))]
        return super().variable(name, role)


def _filled_summary(
    moments: TargetMoments,
    encoded: EncodedSamples,
    terms: Sequence[Term],
    indicators: Sequence[Term],
) -> TargetMoments:
    """Put the source's fillings in a summarised target's missing values."""
    fillings = {}
    for code in dict.fromkeys(code for term in terms for code in term):
        factor = encoded.factors[code]
        if factor.levels is not None:
            theirs = moments.levels_of(factor)
            if new := [level for level in theirs if level not in factor.levels]:
                raise OverlapError(
                    f"The target summary has {name_levels(new, len(theirs))} of the auxiliary "
                    f"{code!r}, but the {encoded.source.label} does not. Merge it with another "
                    "level at both sites, or leave the term out."
                )
        name = factor.variables[0]
        if moments.gaps.get(str(name)):
            value = factor({name: encoded.filled[name].filling}, "the source")
            fillings[code] = gap_name(name), value
    return moments.filled([code for (code,) in indicators], fillings)


def join(
    encoded: EncodedSamples, terms: Sequence[Term], factors: dict[str, Factor]
) -> EncodedSamples:
    """Add auxiliary terms, with an indicator for each variable that has missing values."""
    data = dict(encoded.data)
    filled = dict(encoded.filled)
    factors = dict(factors)
    indicators: list[Term] = []
    names = dict.fromkeys(v for term in terms for code in term for v in factors[code].variables)
    moments = encoded.moments
    samples = encoded.samples if moments is None else encoded.sources
    for name in (name for name in names if name not in data):
        for sample in samples:  # for the checks that any column gets
            complete_rows({name: sample.frame.variable(name)}, sample.used, sample.label)
        data[name], gaps, filling = read_filled(name, samples)
        counts = [int(gaps[sample.at] @ sample.people) for sample in samples]
        if moments is not None:
            data[name] = pool(
                name, {"source": data[name], "target": moments.empty_variables([name])[name]}
            )
            counts.append(moments.gaps.get(str(name), 0))
        filled[name] = FilledGaps(filling, *counts)
        if any(counts):
            code = gap_name(name)
            data[code] = Variable("number", 1.0 * gaps, frequencies=data[name].frequencies)
            factors[code] = Factor.of_column(code, code)
            indicators.append((code,))
    formulas = with_auxiliary(encoded.formulas, [*terms, *indicators], factors)
    encoding = Encoding.of(encoded.formulas, data)
    encoded = replace(encoded, encoding=encoding, data=data, filled=filled).with_formulas(formulas)
    if moments is None:
        return encoded
    return replace(encoded, moments=_filled_summary(moments, encoded, terms, indicators))


def remember_fillings(encoded: EncodedSamples, names: Collection[Name]) -> EncodedSamples:
    """Note fillings for auxiliary variables that have no missing values here, as new rows may."""
    filled = {
        name: FilledGaps(encoded.data[name][[_typical_row(encoded.data[name][encoded.in_source])]])
        for name in names
    }
    return replace(encoded, filled=encoded.filled | filled)


def _people(matrix: Array, weights: Array, size: int) -> Array:
    """The columns' cross-products, scaled so that a rare indicator's is about its count."""
    centred = matrix - (matrix @ weights)[:, None]
    return size * (centred * weights) @ centred.T


def _sweep(moments: Array, j: int) -> None:
    """Turn the other columns' cross-products into those of their residuals on column j."""
    moments -= np.outer(moments[j], moments[j] / moments[j, j])


def prune(
    encoded: EncodedSamples,
    optional: Collection[Term],
    parts: Sequence[tuple[slice | Array, Array]] | None = None,
) -> EncodedSamples:
    """Leave out the optional terms' columns that are redundant or too rare in either sample.

    `parts` may give other positions and weights to judge by, as for a split of the source.
    """
    if not optional:
        return encoded
    formulas = encoded.formulas
    every = (t for role in JOINED if role in formulas.sides for t in formulas.sides[role].terms)
    design = encoded.design([(), *{frozenset(t): t for t in every if t}.values()])
    spans = [range(*design.terms[name]) for name in map(":".join, optional) if name in design.terms]
    doubtful = [j for span in spans for j in span]
    matrix = encoded.matrix(design.columns)
    ours = matrix[:, encoded.in_source]
    low = ours.min(axis=1, keepdims=True)
    spread = np.ptp(ours, axis=1, keepdims=True)
    two_valued = ((ours == low) | (ours == ours.max(axis=1, keepdims=True))).all(axis=1)
    matrix = (matrix - low) / np.where(spread > 0, spread, 1)
    if parts is None:
        samples = [_people(matrix[:, s.at], s.weights, s.counts.used) for s in encoded.samples]
    else:
        samples = [
            _people(matrix[:, at], weights, encoded.people[at].sum()) for at, weights in parts
        ]
    floors = [np.maximum(1e-8 * np.diag(moments), 1e-20) for moments in samples]
    left_out = set()
    for j in [*(j for j in range(1, len(matrix)) if j not in doubtful), *doubtful]:
        least = (MIN_PEOPLE - 0.5) * two_valued[j] * (j in doubtful)
        enough = [m[j, j] > max(least, floor[j]) for m, floor in zip(samples, floors, strict=True)]
        if j in doubtful and not all(enough):
            left_out.add(design.names[j])
            continue
        for moments in (m for m, own in zip(samples, enough, strict=True) if own):
            _sweep(moments, j)
    return leave_out(encoded, left_out)


def leave_out(encoded: EncodedSamples, columns: Collection[str]) -> EncodedSamples:
    """Leave columns out of the nuisance designs, and terms that then have none."""
    formulas = replace(encoded.formulas, left_out=encoded.formulas.left_out | set(columns))
    encoded = encoded.with_formulas(formulas)
    empty = [term for term in formulas.auxiliary if len(encoded.design([(), term]).columns) == 1]
    sides = {
        role: replace(side, terms=tuple(t for t in side.terms if t not in empty))
        for role, side in formulas.sides.items()
    }
    auxiliary = tuple(term for term in formulas.auxiliary if term not in empty)
    return encoded.with_formulas(replace(formulas, sides=sides, auxiliary=auxiliary))


def gap_terms(encoded: EncodedSamples) -> list[Term]:
    """The indicators of missing values that the nuisance models have."""
    codes = {gap_name(name) for name in encoded.filled}
    return [term for term in encoded.formulas.auxiliary if term[0] in codes]


def auxiliary_terms(encoded: EncodedSamples) -> list[Term]:
    """The auxiliary terms themselves."""
    indicators = gap_terms(encoded)
    return [term for term in encoded.formulas.auxiliary if term not in indicators]


def drop_separating(encoded: EncodedSamples, codes: Array) -> EncodedSamples:
    """Leave out indicators of gaps among which some level of a categorical x never occurs."""
    separating = []
    for (code,) in gap_terms(encoded):
        gaps = encoded.values[code][0, encoded.in_source] == 1
        sides = ((stage, stage[rows]) for stage in codes for rows in (gaps, ~gaps))
        if any(len(np.unique(some)) <= stage.max() for stage, some in sides):
            separating.append(code)
    return leave_out(encoded, separating) if separating else encoded
