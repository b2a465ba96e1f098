"""For kernels: sorted sets of hashes, which both distinct counters are while they are exact."""

from typing import Any

import numpy as np

from mergeable.core.arrays import Array, frozen, power_of_two
from mergeable.core.jit import address, bit_length, count_bits, inline, kernel, trailing_zeros, u64
from mergeable.core.lanes import (
    TILE,
    which_below,
)
from mergeable.core.numba_sorting import sort, sorting_room
from mergeable.engine.arena import Arena
from mergeable.engine.runs import Runs

NO_LIMIT = 2**64 - 1  # a threshold that lets every hash through, and the mark of a free slot


def stored_by_run(runs: Runs, arena: Arena, sources: Array) -> tuple[Array, Array]:
    """For a merge: the hashes of the groups that `sources` marks, by run, and the runs' bounds."""
    sizes = arena.sizes(arena.everyone())
    if sources.all():
        return frozen(arena.gather(runs.rows).view(u64)), runs.spread(sizes)
    hashes = arena.gather(runs.rows[sources[runs.rows]]).view(u64)
    return frozen(hashes), runs.spread(sizes * sources)


def collecting_room(most: Any) -> tuple[Array, Array, Array]:
    """The scratch for collecting and sorting up to `most` hashes."""
    slots = np.empty(max(power_of_two(2 * int(most) + 1), 2 * TILE), u64)
    return slots, np.empty(most, u64), sorting_room(most)


@kernel
def collect(
    hashes: Array, start: int, stop: int, shift: Any, theta: Any, scratch: Any
) -> tuple[int, int]:
    """Put the distinct hashes under theta, each first shifted right, in order into the scratch's
    second array, until that is full. Returns where it stopped, and how many it found.
    """
    slots, found, room = scratch[0], scratch[1], scratch[2]
    if 2 < stop - start <= min(TILE, len(found)):
        return stop, _rank(hashes, start, stop, shift, theta, slots, found)
    stop, count = _drop_repeats(hashes, start, stop, shift, theta, slots, found)
    sort(found[:count], None, room)
    return stop, count


@inline
def _rank(
    hashes: Array, start: int, stop: int, shift: Any, theta: Any, slots: Array, found: Array
) -> int:
    """Each of a few hashes goes to the place of its rank, which takes no branch to find."""
    for i in range(TILE):
        slots[i] = NO_LIMIT
    for i in range(stop - start):
        slots[i] = hashes[u64(start + i)] >> shift
    taken = u64(0)
    for i in range(stop - start):
        rank = u64(count_bits(which_below(address(slots), ~u64(0), slots[i])))
        slots[u64(TILE) + rank] = slots[i]
        taken |= u64(slots[i] < theta) << rank
    count = count_bits(taken)
    for i in range(count):
        found[i] = slots[u64(TILE) + trailing_zeros(taken)]
        taken &= taken - u64(1)
    return count


@inline
def _drop_repeats(
    hashes: Array, start: int, stop: int, shift: Any, theta: Any, slots: Array, found: Array
) -> tuple[int, int]:
    mask, count = u64((1 << bit_length(2 * min(len(found), stop - start) - 1)) - 1), 0
    for slot in range(mask + u64(1)):
        slots[slot] = NO_LIMIT
    for i in range(start, stop):
        h = hashes[u64(i)] >> shift
        if h >= theta:
            continue
        slot = h & mask
        while slots[slot] != h and slots[slot] != ~u64(0):
            slot = (slot + u64(1)) & mask
        if slots[slot] != h:
            if count == len(found):
                return i, count
            slots[slot] = found[u64(count)] = h
            count += 1
    return stop, count


@inline
def unite(a: Array, b: Array, theta: Any, united: Array) -> int:
    """Fill `united` with the smallest hashes under theta of two ascending arrays; count them."""
    if not len(a):
        for count in range(min(len(b), len(united))):
            if b[count] >= theta:
                return count
            united[count] = b[count]
        return min(len(b), len(united))
    i = j = 0
    for count in range(len(united)):
        x = a[u64(i)] if i < len(a) else theta
        y = b[u64(j)] if j < len(b) else theta
        if min(x, y) >= theta:
            return count
        united[count] = min(x, y)
        i += x <= y
        j += y <= x
    return len(united)
