/* The machine operations that C has no portable words for. machine.pxd says what each one does. */

#pragma once
#include <stdint.h>
#include <string.h>

#if defined(__BYTE_ORDER__) && __BYTE_ORDER__ != __ORDER_LITTLE_ENDIAN__
#error "mergeable needs a little-endian processor"
#endif

#ifdef _MSC_VER
#include <intrin.h>
#include <stdlib.h>

static inline int leading_zeros(uint64_t word) {
    unsigned long place;
    return _BitScanReverse64(&place, word) ? 63 - (int)place : 64;
}
static inline int trailing_zeros(uint64_t word) {
    unsigned long place;
    return _BitScanForward64(&place, word) ? (int)place : 64;
}
static inline int count_bits(uint64_t word) {
    word -= word >> 1 & 0x5555555555555555;
    word = (word & 0x3333333333333333) + (word >> 2 & 0x3333333333333333);
    return (int)(((word + (word >> 4)) & 0x0F0F0F0F0F0F0F0F) * 0x0101010101010101 >> 56);
}
static inline uint64_t fold_product(uint64_t a, uint64_t b) { return a * b ^ __umulh(a, b); }
#define multiply_high __umulh
#define swap_bytes _byteswap_uint64
#ifdef _M_X64
#define prefetch(address) _mm_prefetch((const char *)(address), _MM_HINT_T0)
#else
#define prefetch(address) __prefetch(address)
#endif

#else

#if defined(__BMI__) && defined(__LZCNT__) && defined(__x86_64__)
/* These instructions give 64 for zero by themselves, but gcc would still test for it. */
static inline int leading_zeros(uint64_t word) { return __builtin_ia32_lzcnt_u64(word); }
static inline int trailing_zeros(uint64_t word) { return __builtin_ia32_tzcnt_u64(word); }
#else
static inline int leading_zeros(uint64_t word) { return word ? __builtin_clzll(word) : 64; }
static inline int trailing_zeros(uint64_t word) { return word ? __builtin_ctzll(word) : 64; }
#endif
static inline uint64_t multiply_high(uint64_t a, uint64_t b) { return (__uint128_t)a * b >> 64; }
static inline uint64_t fold_product(uint64_t a, uint64_t b) {
    __uint128_t product = (__uint128_t)a * b;
    return (uint64_t)product ^ (uint64_t)(product >> 64);
}
#define count_bits __builtin_popcountll
#define swap_bytes __builtin_bswap64

/* Without the empty instruction, gcc drops every call to a function that only prefetches. */
static inline void prefetch(const void *at) { __builtin_prefetch(at); __asm__ volatile(""); }

#endif

static inline uint32_t load32(const void *at) { uint32_t x; memcpy(&x, at, 4); return x; }
static inline uint64_t load64(const void *at) { uint64_t x; memcpy(&x, at, 8); return x; }
static inline void store32(void *at, uint32_t x) { memcpy(at, &x, 4); }
static inline void store64(void *at, uint64_t x) { memcpy(at, &x, 8); }
static inline uint64_t bits_of(double x) { return load64(&x); }
static inline double float_of(uint64_t bits) { double x; memcpy(&x, &bits, 8); return x; }

#ifdef __linux__
#include <sys/mman.h>
static inline void prefer_huge_pages(void *memory, size_t size) {
    uintptr_t page = (uintptr_t)memory & ~(uintptr_t)4095;
    if (size >= 4 << 20) madvise((void *)page, (uintptr_t)memory + size - page, MADV_HUGEPAGE);
}
#else
#define prefer_huge_pages(memory, size)
#endif
