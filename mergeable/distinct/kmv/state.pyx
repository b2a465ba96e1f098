"""The state of each group's KMV: a threshold, theta, and all its hashes that are below that.

There are fewer than k such hashes. When a k-th arrives, the largest becomes the new theta. Hashes
have 63 bits here, as in DataSketches' Theta sketches.
"""

from libc.stdint cimport INT64_MAX, int64_t, uint8_t, uint64_t

from mergeable.distinct.collector cimport Collector, clear, make_room
from mergeable.distinct.hashsets cimport HashSets
from mergeable.engine.pergroup cimport Numbers
from mergeable.engine.states cimport Counted
from mergeable.values.plain cimport Plain, plain_hash

import numpy as np


cdef void release_state(void* state) noexcept nogil:
    clear(&(<State*>state).hashes)


cdef class KMVStates(HashSets):
    """A `State` for each group. `HashSets` has the loops over groups that call these methods."""

    def __cinit__(self, Py_ssize_t k, _seed, hash, *_others):
        self.struct_size = sizeof(State)
        self.release_struct = release_state
        self.k = k
        self.most_hashes = k - 1
        self.is_iceberg = hash == "iceberg"

    # Updating and merging

    cdef bint hash_plain(self, const Plain* values, Py_ssize_t i, uint64_t* hash) except -1:
        if self.is_foreign:
            hash[0] = self.murmur_of(values, i).first >> 1
        else:
            hash[0] = plain_hash(values, i, self.seed) >> 1
        return hash[0] < theta_of(self.at(0))

    cdef int insert_into(
        self, void* address, const uint64_t* hashes, Py_ssize_t count, Collector collector
    ) except -1 nogil:
        """It takes a long run in pieces, since each piece lowers theta for those after it."""
        cdef State* state = <State*>address
        cdef Py_ssize_t piece = min(2 * self.k, 1 << 24)
        cdef Py_ssize_t done = 0
        while done < count:
            done += collector.collect(hashes + done, count - done, theta_of(state), piece)
            collector.add_found(&state.hashes, self.k)
            if state.hashes.count == self.k:
                lower_theta(state, state.hashes.items[self.k - 1])
        return 0

    cdef int merge_the_rest(self, void* state, HashSets other, const void* source) except -1 nogil:
        lower_theta(<State*>state, theta_of(<const State*>source))
        return 0

    cdef bint fold_plain(self, Counted owner, const Plain* values) except -1:
        return not self.is_iceberg and HashSets.fold_plain(self, owner, values)

    cdef bint merge_lone(self, Counted owner, Counted other) except -1:
        return self.may_merge_lone(owner, other) and HashSets.merge_lone(self, owner, other)

    cdef bint may_merge_lone(self, Counted owner, Counted other) except -1:
        """What a set operation left behind is merged only by `KMVs.merge`."""
        return not (self.is_iceberg or may_be_derived(owner) or may_be_derived(other))

    # Reading and loading

    def theta(self, Py_ssize_t group):
        self.catch_up()
        return theta_of(self.at(group))

    def thetas(self):
        """Each group's theta, which is 2^63 - 1 while it has all its hashes."""
        thetas = np.empty(self.count, np.int64)
        cdef int64_t[::1] each = thetas
        cdef Py_ssize_t group
        self.catch_up()
        for group in range(self.count):
            each[group] = theta_of(self.at(group))
        return thetas

    def set_theta(self, Py_ssize_t group, int64_t theta):
        """Give an empty group a positive theta."""
        lower_theta(self.at(group), theta)

    def set_thetas(self, const int64_t[::1] thetas):
        """Give each group a theta, which must be positive and above its hashes."""
        cdef Py_ssize_t group
        for group in range(self.count):
            self.at(group).theta = thetas[group] if thetas[group] < INT64_MAX else 0

    cdef bint is_in_range(self, const void* address) noexcept nogil:
        cdef const State* state = <const State*>address
        return state.hashes.items[state.hashes.count - 1] < theta_of(state)

    # Set operations

    def compare(
        self,
        KMVStates other not None,
        const uint8_t[::1] we_hold_theta,
        const uint8_t[::1] they_hold_theta,
        bint keep_shared,
    ):
        """Compare each group with the other's of the same number, below the lower of their thetas.

        It returns states with those of our hashes that they share, or else those that they do not.
        With them come three rows of counts: the values that are certainly in both sets, in ours
        alone, and in theirs alone. Where theta is the hash of a set's value, it is counted too.
        """
        cdef KMVStates result = type(self)(*self.parameters)
        counts = np.zeros((3, self.count), np.int64)
        cdef int64_t[:, ::1] each = counts
        cdef State* ours
        cdef State* theirs
        cdef State* kept
        cdef Py_ssize_t group, i, j
        cdef uint64_t a, b
        self.catch_up()
        other.catch_up()
        result.resize(self.count)
        with nogil:
            for group in range(self.count):
                ours = self.at(group)
                theirs = other.at(group)
                kept = result.at(group)
                lower_theta(kept, min(theta_of(ours), theta_of(theirs)))
                i = j = 0
                while True:
                    a = hash_at(ours, i, we_hold_theta[group])
                    b = hash_at(theirs, j, they_hold_theta[group])
                    if min(a, b) == INT64_MAX:
                        break
                    each[0, group] += a == b
                    each[1, group] += a < b and a < theta_of(theirs)
                    each[2, group] += b < a and b < theta_of(ours)
                    if a <= b and a < theta_of(kept) and (a == b) == keep_shared:
                        make_room(&kept.hashes, kept.hashes.count + 1)[kept.hashes.count] = a
                        kept.hashes.count += 1
                    i += a <= b
                    j += b <= a
        return result, counts


cdef inline uint64_t hash_at(const State* state, Py_ssize_t i, bint holds_theta) noexcept nogil:
    """A set's i-th smallest hash, or 2^63 - 1 if that is not known."""
    if i < state.hashes.count:
        return state.hashes.items[i]
    return theta_of(state) if holds_theta and i == state.hashes.count else INT64_MAX


cdef bint may_be_derived(Counted lone) except -1:
    """Whether a lone sketch shows any trace of an intersection or a difference."""
    cdef KMVStates states = <KMVStates>lone.states
    states.catch_up()
    if states.at(0).theta and states.at(0).hashes.count < states.most_hashes:
        return True
    return (<Numbers?>lone.least).memory != NULL or (<Numbers?>lone.excess).memory != NULL
