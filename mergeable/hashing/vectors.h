/* Arithmetic on a few words at once. vectors.pxd says what each function does. */

#pragma once
#include "mergeable/core/machine.h"

#if defined(__AVX2__) && !defined(__AVX512F__)
#include <immintrin.h>

#define LANES 4
typedef __m256i Vector;

#define load_vector(words) _mm256_loadu_si256((const __m256i *)(words))
#define store_vector(words, vector) _mm256_storeu_si256((__m256i *)(words), vector)
#define spread _mm256_set1_epi64x
#define xor_lanes _mm256_xor_si256
#define add_lanes _mm256_add_epi64
#define shift_lanes _mm256_srli_epi64

static inline Vector rotate_lanes(Vector a, int bits) {
    if (bits % 8) return _mm256_or_si256(_mm256_slli_epi64(a, bits), shift_lanes(a, 64 - bits));
    uint64_t order = 0x0706050403020100ULL << bits | 0x0706050403020100ULL >> (64 - bits);
    uint64_t next = order + 0x0808080808080808ULL;
    return _mm256_shuffle_epi8(a, _mm256_set_epi64x(next, order, next, order));
}

/* One instruction gives both products of a low half with a high half. */
static inline Vector multiply_lanes(Vector a, uint64_t b) {
    Vector crossed = _mm256_mullo_epi32(a, spread(b << 32 | b >> 32));
    Vector sums = _mm256_add_epi32(crossed, _mm256_slli_epi64(crossed, 32));
    sums = _mm256_and_si256(sums, spread(0xFFFFFFFF00000000ULL));
    return add_lanes(_mm256_mul_epu32(a, spread(b)), sums);
}

/* Each product is put together from the four products of its factors' halves. */
static inline Vector fold_lanes(Vector a, Vector b) {
    Vector a_high = shift_lanes(a, 32);
    Vector b_high = shift_lanes(b, 32);
    Vector bottom = _mm256_mul_epu32(a, b);
    Vector left = add_lanes(_mm256_mul_epu32(a_high, b), shift_lanes(bottom, 32));
    Vector left_low = _mm256_and_si256(left, spread(UINT32_MAX));
    Vector middle = add_lanes(_mm256_mul_epu32(a, b_high), left_low);
    Vector carries = add_lanes(shift_lanes(left, 32), shift_lanes(middle, 32));
    Vector high = add_lanes(_mm256_mul_epu32(a_high, b_high), carries);
    return xor_lanes(high, _mm256_blend_epi32(bottom, _mm256_slli_epi64(middle, 32), 0xAA));
}

static inline Vector swap_lane_bytes(Vector a) {
    uint64_t order = 0x0001020304050607ULL;
    uint64_t next = order + 0x0808080808080808ULL;
    return _mm256_shuffle_epi8(a, _mm256_set_epi64x(next, order, next, order));
}

static inline uint64_t fold_ends(const uint8_t *front, const uint8_t *back, const uint64_t *keys) {
    Vector a = xor_lanes(load_vector(front), load_vector(keys));
    Vector b = xor_lanes(load_vector(back), load_vector(keys + 4));
    Vector folds = fold_lanes(_mm256_unpacklo_epi64(a, b), _mm256_unpackhi_epi64(a, b));
    __m128i sums = _mm_add_epi64(_mm256_castsi256_si128(folds), _mm256_extracti128_si256(folds, 1));
    return _mm_cvtsi128_si64(_mm_add_epi64(sums, _mm_unpackhi_epi64(sums, sums)));
}

#else

#define LANES 1
typedef uint64_t Vector;

#define load_vector(words) (*(words))
#define store_vector(words, vector) (*(words) = (vector))
#define spread(word) (word)
#define xor_lanes(a, b) ((a) ^ (b))
#define add_lanes(a, b) ((a) + (b))
#define shift_lanes(a, bits) ((a) >> (bits))
#define multiply_lanes(a, b) ((a) * (b))
#define fold_lanes fold_product
#define swap_lane_bytes swap_bytes

static inline Vector rotate_lanes(Vector a, int bits) { return a << bits | a >> (64 - bits); }

static inline uint64_t fold_pair(const uint8_t *pair, const uint64_t *keys) {
    return fold_product(load64(pair) ^ keys[0], load64(pair + 8) ^ keys[1]);
}

static inline uint64_t fold_ends(const uint8_t *front, const uint8_t *back, const uint64_t *keys) {
    uint64_t sum = fold_pair(front, keys) + fold_pair(front + 16, keys + 2);
    return sum + fold_pair(back, keys + 4) + fold_pair(back + 16, keys + 6);
}

#endif
