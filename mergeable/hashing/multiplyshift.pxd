# Multiply-shift hashing, which gives one hash an independent column and sign in each row of a
# table. Stored sketches depend on these functions; see docs/format.md.

from libc.stdint cimport int64_t, uint64_t

from mergeable.core.machine cimport multiply_high
from mergeable.hashing.splitmix cimport random_bits


cdef struct RowHash:
    uint64_t column_multiplier
    uint64_t sign_multiplier
    uint64_t width


cdef inline RowHash row_hash(uint64_t row, uint64_t width) noexcept nogil:
    """The hash functions of one row. A long loop should find them only once."""
    return RowHash(random_bits(0, row) | 1, random_bits(1, row) | 1, width)


cdef inline Py_ssize_t column_of(RowHash row, uint64_t hash) noexcept nogil:
    """The columns divide the products into equal ranges, in order."""
    return multiply_high(hash * row.column_multiplier, row.width)


cdef inline int64_t sign_of(RowHash row, uint64_t hash) noexcept nogil:
    """Either 1 or -1."""
    return <int64_t>(hash * row.sign_multiplier) >> 63 | 1
