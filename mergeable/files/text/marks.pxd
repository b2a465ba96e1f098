# Finding the marks of a text: the few bytes at which a parser has something to decide.

from libc.stdint cimport uint8_t, uint64_t
from libc.string cimport memcpy, memset

from mergeable.core.lanes cimport TILE
from mergeable.core.machine cimport trailing_zeros

ctypedef const uint8_t* Place  # This points into the text, or just past its end.


cdef extern from "mergeable/files/text/marks.h" nogil:
    # This gives a bit for each of 64 bytes, which is set if it is `a` or `b` or at most `highest`.
    uint64_t which_marks(Place tile, uint8_t a, uint8_t b, uint8_t highest)


cdef struct Text:
    Place start
    Place stop
    uint8_t quote  # The marks are this byte, the next, and all up to `highest_control`.
    uint8_t other_mark
    uint8_t highest_control
    Place tile  # The last search looked at the 64 bytes from here,
    uint64_t marks  # and found these marks.


cdef inline Text text_of(
    const uint8_t[::1] data, uint8_t quote, uint8_t other_mark, uint8_t highest_control
) noexcept:
    cdef Place start = &data[0] if data.shape[0] else <Place>b""
    cdef Text text = Text(start, start + data.shape[0], quote, other_mark, highest_control, NULL, 0)
    search_tile(&text, start)
    return text


cdef inline int peek(const Text* text, Place at) noexcept nogil:
    """The byte at a place, or -1 at the end."""
    return at[0] if at < text.stop else -1


cdef inline Place next_mark(Text* text, Place at) noexcept nogil:
    """The first mark at or after a place, or else the end."""
    cdef size_t skipped = at - text.tile
    if skipped < TILE and text.marks >> skipped:
        return at + trailing_zeros(text.marks >> skipped)
    search_tile(text, at)
    while not text.marks:
        search_tile(text, text.tile + TILE)
    return text.tile + trailing_zeros(text.marks)


cdef inline void search_tile(Text* text, Place tile) noexcept nogil:
    """The last tile is padded with zeros, so the end of the text counts as a mark."""
    cdef uint8_t[TILE] padded
    text.tile = tile
    if text.stop - tile < TILE:
        memset(padded, 0, TILE)
        tile = <Place>memcpy(padded, tile, text.stop - tile)
    text.marks = which_marks(tile, text.quote, text.other_mark, text.highest_control)
