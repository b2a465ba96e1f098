"""A stable sort of 64-bit integers, for kernels.

A range is dealt into about as many buckets as it has values, and each long bucket is dealt again.
One pass of insertion sort then orders the short buckets.
"""

cimport cython
from libc.stdint cimport INT64_MIN, int64_t, uint64_t
from libc.string cimport memcpy, memset

from mergeable.core.memory cimport reallocate, release
from mergeable.core.rulers cimport MOST_BUCKETS, Range, Ruler, position, ruler_of, shift_for

import numpy as np

from mergeable.core.arrays import starts


cdef enum:
    SHORT = 24  # A range up to this long is left to insertion sort.
    WINDOW = 4  # `slide_window` carries so many values along.


@cython.final
cdef class Sorter:
    """Sorts in place, and keeps its scratch memory from one call to the next.

    `companions` may be NULL. Otherwise each one moves along with its value.
    """

    def __dealloc__(self):
        release(self.room)

    cdef int sort(self, int64_t* values, int64_t* companions, Py_ssize_t count) except -1 nogil:
        return sort_words(self, values, companions, count)

    cdef int sort_unsigned(
        self, uint64_t* values, int64_t* companions, Py_ssize_t count
    ) except -1 nogil:
        return sort_words(self, values, companions, count)

    cdef int64_t* room_for(self, Py_ssize_t count) except NULL nogil:
        """Room for a copy of the values, one of their companions, and a cursor for each bucket."""
        cdef Py_ssize_t words = 2 * count + min(2 * count, MOST_BUCKETS)
        if count > self.capacity:
            self.room = <int64_t*>reallocate(self.room, 8 * words)
            self.capacity = count
        return self.room


cdef inline int sort_words(
    Sorter sorter, Word* values, int64_t* companions, Py_ssize_t count
) except -1 nogil:
    if count > SHORT:
        if not deal(values, companions, count, sorter.room_for(count), is_first=True):
            return 0
        if not companions:
            slide_window(values, count)
    elif not companions:
        while count >= WINDOW:
            slide_window(values, count)
            count -= WINDOW
    insertion_sort(values, companions, count)
    return 0


cdef bint deal(
    Word* values, int64_t* companions, Py_ssize_t count, int64_t* room, bint is_first
) noexcept nogil:
    """Arrange the values so that none is more than `SHORT` places from where it belongs. Returns
    false if they were sorted already.
    """
    cdef Py_ssize_t i = 1
    while i < count and values[i - 1] <= values[i]:
        i += 1
    if i == count:
        return False
    cdef Word low = values[0]
    cdef Word high = values[0]
    for i in range(count):
        low = min(low, values[i])
        high = max(high, values[i])

    cdef Ruler ruler = Ruler(0, low, 0)
    if Word is int64_t and is_first:
        ruler = ruler_of(Range(values, count, low, high))
    cdef uint64_t span = position(ruler, high)
    cdef int shift = shift_for(span, count)
    cdef Py_ssize_t buckets = (span >> shift) + 1
    cdef int64_t* cursors = room + 2 * count
    memset(cursors, 0, 8 * buckets)
    for i in range(count):
        cursors[position(ruler, values[i]) >> shift] += 1
    cdef Py_ssize_t longest = sizes_to_starts(cursors, buckets)

    cdef uint64_t bucket
    cdef int64_t place
    for i in range(count):
        bucket = position(ruler, values[i]) >> shift
        place = cursors[bucket]
        cursors[bucket] = place + 1
        room[place] = values[i]
        if companions:
            room[count + place] = companions[i]
    memcpy(values, room, 8 * count)
    if companions:
        memcpy(companions, room + count, 8 * count)
    if longest <= SHORT or not (shift or ruler.gap or ruler.bias):
        return True

    # Dealing again overwrites the cursors, so the long buckets are found from the values.
    cdef Py_ssize_t first = 0
    while first + SHORT < count:
        bucket = position(ruler, values[first]) >> shift
        i = first + SHORT
        while i < count and position(ruler, values[i]) >> shift == bucket:
            i += 1
        if i == first + SHORT:
            first += 1
        else:
            deal(values + first, companions + first if companions else NULL, i - first, room, False)
            first = i
    return True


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


cdef void slide_window(Word* values, Py_ssize_t count) noexcept nogil:
    """Move each value back by up to `WINDOW` places, and the `WINDOW` largest to the end.

    That leaves insertion sort little to do, and takes no branch that could be mispredicted.
    """
    cdef Word[WINDOW] largest
    cdef Py_ssize_t i
    for i in range(WINDOW):
        largest[i] = INT64_MIN if Word is int64_t else 0
    for i in range(WINDOW):
        displace(largest, values[i])
    for i in range(WINDOW, count):
        values[i - WINDOW] = displace(largest, values[i])
    for i in range(WINDOW):
        values[count - WINDOW + i] = largest[i]


cdef inline Word displace(Word* largest, Word value) noexcept nogil:
    """Put a value among `WINDOW` ascending ones, and take out the smallest of them all."""
    cdef Word larger
    cdef int i
    for i in range(WINDOW - 1, -1, -1):
        larger = max(value, largest[i])
        value = min(value, largest[i])
        largest[i] = larger
    return value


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


def ascend_within(values, sizes):
    """Whether the values ascend strictly within each run of the given sizes."""
    rises = np.ones(len(values) + 1, bool)
    rises[1 : len(values)] = values[1:] > values[: len(values) - 1]
    rises[starts(sizes)] = True
    return bool(rises.all())
