"""What the parsers of text formats share."""

from libc.stdint cimport INT32_MAX, int8_t
from libc.string cimport memcpy

from mergeable.core.memory cimport allocate_zeros, reallocate, release

import numpy as np
import pyarrow as pa


cdef class Parser:
    """A text, and the columns of strings that a subclass fills from it, a row at a time."""

    def __dealloc__(self):
        for i in range(self.column_count):
            release(self.columns[i].offsets)
        release(self.columns)
        release(self.text.bitmap)

    cdef int start(self, const uint8_t[::1] data, Py_ssize_t column_count) except -1:
        cdef Py_ssize_t i
        if data.shape[0] > INT32_MAX:
            raise MemoryError
        self.text.start = &data[0] if data.shape[0] else <uint8_t*><char*>b""
        self.text.stop = self.text.start + data.shape[0]
        self.buffers = [None] * column_count
        self.columns = <Strings*>allocate_zeros(column_count * sizeof(Strings))
        self.column_count = column_count
        self.grow_offsets()
        for i in range(column_count):
            self.columns[i].offsets[0] = 0
            self.grow_data(i, 0, data.shape[0] // (32 * column_count) + 64)
        return 0

    cdef int grow_offsets(self) except -1 nogil:
        cdef Py_ssize_t capacity = 2 * self.offset_capacity + 16
        cdef Strings* column
        for i in range(self.column_count):
            column = &self.columns[i]
            column.offsets = <int32_t*>reallocate(column.offsets, capacity * sizeof(int32_t))
        self.offset_capacity = capacity
        return 0

    cdef int grow_data(self, Py_ssize_t index, Py_ssize_t kept, Py_ssize_t size) except -1 with gil:
        """Make room for `size` bytes in a column, whose first `kept` bytes stay.

        New memory is slow, so this allows at once for the rest of the text to be alike.
        """
        cdef Strings* column = &self.columns[index]
        cdef Py_ssize_t total = self.text.stop - self.text.start
        cdef double expected = 1.1 * size * total / self.used if self.used else 0
        cdef Py_ssize_t capacity = <Py_ssize_t>min(max(expected, 1.5 * size), 256.0 * size, total)
        cdef uint8_t[::1] data
        data = buffer = np.empty(max(capacity, size), np.uint8)
        if kept:
            memcpy(&data[0], column.data, kept)
        self.buffers[index] = buffer
        column.data = &data[0]
        column.capacity = data.shape[0]
        return 0

    def strings(self, Py_ssize_t index, valid=None):
        """A column as an Arrow array, with any bitmap of valid rows. UTF-8 is not checked."""
        cdef int32_t* ends = checked(self, index).offsets
        offsets = pa.py_buffer((<char*>ends)[: (self.rows + 1) * sizeof(int32_t)])
        data = pa.py_buffer(self.buffers[index][: ends[self.rows]])
        return pa.StringArray.from_buffers(self.rows, offsets, data, valid)

    def may_be_padded(self, Py_ssize_t index):
        """Whether some string starts or ends with a byte that could belong to a space."""
        cdef Strings* column = checked(self, index)
        cdef int8_t* data = <int8_t*>column.data  # With a sign, all that is not ASCII is low too.
        cdef int32_t* offsets = column.offsets
        cdef int8_t lowest = 127
        cdef Py_ssize_t row
        with nogil:
            for row in range(self.rows):
                if offsets[row] < offsets[row + 1]:
                    lowest = min(lowest, data[offsets[row]], data[offsets[row + 1] - 1])
        return lowest <= c" "


cdef Strings* checked(Parser parser, Py_ssize_t index) except NULL:
    if not 0 <= index < parser.column_count:
        raise IndexError("no such column")
    return &parser.columns[index]
