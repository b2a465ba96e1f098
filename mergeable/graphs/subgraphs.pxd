from libc.stdint cimport int32_t


cdef struct Edge:
    int32_t source
    int32_t target


cdef class Subgraph:
    cdef Edge* edges  # These were kept, in the order that they came in.
    cdef readonly Py_ssize_t n_edges
    cdef Py_ssize_t edge_room

    cdef char* vertices  # This is the subclass's state for each vertex, which starts as zero bytes.
    cdef Py_ssize_t vertex_size
    cdef Py_ssize_t n_vertices
    cdef Py_ssize_t vertex_room

    cdef bint accept(self, int32_t u, int32_t v) except -1 nogil
