"""Window samplers whose choices are hashed from row numbers alone.

Any part of the stream can then work out which of its rows will be wanted, so parts merge, given
their rows' numbers in the whole stream.
"""

import math
from abc import abstractmethod
from typing import Any, Self

import numpy as np

from mergeable.codec.fields import Fields
from mergeable.core.arrays import INT64_MAX, Array, is_increasing
from mergeable.core.errors import IncompatibleError, NotMergeableError
from mergeable.hashing.random import Stream
from mergeable.ingest.ordinals import Scale
from mergeable.protocol.parameters import overwrite
from mergeable.protocol.sketch import MergeKind
from mergeable.values.kinds import Kind
from mergeable.windows.clock import Clock
from mergeable.windows.sampler import WindowSampler
from mergeable.windows.timed import Timing


class PlannedSampler(WindowSampler):
    _may_differ = ("seed",)  # `_check_other` compares the streams' keys instead.

    def __init__(self, k: int = 100, window: int = 10_000, seed: int | None = None) -> None:
        super().__init__(k, window)
        stream = Stream.start(seed)
        self.seed = stream.seed
        self._key = stream.key
        self._first = INT64_MAX  # This is the lowest row number seen.
        self._offset = 0  # If dask has counted them, so many rows came before this part.

    @abstractmethod
    def _plan(self, now: int, origin: int) -> tuple[Array, Array]:
        """For rows numbered from `origin`: the numbers that are the sample at `now`, and all the
        numbers up to `now` that this or a later sample has.
        """

    def _wanted(self) -> Array:
        """The ascending numbers of the rows so far that this or a later sample has."""
        # A later part cannot know whether the numbers started at 0 or 1, so it serves both.
        origins = [1] if self._clock.counts else [0] if self._first == 0 else [0, 1]
        now = self._clock.latest
        plans = [self._plan(now, origin)[1] for origin in origins if origin <= now]
        return np.unique(np.concatenate([self._times[:0], *plans]))

    def _candidates(self, times: Array) -> tuple[Array, Array]:
        ascending = self._clock.counts or is_increasing(times)
        self._first = min(self._first, int(times[0] if ascending else times.min()))
        wanted = self._wanted()
        places = _places(wanted, times) if ascending else np.flatnonzero(np.isin(times, wanted))
        return places, np.zeros(len(places), np.uint64)

    def _worth_holding(self, times: Array, ranks: Array) -> Array:
        return _places(self._wanted(), times)

    def _choose(self, clock: Clock) -> Array:
        now = math.floor(clock.exact())
        if not len(self._times) or now - self._clock.latest >= self.window:
            return np.zeros(0, np.int64)
        return _places(self._plan(now, min(self._first, 1))[0], self._times)

    def _merge_kind(self, timing: Timing) -> MergeKind:
        kind = super()._merge_kind(timing)
        return "sequential" if kind == "ordered" and timing != "offsets" else kind

    def _start_after(self, arrivals: int) -> None:
        """Tell an empty sketch how many rows the earlier parts had."""
        if arrivals:
            self._offset = arrivals
            self._clock = Clock(Scale(Kind.INT), arrivals, counts=True)

    def _check_other(self, other: Self) -> None:
        if self._n and other._n and self._clock.counts and other._offset != self._clock.latest:
            raise NotMergeableError(
                f"{type(self).__name__} merges only when given each row's number in the whole "
                "stream: use update(values, at=numbers), or mergeable.dask.sketch"
            )
        if self._n and other._n and self._key != other._key:
            raise IncompatibleError(
                f"cannot combine {type(self).__name__} sketches: seed differs; give the parts one "
                "seed, or take them from spawn()"
            )
        super()._check_other(other)
        if self._n and other._n:
            span = max(self._clock.latest, other._clock.latest) - min(self._first, other._first)
            if self._n + other._n > span + 1:
                raise IncompatibleError(
                    "the row numbers overlap: at= must number the rows of the whole stream, "
                    "not each part from its own start"
                )

    def _merge(self, other: Self) -> None:
        if not other._n:
            return
        if not self._n:
            overwrite(self, seed=other.seed)
            self._key = other._key
            self._offset = other._offset
            self._clock = Clock()
        self._first = min(self._first, other._first)
        self._schema = self._schema.join(other._schema)
        counts = other._clock.counts
        self._clock = other._clock if counts else self._clock.join(other._clock)
        self._hold(other._times, other._ranks, other._rows)

    def _dump(self) -> dict[str, Any]:
        return super()._dump() | {"key": self._key, "first": self._first, "offset": self._offset}

    def _load(self, state: Fields) -> None:
        super()._load(state)
        self._key = state.integer("key", 0, 2**64 - 1)
        self._first = state.integer("first")
        self._offset = state.integer("offset")
        state.require(is_increasing(self._times), "a row number is repeated")
        state.require((self._times >= self._first).all(), "a row before the first")
        state.reserve(64 * self.k, later=True)


def _places(numbers: Array, ascending: Array) -> Array:
    """Where each of the numbers is in an ascending array, leaving out those that are not."""
    places = np.searchsorted(ascending, numbers)
    places = places[inside := places < len(ascending)]
    return places[ascending[places] == numbers[inside]]
