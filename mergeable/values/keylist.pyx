"""A growing list of keys, and the loops with which `Keys` copies its values into one."""

cimport cython
from cpython.buffer cimport PyBUF_WRITABLE, PyBuffer_Release, PyObject_GetBuffer
from cpython.object cimport PyObject
from cpython.sequence cimport PySequence_Fast_ITEMS
from libc.stdint cimport int64_t, uint8_t, uint64_t
from libc.string cimport memcmp, memcpy, memset

from mergeable.core.machine cimport copy_bytes
from mergeable.values.keyview cimport NULL_KIND, TUPLE, Key, KeyView
from mergeable.values.layouts cimport ROOM, InPlace
from mergeable.values.wellformed cimport is_clearly_valid

import numpy as np


@cython.final
cdef class KeyList:
    """Keys that own their payloads. `Keys.of_list` hands them to the rest of the package."""

    def __cinit__(self, Py_ssize_t capacity=0, Py_ssize_t room=0):
        self.is_one_kind = True
        self.is_words = True
        self.expected = capacity
        self.reserve(capacity, room)

    cdef int reserve(self, Py_ssize_t capacity, Py_ssize_t room) except -1:
        """Have room for exactly so many keys and bytes, which are no fewer than are in use."""
        if capacity != self.capacity or self.kinds == NULL:
            self.kind_array = moved(<void**>&self.kinds, self.size, capacity, np.uint8)
            self.capacity = min(self.capacity, capacity)  # This holds even if the next line fails.
            kept = 8 * (self.size + 1) if self.offsets else 0
            self.offset_array = moved(<void**>&self.offsets, kept, capacity + 1, np.int64)
            self.offsets[0] = 0
            self.capacity = capacity
        if room != self.room or self.data == NULL:
            self.data_array = moved(<void**>&self.data, self.used, room, np.uint8)
            self.room = room
        return 0

    cdef int grow(self, Py_ssize_t length) except -1 with gil:
        """Make room for one more key, and for so many more bytes."""
        cdef Py_ssize_t more = self.growth()
        cdef Py_ssize_t typical_length = (self.used + length) // (self.size + 1) + 1
        if self.size == self.capacity:
            self.reserve(self.size + more, self.room)
        if self.used + length > self.room:
            # A few long payloads say little about those to come.
            spare = min(more * typical_length, self.used + 256)
            self.reserve(self.capacity, self.used + length + spare)
        return 0

    cdef KeyList filled(self):
        """Take note that a loop has filled the arrays to their capacity, and return the list."""
        cdef Py_ssize_t i = 0
        self.size = self.capacity
        self.used = self.offsets[self.size]
        self.is_one_kind = self.size < 2 or memcmp(self.kinds, self.kinds + 1, self.size - 1) == 0
        while i <= self.size and self.offsets[i] == 8 * i:
            i += 1
        self.is_words = i > self.size
        return self

    @property
    def nbytes(self):
        return 9 * self.capacity + 8 + self.room

    def arrays(self, Py_ssize_t first=0):
        """Views of the kinds, offsets and data of the keys from `first` on."""
        kinds = self.kind_array[first : self.size]
        offsets = self.offset_array[first : self.size + 1]
        return kinds[:1] if self.is_one_kind else kinds, offsets, self.data_array[: self.used]


cdef object moved(void** memory, Py_ssize_t kept, Py_ssize_t length, object dtype):
    """A new array that starts with `kept` bytes of some memory, whose pointer then leads to it."""
    cdef Py_buffer buffer
    array = np.empty(length, dtype)
    PyObject_GetBuffer(array, &buffer, PyBUF_WRITABLE)
    if kept:
        memcpy(buffer.buf, memory[0], kept)
    memory[0] = buffer.buf
    PyBuffer_Release(&buffer)
    return array


cdef Py_ssize_t total_length(KeyView keys) noexcept nogil:
    cdef Py_ssize_t total = 0
    cdef Py_ssize_t row
    if is_plain(keys):
        return keys.offsets[keys.size] - keys.offsets[0] if keys.offsets.shape[0] else 8 * keys.size
    for row in range(keys.size):
        total += keys.at(row).length
    return total


