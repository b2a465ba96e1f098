"""A stable sort of 64-bit integers, for kernels.

A range is dealt into about as many buckets as it has values, and each long bucket is dealt again.
One pass of insertion sort then orders the short buckets.
"""

cimport cython
from libc.stdint cimport INT64_MIN, UINT32_MAX, int64_t, uint32_t, uint64_t
from libc.string cimport memcpy, memset

from mergeable.core.memory cimport reallocate, release
from mergeable.core.rulers cimport MOST_BUCKETS, Ruler, position, ruler_of, shift_for

import numpy as np

from mergeable.core.arrays import starts


cdef enum:
    SHORT = 24  # A range up to this long is left to insertion sort.
    WINDOW = 4  # `slide_window` carries so many values along.
    STRIDE = 4


@cython.final
cdef class Sorter:
    """Sorts in place, and keeps its scratch memory from one call to the next.

    `companions` may be NULL. Otherwise each one moves along with its value.
    """

    def __dealloc__(self):
        release(self.room)
        release(self.copies)

    cdef int sort(self, int64_t* values, int64_t* companions, Py_ssize_t count) except -1 nogil:
        return sort_words(self, values, companions, count)

    cdef int sort_unsigned(
        self, uint64_t* values, int64_t* companions, Py_ssize_t count
    ) except -1 nogil:
        return sort_words(self, values, companions, count)

    cdef int sort_roughly(
        self, Range values, Py_ssize_t tolerance, RoughOrder* result
    ) except -1 nogil:
        """Deal fewer than 2^32 values once, and sort only the buckets longer than `tolerance`.

        The values stay as they are. The result is good until they change, or until the next call.
        """
        result[0] = RoughOrder(values.first, 1)
        if is_ascending(<int64_t*>values.first, values.count):
            return 0
        self.copies = <int64_t*>reallocate(self.copies, 8 * values.count)
        result.values = self.copies
        cdef Ruler ruler = ruler_of(values)
        cdef uint64_t span = position(ruler, values.high)
        cdef uint32_t[MOST_BUCKETS] ends
        cdef Py_ssize_t longest = scatter(
            values.first, NULL, values.count, ruler, span, ends, self.copies
        )
        if longest <= tolerance:
            result.longest = longest
            return 0

        cdef Py_ssize_t first = 0
        cdef int64_t end
        for end in ends[: (span >> shift_for(span, values.count)) + 1]:
            if end - first > tolerance:
                self.sort(self.copies + first, NULL, end - first)
            else:
                result.longest = max(result.longest, end - first)
            first = end
        return 0

    cdef int64_t* room_for(self, Py_ssize_t count) except NULL nogil:
        """Room for a copy of the values, one of their companions, and a cursor for each bucket."""
        cdef Py_ssize_t words = 2 * count + min(count, MOST_BUCKETS // 2)
        if count > UINT32_MAX:  # A cursor has 32 bits.
            with gil:
                raise MemoryError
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
    if is_ascending(values, count):
        return False
    cdef Py_ssize_t i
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
    cdef Py_ssize_t longest = scatter(
        <int64_t*>values, companions, count, ruler, span, <uint32_t*>(room + 2 * count), room
    )
    memcpy(values, room, 8 * count)
    if companions:
        memcpy(companions, room + count, 8 * count)
    if longest <= SHORT or not (shift or ruler.gap or ruler.bias):
        return True

    # Dealing again overwrites the cursors, so the long buckets are found from the values.
    cdef Py_ssize_t first = 0
    cdef uint64_t bucket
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


cdef inline bint is_ascending(Word* values, Py_ssize_t count) noexcept nogil:
    cdef Py_ssize_t i = 1
    while i < count and values[i - 1] <= values[i]:
        i += 1
    return i >= count


cdef Py_ssize_t scatter(
    const int64_t* values,
    const int64_t* companions,
    Py_ssize_t count,
    Ruler ruler,
    uint64_t span,
    uint32_t* cursors,
    int64_t* target,
) noexcept nogil:
    """Copy the values to `target` bucket by bucket, and any companions after them all.

    Each bucket's cursor is left at its end. Returns the size of the longest.
    """
    cdef int shift = shift_for(span, count)
    cdef Py_ssize_t buckets = (span >> shift) + 1
    cdef Py_ssize_t i, step
    # The usual case takes `STRIDE` values at each turn of a loop, which is a quarter quicker.
    cdef Py_ssize_t turns = 0 if companions or ruler.gap or ruler.bias else count // STRIDE
    cdef Ruler plain = Ruler(0, ruler.low, 0)
    memset(cursors, 0, buckets * sizeof(uint32_t))
    for i in range(turns):
        for step in range(STRIDE):
            cursors[position(plain, values[STRIDE * i + step]) >> shift] += 1
    for i in range(STRIDE * turns, count):
        cursors[position(ruler, values[i]) >> shift] += 1
    cdef Py_ssize_t longest = sizes_to_starts(cursors, buckets)

    cdef Py_ssize_t place
    for i in range(turns):
        for step in range(STRIDE):
            put(values[STRIDE * i + step], plain, shift, cursors, target)
    for i in range(STRIDE * turns, count):
        place = put(values[i], ruler, shift, cursors, target)
        if companions:
            target[count + place] = companions[i]
    return longest


cdef inline Py_ssize_t put(
    int64_t value, Ruler ruler, int shift, uint32_t* cursors, int64_t* target
) noexcept nogil:
    """Put a value at its bucket's cursor, which moves on, and return that place."""
    cdef uint64_t bucket = position(ruler, value) >> shift
    cdef uint32_t place = cursors[bucket]
    cursors[bucket] = place + 1
    target[place] = value
    return place


cdef inline Py_ssize_t sizes_to_starts(uint32_t* buckets, Py_ssize_t count) noexcept nogil:
    """Replace each bucket's size with where it starts, and return the largest size."""
    cdef uint32_t end = 0
    cdef uint32_t largest = 0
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
