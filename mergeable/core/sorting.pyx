"""A stable sort of 64-bit integers, for kernels.

A range is dealt into buckets by the highest bits in which its values differ, and each long bucket
is dealt again. So skewed values cost only a pass or two more than even ones. One pass of insertion
sort then orders the short buckets.
"""

cimport cython
from libc.stdint cimport int64_t, uint64_t
from libc.string cimport memcpy, memset

from mergeable.core.machine cimport bit_length
from mergeable.core.memory cimport reallocate, release

import numpy as np

from mergeable.core.arrays import starts


cdef enum:
    SHORT = 24  # A range up to this long is left to insertion sort.
    MOST_BITS = 12  # A range is dealt by at most so many bits.


@cython.final
cdef class Sorter:
    """Sorts in place, and keeps its scratch memory from one call to the next.

    `companions` may be NULL. Otherwise each one moves along with its value.
    """

    def __dealloc__(self):
        release(self.room)

    cdef int sort(self, int64_t* values, int64_t* companions, Py_ssize_t count) except -1 nogil:
        if count > SHORT:
            deal(values, companions, count, self.room_for(count))
        insertion_sort(values, companions, count)
        return 0

    cdef int sort_unsigned(
        self, uint64_t* values, int64_t* companions, Py_ssize_t count
    ) except -1 nogil:
        if count > SHORT:
            deal(values, companions, count, self.room_for(count))
        insertion_sort(values, companions, count)
        return 0

    cdef int64_t* room_for(self, Py_ssize_t count) except NULL nogil:
        """Room for a copy of the values, one of their companions, and a cursor for each bucket."""
        if count > self.capacity:
            self.room = <int64_t*>reallocate(self.room, 8 * (2 * count + min(2 * count, 4096)))
            self.capacity = count
        return self.room


cdef void deal(Word* values, int64_t* companions, Py_ssize_t count, int64_t* room) noexcept nogil:
    """Arrange the values so that none is more than `SHORT` places from where it belongs."""
    cdef Word low = values[0]
    cdef Word high = values[0]
    cdef bint is_unsorted = False
    cdef Py_ssize_t i
    for i in range(1, count):
        low = min(low, values[i])
        high = max(high, values[i])
        is_unsorted |= values[i] < values[i - 1]
    if not is_unsorted:
        return

    cdef uint64_t span = <uint64_t>high - <uint64_t>low
    cdef int shift = max(bit_length(span) - min(bit_length(count), MOST_BITS), 0)
    cdef Py_ssize_t buckets = (span >> shift) + 1
    cdef int64_t* cursors = room + 2 * count
    memset(cursors, 0, 8 * buckets)
    for i in range(count):
        cursors[(<uint64_t>values[i] - <uint64_t>low) >> shift] += 1
    cdef Py_ssize_t longest = sizes_to_starts(cursors, buckets)

    cdef uint64_t bucket
    for i in range(count):
        bucket = (<uint64_t>values[i] - <uint64_t>low) >> shift
        room[cursors[bucket]] = values[i]
        if companions:
            room[count + cursors[bucket]] = companions[i]
        cursors[bucket] += 1
    memcpy(values, room, 8 * count)
    if companions:
        memcpy(companions, room + count, 8 * count)

    # Dealing again overwrites the cursors, so the long buckets are found from the values.
    cdef Py_ssize_t first = 0
    for i in range(1, count + 1 if longest > SHORT else 0):
        bucket = (<uint64_t>values[first] - <uint64_t>low) >> shift
        if i == count or (<uint64_t>values[i] - <uint64_t>low) >> shift != bucket:
            if i - first > SHORT:
                deal(values + first, companions + first if companions else NULL, i - first, room)
            first = i


cdef inline Py_ssize_t sizes_to_starts(int64_t* buckets, Py_ssize_t count) noexcept nogil:
    """Replace each bucket's size with where it starts, and return the largest size."""
    cdef int64_t end = 0
    cdef int64_t largest = 0
    cdef Py_ssize_t i
    for i in range(count):
        largest = max(largest, buckets[i])
        end += buckets[i]
        buckets[i] = end - buckets[i]
    return largest


cdef void insertion_sort(Word* values, int64_t* companions, Py_ssize_t count) noexcept nogil:
    cdef Word value
    cdef int64_t companion
    cdef Py_ssize_t i, place
    for i in range(1, count):
        value = values[i]
        if value >= values[i - 1]:
            continue
        companion = companions[i] if companions else 0
        place = i
        while place and value < values[place - 1]:
            values[place] = values[place - 1]
            if companions:
                companions[place] = companions[place - 1]
            place -= 1
        values[place] = value
        if companions:
            companions[place] = companion


def order_within(values, const int64_t[::1] bounds):
    """The positions of 64-bit integers, sorted stably within each run between two `bounds`."""
    order = np.arange(len(values), dtype=np.int64)
    cdef bint is_unsigned = values.dtype == np.uint64
    cdef int64_t[::1] copies = values.copy().view(np.int64)
    cdef int64_t[::1] places = order
    cdef Sorter sorter = Sorter()
    cdef Py_ssize_t run, first, count
    with nogil:
        for run in range(bounds.shape[0] - 1):
            first = bounds[run]
            count = bounds[run + 1] - first
            if count and is_unsigned:
                sorter.sort_unsigned(<uint64_t*>&copies[first], &places[first], count)
            elif count:
                sorter.sort(&copies[first], &places[first], count)
    return order


def ascend_within(values, sizes):
    """Whether the values ascend strictly within each run of the given sizes."""
    rises = np.ones(len(values) + 1, bool)
    rises[1 : len(values)] = values[1:] > values[: len(values) - 1]
    rises[starts(sizes)] = True
    return bool(rises.all())
