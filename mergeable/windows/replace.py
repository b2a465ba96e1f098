"""Replace sampling: the cheapest window sample, and a periodic one."""

from mergeable.core.arrays import Array
from mergeable.windows.choices import uniform_offsets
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

    def _plan(self, now: int, origin: int) -> tuple[Array, Array]:
        offsets = uniform_offsets(self._key, self.k, min(now - origin + 1, self.window))
        numbers = now - (now - origin - offsets) % self.window
        return numbers, numbers
