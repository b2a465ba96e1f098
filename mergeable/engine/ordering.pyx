"""The canonical order of values, which makes equal states give equal bytes.

Values sort by kind, with integers and floats as one, and then by value: numbers, times, periods and
text in their natural order, and the others by the bytes of their payloads.
"""

from libc.stdint cimport int64_t, uint8_t, uint64_t

from mergeable.core.machine cimport load64, swap_bytes
from mergeable.core.memory cimport allocate, release
from mergeable.core.sorting cimport Sorter
from mergeable.values.keyview cimport FLOAT, INT, TIME, TIMESTAMP, Key, KeyView
from mergeable.values.numbers cimport nearest_float
from mergeable.values.rules cimport float_code

import numpy as np


# A key is compared as a sequence of 64-bit digits. These are their depths in that sequence.
cdef enum:
    RANK  # The caller may give this digit.
    KIND
    NEAREST_FLOAT  # This orders numbers of different kinds.
    SIGNED_WORD  # This orders times, and integers that round to the same float.
    PAYLOAD  # From here on, each digit has seven bytes of the payload.


cdef struct Tie:
    # The keys from `start` to `stop` have the same digits before `depth`.
    Py_ssize_t start
    Py_ssize_t stop
    Py_ssize_t depth


cdef inline int64_t digit(Key key, Py_ssize_t depth) noexcept nogil:
    if depth == KIND:
        return INT if is_number(key.kind) else key.kind
    if depth == NEAREST_FLOAT:
        return float_code(nearest_float(key))
    if depth == SIGNED_WORD:
        return load64(key.payload) if key.length == 8 and is_signed(key.kind) else 0
    return payload_digit(key, 7 * (depth - PAYLOAD))


cdef inline Py_ssize_t depth_after(Py_ssize_t depth, uint8_t kind) noexcept nogil:
    """The next depth that applies to keys that tie with one of this kind."""
    if depth != KIND or is_number(kind):
        return depth + 1
    return SIGNED_WORD if is_signed(kind) else PAYLOAD


cdef inline bint is_number(uint8_t kind) noexcept nogil:
    return INT <= kind <= FLOAT


cdef inline bint is_signed(uint8_t kind) noexcept nogil:
    return kind == INT or TIMESTAMP <= kind <= TIME


cdef inline int64_t payload_digit(Key key, Py_ssize_t skipped) noexcept nogil:
    """Seven bytes, and in the lowest four bits how many were left, up to eight. That count puts a
    payload before the longer ones that start with it.
    """
    cdef Py_ssize_t left = min(key.length - skipped, 8)
    cdef uint64_t word = 0
    cdef Py_ssize_t i
    if left == 8:
        word = swap_bytes(load64(key.payload + skipped)) >> 8
    else:
        for i in range(left):
            word |= <uint64_t>key.payload[skipped + i] << (48 - 8 * i)
    return word << 4 | left


cdef inline bint is_last(int64_t value, Py_ssize_t depth) noexcept nogil:
    """Whether a digit with this value ends its key."""
    return depth >= PAYLOAD and value & 15 < 8


def canonical_order(keys, bounds=None, ranks=None):
    """The positions of the keys in order, within each run between two `bounds` if those are given.

    With `ranks`, of int64, the keys are sorted by those first.
    """
    order = np.arange(keys.size, dtype=np.int64)
    if keys.size < 2:
        return order
    cdef KeyView view = KeyView(keys)
    cdef const int64_t[::1] edges = np.array([0, view.size] if bounds is None else bounds, np.int64)
    cdef int64_t[::1] positions = order
    cdef int64_t[::1] digits = order.copy() if ranks is None else np.array(ranks, np.int64)
    cdef Py_ssize_t depth = KIND if ranks is None else RANK
    cdef Sorter sorter = Sorter()
    cdef Tie* ties = <Tie*>allocate(view.size // 2 * sizeof(Tie))  # Each has two keys or more.
    cdef Py_ssize_t run
    try:
        with nogil:
            for run in range(edges.shape[0] - 1):
                if edges[run + 1] - edges[run] > 1:
                    ties[0] = Tie(edges[run], edges[run + 1], depth)
                    break_ties(view, sorter, &positions[0], &digits[0], ties)
    finally:
        release(ties)
    return order


cdef int break_ties(
    KeyView keys, Sorter sorter, int64_t* positions, int64_t* digits, Tie* stack
) except -1 nogil:
    """Sort the one tie on the stack by its next digit, and so each smaller tie that this leaves."""
    cdef Py_ssize_t height = 1
    cdef Py_ssize_t i, first, depth
    cdef Tie tie
    while height:
        height -= 1
        tie = stack[height]
        if tie.depth == KIND and keys.kinds.shape[0] == 1:  # All keys have one kind.
            tie.depth = SIGNED_WORD if keys.kinds[0] == INT else depth_after(KIND, keys.kinds[0])
        if tie.depth != RANK:
            for i in range(tie.start, tie.stop):
                digits[i] = digit(keys.at(positions[i]), tie.depth)
        sorter.sort(digits + tie.start, positions + tie.start, tie.stop - tie.start)
        first = tie.start
        for i in range(tie.start + 1, tie.stop + 1):
            if i == tie.stop or digits[i] != digits[first]:
                if i - first > 1 and not is_last(digits[first], tie.depth):
                    depth = depth_after(tie.depth, keys.at(positions[first]).kind)
                    stack[height] = Tie(first, i, depth)
                    height += 1
                first = i
    return 0
