"""Universe sampling: exact counts for a fixed share of all possible keys."""

from typing import ClassVar, Self

import numpy as np

from mergeable.core import checks
from mergeable.sampling.keysampler import KeySampler


class UniverseSample(KeySampler):
    """Counts exactly a random share `rate` of all keys, chosen by their hash.

    Equal seeds choose equal keys, so samples of two tables join: the join of the samples is a
    sample, at the same rate, of the join. Memory is `rate` times the number of distinct keys.
    Samples of unequal `rate` merge to the lower.

    Args:
        rate: The share of keys to keep, above 0 and at most 1.
        seed: The hash's seed, which decides the sample. Only equal seeds merge.

    >>> orders = UniverseSample(rate=0.1).update(range(1000)).counts()
    >>> returns = UniverseSample(rate=0.1).update(range(0, 1000, 2)).counts()
    >>> set(returns) == {key for key in orders if key % 2 == 0}
    True

    Kandula and others, "Quickr: lazily approximating complex ad hoc queries in big data
    clusters", 2016.
    """

    _shrinks: ClassVar = {"rate": min}

    def __init__(self, rate: float = 0.01, *, seed: int = 0) -> None:
        self.rate = checks.fraction("rate", checks.positive("rate", rate), closed=True)
        super().__init__(seed, threshold=max(int(self.rate * 2**64) - 1, 0))

    def _shrink_to(self, model: Self) -> None:
        super()._shrink_to(model)
        self._threshold = model._threshold
        self._keep(np.flatnonzero(self._hashes() <= self._threshold))
