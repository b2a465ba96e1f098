# The rules that decide which item a number or a time is, whatever holds it. Each writes the payload
# into `room`, which has one word, or two for a decimal or for ticks.

from libc.math cimport fabs
from libc.stdint cimport INT64_MAX, int64_t, uint8_t, uint64_t

from mergeable.core.machine cimport bit_length, bits_of, float_of, multiply_high
from mergeable.values.keyview cimport DECIMAL, FLOAT, INT, NULL_KIND, UINT, Key


cdef inline uint8_t float_identity(double number, uint64_t* payload) noexcept nogil:
    """The kind of a float. A whole one is the same item as the integer, and NaN is null."""
    cdef double two_to_63 = <double>(1ULL << 63)
    cdef bint is_whole
    if fabs(number) < two_to_63 or number == -two_to_63:
        is_whole = <double><int64_t>number == number
        payload[0] = <uint64_t><int64_t>number if is_whole else bits_of(number)
        return INT if is_whole else FLOAT
    if two_to_63 <= number < 2 * two_to_63:
        payload[0] = <uint64_t>number
        return UINT
    payload[0] = bits_of(number)
    return FLOAT if number == number else NULL_KIND


cdef inline Key float_key(double number, uint64_t* room) noexcept nogil:
    cdef uint8_t kind = float_identity(number, room)
    return Key(kind, <const uint8_t*>room, 0 if kind == NULL_KIND else 8)


cdef inline Key word_key(uint8_t kind, uint64_t word, uint64_t* room) noexcept nogil:
    room[0] = word
    return Key(kind, <const uint8_t*>room, 8)


cdef inline Key unsigned_key(uint64_t number, uint64_t* room) noexcept nogil:
    return word_key(UINT if number >> 63 else INT, number, room)


cdef inline Key decimal_key(int64_t coefficient, int places, uint64_t* room) noexcept nogil:
    """The identity of `coefficient / 10**places`, where `places` is from 0 to 27."""
    while places and coefficient % 10 == 0:
        coefficient //= 10
        places -= 1
    if places == 0:
        return word_key(INT, coefficient, room)

    # A float can hold the number only if the fives of the denominator all cancel.
    cdef int64_t numerator = coefficient
    cdef int fives = 0
    while fives < places and numerator % 5 == 0:
        numerator //= 5
        fives += 1
    if fives == places and -(1LL << 53) < numerator < 1LL << 53:
        return word_key(FLOAT, bits_of(<double>numerator / (1 << places)), room)
    room[0] = <int64_t>-places
    room[1] = coefficient
    return Key(DECIMAL, <const uint8_t*>room, 16)


cdef inline Key ticks_key(
    uint8_t kind, int64_t count, uint64_t scale, uint64_t* room
) noexcept nogil:
    """The identity of a time of `count * scale` ticks, which may take more than eight bytes."""
    cdef int64_t sign = count >> 63
    cdef int64_t low = <uint64_t>count * scale
    cdef int64_t high = multiply_high(count, scale) - (scale & <uint64_t>sign)
    if high == low >> 63:
        return word_key(kind, low, room)
    room[0] = low
    room[1] = high
    return Key(kind, <const uint8_t*>room, 9 + bit_length(high ^ sign) // 8)


cdef inline int64_t float_code(double number) noexcept nogil:
    """An integer that sorts as the float does. Both zeros have the same one."""
    cdef int64_t bits = bits_of(number + 0.0)
    return bits ^ (bits >> 63 & INT64_MAX)


cdef inline double code_float(int64_t code) noexcept nogil:
    """The inverse of `float_code`."""
    return float_of(code ^ (code >> 63 & INT64_MAX))
