"""The length of the longest increasing subsequence."""

import math
from typing import Any, NamedTuple, Self

import numpy as np

from mergeable.codec.fields import Fields
from mergeable.core import checks
from mergeable.core.arrays import Array, is_increasing
from mergeable.core.interval import Interval, estimated
from mergeable.core.jit import inline, kernel, u64
from mergeable.core.turns import in_turn
from mergeable.ingest.blocks import Block
from mergeable.ingest.ordinals import Scale
from mergeable.protocol.ordered import OfOrdinals

_END, _LENGTH, _LOSS = range(3)
_PAGE = 128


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
        self._limit = 64  # how many there may be before they are thinned

    @classmethod
    def from_error(cls, epsilon: float, delta: float = 0.0) -> Self:
        """The same as the constructor. It never fails, whatever `delta`."""
        checks.fraction("delta", delta, closed=True)
        return cls(epsilon)

    def _fold(self, block: Block) -> None:
        values, done = self._codes(block), 0
        piles = self._piles()
        while done < len(values):
            room = self._limit - len(piles)
            pages = _Pages.of(piles, min(room, len(values) - done))
            count, done = _deal(pages, room, values, done)
            if len(piles := pages.piles(count)) == self._limit:
                piles = self._thinned(piles, self._n + done)
        self._hold(piles)

    def _thinned(self, piles: Array, n: int) -> Array:
        """Keep the longest, and the first of every `gap` lengths. That costs at most gap - 1."""
        _, lengths, losses = piles.T
        budget = self.epsilon * int(lengths[-1])
        left = int(budget) - int(losses[-1])
        # Once half of the budget is spent, thinning gets gentler, so that it never runs out.
        size = int(1.5 * math.sqrt(n / self.epsilon) * max(1, budget / (2 * left + 1)))
        if len(piles) > size:
            gap = min(math.ceil(lengths[-1] / size), left + 1)
            kept = np.diff((lengths - 1) // gap, prepend=-1) > 0
            kept[-1] = True
            longest = np.maximum.reduceat(lengths + losses, np.flatnonzero(kept))
            piles = piles[kept]
            piles[:, _LOSS] = np.maximum.accumulate(longest - piles[:, _LENGTH])
        self._limit = min(max(2 * size, len(piles) * 5 // 4 + 1), 2**62)
        return piles

    def _piles(self) -> Array:
        """A row for each pile: its end, its length and its loss. All three ascend."""
        return np.column_stack([self._ends, self._lengths, np.repeat(self._losses, self._repeats)])

    def _hold(self, piles: Array) -> None:
        self._ends, self._lengths = piles[:, _END].copy(), piles[:, _LENGTH].copy()
        self._losses, self._repeats = np.unique(piles[:, _LOSS], return_counts=True)  # they are few

    def _loss(self) -> int:
        return int(self._losses.max(initial=0))

    def _held(self) -> Array:
        return self._ends

    def _convert(self, wider: Scale) -> None:
        piles = self._piles()
        piles[:, _END] = ends = self._scale.convert(self._ends, wider)
        self._hold(piles[np.append(ends[1:] != ends[:-1], True)[: len(ends)]])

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
        lengths, loss = state.array("lengths", np.int64, len(ends)), state.integer("loss")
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


class _Pages(NamedTuple):
    """The piles in short runs with room to spare, so that an insertion moves only a few."""

    rows: Array  # by page, then field, then place
    sizes: Array  # by page
    order: Array  # the pages, by ascending end
    firsts: Array  # the first end of each page, in that order
    used: int

    @classmethod
    def of(cls, piles: Array, more: int) -> "_Pages":
        half = _PAGE // 2
        count = max(-(-len(piles) // half), 1)
        room = count + more // half + 1
        rows, sizes = np.zeros((room, 3, _PAGE), np.int64), np.zeros(room, np.int64)
        page, place = np.divmod(np.arange(len(piles)), half)
        rows[page, :, place], sizes[:count] = piles, np.bincount(page, minlength=count)
        return cls(rows, sizes, np.arange(room), rows[:, _END, 0].copy(), count)

    def piles(self, count: int) -> Array:
        order = self.order[:count]
        return self.rows[order].transpose(0, 2, 1)[np.arange(_PAGE) < self.sizes[order, None]]


@kernel
def _deal(pages: _Pages, room: int, values: Array, start: int) -> tuple[int, int]:
    """Take in values until `room` piles are new. Returns the pages' count, and where it stopped."""
    rows, sizes, order, firsts, count = pages
    for i in range(start, len(values)):
        value = values[i]
        rank = max(_count_below(firsts, count, value) - 1, 0)
        page = order[rank]
        place = _count_below(rows[page, _END], sizes[page], value)
        length = rows[page, _LENGTH, place - 1] + 1 if place else 1
        loss = rows[page, _LOSS, place - 1] if place else 0
        after, at = (rank + 1, 0) if place == sizes[page] and rank + 1 < count else (rank, place)
        if at < sizes[order[after]]:  # the first pile whose end is not below the value
            pile = rows[order[after]]
            if pile[_LENGTH, at] == length or pile[_END, at] == value:
                pile[_END, at], firsts[after] = value, value if at == 0 else firsts[after]
                continue
        for field in range(3):
            run = rows[page, field]
            for j in range(sizes[page], place, -1):
                run[u64(j)] = run[u64(j - 1)]
        rows[page, _END, place], rows[page, _LENGTH, place] = value, length
        rows[page, _LOSS, place], firsts[rank] = loss, rows[page, _END, 0]
        sizes[page] += 1
        if sizes[page] == _PAGE:
            _split(pages, count, rank)
            count += 1
        room -= 1
        if not room:
            return count, i + 1
    return count, len(values)


@inline
def _count_below(ascending: Array, size: int, value: int) -> int:
    if size and value > ascending[size - 1]:
        return size
    place = 0
    while size:
        half = size >> 1
        place += (size - half) * (ascending[u64(place + half)] < value)
        size = half
    return place


@inline
def _split(pages: _Pages, count: int, rank: int) -> None:
    """Move the upper half of a full page to a new one."""
    rows, sizes, order, firsts, _ = pages
    page, half = order[rank], _PAGE // 2
    for field in range(3):
        for j in range(half):
            rows[count, field, j] = rows[page, field, half + j]
    sizes[page] = sizes[count] = half
    for j in range(count, rank + 1, -1):
        order[j], firsts[j] = order[j - 1], firsts[j - 1]
    order[rank + 1], firsts[rank + 1] = count, rows[count, _END, 0]
