"""For each of many groups, a list of values, each with a number or two beside it."""

from typing import Any, NamedTuple

import numpy as np

from mergeable.core.arena import Arena, allot, segment
from mergeable.core.arrays import Array, frozen, starts
from mergeable.core.jit import (
    address,
    inline,
    kernel,
    load8,
    load32,
    load64,
    store8,
    store32,
    store64,
)
from mergeable.core.pergroup import PerGroup
from mergeable.values.keys import Buffers, Keys, copy_bytes, locate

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
            kinds[i], length = load8(at - 5), np.int64(load32(at - 4))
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
