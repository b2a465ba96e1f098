cimport cython
from libc.stdint cimport int64_t


cdef class PerGroup:
    cpdef dict parts(self)


@cython.final
cdef class Numbers(PerGroup):
    cdef Py_ssize_t count
    cdef object dtype
    cdef object default
    cdef object values  # This is a NumPy array, or None while every number is the default.
    cdef void* memory  # This is where the array's numbers lie, or NULL.

    cdef void* writable(self) except NULL
    cdef int hold(self, object values) except -1

    cdef inline int64_t integer(self, Py_ssize_t group) noexcept nogil:
        """For int64 numbers whose default is zero: one group's."""
        return (<int64_t*>self.memory)[group] if self.memory else 0

    cdef inline int increase(self, Py_ssize_t group, int64_t more) except -1:
        """For int64 numbers: add to one group's."""
        if more:
            (<int64_t*>(self.memory if self.memory else self.writable()))[group] += more
        return 0
