# The items of one KLL sketch. An item on level h stands for 2^h values.
#
# All levels share one array, the highest first, so that a new value is simply appended:
#
#     | level 2 (the top) | level 1         | level 0         | unused |
#     0                   starts[1]         starts[0]         size     capacity
#
# The order of the items within a level has no effect on any answer or on the stored bytes.

from libc.stdint cimport int32_t, int64_t
from libc.string cimport memcpy, memmove

from mergeable.core.memory cimport reallocate, release


cdef struct Levels:
    int64_t* items
    int32_t* starts  # This has an entry for each level below the top, so it is NULL at first.
    int32_t top  # This is the highest level that has items, or 0.
    int32_t size
    int32_t capacity


cdef inline Py_ssize_t level_start(const Levels* levels, int level) noexcept nogil:
    return levels.starts[level] if level < levels.top else 0


cdef inline Py_ssize_t level_end(const Levels* levels, int level) noexcept nogil:
    return level_start(levels, level - 1) if level else levels.size


cdef inline Py_ssize_t level_size(const Levels* levels, int level) noexcept nogil:
    return level_end(levels, level) - level_start(levels, level)


cdef inline int set_capacity(Levels* levels, Py_ssize_t capacity) except -1 nogil:
    levels.items = <int64_t*>reallocate(levels.items, capacity * sizeof(int64_t))
    levels.capacity = capacity
    return 0


cdef inline int make_room(Levels* levels, Py_ssize_t more, int top) except -1 nogil:
    """Make room for so many more items, and for the levels up to `top`."""
    if levels.size + more > levels.capacity:
        set_capacity(levels, max(levels.size + more, levels.capacity + levels.capacity // 2))
    if top > levels.top:
        levels.starts = <int32_t*>reallocate(levels.starts, top * sizeof(int32_t))
    while top > levels.top:
        levels.starts[levels.top] = 0
        levels.top += 1
    return 0


cdef inline int lay_out(Levels* empty, const int32_t* sizes, int height) except -1 nogil:
    """Give empty levels these sizes. The caller then writes the items."""
    cdef Py_ssize_t size = 0
    cdef int level, top = 0
    for level in range(height):
        size += sizes[level]
        top = level if sizes[level] else top
    make_room(empty, size, top)
    empty.size = size
    for level in range(top):
        empty.starts[level] = level_end(empty, level) - sizes[level]
    return 0


cdef inline int64_t* extend(Levels* levels, int level, Py_ssize_t count) except NULL nogil:
    """Make a level longer by one or more items, and return where the caller must write them."""
    make_room(levels, count, level)
    cdef Py_ssize_t end = level_end(levels, level)
    cdef int lower
    if end < levels.size:
        memmove(levels.items + end + count, levels.items + end, 8 * (levels.size - end))
    for lower in range(level):
        levels.starts[lower] += count
    levels.size += count
    return levels.items + end


cdef inline int push(Levels* levels, int64_t item, int level) except -1 nogil:
    """Put an item on a level. Each level below makes way by moving its first item to its end."""
    make_room(levels, 1, level)
    cdef Py_ssize_t hole = levels.size
    cdef int lower
    for lower in range(level):
        levels.items[hole] = levels.items[levels.starts[lower]]
        hole = levels.starts[lower]
        levels.starts[lower] += 1
    levels.items[hole] = item
    levels.size += 1
    return 0


cdef inline int halve(Levels* levels, int level, bint leaves_first, int coin) except -1 nogil:
    """Of each pair of neighbours on a sorted level, move one up a level and drop the other.

    The coin, 0 or 1, says which moves up. If the number of items is odd, the first or the last has
    no partner and stays.
    """
    make_room(levels, 0, level + 1)
    cdef int64_t* items = levels.items + level_start(levels, level)
    cdef Py_ssize_t count = level_size(levels, level)
    cdef Py_ssize_t pairs = count // 2
    cdef Py_ssize_t first_paired = 1 if count % 2 and leaves_first else 0
    cdef int64_t unpaired = items[0] if first_paired else items[count - 1]
    cdef Py_ssize_t i
    for i in range(pairs):
        items[i] = items[first_paired + 2 * i + coin]
    if count % 2:
        items[pairs] = unpaired

    # The level above grows to take in the chosen items, and the levels below close the gap.
    cdef Py_ssize_t below = levels.size - level_end(levels, level)
    memmove(items + count - pairs, items + count, below * sizeof(int64_t))
    levels.starts[level] += pairs
    for i in range(level):
        levels.starts[i] -= pairs
    levels.size -= pairs
    return 0


cdef inline int copy_levels(Levels* empty, const Levels* source) except -1 nogil:
    make_room(empty, source.size, source.top)
    empty.size = source.size
    if source.size:
        memcpy(empty.items, source.items, source.size * sizeof(int64_t))
    if source.top:
        memcpy(empty.starts, source.starts, source.top * sizeof(int32_t))
    return 0


cdef inline void release_levels(Levels* levels) noexcept nogil:
    release(levels.items)
    release(levels.starts)
