from libc.stdint cimport UINT64_MAX, int64_t, uint64_t

from mergeable.core.lanes cimport TILE, pop_lowest
from mergeable.distinct.collector cimport Collector, Hashes
from mergeable.engine.states cimport States
from mergeable.hashing.murmur cimport Murmur
from mergeable.values.layouts cimport InPlace, Tile
from mergeable.values.plain cimport Plain


cdef class HashSets(States):
    cdef Py_ssize_t most_hashes  # No group holds more.
    cdef uint64_t seed
    cdef bint is_foreign  # The hash is another system's MurmurHash3, and not our XXH3.
    cdef bint is_utf16  # That system hashes text as UTF-16.
    cdef Hashes waiting  # These came by `fold_plain`, and `catch_up` will give them to group 0.
    cdef list pools  # Small sets that own no memory point into these arrays.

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


cdef inline Py_ssize_t hash_next_tile(InPlace values, Tile* tile) noexcept nogil:
    """Hash a tile and move it on. Its `hashes` then start with those of the rows that are not null,
    and this returns how many those are.
    """
    cdef Py_ssize_t count = 0
    values.hash_tile(tile)
    tile.first += TILE
    cdef uint64_t present = tile.present
    if present == UINT64_MAX:
        return TILE
    while present:
        tile.hashes[count] = tile.hashes[pop_lowest(&present)]
        count += 1
    return count
