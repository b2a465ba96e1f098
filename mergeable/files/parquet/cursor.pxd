# Checked reading of a page's bytes.

from libc.stdint cimport int64_t, uint8_t, uint64_t


cdef struct Cursor:
    const uint8_t* at
    const uint8_t* stop


cdef inline Cursor cursor_over(const uint8_t[::1] data) except *:
    cdef const uint8_t* start = &data[0] if data.shape[0] else <uint8_t*><char*>b""
    return Cursor(start, start + data.shape[0])


cdef inline int64_t bytes_left(const Cursor* cursor) noexcept nogil:
    return cursor.stop - cursor.at


cdef inline const uint8_t* take(Cursor* cursor, uint64_t size) except NULL nogil:
    """The place of the next so many bytes, which the cursor then passes."""
    if size > <uint64_t>bytes_left(cursor):
        with gil:
            raise EOFError("a page ends too soon")
    cursor.at += size
    return cursor.at - size


cdef inline Cursor take_cursor(Cursor* cursor, uint64_t size) except *:
    """A cursor over the next so many bytes, which this one then passes."""
    cdef const uint8_t* start = take(cursor, size)
    return Cursor(start, start + size)


cdef inline int64_t take_varint(Cursor* cursor) except? -1 nogil:
    """Seven bits come from each byte, the lowest first, until one is below 128."""
    cdef uint64_t number = 0
    cdef uint64_t byte
    cdef int i
    for i in range(10):
        byte = take(cursor, 1)[0]
        number |= (byte & 0x7F) << 7 * i
        if byte < 0x80:
            return number
    with gil:
        raise ValueError("a number is too long")


cdef inline int64_t take_number(Cursor* cursor, int size) except -1 nogil:
    """An unsigned number of up to four bytes, the lowest first."""
    cdef const uint8_t* start = take(cursor, size)
    cdef int64_t number = 0
    cdef int i
    for i in range(size):
        number |= <int64_t>start[i] << 8 * i
    return number
