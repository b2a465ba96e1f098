"""Writes and checks the commonest rows in bulk. `rows.py` defines the format, which is msgpack."""

from libc.stdint cimport int64_t, uint8_t, uint32_t, uint64_t

from mergeable.core.machine cimport copy_bytes, load64
from mergeable.values.keyview cimport (
    BYTES, FLOAT, INSTANT, INT, NULL_KIND, TEXT, TUPLE, UINT, Key, KeyView
)
from mergeable.values.wellformed cimport is_clearly_valid

import numpy as np


# Each value starts with one of these markers. A FIX marker has a small length added to it. After
# one that ends in 8 come those of the same type whose number or length has 16, 32 and 64 bits.
cdef enum:
    FIXARRAY = 0x90
    FIXSTR = 0xA0
    NIL = 0xC0
    BOOL = 0xC2  # This is false, and the next marker is true.
    BIN8 = 0xC4
    EXT8 = 0xC7
    FLOAT64 = 0xCB
    UNSIGNED8 = 0xCC
    SIGNED8 = 0xD0
    FIXEXT1 = 0xD4  # This and the next four are for extensions of 1, 2, 4, 8 and 16 bytes.
    STR8 = 0xD9
    ARRAY16 = 0xDC


def pack_values(keys, bint as_bools, bytes zone):
    """The lengths and the bytes of packed values. An instant's payload is put after `zone`."""
    cdef KeyView values = KeyView(keys)
    cdef uint32_t[::1] lengths = np.empty(values.size, np.uint32)
    cdef uint8_t[::1] data = np.empty(keys.lengths().sum() + (6 + len(zone)) * len(keys), np.uint8)
    cdef Key prefix = Key(TEXT, zone, len(zone))
    cdef Py_ssize_t end = 0
    cdef Py_ssize_t row
    with nogil:
        for row in range(values.size):
            lengths[row] = write_value(&data[end], values.at(row), as_bools, prefix) - &data[end]
            end += lengths[row]
    return lengths.base, data.base[:end].tobytes()


def pack_tuples(list fields, Py_ssize_t count):
    """The lengths and the bytes of so many tuples, given those of each of their fields."""
    cdef Py_ssize_t width = len(fields)
    cdef uint8_t[5] header  # A tuple is an extension that holds an array, which starts with this.
    cdef Py_ssize_t header_size = write_array_header(header, width) - header
    sizes = sum([field.lengths for field in fields], np.full(count, header_size, np.uint32))
    cdef uint32_t[::1] lengths = sizes
    cdef uint8_t[::1] data = np.empty(int(sizes.sum()) + 6 * count, np.uint8)
    cdef int64_t[::1] cursors = np.empty(count, np.int64)  # Each tuple's next field goes here.
    cdef Py_ssize_t end = 0
    cdef Py_ssize_t row
    cdef uint8_t* payload
    with nogil:
        for row in range(count):
            payload = write_extension_header(&data[end], TUPLE, lengths[row])
            cursors[row] = write_array_header(payload, width) - &data[0]
            lengths[row] += payload - &data[end]
            end += lengths[row]

    cdef const uint32_t[::1] field_lengths
    cdef const uint8_t* source
    for field_lengths, field_data in fields:
        source = <bytes>field_data
        with nogil:
            for row in range(count):
                copy_bytes(&data[cursors[row]], source, field_lengths[row])
                cursors[row] += field_lengths[row]
                source += field_lengths[row]
    return sizes, data.base[:end].tobytes()


# Each of these writers returns the place after what it wrote.


cdef inline uint8_t* write_value(uint8_t* at, Key value, bint as_bool, Key zone) noexcept nogil:
    if value.kind == NULL_KIND:
        return write(at, NIL, 0, 0)
    if as_bool:
        return write(at, BOOL + value.payload[0], 0, 0)
    if value.kind == FLOAT:
        return write(at, FLOAT64, load64(value.payload), 8)
    if value.kind == INT or value.kind == UINT:
        return write_integer(at, load64(value.payload), value.kind == INT)
    if value.kind == TEXT and value.length < 32:
        at = write(at, FIXSTR + value.length, 0, 0)
    elif value.kind == TEXT or value.kind == BYTES:
        at = write_shortest(at, STR8 if value.kind == TEXT else BIN8, value.length, value.length)
    elif value.kind == INSTANT:
        at = write_extension_header(at, INSTANT, zone.length + value.length)
        at = write_bytes(at, zone.payload, zone.length)
    else:
        at = write_extension_header(at, value.kind, value.length)
    return write_bytes(at, value.payload, value.length)


cdef inline uint8_t* write_integer(uint8_t* at, int64_t word, bint is_signed) noexcept nogil:
    if is_signed and -32 <= word < 128:  # Such a number is its own marker.
        return write(at, <uint8_t>word, 0, 0)
    if is_signed and word < 0:
        return write_shortest(at, SIGNED8, word, ~<uint64_t>word << 1)
    return write_shortest(at, UNSIGNED8, word, word)


cdef uint8_t* write_extension_header(uint8_t* at, uint8_t kind, Py_ssize_t length) noexcept nogil:
    cdef int step
    for step in range(5):
        if length == 1 << step:
            return write(at, FIXEXT1 + step, kind, 1)
    return write(write_shortest(at, EXT8, length, length), kind, 0, 0)


