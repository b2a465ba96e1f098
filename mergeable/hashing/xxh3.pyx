"""XXH3-64 of more than 16 bytes.

This module is compiled for each instruction set.
"""

from libc.stdint cimport uint8_t, uint32_t, uint64_t

from mergeable.core.machine cimport fold_product, load64, store64


cdef enum:
    STRIPE = 64  # A long input is read so many bytes at a time.
    STRIPES_IN_BLOCK = 16
    SECRET_SIZE = 192


def digest(bytes data not None, uint64_t seed):
    """The hash of any number of bytes."""
    return hash_bytes(data, len(data), seed)


cdef uint64_t hash_long(const uint8_t* data, Py_ssize_t length, uint64_t seed) noexcept nogil:
    cdef uint64_t h = length * PRIME64_1
    cdef Py_ssize_t i
    if length > 240:
        return hash_stripes(data, length, seed)
    if length <= 128:
        return avalanche(sum_from_ends(data, length, (length + 31) // 32, seed))
    for i in range(8):
        h += mix(data + 16 * i, 16 * i, seed)
    h = avalanche(h)
    for i in range(8, length // 16):
        h += mix(data + 16 * i, 16 * (i - 8) + 3, seed)
    return avalanche(h + mix(data + length - 16, 119, seed))


cdef uint64_t hash_stripes(const uint8_t* data, Py_ssize_t length, uint64_t seed) noexcept nogil:
    cdef uint64_t[8] sums = [
        PRIME32_3, PRIME64_1, PRIME64_2, PRIME64_3, PRIME64_4, PRIME32_2, PRIME64_5, PRIME32_1
    ]
    cdef uint8_t[SECRET_SIZE] seeded
    cdef uint64_t h = length * PRIME64_1
    cdef Py_ssize_t stripe
    cdef int i
    for i in range(0, SECRET_SIZE, 16):
        store64(seeded + i, secret(i) + seed)
        store64(seeded + i + 8, secret(i + 8) - seed)
    for stripe in range((length - 1) // STRIPE):
        accumulate(sums, data + STRIPE * stripe, seeded + 8 * (stripe % STRIPES_IN_BLOCK))
        if stripe % STRIPES_IN_BLOCK == STRIPES_IN_BLOCK - 1:
            for i in range(8):
                sums[i] = (sums[i] ^ sums[i] >> 47 ^ load64(seeded + 128 + 8 * i)) * PRIME32_1
    accumulate(sums, data + length - STRIPE, seeded + 121)
    for i in range(0, 8, 2):
        h += fold_product(
            sums[i] ^ load64(seeded + 11 + 8 * i), sums[i + 1] ^ load64(seeded + 19 + 8 * i)
        )
    return avalanche(h)


cdef inline void accumulate(
    uint64_t* sums, const uint8_t* stripe, const uint8_t* key
) noexcept nogil:
    cdef uint64_t keyed
    cdef int i
    for i in range(8):
        keyed = load64(stripe + 8 * i) ^ load64(key + 8 * i)
        sums[i] += load64(stripe + 8 * (i ^ 1)) + <uint64_t><uint32_t>keyed * (keyed >> 32)
