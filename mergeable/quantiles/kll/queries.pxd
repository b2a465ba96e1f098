# What one KLL sketch can answer.

from libc.math cimport log, sqrt
from libc.stdint cimport int64_t

from mergeable.core.rulers cimport Range
from mergeable.core.sorting cimport Sorter
from mergeable.quantiles.kll.algorithm cimport Kll, read_history
from mergeable.quantiles.kll.levels cimport level_end, level_start
from mergeable.quantiles.selecting cimport rank_of, select, select_by_weight


cdef inline double hoeffding_factor(double confidence) noexcept nogil:
    """With this confidence, the square of a rank's error is at most this times the variance."""
    return 2 * log(2 / (1 - confidence))


cdef inline double rank_error(const Kll* kll, double confidence) noexcept nogil:
    """How far a rank may be off, as a share of the total weight."""
    if kll.history == NULL:
        return 0
    cdef double random = sqrt(hoeffding_factor(confidence) * kll.history.variance)
    return min((random + kll.history.slack + kll.history.sampler.filled) / kll.total, 1.0)


cdef inline Py_ssize_t listed_size(const Kll* kll) noexcept nogil:
    """How many items `list_items` gives."""
    return kll.levels.size + (read_history(kll).sampler.filled > 0)


cdef inline void list_items(const Kll* kll, int64_t* items, int64_t* weights) noexcept nogil:
    """List the items, and then an open window's candidate. Their weights add up to the total."""
    cdef Py_ssize_t i
    cdef int level
    for level in range(kll.levels.top + 1):
        for i in range(level_start(&kll.levels, level), level_end(&kll.levels, level)):
            items[i] = kll.levels.items[i]
            weights[i] = 1LL << level
    if listed_size(kll) > kll.levels.size:
        items[kll.levels.size] = kll.history.sampler.candidate
        weights[kll.levels.size] = kll.history.sampler.filled


cdef inline int quantiles(
    const Kll* kll,
    const double* qs,
    int64_t* answers,
    Py_ssize_t count,
    int64_t* scratch,
    Sorter sorter,
) except -1 nogil:
    """For each q, the first item whose rank, the weight up to and including it, reaches q.

    The sketch must have values. `scratch` has room for twice its `listed_size`.
    """
    cdef Range items = Range(kll.levels.items, kll.levels.size, kll.min, kll.max)
    cdef Py_ssize_t i
    for i in range(count):
        answers[i] = rank_of(qs[i], kll.total)
    if kll.levels.size == kll.total:  # Every item has a weight of 1, so none need be listed.
        select(items, answers, count, scratch, sorter)
    else:
        items.first = scratch
        items.count = listed_size(kll)
        list_items(kll, scratch, scratch + items.count)
        select_by_weight(items, scratch + items.count, answers, count, sorter)
    for i in range(count):
        if qs[i] == 0 or qs[i] == 1:
            answers[i] = kll.max if qs[i] else kll.min
    return 0
