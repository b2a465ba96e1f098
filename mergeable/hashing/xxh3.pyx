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


def digest(bytes data not None, uint64_t seed):
    """The hash of any number of bytes."""
    return hash_bytes(data, len(data), seed)


cdef void finish_words(uint64_t* tile) noexcept nogil:
    """Turn a tile of the results of `begin_word` into their hashes."""
    cdef Py_ssize_t i
    for i in range(TILE):
        tile[i] = second_stage(tile[i], 8)
    for i in range(TILE):
        tile[i] = third_stage(tile[i])


cdef void hash_words_after(uint64_t first, uint64_t* tile, uint64_t seed) noexcept nogil:
    """Replace each word of a tile with the hash of sixteen bytes: `first`, and then that word."""
    cdef Py_ssize_t i
    for i in range(TILE):
        tile[i] = sum_two_words(first, tile[i], 16, seed)
    avalanche_tile(tile)


cdef uint64_t hash_spans(
    const Spans* spans, uint64_t wanted, uint64_t seed, uint64_t* hashes
) noexcept nogil:
    """Hash those of the `wanted` strings that have up to 128 bytes, and return the longer ones.

    XXH3 has a branch for each range of lengths. This takes the strings range by range, so that
    the processor foresees every branch. It never reads a string that is not wanted.
    """
    cdef const uint8_t* start
    cdef uint64_t rows
    cdef Py_ssize_t i
    if wanted & which_bytes(spans.lengths, 9, 128):
        rows = wanted & which_bytes(spans.lengths, 9, 16)
        while rows:
            i = pop_lowest(&rows)
            start = spans.starts[i]
            hashes[i] = sum_two_words(
                load64(start), load64(start + spans.lengths[i] - 8), spans.lengths[i], seed
            )
        sum_each(spans, wanted & which_bytes(spans.lengths, 17, 32), 1, seed, hashes)
        sum_each(spans, wanted & which_bytes(spans.lengths, 33, 64), 2, seed, hashes)
        sum_each(spans, wanted & which_bytes(spans.lengths, 65, 96), 3, seed, hashes)
        sum_each(spans, wanted & which_bytes(spans.lengths, 97, 128), 4, seed, hashes)
        avalanche_tile(hashes)
    rows = wanted & which_bytes(spans.lengths, 4, 8)
    while rows:
        i = pop_lowest(&rows)
        hashes[i] = hash_4_to_8(spans.starts[i], spans.lengths[i], seed)
    rows = wanted & which_bytes(spans.lengths, 0, 3)
    while rows:
        i = pop_lowest(&rows)
        hashes[i] = hash_0_to_3(spans.starts[i], spans.lengths[i], seed)
    return wanted & which_bytes(spans.lengths, 129, 255)


cdef inline void sum_each(
    const Spans* spans, uint64_t rows, int steps, uint64_t seed, uint64_t* sums
) noexcept nogil:
    """Take `sum_from_ends` of some strings that all need the same number of steps."""
    cdef const uint8_t* start
    cdef Py_ssize_t i
    while rows:
        i = pop_lowest(&rows)
        start = spans.starts[i]
        prefetch(start + FAR_AHEAD)
        if steps > 2:
            prefetch(start + FAR_AHEAD + 64)
        sums[i] = sum_from_ends(start, spans.lengths[i], steps, seed)


cdef inline void avalanche_tile(uint64_t* tile) noexcept nogil:
    cdef Py_ssize_t i
    for i in range(TILE):
        tile[i] = avalanche(tile[i])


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
