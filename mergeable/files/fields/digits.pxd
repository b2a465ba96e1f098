# Decimal digits, eight to a word. The first is in the lowest byte.

from libc.stdint cimport uint32_t, uint64_t


cdef extern from *:
    const uint64_t ONES "0x0101010101010101ULL"  # Each byte is 1.


cdef inline uint64_t non_digits(uint64_t text) noexcept nogil:
    """The top bit is set in the first byte that is not a digit, and in none before it."""
    cdef uint64_t values = text ^ ONES * <uint64_t>c"0"
    return (values | values + ONES * (0x80 - 10)) & ONES * 0x80


cdef inline uint32_t number_of(uint64_t text, int length) noexcept nogil:
    """The number that the first 1 to 8 bytes spell, which are digits."""
    cdef uint64_t values = (text & ONES * 0xF) << 64 - 8 * length
    # Neighbours are joined into numbers of two digits, then four, and then eight.
    values = values * 10 + (values >> 8) & <uint64_t>0x00FF00FF00FF00FF
    values = values * 100 + (values >> 16) & <uint64_t>0x0000FFFF0000FFFF
    return <uint32_t>(values * 10000 + (values >> 32))
