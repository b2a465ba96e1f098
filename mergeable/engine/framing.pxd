cimport cython
from libc.stdint cimport int32_t, uint8_t, uint64_t

from mergeable.codec.cursors cimport Buffer
from mergeable.core.machine cimport same_bytes
from mergeable.hashing.xxh3 cimport avalanche, hash_bytes, sum_from_ends


cdef Buffer opening_of(bytes header)


cdef inline uint64_t checksum_of(const uint8_t* data, Py_ssize_t length) noexcept nogil:
    """XXH3 with a seed of zero, which the compiler can fold into the code for a small cell."""
    if 16 < length <= 128:
        return avalanche(sum_from_ends(data, length, (length + 31) // 32, 0))
    return hash_bytes(data, length, 0)


cdef inline int put_checksum(Buffer cells, Py_ssize_t start) except -1 nogil:
    """Finish the last cell, which begins at `start`."""
    return cells.put_word(checksum_of(cells.memory + start, cells.length - start))


@cython.final
cdef class Numbering:
    cdef dict numbers
    cdef const uint8_t* last
    cdef Py_ssize_t last_length
    cdef int32_t last_number

    cdef int look_up(self, const uint8_t* start, Py_ssize_t length) except -1 with gil

    cdef inline int32_t number_of(self, const uint8_t* start, Py_ssize_t length) except -1 nogil:
        if length != self.last_length or not same_bytes(start, self.last, length):
            self.look_up(start, length)
        return self.last_number
