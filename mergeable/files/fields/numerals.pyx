"""Finds the strings that are spelled as Python prints a number, and reads the short ones."""

from libc.stdint cimport INT64_MAX, int64_t, uint8_t, uint64_t

from mergeable.core.machine cimport bits_of, load64
from mergeable.values.keyview cimport Key
from mergeable.values.layouts cimport InPlace

import numpy as np


cpdef enum Numeral:
    TEXT  # Nulls are counted as text.
    INTEGER
    FLOAT
    LONG_INTEGER  # This does not fit in 64 bits.
    LONG_FLOAT  # This has over 15 digits or an exponent. It is text if it is not the shortest form.


cdef enum:
    MOST_DIGITS = 76

cdef double[16] POWERS_OF_TEN = [
    1, 1e1, 1e2, 1e3, 1e4, 1e5, 1e6, 1e7, 1e8, 1e9, 1e10, 1e11, 1e12, 1e13, 1e14, 1e15
]


def classify(InPlace strings not None, bint decimal_comma):
    """Each row's `Numeral`, the 64 bits of each `INTEGER` and `FLOAT`, and each numeral's count."""
    numerals = np.empty(strings.size, np.uint8)
    words = np.empty(strings.size, np.int64)
    cdef uint8_t[::1] numeral_of = numerals
    cdef int64_t[::1] word_of = words
    cdef Py_ssize_t[5] counts = [0, 0, 0, 0, 0]
    cdef uint64_t[2] room
    cdef Numeral numeral
    cdef Key key
    with nogil:
        for row in range(strings.size):
            numeral = TEXT
            if strings.has(row):
                key = strings.at(row, room)
                if not has_letters(key):
                    numeral = read_number(key, decimal_comma, &word_of[row])
            numeral_of[row] = numeral
            counts[<int>numeral] += 1
    return numerals, words, counts


cdef inline bint has_letters(Key key) noexcept nogil:
    """A quick test that rules out most text, and also ids that start with digits."""
    if key.length < 8:
        return False
    return letters_in(load64(key.payload)) | letters_in(load64(key.payload + key.length - 8)) != 0


cdef inline uint64_t letters_in(uint64_t eight_bytes) noexcept nogil:
    """This is not zero if any of the bytes is a letter other than e."""
    cdef uint64_t ones = 0x0101010101010101
    return (eight_bytes >> 6 & ones) * 0xFF & (eight_bytes ^ ones * <uint64_t>c"e")


cdef inline Numeral read_number(Key key, bint decimal_comma, int64_t* word) noexcept nogil:
    cdef const uint8_t* end = key.payload + key.length
    cdef bint is_negative = key.length > 0 and key.payload[0] == c"-"
    cdef const uint8_t* start = key.payload + is_negative
    cdef uint64_t whole = 0
    cdef const uint8_t* point = read_digits(start, end, &whole)
    cdef Py_ssize_t length = point - start
    if not 0 < length <= MOST_DIGITS or (length > 1 and start[0] == c"0"):
        return TEXT

    cdef uint64_t digits = whole  # These are the digits on both sides of the point.
    cdef const uint8_t* stop = point
    if point < end and (point[0] == c"." or (decimal_comma and point[0] == c",")):
        stop = read_digits(point + 1, end, &digits)
    if stop < end:
        return LONG_FLOAT if stop[0] == c"e" and length == 1 and end - stop <= 5 else TEXT

    cdef Py_ssize_t places = max(stop - point - 1, 0)
    if stop == point or (places == 1 and (end - 1)[0] == c"0"):
        if length > 19 or whole > INT64_MAX:
            return LONG_INTEGER
        word[0] = -<int64_t>whole if is_negative else <int64_t>whole
        return TEXT if is_negative and not whole and not places else INTEGER  # -0 is text.
    if not places or (end - 1)[0] == c"0":
        return TEXT
    if length + places > 15:
        return LONG_FLOAT
    # Both sides are exact as floats, so the quotient is correctly rounded.
    word[0] = bits_of((-1.0 if is_negative else 1.0) * digits / POWERS_OF_TEN[places])
    return FLOAT


cdef inline const uint8_t* read_digits(
    const uint8_t* at, const uint8_t* end, uint64_t* number
) noexcept nogil:
    """Append digits to a number, which may wrap around, and return the place after them."""
    while at < end and c"0" <= at[0] <= c"9":
        number[0] = 10 * number[0] + (at[0] - c"0")
        at += 1
    return at
