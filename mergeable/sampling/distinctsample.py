"""Min-wise sampling: a uniform sample of the distinct items."""

from typing import ClassVar, Self

import numpy as np

from mergeable.codec.fields import Fields
from mergeable.core import checks
from mergeable.sampling.keysampler import KeySampler


class DistinctSample(KeySampler):
    """Samples `k` distinct items, rare and common ones alike, each with its exact count.

    It keeps the items with the k smallest hashes, so the sample and its counts do not depend on
    the order of values or merges. Use it for questions about items rather than rows, such as the
    share of users who came only once. Samples of unequal `k` merge to the smaller.

    Args:
        k: The size of the sample.
        seed: The hash's seed, which decides the sample. Only equal seeds merge.

    >>> DistinctSample(k=2).update(["a", "b", "a"]).counts() == {"a": 2, "b": 1}
    True

    Gibbons, "Distinct sampling for highly-accurate answers to distinct values queries and event
    reports", 2001.
    """

    _shrinks: ClassVar = {"k": min}

    def __init__(self, k: int = 1000, *, seed: int = 0) -> None:
        super().__init__(seed, threshold=2**64 - 1)
        self.k = checks.integer("k", k, 1, 2**28)

    def _trim(self) -> None:
        if len(self._items) > self.k:
            hashes = self._hashes()
            self._threshold = int(np.partition(hashes, self.k - 1)[self.k - 1])
            kept = np.flatnonzero(hashes <= self._threshold)
            if len(kept) > self.k:  # Several items have the threshold's hash.
                kept = np.sort(self._by_hash()[: self.k])
            self._keep(kept)

    def _shrink_to(self, model: Self) -> None:
        super()._shrink_to(model)
        self._trim()

    def _load(self, state: Fields) -> None:
        super()._load(state)
        state.require(len(self._items) <= self.k, "too many items")
