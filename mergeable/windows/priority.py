"""Priority sampling: a uniform sample of a sliding window."""

from typing import ClassVar

from mergeable.core.arrays import Array
from mergeable.windows.choices import not_outranked
from mergeable.windows.ranked import RankedSampler
from mergeable.windows.spans import Length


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
        self,
        k: int = 100,
        window: Length = 10_000,
        seed: int | None = None,
        *,
        max_leap: Length | None = None,
    ) -> None:
        super().__init__(k, window, seed, max_leap)

    def _candidates(self, times: Array) -> tuple[Array, Array]:
        ranks = self._draw(len(times))
        places = self._worth_holding(times, ranks)
        return places, ranks[places]

    def _worth_holding(self, times: Array, ranks: Array) -> Array:
        return not_outranked(times, ranks, self._clock.cutoff(self._window), self.k)
