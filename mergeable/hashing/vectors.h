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

static inline Vector rotate_lanes(Vector a, int bits) { return a << bits | a >> (64 - bits); }

#endif
