"""The loops of `Runs`: a counting sort of rows by their group."""

from libc.stdint cimport int32_t, int64_t, uint64_t

from mergeable.core.lanes cimport TILE
from mergeable.core.machine cimport prefetch

import numpy as np


def count_rows(const int32_t[::1] numbers, int64_t[::1] sizes):
    """Count the rows of each number into `sizes`. Returns whether the numbers never fall."""
    cdef Py_ssize_t count = numbers.shape[0]
    cdef Py_ssize_t ordered = 1  # The numbers of so many rows are known not to fall.
    cdef Py_ssize_t row
    with nogil:
        while ordered < count and numbers[ordered - 1] <= numbers[ordered]:
            ordered += 1
        for row in range(count):
            sizes[numbers[row]] += 1
    return ordered >= count


def deal(
    const int32_t[::1] numbers,
    int64_t[::1] cursors,
    const int64_t[::1] column,
    int64_t[::1] arranged,
):
    """Put each row's value at the cursor of its number, and move that cursor on."""
    cdef int64_t[TILE] places
    cdef Py_ssize_t first = 0
    cdef Py_ssize_t count, i
    with nogil:
        # A tile's places are all found first, since each store would hold up the search for more.
        while first < numbers.shape[0]:
            count = min(TILE, numbers.shape[0] - first)
            for i in range(count):
                places[i] = cursors[numbers[first + i]]
                cursors[numbers[first + i]] = places[i] + 1
                prefetch(&arranged[places[i]] + 1)
            for i in range(count):
                arranged[places[i]] = column[first + i]
            first += TILE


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


def remainders(const uint64_t[::1] hashes, uint64_t count):
    """Each hash modulo a positive count, as int32."""
    numbers = np.empty(hashes.shape[0], np.int32)
    cdef int32_t[::1] each = numbers
    cdef bint is_power_of_two = count & (count - 1) == 0
    cdef Py_ssize_t row
    with nogil:
        for row in range(hashes.shape[0]):
            each[row] = hashes[row] & (count - 1) if is_power_of_two else hashes[row] % count
    return numbers
