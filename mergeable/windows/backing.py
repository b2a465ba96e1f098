"""A backing sample: a fixed share of the window, from which k rows are drawn."""

import math
from typing import Any, ClassVar, Self

import numpy as np

from mergeable.core import checks
from mergeable.core.arrays import Array
from mergeable.core.turns import in_turn
from mergeable.windows.clock import Time
from mergeable.windows.ranked import RankedSampler


class BackingSample(RankedSampler):
    """Samples `k` of the last `window` rows, uniformly and without replacement, or falls short.

    Each row is held with probability 2ck ln(window) / window, and k of the held rows are drawn.
    A full window holds about 2ck ln(window) rows, and fewer than k with a probability that falls
    as a power of the window. One that is only starting to fill does fall short, and `shortfall`
    says by how much. `PrioritySample` never does, and holds less. A merge keeps the smaller `k`
    and the smaller `c`.

    Args:
        k: The size of the sample.
        window: A number of rows. `at=` takes row numbers.
        seed: An integer for a repeatable sample, or None for a fresh one.
        c: A larger one holds more rows and falls short more rarely.

    >>> recent = BackingSample(k=3, window=1000, seed=0).update(range(5000))
    >>> min(recent.sample()) >= 4000, recent.shortfall()
    (True, 0)

    Babcock, Datar and Motwani, "Sampling from a moving window over streaming data", 2002.
    """

    _shrinks: ClassVar = {"k": min, "c": min}

    def __init__(
        self, k: int = 100, window: int = 10_000, seed: int | None = None, *, c: float = 1.0
    ) -> None:
        super().__init__(k, window, seed, max_leap=None)
        self.c = checks.positive("c", c)
        share = 2 * self.c * self.k * max(math.log(self.window), 1) / self.window
        self._highest_rank = min(int(min(share, 1) * 2**64), 2**64 - 1)

    @in_turn
    def shortfall(self, now: Time | None = None) -> int:
        """How many rows the sample lacks, of k or of all in the window if those are fewer.

        The window's rows are counted as if their numbers had no gaps.
        """
        clock = self._clock.at(now)
        in_window = min(self._n, math.ceil(self.window - (clock.exact() - self._clock.exact())))
        return max(min(self.k, in_window) - len(self._choose(clock)), 0)

    def _candidates(self, times: Array) -> tuple[Array, Array]:
        ranks = self._draw(len(times))
        live = times > self._clock.cutoff(self._window)
        places = np.flatnonzero((ranks <= self._highest_rank) & live)
        return places, ranks[places]

    def _worth_holding(self, times: Array, ranks: Array) -> Array:
        return np.flatnonzero(ranks <= self._highest_rank)

    def _shrink_to(self, model: Self) -> None:
        self._highest_rank = model._highest_rank
        super()._shrink_to(model)

    def _summary(self) -> dict[str, Any]:
        return super()._summary() | {"shortfall": self.shortfall()}
