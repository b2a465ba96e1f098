# The rules that decide which item a number or a time is, whatever holds it. Each writes the payload
# into `room`, which has one word, two for a decimal or for ticks, or three for a wide decimal.

from libc.math cimport fabs, ldexp
from libc.stdint cimport INT64_MAX, int64_t, uint8_t, uint64_t

from mergeable.core.machine cimport bits_of, float_of, multiply_high
from mergeable.values.keyview cimport DECIMAL, FLOAT, INT, NULL_KIND, UINT, Key
from mergeable.values.wide cimport (
    Wide, divide_by_five, divide_by_ten, fits_one_word, negated, significant_bits, write_signed
)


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


cdef inline Key wide_decimal_key(Wide coefficient, int places, uint64_t* room) noexcept nogil:
    """As `decimal_key`, for a coefficient in two's complement that is not zero."""
    cdef bint is_negative = coefficient.high >> 63
    cdef Wide size = negated(coefficient) if is_negative else coefficient
    while places and divide_by_ten(&size):
        places -= 1
    coefficient = negated(size) if is_negative else size
    if fits_one_word(coefficient):
        return decimal_key(coefficient.low, places, room)
    if places == 0 and coefficient.high == 0:
        return word_key(UINT, coefficient.low, room)

    cdef Wide numerator = size
    cdef int fives = 0
    cdef double number
    while fives < places and divide_by_five(&numerator):
        fives += 1
    if fives == places and significant_bits(numerator) <= 53:
        number = ldexp(ldexp(numerator.high, 64) + numerator.low, -places)
        return word_key(FLOAT, bits_of(-number if is_negative else number), room)

    while divide_by_ten(&size):
        places -= 1
    room[0] = <int64_t>-places
    cdef Py_ssize_t length = write_signed(negated(size) if is_negative else size, room + 1)
    return Key(DECIMAL, <const uint8_t*>room, 8 + length)


cdef inline Key ticks_key(
    uint8_t kind, int64_t count, uint64_t scale, uint64_t* room
) noexcept nogil:
    """The identity of a time of `count * scale` ticks, which may take more than eight bytes."""
    cdef uint64_t high = multiply_high(count, scale) - (scale if count < 0 else 0)
    return Key(kind, <const uint8_t*>room, write_signed(Wide(count * scale, high), room))


cdef inline int64_t float_code(double number) noexcept nogil:
    """An integer that sorts as the float does. Both zeros have the same one."""
    cdef int64_t bits = bits_of(number + 0.0)
    return bits ^ (bits >> 63 & INT64_MAX)


cdef inline double code_float(int64_t code) noexcept nogil:
    """The inverse of `float_code`."""
    return float_of(code ^ (code >> 63 & INT64_MAX))
