# Finding the marks of a text: the few bytes at which a parser has something to decide.

from libc.stdint cimport UINT64_MAX, uint8_t, uint64_t
from libc.string cimport memcpy, memset

from mergeable.core.lanes cimport FAR_AHEAD, TILE, pop_lowest
from mergeable.core.machine cimport load64, prefetch
from mergeable.core.memory cimport allocate

ctypedef const uint8_t* Place  # This points into the text, or just past its end.


cdef extern from "mergeable/files/text/marks.h" nogil:
    # This gives a bit for each of 64 bytes, which is set if it is `a` or `b` or at most `highest`.
    uint64_t which_marks(Place tile, uint8_t a, uint8_t b, uint8_t highest)


cdef struct Text:
    Place start
    Place stop
    uint8_t* bitmap  # A byte's bit is set if it is a mark. The end of the text counts as one.


cdef struct Marks:
    # These are the marks that are still to come among the 64 bytes from an offset.
    size_t offset
    uint64_t bits


cdef inline int find_marks(
    Text* text, Place first, uint8_t a, uint8_t b, uint8_t highest
) except -1 nogil:
    """Make the bitmap from a place on. The marks are the bytes `a`, `b` and all up to `highest`."""
    cdef Place start = text.start
    cdef Py_ssize_t tiles = (text.stop - start) // TILE
    cdef uint64_t* words = <uint64_t*>allocate((tiles + 2) * sizeof(uint64_t))
    cdef uint8_t[TILE] rest
    cdef Py_ssize_t i
    for i in range((first - start) // TILE, tiles):
        prefetch(start + i * TILE + FAR_AHEAD)
        words[i] = which_marks(start + i * TILE, a, b, highest)
    memset(rest, 0, TILE)
    memcpy(rest, start + tiles * TILE, (text.stop - start) % TILE)
    words[tiles] = which_marks(rest, a, b, highest)
    words[tiles + 1] = 0  # A word may be loaded from any byte of the one before.
    text.bitmap = <uint8_t*>words
    return 0


cdef inline int peek(const Text* text, Place at) noexcept nogil:
    """The byte at a place, or -1 at the end."""
    return at[0] if at < text.stop else -1


cdef inline Place next_mark(const Text* text, Place at) noexcept nogil:
    """The first mark at or after a place, or else the end."""
    cdef Marks marks = marks_from(text, at)
    return pop_mark(text, &marks)


cdef inline Marks marks_from(const Text* text, Place at) noexcept nogil:
    cdef size_t offset = at - text.start
    return Marks(offset - offset % 8, load64(text.bitmap + offset // 8) & UINT64_MAX << offset % 8)


cdef inline Place pop_mark(const Text* text, Marks* marks) noexcept nogil:
    """Take the next mark. There is none after the end of the text."""
    while not marks.bits:
        marks.offset += TILE
        marks.bits = load64(text.bitmap + marks.offset // 8)
    return text.start + marks.offset + pop_lowest(&marks.bits)
