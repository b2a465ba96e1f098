"""A summary of ranks that is finest at both ends, with bounds that always hold."""

from typing import Literal, NamedTuple

import numpy as np

from mergeable.core.arrays import Array
from mergeable.sequences.kernels import needed_ranks


class Ranks(NamedTuple):
    """Some of `n` values, ascending, with the smallest and the largest among them.

    At least `through[i]` values are at or below `values[i]`, and at most `before[i]` are below it.
    """

    n: int
    values: Array
    through: Array
    before: Array

    @classmethod
    def exact(cls, ascending: Array) -> "Ranks":
        firsts = np.flatnonzero(np.append(True, ascending[1:] != ascending[:-1])[: len(ascending)])
        return cls(len(ascending), ascending[firsts], np.append(firsts, len(ascending))[1:], firsts)

    def fewest(self, points: Array, side: Literal["left", "right"]) -> Array:
        """At least this many values are below each point ("left"), or at or below it ("right")."""
        return np.append(0, self.through)[self.values.searchsorted(points, side)]

    def most_below(self, points: Array) -> Array:
        return np.append(self.before, self.n)[self.values.searchsorted(points)]

    def join(self, other: "Ranks") -> "Ranks":
        both = np.sort(np.concatenate([self.values, other.values]), kind="stable")
        values = Ranks.exact(both).values
        through = self.fewest(values, "right") + other.fewest(values, "right")
        before = self.most_below(values) + other.most_below(values)
        return Ranks(self.n + other.n, values, through, before)

    def pairs_above(self, other: "Ranks") -> tuple[int, int]:
        """Bounds on the pairs of one value here and one there in which this one is the larger.

        A value that was dropped counts as the held one below it, and then as the one above it.
        """
        exact = np.int64 if self.n * other.n < 2**63 else object
        as_low = np.diff(self.before, append=self.n).astype(exact)
        as_high = np.diff(self.through, prepend=0).astype(exact)
        lower = as_low @ other.fewest(self.values, "left").astype(exact)
        return int(lower), int(as_high @ other.most_below(self.values).astype(exact))

    def thinned(self, size: int, beyond: int) -> "Ranks":
        """If there are more values than `beyond`, at most `size` of them. They are chosen so that a
        rank's doubt is about as small a share of its distance from the nearer end as it can be.
        """
        if len(self.values) <= beyond:
            return self
        share = 4 / size
        while len(kept := needed_ranks(self.through, self.before, self.n, share)) > size:
            share *= min(max(len(kept) / size, 1.1), 1.5)
        return Ranks(self.n, self.values[kept], self.through[kept], self.before[kept])
