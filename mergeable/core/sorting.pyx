"""A stable sort of 64-bit integers, and selection by rank, for kernels.

A range is dealt into about as many buckets as it has values, and each long bucket is dealt again.
One pass of insertion sort then orders the short buckets.
"""

cimport cython
from libc.stdint cimport INT64_MIN, int64_t, uint8_t, uint64_t
from libc.string cimport memcpy, memset

from mergeable.core.machine cimport bit_length, bits_of
from mergeable.core.memory cimport reallocate, release

import numpy as np

from mergeable.core.arrays import starts


cdef enum:
    SHORT = 24  # A range up to this long is left to insertion sort.
    WINDOW = 4  # `slide_window` carries so many values along.
    MOST_BITS = 12  # A range is dealt by at most so many bits.


# A ruler gives each value a position, so that the order is kept and the values lie about evenly.
cdef struct Ruler:
    int64_t gap  # Values first move this far towards zero, and stop there.
    uint64_t low  # Their distance is then measured from here.
    double bias  # If this is not zero, it is added, and the position is a logarithm of the sum.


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

    cdef int select(
        self, Range values, int64_t* ranks, Py_ssize_t wanted, int64_t* scratch
    ) except -1 nogil:
        """Replace each of so many ranks, which count from 0, by the value that has it.

        The values stay as they are, and `scratch` must have room for them all.
        """
        cdef Py_ssize_t i, count = values.count
        if count > 2 * SHORT:
            count = narrow(values, ranks, wanted, scratch, self.room_for(min(count, 4096)))
        else:
            memcpy(scratch, values.first, 8 * count)
        self.sort(scratch, NULL, count)
        for i in range(wanted):
            ranks[i] = scratch[ranks[i]]
        return 0

    cdef int64_t* room_for(self, Py_ssize_t count) except NULL nogil:
        """Room for a copy of the values, one of their companions, and a cursor for each bucket."""
        if count > self.capacity:
            self.room = <int64_t*>reallocate(self.room, 8 * (2 * count + min(2 * count, 4096)))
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
        ruler = ruler_for(low, high, values[0], values[count // 2], values[count - 1])
    cdef uint64_t span = position(ruler, high)
    cdef int shift = max(bit_length(span) - min(bit_length(count), MOST_BITS), 0)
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


cdef Py_ssize_t narrow(
    Range values, int64_t* ranks, Py_ssize_t wanted, int64_t* kept, int64_t* room
) noexcept nogil:
    """Keep only the values whose buckets have any of the ranks, and return how many those are.
    The ranks are changed to count among them.
    """
    cdef const int64_t* first = values.first
    cdef Py_ssize_t i, bucket, count = values.count
    cdef Ruler ruler = ruler_for(
        values.low, values.high, first[0], first[count // 2], first[count - 1]
    )
    cdef uint64_t span = position(ruler, values.high)
    cdef int shift = max(bit_length(span) - min(bit_length(count // 4), MOST_BITS), 0)
    cdef Py_ssize_t buckets = (span >> shift) + 1
    cdef int64_t* firsts = room  # This has the first rank in each bucket, and then the count.
    cdef int64_t* skipped = firsts + buckets + 1  # So many values below each are not kept.
    cdef uint8_t* is_kept = <uint8_t*>(skipped + buckets)
    memset(firsts, 0, 8 * (buckets + 1))
    memset(is_kept, 0, buckets)
    for i in range(count):
        firsts[position(ruler, first[i]) >> shift] += 1
    sizes_to_starts(firsts, buckets + 1)

    for i in range(wanted):
        is_kept[bucket_of_rank(firsts, buckets, ranks[i])] = True
    cdef Py_ssize_t size = 0
    for bucket in range(buckets):
        skipped[bucket] = firsts[bucket] - size
        size += is_kept[bucket] * (firsts[bucket + 1] - firsts[bucket])
    for i in range(wanted):
        ranks[i] -= skipped[bucket_of_rank(firsts, buckets, ranks[i])]

    size = 0
    for i in range(count):
        if is_kept[position(ruler, first[i]) >> shift]:
            kept[size] = first[i]
            size += 1
    return size


cdef inline Py_ssize_t bucket_of_rank(
    const int64_t* firsts, Py_ssize_t count, int64_t rank
) noexcept nogil:
    """The last of the buckets that start at or before a rank."""
    cdef Py_ssize_t bucket = 0
    while count > 1:
        bucket += (count >> 1) * (firsts[bucket + (count >> 1)] <= rank)
        count -= count >> 1
    return bucket


cdef inline Ruler ruler_for(
    int64_t low, int64_t high, int64_t a, int64_t b, int64_t c
) noexcept nogil:
    """A ruler for values from low to high, judged by three of them. Any ruler gives a true sort."""
    cdef int64_t doubling = 1LL << 52  # A float's code grows by this when the float doubles.
    cdef uint64_t nearest = min(size_of(a) - 1, size_of(b) - 1, size_of(c) - 1)  # Zeros wrap.
    cdef uint64_t farthest = max(size_of(low), size_of(high))
    if low <= 0 <= high and 512 * doubling < nearest < farthest < nearest + 64 * doubling:
        # These look like the codes of floats, of which few but zero itself are near zero.
        gap = <int64_t>nearest - 8 * doubling
        return Ruler(gap, position(Ruler(gap, 0, 0), low), 0)

    cdef uint64_t span = <uint64_t>high - <uint64_t>low
    cdef uint64_t typical = <uint64_t>max(min(a, b), min(max(a, b), c)) - <uint64_t>low
    cdef bint has_long_tail = typical < span // 16 and span >> MOST_BITS and not span >> 63
    return Ruler(0, low, typical // 4 + 1 if has_long_tail else 0)


cdef inline uint64_t size_of(int64_t value) noexcept nogil:
    return value if value > 0 else -value


cdef inline uint64_t position(Ruler ruler, int64_t value) noexcept nogil:
    if ruler.gap:
        value -= max(-ruler.gap, min(value, ruler.gap))
    cdef int64_t distance = <uint64_t>value - ruler.low
    if ruler.bias:  # The bits of a float grow about as its logarithm does.
        return bits_of(distance + ruler.bias) - bits_of(ruler.bias)
    return distance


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
