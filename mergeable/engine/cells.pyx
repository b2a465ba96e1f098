"""The one writer and the one parser of compact cells. docs/format.md describes their bytes.

A cell is one group's row of the columns that `Flat.dump` gives, and `Flat.cell_fields` lists how
those columns lie in it. Parsing turns many cells back into such columns. It checks only that each
field lies inside its cell; `Flat.load` then checks what the fields mean.
"""

cimport cython
from libc.stdint cimport int32_t, int64_t, uint8_t, uint64_t

from mergeable.codec.cursors cimport Buffer, Cursor, copy_next, next_size, next_varint
from mergeable.codec.varints cimport read_varint
from mergeable.core.machine cimport AHEAD, load64, prefetch, same_bytes, swap_bytes
from mergeable.hashing.xxh3 cimport hash_bytes
from mergeable.values.keyview cimport BYTES, INT, Key, KeyView

from collections import namedtuple

import numpy as np

from mergeable.codec import envelope
from mergeable.codec.fields import Fields
from mergeable.core.errors import FormatError


cdef enum:
    START_LENGTH = 5
    CHECKSUM_LENGTH = 8
    MOST_FIELDS = 32


cdef bytes START_BYTES = envelope.CELL
cdef const uint8_t* START = START_BYTES

# The fields of each of some cells lie in `data`, from one of `firsts` to one of `ends`.
Spans = namedtuple("Spans", "data firsts ends")


cdef class Field:
    """Carries one column into cells, or out of them. An object serves for one such trip."""

    cdef readonly str name

    cdef int take_column(self, dict columns, dict fields) except -1:
        """Get ready to write. Cells are then written in the order of their groups."""

    cdef int write(self, Py_ssize_t group, Buffer cell) except -1 nogil:
        pass

    cdef int prepare_to_read(self, Py_ssize_t count, Py_ssize_t size, dict fields) except -1:
        """Get ready to read so many cells, which have so many bytes together."""

    cdef int read(self, Cursor* cell) except -1 nogil:
        pass

    cdef int give_column(self, dict columns) except -1:
        """Hand over what has been read. As in `dump`, a column of defaults is left out."""


@cython.final
cdef class Number(Field):
    """One varint, which is zero for the default."""

    cdef object dtype
    cdef bint is_float
    cdef uint64_t default  # These are its 64 bits.
    cdef const uint64_t[:] column  # It is None if every group has the default.
    cdef Py_ssize_t row  # So many cells have been read.
    cdef Py_ssize_t count  # So many will be.
    cdef uint64_t[::1] found  # It is None while every cell has had the default.

    def __init__(self, name, dtype=np.int64, default=0):
        self.name = name
        self.dtype = dtype
        self.is_float = np.dtype(dtype).kind == "f"
        self.default = np.array(default, dtype).view(np.uint64).item() if default else 0
        self.column = None
        self.found = None

    cdef int take_column(self, dict columns, dict fields) except -1:
        if columns.get(self.name) is not None:
            self.column = columns[self.name].astype(self.dtype, copy=False).view(np.uint64)

    cdef inline uint64_t varint_of(self, Py_ssize_t group) noexcept nogil:
        if self.column is None:
            return 0
        return short_form(self.column[group] ^ self.default, self.is_float)

    cdef int write(self, Py_ssize_t group, Buffer cell) except -1 nogil:
        return cell.put_varint(self.varint_of(group))

    cdef int prepare_to_read(self, Py_ssize_t count, Py_ssize_t size, dict fields) except -1:
        self.count = count

    cdef int read(self, Cursor* cell) except -1 nogil:
        cdef uint64_t varint
        next_varint(cell, &varint)
        if varint:
            if self.found is None:
                with gil:
                    self.found = np.full(self.count, self.default, np.uint64)
            self.found[self.row] = short_form(varint, self.is_float) ^ self.default
        self.skip()
        return 0

    cdef inline void skip(self) noexcept nogil:
        self.row += 1

    cdef int give_column(self, dict columns) except -1:
        if self.found is not None:
            columns[self.name] = self.found.base.view(self.dtype)


