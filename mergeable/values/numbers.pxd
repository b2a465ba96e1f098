from mergeable.values.keyview cimport Key


cdef double nearest_float(Key key) noexcept nogil
