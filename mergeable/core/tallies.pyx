"""Counting the codes of a dictionary-encoded column."""

from libc.stdint cimport int8_t, int16_t, int32_t, int64_t, uint64_t

import numpy as np


ctypedef fused Code:
    int8_t
    int16_t
    int32_t
    int64_t


def occurrences(codes, Py_ssize_t count):
    """How often each code below `count` occurs. `np.bincount` would first widen them all."""
    cdef const unsigned char[::1] data = np.ascontiguousarray(codes).view(np.uint8)
    cdef Py_ssize_t size = len(codes)
    cdef int width = codes.itemsize
    tallies = np.zeros((2, count), np.int64)
    cdef int64_t[:, ::1] halves = tallies
    if count and size:
        with nogil:
            if width == 1:
                tally(<const int8_t*>&data[0], size, halves)
            elif width == 2:
                tally(<const int16_t*>&data[0], size, halves)
            elif width == 4:
                tally(<const int32_t*>&data[0], size, halves)
            else:
                tally(<const int64_t*>&data[0], size, halves)
    return tallies.sum(axis=0)


cdef void tally(const Code* codes, Py_ssize_t size, int64_t[:, ::1] halves) noexcept nogil:
    """Neighbours count in different halves, so that a frequent code need not wait for itself."""
    # The codes are the user's memory, which another thread could change, so each is kept in range.
    cdef uint64_t unsigned_bits = ~0ULL >> (64 - 8 * sizeof(Code))
    cdef uint64_t last = halves.shape[1] - 1
    cdef Py_ssize_t i
    for i in range(0, size - 1, 2):
        halves[0, min(codes[i] & unsigned_bits, last)] += 1
        halves[1, min(codes[i + 1] & unsigned_bits, last)] += 1
    if size % 2:
        halves[0, min(codes[size - 1] & unsigned_bits, last)] += 1
