"""The one writer and the one parser of compact cells' fields. docs/format.md has their bytes.

A cell is one group's row of the columns that `Flat.dump` gives, and `Flat.cell_fields` lists how
those columns lie in it. Parsing turns many cells back into such columns. It checks only that each
field lies inside its cell; `Flat.load` then checks what the fields mean.
"""

cimport cython
from libc.stdint cimport int64_t, uint8_t, uint64_t

from mergeable.codec.cursors cimport Buffer, Cursor, copy_next, next_size, next_varint
from mergeable.core.machine cimport load64, prefetch, swap_bytes
from mergeable.engine.framing cimport Numbering, opening_of, put_checksum
from mergeable.values.keyview cimport INT

import numpy as np

from mergeable.codec import envelope
from mergeable.codec.fields import Fields
from mergeable.core.errors import FormatError


cdef enum:
    MOST_FIELDS = 32
    STEP = 12  # So few cells are read at a time that the next ones can be fetched meanwhile.


cdef class Field:
    """Carries one column into cells, or out of them. An object serves for one such trip."""

    cdef readonly str name

    cdef int take_column(self, dict columns, dict fields) except -1:
        """Get ready to write. Cells are then written in the order of their groups."""

    cdef int write(self, Py_ssize_t group, Buffer cell) except -1 nogil:
        pass

    cdef int prepare_to_read(self, Py_ssize_t count, Py_ssize_t size, dict fields) except -1:
        """Get ready to read so many cells, which have so many bytes together."""

    cdef int read(self, Cursor* cells, Py_ssize_t count) except -1 nogil:
        """Read this field from each of up to `STEP` cells, and move their cursors past it."""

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

    cdef int read(self, Cursor* cells, Py_ssize_t count) except -1 nogil:
        cdef uint64_t[STEP] varints
        cdef Py_ssize_t i
        for i in range(count):
            next_varint(&cells[i], &varints[i])
        return self.keep(varints, count)

    cdef int keep(self, const uint64_t* varints, Py_ssize_t count) except -1 nogil:
        """Take in the varints of the next cells."""
        cdef uint64_t any_bits = 0
        cdef Py_ssize_t i
        for i in range(count):
            any_bits |= varints[i]
        if any_bits and self.found is None:
            with gil:
                self.found = np.full(self.count, self.default, np.uint64)
        for i in range(count if any_bits else 0):
            self.found[self.row + i] = short_form(varints[i], self.is_float) ^ self.default
        self.row += count
        return 0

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

    cdef int read(self, Cursor* cells, Py_ssize_t count) except -1 nogil:
        cdef bint[STEP] are_present
        cdef uint64_t[STEP] varints
        cdef Py_ssize_t i, number
        for i in range(count):
            are_present[i] = cells[i].at < cells[i].stop
            varints[i] = 0
        for number in range(self.count):
            for i in range(count):
                if are_present[i]:
                    next_varint(&cells[i], &varints[i])
            (<Number>self.pointers[number]).keep(varints, count)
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
    cdef Py_ssize_t size  # The list has so many numbers in the cell that is being written.
    cdef int64_t[STEP] step_sizes  # It has so many in each of the cells that are being read.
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

    cdef int read(self, Cursor* cells, Py_ssize_t count) except -1 nogil:
        cdef uint64_t varint
        cdef Py_ssize_t i
        for i in range(count):
            self.step_sizes[i] = next_size(&cells[i])
        self.found_sizes.put_bytes(<uint8_t*>self.step_sizes, 8 * count)
        for i in range(count):
            if self.is_small:
                for _ in range(self.step_sizes[i]):
                    next_varint(&cells[i], &varint)
                    self.found_values.put_word(short_form(varint, self.is_float))
            elif self.step_sizes[i]:
                copy_next(&cells[i], self.step_sizes[i] * self.width, self.found_values)
        return 0

    cdef int give_column(self, dict columns) except -1:
        if self.found_values.length:
            columns[self.name] = {
                "sizes": self.found_sizes.as_array(np.int64),
                "values": self.found_values.as_array(self.dtype),
            }


