cimport cython
from libc.stdint cimport int64_t, uint32_t, uint64_t

from mergeable.core.sorting cimport Sorter
from mergeable.engine.states cimport States
from mergeable.hashing.murmur cimport Murmur
from mergeable.values.plain cimport Plain


# This is an array of hashes that can grow. With a capacity of zero, it does not own its memory.
cdef struct Hashes:
    uint64_t* items
    uint32_t count
    uint32_t capacity


cdef uint64_t* make_room(Hashes* hashes, Py_ssize_t count) except? NULL nogil
cdef void clear(Hashes* hashes) noexcept nogil


@cython.final
@cython.no_gc
cdef class Collector:
    cdef Hashes found  # These are what `collect` found, ascending. They point into other memory.
    cdef Hashes table  # These are the slots of a hash table.
    cdef int failures  # So many times, the table's hashes have been too bunched.
    cdef Hashes united  # A union is built here.
    cdef Hashes gathered  # In a merge, these are the hashes of all the sources of one group.
    cdef Sorter sorter

    cdef Py_ssize_t collect(
        self, const uint64_t* hashes, Py_ssize_t count, uint64_t limit, Py_ssize_t most
    ) except -1 nogil
    cdef Py_ssize_t fill_table(
        self, const uint64_t* hashes, Py_ssize_t count, uint64_t limit, Py_ssize_t most
    ) except -2 nogil
    cdef int add_found(self, Hashes* held, Py_ssize_t most) except -1 nogil


cdef class HashSets(States):
    cdef Py_ssize_t most_hashes  # No group holds more.
    cdef uint64_t seed
    cdef bint is_foreign  # The hash is another system's MurmurHash3, and not our XXH3.
    cdef bint is_utf16  # That system hashes text as UTF-16.
    cdef Hashes waiting  # These came by `fold_plain`, and `catch_up` will give them to group 0.
    cdef object shared  # Small sets that were loaded or copied point into this array at first.

    # A subclass defines these four.
    cdef int insert_into(
        self, void* state, const uint64_t* hashes, Py_ssize_t count, Collector collector
    ) except -1 nogil
    cdef int merge_the_rest(self, void* state, HashSets other, const void* source) except -1 nogil
    cdef bint is_in_range(self, const void* state) noexcept nogil
    cdef bint hash_plain(self, const Plain* values, Py_ssize_t i, uint64_t* hash) except -1

    cdef Murmur murmur_of(self, const Plain* values, Py_ssize_t i) except *
    cdef int catch_up(self) except -1
    cdef int merge_run(
        self, Py_ssize_t group, HashSets other, const int64_t* sources, Py_ssize_t count,
        Collector collector,
    ) except -1 nogil

    cdef inline Hashes* hashes_of(self, Py_ssize_t group) noexcept nogil:
        return <Hashes*>self.address_of(group)
