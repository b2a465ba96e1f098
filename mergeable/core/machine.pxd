# Operations on words and bytes that kernels share.

from libc.stdint cimport uint8_t, uint32_t, uint64_t
from libc.string cimport memcmp, memcpy


cdef extern from "mergeable/core/machine.h" nogil:
    # These two count the zero bits at one end of a word, and give 64 for zero.
    int leading_zeros(uint64_t word)
    int trailing_zeros(uint64_t word)
    int count_bits(uint64_t word)
    uint64_t swap_bytes(uint64_t word)

    # Of a 128-bit product, these give the upper half, and the exclusive or of both halves.
    uint64_t multiply_high(uint64_t a, uint64_t b)
    uint64_t fold_product(uint64_t a, uint64_t b)

    # These read and write little-endian numbers at any address, aligned or not.
    uint32_t load32(const void* address)
    uint64_t load64(const void* address)
    void store32(void* address, uint32_t number)
    void store64(void* address, uint64_t number)

    # These turn a float into its 64 bits and back.
    uint64_t bits_of(double number)
    double float_of(uint64_t bits)

    # This starts to bring memory into the cache. Any address is safe.
    void prefetch(const void* address)

    # This asks for large pages behind a large block, as NumPy does. They take far fewer faults.
    void prefer_huge_pages(void* memory, size_t size)


cdef enum:
    AHEAD = 16  # A loop prefetches for the step that is so many ahead of its own.


cdef inline int bit_length(uint64_t word) noexcept nogil:
    return 64 - leading_zeros(word)


cdef inline uint64_t rotate_left(uint64_t word, int bits) noexcept nogil:
    """A word rotated by 1 to 63 bits."""
    return word << bits | word >> (64 - bits)


# Most values are short, and a call into the C library would cost more than the work. So these two
# cover a short value with two loads, one from each end, which may overlap.


cdef inline void copy_bytes(
    uint8_t* target, const uint8_t* source, Py_ssize_t length
) noexcept nogil:
    """Copy between places that do not overlap."""
    if length > 32:
        memcpy(target, source, length)
    elif length >= 16:
        memcpy(target, source, 16)
        memcpy(target + length - 16, source + length - 16, 16)
    elif length >= 8:
        store64(target, load64(source))
        store64(target + length - 8, load64(source + length - 8))
    elif length >= 4:
        store32(target, load32(source))
        store32(target + length - 4, load32(source + length - 4))
    elif length > 0:
        target[0] = source[0]
        target[length >> 1] = source[length >> 1]
        target[length - 1] = source[length - 1]


cdef inline bint same_bytes(const uint8_t* a, const uint8_t* b, Py_ssize_t length) noexcept nogil:
    if length > 16:
        return memcmp(a, b, length) == 0
    if length >= 8:
        return (load64(a) ^ load64(b) | load64(a + length - 8) ^ load64(b + length - 8)) == 0
    if length >= 4:
        return (load32(a) ^ load32(b) | load32(a + length - 4) ^ load32(b + length - 4)) == 0
    if length > 0:
        return a[0] == b[0] and a[length >> 1] == b[length >> 1] and a[length - 1] == b[length - 1]
    return True