@cython.final
cdef class ExtraList(Field):
    """A varint for each entry of an earlier list. They end a cell, or are absent if all are 0."""

    cdef str beside
    cdef List entries
    cdef const uint64_t[:] column  # It is None if all are zero.
    cdef Py_ssize_t done  # So many numbers have been written or read.
    cdef Buffer found

    def __init__(self, name, beside):
        self.name = name
        self.beside = beside
        self.column = None
        self.found = Buffer()

    cdef int take_column(self, dict columns, dict fields) except -1:
        self.entries = fields[self.beside]
        if columns.get(self.name) is not None:
            self.column = columns[self.name].astype(self.entries.dtype, copy=False).view(np.uint64)

    cdef int write(self, Py_ssize_t group, Buffer cell) except -1 nogil:
        cdef Py_ssize_t first = self.done
        cdef uint64_t any_bits = 0
        cdef Py_ssize_t i
        if self.column is None:
            return 0
        self.done += self.entries.size
        for i in range(first, self.done):
            any_bits |= self.column[i]
        for i in range(first, self.done if any_bits else first):
            cell.put_varint(short_form(self.column[i], self.entries.is_float))
        return 0

    cdef int prepare_to_read(self, Py_ssize_t count, Py_ssize_t size, dict fields) except -1:
        self.entries = fields[self.beside]

    cdef int read(self, Cursor* cells, Py_ssize_t count) except -1 nogil:
        cdef uint64_t varint
        cdef Py_ssize_t i
        for i in range(count):
            if cells[i].at < cells[i].stop:
                self.catch_up()
                for _ in range(self.entries.step_sizes[i]):
                    next_varint(&cells[i], &varint)
                    self.found.put_word(short_form(varint, self.entries.is_float))
            self.done += self.entries.step_sizes[i]
        return 0

    cdef int catch_up(self) except -1 nogil:
        """Add the zeros of the cells so far that had no numbers."""
        while self.found.length < 8 * self.done:
            self.found.put_word(0)
        return 0

    cdef int give_column(self, dict columns) except -1:
        if self.found.length:
            self.catch_up()
            columns[self.name] = self.found.as_array(self.entries.dtype)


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

    cdef int read(self, Cursor* cells, Py_ssize_t count) except -1 nogil:
        cdef Py_ssize_t i, total, length
        for i in range(count):
            total = 0
            for _ in range(self.entries.step_sizes[i]):
                length = next_size(&cells[i])
                self.found_lengths.put_word(length)
                total = min(total + length, cells[i].stop - cells[i].at + 1)  # It cannot overflow.
            copy_next(&cells[i], total, self.found_data)
        return 0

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

    cdef int read(self, Cursor* cells, Py_ssize_t count) except -1 nogil:
        cdef Py_ssize_t i
        for i in range(count):
            copy_next(&cells[i], self.entries.step_sizes[i], self.found_kinds)
        return Rows.read(self, cells, count)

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

    cdef int read(self, Cursor* cells, Py_ssize_t count) except -1 nogil:
        cdef Py_ssize_t i, length
        for i in range(count):
            length = next_size(&cells[i])
            self.found_codes.put_word(self.found_tags.number_of(cells[i].at, length))
            cells[i].at += length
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


cdef int point_to(object fields, void** pointers) except -1:
    """Note where some fields are, which the caller keeps alive. Returns their number."""
    if len(fields) > MOST_FIELDS:
        raise ValueError(f"a cell has at most {MOST_FIELDS} fields")
    for i, field in enumerate(fields):
        pointers[i] = <void*><Field?>field
    return len(fields)


@cython.final
cdef class CellWriter:
    """Makes a column of cells with one header, from the dumps of some groups at a time."""

    cdef Buffer opening
    cdef Buffer cells
    cdef Buffer bounds  # These say where each cell starts and the last one ends.

    def __cinit__(self, bytes header):
        self.opening = opening_of(header)
        self.cells = Buffer()
        self.bounds = Buffer()
        self.bounds.put_word(0)

    def write(self, list fields, dict columns, Py_ssize_t count):
        """Add a cell for each group of a dump."""
        cdef void* pointers[MOST_FIELDS]
        cdef int field_count = point_to(fields, pointers)
        cdef dict by_name = {field.name: field for field in fields}
        for field in fields:
            (<Field>field).take_column(columns, by_name)

        cdef Buffer cells = self.cells
        cdef Py_ssize_t group, start
        cdef int i
        with nogil:
            for group in range(count):
                start = cells.length
                cells.put_bytes(self.opening.memory, self.opening.length)
                for i in range(field_count):
                    (<Field>pointers[i]).write(group, cells)
                put_checksum(cells, start)
                self.bounds.put_word(cells.length)

    def finish(self):
        """The cells' bounds and their bytes. Nothing more may be written after this."""
        return self.bounds.as_array(np.int64), self.cells.as_array(np.uint8)


def read_cells(flat, spans, budget):
    """Give a `Flat` without groups one for each cell."""
    cdef list fields = flat.cell_fields()
    cdef void* pointers[MOST_FIELDS]
    cdef int field_count = point_to(fields, pointers)
    cdef dict by_name = {field.name: field for field in fields}
    cdef const int64_t[:, ::1] places = spans.places
    cdef Py_ssize_t count = places.shape[0]
    cdef Py_ssize_t size = 0
    cdef Py_ssize_t i
    for i in range(count):
        size += places[i, 1] - places[i, 0]
    for field in fields:
        (<Field>field).prepare_to_read(count, size, by_name)

    cdef Source data = Source(spans.data, np.uint8)
    cdef Py_ssize_t first = 0
    cdef Py_ssize_t step_count, later
    cdef Cursor[STEP] cells
    with nogil:
        while first < count:
            step_count = min(STEP, count - first)
            for i in range(step_count):
                cells[i].at = data.cursor.at + places[first + i, 0]
                cells[i].stop = data.cursor.at + places[first + i, 1]
                later = min(first + i + 2 * STEP, count - 1)
                prefetch(data.cursor.at + places[later, 0])
                prefetch(data.cursor.at + places[later, 1])
            for i in range(field_count):
                (<Field>pointers[i]).read(cells, step_count)
            for i in range(step_count):
                if cells[i].at != cells[i].stop:
                    raise FormatError("the cell has bytes left over")
            first += STEP

    cdef dict columns = {}
    for field in fields:
        (<Field>field).give_column(columns)
    flat.resize(count)
    flat.load(Fields(columns, budget, ("cell",)))
