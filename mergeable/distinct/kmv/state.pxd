from libc.stdint cimport INT64_MAX, uint64_t

from mergeable.distinct.collector cimport Hashes
from mergeable.distinct.hashsets cimport HashSets
from mergeable.engine.states cimport Counted


cdef struct State:
    Hashes hashes  # These are ascending.
    uint64_t theta  # This is zero while there is no threshold, so read it through `theta_of`.


cdef class KMVStates(HashSets):
    cdef readonly Py_ssize_t k
    cdef bint is_iceberg  # Its hash depends on a column's type, so there are no short ways.

    cdef bint may_merge_lone(self, Counted owner, Counted other) except -1

    cdef inline State* at(self, Py_ssize_t group) noexcept nogil:
        return <State*>self.address_of(group)


cdef inline uint64_t theta_of(const State* state) noexcept nogil:
    return state.theta if state.theta else INT64_MAX


cdef inline void lower_theta(State* state, uint64_t theta) noexcept nogil:
    if theta < theta_of(state):
        state.theta = theta
        while state.hashes.count and state.hashes.items[state.hashes.count - 1] >= theta:
            state.hashes.count -= 1
