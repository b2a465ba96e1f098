# A cache of the short values that a column has had lately. A distinct counter ignores repeats, so a
# value that is found here needs no hash. That pays for a column with few different values.
#
# The cache serves one column, so any two words that only equal values share will do as a token.

from libc.stdint cimport UINT64_MAX, uint64_t

from mergeable.core.lanes cimport TILE, pop_lowest, which_below
from mergeable.core.machine cimport count_bits
from mergeable.values.tokens cimport Token


cdef enum:
    SLOT_BITS = 13
    SLOTS = 1 << SLOT_BITS
    FAIR_MISSES = 8  # The cache pays for itself if a tile has so many misses, or fewer.


cdef struct Recent:
    Token[SLOTS] slots  # Each token can be in only one of these.
    uint64_t multiplier  # This chooses the slot. gcc would turn a constant into many shifts.
    Py_ssize_t credit  # After so many more misses than is fair, the cache is given up.


cdef inline void start_recent(Recent* recent, Py_ssize_t rows) noexcept nogil:
    """Make zeroed memory into an empty cache, for a column of so many rows."""
    recent.multiplier = 0x9E3779B97F4A7C15ULL
    recent.slots[0].head = 1  # The token of zeros belongs in this slot, and this token does not.
    recent.credit = min(rows // 64, <Py_ssize_t>SLOTS)


cdef inline uint64_t repeats(Recent* recent, const Token* tokens, uint64_t rows) noexcept nogil:
    """Which of some rows of a tile have a token that is in the cache. The others enter it."""
    cdef uint64_t multiplier = recent.multiplier
    cdef uint64_t[TILE] places, differences
    cdef Token[TILE] held
    cdef Py_ssize_t i
    # The first loop and the last are vectorised.
    for i in range(TILE):
        places[i] = (tokens[i].head + 3 * tokens[i].tail) * multiplier >> 64 - SLOT_BITS
    for i in range(TILE):
        held[i] = recent.slots[places[i]]
    for i in range(TILE):
        differences[i] = held[i].head ^ tokens[i].head | held[i].tail ^ tokens[i].tail
    cdef uint64_t found = which_below(differences, UINT64_MAX, 1)
    cdef uint64_t missed = rows & ~found
    while missed:
        i = pop_lowest(&missed)
        recent.slots[places[i]] = tokens[i]
    return rows & found


cdef inline void note_misses(Recent* recent, uint64_t rows) noexcept nogil:
    """Take note of the rows of a tile that had to be hashed."""
    recent.credit = min(recent.credit + FAIR_MISSES - count_bits(rows), <Py_ssize_t>SLOTS)
