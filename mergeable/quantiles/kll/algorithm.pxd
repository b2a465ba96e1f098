# The state of one KLL sketch. Its values are int64 codes, which sort as the user's values do.

from libc.stdint cimport int64_t, uint64_t

from mergeable.core.memory cimport allocate_zeros
from mergeable.core.sorting cimport Sorter
from mergeable.quantiles.kll.levels cimport Levels


# Deep into a stream, one value is picked at random from each window of 2^level, and goes straight
# to that level. While no window is open, all fields but `level` are zero.
cdef struct Sampler:
    int64_t level  # This is 0 until sampling starts, and it never falls.
    int64_t filled  # So much weight has gone into the open window.
    int64_t target  # The value at this place in the window will be picked.
    int64_t candidate  # This is that value once it has come, and until then the window's first.


# What compacting and sampling have done so far. `rank_error` follows from `variance`, `slack` and
# the weight in the sampler's open window.
cdef struct History:
    double variance  # This sums, over all random errors in a rank, the square of half their range.
    uint64_t slack  # This bounds the errors in a rank that are not random.
    # This is a random number from the first compaction that could err. Sketches share it only if
    # they are copies, or began with the same seed and values. Before that compaction it is one of
    # the two constants below.
    int64_t origin
    # Each level tosses a coin for one compaction, and uses the opposite side for the next. Bit h
    # of these says whether level h is between the two, and if so, how its coin fell.
    uint64_t pending
    uint64_t coins
    Sampler sampler


cdef enum:
    NEVER_COMPACTED = 0
    STILL_EXACT = 1  # There were compactions, but each was of equal items.


# A struct of zeros is an empty sketch.
cdef struct Kll:
    Levels levels
    int64_t total  # This is the weight of all values: that of the items, and of the open window.
    int64_t min
    int64_t max
    uint64_t random_state  # It starts from the seed, and each draw mixes some of the data into it.
    History* history  # NULL stands for all zeros, which keeps the many small sketches small.


# These are the sketches that a merge takes in: those at so many places in an array.
cdef struct Others:
    const Kll* array
    const int64_t* places
    Py_ssize_t count


cdef inline History read_history(const Kll* kll) noexcept nogil:
    return kll.history[0] if kll.history else History(0, 0, 0, 0, 0, Sampler(0, 0, 0, 0))


cdef inline History* writable_history(Kll* kll) except NULL nogil:
    if kll.history == NULL:
        kll.history = <History*>allocate_zeros(sizeof(History))
    return kll.history


# `max_items` is what a sketch holds at rest. A `Sorter` lends its scratch memory.
cdef int update(
    Kll* kll,
    const int64_t* values,
    const int64_t* weights,
    Py_ssize_t count,
    Py_ssize_t max_items,
    Sorter sorter,
) except -1 nogil
cdef int merge(Kll* kll, Others others, Py_ssize_t max_items, Sorter sorter) except -1 nogil
cdef int settle(Kll* kll, Py_ssize_t max_items, Sorter sorter) except -1 nogil
cdef int compact(Kll* kll, Py_ssize_t limit, Sorter sorter) except -1 nogil
cdef int copy(Kll* empty, const Kll* source) except -1 nogil
cdef int sort_level(int64_t* items, Py_ssize_t count, Sorter sorter) except -1 nogil
cdef uint64_t digest(const int64_t* items, Py_ssize_t count) noexcept nogil
cdef int64_t origin_from(uint64_t bits) noexcept nogil
