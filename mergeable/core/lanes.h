/* Comparisons of 64 bytes or words at once. lanes.pxd says what each one does. */

#pragma once
#include "mergeable/core/machine.h"

#ifdef __AVX2__
#include <immintrin.h>

static inline uint64_t which_bytes(const uint8_t *bytes, uint8_t low, uint8_t high) {
    uint64_t bits = 0;
    for (int i = 0; i < 64; i += 32) {
        __m256i some = _mm256_loadu_si256((const __m256i *)(bytes + i));
        __m256i excess = _mm256_sub_epi8(some, _mm256_set1_epi8(low));
        __m256i capped = _mm256_min_epu8(excess, _mm256_set1_epi8(high - low));
        bits |= (uint64_t)(uint32_t)_mm256_movemask_epi8(_mm256_cmpeq_epi8(excess, capped)) << i;
    }
    return bits;
}

static inline uint64_t which_below(const uint64_t *words, uint64_t mask, uint64_t limit) {
    uint64_t bits = 0;
#ifdef __AVX512F__
    for (int i = 0; i < 64; i += 8) {
        __m512i some = _mm512_and_si512(_mm512_loadu_si512(words + i), _mm512_set1_epi64(mask));
        bits |= (uint64_t)_mm512_cmplt_epu64_mask(some, _mm512_set1_epi64(limit)) << i;
    }
#else
    /* AVX2 compares only signed words. Flipping the top bit of both sides keeps their order. */
    const __m256i top = _mm256_set1_epi64x(INT64_MIN);
    const __m256i bound = _mm256_xor_si256(_mm256_set1_epi64x(limit), top);
    for (int i = 0; i < 64; i += 4) {
        __m256i some = _mm256_loadu_si256((const __m256i *)(words + i));
        some = _mm256_xor_si256(_mm256_and_si256(some, _mm256_set1_epi64x(mask)), top);
        __m256i below = _mm256_cmpgt_epi64(bound, some);
        bits |= (uint64_t)_mm256_movemask_pd(_mm256_castsi256_pd(below)) << i;
    }
#endif
    return bits;
}

#else

/* This turns 64 bytes that are each 0 or 1 into bits. The product gathers eight in its top byte. */
static inline uint64_t pack_flags(const uint8_t *flags) {
    uint64_t bits = 0;
    for (int i = 0; i < 64; i += 8) bits |= load64(flags + i) * 0x0102040810204080ULL >> 56 << i;
    return bits;
}

static inline uint64_t which_bytes(const uint8_t *bytes, uint8_t low, uint8_t high) {
    uint8_t flags[64];
    for (int i = 0; i < 64; i++) flags[i] = (uint8_t)(bytes[i] - low) <= (uint8_t)(high - low);
    return pack_flags(flags);
}

static inline uint64_t which_below(const uint64_t *words, uint64_t mask, uint64_t limit) {
    uint64_t bits = 0;
    for (int i = 63; i >= 0; i--) bits = 2 * bits + ((words[i] & mask) < limit);
    return bits;
}

#endif
