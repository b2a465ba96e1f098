# For kernels: the identity of a number or a time. Its payload is put in `room`, which is two words.

from libc.stdint cimport int64_t, uint8_t, uint64_t

from mergeable.core.machine cimport bit_length, bits_of, multiply_high, trailing_zeros
from mergeable.values.key cimport DECIMAL, FLOAT, INT, UINT, Key, float_identity


cdef inline Key word_key(uint8_t kind, uint64_t word, uint64_t* room) noexcept nogil:
    room[0] = word
    return Key(kind, <const uint8_t*>room, 8)


cdef inline Key unsigned_key(uint64_t number, uint64_t* room) noexcept nogil:
    return word_key(UINT if number >> 63 else INT, number, room)


cdef inline Key float_key(double number, uint64_t* room) noexcept nogil:
    return Key(float_identity(number, room), <const uint8_t*>room, 8)


cdef inline Key ticks_key(
    uint8_t kind, int64_t count, uint64_t scale, uint64_t* room
) noexcept nogil:
    """The payload is `count * scale`, in eight bytes or as few more as it takes."""
    cdef uint64_t sign = count >> 63
    cdef Key key = word_key(kind, count * scale, room)
    room[1] = multiply_high(count, scale) - (scale & sign)
    if <int64_t>room[1] != <int64_t>room[0] >> 63:
        key.length += bit_length(room[1] ^ sign) // 8 + 1
    return key


cdef inline Key decimal_key(int64_t coefficient, int places, uint64_t* room) noexcept nogil:
    """The identity of `coefficient / 10**places`, for 0 to 27 places."""
    cdef uint64_t sign = coefficient >> 63 | 1
    cdef uint64_t rest = coefficient * sign
    cdef int fives = 0
    while fives < places and rest % 5 == 0:
        rest //= 5
        fives += 1
    cdef int tens = min(fives, trailing_zeros(rest))
    rest >>= tens
    if tens == places:
        return word_key(INT, rest * sign, room)
    if fives == places and rest < 1ULL << 53:
        return word_key(FLOAT, bits_of(<int64_t>(rest * sign) / <double>(1 << places - tens)), room)
    for _ in range(fives - tens):
        rest *= 5
    room[0] = tens - places
    room[1] = rest * sign
    return Key(DECIMAL, <const uint8_t*>room, 16)
