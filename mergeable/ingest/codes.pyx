"""Loops over the codes of a dictionary-encoded column.

The codes are the user's memory, which another thread could change, so each is kept in range.
"""

from libc.stdint cimport int64_t, uint8_t, uint16_t, uint32_t, uint64_t

from mergeable.core.lanes cimport FAR_AHEAD
from mergeable.core.machine cimport bit_length, prefetch

import numpy as np


cdef enum:
    STEP = 16  # A loop takes so many codes at a time, which the compiler unrolls.
    COPIES = 4  # Neighbours count in different copies, so a frequent code need not wait for itself.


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
    cdef uint64_t mask = (1ULL << bit_length(count - 1)) - 1 if count else 0
    # Many counters are better off in the cache than with copies.
    cdef int copies = COPIES if count <= 2048 else 1
    tallies = np.zeros((copies, mask + 1), np.int64)
    cdef int64_t[:, ::1] counters = tallies
    if size:
        with nogil:
            if width == 1:
                tally(<const uint8_t*>&data[0], size, mask, counters)
            elif width == 2:
                tally(<const uint16_t*>&data[0], size, mask, counters)
            elif width == 4:
                tally(<const uint32_t*>&data[0], size, mask, counters)
            else:
                tally(<const uint64_t*>&data[0], size, mask, counters)
    return tallies[:, :count].sum(axis=0)


cdef void tally(
    const Code* codes, Py_ssize_t size, uint64_t mask, int64_t[:, ::1] counters
) noexcept nogil:
    cdef int64_t* copies[COPIES]
    cdef Py_ssize_t step, i
    for i in range(COPIES):
        copies[i] = &counters[i % counters.shape[0], 0]
    for step in range(size // STEP):
        prefetch(<const char*>(codes + step * STEP) + FAR_AHEAD)
        for i in range(STEP):
            copies[i % COPIES][codes[step * STEP + i] & mask] += 1
    for i in range(size - size % STEP, size):
        copies[0][codes[i] & mask] += 1


def note_rows(codes, missing, int64_t first, int64_t[::1] rows):
    """Set `rows[code]` to a row that has that code and is not missing. Rows count from `first`.

    The length of `rows` is a power of two. Returns false if a code is beyond it.
    """
    cdef const uint32_t[::1] wide = np.ascontiguousarray(codes, np.uint32)
    cdef const uint8_t[::1] is_missing = None if missing is None else missing.view(np.uint8)
    cdef Py_ssize_t steps = wide.shape[0] // STEP if missing is None else 0
    cdef bint has_nulls = missing is not None
    cdef uint32_t mask = min(<int64_t>rows.shape[0], 1LL << 32) - 1
    cdef uint32_t all_bits = 0
    cdef uint32_t code
    cdef Py_ssize_t step, i
    with nogil:
        for step in range(steps):
            prefetch(<const char*>&wide[step * STEP] + FAR_AHEAD)
            for i in range(STEP):
                code = wide[step * STEP + i]
                all_bits |= code
                rows[code & mask] = first + step * STEP + i
        for i in range(steps * STEP, wide.shape[0]):
            if not (has_nulls and is_missing[i]):
                all_bits |= wide[i]
                rows[wide[i] & mask] = first + i
    return all_bits <= mask
