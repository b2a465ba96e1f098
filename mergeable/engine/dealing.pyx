"""The loops of `Runs`: a counting sort of rows by their group."""

from libc.stdint cimport int32_t, int64_t

from mergeable.core.machine cimport AHEAD, prefetch

import numpy as np


cdef enum:
    CACHED = 1 << 13  # The ends of so many runs stay in the processor's cache.


def count_rows(const int32_t[::1] numbers, int64_t[::1] sizes):
    """Count the rows of each number into `sizes`. Returns whether the numbers never fall."""
    cdef bint has_fallen = False
    cdef int32_t previous = 0
    cdef Py_ssize_t row
    with nogil:
        for row in range(numbers.shape[0]):
            sizes[numbers[row]] += 1
            has_fallen |= numbers[row] < previous
            previous = numbers[row]
    return not has_fallen


def deal(
    const int32_t[::1] numbers,
    int64_t[::1] cursors,
    const int64_t[::1] column,
    int64_t[::1] arranged,
):
    """Put each row's value at the cursor of its number, and move that cursor on."""
    cdef Py_ssize_t prefetching_rows = numbers.shape[0] - 4 * AHEAD
    cdef Py_ssize_t row
    cdef int64_t place
    if cursors.shape[0] <= CACHED:
        prefetching_rows = 0
    with nogil:
        for row in range(numbers.shape[0]):
            if row < prefetching_rows:
                prefetch(&cursors[numbers[row + 4 * AHEAD]])
                prefetch(&arranged[cursors[numbers[row + 2 * AHEAD]]])
            place = cursors[numbers[row]]
            cursors[numbers[row]] = place + 1
            arranged[place] = column[row]
            prefetch(&arranged[place] + 8)


def first_rows(const int32_t[::1] numbers, Py_ssize_t count):
    """Where each of the numbers below `count` first comes, given that they first come in order."""
    firsts = np.empty(count, np.int64)
    cdef int64_t[::1] each = firsts
    cdef Py_ssize_t found = 0
    cdef Py_ssize_t row = 0
    with nogil:
        while found < count and row < numbers.shape[0]:
            each[found] = row
            found += numbers[row] == found
            row += 1
    return firsts
