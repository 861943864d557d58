"""Outliers so extreme in one column that the moments disclose their other values.

The file fixes the sum of u**3 * v, for a centred column u and any column v. If a few people
hold nearly all of u**3, that sum is their own v. The other rows blur it by the root of their
sum of u**6, in standard deviations of v. An indicator of a few people has no blur at all.
The sum of w**2 * v is fixed too, so a sampling weight w acts as an uncentred u = w**(2/3).
"""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from atrl._core.arrays import Array
from atrl._core.frequencies import mean_and_sd
from atrl._moments.target_moments import Key

BLUR = 0.01  # less than this, in standard deviations, gives a value away
SPARE = 20  # values at each end, beyond those of the people in question
WEIGHTS: Key = (("sampling weights", 0),)


@dataclass(frozen=True)
class Tails:
    """A column's values at both ends, and the count, mean and sum of squares of the rest."""

    ends: Array
    count: int = 0
    mean: float = 0.0
    squares: float = 0.0

    @classmethod
    def of(cls, values: Array, kept: int, people: Array | None = None) -> "Tails":
        """Keep that many people's values at each end."""
        if people is not None and people.sum() > len(people):
            order = np.argsort(values)
            values, people, last = values[order], people[order], np.cumsum(people[order])
            edges = kept, max(last[-1] - kept, kept)
            inner = last.clip(*edges) - (last - people).clip(*edges)
            count = int(inner.sum())
            mean, sd = mean_and_sd(values, inner) if count else np.zeros(2)
            return cls(np.repeat(values, people - inner), count, float(mean), float(count * sd**2))
        if len(values) <= 2 * kept:
            return cls(values.copy())
        values = np.sort(values)
        middle = values[kept:-kept]
        ends = np.concatenate([values[:kept], values[-kept:]])
        return cls(ends, len(middle), middle.mean(), middle.var() * len(middle))

    @classmethod
    def zeros(cls, rows: int, kept: int) -> "Tails":
        """Stand in for a level that a chunk lacks."""
        return cls(np.zeros(min(rows, 2 * kept)), max(rows - 2 * kept, 0))

    @classmethod
    def pooled(cls, parts: Sequence["Tails"], kept: int) -> "Tails":
        """Add chunks up."""
        outer = cls.of(np.concatenate([part.ends for part in parts]), kept)
        counts, means, squares = np.array([(p.count, p.mean, p.squares) for p in [outer, *parts]]).T
        mean = counts @ means / max(counts.sum(), 1)
        spread = squares.sum() + counts @ (means - mean) ** 2
        return cls(outer.ends, int(counts.sum()), mean, spread)

    def discloses(self, least: int, centred: bool) -> bool:
        """Whether fewer than `least` people dominate the column's third moment."""
        centre = self.mean if self.count else np.median(self.ends)
        distance = np.sort(np.abs(self.ends - centred * centre))
        if not distance.any():
            return False
        sixth = (distance / distance[-1]) ** 6
        variance = self.squares / max(self.count, 1) / distance[-1] ** 2
        between = 15 * self.count * variance**3  # as if those rows were normal
        between += 0 if centred else self.count * (self.mean / distance[-1]) ** 6
        others = between + np.cumsum(sixth)[:-1]
        few = min(least - 1, (len(self.ends) + self.count) // 2)
        return bool((others < BLUR**2 * sixth[1:])[len(others) - few :].any())


@dataclass(frozen=True)
class Extremes:
    """The tails of every column. They are never saved."""

    tails: dict[Key, Tails]
    rows: int
    gaps: Counter[str]  # the rows in which a factor has no value, which do not count
    kept: int

    @classmethod
    def of(
        cls,
        blocks: Sequence[tuple[list[Key], Array]],
        gaps: Mapping[str, Array],
        weights: Array | None,
        people: Array,
        least: int,
    ) -> "Extremes":
        """Look at one chunk's columns."""
        kept = least + SPARE
        tails = {} if weights is None else {WEIGHTS: Tails.of(weights ** (2 / 3), kept, people)}
        for keys, matrix in blocks:
            for key, column in zip(keys, matrix, strict=True):
                known = ~gaps[key[0][0]] if key[0][0] in gaps else slice(None)
                tails[key] = Tails.of(column[known], kept, people[known])
        counts = Counter({code: int(rows @ people) for code, rows in gaps.items()})
        return cls(tails, int(people.sum()), counts, kept)

    def _tails(self, key: Key) -> Tails:
        return self.tails.get(key) or Tails.zeros(self.rows - self.gaps[key[0][0]], self.kept)

    @classmethod
    def pooled(cls, parts: Sequence["Extremes"]) -> "Extremes":
        """Add chunks up."""
        kept = parts[0].kept
        keys = dict.fromkeys(key for part in parts for key in part.tails)
        tails = {key: Tails.pooled([part._tails(key) for part in parts], kept) for key in keys}
        gaps = sum((part.gaps for part in parts), Counter[str]())
        return cls(tails, sum(part.rows for part in parts), gaps, kept)

    def revealing(self, least: int) -> list[str]:
        """The terms in which fewer than `least` people are extreme outliers."""
        keys = (key for key, tails in self.tails.items() if tails.discloses(least, key != WEIGHTS))
        return list(dict.fromkeys(":".join(code for code, _ in key) for key in keys))
