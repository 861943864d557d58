"""A regression of counts or events, with a baseline rate that is constant in pieces of time.

A row's expected count is ``mu = L exp(eta)``, where L sums each piece's rate times the row's time
in it. Events over person-time are taken as survival times, since a real cohort's rate is seldom
constant. Counts have one piece, and the time is their exposure.

Counts have a dispersion d. Where it is positive they are negative binomial, with variance
``mu (1 + d mu)``. Where it is negative their variance is ``mu (1 + d)``, and Poisson's
quasi-likelihood is used.
"""

from dataclasses import dataclass, replace

import numpy as np

from atrl._core.arrays import Array, chunks, gram
from atrl._core.newton import find_root
from atrl._core.rows import Rows, Sample

MOST_PIECES = 10  # in a stratum, within the source's follow-up and again beyond it
PIECES_BY_AGE = 40  # the same with delayed entry, where each row spans only a few of them
PIECES_IN_ALL = 80
EVENTS_PER_PIECE = 10
MOST_STRATA = 100
# A ridge this slight changes no estimate that exists. It leaves a solution where a level has no
# events, or where columns repeat the strata.
RIDGE = 1e-5


def _spells(rows: Rows) -> Array:
    """Each row's entry, exit and stratum. Without survival times, the exit is the exposure."""
    if len(rows.times):
        return rows.times
    exposure = np.ones(len(rows)) if rows.offset is None else np.exp(rows.offset)
    return np.array([0 * exposure, exposure, 0 * exposure])


def _cuts(sample: Sample, among: Array, most: int) -> Array:
    """Times that divide some rows' events about equally."""
    events = among & (sample.rows.y > 0)
    entry, exit, _ = _spells(sample.rows)
    times = exit[events]
    order = np.argsort(times)
    counts = np.cumsum(sample.weights[events][order]) * sample.sampling.size
    pieces = int(np.clip(counts[-1:].sum() / EVENTS_PER_PIECE + 1e-6, 1, most))
    at = np.searchsorted(counts, counts[-1:].sum() * (np.arange(1, pieces) / pieces - 1e-9))
    cuts = np.unique(times[order][at])
    return cuts[(cuts > entry.min()) & (cuts < times.max(initial=0))]


