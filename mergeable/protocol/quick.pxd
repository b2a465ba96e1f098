from libc.stdint cimport int64_t

from mergeable.core.locks cimport NOBODY, Shared
from mergeable.values.plain cimport Plain


cdef class Quick(Shared):
    cdef bint is_built_in  # This is quicker to read than the class's `_built_in`.
    # A subclass keeps here the attribute that holds its state, which is quicker to read too.
    # Setting any attribute makes this None again.
    cdef object state

    cdef bint fold_plain(self, const Plain* values) except -1

    cdef inline bint is_free(self) noexcept:
        """Whether a short way may be taken. A user's subclass may have changed any hook, so it
        always goes the general way.
        """
        return self.user == NOBODY and self.is_built_in


cdef inline bint is_far_from_full(int64_t count) noexcept:
    """Whether a count is too small to overflow on a short way."""
    return count < 1LL << 62
