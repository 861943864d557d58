"""Pieces of time, within each of which a baseline rate is taken to be constant."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from atrl._core.arrays import Array
from atrl._core.rows import Rows

MOST_PIECES = 10  # in a stratum, within the source's follow-up and again beyond it
PIECES_BY_AGE = 40  # the same with delayed entry, where each row spans only a few of them
PIECES_IN_ALL = 80
EVENTS_PER_PIECE = 10
MOST_STRATA = 100


class Exposure(NamedTuple):
    """When rows were at risk of one kind of event, and how many they had."""

    entry: Array
    exit: Array
    stratum: Array
    y: Array
    factor: Array | None = None  # on the rate, from a Cox model's offset

    @classmethod
    def of(cls, rows: Rows, kind: int) -> "Exposure":
        """Without survival times, the exit is a Poisson model's person-time."""
        offset = rows.offset
        if not len(rows.times):
            time = np.ones(len(rows)) if offset is None else np.exp(offset)
            return cls(0 * time, time, 0 * time, rows.y)
        entry, exit, stratum = rows.times[:3]
        y = rows.times[3 + kind]
        factor = np.exp(offset) if offset is not None and offset.any() else None
        return cls(entry, np.where(y < 0, entry, exit), stratum, np.maximum(y, 0), factor)


def _cuts(exposure: Exposure, counts: Array, most: int) -> Array:
    """Times that divide some events about equally."""
    times = exposure.exit[counts > 0]
    order = np.argsort(times)
    running = np.cumsum(counts[counts > 0][order])
    pieces = int(np.clip(counts.sum() / EVENTS_PER_PIECE + 1e-6, 1, most))
    at = np.searchsorted(running, counts.sum() * (np.arange(1, pieces) / pieces - 1e-9))
    cuts = np.unique(times[order][at])
    return cuts[(cuts > exposure.entry.min()) & (cuts < times.max(initial=0))]


@dataclass(frozen=True)
class Pieces:
    """Intervals of time, each within one stratum or, where that is -1, in all."""

    start: Array  # (J, 1), like the next two
    stop: Array
    stratum: Array
    late: Array  # (J,): whether it lies beyond the source's follow-up

    @classmethod
    def of(cls, source: Exposure, ours: Array, target: Exposure, theirs: Array) -> "Pieces":
        """Cut the source's follow-up by its events, and what lies beyond by the target's.

        `ours` and `theirs` are how many people each row stands for.
        """
        if source.y.max() > 1:  # counts have no times
            one = np.ones((1, 1))
            return cls(-np.inf * one, np.inf * one, -one, np.zeros(1, dtype=bool))
        ours, theirs = ours * source.y, theirs * target.y
        strata = np.unique(source.stratum[source.exit > source.entry])
        few = 0 < len(strata) <= min(MOST_STRATA, ours.sum() / EVENTS_PER_PIECE)
        if not (few and np.isin(target.stratum, strata).all()):
            strata = np.array([-1])
        most = PIECES_BY_AGE if np.ptp(source.entry[source.y > 0]) else MOST_PIECES
        most = int(np.clip(PIECES_IN_ALL // len(strata), 1, most))
        pieces = []
        for stratum in strata:
            inside, beyond = ((own.stratum == stratum) | (stratum < 0) for own in (source, target))
            last = source.exit[inside].max()
            beyond &= target.exit > last
            ends = [-np.inf, *_cuts(source, ours * inside, most)]
            if theirs @ beyond >= EVENTS_PER_PIECE / 2 - 1e-6:
                ends += [last, *_cuts(target, theirs * beyond, most)]
            stops = [*ends[1:], np.inf]
            pieces += [(a, b, stratum, a >= last) for a, b in zip(ends, stops, strict=True)]
        start, stop, own, late = np.array(pieces).T
        return cls(start[:, None], stop[:, None], own[:, None], late > 0)

    def _in_stratum(self, stratum: Array, values: Array) -> Array:
        return values if self.stratum[0] < 0 else values * (self.stratum == stratum)

    def time_at_risk(self, exposure: Exposure) -> Array:
        """Each row's (J, n) time in each piece, times any factor on its rate."""
        time = np.minimum(exposure.exit, self.stop)
        time -= np.maximum(exposure.entry, self.start)
        time = self._in_stratum(exposure.stratum, np.maximum(time, 0, out=time))
        return time if exposure.factor is None else time * exposure.factor

    def counts(self, exposure: Exposure) -> Array:
        """Each row's (J, n) events in each piece."""
        inside = (self.start < exposure.exit) & (exposure.exit <= self.stop)
        return self._in_stratum(exposure.stratum, inside) * exposure.y
