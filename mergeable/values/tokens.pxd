# A token stands for a value in two words, so that most values are compared without being read
# again. A short value is in its token. A long one has only its hash there, and where to find it.

from libc.stdint cimport int32_t, int64_t, uint8_t, uint32_t, uint64_t

from mergeable.core.machine cimport load32, load64, rotate_left
from mergeable.values.keyview cimport DECIMAL, Key, hash_key


cdef enum:
    MOST_SHORT = 14  # A value is short if its payload has at most so many bytes,
    USUAL_DECIMAL = 16  # or if it is a decimal of so many, whose exponent fits in 32 bits.
    LONG = 255  # This stands for any greater length.


cdef extern from "<stdint.h>":
    const int64_t NO_ROW "INT64_MAX"  # A long value that lies in no column has this row.


cdef struct Token:
    # The first 14 bytes are a short payload, padded with zeros. Then come the kind and the length.
    # A short decimal has its coefficient there, and then its exponent.
    uint64_t head  # For a long value, this says where it lies; see `long_token`.
    uint64_t tail  # For a long value, this starts with 32 bits of its hash.


cdef inline uint64_t label(uint64_t kind, uint64_t length) noexcept nogil:
    """The last two bytes of a tail."""
    return kind << 48 | length << 56


cdef inline uint8_t kind_of(Token token) noexcept nogil:
    return token.tail >> 48


cdef inline bint is_long(Token token) noexcept nogil:
    return <int64_t>token.tail < 0


cdef inline bint is_short(Key key) noexcept nogil:
    if key.length == USUAL_DECIMAL and key.kind == DECIMAL:
        return <int64_t>load64(key.payload) == <int32_t>load32(key.payload)
    return key.length <= MOST_SHORT


cdef inline Key short_key(const Token* token, uint64_t* room) noexcept nogil:
    """The inverse of `short_token`. `room` is two words for a decimal's payload."""
    cdef Key key = Key(kind_of(token[0]), <const uint8_t*>token, token.tail >> 56)
    if key.length == USUAL_DECIMAL:
        room[0] = <int32_t>token.tail
        room[1] = token.head
        key.payload = <const uint8_t*>room
    return key


cdef inline Token long_token(uint8_t kind, uint32_t hash, int64_t row) noexcept nogil:
    """The token of a long value in a row of a column. Its head is negative: it is `~row`."""
    return Token(~row, label(kind, LONG) | hash)


cdef inline Token short_token(Key key) noexcept nogil:
    """The token of a short value. Two loads cover its payload, and they may overlap."""
    cdef Token token = Token(0, label(key.kind, key.length))
    cdef const uint8_t* end = key.payload + key.length
    cdef Py_ssize_t i
    if key.length == 8:  # Numbers and times take this quickest way.
        token.head = load64(key.payload)
    elif key.length == USUAL_DECIMAL:
        token.head = load64(key.payload + 8)
        token.tail |= load32(key.payload)
    elif key.length > 8:
        token.head = load64(key.payload)
        token.tail |= load64(end - 8) >> 8 * (16 - key.length)
    elif key.length >= 4:
        token.head = load32(key.payload) | <uint64_t>load32(end - 4) << 8 * (key.length - 4)
    else:
        for i in range(key.length):
            token.head |= <uint64_t>key.payload[i] << 8 * i
    return token


cdef inline Token token_of(Key key) noexcept nogil:
    """The token of a value that lies in no column."""
    return short_token(key) if is_short(key) else long_token(key.kind, hash_key(key, 0), NO_ROW)


cdef inline uint32_t hash_token(Token token) noexcept nogil:
    """A quick hash for an index in memory. It is never stored."""
    cdef uint64_t head = token.head & ~(<int64_t>token.tail >> 63)  # A long value's is left out.
    cdef uint64_t mixed = rotate_left(head * 0xBF58476D1CE4E5B9ULL, 32) ^ token.tail
    return mixed * 0x9E3779B97F4A7C15ULL >> 32
