from mergeable.values.key cimport Key


cdef double nearest_float(Key key) noexcept nogil
