# XXH3-64, written from its specification and tested against the `xxhash` package.
#
# Short inputs are hashed here, inside the caller's loop. Longer ones are hashed in xxh3.pyx, and
# whole tiles in tiles.pxd.

from libc.stdint cimport uint8_t, uint32_t, uint64_t

from mergeable.core.machine cimport fold_product, load32, load64, rotate_left, swap_bytes


cdef extern from "mergeable/hashing/xxh3.h":
    const uint8_t* SECRET "XXH3_SECRET"
    const uint64_t PRIME32_1, PRIME32_2, PRIME32_3, PRIME_MX1, PRIME_MX2
    const uint64_t PRIME64_1, PRIME64_2, PRIME64_3, PRIME64_4, PRIME64_5


cdef uint64_t hash_long(const uint8_t* data, Py_ssize_t length, uint64_t seed) noexcept nogil


cdef inline uint64_t hash_bytes(
    const uint8_t* data, Py_ssize_t length, uint64_t seed
) noexcept nogil:
    """The hash of any number of bytes."""
    if length > 16:
        return hash_long(data, length, seed)
    if length > 8:
        return hash_two_words(load64(data), load64(data + length - 8), length, seed)
    if length >= 4:
        return hash_4_to_8(data, length, seed)
    return hash_0_to_3(data, length, seed)


cdef inline uint64_t hash_two_words(
    uint64_t first, uint64_t last, uint64_t length, uint64_t seed
) noexcept nogil:
    """The hash of 9 to 16 bytes, given their first eight and their last eight."""
    return avalanche(sum_two_words(first, last, length, seed))


cdef inline uint64_t sum_two_words(
    uint64_t first, uint64_t last, uint64_t length, uint64_t seed
) noexcept nogil:
    cdef uint64_t low = first ^ ((secret(24) ^ secret(32)) + seed)
    cdef uint64_t high = last ^ ((secret(40) ^ secret(48)) - seed)
    return length + swap_bytes(low) + high + fold_product(low, high)


cdef inline uint64_t hash_4_to_8(
    const uint8_t* data, uint64_t length, uint64_t seed
) noexcept nogil:
    cdef uint64_t ends = load32(data + length - 4) | <uint64_t>load32(data) << 32
    return third_stage(second_stage(first_stage(ends ^ seeded_secret(seed)), length))


# The hash of 4 to 8 bytes has three stages. A tile is hashed quickest with a loop for each stage,
# since the processor can then work on many words at once.


cdef inline uint64_t seeded_secret(uint64_t seed) noexcept nogil:
    """This is laid over the input: the first four bytes in the upper half, and the last four."""
    return (secret(8) ^ secret(16)) - (seed ^ (swap_bytes(seed) >> 32 << 32))


cdef inline uint64_t first_stage(uint64_t h) noexcept nogil:
    return h ^ rotate_left(h, 49) ^ rotate_left(h, 24)


cdef inline uint64_t second_stage(uint64_t h, uint64_t length) noexcept nogil:
    h *= PRIME_MX2
    return h ^ ((h >> 35) + length)


cdef inline uint64_t third_stage(uint64_t h) noexcept nogil:
    h *= PRIME_MX2
    return h ^ h >> 28


cdef inline uint64_t hash_0_to_3(
    const uint8_t* data, uint32_t length, uint64_t seed
) noexcept nogil:
    cdef uint64_t h = seed ^ secret(56) ^ secret(64)
    if length:
        h = data[length - 1] | length << 8 | data[0] << 16 | <uint32_t>data[length >> 1] << 24
        h = <uint32_t>h ^ (<uint32_t>(secret(0) ^ secret(4)) + seed)
    h = (h ^ h >> 33) * PRIME64_2
    h = (h ^ h >> 29) * PRIME64_3
    return h ^ h >> 32


cdef inline uint64_t sum_from_ends(
    const uint8_t* data, Py_ssize_t length, int steps, uint64_t seed
) noexcept nogil:
    """Mix 17 to 128 bytes. Each step takes sixteen from both ends, until the two meet."""
    cdef uint64_t h = length * PRIME64_1
    cdef int i
    for i in range(steps):
        h += mix(data + 16 * i, 32 * i, seed)
        h += mix(data + length - 16 * (i + 1), 32 * i + 16, seed)
    return h


cdef inline uint64_t mix(const uint8_t* data, int offset, uint64_t seed) noexcept nogil:
    """Sixteen bytes mixed with those at an offset in the secret."""
    cdef uint64_t low = load64(data) ^ (secret(offset) + seed)
    cdef uint64_t high = load64(data + 8) ^ (secret(offset + 8) - seed)
    return fold_product(low, high)


cdef inline uint64_t secret(int offset) noexcept nogil:
    return load64(SECRET + offset)


cdef inline uint64_t avalanche(uint64_t h) noexcept nogil:
    h = (h ^ h >> 37) * PRIME_MX1
    return h ^ h >> 32
