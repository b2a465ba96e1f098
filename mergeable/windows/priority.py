"""Priority sampling: a uniform sample of a sliding window."""

from typing import Any, ClassVar

import numpy as np

from mergeable.core.arrays import Array, frozen
from mergeable.core.heap import heap_push, heap_replace
from mergeable.core.jit import kernel, u64
from mergeable.windows.ranked import RankedSampler


class PrioritySample(RankedSampler):
    """Samples `k` rows of a sliding window, uniformly and without replacement.

    The sample has exactly min(k, rows in the window) rows. Each row gets a random rank, and is
    held until it expires or k rows that last at least as long outrank it: k (1 + ln(rows in the
    window / k)) rows are held on average. Times may come in any order and may tie. This is the
    window sampler to choose. Parts that will be merged come from `spawn`.

    Args:
        k: The size of the sample. Samples of unequal `k` merge to the smaller.
        window: A number of rows or of the times' own units, or a duration such as "1h".
        seed: An integer for a repeatable sample, or None for a fresh one.
        max_leap: How far one step may move the clock. A row further ahead is skipped.

    >>> recent = PrioritySample(k=5, window=10).update(["a", "b", "c"], at=[5, 0, 10])
    >>> sorted(recent.sample()), recent.sample(now=21)
    (['a', 'c'], [])

    Babcock, Datar and Motwani, "Sampling from a moving window over streaming data", 2002.
    """

    _rows_only = False
    _shrinks: ClassVar = {"k": min}

    def __init__(
        self, k: int = 100, window: Any = 10_000, seed: int | None = None, *, max_leap: Any = None
    ) -> None:
        super().__init__(k, window, seed, max_leap)

    def _candidates(self, times: Array) -> tuple[Array, Array]:
        ranks = self._draw(len(times))
        places = self._worth_holding(times, ranks)
        return places, ranks[places]

    def _worth_holding(self, times: Array, ranks: Array) -> Array:
        room, places = min(self.k, len(times)), np.empty(len(times), np.int64)
        heap = np.empty(room, u64), np.empty(room, np.int64)
        return places[
            _sweep(frozen(times), ranks, self._clock.cutoff(self._window), heap, places) :
        ]


@kernel
def _sweep(times: Array, ranks: Array, cutoff: int, heap: Any, places: Array) -> int:
    """List, at the end of `places`, the rows that k later ones do not outrank.

    Exact for ascending times. In any other order, a row that is in doubt is listed too.
    """
    lowest, holders = heap
    size, first, earliest = 0, len(places), 2**63 - 1
    for i in range(len(times) - 1, -1, -1):
        time, rank = times[u64(i)], ranks[u64(i)]
        if time <= cutoff:
            continue
        if size < len(lowest):
            heap_push(lowest, holders, size, rank, i)
            size, earliest = size + 1, min(earliest, time)
        elif rank < lowest[0]:
            heap_replace(lowest, holders, size, rank, i)
            earliest = min(earliest, time)
        elif time <= earliest:
            continue
        first -= 1
        places[first] = i
    return first
