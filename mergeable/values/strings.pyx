"""The layouts of text and bytes. layouts.pyx says what a layout does.

This module is compiled for each instruction set.
"""

cimport cython
from libc.stdint cimport UINT32_MAX, int32_t, int64_t, uint8_t, uint32_t, uint64_t

from mergeable.core.lanes cimport FAR_AHEAD, TILE, pop_lowest, which_below, which_bytes
from mergeable.core.machine cimport copy_bytes, prefetch, trailing_zeros
from mergeable.core.memory cimport allocate, release
from mergeable.hashing.tiles cimport Spans, hash_spans
from mergeable.values.keyview cimport DECIMAL, Key
from mergeable.values.layouts cimport FixedWidth, InPlace, Tile, aligned
from mergeable.values.recent cimport Recent, repeats
from mergeable.values.stencil cimport Stencil, apply_stencil, cut_stencil
from mergeable.values.tokens cimport MOST_SHORT, Token, label

import numpy as np


cdef enum:
    MOST_INLINE = 12  # A view holds a string of so many bytes itself, from `prefix` on.
    TOO_LONG = MOST_SHORT + 1  # Among the lengths of a tile, this stands for any greater one too.


cdef void cut_stencils(Stencil* stencils, uint8_t kind) noexcept nogil:
    """Make the stencil that gives the token for each length, and a spare one for `TOO_LONG`."""
    cdef Py_ssize_t length
    for length in range(TOO_LONG + 1):
        cut_stencil(&stencils[length], length, label(kind, length))


@cython.final
cdef class Strings(InPlace):
    """Text or bytes end to end, with an int32 or int64 offset at each edge."""

    cdef readonly uint8_t kind
    cdef readonly object offsets
    cdef readonly object data

    # These point into the two arrays. Of the two kinds of offsets, one is empty.
    cdef const uint8_t* base
    cdef const uint8_t* end
    cdef const int32_t[::1] narrow
    cdef const int64_t[::1] wide

    cdef Stencil[TOO_LONG + 1] stencils

    def __init__(self, offsets, data, valid, uint8_t kind):
        InPlace.__init__(self, len(offsets) - 1, valid)
        self.kind = kind
        cut_stencils(self.stencils, kind)
        self.offsets = aligned(offsets)
        self.data = data
        self.base = address_of(data)
        self.end = self.base + <Py_ssize_t>data.nbytes
        if offsets.itemsize == 8:
            self.wide = self.offsets
        else:
            self.narrow = self.offsets

    cdef inline const uint8_t* start_of(self, Py_ssize_t row) noexcept nogil:
        return self.base + (self.wide[row] if self.wide.shape[0] else self.narrow[row])

    cdef Key at(self, Py_ssize_t row, uint64_t* room) noexcept nogil:
        return Key(self.kind, self.start_of(row), self.start_of(row + 1) - self.start_of(row))

    cdef uint64_t hash_usual(self, Tile* tile) noexcept nogil:
        cdef Spans spans
        if self.wide.shape[0]:
            find_spans(&spans, self.base, &self.wide[tile.first])
        else:
            find_spans(&spans, self.base, &self.narrow[tile.first])
        return hash_spans(&spans, tile.present, tile.seeds[self.kind], tile.hashes)

    cdef uint64_t find_repeats(self, const Tile* tile, Recent* recent) noexcept nogil:
        cdef Token[TILE] tokens
        cdef uint64_t long_rows
        cdef uint64_t short_rows = self.find_tokens(tile, tokens, &long_rows)
        return repeats(recent, tokens, short_rows) if short_rows else 0

    cdef uint64_t find_tokens(
        self, const Tile* tile, Token* tokens, uint64_t* long_rows
    ) noexcept nogil:
        cdef uint64_t short_rows
        if self.end - self.start_of(tile.first + TILE) < <Py_ssize_t>sizeof(Token):
            return 0
        if self.wide.shape[0]:
            short_rows = cut_tokens(self, &self.wide[tile.first], tile.present, tokens)
        else:
            short_rows = cut_tokens(self, &self.narrow[tile.first], tile.present, tokens)
        if self.kind != DECIMAL:  # A longer decimal may still fit its token.
            long_rows[0] = tile.present & ~short_rows
        return short_rows


ctypedef fused Offset:
    int32_t
    int64_t


cdef inline void find_spans(Spans* spans, const uint8_t* data, const Offset* edges) noexcept nogil:
    cdef Offset length
    cdef Py_ssize_t i
    for i in range(TILE):
        spans.starts[i] = data + edges[i]
    for i in range(TILE):
        length = edges[i + 1] - edges[i]
        spans.lengths[i] = length if length < 255 else 255


cdef inline uint64_t cut_tokens(
    Strings strings, const Offset* edges, uint64_t wanted, Token* tokens
) noexcept nogil:
    """Make the tokens of a tile's `wanted` strings that are short, and return those rows.

    This reads sixteen bytes from the start of each string.
    """
    cdef const uint8_t* data = strings.base
    cdef uint8_t[TILE] lengths
    cdef Py_ssize_t i
    for i in range(TILE):
        lengths[i] = min(edges[i + 1] - edges[i], <Offset>TOO_LONG)
    cdef uint64_t short_rows = wanted & which_bytes(lengths, 0, MOST_SHORT)
    if short_rows:
        for i in range(0, TILE, 4):
            prefetch(data + edges[0] + FAR_AHEAD + 16 * i)
        for i in range(TILE):
            apply_stencil(&strings.stencils[lengths[i]], data + edges[i], &tokens[i])
    return short_rows


