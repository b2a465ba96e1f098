"""Loops over the codes of a dictionary-encoded column.

The codes are the user's memory, which another thread could change, so each is kept in range.
"""

from libc.stdint cimport int64_t, uint8_t, uint16_t, uint32_t, uint64_t

import numpy as np


ctypedef fused Code:
    uint8_t
    uint16_t
    uint32_t
    uint64_t


def occurrences(codes, Py_ssize_t count):
    """How often each code below `count` occurs. `np.bincount` would first widen them all."""
    cdef const uint8_t[::1] data = np.ascontiguousarray(codes).view(np.uint8)
    cdef Py_ssize_t size = len(codes)
    cdef int width = codes.itemsize
    tallies = np.zeros((2, count), np.int64)
    cdef int64_t[:, ::1] halves = tallies
    if count and size:
        with nogil:
            if width == 1:
                tally(<const uint8_t*>&data[0], size, halves)
            elif width == 2:
                tally(<const uint16_t*>&data[0], size, halves)
            elif width == 4:
                tally(<const uint32_t*>&data[0], size, halves)
            else:
                tally(<const uint64_t*>&data[0], size, halves)
    return tallies.sum(axis=0)


cdef void tally(const Code* codes, Py_ssize_t size, int64_t[:, ::1] halves) noexcept nogil:
    """Neighbours count in different halves, so that a frequent code need not wait for itself."""
    cdef uint64_t last = halves.shape[1] - 1
    cdef Py_ssize_t i
    for i in range(0, size - 1, 2):
        halves[0, min(<uint64_t>codes[i], last)] += 1
        halves[1, min(<uint64_t>codes[i + 1], last)] += 1
    if size % 2:
        halves[0, min(<uint64_t>codes[size - 1], last)] += 1


def note_rows(codes, missing, int64_t first, int64_t[::1] rows):
    """Set `rows[code]` to a row that has that code and is not missing. Rows count from `first`."""
    cdef const uint32_t[::1] wide = np.ascontiguousarray(codes, np.uint32)
    cdef const uint8_t[::1] is_missing = None if missing is None else missing.view(np.uint8)
    cdef bint has_nulls = missing is not None
    cdef uint64_t last = rows.shape[0] - 1
    cdef Py_ssize_t i
    with nogil:
        for i in range(wide.shape[0]):
            if not (has_nulls and is_missing[i]):
                rows[min(<uint64_t>wide[i], last)] = first + i