cdef inline uint64_t short_form(uint64_t bits, bint is_float) noexcept nogil:
    """A float's bytes are reversed, so that a round one is a short varint. Twice undoes it."""
    return swap_bytes(bits) if is_float else bits


@cython.final
cdef class Extras(Field):
    """Rare numbers at the end of a cell. They are absent if all have their defaults."""

    cdef tuple numbers
    cdef void* pointers[MOST_FIELDS]  # These lead to the numbers without the GIL.
    cdef int count

    def __init__(self, tuple numbers):
        self.numbers = numbers
        self.count = point_to(numbers, self.pointers)

    cdef int take_column(self, dict columns, dict fields) except -1:
        for number in self.numbers:
            (<Number?>number).take_column(columns, fields)

    cdef int write(self, Py_ssize_t group, Buffer cell) except -1 nogil:
        cdef uint64_t any_bits = 0
        cdef int i
        for i in range(self.count):
            any_bits |= (<Number>self.pointers[i]).varint_of(group)
        for i in range(self.count if any_bits else 0):
            (<Number>self.pointers[i]).write(group, cell)
        return 0

    cdef int prepare_to_read(self, Py_ssize_t count, Py_ssize_t size, dict fields) except -1:
        for number in self.numbers:
            (<Number?>number).count = count

    cdef int read(self, Cursor* cell) except -1 nogil:
        cdef bint are_present = cell.at < cell.stop
        cdef int i
        for i in range(self.count):
            if are_present:
                (<Number>self.pointers[i]).read(cell)
            else:
                (<Number>self.pointers[i]).skip()
        return 0

    cdef int give_column(self, dict columns) except -1:
        for number in self.numbers:
            (<Number?>number).give_column(columns)


@cython.final
cdef class List(Field):
    """A count, and then the numbers: as they lie in memory, or as varints if they are `small`."""

    cdef object dtype
    cdef Py_ssize_t width  # A number takes so many bytes in memory.
    cdef bint is_float
    cdef bint is_small
    cdef Py_ssize_t size  # The list has so many numbers in the cell at hand.
    cdef const int64_t[:] sizes  # It is None if all the lists are empty.
    cdef Source values
    cdef Buffer found_sizes
    cdef Buffer found_values

    def __init__(self, name, dtype, small=False):
        self.name = name
        self.dtype = np.dtype(dtype)
        self.width = self.dtype.itemsize
        self.is_float = self.dtype.kind == "f"
        self.is_small = small
        self.sizes = None
        self.found_sizes = Buffer()
        self.found_values = Buffer()

    cdef int take_column(self, dict columns, dict fields) except -1:
        if columns.get(self.name) is not None:
            self.sizes = columns[self.name]["sizes"].astype(np.int64, copy=False)
            self.values = Source(columns[self.name]["values"], self.dtype)

    cdef int write(self, Py_ssize_t group, Buffer cell) except -1 nogil:
        self.size = 0 if self.sizes is None else self.sizes[group]
        cell.put_varint(self.size)
        if self.is_small:
            for _ in range(self.size):
                cell.put_varint(short_form(self.values.next_word(), self.is_float))
        elif self.size:
            copy_next(&self.values.cursor, self.size * self.width, cell)
        return 0

    cdef int prepare_to_read(self, Py_ssize_t count, Py_ssize_t size, dict fields) except -1:
        self.found_sizes.room(8 * count)
        self.found_values.room(size)

    cdef int read(self, Cursor* cell) except -1 nogil:
        cdef uint64_t varint
        self.size = next_size(cell)
        self.found_sizes.put_word(self.size)
        if not self.size:
            return 0
        if not self.is_small:
            return copy_next(cell, self.size * self.width, self.found_values)
        for _ in range(self.size):
            next_varint(cell, &varint)
            self.found_values.put_word(short_form(varint, self.is_float))
        return 0

    cdef int give_column(self, dict columns) except -1:
        if self.found_values.length:
            columns[self.name] = {
                "sizes": self.found_sizes.as_array(np.int64),
                "values": self.found_values.as_array(self.dtype),
            }


