"""Sums over risk sets, in time linear in the rows.

The distinct event times are numbered in order, stratum by stratum. A row is then at risk at
those from its `first` up to, but not including, its `stop`.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from atrl._core.arrays import Array


class FollowUp(NamedTuple):
    """When rows were at risk: after `entry`, if there is one, and up to `exit`."""

    entry: Array | None
    exit: Array
    stratum: Array
    people: Array | int = 1  # in each row

    def as_rows(self, events: Sequence[Array]) -> Array:
        """The entry, exit and stratum, and then each kind of event."""
        return np.array(
            [0 * self.exit if self.entry is None else self.entry, self.exit, self.stratum, *events]
        )


class Spans(NamedTuple):
    """Each row's range of event times. An event is at the last of its own."""

    first: Array
    stop: Array

    @classmethod
    def of(cls, times: FollowUp, event: Array) -> "Spans":
        """Place each row among the event times."""
        distinct = np.unique(times.exit[event > 0])
        start = times.stratum * (len(distinct) + 1)
        stop = start + np.searchsorted(distinct, times.exit, side="right")
        first = (
            start
            if times.entry is None
            else start + np.searchsorted(distinct, times.entry, side="right")
        )
        if times.stratum.any():  # keep only each stratum's own event times
            keys = np.unique(stop[event > 0])
            first, stop = (np.searchsorted(keys, ends, side="right") for ends in (first, stop))
        return cls(np.minimum(first, stop), stop)

    def at_exit(self, values: Array, size: int) -> Array:
        """Sum (..., n) values by the last event time of their rows, into (..., size)."""
        flat = values.reshape(-1, values.shape[-1])
        sums = np.empty((len(flat), size))
        for total, own in zip(sums, flat, strict=True):
            total[:] = np.bincount(self.stop, own, size + 1)[1:]
        return sums.reshape(*values.shape[:-1], size)

    def at_risk(self, values: Array, size: int) -> Array:
        """Sum (..., n) values over the rows at risk at each event time, into (..., size)."""
        changes = self.at_exit(values, size)
        if self.first.any():
            changes -= Spans(self.first, self.first).at_exit(values, size)
        # Adding up from the last time keeps the small, late risk sets accurate.
        return np.cumsum(changes[..., ::-1], axis=-1)[..., ::-1]

    def during(self, totals: Array) -> Array:
        """Sum a quantity over each row's event times, given its `running_totals`."""
        return totals.take(self.stop, -1) - totals.take(self.first, -1)

    def last(self, values: Array) -> Array:
        """Of (..., size) values, those at each row's last event time: its own, if it has one."""
        return values.take(np.maximum(self.stop - 1, 0), -1)


def running_totals(values: Array) -> Array:
    """Add up (..., size) values over the event times, starting from zero."""
    totals = np.zeros((*values.shape[:-1], values.shape[-1] + 1))
    np.cumsum(values, axis=-1, out=totals[..., 1:])
    return totals


def nelson_aalen(times: FollowUp, event: Array) -> Array:
    """The cumulative hazard of each row's stratum, over its own time at risk."""
    spans = Spans.of(times, event)
    size = spans.stop.max()
    people = np.ones(len(event)) * times.people
    hazard = spans.at_exit(event * people, size) / spans.at_risk(people, size)
    return spans.during(running_totals(hazard))
