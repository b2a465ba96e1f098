# Checks on a key that comes from stored or foreign bytes.

from libc.math cimport floor
from libc.stdint cimport INT64_MIN, int64_t, uint8_t

from mergeable.core.machine cimport float_of, load64
from mergeable.values.keyview cimport (
    BYTES, DECIMAL, FLOAT, INT, NULL_KIND, TEXT, TIME, UINT, UUID, Key
)


cdef inline bint is_text(const uint8_t* at, Py_ssize_t length) noexcept nogil:
    """Whether bytes are UTF-8, in which surrogates may stand."""
    cdef const uint8_t* stop = at + length
    cdef Py_ssize_t width
    while at < stop:
        if stop - at >= 8 and not load64(at) & 0x8080808080808080ULL:
            width = 8
        else:
            width = character_width(at, stop - at)
        if width == 0:
            return False
        at += width
    return True


cdef inline int character_width(const uint8_t* at, Py_ssize_t left) noexcept nogil:
    """How many bytes the next character of UTF-8 has, or zero if it is malformed."""
    cdef uint8_t lead = at[0]
    cdef int width = 2 + (lead >= 0xE0) + (lead >= 0xF0)
    cdef int i
    if lead < 0x80:
        return 1
    if lead < 0xC2 or lead > 0xF4 or width > left:
        return 0
    for i in range(1, width):
        if at[i] >> 6 != 2:
            return 0
    cdef bint is_overlong = (lead == 0xE0 and at[1] < 0xA0) or (lead == 0xF0 and at[1] < 0x90)
    cdef bint is_past_unicode = lead == 0xF4 and at[1] > 0x8F
    return 0 if is_overlong or is_past_unicode else width


cdef inline bint is_clearly_valid(Key key) noexcept nogil:
    """Whether a key is easily seen to be the identity of a value.

    That is never so for a tuple or another container. `identity.is_encoding` decides the rest.
    """
    if key.kind == TEXT:
        return is_text(key.payload, key.length)
    if key.kind == BYTES:
        return True
    if key.kind == NULL_KIND:
        return key.length == 0
    if key.kind == UUID:
        return key.length == 16
    if key.kind > TIME or key.length != (16 if key.kind == DECIMAL else 8):
        return False

    cdef int64_t word = load64(key.payload)
    if key.kind == DECIMAL:  # No float holds a fraction whose coefficient has no factor of five.
        return -300 < word < 0 and <int64_t>load64(key.payload + 8) % 5 != 0
    if key.kind == FLOAT:
        return float_of(word) > floor(float_of(word))
    if key.kind == TIME:
        return 0 <= word < 86_400_000_000_000LL and word % 1000 == 0
    if key.kind == UINT:
        return word < 0
    return key.kind == INT or word != INT64_MIN  # To NumPy, that word is no time but a null.