@dataclass(frozen=True)
class Pieces:
    """Intervals of time, each within one stratum or, where that is -1, in all."""

    start: Array  # (J, 1), like the next two
    stop: Array
    stratum: Array
    late: Array  # (J,): whether it lies beyond the source's follow-up

    @classmethod
    def of(cls, source: Sample, target: Sample) -> "Pieces":
        """Cut the source's follow-up by its events, and what lies beyond by the target's."""
        if source.rows.y.max() > 1:
            one = np.ones((1, 1))
            return cls(-np.inf * one, np.inf * one, -one, np.zeros(1, dtype=bool))
        ours, theirs = _spells(source.rows), _spells(target.rows)
        strata = np.unique(ours[2])
        events = source.mean(source.rows.y) * source.sampling.size
        few = len(strata) <= min(MOST_STRATA, events / EVENTS_PER_PIECE)
        if not (few and np.isin(theirs[2], strata).all()):
            strata = np.array([-1])
        most = PIECES_BY_AGE if ours[0].any() else MOST_PIECES
        most = int(np.clip(PIECES_IN_ALL // len(strata), 1, most))
        pieces = []
        for stratum in strata:
            inside, beyond = ((times[2] == stratum) | (stratum < 0) for times in (ours, theirs))
            last = ours[1, inside].max()
            beyond &= theirs[1] > last
            ends = [-np.inf, *_cuts(source, inside, most)]
            if target.mean(target.rows.y * beyond) * target.sampling.size >= EVENTS_PER_PIECE / 2:
                ends += [last, *_cuts(target, beyond, most)]
            stops = [*ends[1:], np.inf]
            pieces += [(a, b, stratum, a >= last) for a, b in zip(ends, stops, strict=True)]
        start, stop, own, late = np.array(pieces).T
        return cls(start[:, None], stop[:, None], own[:, None], late > 0)

    def _in_stratum(self, stratum: Array, values: Array) -> Array:
        return values if self.stratum[0] < 0 else values * (self.stratum == stratum)

    def time_at_risk(self, rows: Rows) -> Array:
        """Each row's (J, n) time in each piece, times the exponential of a Cox model's offset."""
        entry, exit, stratum = _spells(rows)
        time = np.minimum(exit, self.stop)
        time -= np.maximum(entry, self.start)
        time = self._in_stratum(stratum, np.maximum(time, 0, out=time))
        has_offset = len(rows.times) and rows.offset is not None and rows.offset.any()
        return time * np.exp(rows.outcome[1]) if has_offset else time

    def counts(self, rows: Rows) -> Array:
        """Each row's (J, n) events in each piece."""
        _, exit, stratum = _spells(rows)
        return self._in_stratum(stratum, (self.start < exit) & (exit <= self.stop)) * rows.y

    def reach_late(self, rows: Rows) -> Array:
        """Whether each row is followed beyond the source."""
        return _spells(rows)[1] > self.start[self.late].min(initial=np.inf)


def _variance(mu: Array, dispersion: Array | float) -> Array:
    """The variance of a count over its mean."""
    return 1 + np.maximum(dispersion, 0) * mu + np.minimum(dispersion, 0)


def _dispersion_terms(y: Array, mu: Array, dispersion: Array | float) -> Array:
    ratio = _variance(mu, dispersion)
    return ((y - mu) ** 2 - mu * ratio) / ratio**2


def _fit_dispersion(y: Array, mu: Array, weights: Array) -> Array:
    """The (B, 1) moment estimate, by iterated weighted least squares."""
    excess = weights * ((y - mu) ** 2 - mu)
    under = excess.sum(axis=1, keepdims=True) / (weights * mu).sum(axis=1, keepdims=True)
    squares = weights * mu**2
    over = np.zeros_like(under)
    for step in range(200):
        precision = 1 / (1 + over * mu) ** 2
        update = np.maximum((excess * precision).sum(axis=1) / (squares * precision).sum(axis=1), 0)
        change = update[:, None] - over
        if not (np.abs(change) > 1e-9 * over).any():
            break
        over += change if step < 10 else change / 2
    return np.where(under > 0, over, np.maximum(under, -0.999))


@dataclass(frozen=True)
class RateModel:
    """A fitted model. Parameters run log rates, coefficients, and any dispersion."""

    pieces: Pieces
    known: Array  # takes (imputation, shared) to the columns that do not involve x
    log_rates: Array  # (B, J)
    beta: Array  # (B, k): of those columns, and then of (u_1 m, u_2 m, ...)
    dispersion: Array | None  # (B, 1)

    @classmethod
    def start(cls, source: Sample, target: Sample) -> "RateModel":
        """The model's layout, with rates alone."""
        rows = source.rows
        pieces = Pieces.of(source, target)
        # The baseline model's columns, and whatever else the regression's shared ones span.
        k = len(rows.imputation)
        both = np.vstack([rows.imputation, rows.shared])
        moments = gram(both, source.weights[None])[0]
        slopes = np.linalg.lstsq(moments[:k, :k], moments[:k, k:], rcond=1e-10)[0]
        values, vectors = np.linalg.eigh(moments[k:, k:] - moments[k:, :k] @ slopes)
        extra = vectors[:, values > 1e-6].T @ np.hstack([-slopes.T, np.eye(len(rows.shared))])
        known = np.vstack([np.eye(k, len(both))[1:], extra])
        rate = source.mean(rows.y) / source.mean(pieces.time_at_risk(rows)).sum()
        beta = np.zeros((1, len(known) + len(rows.u) * len(rows.modifiers)))
        has_counts = rows.y.max() > 1
        log_rates = np.full((1, len(pieces.late)), np.log(rate))
        return cls(pieces, known, log_rates, beta, np.zeros((1, 1)) if has_counts else None)

    @property
    def size(self) -> int:
        """The number of parameters."""
        return self.log_rates.shape[1] + self.beta.shape[1] + (self.dispersion is not None)

    def known_columns(self, rows: Rows) -> Array:
        """The columns that do not involve x."""
        if len(self.known) < len(rows.imputation):
            return rows.imputation[1:]
        return self.known @ np.vstack([rows.imputation, rows.shared])

    def _design(self, rows: Rows) -> Array:
        mixed = (rows.u[:, None] * rows.modifiers).reshape(-1, len(rows))
        return np.vstack([self.known_columns(rows), mixed])

    def expected(self, rows: Rows) -> Array:
        """The (B, n) baseline count L."""
        return np.exp(self.log_rates) @ self.pieces.time_at_risk(rows)

    def coefficients(self, rows: Rows) -> tuple[Array, Array]:
        """The (B, n) part of ``log mu`` that is free of x, and the (m, B, n) slopes in u."""
        k = len(self.known)
        base = self.beta[:, :k] @ self.known_columns(rows)
        base += np.log(np.maximum(self.expected(rows), 1e-200))
        slopes = self.beta[:, k:].reshape(len(base), -1, len(rows.modifiers)).transpose(1, 0, 2)
        return base, slopes if len(rows.modifiers) == 1 else slopes @ rows.modifiers

    def log_likelihood(self, y: Array, log_mu: Array, mu: Array, step: float = 0.0) -> Array:
        """The terms of the log likelihood that vary with mu. `step` is added to the dispersion."""
        result = y * log_mu
        if self.dispersion is None:
            result -= mu
            return result
        over = np.maximum(self.dispersion + step, 1e-100)
        result -= (y + 1 / over) * np.log1p(over * mu) if (over > 1e-100).any() else mu
        result /= 1 + np.minimum(self.dispersion + step, 0)
        return result

    def residual(self, y: Array, mu: Array) -> Array:
        """The derivative of the log likelihood in ``log mu``."""
        return y - mu if self.dispersion is None else (y - mu) / _variance(mu, self.dispersion)

    @property
    def dispersion_step(self) -> float:
        """A small change in the dispersion, away from zero."""
        assert self.dispersion is not None
        return float(np.copysign(1e-9, self.dispersion[0, 0]) + 1e-6 * self.dispersion[0, 0])

    def _poisson(self, rows: Rows, weights: Array) -> "_PoissonScore":
        early = ~self.pieces.late
        design = self._design(rows)
        counts = sum(
            weights[:, at] @ self.pieces.counts(rows[at])[early].T for at in chunks(len(rows))
        )
        totals = np.hstack([counts, (weights * rows.y) @ design.T])
        return _PoissonScore(self.pieces.time_at_risk(rows)[early], design, weights, totals)

    def refit(self, rows: Rows, weights: Array) -> "RateModel":
        """Fit to the source under (B, n) weights. The late pieces keep their rates."""
        early = ~self.pieces.late
        score = self._poisson(rows, weights)
        start = np.hstack([self.log_rates[:, early], self.beta]) + np.zeros((len(weights), 1))
        own, beta = np.split(find_root(score, start), [early.sum()], axis=1)
        log_rates = self.log_rates + np.zeros((len(weights), 1))
        log_rates[:, early] = own
        dispersion = None
        if self.dispersion is not None:
            mu = np.exp(own) @ score.time * np.exp(beta @ score.design)
            dispersion = _fit_dispersion(rows.y, mu, weights)
        return replace(self, log_rates=log_rates, beta=beta, dispersion=dispersion)

    def scores(self, rows: Rows, effect: Array) -> Array:
        """`effect` times the estimating functions of some source rows."""
        count = self.log_rates.shape[1]
        design = self._design(rows)
        expected = np.exp(self.log_rates.T) * self.pieces.time_at_risk(rows)
        expected *= np.exp(self.beta @ design)
        mu = expected.sum(axis=0)
        result = effect[:, :count] @ (self.pieces.counts(rows) - expected)
        result += (effect[:, count : count + len(design)] @ design) * (rows.y - mu)
        if self.dispersion is not None:
            result += effect[:, -1:] * _dispersion_terms(rows.y, mu, self.dispersion)
        return result

    def information(self, rows: Rows, weights: Array) -> Array:
        """Minus the derivative of their weighted sum, which is zero for the late pieces."""
        early = ~self.pieces.late
        score = self._poisson(rows, weights[None])
        fitted = np.flatnonzero(np.append(early, np.ones(self.beta.shape[1], dtype=bool)))
        result = np.zeros((self.size, self.size))
        params = np.hstack([self.log_rates[:, early], self.beta])
        result[np.ix_(fitted, fitted)] = score(params, True)[1][0]
        if (d := self.dispersion) is not None:
            mu = (self.expected(rows) * np.exp(self.beta @ score.design))[0]
            terms = _dispersion_terms(rows.y, mu, d)[0]
            by_mean = weights * (terms - _dispersion_terms(rows.y, mu * (1 + 1e-6), d)[0]) / 1e-6
            step = self.dispersion_step
            by_own = weights @ (terms - _dispersion_terms(rows.y, mu, d + step)[0]) / step
            result[-1] = [by_mean.sum(), *(score.design @ by_mean), by_own]
        return result


@dataclass(frozen=True)
class _PoissonScore:
    """The score in the log rates and the coefficients, whose likelihood is concave."""

    time: Array
    design: Array
    weights: Array
    totals: Array  # of the counts in each piece, and times each column

    def __call__(self, params: Array, differentiate: bool) -> tuple[Array, Array]:
        count = len(self.time)
        rates = np.exp(params[:, :count])
        ridge = RIDGE * self.totals[:, :count].sum(axis=1, keepdims=True)
        fitted = np.zeros(params.shape)
        matrix = np.zeros((*params.shape, params.shape[1]))
        for at in chunks(self.design.shape[1], len(params)):
            h, time = self.design[:, at], self.time[:, at]
            risk = self.weights[:, at] * np.exp(params[:, count:] @ h)
            mu = (rates @ time) * risk
            fitted += np.hstack([rates * (risk @ time.T), mu @ h.T])
            if differentiate:
                matrix[:, :count, count:] += rates[..., None] * gram(time, risk, h)
                matrix[:, count:, count:] += gram(h, mu)
        matrix[:, count:, :count] = matrix[:, :count, count:].transpose(0, 2, 1)
        diagonal = np.einsum("bjj->bj", matrix)
        diagonal[:, :count] = fitted[:, :count]
        diagonal[:, count:] += ridge
        # A piece without events is given a trace of one, for the same reason as the ridge.
        prior = np.hstack([ridge + 0 * rates, -ridge * params[:, count:]])
        return self.totals + prior - fitted, matrix
