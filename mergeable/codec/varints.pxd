# Integers in as few bytes as they take: seven bits to a byte, low bits first. This is LEB128.

from libc.stdint cimport int64_t, uint8_t, uint64_t

from mergeable.core.machine cimport bit_length


cdef enum:
    LONGEST_VARINT = 10


cdef inline int varint_length(uint64_t number) noexcept nogil:
    return (bit_length(number | 1) + 6) // 7


cdef inline uint8_t* write_varint(uint8_t* at, uint64_t number) noexcept nogil:
    """Write a number, and return the place after it."""
    while number >= 0x80:
        at[0] = <uint8_t>number | 0x80
        at += 1
        number >>= 7
    at[0] = <uint8_t>number
    return at + 1


cdef inline const uint8_t* read_varint(
    const uint8_t* at, const uint8_t* stop, uint64_t* number
) noexcept nogil:
    """Read a number, and return the place after it, or NULL if it does not end before `stop`."""
    cdef uint64_t is_long
    cdef int shift = 0
    # Whether a number has one byte or two cannot be predicted, so that case has no branch.
    if stop - at >= 2 and at[0] & at[1] < 0x80:
        is_long = at[0] >> 7
        number[0] = at[0] & 0x7F | (<uint64_t>at[1] << 7) * is_long
        return at + 1 + is_long
    number[0] = 0
    while at < stop and shift < 64:
        number[0] |= <uint64_t>(at[0] & 0x7F) << shift
        if at[0] < 0x80:
            return at + 1
        at += 1
        shift += 7
    return NULL


cdef inline uint64_t zigzag(int64_t number) noexcept nogil:
    """A signed number as an unsigned one that is small if it is near zero."""
    return <uint64_t>number << 1 ^ <uint64_t>(number >> 63)


cdef inline int64_t unzigzag(uint64_t number) noexcept nogil:
    return <int64_t>(number >> 1) ^ -<int64_t>(number & 1)
