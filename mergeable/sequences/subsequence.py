"""The length of the longest increasing subsequence."""

from typing import Any, Self

import numpy as np

from mergeable.codec.fields import Fields
from mergeable.core import checks
from mergeable.core.arrays import Array, is_increasing
from mergeable.core.interval import Interval, estimated
from mergeable.core.turns import in_turn
from mergeable.ingest.blocks import Block
from mergeable.ingest.ordinals import Scale
from mergeable.protocol.ordered import OfOrdinals
from mergeable.sequences.kernels import Patience


class IncreasingSubsequence(OfOrdinals):
    """The length of the longest strictly increasing subsequence, within a factor 1 + `epsilon`.

    Patience sorting keeps, for every length, the smallest value that ends such a subsequence. This
    keeps at most 3 sqrt(n / epsilon) of those, evenly spread, and beside each what dropping the
    others may have cost it. Only if a long rise is followed by many times as many values all over
    its range does it keep more, by a factor that grows as the logarithm of that ratio. The estimate
    is the length of a real subsequence, and is exact while that is short, as it is in shuffled
    data. It is sequential: parts cannot be merged.

    Args:
        epsilon: The relative error, which always holds.

    >>> IncreasingSubsequence().update([3, 1, 4, 1, 5, 9, 2, 6]).estimate()
    4

    Gopalan, Jayram, Krauthgamer and Kumar, "Estimating the sortedness of a data stream", 2007.
    """

    _format = 2
    _merges = "sequential"

    def __init__(self, epsilon: float = 0.1) -> None:
        self.epsilon = checks.fraction("epsilon", epsilon)
        self._hold(np.zeros((0, 3), np.int64))
        self._limit = 64  # The piles are thinned when they are this many.

    @classmethod
    def from_error(cls, epsilon: float, delta: float = 0.0) -> Self:
        """The same as the constructor. It never fails, whatever `delta`."""
        checks.fraction("delta", delta, closed=True)
        return cls(epsilon)

    def _fold(self, block: Block) -> None:
        values = self._codes(block)
        patience = Patience(self._piles(), self._limit, self.epsilon)
        patience.deal(values, self._n)
        self._hold(patience.rows())
        self._limit = patience.limit

    def _piles(self) -> Array:
        """A row for each pile: its end, its length and its loss. All three ascend."""
        return np.column_stack([self._ends, self._lengths, np.repeat(self._losses, self._repeats)])

    def _hold(self, piles: Array) -> None:
        """Few losses differ, so each is held once, with the number of piles that have it."""
        ends, lengths, losses = piles.T
        self._ends = ends.copy()
        self._lengths = lengths.copy()
        self._losses, self._repeats = np.unique(losses, return_counts=True)

    def _loss(self) -> int:
        return int(self._losses.max(initial=0))

    def _held(self) -> Array:
        return self._ends

    def _convert(self, wider: Scale) -> None:
        self._ends = ends = self._scale.convert(self._ends, wider)
        # Of the piles whose ends were rounded to one value, the longest stays.
        self._hold(self._piles()[np.append(ends[1:] != ends[:-1], True)[: len(ends)]])

    @in_turn
    def estimate(self) -> int:
        """The length of an increasing subsequence, at least 1 / (1 + epsilon) of the longest."""
        return int(self._lengths[-1]) if len(self._lengths) else 0

    @in_turn
    def bounds(self, confidence: float = 0.95) -> Interval:
        """Bounds on the longest length. They always hold, whatever the `confidence`."""
        checks.fraction("confidence", confidence, closed=True)
        return Interval(self.estimate(), min(self.estimate() + self._loss(), self._n))

    def _agrees(self, other: Self) -> bool:
        return self.bounds() == other.bounds()

    def _headline(self) -> str:
        return f"length {'at least ' if self._loss() else ''}{self.estimate():,}"

    def _summary(self) -> dict[str, Any]:
        return {"length": estimated(self.estimate(), self.bounds())}

    def _dump(self) -> dict[str, Any]:
        ends, lengths, losses = self._piles().T
        piles = {"ends": ends, "lengths": lengths, "losses": losses}
        return super()._dump() | piles | {"limit": self._limit, "loss": self._loss()}

    def _load(self, state: Fields) -> None:
        ends = state.array("ends", np.int64)
        lengths = state.array("lengths", np.int64, len(ends))
        loss = state.integer("loss")
        losses = np.full(len(ends), loss)
        if state.has("losses"):
            losses = state.array("losses", np.int64, len(ends))
        self._hold(np.column_stack([ends, lengths, losses]))
        self._limit = state.integer("limit", len(ends) + 1)
        state.require(is_increasing(ends) and is_increasing(np.append(0, lengths)), "not ascending")
        state.require(bool(self._n) <= self.estimate() <= self._n, "a length is out of range")
        ascending = (np.diff(losses, prepend=0) >= 0).all() and (losses >= 0).all()
        affordable = self._loss() == loss <= self.epsilon * self.estimate()
        state.require(ascending and affordable, "a loss is out of range")
        super()._load(state)
