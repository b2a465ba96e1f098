from libc.stdint cimport uint64_t

from mergeable.frequency.weight cimport Weight


cdef struct Shape:
    Py_ssize_t width
    Py_ssize_t depth
    Py_ssize_t size  # This is the width times the depth.
    bint is_real
    bint is_signed  # If this is set, an item's weight takes the item's sign in each row.


cdef inline Shape shape_of(Py_ssize_t width, Py_ssize_t depth, object dtype) except *:
    return Shape(width, depth, width * depth, dtype == "float64", False)


cdef void add_hashes(
    Weight* table,
    Shape shape,
    const uint64_t* hashes,
    const Weight* weights,
    Py_ssize_t start,
    Py_ssize_t stop,
) noexcept nogil
cdef void add_counters(Weight* table, const Weight* other, Shape shape) noexcept nogil
