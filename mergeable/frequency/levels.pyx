"""The loops of `DyadicCountMin`, over counters that are indexed by level, row and column.

The lowest `hashed` levels are Count-Min tables. On the others, a node is its own column.
"""

from libc.stdint cimport INT64_MAX, int64_t, uint64_t

from mergeable.frequency.rows cimport Shape, add_hashes, shape_of
from mergeable.hashing.multiplyshift cimport RowHash, column_of, row_hash
from mergeable.hashing.splitmix cimport random_bits

import numpy as np


cdef inline uint64_t node_hash(uint64_t seed, Py_ssize_t level, int64_t node) noexcept nogil:
    return random_bits(random_bits(seed, level), node)


def add_to_levels(int64_t[:, :, ::1] levels, int hashed, uint64_t seed, values, int64_t[::1] sums):
    """Add at least one ascending value, with its weight in `sums`. Both arrays are overwritten."""
    cdef int64_t[::1] nodes = values.astype(np.int64, copy=False)
    cdef Py_ssize_t size = nodes.shape[0]
    cdef uint64_t[::1] hashes = np.empty(size, np.uint64)
    cdef Shape shape = shape_of(levels.shape[2], levels.shape[1], "int64")
    cdef Py_ssize_t level, row, i
    with nogil:
        for level in range(levels.shape[0]):
            size = join_equal(&nodes[0], &sums[0], size, 1 if level else 0)
            if level < hashed:
                for i in range(size):
                    hashes[i] = node_hash(seed, level, nodes[i])
                add_hashes(&levels[level, 0, 0], shape, &hashes[0], &sums[0], 0, size)
            else:
                for row in range(shape.depth):
                    for i in range(size):
                        levels[level, row, nodes[i]] += sums[i]


cdef Py_ssize_t join_equal(
    int64_t* nodes, int64_t* sums, Py_ssize_t size, int shift
) noexcept nogil:
    """Shift ascending nodes right, sum those that are then equal, and return how many are left."""
    cdef int64_t previous = -1
    cdef int64_t total = 0
    cdef Py_ssize_t last = -1
    cdef Py_ssize_t i
    cdef bint is_new
    for i in range(size):  # Which nodes are equal cannot be predicted, so this has no branch.
        is_new = nodes[i] >> shift != previous
        previous = nodes[i] >> shift
        total = total * (1 - is_new) + sums[i]
        last += is_new
        nodes[last] = previous
        sums[last] = total
    return last + 1


def least_on_level(
    const int64_t[:, :, ::1] levels, int hashed, uint64_t seed, int level, const int64_t[::1] nodes
):
    """The least counter of each of some nodes on one level."""
    cdef int64_t[::1] least = np.full(nodes.shape[0], INT64_MAX)
    cdef RowHash hashing
    cdef Py_ssize_t row, column, i
    with nogil:
        for row in range(levels.shape[1]):
            hashing = row_hash(row, levels.shape[2])
            for i in range(nodes.shape[0]):
                column = nodes[i]
                if level < hashed:
                    column = column_of(hashing, node_hash(seed, level, nodes[i]))
                least[i] = min(least[i], levels[level, row, column])
    return least.base
