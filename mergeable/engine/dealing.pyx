"""The loops of `Runs`: a counting sort of rows by their group."""

from libc.stdint cimport int32_t, int64_t, uint64_t

from mergeable.core.lanes cimport TILE

import numpy as np


ctypedef fused Place:
    int32_t
    int64_t


def are_in_order(const int32_t[::1] numbers):
    """Whether the numbers never fall."""
    cdef Py_ssize_t row = 1
    with nogil:
        while row < numbers.shape[0] and numbers[row - 1] <= numbers[row]:
            row += 1
    return row >= numbers.shape[0]


def count_rows(const int32_t[::1] numbers, Py_ssize_t count):
    """How many rows have each of the numbers below `count`."""
    cdef int64_t[::1] sizes = np.zeros(count, np.int64)
    cdef Py_ssize_t row
    with nogil:
        for row in range(numbers.shape[0]):
            sizes[numbers[row]] += 1
    return sizes.base


def take_and_count(const int32_t[::1] numbers, places, Py_ssize_t count):
    """`numbers[places]`, and the `count_rows` of that, in one pass."""
    cdef int32_t[::1] taken = np.empty(len(places), np.int32)
    cdef int64_t[::1] sizes = np.zeros(count, np.int64)
    if places.dtype == np.int32:
        take_each[int32_t](numbers, places, taken, sizes)
    else:
        take_each[int64_t](numbers, np.ascontiguousarray(places, np.int64), taken, sizes)
    return taken.base, sizes.base


cdef void take_each(
    const int32_t[::1] numbers, const Place[::1] places, int32_t[::1] taken, int64_t[::1] sizes
) noexcept:
    """The places may be the user's memory, which another thread could change. So each is kept in
    range.
    """
    cdef size_t last = numbers.shape[0] - 1
    cdef Py_ssize_t row
    cdef int32_t number
    with nogil:
        for row in range(places.shape[0]):
            number = numbers[min(<size_t>places[row], last)]
            taken[row] = number
            sizes[number] += 1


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
        while first < numbers.shape[0]:
            count = min(TILE, numbers.shape[0] - first)
            find_places(&numbers[first], count, &cursors[0], &arranged[0], 8, places)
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
