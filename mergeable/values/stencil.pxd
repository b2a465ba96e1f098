# Turns a short string into words with no branch on its length: whole words are read, and the bytes
# that lie beyond the string are masked off. The caller sees to it that those can be read.

from libc.stdint cimport uint8_t, uint64_t
from libc.string cimport memcpy

from mergeable.core.machine cimport load64


cdef inline uint64_t word_mask(Py_ssize_t length, Py_ssize_t word) noexcept nogil:
    """The bits that a string of up to 24 bytes fills in its first, second or third word."""
    cdef const char* ones_then_zeros = (
        b"\xff\xff\xff\xff\xff\xff\xff\xff\xff\xff\xff\xff"
        b"\xff\xff\xff\xff\xff\xff\xff\xff\xff\xff\xff\xff"
        b"\0\0\0\0\0\0\0\0\0\0\0\0\0\0\0\0\0\0\0\0\0\0\0\0"
    )
    return load64(ones_then_zeros + 24 - length + 8 * word)


cdef inline uint64_t leading_word(
    const uint8_t* string, Py_ssize_t length, Py_ssize_t word
) noexcept nogil:
    """One of the first three words of a string of up to 24 bytes, padded with zeros."""
    return load64(string + 8 * word) & word_mask(length, word)


cdef struct Stencil:
    # For strings of one length, this gives two leading words and a label in one vector.
    uint64_t[2] kept_bits
    uint64_t[2] added_bits


cdef inline void cut_stencil(Stencil* stencil, Py_ssize_t length, uint64_t label) noexcept nogil:
    """Make a stencil keep so many bytes, and add a label to the second word."""
    stencil.kept_bits[0] = word_mask(length, 0)
    stencil.kept_bits[1] = word_mask(length, 1)
    stencil.added_bits[0] = 0
    stencil.added_bits[1] = label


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
