from libc.stdint cimport int32_t, uint8_t

from mergeable.core.machine cimport copy_bytes
from mergeable.files.text.marks cimport Text


cdef struct Strings:
    # This is Arrow's layout: row i is the data from offsets[i] to offsets[i + 1].
    int32_t* offsets
    uint8_t* data  # This points into one of the `buffers`.
    Py_ssize_t capacity  # `data` has room for so many bytes.


cdef class Parser:
    cdef Text text  # Its bytes are the caller's, and are valid only during `__cinit__`.
    cdef readonly Py_ssize_t used  # The records that have been read take so many bytes,
    cdef readonly Py_ssize_t newlines  # of which so many are newlines.
    cdef Strings* columns
    cdef Py_ssize_t column_count
    cdef list buffers  # Each column's data is a NumPy array, which Arrow shares in the end.
    cdef readonly Py_ssize_t rows  # So many are finished. Adding one finishes the open row.
    cdef Py_ssize_t offset_capacity  # Each column has room for so many offsets.

    cdef int start(self, const uint8_t[::1] data, Py_ssize_t column_count) except -1
    cdef int grow_offsets(self) except -1 nogil
    cdef int grow_data(self, Py_ssize_t index, Py_ssize_t kept, Py_ssize_t size) except -1 with gil

    cdef inline int open_row(self) except -1 nogil:
        """Start a row of empty strings, in place of any row that was not finished."""
        cdef Py_ssize_t i
        if self.rows + 2 > self.offset_capacity:
            self.grow_offsets()
        for i in range(self.column_count):
            self.columns[i].offsets[self.rows + 1] = self.columns[i].offsets[self.rows]
        return 0

    cdef inline int append(
        self, Py_ssize_t index, const uint8_t* source, Py_ssize_t length
    ) except -1 nogil:
        """Add to a string of the open row."""
        cdef Strings* column = &self.columns[index]
        cdef Py_ssize_t filled = column.offsets[self.rows + 1]
        if filled + length > column.capacity:
            self.grow_data(index, filled, filled + length)
        copy_bytes(column.data + filled, source, length)
        column.offsets[self.rows + 1] = filled + length
        return 0
