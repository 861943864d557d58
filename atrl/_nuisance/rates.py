"""A regression of counts or events, with a baseline rate that is constant in pieces of time.

A row's expected count is ``mu = L exp(eta)``, where L sums each piece's rate times the row's time
in it. Events over person-time are taken as survival times, since a real cohort's rate is seldom
constant. Counts have one piece, and the time is their exposure.

Counts have a dispersion d. Where it is positive they are negative binomial, with variance
``mu (1 + d mu)``. Where it is negative their variance is ``mu (1 + d)``, and Poisson's
quasi-likelihood is used.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from atrl._core.arrays import Array, chunks, gram
from atrl._core.newton import find_root
from atrl._core.rows import Rows
from atrl._nuisance.pieces import Exposure, Pieces

# A ridge this slight changes no estimate that exists. It leaves a solution where a level has no
# events, or where columns repeat the strata.
RIDGE = 1e-5


def _variance(mu: Array, dispersion: Array | float) -> Array:
    """The variance of a count over its mean."""
    return np.maximum(dispersion, 0) * mu + (1 + np.minimum(dispersion, 0))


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

    kind: int  # of event, among those in `Rows.times`
    pieces: Pieces
    known: Array  # takes (imputation, shared) to the columns that do not involve x
    log_rates: Array  # (B, J)
    beta: Array  # (B, k): of those columns, and then of (u_1 m, u_2 m, ...)
    dispersion: Array | None  # (B, 1)

    @classmethod
    def starts(
        cls, source: tuple[Rows, Array], target: tuple[Rows, Array]
    ) -> Iterator["RateModel"]:
        """A model with rates alone for each kind of event. Rows come with their people."""
        rows, people = source
        # The baseline model's columns, and whatever else the regression's shared ones span.
        k = len(rows.imputation)
        both = np.vstack([rows.imputation, rows.shared])
        moments = gram(both, people[None] / people.sum())[0]
        slopes = np.linalg.lstsq(moments[:k, :k], moments[:k, k:], rcond=1e-10)[0]
        values, vectors = np.linalg.eigh(moments[k:, k:] - moments[k:, :k] @ slopes)
        extra = vectors[:, values > 1e-6].T @ np.hstack([-slopes.T, np.eye(len(rows.shared))])
        known = np.vstack([np.eye(k, len(both))[1:], extra])
        beta = np.zeros((1, len(known) + len(rows.u) * len(rows.modifiers)))
        for kind in range(max(len(rows.times) - 3, 1)):
            ours = Exposure.of(rows, kind)
            if not ours.y.any():  # a part of the source may have none of a second kind
                if not kind:
                    return
                continue
            pieces = Pieces.of(ours, people, Exposure.of(target[0], kind), target[1])
            rate = people @ ours.y / (pieces.time_at_risk(ours) @ people).sum()
            log_rates = np.full((1, len(pieces.late)), np.log(rate))
            dispersion = np.zeros((1, 1)) if ours.y.max() > 1 else None
            yield cls(kind, pieces, known, log_rates, beta, dispersion)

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

    def exposure(self, rows: Rows) -> Exposure:
        """The rows' time at risk of this kind of event."""
        return Exposure.of(rows, self.kind)

    def expected(self, exposure: Exposure) -> Array:
        """The (B, n) baseline count L."""
        return np.exp(self.log_rates) @ self.pieces.time_at_risk(exposure)

    def shares(self, exposure: Exposure) -> Array:
        """Each piece's (J, n) share of the baseline count."""
        each = np.exp(self.log_rates.T) * self.pieces.time_at_risk(exposure)
        return each / np.maximum(each.sum(axis=0), 1e-200)

    def with_late_rates(self, late: Array) -> "RateModel":
        """The model with other log rates in the pieces beyond the source's follow-up."""
        log_rates = self.log_rates.copy()
        log_rates[:, self.pieces.late] = late
        return replace(self, log_rates=log_rates)

    def coefficients(self, rows: Rows, exposure: Exposure) -> tuple[Array, Array]:
        """The (B, n) part of ``log mu`` that is free of x, and the (m, B, n) slopes in u."""
        k = len(self.known)
        base = self.beta[:, :k] @ self.known_columns(rows)
        base += np.log(np.maximum(self.expected(exposure), 1e-200))
        slopes = self.beta[:, k:].reshape(len(base), -1, len(rows.modifiers)).transpose(1, 0, 2)
        return base, slopes if len(rows.modifiers) == 1 else slopes @ rows.modifiers

    def log_likelihood(self, y: Array, log_mu: Array, mu: Array) -> Array:
        """The terms of the log likelihood that vary with mu."""
        result = y * log_mu
        if self.dispersion is None:
            result -= mu
            return result
        over = np.maximum(self.dispersion, 1e-100)
        result -= (y + 1 / over) * np.log1p(over * mu) if (over > 1e-100).any() else mu
        if (self.dispersion < 0).any():
            result *= 1 / (1 + np.minimum(self.dispersion, 0))
        return result

    def dispersion_score(self, y: Array, log_mu: Array, mu: Array) -> Array:
        """The derivative of the log likelihood in the dispersion."""
        assert self.dispersion is not None
        d = self.dispersion.item()
        if d <= 0:
            return (mu - y * log_mu) / (1 + d) ** 2
        return (np.log1p(d * mu) / d - (1 + y * d) * mu / (1 + d * mu)) / d

    def residual(self, y: Array, mu: Array) -> Array:
        """The derivative of the log likelihood in ``log mu``."""
        return y - mu if self.dispersion is None else (y - mu) / _variance(mu, self.dispersion)

    def _poisson(self, rows: Rows, weights: Array) -> "_PoissonScore":
        early = ~self.pieces.late
        design, exposure = self._design(rows), self.exposure(rows)
        totals = [
            weights @ self.pieces.counts(exposure)[early].T,
            (weights * exposure.y) @ design.T,
        ]
        time = self.pieces.time_at_risk(exposure)[early]
        return _PoissonScore(time, design, weights, np.hstack(totals))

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
        design, exposure = self._design(rows), self.exposure(rows)
        expected = np.exp(self.log_rates.T) * self.pieces.time_at_risk(exposure)
        expected *= np.exp(self.beta @ design)
        mu = expected.sum(axis=0)
        result = effect[:, :count] @ (self.pieces.counts(exposure) - expected)
        result += (effect[:, count : count + len(design)] @ design) * (exposure.y - mu)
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
            mu = (self.expected(self.exposure(rows)) * np.exp(self.beta @ score.design))[0]
            terms = _dispersion_terms(rows.y, mu, d)[0]
            by_mean = weights * (terms - _dispersion_terms(rows.y, mu * (1 + 1e-6), d)[0]) / 1e-6
            step = np.copysign(1e-9, d.item()) + 1e-6 * d.item()  # away from zero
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
