"""Window samplers that give each row a random rank, and sample the k lowest in the window."""

import numpy as np

from mergeable.core.arrays import Array
from mergeable.hashing.random import Stream
from mergeable.windows.choices import draw_ranks
from mergeable.windows.clock import Clock
from mergeable.windows.sampler import WindowSampler
from mergeable.windows.spans import Length


class RankedSampler(WindowSampler):
    _random: Stream

    def __init__(self, k: int, window: Length, seed: int | None, max_leap: Length | None) -> None:
        super().__init__(k, window, max_leap)
        self._random = Stream.start(seed)

    @property
    def seed(self) -> int | None:
        """The seed that it was made with."""
        return self._random.seed

    def _draw(self, count: int) -> Array:
        ranks = draw_ranks(self._random.key, self._random.position, count)
        self._random = self._random.advance(self._random.position + count)
        return ranks

    def _choose(self, clock: Clock) -> Array:
        live = np.flatnonzero(self._times_on(clock) > clock.cutoff(self._window))
        return live[np.argsort(self._ranks[live])[: self.k]]
