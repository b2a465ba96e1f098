"""Chain sampling: k independent uniform picks from the last rows."""

import math
from typing import Any, ClassVar

import numpy as np

from mergeable.core.arrays import Array
from mergeable.core.jit import i64, inline, kernel, multiply_high, u64
from mergeable.hashing.random import random_bits, random_exponential, random_uniform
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

    def __init__(self, k: int = 100, window: int = 10_000, seed: int | None = None) -> None:
        super().__init__(k, window, seed)

    def _plan(self, now: int, origin: int) -> tuple[Array, Array]:
        heads, links = np.empty(self.k, np.int64), np.empty(0, np.int64)
        while (count := _follow(u64(self._key), self.window, now, origin, heads, links)) > len(
            links
        ):
            links = np.empty(count, np.int64)
        return heads, links


@kernel
def _follow(key: Any, window: int, now: int, origin: int, heads: Array, links: Array) -> int:
    """Find each chain's row at `now`, and count its rows in the window, listing those that fit."""
    count = 0
    for chain in range(len(heads)):
        restarts, successors = random_bits(key, 2 * chain), random_bits(key, 2 * chain + 1)
        row, heads[chain] = _last_restart(restarts, window, now, origin), -1
        while row <= now:
            if row > now - window:
                heads[chain] = row if heads[chain] < 0 else heads[chain]
                if count < len(links):
                    links[count] = row
                count += 1
            row += 1 + i64(multiply_high(random_bits(successors, row), u64(window - 1)))
    return count


@inline
def _last_restart(key: Any, window: int, now: int, origin: int) -> Any:
    """Restarts are drawn as jumps from the start of each span of `window` rows, so that the last
    one can be found without visiting the rows.
    """
    if window == 1:
        return now
    rate = -math.log1p(-1 / window)
    for span in range(now // window, 0, -1):
        draws, stop = random_bits(key, span), min(now, (span + 1) * window - 1)
        row, last, draw = span * window - 1, -1, 0
        while True:
            jump = random_exponential(draws, draw) / rate
            if jump >= stop - row:
                break
            row, draw = row + 1 + int(jump), draw + 1
            last = row
        if last >= 0:
            return last
    t, draws, limit = 1, random_bits(key, 0), min(now, window - 1) - origin + 1
    while t / random_uniform(draws, t) < limit:  # the t-th row restarts with probability 1 / t
        t = max(int(t / random_uniform(draws, t)), t) + 1
    return origin + t - 1
