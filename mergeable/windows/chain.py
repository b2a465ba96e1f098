"""Chain sampling: k independent uniform picks from the last rows."""

from typing import ClassVar

from mergeable.core.arrays import Array
from mergeable.windows.choices import chain_heads, chain_links
from mergeable.windows.planned import PlannedSampler


class ChainSample(PlannedSampler):
    """Picks `k` of the last `window` rows, each uniformly and independently, so with replacement.

    Each pick is a chain. It restarts at row t with probability 1 / min(t, window), and each of
    its rows has a successor among the next window - 1 rows, which takes over when that row
    expires. (With the usual next `window` rows, the picks are not uniform.) About 2k rows are
    held, whatever the window.

    `at=` takes distinct row numbers that count from 0 or 1. Parts that were given them merge in
    any order, if they share a seed or come from `spawn`; dask supplies the numbers itself. A pick
    that falls on a number that never came is left out.

    Args:
        k: The number of picks. Samples of unequal `k` merge to the smaller.
        window: A number of rows.
        seed: An integer for a repeatable sample, or None for a fresh one.

    >>> early, late = ChainSample(k=4, window=100).spawn(2)
    >>> rows = range(1000)
    >>> both = early.update(rows[:950], at=rows[:950]) + late.update(rows[950:], at=rows[950:])
    >>> len(both.sample()), min(both.sample()) >= 900
    (4, True)

    Babcock, Datar and Motwani, "Sampling from a moving window over streaming data", 2002.
    """

    _shrinks: ClassVar = {"k": min}

    def _plan(self, now: int, origin: int) -> tuple[Array, Array]:
        heads = chain_heads(self._key, self.k, self.window, now, origin)
        return heads, chain_links(self._key, heads, self.window, now)