cdef class Rows(Field):
    """Some bytes for each entry of an earlier list: all their lengths, and then all the bytes."""

    cdef str beside
    cdef List entries
    cdef Source lengths
    cdef Source data
    cdef Buffer found_lengths
    cdef Buffer found_data

    def __init__(self, name, beside):
        self.name = name
        self.beside = beside
        self.found_lengths = Buffer()
        self.found_data = Buffer()

    cdef int take_column(self, dict columns, dict fields) except -1:
        self.entries = fields[self.beside]
        self.lengths = Source(columns[self.name]["lengths"], np.int64)
        self.data = Source(np.frombuffer(columns[self.name]["data"], np.uint8), np.uint8)

    cdef int write(self, Py_ssize_t group, Buffer cell) except -1 nogil:
        cdef uint64_t total = 0
        cdef uint64_t length
        for _ in range(self.entries.size):
            length = self.lengths.next_word()
            cell.put_varint(length)
            total += length
        return copy_next(&self.data.cursor, total, cell) if total else 0

    cdef int prepare_to_read(self, Py_ssize_t count, Py_ssize_t size, dict fields) except -1:
        self.entries = fields[self.beside]

    cdef int read(self, Cursor* cell) except -1 nogil:
        cdef Py_ssize_t total = 0
        cdef Py_ssize_t length
        for _ in range(self.entries.size):
            length = next_size(cell)
            self.found_lengths.put_word(length)
            total = min(total + length, cell.stop - cell.at + 1)  # The sum cannot overflow.
        return copy_next(cell, total, self.found_data)

    cdef int give_column(self, dict columns) except -1:
        columns[self.name] = {
            "lengths": self.found_lengths.as_array(np.int64),
            "data": self.found_data.as_array(np.uint8).tobytes(),
        }


@cython.final
cdef class Items(Rows):
    """A value for each entry of an earlier list: their kinds, and then their payloads as `Rows`."""

    cdef Source kinds
    cdef Buffer found_kinds

    cdef int take_column(self, dict columns, dict fields) except -1:
        self.entries = fields[self.beside]
        if self.entries.sizes is None or not np.any(self.entries.sizes):
            return 0
        stored = columns[self.name]
        if "integers" in stored:
            lengths = np.full(len(stored["integers"]), 8)
            kinds = INT
            self.data = Source(stored["integers"], np.int64)
        else:
            lengths = stored["lengths"]
            kinds = stored["kinds"]  # There is one for each value, or one for all.
            self.data = Source(stored["payloads"], np.uint8)
        self.kinds = Source(np.full(len(lengths), kinds, np.uint8), np.uint8)
        self.lengths = Source(lengths, np.int64)

    cdef int write(self, Py_ssize_t group, Buffer cell) except -1 nogil:
        if self.entries.size:
            copy_next(&self.kinds.cursor, self.entries.size, cell)
        return Rows.write(self, group, cell)

    cdef int prepare_to_read(self, Py_ssize_t count, Py_ssize_t size, dict fields) except -1:
        self.found_kinds = Buffer()
        return Rows.prepare_to_read(self, count, size, fields)

    cdef int read(self, Cursor* cell) except -1 nogil:
        copy_next(cell, self.entries.size, self.found_kinds)
        return Rows.read(self, cell)

    cdef int give_column(self, dict columns) except -1:
        if self.found_kinds.length:
            columns[self.name] = {
                "kinds": self.found_kinds.as_array(np.uint8),
                "lengths": self.found_lengths.as_array(np.int64),
                "payloads": self.found_data.as_array(np.uint8),
            }


