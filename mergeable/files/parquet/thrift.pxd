# Thrift's compact protocol, in which Parquet writes the header of each page.

from libc.stdint cimport int64_t, uint64_t

from mergeable.files.parquet.cursor cimport Cursor, take, take_varint


cdef enum:
    MOST_FIELDS = 9  # A field with this number or a higher one is passed over.
    DEEPEST_STRUCT = 8


cdef enum Wire:
    # These are the types that a field of a page's header can have.
    WIRE_STOP = 0
    WIRE_TRUE = 1
    WIRE_FALSE = 2
    WIRE_INT16 = 4
    WIRE_INT32 = 5
    WIRE_INT64 = 6
    WIRE_BINARY = 8
    WIRE_STRUCT = 12


cdef struct Fields:
    # These are a struct's integers and truth values, by number. An inner struct is given as 1.
    int64_t[MOST_FIELDS] values  # A field that is absent, or is of bytes, has -1.


cdef inline int take_struct(Cursor* cursor, Fields* fields, Fields* inner, int depth) except -1:
    """Read a struct. `inner` gets the fields of the last struct that is directly inside it."""
    cdef Fields deeper
    cdef int64_t number = 0
    cdef int64_t value
    cdef int byte, wire, i
    for i in range(MOST_FIELDS):
        fields.values[i] = -1
    while True:
        byte = take(cursor, 1)[0]
        wire = byte & 0xF
        if wire == WIRE_STOP:
            return 0
        number = number + (byte >> 4) if byte >> 4 else take_signed(cursor)
        if wire in (WIRE_TRUE, WIRE_FALSE):
            value = wire == WIRE_TRUE
        elif wire in (WIRE_INT16, WIRE_INT32, WIRE_INT64):
            value = take_signed(cursor)
        elif wire == WIRE_BINARY:
            take(cursor, take_varint(cursor))
            value = -1
        elif wire == WIRE_STRUCT and depth < DEEPEST_STRUCT:
            take_struct(cursor, inner, &deeper, depth + 1)
            value = 1
        else:
            raise ValueError("a page's header has a field of an unknown type")
        if 0 <= number < MOST_FIELDS:
            fields.values[number] = value


cdef inline int64_t take_signed(Cursor* cursor) except? -1:
    """The lowest bit is the sign."""
    cdef uint64_t zigzag = take_varint(cursor)
    return zigzag >> 1 ^ -(zigzag & 1)
