# Counts a run of values in a plain array, with a slot for each bucket that they could be in.
#
# That takes no search and no branch, and gives the keys in order. It suits a run that is not much
# shorter than the array.

from libc.math cimport isinf
from libc.stdint cimport INT64_MAX, INT64_MIN, UINT64_MAX, int64_t, uint32_t, uint64_t

from mergeable.core.machine cimport bits_of, float_of
from mergeable.quantiles.ddsketch.keys cimport Grid, bits_below, index_of, is_ordinary, key_of
from mergeable.values.keyview cimport FLOAT, UINT
from mergeable.values.rules cimport code_float


cdef enum:
    MOST_SLOTS = 8192


cdef struct Extremes:
    int64_t low  # These are the smallest and the largest code.
    int64_t high
    uint64_t nearest  # These are the `bits_below` of the value nearest to zero but not zero.


# Slot 0 is for zero. Slot s, above or below that, is for the key that is s beyond `floor` in size.
cdef struct Slots:
    int64_t first
    int64_t last
    int64_t floor


cdef inline double value_of(int64_t code, int kind) noexcept nogil:
    """The number, or the nanoseconds, that a code stands for."""
    if kind == FLOAT:
        return code_float(code)
    return <double><uint64_t>(code ^ INT64_MIN) if kind == UINT else <double>code


cdef inline Extremes extremes_of(const int64_t* codes, int kind, Py_ssize_t count) noexcept nogil:
    cdef Extremes ends = Extremes(INT64_MAX, INT64_MIN, UINT64_MAX)
    cdef Py_ssize_t i
    for i in range(count):
        ends.low = min(ends.low, codes[i])
        ends.high = max(ends.high, codes[i])
    if value_of(ends.low, kind) > 0:
        ends.nearest = bits_below(value_of(ends.low, kind))
        return ends
    for i in range(count):
        ends.nearest = min(ends.nearest, <uint64_t>bits_below(value_of(codes[i], kind)))
    return ends


cdef inline bint find_slots(
    const Grid* grid, Extremes ends, int kind, Py_ssize_t most, Slots* slots
) noexcept nogil:
    """Find the slots for values with these extremes. Returns whether at most so many will do."""
    cdef double low = value_of(ends.low, kind)
    cdef double high = value_of(ends.high, kind)
    if not is_ordinary(ends.nearest) or isinf(low) or isinf(high):
        return False
    slots.floor = key_of(grid, float_of(ends.nearest + 1)) - 1
    slots.first = key_of(grid, low) + slots.floor if low < 0 else 0
    slots.last = key_of(grid, high) - slots.floor if high > 0 else 0
    return slots.last - slots.first < min(most, MOST_SLOTS)


cdef inline int64_t key_of_slot(Slots slots, int64_t slot) noexcept nogil:
    return slot + slots.floor * ((slot > 0) - (slot < 0))


cdef inline void tally(
    Grid grid, const int64_t* codes, int kind, Py_ssize_t count, Extremes ends, uint32_t* slot_0
) noexcept nogil:
    """Count values for which `find_slots` has succeeded."""
    cdef int64_t floor = index_of(&grid, ends.nearest) - 1
    cdef int64_t slot, sign
    cdef double value
    cdef Py_ssize_t i
    if value_of(ends.low, kind) > 0:  # This is usual, and takes half the time.
        for i in range(count):
            slot_0[index_of(&grid, bits_below(value_of(codes[i], kind))) - floor] += 1
        return
    for i in range(count):
        value = value_of(codes[i], kind)
        slot = max(index_of(&grid, bits_below(value)) - floor, 0)
        sign = <int64_t>bits_of(value) >> 63 | 1
        slot_0[sign * slot] += 1
