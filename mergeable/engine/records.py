"""For each of many groups, a list of values, each with a number or two beside it."""

from typing import Any, NamedTuple, Self

import numpy as np

from mergeable.core.arrays import Array, frozen, starts
from mergeable.core.jit import (
    AHEAD,
    address,
    copy_bytes,
    i64,
    inline,
    kernel,
    load8,
    load32,
    load64,
    prefetch,
    store8,
    store32,
    store64,
)
from mergeable.engine.arena import Arena, allot, put, segment
from mergeable.engine.pergroup import PerGroup
from mergeable.engine.runs import Runs
from mergeable.values.keys import Buffers, Keys, locate

_COUNT_BITS = 30
_COUNT = 2**_COUNT_BITS - 1


class Listing(NamedTuple):
    """The records of some groups, end to end. Group r's lie from `bounds[r]` to `bounds[r + 1]`."""

    bounds: Array
    numbers: Array  # int64, or the bits of float64, with a row for each of a record's numbers
    values: Keys


class Records(PerGroup):
    """A group's segment starts with a word of the payloads' total length and, in its low bits, the
    count. Each record is its numbers, its kind (1 byte), its length (4 bytes) and its payload.
    """

    def __init__(self, width: int) -> None:
        self._width, self._arena = width, Arena()

    def __len__(self) -> int:
        return len(self._arena)

    def counts(self, groups: Array) -> Array:
        """How many records each group has."""
        return self._arena.first_words(groups) & _COUNT

    def read(self, groups: Array) -> Listing:
        heads = self._arena.first_words(groups)
        bounds, payload = starts(heads & _COUNT), (heads >> _COUNT_BITS).sum()
        numbers = np.empty((self._width, bounds[-1]), np.int64)
        kinds, offsets = np.empty(bounds[-1], np.uint8), np.zeros(bounds[-1] + 1, np.int64)
        data = np.empty(payload, np.uint8)
        _read(self._arena.buffers, frozen(groups), numbers, kinds, offsets, data)
        return Listing(bounds, numbers, Keys.of_bytes(kinds, offsets, data))

    def write(
        self, groups: Array, bounds: Array, numbers: Array, picks: Array, *values: Keys
    ) -> None:
        """Replace the records of distinct groups. Their values are picked from one set of keys, or
        from two as if those lay end to end.
        """
        sources = values[0].buffers, values[0].size, values[-1].buffers
        bounds, picks, sizes = frozen(bounds), frozen(picks), np.empty(len(groups), np.int64)
        _size(sources, bounds, picks, self._width, sizes)
        self._arena.reserve(sizes.sum())
        numbers = frozen(numbers[:, : len(picks)]).view(np.int64)
        _write(self._arena.buffers, frozen(groups), sizes, sources, bounds, picks, numbers)

    def merge_least(self, runs: Runs, other: Self, most: int) -> None:
        """For lists that ascend by their first number, a float: merge each run of the other's into
        its group's, and keep the first `most` records.
        """
        theirs = runs.reduce(np.add, other._arena.sizes(other.everyone()))
        sizes = self._arena.sizes(runs.groups) + theirs
        self._arena.reserve(sizes.sum())
        ours = (self._arena.buffers, frozen(runs.groups))
        sources = (other._arena.buffers, runs.rows)
        scratch = np.empty((2, sizes.max(initial=0)), np.int64)
        _merge_least(ours, runs.bounds, sources, self._width, most, scratch)


@kernel
def _merge_least(
    ours: Any, bounds: Array, theirs: Any, width: int, most: int, scratch: Array
) -> None:
    (arena, groups), (others, sources) = ours, theirs
    for r in range(len(groups)):
        words = segment(arena, groups[r])
        for i in range(bounds[r], bounds[r + 1]):
            merged = scratch[i & 1]
            words = merged[: _merge_two(words, segment(others, sources[i]), width, most, merged)]
        put(arena, groups[r], words)


@inline
def _merge_two(a: Array, b: Array, width: int, most: int, merged: Array) -> int:
    """Returns the number of words."""
    left_a, left_b = a[0] & _COUNT if len(a) else 0, b[0] & _COUNT if len(b) else 0
    at_a, at_b, at, head = address(a) + 8, address(b) + 8, address(merged) + 8, 8 * width + 5
    count, payload = min(left_a + left_b, most), 0
    for _ in range(count):
        from_a = not left_b or (left_a > 0 and _float_at(at_a) <= _float_at(at_b))
        start = at_a if from_a else at_b
        size = head + i64(load32(start + head - 4))
        copy_bytes(start, at, size)
        at, payload = at + size, payload + size - head
        at_a, left_a = at_a + size * from_a, left_a - from_a
        at_b, left_b = at_b + size * (1 - from_a), left_b - (1 - from_a)
    if count:
        merged[0] = payload << _COUNT_BITS | count
    return (at - address(merged) + 7) // 8 if count else 0


@inline
def _float_at(at: int) -> Any:
    return np.uint64(load64(at)).view(np.float64)


@kernel
def _read(
    arena: Any, groups: Array, numbers: Array, kinds: Array, offsets: Array, data: Array
) -> None:
    i = 0
    for group in groups:
        words = segment(arena, group)
        at = address(words) + 8
        for _ in range(words[0] & _COUNT if len(words) else 0):
            for field in range(len(numbers)):
                numbers[field, i] = load64(at + 8 * field)
            at += 8 * len(numbers) + 5
            kinds[i], length = load8(at - 5), i64(load32(at - 4))
            copy_bytes(at, address(data) + offsets[i], length)
            offsets[i + 1] = offsets[i] + length
            i, at = i + 1, at + length


@inline
def _picked(sources: tuple[Buffers, int, Buffers], pick: int) -> tuple[Any, int, int]:
    first, size, second = sources
    return locate(first, pick) if pick < size else locate(second, pick - size)


@kernel
def _size(sources: Any, bounds: Array, picks: Array, width: int, sizes: Array) -> None:
    for r in range(len(sizes)):
        size = 0
        for pick in picks[bounds[r] : bounds[r + 1]]:
            size += 8 * width + 5 + _picked(sources, pick)[2]
        sizes[r] = (size + 15) // 8 if size else 0


@kernel
def _write(
    arena: Any,
    groups: Array,
    sizes: Array,
    sources: Any,
    bounds: Array,
    picks: Array,
    numbers: Array,
) -> None:
    for r in range(len(groups)):
        allot(arena, groups[r], sizes[r])
        words, payload = segment(arena, groups[r]), 0
        at = address(words) + 8
        for i in range(bounds[r], bounds[r + 1]):
            prefetch(_picked(sources, picks[min(i + AHEAD, len(picks) - 1)])[1])
            kind, start, length = _picked(sources, picks[i])
            for field in range(len(numbers)):
                store64(at + 8 * field, np.uint64(numbers[field, i]))
            at += 8 * len(numbers) + 5
            store8(at - 5, kind)
            store32(at - 4, np.uint32(length))
            copy_bytes(start, at, length)
            at, payload = at + length, payload + length
        if len(words):
            words[0] = payload << _COUNT_BITS | (bounds[r + 1] - bounds[r])
