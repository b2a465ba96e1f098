# Finding the separators of delimited text a tile at a time: the delimiters and newlines that are
# outside quotes. This works only where each quote is tightly around a field, or doubled inside one.

from libc.stdint cimport UINT64_MAX, uint8_t, uint16_t, uint64_t

from mergeable.core.lanes cimport FAR_AHEAD, TILE, which_bytes
from mergeable.core.machine cimport count_bits, prefetch, trailing_zeros
from mergeable.files.text.marks cimport Place


cdef enum:
    STRETCH = 1 << 15  # So many bytes are searched at once. They stay in the cache until copied.


cdef struct Separators:
    Py_ssize_t count
    Py_ssize_t newlines  # So many of the separators are newlines.
    bint has_doubled_quotes
    uint16_t[STRETCH + 4] offsets


cdef inline bint find_separators(
    Separators* found, Place start, Py_ssize_t tiles, uint8_t delimiter, int quote
) noexcept nogil:
    """Search some tiles from the start of a record. A negative `quote` stands for none.

    Returns False if a quote is out of place, a field has a newline, or a return comes alone.
    """
    cdef uint64_t newlines, returns, separators, quotes, inside, closing, faults
    cdef uint64_t after_closing, after_return
    cdef uint64_t doubled = 0
    cdef uint16_t* offsets = found.offsets
    cdef Py_ssize_t newline_count = 0
    cdef Py_ssize_t i
    cdef Place tile
    # Each of these has a bit for the last byte of the tile before.
    cdef uint64_t was_separator = 1
    cdef uint64_t was_inside = 0
    cdef uint64_t was_closing = 0
    cdef uint64_t was_return = 0
    for i in range(tiles):
        tile = start + i * TILE
        prefetch(tile + FAR_AHEAD)
        newlines = which_bytes(tile, c"\n", c"\n")
        returns = which_bytes(tile, c"\r", c"\r")
        quotes = which_bytes(tile, quote, quote) if quote >= 0 else 0
        separators = newlines | which_bytes(tile, delimiter, delimiter)
        if quotes | returns | was_inside | was_closing | was_return:
            # An opening quote counts as inside, and a closing one as outside.
            inside = running_parity(quotes) ^ (UINT64_MAX if was_inside else 0)
            separators &= ~inside
            closing = quotes & ~inside
            after_closing = closing << 1 | was_closing
            after_return = returns << 1 | was_return
            faults = quotes & inside & ~(separators << 1 | was_separator | after_closing)
            faults |= after_closing & ~(separators | returns | quotes)
            faults |= after_return & ~newlines | newlines & inside
            if faults:
                return False
            doubled |= quotes & after_closing
            was_inside = inside >> 63
            was_closing = closing >> 63
            was_return = returns >> 63
        was_separator = separators >> 63
        newline_count += count_bits(newlines)
        offsets = list_bits(offsets, separators, i * TILE)
    found.count = offsets - found.offsets
    found.newlines = newline_count
    found.has_doubled_quotes = doubled != 0
    return True


cdef inline uint16_t* list_bits(uint16_t* target, uint64_t bits, Py_ssize_t offset) noexcept nogil:
    """Write the place of each set bit, and return the end. Up to four more places are spoilt.

    Taking four at a time makes the number of rounds easier for the processor to predict.
    """
    cdef uint16_t* end = target + count_bits(bits)
    cdef uint64_t last = <uint64_t>1 << 63  # With this bit set, no test for zero is needed.
    cdef int i
    while True:
        for i in range(4):
            target[i] = offset + trailing_zeros(bits | last)
            bits &= bits - 1
        if not bits:
            return end
        target += 4


cdef inline uint64_t running_parity(uint64_t bits) noexcept nogil:
    """Each bit of the result says whether an odd number of bits are set up to its place."""
    cdef int i
    for i in range(6):
        bits ^= bits << (1 << i)
    return bits
