"""The canonical order of values, which makes equal states give equal bytes.

Values sort by kind, with integers and floats as one, and then by value: numbers, times, periods and
text in their natural order, and the others by the bytes of their payloads.
"""

from typing import Any

import numpy as np

from mergeable.core.arrays import INT64_MAX, Array, frozen
from mergeable.core.jit import i64, inline, kernel, load8, load64, swap_bytes, u64
from mergeable.core.numba_sorting import sort, sorting_room
from mergeable.values.keys import Buffers, Keys, locate
from mergeable.values.kinds import Kind

_INT, _UINT, _FLOAT = int(Kind.INT), int(Kind.UINT), int(Kind.FLOAT)
_FIRST_TIME, _LAST_TIME = int(Kind.TIMESTAMP), int(Kind.TIME)
# A value is sorted as a sequence of words. After these come its payload's, seven bytes in each.
_RANK, _KIND, _SIZE, _WORD, _PAYLOAD = range(5)
_NO_RANKS = frozen([], np.int64)


def canonical_order(keys: Keys, bounds: Array | None = None, ranks: Array | None = None) -> Array:
    """The positions of the keys in order, within each run between two `bounds` if those are given.

    With `ranks`, of int64, the keys are sorted by those first.
    """
    order = np.arange(keys.size)
    if keys.size > 1:
        bounds = np.array([0, keys.size]) if bounds is None else bounds
        longest = int(np.diff(bounds).max())
        scratch = np.empty(longest, np.int64), np.empty((longest, 3), np.int64)
        ranks = _NO_RANKS if ranks is None else frozen(ranks)
        _order(keys.buffers, ranks, frozen(bounds), order, scratch, sorting_room(longest))
    return order


@inline
def _digit(keys: Buffers, ranks: Array, i: int, depth: int) -> Any:
    if depth == _RANK:
        return ranks[u64(i)]
    kind, start, length = locate(keys, i)
    is_number = _INT <= kind <= _FLOAT
    if depth == _KIND:
        return _INT if is_number else i64(kind)
    if depth == _SIZE:
        if not is_number:
            return 0
        bits: Any = i64(load64(start))
        if kind != _FLOAT:
            bits = np.float64(np.float64(bits) if kind == _INT else np.float64(u64(bits))).view(
                np.int64
            )
        return bits ^ ((bits >> 63) & INT64_MAX)
    if depth == _WORD:
        signed = length == 8 and (kind == _INT or _FIRST_TIME <= kind <= _LAST_TIME)
        return i64(load64(start)) if signed else 0
    skipped = 7 * (depth - _PAYLOAD)
    left, word = min(length - skipped, 8), u64(0)
    if left == 8:
        word = swap_bytes(load64(start + skipped)) >> u64(8)
    else:
        for j in range(left):
            word |= load8(start + skipped + j) << u64(48 - 8 * j)
    return i64(word << u64(4)) | left  # so that a value comes before those that it starts


@kernel
def _order(
    keys: Buffers, ranks: Array, bounds: Array, order: Array, scratch: Any, room: Array
) -> None:
    """Sort each run by its first digit, each range of ties by the next, and so on."""
    digits, stack = scratch
    first = _RANK if len(ranks) else _KIND
    for r in range(len(bounds) - 1):
        stack[0, 0], stack[0, 1], stack[0, 2] = bounds[r], bounds[r + 1], first
        pending = i64(bounds[r + 1] - bounds[r] > 1)
        while pending:
            pending -= 1
            start, stop, depth = stack[pending, 0], stack[pending, 1], stack[pending, 2]
            size = stop - start
            for i in range(size):
                digits[i] = _digit(keys, ranks, order[u64(start + i)], depth)
            sort(digits[:size], order[start:stop], room)
            tie = 0
            for i in range(1, size + 1):
                if i == size or digits[u64(i)] != digits[u64(tie)]:
                    if i - tie > 1 and (depth < _PAYLOAD or digits[u64(tie)] & 8):
                        stack[pending, 0], stack[pending, 1] = start + tie, start + i
                        stack[pending, 2] = depth + 1
                        pending += 1
                    tie = i
