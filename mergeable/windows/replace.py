"""Replace sampling: the cheapest window sample, and a periodic one."""

import math
from typing import Any

import numpy as np

from mergeable.core.arrays import Array
from mergeable.core.jit import kernel, multiply_high, u64
from mergeable.hashing.random import random_bits, random_exponential
from mergeable.windows.planned import PlannedSampler


class ReplaceSample(PlannedSampler):
    """Samples `k` of the last `window` rows in O(k) memory, but periodically.

    The first window is sampled as a reservoir does. From then on, a sampled row that expires is
    replaced by the row that arrives. Any one sample is uniform and without replacement, but if
    row t is sampled then so is row t + window, for ever: samples at different times are far from
    independent, and data with that period defeats it. `PrioritySample` has no such flaw.

    It takes `at=` and merges as `ChainSample` does.

    Args:
        k: The size of the sample.
        window: A number of rows.
        seed: An integer for a repeatable sample, or None for a fresh one.

    >>> recent = ReplaceSample(k=3, window=100).update(range(100))
    >>> [row + 100 for row in recent.sample()] == recent.update(range(100, 200)).sample()
    True

    Babcock, Datar and Motwani, "Sampling from a moving window over streaming data", 2002.
    """

    def __init__(self, k: int = 100, window: int = 10_000, seed: int | None = None) -> None:
        super().__init__(k, window, seed)

    def _plan(self, now: int, origin: int) -> tuple[Array, Array]:
        rows = min(now - origin + 1, self.window)
        offsets = np.arange(min(self.k, rows))
        _reservoir(u64(self._key), rows, offsets)
        numbers = now - (now - origin - offsets) % self.window
        return numbers, numbers


@kernel
def _reservoir(key: Any, rows: int, offsets: Array) -> None:
    """Run a reservoir, which holds the first offsets, over the rest: Li's Algorithm L."""
    k = len(offsets)
    row, log_threshold = k - 1, 0.0
    while k:
        log_threshold -= random_exponential(key, 3 * row) / k
        jump = random_exponential(key, 3 * row + 1) / -math.log1p(-math.exp(log_threshold))
        if jump >= rows - 1 - row:
            break
        row += 1 + int(jump)
        offsets[multiply_high(random_bits(key, 3 * row + 2), u64(k))] = row
