"""The wanted rows of a column as tokens, in order. `values/tokens.pxd` says what a token is."""

cimport cython
from libc.stdint cimport UINT64_MAX, int32_t, int64_t, uint8_t, uint64_t

from mergeable.core.lanes cimport TILE, pop_lowest
from mergeable.core.machine cimport AHEAD, count_bits, trailing_zeros
from mergeable.core.memory cimport allocate, release
from mergeable.engine.dealing cimport find_places
from mergeable.hashing.xxh3 cimport hash_bytes
from mergeable.values.keyview cimport Key
from mergeable.values.layouts cimport ROOM, InPlace, Tile, start_tile
from mergeable.values.tokens cimport Token, is_short, long_token, short_token

import numpy as np


cdef enum:
    FEW = 12  # So many long strings of a tile are hashed one by one, and more all at once.


@cython.final
@cython.internal
cdef class Reader:
    """Makes the tokens of a column's rows."""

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

    cdef uint64_t read_tile(self, Py_ssize_t first, Token* tokens) noexcept nogil:
        """Read the tile from a row on, and return a bit for each of its rows that is not null."""
        cdef uint64_t present = self.values.present_rows(first)
        cdef uint64_t unread = present
        cdef uint64_t long_rows = 0
        cdef Py_ssize_t i
        self.tile.first = first
        self.tile.present = present
        if present and first + TILE <= self.values.size:
            unread &= ~self.values.find_tokens(&self.tile, tokens, &long_rows)
        if long_rows and count_bits(long_rows) > FEW:
            self.read_long(long_rows, tokens)
            unread &= ~long_rows
        while unread:
            i = pop_lowest(&unread)
            tokens[i] = self.read_row(first + i)
        return present

    cdef void read_long(self, uint64_t rows, Token* tokens) noexcept nogil:
        """Read some rows of the current tile, which are long strings."""
        cdef uint64_t[ROOM] room
        cdef uint8_t kind = self.values.at(self.tile.first + trailing_zeros(rows), room).kind
        cdef Py_ssize_t i
        self.values.hash_tile(&self.tile)
        while rows:
            i = pop_lowest(&rows)
            tokens[i] = long_token(kind, self.tile.hashes[i], self.tile.first + i)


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
        self.reader = Reader(values)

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
        self.reader = Reader(values)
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
                find_places(&numbers[row], count, &cursors[0], arranged, sizeof(Token), places)
                for i in range(count):
                    arranged[places[i]] = tokens[i]
                row += count

    def __dealloc__(self):
        release(self.arranged)
