cimport cython
from libc.stdint cimport int32_t

from mergeable.engine.pergroup cimport Numbers, PerGroup


@cython.final
cdef class Tags(PerGroup):
    cdef tuple known  # These are the values that groups may have. The first is the default.
    cdef Numbers codes  # Each group has an int32, which is the place of its value in `known`.
    cdef object joined  # This function gives the value that stands for two others, or raises.

    # These two are for a lone sketch, which has one group. They run no Python code.

    cdef inline object first(self):
        return self.known[(<int32_t*>self.codes.memory)[0] if self.codes.memory else 0]

    cdef inline int set_first(self, object value) except -1:
        cdef int32_t* code = <int32_t*>self.codes.writable()
        self.known = (self.known[0], value)
        code[0] = value is not self.known[0]
        return 0
