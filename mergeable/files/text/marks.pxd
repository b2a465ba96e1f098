# Finding the marks of a text: the few bytes at which a parser has something to decide.

from libc.stdint cimport uint8_t, uint64_t
from libc.string cimport memcpy, memset

from mergeable.core.lanes cimport TILE
from mergeable.core.machine cimport load64, trailing_zeros
from mergeable.core.memory cimport allocate

ctypedef const uint8_t* Place  # This points into the text, or just past its end.


cdef extern from "mergeable/files/text/marks.h" nogil:
    # This gives a bit for each of 64 bytes, which is set if it is `a` or `b` or at most `highest`.
    uint64_t which_marks(Place tile, uint8_t a, uint8_t b, uint8_t highest)


cdef struct Text:
    Place start
    Place stop
    # This has a bit for each byte, which is set for a mark. The end of the text counts as one.
    # Whoever holds the struct releases it.
    uint8_t* bitmap


cdef inline Text marked_text(
    const uint8_t[::1] data, uint8_t a, uint8_t b, uint8_t highest
) except * nogil:
    """A text whose marks are the bytes `a` and `b`, and all up to `highest`."""
    cdef Place start = <Place><char*>b""
    cdef Py_ssize_t tiles = data.shape[0] // TILE
    cdef uint64_t* words = <uint64_t*>allocate((tiles + 2) * sizeof(uint64_t))
    cdef uint8_t[TILE] rest
    cdef Py_ssize_t i
    if data.shape[0]:
        start = &data[0]
    for i in range(tiles):
        words[i] = which_marks(start + i * TILE, a, b, highest)
    memset(rest, 0, TILE)
    memcpy(rest, start + tiles * TILE, data.shape[0] % TILE)
    words[tiles] = which_marks(rest, a, b, highest)
    words[tiles + 1] = 0  # `next_mark` loads a word from any byte of the one before.
    return Text(start, start + data.shape[0], <uint8_t*>words)


cdef inline int peek(const Text* text, Place at) noexcept nogil:
    """The byte at a place, or -1 at the end."""
    return at[0] if at < text.stop else -1


cdef inline Place next_mark(const Text* text, Place at) noexcept nogil:
    """The first mark at or after a place, or else the end."""
    cdef size_t offset = at - text.start
    cdef uint64_t bits = load64(text.bitmap + offset // 8) >> offset % 8
    while not bits:
        offset += 64 - offset % 8
        bits = load64(text.bitmap + offset // 8)
    return text.start + offset + trailing_zeros(bits)
