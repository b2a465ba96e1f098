# XXH3-64 of a tile of values at once.

from libc.stdint cimport UINT64_MAX, uint8_t, uint64_t
from libc.string cimport memcpy

from mergeable.core.lanes cimport FAR_AHEAD, TILE, pop_lowest, which_bytes
from mergeable.core.machine cimport count_bits, load64, prefetch, rotate_left
from mergeable.hashing.vectors cimport (
    LANES, Vector, add_lanes, fold_ends, fold_lanes, load_vector, multiply_lanes, rotate_lanes,
    shift_lanes, spread, store_vector, swap_lane_bytes, xor_lanes
)
from mergeable.hashing.xxh3 cimport (
    PRIME64_1, PRIME_MX1, PRIME_MX2, first_stage, hash_0_to_3, hash_4_to_8, mix, second_stage,
    secret, seeded_secret, sum_two_words, third_stage
)


cdef struct Spans:
    # A tile of byte strings, which may lie anywhere.
    const uint8_t* starts[TILE]
    uint8_t lengths[TILE]  # 255 stands for any greater length too.


cdef inline uint64_t word_secret(uint64_t seed) noexcept nogil:
    """What a seed lays over a word, with exclusive or, before the word is hashed."""
    return rotate_left(seeded_secret(seed), 32)


cdef inline uint64_t hash_covered(uint64_t covered) noexcept nogil:
    """The hash of a word's eight bytes, given the word with its `word_secret` laid over it."""
    return third_stage(second_stage(first_stage(rotate_left(covered, 32)), 8))


cdef inline void hash_words(const uint64_t* words, uint64_t cover, uint64_t* hashes) noexcept nogil:
    """`hash_covered` of `word ^ cover`, for a tile. The hashes may take the place of the words.

    Each stage has its own loop, so that the processor can work on many vectors at once.
    """
    cdef Vector h, rotations
    cdef Py_ssize_t i
    for i in range(TILE // LANES):
        h = xor_lanes(load_vector(words + LANES * i), spread(cover))
        # These three are the first stage's rotations by 0, 49 and 24, each after one by 32.
        rotations = xor_lanes(rotate_lanes(h, 32), rotate_lanes(h, 17))
        store_vector(hashes + LANES * i, xor_lanes(rotations, rotate_lanes(h, 56)))
    for i in range(TILE // LANES):
        h = multiply_lanes(load_vector(hashes + LANES * i), PRIME_MX2)
        store_vector(hashes + LANES * i, xor_lanes(h, add_lanes(shift_lanes(h, 35), spread(8))))
    for i in range(TILE // LANES):
        h = multiply_lanes(load_vector(hashes + LANES * i), PRIME_MX2)
        store_vector(hashes + LANES * i, xor_lanes(h, shift_lanes(h, 28)))


cdef inline void hash_pairs(
    const uint64_t* firsts, const uint64_t* lasts, uint64_t seed, uint64_t* hashes
) noexcept nogil:
    """`hash_two_words` of a tile of inputs that have sixteen bytes."""
    cdef Vector low_secret = spread((secret(24) ^ secret(32)) + seed)
    cdef Vector high_secret = spread((secret(40) ^ secret(48)) - seed)
    cdef Vector low, high, sums
    cdef Py_ssize_t i
    for i in range(TILE // LANES):
        low = xor_lanes(load_vector(firsts + LANES * i), low_secret)
        high = xor_lanes(load_vector(lasts + LANES * i), high_secret)
        sums = add_lanes(add_lanes(spread(16), swap_lane_bytes(low)), high)
        store_vector(hashes + LANES * i, add_lanes(sums, fold_lanes(low, high)))
    avalanche_tile(hashes)


cdef inline uint64_t hash_spans(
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
    """Take `sum_from_ends` of some strings that all need the same number of steps.

    The four products of two steps fill a vector. An odd step is left to the rest of the processor.
    """
    cdef uint64_t[16] keys
    cdef const uint8_t* start
    cdef uint64_t total
    cdef Py_ssize_t length, pair, i
    if not rows:
        return
    for pair in range(steps // 2):
        find_keys(keys + 8 * pair, 2 * pair, seed)
    while rows:
        i = pop_lowest(&rows)
        start = spans.starts[i]
        length = spans.lengths[i]
        prefetch(start + FAR_AHEAD)
        if steps > 2:
            prefetch(start + FAR_AHEAD + 64)
        total = length * PRIME64_1
        for pair in range(steps // 2):
            total += fold_ends(start + 32 * pair, start + length - 32 * (pair + 1), keys + 8 * pair)
        if steps % 2:
            total += mix(start + 16 * (steps - 1), 32 * (steps - 1), seed)
            total += mix(start + length - 16 * steps, 32 * steps - 16, seed)
        sums[i] = total


cdef inline void find_keys(uint64_t* keys, int step, uint64_t seed) noexcept nogil:
    """What `sum_from_ends` lays over the input in a step and the next, in the input's order."""
    cdef int offset, i
    for i in range(4):
        offset = 32 * (step + i) if i < 2 else 32 * (step + 3 - i) + 16
        keys[2 * i] = secret(offset) + seed
        keys[2 * i + 1] = secret(offset + 8) - seed


cdef inline void avalanche_tile(uint64_t* tile) noexcept nogil:
    """`avalanche` of each word."""
    cdef Vector h
    cdef Py_ssize_t i
    for i in range(TILE // LANES):
        h = load_vector(tile + LANES * i)
        h = multiply_lanes(xor_lanes(h, shift_lanes(h, 37)), PRIME_MX1)
        store_vector(tile + LANES * i, xor_lanes(h, shift_lanes(h, 32)))


cdef inline Py_ssize_t copy_chosen(
    uint64_t* target, const uint64_t* hashes, uint64_t rows
) noexcept nogil:
    """Copy the hashes of some rows, and return how many. `target` has room for a whole tile."""
    cdef uint64_t left = rows
    cdef Py_ssize_t done = 0
    cdef Py_ssize_t i
    if rows == UINT64_MAX:
        for i in range(0, TILE, 8):  # gcc makes one long copy with a slow instruction.
            memcpy(target + i, hashes + i, 64)
        return TILE
    while True:
        # A sieve seldom keeps more than four, so the processor foresees the end of this loop. All
        # four are written, since a write to a place that is not yet known holds up later reads.
        for i in range(4):
            target[done + i] = hashes[<size_t>pop_lowest(&left) % TILE]
        done += 4
        if not left:
            return count_bits(rows)