@cython.final
cdef class Tag(Field):
    """A length, and the group's tag as msgpack. All the groups together have few different tags."""

    cdef const int64_t[:] codes  # It is None if every group has the first tag.
    cdef const int64_t[:] bounds  # These say where each tag lies in `packed`.
    cdef const uint8_t[::1] packed
    cdef Numbering found_tags
    cdef Buffer found_codes

    def __init__(self, name):
        self.name = name

    cdef int take_column(self, dict columns, dict fields) except -1:
        tags = [envelope.pack(tag) for tag in columns[self.name]["tags"]]
        codes = columns[self.name].get("codes")
        self.codes = None if codes is None else codes.astype(np.int64, copy=False)
        self.bounds = np.cumsum([0, *map(len, tags)])
        self.packed = b"".join(tags)

    cdef int write(self, Py_ssize_t group, Buffer cell) except -1 nogil:
        cdef int64_t code = 0 if self.codes is None else self.codes[group]
        cdef Py_ssize_t length = self.bounds[code + 1] - self.bounds[code]
        cell.put_varint(length)
        return cell.put_bytes(&self.packed[self.bounds[code]], length)

    cdef int prepare_to_read(self, Py_ssize_t count, Py_ssize_t size, dict fields) except -1:
        self.found_tags = Numbering()
        self.found_codes = Buffer()

    cdef int read(self, Cursor* cell) except -1 nogil:
        cdef Py_ssize_t length = next_size(cell)
        self.found_codes.put_word(self.found_tags.number_of(cell.at, length))
        cell.at += length
        return 0

    cdef int give_column(self, dict columns) except -1:
        columns[self.name] = {
            "tags": [envelope.unpack(packed) for packed in self.found_tags.numbers],
            "codes": self.found_codes.as_array(np.int64),
        }


@cython.final
@cython.internal
cdef class Source:
    """An array that is written into cells from its start to its end."""

    cdef const uint8_t[::1] memory
    cdef Cursor cursor

    def __cinit__(self, array, dtype):
        self.memory = np.ascontiguousarray(array, dtype).reshape(-1).view(np.uint8)
        with cython.boundscheck(False):  # The array may be empty.
            self.cursor.at = &self.memory[0]
        self.cursor.stop = self.cursor.at + self.memory.shape[0]

    cdef inline uint64_t next_word(self) noexcept nogil:
        self.cursor.at += 8
        return load64(self.cursor.at - 8)


@cython.final
@cython.internal
cdef class Numbering:
    """Numbers strings of bytes in the order in which they first come. Most repeat the last one."""

    cdef dict numbers
    cdef const uint8_t* last
    cdef Py_ssize_t last_length
    cdef int32_t last_number

    def __cinit__(self):
        self.numbers = {}
        self.last_length = -1

    cdef inline int32_t number_of(self, const uint8_t* start, Py_ssize_t length) except -1 nogil:
        if length != self.last_length or not same_bytes(start, self.last, length):
            self.last = start
            self.last_length = length
            with gil:
                self.last_number = self.numbers.setdefault(start[:length], len(self.numbers))
        return self.last_number


cdef int point_to(object fields, void** pointers) except -1:
    """Note where some fields are, which the caller keeps alive. Returns their number."""
    if len(fields) > MOST_FIELDS:
        raise ValueError(f"a cell has at most {MOST_FIELDS} fields")
    for i, field in enumerate(fields):
        pointers[i] = <void*><Field?>field
    return len(fields)


