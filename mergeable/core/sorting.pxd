cimport cython
from libc.stdint cimport int64_t, uint64_t


ctypedef fused Word:
    int64_t
    uint64_t


@cython.final
cdef class Sorter:
    cdef int64_t* room
    cdef Py_ssize_t capacity

    cdef int sort(self, int64_t* values, int64_t* companions, Py_ssize_t count) except -1 nogil
    cdef int sort_unsigned(
        self, uint64_t* values, int64_t* companions, Py_ssize_t count
    ) except -1 nogil
    cdef int64_t* room_for(self, Py_ssize_t count) except NULL nogil
