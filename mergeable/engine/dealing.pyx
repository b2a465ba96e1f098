"""The loops of `Runs`: a counting sort of rows by their group."""

from libc.stdint cimport int32_t, int64_t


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
    cdef Py_ssize_t row
    cdef int64_t place
    with nogil:
        for row in range(numbers.shape[0]):
            place = cursors[numbers[row]]
            cursors[numbers[row]] = place + 1
            arranged[place] = column[row]
