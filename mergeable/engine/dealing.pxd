# For kernels that sort rows into `Runs` as they make them.

from libc.stdint cimport int32_t, int64_t

from mergeable.core.machine cimport prefetch


cdef inline void find_places(
    const int32_t* numbers,
    Py_ssize_t count,
    int64_t* cursors,
    const void* arranged,
    Py_ssize_t width,
    int64_t* places,
) noexcept nogil:
    """Give each row of a tile the place at the cursor of its number, and move that cursor on.

    The caller then stores the rows in `arranged`, whose entries have `width` bytes. A tile's places
    are all found first, since each of those stores would hold up the search for more.
    """
    cdef Py_ssize_t i
    for i in range(count):
        places[i] = cursors[numbers[i]]
        cursors[numbers[i]] = places[i] + 1
        prefetch(<const char*>arranged + (places[i] + 1) * width)
