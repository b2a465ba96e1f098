# A binary heap of keys with the largest first. Each key has a row number, in a second array.

from libc.stdint cimport int64_t, uint64_t


ctypedef fused HeapKey:
    double
    uint64_t


cdef inline void heap_push(
    HeapKey* keys, int64_t* rows, Py_ssize_t size, HeapKey key, int64_t row
) noexcept nogil:
    """Add a key to a heap that holds `size` keys so far."""
    cdef Py_ssize_t place = size
    cdef Py_ssize_t parent = (place - 1) >> 1
    while place and keys[parent] < key:
        keys[place], rows[place] = keys[parent], rows[parent]
        place = parent
        parent = (place - 1) >> 1
    keys[place], rows[place] = key, row


cdef inline void heap_replace(
    HeapKey* keys, int64_t* rows, Py_ssize_t size, HeapKey key, int64_t row
) noexcept nogil:
    """Put a key in place of the largest."""
    cdef Py_ssize_t place = 0
    cdef Py_ssize_t child = 1
    while child < size:
        if child + 1 < size:
            child += keys[child + 1] > keys[child]
        if keys[child] <= key:
            break
        keys[place], rows[place] = keys[child], rows[child]
        place = child
        child = 2 * place + 1
    keys[place], rows[place] = key, row


cdef inline void heap_sort(HeapKey* keys, int64_t* rows, Py_ssize_t size) noexcept nogil:
    """Turn a heap into a list of ascending keys."""
    cdef Py_ssize_t last
    for last in range(size - 1, 0, -1):
        key, row = keys[last], rows[last]
        keys[last], rows[last] = keys[0], rows[0]
        heap_replace(keys, rows, last, key, row)
