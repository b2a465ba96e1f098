from mergeable.engine.pergroup cimport Numbers, PerGroup
from mergeable.values.plain cimport Plain


cdef class States(PerGroup):
    cdef readonly tuple parameters  # These are the constructor's arguments.
    cdef char* structs  # These are the groups' structs, end to end.
    cdef Py_ssize_t struct_size
    cdef Py_ssize_t count
    cdef Py_ssize_t capacity  # There is room for so many structs.

    # This frees the memory that a struct owns. It is no method, since `__dealloc__` may call none.
    cdef void (*release_struct)(void* state) noexcept nogil

    # A subclass defines these two. A struct of zero bytes must be an empty sketch.
    cdef int copy_state(self, void* target, const void* source) except -1 nogil
    cdef Py_ssize_t owned_bytes(self, const void* state) noexcept nogil

    # It may define these two, which are the short ways into a lone sketch.
    cdef bint fold_plain(self, Counted owner, const Plain* values) except -1
    cdef bint merge_lone(self, Counted owner, Counted other) except -1

    cdef inline void* address_of(self, Py_ssize_t group) noexcept nogil:
        return self.structs + group * self.struct_size


cdef class Counted(PerGroup):
    cdef public Numbers n
    cdef public Numbers nulls
    cdef public States states
