from mergeable.values.key cimport Key


cdef int compare_keys(Key a, Key b) noexcept nogil
