# Tests of a tile, which is 64 bytes, words or rows. A test gives a word with a bit for each, the
# first in the lowest bit. A module that is compiled for each instruction set tests them in vectors.

from libc.stdint cimport uint8_t, uint64_t

from mergeable.core.machine cimport trailing_zeros


cdef enum:
    TILE = 64
    FAR_AHEAD = 4096  # A column's later values are prefetched from so many bytes further on.


cdef extern from "mergeable/core/lanes.h" nogil:
    # This finds the bytes that are from `low` to `high`, both included.
    uint64_t which_bytes(const uint8_t* tile, uint8_t low, uint8_t high)

    # This finds the words for which `word & mask < limit`.
    uint64_t which_below(const uint64_t* tile, uint64_t mask, uint64_t limit)


cdef inline Py_ssize_t pop_lowest(uint64_t* bits) noexcept nogil:
    """Clear the lowest bit that is set, and return its place. That is 64 if none is."""
    cdef Py_ssize_t place = trailing_zeros(bits[0])
    bits[0] &= bits[0] - 1
    return place
