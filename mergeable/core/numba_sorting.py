"""Sorting for kernels, which cannot call NumPy's."""

from typing import Any

import numpy as np

from mergeable.core.arrays import Array
from mergeable.core.jit import bit_length, i64, inline, kernel, u64

_SHORT = 24  # a range up to this long is left to insertion sort
_MOST_BITS = 12


def sorting_room(size: Any) -> Array:
    """The scratch that `sort` needs for up to `size` values."""
    return np.empty(
        2 * int(size) + int(size) // 8 + min(2 * int(size), 2**_MOST_BITS) + 4, np.int64
    )


@kernel
def sort(values: Array, companions: Array | None, room: Array) -> None:
    """Sort 64-bit integers in place, stably. `companions`, of int64, move along with them.

    Each range is dealt into buckets by the highest bits in which its values differ, so skewed
    values cost only a pass or two more than even ones.
    """
    size = len(values)
    if size > _SHORT:
        stack = room[2 * size : 2 * size + size // 8 + 2]
        stack[0], stack[1], depth = 0, size, 2
        while depth:
            depth -= 2
            depth = _deal(values, companions, stack[depth], stack[depth + 1], room, stack, depth)
    for i in range(1, size):
        value, place = values[u64(i)], i
        if value < values[u64(i - 1)]:
            companion = 0 if companions is None else companions[u64(i)]
            while place and value < values[u64(place - 1)]:
                values[u64(place)] = values[u64(place - 1)]
                if companions is not None:
                    companions[u64(place)] = companions[u64(place - 1)]
                place -= 1
            values[u64(place)] = value
            if companions is not None:
                companions[u64(place)] = companion


@inline
def _deal(
    values: Array, companions: Any, start: int, stop: int, room: Array, stack: Array, depth: int
) -> int:
    """Deal one range into buckets, and put those that are still long on the stack."""
    run, size = values[start:stop], len(values)
    low, high, unsorted = run[0], run[0], False
    for i in range(1, len(run)):
        low, high = min(low, run[u64(i)]), max(high, run[u64(i)])
        unsorted |= run[u64(i)] < run[u64(i - 1)]
    if not unsorted:
        return depth
    span = u64(high) - u64(low)
    shift = u64(max(bit_length(span) - min(bit_length(len(run)), _MOST_BITS), 0))
    first = 2 * size + len(stack)
    cursors = room[first : first + i64(span >> shift) + 1]
    for bucket in range(len(cursors)):
        cursors[bucket] = 0
    for value in run:
        cursors[(u64(value) - u64(low)) >> shift] += 1
    end = 0
    for bucket in range(len(cursors)):
        count, cursors[bucket] = cursors[bucket], end
        if count > _SHORT:
            stack[depth], stack[depth + 1] = start + end, start + end + count
            depth += 2
        end += count
    for i in range(len(run)):
        bucket = (u64(run[i]) - u64(low)) >> shift
        place = u64(cursors[bucket])
        cursors[bucket] += 1
        room[place] = run[i]
        if companions is not None:
            room[u64(size) + place] = companions[u64(start + i)]
    for i in range(len(run)):
        run[i] = room[i]
    if companions is not None:
        for i in range(len(run)):
            companions[u64(start + i)] = room[u64(size + i)]
    return depth
