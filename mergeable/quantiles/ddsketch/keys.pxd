# The keys of buckets, for kernels. `grid.py` says what a key is.

from libc.math cimport isinf
from libc.stdint cimport INT64_MAX, int64_t

from mergeable.core.machine cimport bits_of


cdef enum:
    OFFSET = 1 << 30  # A key is its bucket's index plus this, with the sign of its values.
    FRACTION_BITS = 52


# A float is 2^exponent times a fraction from 1 to 2. The exponent says in which run of 2^scale
# buckets it lies, and a table, from `grid.corrections`, says where in that run.
cdef struct Grid:
    int scale
    const int64_t* corrections


cdef inline int64_t infinite_key() noexcept nogil:
    return 2LL * OFFSET


cdef inline int64_t bits_below(double value) noexcept nogil:
    """The bits of the float just below a value's size. A bucket includes its upper edge and not its
    lower, so that is the float to look up.
    """
    return (bits_of(value) & INT64_MAX) - 1


cdef inline bint is_ordinary(int64_t bits) noexcept nogil:
    """Whether `bits_below` are not those of zero, an infinity, or a float that is subnormal."""
    return 1LL << FRACTION_BITS <= bits < (0x7FFLL << FRACTION_BITS) - 1


cdef inline int64_t index_of(const Grid* grid, int64_t bits) noexcept nogil:
    """For ordinary bits: their bucket's index, plus that of the bias in a float's exponent."""
    cdef int shift = FRACTION_BITS - grid.scale
    return (bits + grid.corrections[(bits >> (shift - 1)) & ((2 << grid.scale) - 1)]) >> shift


cdef inline int64_t key_of(const Grid* grid, double value) noexcept nogil:
    """The key of a float that is not NaN."""
    cdef int64_t sign = <int64_t>bits_of(value) >> 63 | 1
    cdef int64_t bits = bits_below(value)
    cdef int64_t bias = 1023
    if not is_ordinary(bits):  # This is rare.
        if value == 0 or isinf(value):
            return sign * infinite_key() if value else 0
        while not bits >> FRACTION_BITS:  # A subnormal float is doubled until it has an exponent.
            bits = 2 * bits + 1
            bias += 1
    return sign * (OFFSET + index_of(grid, bits) - (bias << grid.scale))


cdef inline int64_t coarser(int64_t key, int halvings) noexcept nogil:
    """The key of the bucket that holds another, so many scales down."""
    cdef int64_t size = key if key > 0 else -key
    if not halvings or not key or size == infinite_key():
        return key
    size = ((size - OFFSET) >> halvings) + OFFSET
    return size if key > 0 else -size


cdef inline bint is_key(int64_t key, int scale) noexcept nogil:
    """Whether some float could have this key. None has an exponent beyond 1075 either way."""
    cdef int64_t size = key if key > 0 else -key
    cdef int64_t reach = (1075LL << scale if scale >= 0 else 1075LL >> -scale) + 1
    return not key or size == infinite_key() or -reach <= size - OFFSET <= reach