cdef struct View:
    uint32_t length
    uint32_t prefix  # These are the string's first four bytes.
    uint32_t buffer
    uint32_t offset


@cython.final
cdef class Views(FixedWidth):
    """Arrow's string views, which point into several buffers. A null's view may hold anything."""

    cdef uint8_t kind
    cdef list owners  # These keep the buffers alive.
    cdef const uint8_t** buffers
    cdef Stencil[TOO_LONG + 1] stencils

    def __init__(self, views, valid, uint8_t kind, list buffers):
        FixedWidth.__init__(self, views, valid)
        self.kind = kind
        cut_stencils(self.stencils, kind)
        self.owners = buffers
        self.buffers = <const uint8_t**>allocate(len(buffers) * sizeof(void*))
        for i in range(len(buffers)):
            self.buffers[i] = address_of(buffers[i])

    def __dealloc__(self):
        release(self.buffers)

    cdef Key at(self, Py_ssize_t row, uint64_t* room) noexcept nogil:
        cdef const View* view = <const View*>self.address(row)
        if view.length > MOST_INLINE:
            return Key(self.kind, self.buffers[view.buffer] + view.offset, view.length)
        return Key(self.kind, <const uint8_t*>&view.prefix, view.length)

    cdef void fetch(self, Py_ssize_t row) noexcept nogil:
        InPlace.fetch(self, row)

    cdef uint64_t hash_usual(self, Tile* tile) noexcept nogil:
        """Neighbours nearly always share a buffer, and then only the first needs a lookup."""
        cdef const View* views = <const View*>self.rows_from(tile.first)
        cdef uint64_t[TILE] heads  # Each has a view's length in its lower half.
        cdef uint64_t[TILE] places  # Each has the buffer in its lower half, and the offset above.
        cdef Spans spans
        cdef Py_ssize_t i
        for i in range(TILE):
            heads[i] = (<const uint64_t*>views)[2 * i]
            places[i] = (<const uint64_t*>views)[2 * i + 1]
        for i in range(TILE):
            spans.lengths[i] = min(<uint32_t>heads[i], 255u)

        cdef uint64_t outside = tile.present & which_bytes(spans.lengths, MOST_INLINE + 1, 255)
        cdef uint32_t shared = views[trailing_zeros(outside)].buffer if outside else 0
        cdef const uint8_t* inside = <const uint8_t*>&views.prefix
        cdef const uint8_t* base = self.buffers[shared] if outside else inside
        cdef const uint8_t* start
        for i in range(TILE):
            start = base + (places[i] >> 32)
            spans.starts[i] = start if <int64_t>(heads[i] & UINT32_MAX) > MOST_INLINE else inside
            inside += sizeof(View)
            places[i] ^= shared

        cdef uint64_t elsewhere = outside & ~which_below(places, UINT32_MAX, 1) if outside else 0
        while elsewhere:
            i = pop_lowest(&elsewhere)
            spans.starts[i] = self.buffers[views[i].buffer] + views[i].offset
        return hash_spans(&spans, tile.present, tile.seeds[self.kind], tile.hashes)

    cdef uint64_t find_tokens(
        self, const Tile* tile, Token* tokens, uint64_t* long_rows
    ) noexcept nogil:
        """Only a string that lies in its view gets a token here."""
        cdef const View* views = <const View*>self.rows_from(tile.first)
        cdef uint8_t[TILE] lengths
        cdef Py_ssize_t i
        if tile.first + TILE == self.size:  # The last view has too few bytes after it.
            return 0
        for i in range(TILE):
            lengths[i] = min(views[i].length, <uint32_t>TOO_LONG)
        long_rows[0] = tile.present & which_bytes(lengths, TOO_LONG, TOO_LONG)
        for i in range(TILE if long_rows[0] != tile.present else 0):
            apply_stencil(&self.stencils[lengths[i]], <const uint8_t*>&views[i].prefix, &tokens[i])
        return which_bytes(lengths, 0, MOST_INLINE)

    def end_to_end(self):
        """A copy of the strings as int64 offsets and data, in which a null is empty."""
        offset_array = np.empty(self.size + 1, np.int64)
        cdef int64_t[::1] offsets = offset_array
        cdef int64_t end = 0
        cdef Py_ssize_t row
        with nogil:
            for row in range(self.size):
                offsets[row] = end
                end += (<const View*>self.address(row)).length if self.has(row) else 0
            offsets[self.size] = end
        data_array = np.empty(end, np.uint8)
        cdef uint8_t[::1] data = data_array
        cdef Key key
        with nogil:
            for row in range(self.size):
                if offsets[row + 1] > offsets[row]:
                    key = self.at(row, NULL)
                    copy_bytes(&data[offsets[row]], key.payload, key.length)
        return offset_array, data_array


cdef const uint8_t* address_of(buffer) except NULL:
    """Where a buffer's bytes start, for as long as it lives. It may be empty, or None."""
    cdef const uint8_t[::1] data = np.frombuffer(b"" if buffer is None else buffer, np.uint8)
    return &data[0] if data.shape[0] else <const uint8_t*>b""
