"""XXH3-64 of more than 16 bytes, and of a tile of strings at once.

This module is compiled for each instruction set.
"""

from libc.stdint cimport uint8_t, uint32_t, uint64_t

from mergeable.core.lanes cimport TILE, pop_lowest, which_bytes
from mergeable.core.machine cimport fold_product, load64, prefetch, store64


cdef enum:
    STRIPE = 64  # A long input is read so many bytes at a time.
    STRIPES_IN_BLOCK = 16
    SECRET_SIZE = 192
    FAR_AHEAD = 4096  # A column's later strings are prefetched from so many bytes further on.


def digest(bytes data not None, uint64_t seed):
    """The hash of any number of bytes."""
    return hash_bytes(data, len(data), seed)


cdef void hash_spans(
    const Spans* spans, uint64_t wanted, uint64_t seed, uint64_t* hashes
) noexcept nogil:
    """Hash the strings that have a bit in `wanted`, and follow no other's pointer.

    XXH3 has a branch for each range of lengths. This takes the strings range by range, so that
    the processor foresees every branch.
    """
    cdef uint8_t[TILE] capped
    cdef uint64_t rows
    cdef Py_ssize_t i
    for i in range(TILE):
        capped[i] = min(spans.lengths[i], 255)
    rows = wanted & which_bytes(capped, 0, 3)
    while rows:
        i = pop_lowest(&rows)
        hashes[i] = hash_0_to_3(spans.starts[i], spans.lengths[i], seed)
    rows = wanted & which_bytes(capped, 4, 8)
    while rows:
        i = pop_lowest(&rows)
        hashes[i] = hash_4_to_8(spans.starts[i], spans.lengths[i], seed)
    rows = wanted & which_bytes(capped, 9, 16)
    while rows:
        i = pop_lowest(&rows)
        hashes[i] = hash_9_to_16(spans.starts[i], spans.lengths[i], seed)
    hash_in_steps(spans, wanted & which_bytes(capped, 17, 32), 1, seed, hashes)
    hash_in_steps(spans, wanted & which_bytes(capped, 33, 64), 2, seed, hashes)
    hash_in_steps(spans, wanted & which_bytes(capped, 65, 96), 3, seed, hashes)
    hash_in_steps(spans, wanted & which_bytes(capped, 97, 128), 4, seed, hashes)
    rows = wanted & which_bytes(capped, 129, 255)
    while rows:
        i = pop_lowest(&rows)
        hashes[i] = hash_long(spans.starts[i], spans.lengths[i], seed)


cdef inline void hash_in_steps(
    const Spans* spans, uint64_t rows, int steps, uint64_t seed, uint64_t* hashes
) noexcept nogil:
    """Hash strings of 17 to 128 bytes that all take the same number of steps."""
    cdef Py_ssize_t i
    while rows:
        i = pop_lowest(&rows)
        prefetch(spans.starts[i] + FAR_AHEAD)
        if steps > 2:
            prefetch(spans.starts[i] + FAR_AHEAD + 64)
        hashes[i] = hash_17_to_128(spans.starts[i], spans.lengths[i], steps, seed)


cdef uint64_t hash_long(const uint8_t* data, Py_ssize_t length, uint64_t seed) noexcept nogil:
    cdef uint64_t h = length * PRIME64_1
    cdef Py_ssize_t i
    if length > 240:
        return hash_stripes(data, length, seed)
    if length <= 128:
        return hash_17_to_128(data, length, (length + 31) // 32, seed)
    for i in range(8):
        h += mix(data + 16 * i, 16 * i, seed)
    h = avalanche(h)
    for i in range(8, length // 16):
        h += mix(data + 16 * i, 16 * (i - 8) + 3, seed)
    return avalanche(h + mix(data + length - 16, 119, seed))


cdef inline uint64_t hash_17_to_128(
    const uint8_t* data, Py_ssize_t length, int steps, uint64_t seed
) noexcept nogil:
    """Each step takes sixteen bytes from both ends, until the two meet."""
    cdef uint64_t h = length * PRIME64_1
    cdef int i
    for i in range(steps):
        h += mix(data + 16 * i, 32 * i, seed)
        h += mix(data + length - 16 * (i + 1), 32 * i + 16, seed)
    return avalanche(h)


cdef inline uint64_t mix(const uint8_t* data, int offset, uint64_t seed) noexcept nogil:
    """Sixteen bytes mixed with those at an offset in the secret."""
    cdef uint64_t low = load64(data) ^ (secret(offset) + seed)
    cdef uint64_t high = load64(data + 8) ^ (secret(offset + 8) - seed)
    return fold_product(low, high)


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
