# What one KLL sketch can answer.

from libc.math cimport log, sqrt
from libc.stdint cimport int64_t

from mergeable.quantiles.kll.algorithm cimport Kll, read_history
from mergeable.quantiles.kll.levels cimport level_end, level_start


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


cdef inline int64_t quantile(
    const Kll* kll, const int64_t* items, const int64_t* ranks, double q
) noexcept nogil:
    """The first of the sorted items whose rank, the weight up to and including it, reaches q."""
    if q == 0 or q == 1:
        return kll.max if q else kll.min
    cdef Py_ssize_t low = 0
    cdef Py_ssize_t high = listed_size(kll) - 1
    cdef Py_ssize_t middle
    while low < high:
        middle = (low + high) // 2
        if <double>ranks[middle] / kll.total < q:
            low = middle + 1
        else:
            high = middle
    return items[low]
