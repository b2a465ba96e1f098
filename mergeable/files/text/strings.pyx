"""The columns that the parser of a text format fills."""

from libc.stdint cimport INT32_MAX, int8_t

from mergeable.core.memory cimport allocate_zeros, reallocate, release

import pyarrow as pa


cdef class StringColumns:
    """Columns of strings that grow a row at a time."""

    def __dealloc__(self):
        for i in range(self.column_count):
            release(self.columns[i].offsets)
            release(self.columns[i].data)
        release(self.columns)

    cdef int make_columns(self, Py_ssize_t count) except -1:
        self.columns = <Strings*>allocate_zeros(count * sizeof(Strings))
        self.column_count = count
        self.grow_offsets()
        for i in range(count):
            self.columns[i].offsets[0] = 0
            self.grow_data(&self.columns[i], 8)
        return 0

    cdef int grow_offsets(self) except -1 nogil:
        cdef Py_ssize_t capacity = 2 * self.offset_capacity + 16
        cdef Strings* column
        for i in range(self.column_count):
            column = &self.columns[i]
            column.offsets = <int32_t*>reallocate(column.offsets, capacity * sizeof(int32_t))
        self.offset_capacity = capacity
        return 0

    cdef int grow_data(self, Strings* column, Py_ssize_t size) except -1 nogil:
        cdef Py_ssize_t capacity = min(2 * size, INT32_MAX)
        if size > capacity:
            raise MemoryError
        column.data = <uint8_t*>reallocate(column.data, capacity)
        column.capacity = capacity
        return 0

    def strings(self, Py_ssize_t index, valid=None):
        """A column as an Arrow array, with a bitmap of valid rows if given. UTF-8 is not checked."""
        cdef Strings* column = checked(self, index)
        offsets = (<char*>column.offsets)[: (self.rows + 1) * sizeof(int32_t)]
        data = column.data[: column.offsets[self.rows]]
        return pa.StringArray.from_buffers(
            self.rows, pa.py_buffer(offsets), pa.py_buffer(data), valid
        )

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


cdef Strings* checked(StringColumns table, Py_ssize_t index) except NULL:
    if not 0 <= index < table.column_count:
        raise IndexError("no such column")
    return &table.columns[index]