cdef KeyList list_for(list views, Py_ssize_t capacity, Py_ssize_t header):
    """An empty list with room for the payloads of all the views, and a header for each.

    The loops that fill it can therefore write without asking for room.
    """
    cdef KeyView keys
    cdef Py_ssize_t room = 0
    for keys in views:
        with nogil:
            room += total_length(keys) + header * keys.size
    return KeyList(capacity, room)


cdef inline uint8_t* write_field(uint8_t* at, Key field) noexcept nogil:
    """Write a field of a tuple, and return the place after it."""
    write_header(at, field.kind, field.length)
    copy_bytes(at + FIELD_HEADER, field.payload, field.length)
    return at + FIELD_HEADER + field.length


def concatenated(parts):
    """The values of several `Keys`, end to end."""
    cdef list views = [KeyView(part) for part in parts]
    cdef KeyList copies = list_for(views, sum([part.size for part in parts]), 0)
    cdef KeyView keys
    cdef Key key
    cdef uint8_t* at = copies.data
    cdef Py_ssize_t size = 0
    cdef Py_ssize_t row
    for keys in views:
        with nogil:
            for row in range(keys.size):
                key = keys.at(row)
                copy_bytes(at, key.payload, key.length)
                at += key.length
                copies.kinds[size] = key.kind
                size += 1
                copies.offsets[size] = at - copies.data
    return copies.filled()


def copied(InPlace values not None):
    """The key of each row of a layout."""
    cdef KeyList copies = KeyList(values.size, 16 * values.size)
    cdef uint64_t[ROOM] room
    cdef Py_ssize_t row
    with nogil:
        for row in range(values.size):
            if values.has(row):
                copies.append(values.at(row, room))
            else:
                copies.finish_key(NULL_KIND)
    return copies


def zipped(Py_ssize_t size, columns, uint8_t kind):
    """For each row, a key whose fields are the columns' values in that row."""
    cdef list views = [KeyView(values) for values in columns]
    cdef Py_ssize_t width = len(views)
    cdef PyObject** each = PySequence_Fast_ITEMS(views)
    cdef KeyList rows = list_for(views, size, FIELD_HEADER)
    cdef uint8_t* at = rows.data
    cdef Py_ssize_t row, column
    with nogil:
        memset(rows.kinds, kind, size)
        for row in range(size):
            for column in range(width):
                at = write_field(at, (<KeyView>each[column]).at(row))
            rows.offsets[row + 1] = at - rows.data
    return rows.filled()


def field_at(tuples, Py_ssize_t position):
    """One field of each tuple. Tuples that are too short to have it are left out."""
    cdef KeyView keys = KeyView(tuples)
    cdef KeyList fields = KeyList(keys.size, 8 * keys.size)
    cdef Key rest, field
    cdef Py_ssize_t row, passed
    with nogil:
        for row in range(keys.size):
            rest = keys.at(row)
            passed = 0
            while passed <= position and take_field(&rest, &field):
                passed += 1
            if passed > position:
                fields.append(field)
    return fields


def payload_lengths(values):
    cdef KeyView keys = KeyView(values)
    lengths = np.empty(keys.size, np.int64)
    cdef int64_t[::1] each = lengths
    cdef Py_ssize_t row
    with nogil:
        for row in range(keys.size):
            each[row] = keys.at(row).length
    return lengths


def pairs(values, bint only_doubtful=False):
    """The kind and payload of each key, or only of those that are not clearly valid."""
    cdef KeyView keys = KeyView(values)
    cdef list found = []
    cdef Key key
    cdef Py_ssize_t row
    for row in range(keys.size):
        key = keys.at(row)
        if not only_doubtful or is_doubtful(key):
            found.append((key.kind, key.payload[: key.length]))
    return found


cdef bint is_doubtful(Key key) noexcept nogil:
    cdef Key field
    if key.kind != TUPLE:
        return not is_clearly_valid(key)
    while take_field(&key, &field):
        if not is_clearly_valid(field):
            return True
    return key.length != 0
