cimport cython
from libc.stdint cimport int64_t, uint64_t

from mergeable.core.sorting cimport Sorter
from mergeable.engine.states cimport Counted, States
from mergeable.engine.tags cimport Tags
from mergeable.quantiles.kll.algorithm cimport Kll
from mergeable.values.plain cimport Plain


@cython.final
cdef class KllStates(States):
    cdef readonly Py_ssize_t k
    # A sketch at rest holds at most so many: 3k, but always more than there can be levels.
    cdef Py_ssize_t max_items
    cdef readonly uint64_t random_start  # A sketch's `random_state` starts as this.

    # To save looking them up, `fold_plain` keeps its owner's `scales`, and the scale that it last
    # used with that scale's kind. The kind is 0 if there is none.
    cdef Tags lone_scales
    cdef object last_scale
    cdef int last_kind

    cdef inline Kll* at(self, Py_ssize_t group) noexcept nogil:
        return <Kll*>self.structs + group

    cdef Kll* seeded_state(self, Py_ssize_t group) noexcept nogil
    cdef bint encode_and_fold(self, Counted owner, const Plain* values) except -1
    cdef bint fold_codes(self, const int64_t* codes, const Plain* values) except -1
    cdef Sorter short_way_sorter(self)