def write_cells(bytes header, list fields, dict columns, Py_ssize_t count):
    """A cell for each group of a dump: where each starts and the last ends, and their bytes."""
    cdef void* pointers[MOST_FIELDS]
    cdef int field_count = point_to(fields, pointers)
    cdef dict by_name = {field.name: field for field in fields}
    for field in fields:
        (<Field>field).take_column(columns, by_name)

    cdef Buffer opening = Buffer()  # Every cell starts with these bytes.
    opening.put_bytes(START, START_LENGTH)
    opening.put_varint(len(header))
    opening.put_bytes(header, len(header))

    bounds = np.zeros(count + 1, np.int64)
    cdef int64_t[::1] starts = bounds
    cdef Buffer cells = Buffer()
    cdef Py_ssize_t group, start
    cdef int i
    with nogil:
        for group in range(count):
            start = cells.length
            cells.put_bytes(opening.memory, opening.length)
            for i in range(field_count):
                (<Field>pointers[i]).write(group, cells)
            cells.put_word(hash_bytes(cells.memory + start, cells.length - start, 0))
            starts[group + 1] = cells.length
    return bounds, cells.as_array(np.uint8)


def read_cells(flat, spans, budget):
    """Give a `Flat` without groups one for each cell."""
    cdef list fields = flat.cell_fields()
    cdef void* pointers[MOST_FIELDS]
    cdef int field_count = point_to(fields, pointers)
    cdef dict by_name = {field.name: field for field in fields}
    cdef Py_ssize_t size = (spans.ends - spans.firsts).sum()
    for field in fields:
        (<Field>field).prepare_to_read(len(spans.ends), size, by_name)

    cdef Source data = Source(spans.data, np.uint8)
    cdef const int64_t[:] firsts = spans.firsts
    cdef const int64_t[:] ends = spans.ends
    cdef Py_ssize_t count = firsts.shape[0]
    cdef Py_ssize_t row
    cdef Cursor cell
    cdef int i
    with nogil:
        for row in range(count):
            prefetch(data.cursor.at + firsts[min(row + AHEAD, count - 1)])
            prefetch(data.cursor.at + ends[min(row + AHEAD, count - 1)])
            cell = Cursor(data.cursor.at + firsts[row], data.cursor.at + ends[row])
            for i in range(field_count):
                (<Field>pointers[i]).read(&cell)
            if cell.at != cell.stop:
                raise FormatError("the cell has bytes left over")

    cdef dict columns = {}
    for field in fields:
        (<Field>field).give_column(columns)
    flat.resize(count)
    flat.load(Fields(columns, budget, ("cell",)))


@cython.final
cdef class Contents:
    """What a column of values holds by way of compact cells whose checksums are right.

    Attributes:
        headers: The different headers, in the order in which they first come.
        codes: For each row, the place of its header in that list.
        firsts: For each row, where its fields start in the column's data.
        ends: For each row, where its fields end. All three are zero for a row with no such cell.
    """

    cdef readonly object headers, codes, firsts, ends

    def __cinit__(self, KeyView values not None):
        self.codes = np.zeros(values.size, np.int32)
        self.firsts = np.zeros(values.size, np.int64)
        self.ends = np.zeros(values.size, np.int64)
        cdef int32_t[::1] codes = self.codes
        cdef int64_t[::1] firsts = self.firsts
        cdef int64_t[::1] ends = self.ends
        cdef Numbering headers = Numbering()
        cdef Cursor header, fields
        cdef Py_ssize_t row
        with nogil:
            for row in range(values.size):
                if values.at(row).kind == BYTES and divide(values.at(row), &header, &fields):
                    codes[row] = headers.number_of(header.at, header.stop - header.at)
                    firsts[row] = fields.at - &values.data[0]
                    ends[row] = fields.stop - &values.data[0]
        self.headers = list(headers.numbers)


def open_cell(bytes cell):
    """The header of one compact cell, and the span of its fields."""
    cdef const uint8_t* start = cell
    cdef Cursor header, fields
    if not divide(Key(0, start, len(cell)), &header, &fields):
        raise FormatError("the checksum is wrong: the data is truncated or damaged")
    places = np.array([[fields.at - start], [fields.stop - start]], np.int64)
    return header.at[: header.stop - header.at], Spans(np.frombuffer(cell, np.uint8), *places)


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
    return load64(fields.stop) == hash_bytes(cell.payload, checked_length, 0)
