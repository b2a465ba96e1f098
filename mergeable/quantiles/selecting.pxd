from libc.stdint cimport int64_t

from mergeable.core.rulers cimport Range
from mergeable.core.sorting cimport Sorter


cdef inline int64_t rank_of(double q, int64_t total) noexcept nogil:
    """Of so many sorted values, counted from 0: the first at which their share reaches q."""
    cdef int64_t through = total if q * total >= total else <int64_t>(q * total) + 1
    while through > 1 and <double>(through - 1) / total >= q:  # The product was rounded.
        through -= 1
    while <double>through / total < q:
        through += 1
    return through - 1


cdef int select(
    Range values, int64_t* ranks, Py_ssize_t wanted, int64_t* scratch, Sorter sorter
) except -1 nogil
cdef int select_by_weight(
    Range values, int64_t* weights, int64_t* ranks, Py_ssize_t wanted, Sorter sorter
) except -1 nogil
