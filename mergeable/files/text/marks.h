/* A search of 64 bytes at once. marks.pxd says what it does. */

#pragma once
#include <stdint.h>

#if defined(__SSE2__) || defined(_M_X64)
#include <emmintrin.h>

static inline uint64_t which_marks(const uint8_t *tile, uint8_t a, uint8_t b, uint8_t highest) {
    uint64_t bits = 0;
    for (int i = 0; i < 64; i += 16) {
        __m128i some = _mm_loadu_si128((const __m128i *)(tile + i));
        __m128i found = _mm_cmpeq_epi8(some, _mm_min_epu8(some, _mm_set1_epi8(highest)));
        found = _mm_or_si128(found, _mm_cmpeq_epi8(some, _mm_set1_epi8(a)));
        found = _mm_or_si128(found, _mm_cmpeq_epi8(some, _mm_set1_epi8(b)));
        bits |= (uint64_t)_mm_movemask_epi8(found) << i;
    }
    return bits;
}

#else
#include "mergeable/core/lanes.h"

static inline uint64_t which_marks(const uint8_t *tile, uint8_t a, uint8_t b, uint8_t highest) {
    return which_bytes(tile, a, a) | which_bytes(tile, b, b) | which_bytes(tile, 0, highest);
}

#endif
