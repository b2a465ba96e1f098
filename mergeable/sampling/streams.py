"""A random stream for each of many groups. Each is what `Stream` is to a lone sketch."""

from typing import Any, Self

import numpy as np

from mergeable.codec.fields import Fields, present
from mergeable.core.arrays import Array, starts
from mergeable.core.jit import address, kernel, u64
from mergeable.core.numba_sorting import sort, sorting_room
from mergeable.core.sorting import ascend_within
from mergeable.engine.arena import Arena, copy_words, fetch_ahead, put, segment
from mergeable.engine.lists import dump_lists, load_lists
from mergeable.engine.pergroup import Numbers, PerGroup
from mergeable.engine.runs import Runs
from mergeable.hashing.random import REMEMBERED, shared_stream_error
from mergeable.values.xxh3 import hash_short


class Streams(PerGroup):
    def __init__(self) -> None:
        self.keys, self.positions = Numbers(u64), Numbers(np.int64)
        self.used = Arena()  # the ascending keys of the streams whose draws a group holds

    def __len__(self) -> int:
        return len(self.keys)

    def branch(self, groups: Array, key: int, indexes: Array) -> None:
        """Put groups on the branches of a stream that `Stream.branch` gives."""
        pairs = np.column_stack([np.full(len(groups), key, u64), indexes])
        keys = np.empty(len(groups), u64)
        _derive(pairs, keys)
        self.keys[groups] = keys

    def advance(self, groups: Array, positions: Array) -> None:
        fresh = groups[(self.positions[groups] == 0) & (positions > 0)]
        if len(fresh):
            self.used.write(fresh, np.ones(len(fresh), np.int64), self.keys[fresh])
        self.positions[groups] = positions

    def require_independent(self, runs: Runs, other: Self) -> None:
        if not self._join(runs, other, keep=False):
            raise shared_stream_error()

    def merge(self, runs: Runs, other: Self) -> None:
        self._join(runs, other, keep=True)

    def _join(self, runs: Runs, other: Self, *, keep: bool) -> bool:
        everyone = other.everyone()
        sizes = self.used.sizes(runs.groups) + runs.reduce(np.add, other.used.sizes(everyone))
        if keep:
            self.used.reserve(np.minimum(sizes, REMEMBERED).sum())
        ours = self.used.buffers, self.keys[runs.groups], self.positions[runs.groups]
        theirs = other.used.buffers, other.keys[everyone], other.positions[everyone]
        work = np.empty(sizes.max(initial=0), u64), sorting_room(sizes.max(initial=0))
        disjoint = _join(ours, runs.groups, runs.bounds, theirs, runs.rows, work, keep)
        if keep:
            self.keys[runs.groups], self.positions[runs.groups] = ours[1:]
        return disjoint

    def dump(self) -> dict[str, Any]:
        everyone = self.everyone()
        sizes = self.used.sizes(everyone)
        used = self.used.gather(everyone).view(u64)
        keys = self.keys[everyone]
        others = used != np.repeat(keys, sizes)  # a group's own key is implied
        listed = dump_lists(np.diff(starts(others)[starts(sizes)]), used[others])
        return present(key=keys, position=self.positions.dump(), used=listed)

    def load(self, state: Fields) -> None:
        everyone = self.everyone()
        self.keys[everyone] = keys = state.array("key", u64, len(self))
        self.positions.load(state, "position", 0, 2**62)
        sizes, used = load_lists(state, "used", u64, len(self))
        drawn = self.positions[everyone] > 0
        state.require(drawn[sizes > 0].all(), "streams without draws")
        used = np.insert(used, starts(sizes)[:-1][drawn], keys[drawn])  # it is the least
        sizes += drawn
        state.require(
            ascend_within(used, sizes) and (sizes <= REMEMBERED).all(), "bad list of streams"
        )
        self.used = Arena.of(sizes, used)


@kernel
def _derive(pairs: Array, keys: Array) -> None:
    for i in range(len(keys)):
        keys[i] = hash_short(address(pairs) + 16 * i, 16, u64(0))


@kernel
def _join(
    ours: Any, groups: Array, bounds: Array, theirs: Any, sources: Array, work: Any, keep: bool
) -> bool:
    """Unite the streams in use, and go on with the one whose key is least. True if disjoint."""
    arena, keys, positions = ours
    others, other_keys, other_positions = theirs
    used, room = work
    disjoint = True
    for r in range(len(groups)):
        size = len(segment(arena, groups[r]))
        copy_words(segment(arena, groups[r]), used)
        for i in range(bounds[r], bounds[r + 1]):
            fetch_ahead(others, sources, i)
            source, more = sources[i], segment(others, sources[i])
            if keep and len(more) and (not size or other_keys[source] < keys[r]):
                keys[r], positions[r] = other_keys[source], other_positions[source]
            copy_words(more, used[size:])
            size += len(more)
        sort(used[:size], None, room)
        for i in range(1, size):
            disjoint &= used[i] != used[i - 1]
        if keep:
            put(arena, groups[r], used[: min(size, REMEMBERED)].view(np.int64))
    return disjoint
