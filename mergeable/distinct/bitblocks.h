/* One bit in each of eight words at once. bitblocks.pyx says what the two functions do. */

#pragma once
#include <stdint.h>

#ifdef __AVX2__
#include <immintrin.h>

/* This gives the bits for four words, from the lowest 24 bits of `places`. */
static inline __m256i four_bits(uint64_t places) {
    __m256i each = _mm256_srlv_epi64(_mm256_set1_epi64x(places), _mm256_set_epi64x(18, 12, 6, 0));
    return _mm256_sllv_epi64(_mm256_set1_epi64x(1), _mm256_and_si256(each, _mm256_set1_epi64x(63)));
}
static inline void set_places(uint64_t *block, uint64_t places) {
    __m256i *halves = (__m256i *)block;
    halves[0] = _mm256_or_si256(halves[0], four_bits(places));
    halves[1] = _mm256_or_si256(halves[1], four_bits(places >> 24));
}
static inline int has_places(const uint64_t *block, uint64_t places) {
    const __m256i *halves = (const __m256i *)block;
    return _mm256_testc_si256(halves[0], four_bits(places)) &
           _mm256_testc_si256(halves[1], four_bits(places >> 24));
}

#else

static inline void set_places(uint64_t *block, uint64_t places) {
    for (int word = 0; word < 8; word++) block[word] |= 1ULL << (places >> 6 * word & 63);
}
static inline int has_places(const uint64_t *block, uint64_t places) {
    uint64_t are_set = 1;
    for (int word = 0; word < 8; word++) are_set &= block[word] >> (places >> 6 * word & 63);
    return (int)are_set;
}

#endif
