# A reservoir's entries. Each is a packed row with its weight and its key.

from libc.stdint cimport int64_t, uint8_t, uint32_t

from mergeable.core.machine cimport copy_bytes
from mergeable.core.memory cimport allocate, release


cdef struct EntryList:
    Py_ssize_t count
    double* memory  # It owns this: the ascending keys, the weights, the rows' lengths, the rows.
    Py_ssize_t size  # That memory has so many bytes.


# This points to entries that something else owns. Their packed rows lie end to end.
cdef struct Entries:
    Py_ssize_t count
    double* keys
    double* weights
    uint32_t* lengths
    uint8_t* rows


cdef inline int absorb(EntryList* held, Entries theirs, int64_t k) except -1 nogil:
    """Keep the k + 1 least keys of a list and of other entries. In a tie, its own come first."""
    cdef Entries ours = entries_of(held)
    while ours.count + theirs.count > k + 1:
        if not ours.count or (theirs.count and last_key(theirs) >= last_key(ours)):
            theirs.count -= 1
        else:
            ours.count -= 1
    if not theirs.count:
        return 0
    cdef EntryList merged = EntryList(ours.count + theirs.count, NULL, 0)
    merged.size = merged.count * (2 * sizeof(double) + sizeof(uint32_t))
    merged.size += row_bytes(ours.lengths, ours.count)
    merged.size += row_bytes(theirs.lengths, theirs.count)
    merged.memory = <double*>allocate(merged.size)
    cdef Entries target = entries_of(&merged)
    cdef bint is_ours
    while target.count:
        is_ours = not theirs.count or (ours.count and ours.keys[0] <= theirs.keys[0])
        move_entry(&ours if is_ours else &theirs, &target)
    release(held.memory)
    held[0] = merged
    return 0


cdef inline Entries entries_of(const EntryList* held) noexcept nogil:
    cdef Py_ssize_t count = held.count
    if not count:
        return Entries(0, NULL, NULL, NULL, NULL)
    cdef uint32_t* lengths = <uint32_t*>(held.memory + 2 * count)
    return Entries(count, held.memory, held.memory + count, lengths, <uint8_t*>(lengths + count))


cdef inline double last_key(Entries entries) noexcept nogil:
    return entries.keys[entries.count - 1]


cdef inline Py_ssize_t row_bytes(const uint32_t* lengths, Py_ssize_t count) noexcept nogil:
    cdef Py_ssize_t total = 0
    cdef Py_ssize_t i
    for i in range(count):
        total += lengths[i]
    return total


cdef inline void move_entry(Entries* source, Entries* target) noexcept nogil:
    """Copy the first entry of one list over that of another, and go past it in both."""
    target.keys[0] = source.keys[0]
    target.weights[0] = source.weights[0]
    target.lengths[0] = source.lengths[0]
    copy_bytes(target.rows, source.rows, source.lengths[0])
    skip_entry(source)
    skip_entry(target)


cdef inline void skip_entry(Entries* entries) noexcept nogil:
    entries.count -= 1
    entries.rows += entries.lengths[0]
    entries.keys += 1
    entries.weights += 1
    entries.lengths += 1
