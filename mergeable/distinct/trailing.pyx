"""The loop of `Tidemark`. This module is compiled for each instruction set."""

from libc.stdint cimport uint8_t, uint64_t

from mergeable.core.machine cimport bit_length
from mergeable.hashing.splitmix cimport random_bits


def raise_marks(uint8_t[::1] marks, const uint64_t[::1] hashes):
    """Raise each copy's mark to one more than the most trailing zeros of its own hashes."""
    cdef Py_ssize_t copy, i
    cdef uint64_t lowest_bits, own
    with nogil:
        for copy in range(marks.shape[0]):
            lowest_bits = 0
            for i in range(hashes.shape[0]):
                own = random_bits(hashes[i], copy)
                lowest_bits |= own & -own
            marks[copy] = max(marks[copy], bit_length(lowest_bits))
