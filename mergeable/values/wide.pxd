# Integers of 128 bits, which not every C compiler has. A `size` has no sign, and is at most 2^127.

from libc.stdint cimport int64_t, uint64_t

from mergeable.core.machine cimport bit_length, multiply_high, trailing_zeros


cdef struct Wide:
    uint64_t low
    uint64_t high


cdef inline bint fits_one_word(Wide number) noexcept nogil:
    return <int64_t>number.high == <int64_t>number.low >> 63


cdef inline Wide negated(Wide number) noexcept nogil:
    return Wide(-number.low, ~number.high + (number.low == 0))


cdef inline int significant_bits(Wide size) noexcept nogil:
    """How many bits lie from the highest that is set to the lowest."""
    cdef int length = 64 + bit_length(size.high) if size.high else bit_length(size.low)
    return length - (trailing_zeros(size.low) if size.low else 64 + trailing_zeros(size.high))


cdef inline bint divide_by_five(Wide* size) noexcept nogil:
    """Divide if that leaves no remainder, and return whether it did.

    The product with the inverse of five modulo 2^128 is small for just the multiples of five.
    """
    cdef Wide inverse = Wide(0xCCCCCCCCCCCCCCCDULL, 0xCCCCCCCCCCCCCCCCULL)
    cdef uint64_t high = multiply_high(size.low, inverse.low)
    high += size.low * inverse.high + size.high * inverse.low
    if high >= 0x3333333333333333ULL:
        return False
    size[0] = Wide(size.low * inverse.low, high)
    return True


cdef inline bint divide_by_ten(Wide* size) noexcept nogil:
    if size.low & 1 or not divide_by_five(size):
        return False
    size[0] = Wide(size.low >> 1 | size.high << 63, size.high >> 1)
    return True


cdef inline Py_ssize_t write_signed(Wide number, uint64_t* room) noexcept nogil:
    """Write two words, and return how many of their bytes the number needs, or else eight."""
    room[0] = number.low
    room[1] = number.high
    if fits_one_word(number):
        return 8
    return 9 + bit_length(number.high ^ <uint64_t>(<int64_t>number.high >> 63)) // 8
