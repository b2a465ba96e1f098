"""Finds the strings that are spelled as Python prints a number, and reads the short ones."""

from libc.stdint cimport INT64_MAX, int32_t, int64_t, uint8_t, uint64_t

from mergeable.core.lanes cimport FAR_AHEAD
from mergeable.core.machine cimport bits_of, load64, prefetch, trailing_zeros
from mergeable.files.fields.digits cimport ONES, non_digits, number_of
from mergeable.values.keyview cimport Key
from mergeable.values.layouts cimport InPlace

import numpy as np

from mergeable.values.strings import Strings


cpdef enum Numeral:
    TEXT  # Nulls are counted as text.
    INTEGER
    FLOAT
    LONG_INTEGER  # This does not fit in 64 bits.
    LONG_FLOAT  # This has over 15 digits or an exponent. It is text if it is not the shortest form.


cdef enum:
    MOST_DIGITS = 76


cdef struct Texts:
    # These are strings end to end, which are quicker to read here than through their layout.
    const uint8_t* data
    const uint8_t* stop
    const int32_t* narrow  # If this is NULL, the offsets are `wide`.
    const int64_t* wide


cdef double[16] POWERS_OF_TEN = [
    1, 1e1, 1e2, 1e3, 1e4, 1e5, 1e6, 1e7, 1e8, 1e9, 1e10, 1e11, 1e12, 1e13, 1e14, 1e15
]


def are_all_text(InPlace strings not None, bint decimal_comma):
    """Whether it is quickly seen that no row is a number. Most columns of strings are so."""
    if not (isinstance(strings, Strings) and len(strings.data)):
        return False
    cdef Texts texts = texts_of(strings.offsets, strings.data)
    cdef Py_ssize_t size = strings.size
    cdef Py_ssize_t row = 0
    cdef int64_t word
    cdef Key key
    with nogil:
        while row < size and starts_as_text(&texts, row):
            row += 1
        while row < size:
            key = key_at(&texts, row)
            prefetch(key.payload + FAR_AHEAD)
            if not has_letters(key) and read_number(key, decimal_comma, &word) != TEXT:
                break
            row += 1
    return row == size


def classify(InPlace strings not None, bint decimal_comma):
    """Each row's `Numeral`, the 64 bits of each `INTEGER` and `FLOAT`, and the numerals that occur
    among the rows that are not null.
    """
    numerals = np.zeros(strings.size, np.uint8)
    words = np.empty(strings.size, np.int64)
    cdef uint8_t[::1] numeral_of = numerals
    cdef int64_t[::1] word_of = words
    cdef Texts texts = Texts(NULL, NULL, NULL, NULL)
    cdef unsigned found = 0
    cdef uint64_t[2] room
    cdef Numeral numeral
    cdef Key key
    if isinstance(strings, Strings) and len(strings.data):
        texts = texts_of(strings.offsets, strings.data)
    with nogil:
        for row in range(strings.size):
            if not strings.has(row):
                continue
            key = key_at(&texts, row) if texts.data else strings.at(row, room)
            if has_letters(key):
                numeral = TEXT
            else:
                numeral = read_short(key, texts.stop, &word_of[row]) if texts.stop else TEXT
                if numeral == TEXT:
                    numeral = read_number(key, decimal_comma, &word_of[row])
            numeral_of[row] = numeral
            found |= 1 << numeral
    return numerals, words, {<Numeral>n for n in range(LONG_FLOAT + 1) if found >> n & 1}


cdef Texts texts_of(offsets, const uint8_t[::1] data) except *:
    cdef const uint8_t[::1] edges = offsets.view(np.uint8)
    cdef const int32_t* narrow = <const int32_t*>&edges[0] if offsets.itemsize == 4 else NULL
    return Texts(&data[0], &data[0] + data.shape[0], narrow, <const int64_t*>&edges[0])


cdef inline Key key_at(const Texts* texts, Py_ssize_t row) noexcept nogil:
    cdef int64_t start = texts.narrow[row] if texts.narrow else texts.wide[row]
    cdef int64_t stop = texts.narrow[row + 1] if texts.narrow else texts.wide[row + 1]
    return Key(0, texts.data + start, stop - start)


cdef inline bint starts_as_text(const Texts* texts, Py_ssize_t row) noexcept nogil:
    """The quickest test, for columns of words. An empty string may give either answer."""
    cdef const uint8_t* start = key_at(texts, row).payload
    prefetch(start + FAR_AHEAD)
    return start == texts.stop or not (c"0" <= start[0] <= c"9" or start[0] == c"-")


cdef inline Numeral read_short(Key key, const uint8_t* stop, int64_t* word) noexcept nogil:
    """Read up to eight bytes of digits, with or without a dot. This has no loop, whose end the
    processor would fail to predict.

    Any other string gives `TEXT`, although it may be a number. So does one that is near `stop`.
    """
    if not 0 < key.length <= 8 or stop - key.payload < 8:
        return TEXT
    cdef uint64_t text = load64(key.payload)
    cdef int length = key.length
    cdef int point = min(trailing_zeros(non_digits(text)) // 8, length)
    if (key.payload[0] == c"0") & (point > 1):
        return TEXT
    if point == length:
        word[0] = number_of(text, length)
        return INTEGER
    if not 0 < point < length - 1 or key.payload[point] != c"." or key.payload[length - 1] == c"0":
        return TEXT
    cdef uint64_t before_point = (<uint64_t>1 << 8 * point) - 1
    cdef uint64_t digits = text & before_point | text >> 8 & ~before_point
    if non_digits(digits) << 64 - 8 * (length - 1):
        return TEXT
    word[0] = bits_of(number_of(digits, length - 1) / POWERS_OF_TEN[length - 1 - point])
    return FLOAT


cdef inline bint has_letters(Key key) noexcept nogil:
    """A quick test that rules out most text, and also ids that start with digits."""
    if key.length < 8:
        return False
    return letters_in(load64(key.payload)) | letters_in(load64(key.payload + key.length - 8)) != 0


cdef inline uint64_t letters_in(uint64_t eight_bytes) noexcept nogil:
    """This is not zero if any of the bytes is a letter other than e."""
    return (eight_bytes >> 6 & ONES) * 0xFF & (eight_bytes ^ ONES * <uint64_t>c"e")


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
