# Floats of twice the usual precision, and integers of 256 bits.
#
# The floats are from Dekker, "A floating-point technique for extending the available precision",
# 1971. `fma` is correctly rounded, so every machine gives the same bits.

from libc.math cimport fabs, fma, isfinite, rint
from libc.stdint cimport INT64_MIN, int64_t, uint64_t

from mergeable.core.machine cimport bit_length, multiply_high


cdef enum:
    WORDS = 4


cdef struct Pair:
    # The number is the sum of the two. `high` is the float that is nearest to it.
    double high
    double low


cdef struct Long:
    uint64_t[WORDS] words  # They are in two's complement, with the lowest first.


cdef inline Pair two_sum(double a, double b) noexcept nogil:
    """The rounded sum, and what the rounding lost."""
    cdef double total = a + b
    cdef double from_b = total - a
    return Pair(total, (a - (total - from_b)) + (b - from_b))


cdef inline Pair corrected(double rough, double correction) noexcept nogil:
    """The correction of an infinite number is NaN, and is left out."""
    cdef Pair pair = two_sum(rough, correction)
    return pair if isfinite(pair.low) else Pair(rough, 0)


cdef inline Pair plus(Pair a, Pair b) noexcept nogil:
    cdef Pair highs = two_sum(a.high, b.high)
    return corrected(highs.high, highs.low + (a.low + b.low))


cdef inline double difference(Pair a, Pair b) noexcept nogil:
    return (a.high - b.high) + (a.low - b.low)


cdef inline Pair times(Pair a, Pair b) noexcept nogil:
    cdef double rough = a.high * b.high
    return corrected(rough, fma(a.high, b.high, -rough) + (a.high * b.low + a.low * b.high))


cdef inline Pair over(Pair a, Pair b) noexcept nogil:
    cdef double rough = a.high / b.high
    cdef double remainder = fma(-rough, b.high, a.high) + (a.low - rough * b.low)
    return corrected(rough, remainder / b.high)


cdef inline Pair pair_of_word(int64_t word) noexcept nogil:
    if -(1LL << 53) <= word <= 1LL << 53:
        return Pair(word, 0)
    return two_sum(<double>(word >> 32) * 4294967296.0, <double>(word & 0xFFFFFFFFLL))


cdef inline int64_t nearest_word(Pair number) noexcept nogil:
    """The nearest integer, or INT64_MIN if int64 has none."""
    cdef double limit = <double>(1ULL << 63)
    cdef double whole = rint(number.high)
    cdef double rest = rint((number.high - whole) + number.low)
    if not (fabs(whole) < limit or fabs(whole) == limit and whole * rest < 0):
        return INT64_MIN
    cdef uint64_t size = <uint64_t>fabs(whole)
    return (0 - size if whole < 0 else size) + <uint64_t><int64_t>rest


cdef inline Long long_of(const int64_t* words, int count) noexcept nogil:
    """The integer that has these lowest words."""
    cdef Long number
    cdef int i
    for i in range(WORDS):
        number.words[i] = words[i] if i < count else words[count - 1] >> 63
    return number


cdef inline Long long_of_word(int64_t word) noexcept nogil:
    return long_of(&word, 1)


cdef inline int size_in_bits(Long number) noexcept nogil:
    """How many bits the number needs beside its sign."""
    cdef uint64_t sign = <int64_t>number.words[WORDS - 1] >> 63
    cdef int i = WORDS - 1
    while i and number.words[i] == sign:
        i -= 1
    return 64 * i + bit_length(number.words[i] ^ sign)


cdef inline bint is_below(Long a, Long b) noexcept nogil:
    cdef int i = WORDS - 1
    if a.words[i] != b.words[i]:
        return <int64_t>a.words[i] < <int64_t>b.words[i]
    while i and a.words[i] == b.words[i]:
        i -= 1
    return a.words[i] < b.words[i]


cdef inline Long added(Long a, Long b) noexcept nogil:
    cdef uint64_t carry = 0
    cdef int i
    for i in range(WORDS):
        a.words[i] += carry
        carry = a.words[i] < carry
        a.words[i] += b.words[i]
        carry += a.words[i] < b.words[i]
    return a


cdef inline Long multiplied(Long number, uint64_t factor) noexcept nogil:
    cdef uint64_t carry = 0
    cdef uint64_t word
    cdef int i
    for i in range(WORDS):
        word = number.words[i]
        number.words[i] = word * factor + carry
        carry = multiply_high(word, factor) + (number.words[i] < carry)
    return number


cdef inline Pair pair_of(Long number) noexcept nogil:
    cdef int top = size_in_bits(number) // 64
    cdef Pair pair = pair_of_word(number.words[top])
    cdef double shift = 4294967296.0
    while top:
        top -= 1
        pair = plus(Pair(pair.high * shift, pair.low * shift), Pair(number.words[top] >> 32, 0))
        pair = Pair(pair.high * shift, pair.low * shift)
        pair = plus(pair, Pair(number.words[top] & 0xFFFFFFFFULL, 0))
    return pair
