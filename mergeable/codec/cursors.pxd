cimport cython
from libc.stdint cimport uint8_t, uint64_t

from mergeable.codec.varints cimport LONGEST_VARINT, read_varint, write_varint
from mergeable.core.machine cimport copy_bytes, store64


# A cursor reads bytes that are not trusted. Each of its functions checks the bounds, and raises
# `FormatError` if they would be passed.
cdef struct Cursor:
    const uint8_t* at
    const uint8_t* stop


cdef int cut_short() except -1 nogil


cdef inline int next_varint(Cursor* cursor, uint64_t* number) except -1 nogil:
    cursor.at = read_varint(cursor.at, cursor.stop, number)
    return 0 if cursor.at else cut_short()


cdef inline Py_ssize_t next_size(Cursor* cursor) except -1 nogil:
    """A varint that counts things which follow it, and which each take a byte at least."""
    cdef uint64_t size
    next_varint(cursor, &size)
    return size if size <= <uint64_t>(cursor.stop - cursor.at) else cut_short()


cdef inline int copy_next(Cursor* cursor, Py_ssize_t length, Buffer target) except -1 nogil:
    if length > cursor.stop - cursor.at:
        return cut_short()
    target.put_bytes(cursor.at, length)
    cursor.at += length
    return 0


@cython.final
cdef class Buffer:
    cdef uint8_t* memory
    cdef Py_ssize_t length  # So many bytes have been written.
    cdef Py_ssize_t capacity

    cdef int grow(self, Py_ssize_t more) except -1 nogil
    cdef object as_array(self, object dtype)

    cdef inline uint8_t* room(self, Py_ssize_t more) except NULL nogil:
        """The place after the last byte, with room for so many more."""
        if more >= self.capacity - self.length:
            self.grow(more)
        return self.memory + self.length

    cdef inline int put_varint(self, uint64_t number) except -1 nogil:
        cdef uint8_t* end = write_varint(self.room(LONGEST_VARINT), number)
        self.length = end - self.memory
        return 0

    cdef inline int put_word(self, uint64_t word) except -1 nogil:
        store64(self.room(8), word)
        self.length += 8
        return 0

    cdef inline int put_bytes(self, const uint8_t* source, Py_ssize_t length) except -1 nogil:
        copy_bytes(self.room(length), source, length)
        self.length += length
        return 0
