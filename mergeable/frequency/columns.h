/* `column_of` in hashing/multiplyshift.pxd, for four hashes at once. The width is below 2^32. */

#pragma once
#include "mergeable/core/machine.h"

#ifdef __AVX2__
#include <immintrin.h>
#define HAS_VECTORS 1

/* A vector multiplies only the lower halves of its words, so each product is built from parts. */
static inline void four_columns(
    const uint64_t *hashes, uint64_t multiplier, uint64_t width, uint64_t *columns
) {
    __m256i some = _mm256_loadu_si256((const __m256i *)hashes);
    __m256i factor = _mm256_set1_epi64x(multiplier);
    __m256i widths = _mm256_set1_epi64x(width);
    __m256i low = _mm256_mul_epu32(some, factor);
    __m256i high = _mm256_srli_epi64(low, 32);
    high = _mm256_add_epi64(high, _mm256_mul_epu32(_mm256_srli_epi64(some, 32), factor));
    high = _mm256_add_epi64(high, _mm256_mul_epu32(some, _mm256_srli_epi64(factor, 32)));
    __m256i carry = _mm256_srli_epi64(_mm256_mul_epu32(low, widths), 32);
    __m256i scaled = _mm256_add_epi64(_mm256_mul_epu32(high, widths), carry);
    _mm256_storeu_si256((__m256i *)columns, _mm256_srli_epi64(scaled, 32));
}

#else
#define HAS_VECTORS 0

static inline void four_columns(
    const uint64_t *hashes, uint64_t multiplier, uint64_t width, uint64_t *columns
) {
    for (int i = 0; i < 4; i++) columns[i] = multiply_high(hashes[i] * multiplier, width);
}

#endif
