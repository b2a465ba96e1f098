"""The layouts of text and bytes. layouts.pyx says what a layout does.

This module is compiled for each instruction set.
"""

cimport cython
from libc.stdint cimport UINT32_MAX, int32_t, int64_t, uint8_t, uint32_t, uint64_t

from mergeable.core.lanes cimport FAR_AHEAD, TILE, pop_lowest, which_below, which_bytes
from mergeable.core.machine cimport copy_bytes, prefetch, trailing_zeros
from mergeable.core.memory cimport allocate, release
from mergeable.hashing.tiles cimport Spans, hash_spans
from mergeable.values.keyview cimport Key
from mergeable.values.layouts cimport FixedWidth, InPlace, Tile, aligned
from mergeable.values.recent cimport Recent, Stamp, repeats
from mergeable.values.stencil cimport Stencil, apply_stencil, cut_stencil

import numpy as np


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

    def __init__(self, offsets, data, valid, uint8_t kind):
        InPlace.__init__(self, len(offsets) - 1, valid)
        self.kind = kind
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
        """Only a string of up to fifteen bytes has a stamp."""
        cdef Stamp[TILE] stamps
        cdef uint64_t stamped
        if self.end - self.start_of(tile.first + TILE) < <Py_ssize_t>sizeof(Stamp):
            return 0
        if self.wide.shape[0]:
            stamped = find_stamps(stamps, self.base, &self.wide[tile.first])
        else:
            stamped = find_stamps(stamps, self.base, &self.narrow[tile.first])
        return repeats(recent, stamps, tile.present & stamped)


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


cdef Stencil[17] STENCILS  # There is one for each length, and one for any that is too long.
cdef uint64_t length
for length in range(16):
    cut_stencil(&STENCILS[length], length, length << 56)


cdef inline uint64_t find_stamps(
    Stamp* stamps, const uint8_t* data, const Offset* edges
) noexcept nogil:
    """A stamp has a string's bytes, then zeros, and its length last. Returns the rows with one.

    This reads sixteen bytes from the start of each string.
    """
    cdef uint8_t[TILE] lengths
    cdef Py_ssize_t i
    for i in range(0, TILE, 4):
        prefetch(data + edges[0] + FAR_AHEAD + 16 * i)
    for i in range(TILE):
        lengths[i] = min(edges[i + 1] - edges[i], <Offset>16)
    for i in range(TILE):
        apply_stencil(&STENCILS[lengths[i]], data + edges[i], &stamps[i])
    return which_bytes(lengths, 0, 15)


cdef enum:
    MOST_INLINE = 12  # A view holds a string of so many bytes itself, from `prefix` on.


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

    def __init__(self, views, valid, uint8_t kind, list buffers):
        FixedWidth.__init__(self, views, valid)
        self.kind = kind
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
        cdef const View* views = <const View*>self.rows_of(tile)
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
