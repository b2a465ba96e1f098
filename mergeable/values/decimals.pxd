# Hashes a tile of decimals that have the same number of places, by the rule of `decimal_key`.
#
# That rule divides by ten and by five. Here a product does the work of a division and of its test:
# modulo 2^64, a power of five has an inverse. A product with that takes each multiple to its
# quotient, and so takes every other number beyond the greatest quotient.

from libc.stdint cimport INT64_MAX, UINT64_MAX, int64_t, uint64_t

from mergeable.core.lanes cimport TILE, pop_lowest, which_below
from mergeable.core.machine cimport bits_of
from mergeable.hashing.tiles cimport hash_covered, hash_pairs, hash_words, word_secret
from mergeable.values.keyview cimport DECIMAL, FLOAT, INT


cdef struct Divisor:
    # A power of five.
    uint64_t inverse
    uint64_t greatest  # No quotient of an int64 is further from zero.


cdef struct Places:
    int count
    Divisor five
    Divisor fives  # This is 5**count.
    double halves  # This is 2**-count.


cdef inline Divisor power_of_five(int exponent) noexcept nogil:
    cdef Divisor divisor = Divisor(1, INT64_MAX)
    for _ in range(exponent):
        divisor.inverse *= 0xCCCCCCCCCCCCCCCDULL
        divisor.greatest //= 5
    return divisor


cdef inline Places places_of(int count) noexcept nogil:
    return Places(count, power_of_five(1), power_of_five(count), 1.0 / (1ULL << count))


cdef inline uint64_t hash_decimals(
    const uint64_t* coefficients,
    uint64_t wanted,
    const Places* places,
    const uint64_t* seeds,
    uint64_t* hashes,
) noexcept nogil:
    """Hash the `wanted` rows, and return those that it could not."""
    if not places.count:
        hash_words(coefficients, word_secret(seeds[INT]), hashes)
        return 0

    # An integer or a float can equal the number only if the fives of the denominator all cancel.
    cdef uint64_t binary = wanted & multiples(coefficients, places.fives, False)
    cdef uint64_t[TILE] exponents, stripped
    drop_zeros(coefficients, wanted & ~binary, places, exponents, stripped)
    hash_pairs(exponents, stripped, seeds[DECIMAL], hashes)
    return hash_binary(coefficients, binary, places, seeds, hashes)


cdef inline void drop_zeros(
    const uint64_t* coefficients,
    uint64_t rows,
    const Places* places,
    uint64_t* exponents,
    uint64_t* stripped,
) noexcept nogil:
    """Find the exponents and the coefficients of some rows that are not whole, without the zeros
    at their ends. The first zero goes in a loop that is vectorised.
    """
    cdef Divisor five = places.five
    cdef uint64_t exponent = -places.count
    cdef uint64_t is_ten
    cdef Py_ssize_t i
    for i in range(TILE):
        is_ten = remoteness(coefficients[i], five, True) <= 2 * five.greatest
        stripped[i] = tenth(coefficients[i], five) if is_ten else coefficients[i]
        exponents[i] = exponent + is_ten
    rows &= multiples(stripped, five, True) if places.count > 2 else 0
    while rows:
        i = pop_lowest(&rows)
        while remoteness(stripped[i], five, True) <= 2 * five.greatest:
            stripped[i] = tenth(stripped[i], five)
            exponents[i] += 1


cdef inline uint64_t tenth(uint64_t multiple, Divisor five) noexcept nogil:
    return <int64_t>(multiple * five.inverse) >> 1


cdef inline uint64_t hash_binary(
    const uint64_t* coefficients,
    uint64_t rows,
    const Places* places,
    const uint64_t* seeds,
    uint64_t* hashes,
) noexcept nogil:
    """Hash rows whose fives cancel, and return those that may have too many bits for a float."""
    cdef uint64_t if_whole = word_secret(seeds[INT])
    cdef uint64_t if_other = word_secret(seeds[FLOAT])
    cdef uint64_t fraction_bits = (1ULL << places.count) - 1
    cdef uint64_t too_long = 0
    cdef uint64_t whole, other, is_other
    cdef int64_t numerator
    cdef Py_ssize_t i
    while rows:
        i = pop_lowest(&rows)
        numerator = coefficients[i] * places.fives.inverse
        whole = numerator >> places.count
        other = bits_of(numerator * places.halves)
        is_other = numerator & fraction_bits != 0
        hashes[i] = hash_covered(choose(is_other, other ^ if_other, whole ^ if_whole))
        too_long |= (is_other & (<uint64_t>numerator + (1ULL << 53) >> 54 != 0)) << i
    return too_long


cdef inline uint64_t choose(uint64_t bit, uint64_t if_one, uint64_t if_zero) noexcept nogil:
    """This takes no branch, which no processor could foresee here."""
    return if_zero ^ (if_zero ^ if_one) & -bit


cdef inline uint64_t multiples(
    const uint64_t* numbers, Divisor divisor, bint only_even
) noexcept nogil:
    """A bit for each int64 of a tile that is a multiple of a divisor."""
    cdef uint64_t[TILE] distances
    cdef Py_ssize_t i
    for i in range(TILE):
        distances[i] = remoteness(numbers[i], divisor, only_even)
    return which_below(distances, UINT64_MAX, 2 * divisor.greatest + 1)


cdef inline uint64_t remoteness(uint64_t number, Divisor divisor, bint only_even) noexcept nogil:
    """This is at most twice the greatest quotient for a multiple, and more for any other int64."""
    return number * divisor.inverse + divisor.greatest | (number & only_even) << 63
