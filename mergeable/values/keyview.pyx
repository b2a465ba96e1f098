"""The buffers of a `Keys`, as a kernel reads them."""

cimport cython


@cython.final
cdef class KeyView:
    """`at(row)` gives each value's `Key`, for as long as this view lives."""

    def __cinit__(self, keys):
        self.size = keys.size
        self.kinds, self.offsets, self.data, self.picks = keys.buffers
