"""Counting inversions: how far a sequence is from sorted."""

import math
from typing import Any, ClassVar, Self

import numpy as np

from mergeable.codec.fields import Fields
from mergeable.core import checks
from mergeable.core.arrays import Array, is_increasing
from mergeable.core.interval import Interval, estimated
from mergeable.core.turns import in_turn
from mergeable.ingest.blocks import Block
from mergeable.ingest.ordinals import Scale
from mergeable.protocol.ordered import OfOrdinals
from mergeable.sequences.kernels import sort_and_count
from mergeable.sequences.ranks import Ranks


class Inversions(OfOrdinals):
    """Counts the pairs i < j with x[i] > x[j], in a sequence of numbers or times.

    Within a block they are counted exactly. Pairs across blocks or merged parts come from summaries
    of at most 2k values, which are finest at both ends, so the error is a small share of the count
    even when the sequence is nearly sorted. It is exact up to 2k distinct values, and its bounds
    always hold. `a.merge(b)` means that b's values came after a's.

    Args:
        k: The summary's size. The bounds are about 10 ln(n) / k of the count apart, and a little
            more after deep merges; the estimate is usually far closer. A merge keeps the smaller.

    >>> (Inversions().update([3, 1]) + Inversions().update([2, 3])).estimate()
    2

    Gupta and Zane, "Counting inversions in lists", 2003.
    """

    _merges = "ordered"
    _shrinks: ClassVar = {"k": min}

    def __init__(self, k: int = 2048) -> None:
        self.k = checks.integer("k", k, 16, 2**24)
        self._ranks = Ranks.exact(np.zeros(0, np.int64))
        self._lower = self._upper = 0

    def _fold(self, block: Block) -> None:
        ascending, inside = sort_and_count(self._codes(block))
        self._append(Ranks.exact(ascending), inside, inside)

    def _merge(self, other: Self) -> None:
        other = self._aligned(other)
        self._append(other._ranks, other._lower, other._upper)

    def _append(self, later: Ranks, lower: int, upper: int) -> None:
        """Take in later values, which have from `lower` to `upper` inversions among themselves."""
        fewest, most = self._ranks.pairs_above(later)
        self._lower += lower + fewest
        self._upper += upper + most
        joined = self._ranks.join(later.thinned(16 * self.k, beyond=16 * self.k))
        self._ranks = joined.thinned(self.k, beyond=2 * self.k)

    def _shrink_to(self, model: Self) -> None:
        super()._shrink_to(model)
        self._ranks = self._ranks.thinned(self.k, beyond=2 * self.k)

    def _held(self) -> Array:
        return self._ranks.values

    def _convert(self, wider: Scale) -> None:
        rounded = self._ranks._replace(values=self._scale.convert(self._ranks.values, wider))
        self._ranks = rounded.join(Ranks.exact(np.zeros(0, np.int64)))  # A join unites any ties.

    @property
    @in_turn
    def nbytes(self) -> int:
        return 3 * self._ranks.values.nbytes + 64

    @in_turn
    def estimate(self) -> int:
        """The number of inversions."""
        return sum(self.bounds()) // 2

    @in_turn
    def bounds(self, confidence: float = 0.95) -> Interval:
        """Bounds on the number of inversions. They always hold, whatever the `confidence`."""
        checks.fraction("confidence", confidence, closed=True)
        return Interval(self._lower, max(min(self._upper, math.comb(self._n, 2)), self._lower))

    def _agrees(self, other: Self) -> bool:
        return self._lower <= other._upper and other._lower <= self._upper

    def _headline(self) -> str:
        about = "about " if self._lower < self._upper else ""
        return f"{about}{self.estimate():,} inversions"

    def _summary(self) -> dict[str, Any]:
        return {"inversions": estimated(self.estimate(), self.bounds())}

    def _dump(self) -> dict[str, Any]:
        return super()._dump() | {
            "lower": self._lower.to_bytes(16, "little"),
            "upper": self._upper.to_bytes(16, "little"),
            "values": self._ranks.values,
            "through": self._ranks.through,
            "before": self._ranks.before,
        }

    def _load(self, state: Fields) -> None:
        self._lower = int.from_bytes(state.get("lower", bytes), "little")
        self._upper = int.from_bytes(state.get("upper", bytes), "little")
        state.require(self._lower <= self._upper <= self._n**2 // 2, "the bounds are out of range")
        values = state.array("values", np.int64)
        through = state.array("through", np.int64, len(values))
        before = state.array("before", np.int64, len(values))
        state.require(bool(self._n) <= len(values) <= min(2 * self.k, self._n), "a wrong size")
        state.require(is_increasing(values), "the values are not ascending")
        for ranks in (np.append(0, through), np.append(before, self._n)):
            ascending = (ranks[1:] >= ranks[:-1]).all()
            state.require(ascending and ranks[0] == 0 and ranks[-1] == self._n, "bad ranks")
        state.require((through[:-1] <= before[1:]).all(), "bad ranks")
        self._ranks = Ranks(self._n, values, through, before)
        super()._load(state)
