/* The highest x86-64 level, from 0 for the baseline to 2 for AVX-512, that this machine runs. */

#if defined(__x86_64__) || defined(_M_X64)

#ifdef _MSC_VER
#include <intrin.h>
static void read_cpuid(unsigned leaf, unsigned *words) { __cpuidex((int *)words, leaf, 0); }
static unsigned saved_registers(void) { return (unsigned)_xgetbv(0); }
#else
#include <cpuid.h>
static void read_cpuid(unsigned leaf, unsigned *words) {
    __cpuid_count(leaf, 0, words[0], words[1], words[2], words[3]);
}
static unsigned saved_registers(void) {
    unsigned low, high;
    __asm__("xgetbv" : "=a"(low), "=d"(high) : "c"(0));
    return low;
}
#endif

static int has_all(unsigned word, unsigned bits) { return (word & bits) == bits; }

static int processor_level(void) {
    enum { EAX, EBX, ECX };
    unsigned limits[4], basic[4], newer[4], extended[4];
    read_cpuid(0, limits);
    if (limits[EAX] < 7) return 0;
    read_cpuid(1, basic);
    read_cpuid(7, newer);
    read_cpuid(0x80000001, extended);

    /* These are FMA, MOVBE, POPCNT, OSXSAVE and AVX; BMI1, AVX2 and BMI2; and LZCNT. */
    if (!has_all(basic[ECX], 1u << 12 | 1u << 22 | 1u << 23 | 1u << 27 | 1u << 28)) return 0;
    if (!has_all(newer[EBX], 1u << 3 | 1u << 5 | 1u << 8)) return 0;
    if (!has_all(extended[ECX], 1u << 5)) return 0;
    /* The operating system must also save the wider registers when it switches threads. */
    if (!has_all(saved_registers(), 0x06)) return 0;

    /* These are AVX-512's parts F, DQ, CD, BW and VL. */
    if (!has_all(newer[EBX], 1u << 16 | 1u << 17 | 1u << 28 | 1u << 30 | 1u << 31)) return 1;
    return has_all(saved_registers(), 0xE6) ? 2 : 1;
}

#else
static int processor_level(void) { return 0; }
#endif
