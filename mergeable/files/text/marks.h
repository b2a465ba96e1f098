/* A search of 64 bytes at once. marks.pxd says what it does. */

#pragma once
#include <stdint.h>

#if defined(__SSE2__) || defined(_M_X64)
#include <emmintrin.h>

static inline uint64_t which_of_16(const uint8_t *at, uint8_t a, uint8_t b, uint8_t highest) {
    __m128i some = _mm_loadu_si128((const __m128i *)at);
    __m128i found = _mm_cmpeq_epi8(some, _mm_min_epu8(some, _mm_set1_epi8(highest)));
    found = _mm_or_si128(found, _mm_cmpeq_epi8(some, _mm_set1_epi8(a)));
    found = _mm_or_si128(found, _mm_cmpeq_epi8(some, _mm_set1_epi8(b)));
    return (uint32_t)_mm_movemask_epi8(found);
}

static inline uint64_t which_marks(const uint8_t *tile, uint8_t a, uint8_t b, uint8_t highest) {
    return which_of_16(tile, a, b, highest) | which_of_16(tile + 16, a, b, highest) << 16 |
           which_of_16(tile + 32, a, b, highest) << 32 |
           which_of_16(tile + 48, a, b, highest) << 48;
}

#else
#include "mergeable/core/lanes.h"

static inline uint64_t which_marks(const uint8_t *tile, uint8_t a, uint8_t b, uint8_t highest) {
    return which_bytes(tile, a, a) | which_bytes(tile, b, b) | which_bytes(tile, 0, highest);
}

#endif