cdef uint8_t* write_array_header(uint8_t* at, Py_ssize_t count) noexcept nogil:
    if count < 16:
        return write(at, FIXARRAY + count, 0, 0)
    return write(at, ARRAY16, count, 2) if count < 1 << 16 else write(at, ARRAY16 + 1, count, 4)


cdef inline uint8_t* write_shortest(
    uint8_t* at, int marker8, uint64_t number, uint64_t magnitude
) noexcept nogil:
    """Write a number in the fewest of 1, 2, 4 or 8 bytes that would hold `magnitude`."""
    cdef int step = (magnitude > 0xFF) + (magnitude > 0xFFFF) + (magnitude >> 32 > 0)
    return write(at, marker8 + step, number, 1 << step)


cdef inline uint8_t* write(uint8_t* at, uint8_t marker, uint64_t number, int size) noexcept nogil:
    """Write a marker, and then a big-endian number of so many bytes."""
    cdef int i
    at[0] = marker
    for i in range(size):
        at[size - i] = <uint8_t>(number >> 8 * i)
    return at + 1 + size


cdef inline uint8_t* write_bytes(uint8_t* at, const uint8_t* data, Py_ssize_t size) noexcept nogil:
    copy_bytes(at, data, size)
    return at + size


# These are the bytes of a stored row that have not been read yet.
cdef struct Reader:
    const uint8_t* at
    int64_t left  # This is negative once a value has turned out to be cut short.


def doubtful_rows(const uint32_t[::1] lengths, bytes data):
    """The stored rows other than those that are plainly one valid value, or a tuple of some."""
    cdef uint8_t[::1] is_doubtful = np.ones(lengths.shape[0], np.uint8)
    cdef Reader rows = Reader(data, len(data))
    cdef Py_ssize_t row
    cdef const uint8_t* start
    with nogil:
        for row in range(lengths.shape[0]):
            if start := read_bytes(&rows, lengths[row]):
                is_doubtful[row] = not is_plain_row(Reader(start, lengths[row]))
    return np.flatnonzero(is_doubtful.base)


cdef inline bint is_plain_row(Reader row) noexcept nogil:
    if not row.left or row.at[0] == NIL:
        return False
    cdef Key value = read_value(&row)
    if row.left or value.kind != TUPLE:
        return not row.left and is_plain(value)
    cdef Reader fields = Reader(value.payload, value.length)
    cdef int64_t marker = read_number(&fields, 1)
    if marker != ARRAY16 and not FIXARRAY <= marker < FIXARRAY + 16:
        return False
    for _ in range(read_number(&fields, 2) if marker == ARRAY16 else marker - FIXARRAY):
        if not is_plain(read_value(&fields)):
            return False
    return fields.left == 0


cdef inline bint is_plain(Key value) noexcept nogil:
    cdef Py_ssize_t zone_length = value.length - 9
    cdef Py_ssize_t i
    if value.payload == NULL:
        return False
    if value.kind == INSTANT:  # The name of a zone and a zero byte come before the time.
        if zone_length < 0 or value.payload[zone_length]:
            return False
        for i in range(zone_length):
            if not 32 < value.payload[i] < 127:
                return False
        value = Key(INSTANT, value.payload + zone_length + 1, 8)
    return is_clearly_valid(value)


cdef inline Key read_value(Reader* reader) noexcept nogil:
    """The next value. Its payload is NULL if it is cut short, or is of a type not known here.

    Any bytes are a valid number, so a number is given the kind BYTES, as are nil and the bools.
    """
    cdef int64_t marker = read_number(reader, 1)
    cdef int64_t length
    cdef int64_t kind = BYTES
    if marker < 0x80 or marker >= 0xE0 or marker in (NIL, BOOL, BOOL + 1):
        length = 0
    elif FLOAT64 <= marker < SIGNED8 + 4:
        length = 1 << (marker & 3)
    elif BIN8 <= marker < BIN8 + 3:
        length = read_number(reader, 1 << (marker - BIN8))
    elif FIXSTR <= marker < FIXSTR + 32:
        kind, length = TEXT, marker - FIXSTR
    elif STR8 <= marker < STR8 + 3:
        kind, length = TEXT, read_number(reader, 1 << (marker - STR8))
    elif EXT8 <= marker < EXT8 + 3 or FIXEXT1 <= marker < FIXEXT1 + 5:
        if marker < FIXEXT1:
            length = read_number(reader, 1 << (marker - EXT8))
        else:
            length = 1 << (marker - FIXEXT1)
        kind = read_number(reader, 1)
        if not BYTES < kind <= TUPLE:
            return Key(NULL_KIND, NULL, 0)
    else:
        return Key(NULL_KIND, NULL, 0)
    return Key(kind, read_bytes(reader, length), length)


cdef inline int64_t read_number(Reader* reader, int size) noexcept nogil:
    """A big-endian number of at most four bytes, or zero if it is cut short."""
    cdef const uint8_t* digits = read_bytes(reader, size)
    cdef int64_t number = 0
    cdef int i
    for i in range(size if digits else 0):
        number = number << 8 | digits[i]
    return number


cdef inline const uint8_t* read_bytes(Reader* reader, int64_t size) noexcept nogil:
    """Where the next bytes are, or NULL if there are not so many."""
    reader.left -= size
    if reader.left < 0:
        return NULL
    reader.at += size
    return reader.at - size
