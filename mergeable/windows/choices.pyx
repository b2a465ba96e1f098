"""The random choices of the window samplers. Each follows from the key of a random stream."""

from libc.math cimport exp, log1p
from libc.stdint cimport INT64_MAX, int64_t, uint64_t

from mergeable.core.heap cimport heap_push, heap_replace
from mergeable.core.machine cimport multiply_high
from mergeable.hashing.splitmix cimport random_bits, random_exponential, random_uniform

import numpy as np


def draw_ranks(uint64_t key, uint64_t position, Py_ssize_t count):
    """So many draws of 64 bits, from a position in a stream."""
    cdef uint64_t[::1] ranks = np.empty(count, np.uint64)
    cdef Py_ssize_t i
    with nogil:
        for i in range(count):
            ranks[i] = random_bits(key, position + i)
    return ranks.base


def not_outranked(const int64_t[::1] times, const uint64_t[::1] ranks, int64_t cutoff, k):
    """For `PrioritySample`: the rows after the cutoff that k later rows do not outrank.

    This is exact for ascending times. In any other order, a row that is in doubt is listed too.
    """
    cdef Py_ssize_t first = times.shape[0]  # The list of rows grows backwards from its end.
    cdef int64_t[::1] listed = np.empty(first, np.int64)
    cdef uint64_t[::1] lowest = np.empty(min(k, first), np.uint64)  # This is a heap of ranks.
    cdef int64_t[::1] holders = np.empty(min(k, first), np.int64)
    cdef Py_ssize_t size = 0
    cdef int64_t earliest = INT64_MAX  # No row in the heap has an earlier time.
    cdef Py_ssize_t row
    with nogil:
        for row in range(times.shape[0] - 1, -1, -1):
            if times[row] <= cutoff:
                continue
            if size < lowest.shape[0]:
                heap_push(&lowest[0], &holders[0], size, ranks[row], row)
                size += 1
                earliest = min(earliest, times[row])
            elif ranks[row] < lowest[0]:
                heap_replace(&lowest[0], &holders[0], size, ranks[row], row)
                earliest = min(earliest, times[row])
            elif times[row] <= earliest:
                continue
            first -= 1
            listed[first] = row
    return listed.base[first:]


def chain_heads(uint64_t key, Py_ssize_t k, int64_t window, int64_t now, int64_t origin):
    """For `ChainSample`: each chain's first row in the window that ends at `now`."""
    cdef int64_t[::1] heads = np.empty(k, np.int64)
    cdef Py_ssize_t chain
    with nogil:
        for chain in range(k):
            heads[chain] = last_restart(random_bits(key, 2 * chain), window, now, origin)
            while heads[chain] <= now - window:
                heads[chain] += step_to_successor(key, chain, heads[chain], window)
    return heads.base


def chain_links(uint64_t key, const int64_t[::1] heads, int64_t window, int64_t now):
    """The rows of all chains, from their heads up to `now`."""
    links = []
    cdef Py_ssize_t chain
    cdef int64_t row
    for chain in range(heads.shape[0]):
        row = heads[chain]
        while row <= now:
            links.append(row)
            row += step_to_successor(key, chain, row, window)
    return np.array(links, np.int64)


cdef inline int64_t step_to_successor(
    uint64_t key, Py_ssize_t chain, int64_t row, int64_t window
) noexcept nogil:
    """A row's successor is any of the next `window` - 1 rows."""
    return 1 + multiply_high(random_bits(random_bits(key, 2 * chain + 1), row), window - 1)


cdef int64_t last_restart(uint64_t key, int64_t window, int64_t now, int64_t origin) noexcept nogil:
    """The last row up to `now` at which a chain restarts.

    Restarts are drawn as jumps from the start of each span of `window` rows, so that the last one
    can be found without visiting the rows.
    """
    if window == 1:
        return now
    cdef double rate = -log1p(-1.0 / window)
    cdef int64_t span, row, stop, restarts
    cdef uint64_t span_key
    cdef double jump
    for span in range(now // window, 0, -1):
        span_key = random_bits(key, span)
        row = span * window - 1
        stop = row + min(now - row, window)
        restarts = 0
        while (jump := random_exponential(span_key, restarts) / rate) < stop - row:
            row += 1 + <int64_t>jump
            restarts += 1
        if restarts:
            return row

    # In the first span, the t-th row restarts with probability 1 / t.
    cdef int64_t rows = min(now, window - 1) - origin + 1
    cdef int64_t t = 1
    span_key = random_bits(key, 0)
    while (jump := t / random_uniform(span_key, t)) < rows:
        t = max(<int64_t>jump, t) + 1
    return origin + t - 1


def uniform_offsets(uint64_t key, k, int64_t rows):
    """For `ReplaceSample`: the offsets that a reservoir of k holds after so many rows.

    This is Li's Algorithm L, which jumps from each row that enters to the next.
    """
    cdef int64_t[::1] offsets = np.arange(min(k, rows), dtype=np.int64)
    cdef Py_ssize_t size = offsets.shape[0]
    cdef int64_t row = size - 1
    cdef double log_threshold = 0
    cdef double jump
    with nogil:
        while size:
            log_threshold -= random_exponential(key, 3 * row) / size
            jump = random_exponential(key, 3 * row + 1) / -log1p(-exp(log_threshold))
            if jump >= rows - 1 - row:
                break
            row += 1 + <int64_t>jump
            offsets[multiply_high(random_bits(key, 3 * row + 2), size)] = row
    return offsets.base
