# For kernels: a column's values, read and hashed where they lie.

from libc.stdint cimport UINT64_MAX, uint64_t

from mergeable.core.lanes cimport TILE
from mergeable.values.key cimport Key


cdef struct Sieve:
    # A hash passes if `hash & mask < limit`. So every hash passes Sieve(0, 1).
    uint64_t mask
    uint64_t limit


cdef class InPlace:
    cdef readonly Py_ssize_t size  # This is the number of rows, nulls included.
    cdef readonly bint hashes_are_unique  # If this is set, rows with one hash are the same item.
    cdef const uint64_t[::1] bitmap  # A row's bit is set unless it is null. Empty: none is null.

    # This gives the identity of a row that is not null. `room` is two words for a number's payload.
    cdef Key at(self, Py_ssize_t row, uint64_t* room) noexcept nogil

    # This starts to bring a row's string into the cache. Other values are too quick to be worth it.
    cdef void fetch(self, Py_ssize_t row) noexcept nogil

    # These two hash the rows from `start`, which is a multiple of TILE, to before `stop`.
    # `hash_rows` writes a word for every row, and a null's may be anything. `sift` writes only the
    # hashes of values that pass a sieve, and returns how many. It needs room for one more.
    cdef void hash_rows(
        self, Py_ssize_t start, Py_ssize_t stop, uint64_t seed, uint64_t* hashes
    ) noexcept nogil
    cdef Py_ssize_t sift(
        self, Py_ssize_t start, Py_ssize_t stop, uint64_t seed, Sieve sieve, uint64_t* hashes
    ) noexcept nogil

    # This is a layout's quick way to hash a full tile, given the seed for each kind. It returns a
    # bit for each row that it could not hash.
    cdef uint64_t hash_usual(
        self, Py_ssize_t first, const uint64_t* seeds, uint64_t* hashes
    ) noexcept nogil

    cdef inline bint has(self, Py_ssize_t row) noexcept nogil:
        """Whether a row is not null."""
        return not self.bitmap.shape[0] or self.bitmap[<size_t>row // TILE] >> row % TILE & 1

    cdef inline uint64_t present(self, Py_ssize_t first) noexcept nogil:
        """A bit for each row that is not null, in the tile that starts at `first`."""
        if self.bitmap.shape[0]:
            return self.bitmap[<size_t>first // TILE]
        return UINT64_MAX >> max(first + TILE - self.size, 0)
