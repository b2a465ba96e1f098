# Thrift's compact protocol, in which Parquet writes the header of each page.

from libc.stdint cimport int64_t, uint64_t

from mergeable.files.parquet.cursor cimport Cursor, take, take_varint


cdef enum:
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


cdef inline int64_t take_signed(Cursor* cursor) except? -1:
    """The lowest bit is the sign."""
    cdef uint64_t zigzag = take_varint(cursor)
    return zigzag >> 1 ^ -(zigzag & 1)


cdef inline dict take_struct(Cursor* cursor, int depth):
    """The integers, truth values and inner structs, by the numbers of their fields."""
    cdef dict fields = {}
    cdef int64_t number = 0
    cdef int byte, wire
    while True:
        byte = take(cursor, 1)[0]
        wire = byte & 0xF
        if wire == WIRE_STOP:
            return fields
        number = number + (byte >> 4) if byte >> 4 else take_signed(cursor)
        if wire in (WIRE_TRUE, WIRE_FALSE):
            fields[number] = wire == WIRE_TRUE
        elif wire in (WIRE_INT16, WIRE_INT32, WIRE_INT64):
            fields[number] = take_signed(cursor)
        elif wire == WIRE_BINARY:
            take(cursor, take_varint(cursor))
        elif wire == WIRE_STRUCT and depth < DEEPEST_STRUCT:
            fields[number] = take_struct(cursor, depth + 1)
        else:
            raise ValueError("a page's header has a field of an unknown type")
