cimport cython
from libc.stdint cimport uint64_t

from mergeable.core.sorting cimport Sorter
from mergeable.engine.states cimport States
from mergeable.engine.tags cimport Tags
from mergeable.quantiles.kll.algorithm cimport Kll


@cython.final
cdef class KllStates(States):
    cdef readonly Py_ssize_t k
    # A sketch at rest holds at most so many: 3k, but always more than there can be levels.
    cdef Py_ssize_t max_items
    cdef readonly uint64_t random_start  # A sketch's `random_state` starts as this.
    cdef Tags lone_scales  # `fold_plain` keeps its owner's `scales` here, to save looking them up.

    cdef inline Kll* at(self, Py_ssize_t group) noexcept nogil:
        return <Kll*>self.structs + group

    cdef Kll* seeded_state(self, Py_ssize_t group) noexcept nogil
    cdef Sorter short_way_sorter(self)
