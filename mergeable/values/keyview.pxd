# For kernels: the identity of a value, which is its kind and its payload. See docs/format.md.

cimport cython
from libc.stdint cimport int64_t, uint8_t, uint64_t

from mergeable.core.machine cimport same_bytes
from mergeable.hashing.xxh3 cimport hash_bytes, hash_two_words


# These are the numbers of `kinds.Kind`.
cdef enum:
    NULL_KIND, INT, UINT, FLOAT, DECIMAL, TEXT, BYTES, TIMESTAMP, INSTANT, DATE, DURATION, TIME
    UUID, TUPLE, PERIOD, INTERVAL, LIST
    KIND_COUNT


cdef struct Key:
    uint8_t kind
    const uint8_t* payload  # This points into memory that something else owns.
    Py_ssize_t length


@cython.final
cdef class KeyView:
    cdef Py_ssize_t size
    cdef const uint8_t[::1] kinds
    cdef const int64_t[::1] offsets
    cdef const uint8_t[::1] data
    cdef const int64_t[::1] picks

    cdef inline Key at(self, Py_ssize_t row) noexcept nogil:
        cdef Py_ssize_t entry = self.picks[row] if self.picks.shape[0] else row
        cdef Py_ssize_t start = 8 * entry
        cdef Key key
        key.kind = self.kinds[entry if self.kinds.shape[0] > 1 else 0]
        key.length = 8
        if self.offsets.shape[0]:
            start = self.offsets[entry]
            key.length = self.offsets[entry + 1] - start
        if key.kind == NULL_KIND:
            key.length = 0
        with cython.boundscheck(False):  # An empty payload may lie at the very end.
            key.payload = &self.data[start]
        return key


cdef inline bint same_key(Key a, Key b) noexcept nogil:
    return a.kind == b.kind and a.length == b.length and same_bytes(a.payload, b.payload, a.length)


cdef inline uint64_t kind_seed(uint64_t seed, uint8_t kind) noexcept nogil:
    """The XXH3 seed for the values of one kind, so that `1`, `"1"` and `b"1"` hash apart.

    It is the hash of nine bytes: the sketch's seed, and then the kind.
    """
    return hash_two_words(seed, seed >> 8 | <uint64_t>kind << 56, 9, 0)


cdef inline uint64_t hash_key(Key key, uint64_t seed) noexcept nogil:
    """A value's hash under a sketch's seed. A long loop should find each `kind_seed` only once."""
    return hash_bytes(key.payload, key.length, kind_seed(seed, key.kind))
