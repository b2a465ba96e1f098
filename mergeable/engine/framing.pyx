"""What surrounds the fields of a compact cell: the magic and a header, and then a checksum."""

cimport cython
from libc.stdint cimport int32_t, int64_t, uint8_t, uint64_t

from mergeable.codec.cursors cimport Cursor
from mergeable.codec.varints cimport read_varint
from mergeable.core.lanes cimport FAR_AHEAD
from mergeable.core.machine cimport load64, prefetch
from mergeable.values.keyview cimport BYTES, Key, KeyView

from collections import namedtuple

import numpy as np

from mergeable.codec import envelope
from mergeable.core.errors import FormatError


cdef enum:
    START_LENGTH = 5
    CHECKSUM_LENGTH = 8


cdef bytes START_BYTES = envelope.CELL
cdef const uint8_t* START = START_BYTES

# `places` has a row for each of some cells: where its fields start in `data`, and where they end.
Spans = namedtuple("Spans", "data places")


cdef Buffer opening_of(bytes header):
    """The bytes with which every cell of this header starts."""
    cdef Buffer opening = Buffer()
    opening.put_bytes(START, START_LENGTH)
    opening.put_varint(len(header))
    opening.put_bytes(header, len(header))
    return opening


@cython.final
cdef class Contents:
    """What a column of values holds by way of compact cells whose checksums are right.

    Attributes:
        headers: The different headers, in the order in which they first come.
        count: How many rows have such a cell.
        codes: For each row, the place of its header in that list.
        places: For each row, where its fields start in the column's data, and where they end.
            All these are zero for a row with no such cell.
    """

    cdef readonly object headers, codes, places
    cdef readonly Py_ssize_t count

    def __cinit__(self, KeyView values not None):
        self.codes = np.zeros(values.size, np.int32)
        self.places = np.zeros((values.size, 2), np.int64)
        cdef int32_t[::1] codes = self.codes
        cdef int64_t[:, ::1] places = self.places
        cdef Numbering headers = Numbering()
        cdef Cursor header, fields
        cdef Py_ssize_t row
        cdef Key cell
        with nogil:
            for row in range(values.size):
                cell = values.at(row)
                prefetch(cell.payload + FAR_AHEAD)
                prefetch(cell.payload + FAR_AHEAD + 64)
                if cell.kind == BYTES and divide(cell, &header, &fields):
                    codes[row] = headers.number_of(header.at, header.stop - header.at)
                    self.count += 1
                    places[row, 0] = fields.at - &values.data[0]
                    places[row, 1] = fields.stop - &values.data[0]
        self.headers = list(headers.numbers)


def open_cell(bytes cell):
    """The header of one compact cell, and the span of its fields."""
    cdef const uint8_t* start = cell
    cdef Cursor header, fields
    if not divide(Key(0, start, len(cell)), &header, &fields):
        raise FormatError("the checksum is wrong: the data is truncated or damaged")
    places = np.array([[fields.at - start, fields.stop - start]], np.int64)
    return header.at[: header.stop - header.at], Spans(np.frombuffer(cell, np.uint8), places)


cdef inline bint divide(Key cell, Cursor* header, Cursor* fields) noexcept nogil:
    """Find a cell's header and its fields. Returns whether it is a compact cell, and whole."""
    cdef Py_ssize_t checked_length = cell.length - CHECKSUM_LENGTH
    cdef uint64_t header_length
    if checked_length <= START_LENGTH or not same_bytes(cell.payload, START, START_LENGTH):
        return False
    fields.stop = cell.payload + checked_length
    header.at = read_varint(cell.payload + START_LENGTH, fields.stop, &header_length)
    if header.at == NULL or header_length > <uint64_t>(fields.stop - header.at):
        return False
    header.stop = header.at + header_length
    fields.at = header.stop
    return load64(fields.stop) == checksum_of(cell.payload, checked_length)


@cython.final
cdef class Numbering:
    """Numbers strings of bytes in the order in which they first come. Most repeat the last one."""

    def __cinit__(self):
        self.numbers = {}
        self.last_length = -1

    cdef int look_up(self, const uint8_t* start, Py_ssize_t length) except -1 with gil:
        self.last = start
        self.last_length = length
        self.last_number = self.numbers.setdefault(start[:length], len(self.numbers))
        return 0
