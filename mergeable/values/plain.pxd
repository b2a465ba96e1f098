# A few plain values, read straight from Python objects or from a buffer.
#
# This is the short way into a lone sketch. It makes no array, and it never releases the GIL.

from libc.stdint cimport int64_t, uint8_t, uint64_t

from mergeable.values.keyview cimport FLOAT, INT, TEXT, Key, hash_key
from mergeable.values.rules cimport float_identity


cdef enum:
    MOST_PLAIN = 1024  # A longer batch goes the general way.


cdef union PlainValue:
    int64_t integer
    double real
    Key text


cdef struct Plain:
    # The values are all of one Python type: INT stands for `int`, FLOAT for `float` and TEXT for
    # `str`. There is at least one, and none is null.
    uint8_t kind
    Py_ssize_t count
    Py_ssize_t nulls  # So many more were null.
    int64_t weight  # Every value has this weight, which is from 1 to 2^31.
    PlainValue* values


cdef bint read_one(object value, Plain* plain) noexcept
cdef bint read_batch(object batch, Plain* plain) noexcept


cdef inline Key plain_key(const Plain* plain, Py_ssize_t i, uint64_t* room) noexcept nogil:
    """The identity of value i. The payload of a number is put in `room`."""
    cdef Key key = Key(INT, <const uint8_t*>room, 8)
    if plain.kind == TEXT:
        return plain.values[i].text
    if plain.kind == FLOAT:
        key.kind = float_identity(plain.values[i].real, room)
    else:
        room[0] = plain.values[i].integer
    return key


cdef inline uint64_t plain_hash(const Plain* plain, Py_ssize_t i, uint64_t seed) noexcept nogil:
    cdef uint64_t room
    return hash_key(plain_key(plain, i, &room), seed)
