"""A column as tokens. `tokens.pxd` says what a token is.

A `Reader` makes the tokens of one layout. `Tokens` gives those of the wanted rows, in order.
"""

cimport cython
from libc.stdint cimport UINT64_MAX, int32_t, int64_t, uint8_t, uint32_t, uint64_t

from mergeable.core.lanes cimport FAR_AHEAD, TILE, pop_lowest, which_bytes
from mergeable.core.machine cimport AHEAD, count_bits, load32, prefetch, trailing_zeros
from mergeable.core.memory cimport allocate, release
from mergeable.hashing.xxh3 cimport hash_bytes
from mergeable.values.keyview cimport DECIMAL, Key
from mergeable.values.layouts cimport ROOM, FixedWidth, InPlace, Tile, start_tile
from mergeable.values.stencil cimport Stencil, apply_stencil, cut_stencil

import numpy as np

from mergeable.values.layouts import Integers
from mergeable.values.strings import Strings, Views


cdef enum:
    FEW = 12  # So many long strings of a tile are hashed one by one, and more all at once.
    MOST_INLINE = 12  # One of Arrow's views holds a string of so many bytes, after its length.
    TOO_LONG = MOST_SHORT + 1  # Among the lengths of a tile, this stands for any greater one too.


@cython.internal
cdef class Reader:
    """Reads any layout row by row. A subclass has a quicker way for one layout."""

    cdef InPlace values
    cdef Tile tile

    def __cinit__(self, InPlace values):
        self.values = values
        start_tile(&self.tile, 0)

    cdef inline Token read_row(self, Py_ssize_t row) noexcept nogil:
        cdef uint64_t[ROOM] room
        cdef Key key = self.values.at(row, room)
        if is_short(key):
            return short_token(key)
        return long_token(
            key.kind, hash_bytes(key.payload, key.length, self.tile.seeds[key.kind]), row
        )

    cdef uint64_t read_tile(self, Py_ssize_t first, Token* out) noexcept nogil:
        """Read the tile from a row on, and return a bit for each of its rows that is not null."""
        cdef Py_ssize_t beyond_end = max(first + TILE - self.values.size, 0)
        cdef uint64_t present = UINT64_MAX >> beyond_end
        cdef Py_ssize_t i
        if self.values.bitmap.shape[0]:
            present &= self.values.bitmap[first // TILE]
        cdef uint64_t unusual = present
        if present and not beyond_end:
            unusual &= self.read_usual(first, present, out)
        while unusual:
            i = pop_lowest(&unusual)
            out[i] = self.read_row(first + i)
        return present

    cdef uint64_t read_usual(self, Py_ssize_t first, uint64_t present, Token* out) noexcept nogil:
        """A layout's quick way to read a full tile. It returns the rows that it did not read."""
        return present


@cython.final
@cython.internal
cdef class IntegerReader(Reader):
    """Reads signed integers of four or eight bytes."""

    cdef uint8_t kind

    def __cinit__(self, values):
        self.kind = values.kind

    cdef uint64_t read_usual(self, Py_ssize_t first, uint64_t present, Token* out) noexcept nogil:
        self.tile.first = first
        cdef const void* rows = (<FixedWidth>self.values).rows_of(&self.tile)
        cdef bint is_wide = (<FixedWidth>self.values).width == 8
        cdef uint64_t tail = label(self.kind, 8)
        cdef Py_ssize_t i
        for i in range(TILE):
            out[i] = Token((<int64_t*>rows)[i] if is_wide else (<int32_t*>rows)[i], tail)
        return 0


@cython.internal
cdef class StringReader(Reader):
    """Reads short strings sixteen bytes at a time, and has the layout hash the long ones."""

    cdef const uint8_t[::1] data
    cdef int64_t[TILE] starts  # These are where the short strings of a tile lie in `data`.
    cdef uint8_t[TILE] lengths
    cdef uint8_t kind  # This and the stencils are set when the first string is read.
    cdef Stencil[TOO_LONG + 1] stencils

    cdef void learn_kind(self, Py_ssize_t row) noexcept nogil:
        cdef uint64_t[ROOM] room
        cdef Py_ssize_t length
        self.kind = self.values.at(row, room).kind
        for length in range(TOO_LONG):
            cut_stencil(&self.stencils[length], length, label(self.kind, length))

    cdef uint64_t read_spans(self, Py_ssize_t first, uint64_t present, Token* out) noexcept nogil:
        """As `read_usual`, from `starts` and `lengths`."""
        cdef uint64_t long_rows = present & which_bytes(self.lengths, TOO_LONG, TOO_LONG)
        cdef const uint8_t* data = &self.data[0]
        cdef Py_ssize_t i
        if not self.kind:
            self.learn_kind(first + trailing_zeros(present))
        for i in range(TILE if long_rows != present else 0):
            prefetch(data + self.starts[i] + FAR_AHEAD)
            apply_stencil(&self.stencils[self.lengths[i]], data + self.starts[i], &out[i])
        if count_bits(long_rows) <= FEW:
            return long_rows
        self.tile.first = first
        self.values.hash_tile(&self.tile)
        while long_rows:
            i = pop_lowest(&long_rows)
            out[i] = long_token(self.kind, self.tile.hashes[i], first + i)
        return 0


ctypedef fused Offset:
    int32_t
    int64_t


@cython.final
@cython.internal
cdef class OffsetReader(StringReader):
    cdef const int32_t[::1] narrow  # Of the two kinds of offsets, one is empty.
    cdef const int64_t[::1] wide

    def __cinit__(self, values):
        self.data = np.frombuffer(b"" if values.data is None else values.data, np.uint8)
        if values.offsets.itemsize == 8:
            self.wide = values.offsets
        else:
            self.narrow = values.offsets

    cdef uint64_t read_usual(self, Py_ssize_t first, uint64_t present, Token* out) noexcept nogil:
        if self.wide.shape[0]:
            find_spans(&self.wide[first], self.starts, self.lengths)
        else:
            find_spans(&self.narrow[first], self.starts, self.lengths)
        if self.starts[TILE - 1] + <Py_ssize_t>sizeof(Token) > self.data.shape[0]:
            return present
        return self.read_spans(first, present, out)


cdef inline void find_spans(const Offset* edges, int64_t* starts, uint8_t* lengths) noexcept nogil:
    cdef Py_ssize_t i
    for i in range(TILE):
        starts[i] = edges[i]
    for i in range(TILE):
        lengths[i] = min(edges[i + 1] - edges[i], <Offset>TOO_LONG)


@cython.final
@cython.internal
cdef class ViewReader(StringReader):
    def __cinit__(self, FixedWidth values):
        self.data = values.data

    cdef uint64_t read_usual(self, Py_ssize_t first, uint64_t present, Token* out) noexcept nogil:
        cdef Py_ssize_t width = (<FixedWidth>self.values).width
        cdef Py_ssize_t i
        if first + TILE == self.values.size:  # The last view has too few bytes after it.
            return present
        for i in range(TILE):
            self.starts[i] = (first + i) * width + 4
            self.lengths[i] = min(load32(&self.data[(first + i) * width]), <uint32_t>TOO_LONG)
        cdef uint64_t outside = which_bytes(self.lengths, MOST_INLINE + 1, MOST_SHORT)
        return self.read_spans(first, present, out) | outside


cdef Reader reader_of(InPlace values):
    if isinstance(values, Integers) and values.array.dtype in (np.int32, np.int64):
        return IntegerReader(values)
    if isinstance(values, Strings) and values.kind != DECIMAL:
        return OffsetReader(values)
    return ViewReader(values) if isinstance(values, Views) else Reader(values)


cdef class Tokens:
    cdef void read_more(self) noexcept nogil:
        pass


@cython.final
cdef class AllRows(Tokens):
    """The rows that are not null."""

    cdef Reader reader
    cdef Py_ssize_t first  # This is the next tile's first row.
    cdef Token[PIECE] piece

    def __cinit__(self, InPlace values not None):
        self.values = values
        self.reader = reader_of(values)

    cdef void read_more(self) noexcept nogil:
        cdef Py_ssize_t count = 0
        cdef Token* tile
        cdef uint64_t present
        while count + TILE <= PIECE and self.first < self.values.size:
            tile = &self.piece[count]
            present = self.reader.read_tile(self.first, tile)
            self.first += TILE
            if present == UINT64_MAX:
                count += TILE
                continue
            while present:
                self.piece[count] = tile[pop_lowest(&present)]
                count += 1
        self.at = self.piece
        self.stop = self.at + count


@cython.final
cdef class PickedRows(Tokens):
    """Some rows, none of them null, in any order."""

    cdef Reader reader
    cdef const int64_t[::1] rows
    cdef Py_ssize_t done  # So many of them have been read.
    cdef Token* entries  # These are the tokens of all the values, if it pays to read each once.
    cdef Token[PIECE] piece

    def __cinit__(self, InPlace values not None, rows):
        self.values = values
        self.reader = reader_of(values)
        self.rows = np.ascontiguousarray(rows, np.int64)
        cdef Py_ssize_t first = 0
        if values.size <= 2 * len(rows):
            self.entries = <Token*>allocate(values.size * sizeof(Token))
            with nogil:
                while first < values.size:
                    self.reader.read_tile(first, self.entries + first)
                    first += TILE

    def __dealloc__(self):
        release(self.entries)

    cdef void read_more(self) noexcept nogil:
        cdef const int64_t* rows = &self.rows[self.done]
        cdef Py_ssize_t left = self.rows.shape[0] - self.done
        cdef Py_ssize_t count = min(left, <Py_ssize_t>PIECE)
        cdef Py_ssize_t i
        for i in range(count):
            if self.entries:
                self.piece[i] = self.entries[rows[i]]
            else:
                self.values.fetch(rows[min(i + AHEAD, left - 1)])
                self.piece[i] = self.reader.read_row(rows[i])
        self.done += count
        self.at = self.piece
        self.stop = self.at + count


@cython.final
cdef class Arranged(Tokens):
    """Other tokens, sorted into `Runs` that are not in order."""

    cdef Token* arranged

    def __cinit__(self, Tokens given not None, runs):
        self.values = given.values
        cdef const int32_t[::1] numbers
        cdef int64_t[::1] cursors
        numbers, cursors = runs.cursors()
        cdef Py_ssize_t size = numbers.shape[0]
        cdef Token* arranged = <Token*>allocate(size * sizeof(Token))
        self.arranged = arranged
        self.at = arranged
        self.stop = arranged + size
        cdef const Token* tokens
        cdef Py_ssize_t row = 0
        cdef int64_t[TILE] places
        cdef Py_ssize_t count, i
        with nogil:
            while row < size:
                count = given.take(TILE, &tokens)
                for i in range(count):  # Finding a tile's places first lets them be prefetched.
                    places[i] = cursors[numbers[row + i]]
                    cursors[numbers[row + i]] = places[i] + 1
                    prefetch(&arranged[places[i]] + 1)
                for i in range(count):
                    arranged[places[i]] = tokens[i]
                row += count

    def __dealloc__(self):
        release(self.arranged)
