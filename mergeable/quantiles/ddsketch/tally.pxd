# Counts values in a plain array, with a slot for each bucket that they could be in.
#
# That takes no search and no sort, and gives the keys in order.

from libc.math cimport isinf
from libc.stdint cimport INT64_MIN, UINT64_MAX, int32_t, int64_t, uint32_t, uint64_t
from libc.string cimport memset

from mergeable.core.lanes cimport TILE, pop_lowest
from mergeable.core.machine cimport bits_of, float_of, prefetch
from mergeable.core.rulers cimport Range
from mergeable.quantiles.ddsketch.keys cimport Grid, bits_below, index_of, is_ordinary, key_of
from mergeable.values.keyview cimport FLOAT, UINT
from mergeable.values.rules cimport code_float


cdef enum:
    MOST_MARKS = 128  # So many words have a bit for each slot.
    MOST_SLOTS = 64 * MOST_MARKS


# The slots ascend. The one that is s above or below `zero` is for the key that is s beyond
# `key_floor` in size.
cdef struct Slots:
    Grid grid
    int kind  # This says what the codes stand for.
    bint are_positive  # This says whether all the values are.
    int64_t count
    int64_t zero
    int64_t key_floor
    int64_t index_floor  # This is what `index_of` gives for the bucket of `key_floor`.


cdef struct Extremes:
    int64_t low  # These are the smallest and the largest code.
    int64_t high


cdef inline double value_of(int64_t code, int kind) noexcept nogil:
    """The number, or the nanoseconds, that a code stands for."""
    if kind == FLOAT:
        return code_float(code)
    return <double><uint64_t>(code ^ INT64_MIN) if kind == UINT else <double>code


cdef inline bint find_slots(
    Grid grid, Range codes, int kind, Py_ssize_t most, Slots* slots
) noexcept nogil:
    """Find the slots for some values. Returns whether at most so many will do."""
    cdef double low = value_of(codes.low, kind)
    cdef double high = value_of(codes.high, kind)
    # These are the `bits_below` of the value that is nearest to zero without being zero.
    cdef uint64_t nearest = bits_below(low) if low > 0 else UINT64_MAX
    cdef int64_t code
    if low <= 0:
        for code in codes.first[: codes.count]:
            nearest = min(nearest, <uint64_t>bits_below(value_of(code, kind)))
    if not is_ordinary(nearest) or isinf(low) or isinf(high):
        return False
    slots.grid = grid
    slots.kind = kind
    slots.are_positive = low > 0
    slots.key_floor = key_of(&grid, float_of(nearest + 1)) - 1
    slots.index_floor = index_of(&grid, nearest) - 1
    slots.zero = -key_of(&grid, low) - slots.key_floor if low < 0 else 0
    slots.count = slots.zero + 1 + (key_of(&grid, high) - slots.key_floor if high > 0 else 0)
    return slots.count <= min(most, MOST_SLOTS)


cdef inline int64_t key_of_slot(Slots slots, int64_t slot) noexcept nogil:
    return slot - slots.zero + slots.key_floor * ((slot > slots.zero) - (slot < slots.zero))


cdef inline int64_t slot_of(Slots slots, int64_t code) noexcept nogil:
    if slots.are_positive and slots.kind == FLOAT:  # This is usual. Such a code is a float's bits.
        return index_of(&slots.grid, code - 1) - slots.index_floor
    cdef double value = value_of(code, slots.kind)
    cdef int64_t steps = index_of(&slots.grid, bits_below(value)) - slots.index_floor
    if slots.are_positive:
        return steps
    return slots.zero + (<int64_t>bits_of(value) >> 63 | 1) * max(steps, 0)


cdef inline Py_ssize_t tally(
    Slots slots, Range codes, uint32_t* counts, int32_t* used
) noexcept nogil:
    """Count values in slots that are all zero. Lists the slots in use, and returns how many."""
    cdef int64_t code
    if 4 * codes.count < slots.count:
        return tally_few(slots, codes, counts, used)
    for code in codes.first[: codes.count]:
        counts[slot_of(slots, code)] += 1
    return list_used(counts, slots.count, used)


cdef inline Py_ssize_t list_used(
    const uint32_t* counts, Py_ssize_t count, int32_t* used
) noexcept nogil:
    cdef Py_ssize_t slot, size = 0
    for slot in range(count):
        used[size] = slot
        size += counts[slot] != 0
    return size


cdef inline Py_ssize_t tally_few(
    Slots slots, Range codes, uint32_t* counts, int32_t* used
) noexcept nogil:
    """Most slots will stay empty, so a bit marks each one that is in use."""
    cdef uint64_t[MOST_MARKS] marks
    cdef Py_ssize_t words = (slots.count + TILE - 1) // TILE
    cdef Py_ssize_t word, size = 0
    cdef uint64_t slot
    cdef int64_t code
    memset(marks, 0, words * sizeof(uint64_t))
    for code in codes.first[: codes.count]:
        slot = slot_of(slots, code)
        counts[slot] += 1
        marks[slot // TILE] |= 1ULL << (slot % TILE)
    for word in range(words):
        while marks[word]:
            used[size] = word * TILE + pop_lowest(&marks[word])
            size += 1
    return size


cdef inline void tally_by_group(
    Slots slots, Range codes, const int32_t* owners, uint32_t* counts, Extremes* extremes
) noexcept nogil:
    """Count each value in its owner's row of slots, and widen its owner's extremes."""
    cdef uint32_t* places[TILE]
    cdef Extremes* ends
    cdef int64_t code
    cdef Py_ssize_t size, i
    while codes.count:  # A tile's slots are all found first, and fetched while that goes on.
        size = min(TILE, codes.count)
        for i in range(size):
            places[i] = counts + owners[i] * slots.count + slot_of(slots, codes.first[i])
            prefetch(places[i])
        for i in range(size):
            places[i][0] += 1
            code = codes.first[i]
            ends = &extremes[owners[i]]
            if code < ends.low or code > ends.high:
                ends[0] = Extremes(min(ends.low, code), max(ends.high, code))
        owners += size
        codes.first += size
        codes.count -= size
