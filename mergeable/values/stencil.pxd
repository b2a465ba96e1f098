# A stencil turns the sixteen bytes at the start of a short string into two words that stand for the
# string, with no branch on its length. Each length has its own stencil.

from libc.stdint cimport uint8_t, uint64_t
from libc.string cimport memcpy, memset


cdef struct Stencil:
    uint64_t[2] kept_bits
    uint64_t[2] added_bits


cdef inline void cut_stencil(Stencil* blank, Py_ssize_t length, uint64_t label) noexcept nogil:
    """Make a stencil of zeros keep so many bytes, and add a label to the second word."""
    memset(blank.kept_bits, 0xFF, length)
    blank.added_bits[1] = label


cdef inline void apply_stencil(
    const Stencil* stencil, const uint8_t* string, void* target
) noexcept nogil:
    """Read sixteen bytes from the string on, and write as many."""
    cdef uint64_t[2] words
    cdef Py_ssize_t i
    memcpy(words, string, 16)
    for i in range(2):
        words[i] = words[i] & stencil.kept_bits[i] | stencil.added_bits[i]
    memcpy(target, words, 16)
