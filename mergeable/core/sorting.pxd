cimport cython
from libc.stdint cimport int64_t, uint64_t

from mergeable.core.rulers cimport Range


ctypedef fused Word:
    int64_t
    uint64_t


# Values in buckets that ascend. Only within a bucket may they be out of order.
cdef struct RoughOrder:
    const int64_t* values
    Py_ssize_t longest  # A bucket that is out of order has at most so many. This is at least 1.


@cython.final
cdef class Sorter:
    cdef int64_t* room
    cdef Py_ssize_t capacity
    cdef int64_t* copies  # `sort_roughly` puts its result here.

    cdef int sort(self, int64_t* values, int64_t* companions, Py_ssize_t count) except -1 nogil
    cdef int sort_unsigned(
        self, uint64_t* values, int64_t* companions, Py_ssize_t count
    ) except -1 nogil
    cdef int sort_roughly(
        self, Range values, Py_ssize_t tolerance, RoughOrder* result
    ) except -1 nogil
    cdef int64_t* room_for(self, Py_ssize_t count) except NULL nogil
