cimport cython
from libc.stdint cimport uint8_t, uint32_t, uint64_t

from mergeable.core.machine cimport copy_bytes
from mergeable.core.memory cimport allocate, release
from mergeable.core.sorting cimport Sorter


# This is an array of hashes that can grow. With a capacity of zero, it does not own its memory.
cdef struct Hashes:
    uint64_t* items
    uint32_t count
    uint32_t capacity


@cython.final
@cython.no_gc
cdef class Collector:
    cdef Hashes found  # These are what `collect` found, ascending. They point into other memory.
    cdef Hashes table  # These are the slots of a hash table.
    cdef int failures  # So many times, the table's hashes have been too bunched.
    cdef Hashes united  # A union is built here.
    cdef Hashes gathered  # In a merge, these are the hashes of all the sources of one group.
    cdef const uint64_t* known_ascending  # The caller may vouch for the hashes that start here.
    cdef Sorter sorter

    # A small set that owns no memory takes what it needs from here, for as long as this lasts.
    cdef uint64_t* pool
    cdef Py_ssize_t pool_left

    cdef Py_ssize_t collect(
        self, const uint64_t* hashes, Py_ssize_t count, uint64_t limit, Py_ssize_t most
    ) except -1 nogil
    cdef int add_found(self, Hashes* held, Py_ssize_t most) except -1 nogil
    cdef int store(self, Hashes* held, Hashes content) except -1 nogil


cdef inline bint is_ascending(const uint64_t* hashes, Py_ssize_t count) noexcept nogil:
    cdef Py_ssize_t i
    for i in range(1, count):
        if hashes[i] <= hashes[i - 1]:
            return False
    return True


cdef inline uint64_t* make_room(Hashes* hashes, Py_ssize_t count) except? NULL nogil:
    """The array's own memory, with room for so many hashes. It keeps those that it has."""
    if count <= hashes.capacity:
        return hashes.items
    cdef Py_ssize_t capacity = count + count // 8  # Little is left to spare, since sets are many.
    cdef Hashes moved = Hashes(<uint64_t*>allocate(8 * capacity), hashes.count, capacity)
    copy_hashes(moved.items, hashes)
    clear(hashes)
    hashes[0] = moved
    return moved.items


cdef inline int append(Hashes* hashes, const Hashes* more) except -1 nogil:
    if more.count:
        copy_hashes(make_room(hashes, hashes.count + more.count) + hashes.count, more)
        hashes.count += more.count
    return 0


cdef inline void copy_hashes(uint64_t* target, const Hashes* source) noexcept nogil:
    copy_bytes(<uint8_t*>target, <uint8_t*>source.items, 8 * <Py_ssize_t>source.count)


cdef inline void clear(Hashes* hashes) noexcept nogil:
    if hashes.capacity:
        release(hashes.items)
    hashes[0] = Hashes(NULL, 0, 0)
