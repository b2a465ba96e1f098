# MurmurHash3 x64-128, which Apache DataSketches uses. It is tested against the `mmh3` package.

from libc.stdint cimport uint8_t, uint64_t

from mergeable.core.machine cimport leading_zeros, load32, load64, rotate_left


cdef struct Murmur:
    uint64_t first
    uint64_t second


cdef inline Murmur murmur3(const uint8_t* data, Py_ssize_t length, uint64_t seed) noexcept nogil:
    cdef uint64_t a = seed
    cdef uint64_t b = seed
    cdef Py_ssize_t rest = length
    while rest >= 16:
        a = (rotate_left(a ^ scramble_first(load64(data)), 27) + b) * 5 + 0x52DCE729
        b = (rotate_left(b ^ scramble_second(load64(data + 8)), 31) + a) * 5 + 0x38495AB5
        data += 16
        rest -= 16
    a ^= scramble_first(padded_word(data, rest)) ^ length
    b ^= length
    if rest > 8:
        b ^= scramble_second(padded_word(data + 8, rest - 8))
    a, b = final_mix(a + b), final_mix(a + 2 * b)
    return Murmur(a + b, a + 2 * b)


cdef inline uint64_t coupon_of(Murmur hash) noexcept nogil:
    """What DataSketches' HLL keeps of a hash.

    The low 26 bits are those of the first word. Above them is a rank from 1 to 63, which is one
    more than the zeros that the second word starts with.
    """
    return <uint64_t>(leading_zeros(hash.second | 2) + 1) << 26 | hash.first & 0x3FFFFFF


cdef inline uint64_t scramble_first(uint64_t word) noexcept nogil:
    return rotate_left(word * 0x87C37B91114253D5ULL, 31) * 0x4CF5AD432745937FULL


cdef inline uint64_t scramble_second(uint64_t word) noexcept nogil:
    return rotate_left(word * 0x4CF5AD432745937FULL, 33) * 0x87C37B91114253D5ULL


cdef inline uint64_t padded_word(const uint8_t* data, Py_ssize_t length) noexcept nogil:
    """The first eight of so many bytes, with zeros for those that are lacking."""
    cdef uint64_t word = 0
    cdef Py_ssize_t i
    if length >= 8:
        return load64(data)
    if length >= 4:
        return load32(data) | <uint64_t>load32(data + length - 4) << 8 * (length - 4)
    for i in range(length):
        word |= data[i] << 8 * i
    return word


cdef inline uint64_t final_mix(uint64_t h) noexcept nogil:
    h = (h ^ h >> 33) * 0xFF51AFD7ED558CCDULL
    h = (h ^ h >> 33) * 0xC4CEB9FE1A85EC53ULL
    return h ^ h >> 33
