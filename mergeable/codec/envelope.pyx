"""The outside of the byte format: magic, a msgpack document, a checksum. See docs/format.md."""

from cpython.buffer cimport PyBuffer_Release, PyObject_GetBuffer
from libc.stdint cimport int64_t, uint8_t, uint64_t

from mergeable.core.machine cimport bit_length, load64, store64

import numpy as np
from msgpack import ExtType, Packer, UnpackException, unpackb
from xxhash import xxh3_64_intdigest

from mergeable.core.errors import BadTypeError, FormatError

MAGIC = b"\x89MRG"
CELL = MAGIC + b"\xc1"  # A compact cell starts so. msgpack never uses that last byte.
VERSION = 3  # This is the latest format. A sketch is written in the lowest that can hold it.

# An array is a msgpack extension whose code is the place of its element type in this list.
cdef list ELEMENTS = [np.dtype(name) for name in "u1 u2 u4 u8 i1 i2 i4 i8 f8".split()]

cdef enum:
    FIRST_SIGNED = 4
    FLOAT64 = 8
    CHECKSUM_LENGTH = 8


def seal(dict document, version=1):
    """The bytes of a document."""
    packer = Packer(default=_pack_array, autoreset=False)
    packer.pack({"format": version, **document})
    cdef bytes data = b"".join((MAGIC, packer.getbuffer(), bytes(CHECKSUM_LENGTH)))
    cdef Py_ssize_t end = len(data) - CHECKSUM_LENGTH
    # Nothing else has seen these bytes yet, so they may still change. A copy would be slow.
    store64(<uint8_t*>data + end, xxh3_64_intdigest(memoryview(data)[:end]))
    return data


def unseal(bytes data):
    """The document in `data`, once its magic, checksum and version have been checked."""
    if not data.startswith(MAGIC):
        raise FormatError("not a sketch: the data does not start with the magic bytes")
    cdef Py_ssize_t end = len(data) - CHECKSUM_LENGTH
    view = memoryview(data)
    if end < 0 or xxh3_64_intdigest(view[:end]) != load64(<const uint8_t*>data + end):
        raise FormatError("the checksum is wrong: the data is truncated or damaged")
    document = unpack(view[len(MAGIC) : end])
    require_readable(document.pop("format", None) if isinstance(document, dict) else None)
    return document


cpdef require_readable(version):
    """Raise unless this release knows a version of the format."""
    if type(version) is not int or version < 1:
        raise FormatError("the document has no format version")
    if version > VERSION:
        raise FormatError(
            f"the sketch has format {version} and this release reads up to {VERSION}: "
            "upgrade mergeable"
        )


cpdef bytes pack(content):
    """msgpack, with NumPy arrays as extensions."""
    return Packer(default=_pack_array).pack(content)


cpdef unpack(data):
    """The inverse of `pack`. Arrays come back flat, read-only and in their stored type."""
    try:
        return unpackb(data, ext_hook=_unpack_array)
    except (ValueError, TypeError, OverflowError, UnpackException) as error:
        raise FormatError(f"the document is malformed: {error!r}") from None


def _pack_array(value):
    if not isinstance(value, (np.ndarray, np.generic)) or value.dtype.kind not in "biuf":
        raise BadTypeError(f"cannot store {type(value).__name__} {value!r:.60} in a sketch's state")
    if isinstance(value, np.generic):
        return value.item()
    code = narrowest_element(value)
    data = value.astype(ELEMENTS[code], copy=False).tobytes()
    return tuple.__new__(ExtType, (code, data))  # This skips checks that take longer than the rest.


cdef int narrowest_element(array) except -1:
    """The code of the smallest element type that holds all of an array's numbers."""
    cdef str kind = array.dtype.kind
    if kind == "f":
        return FLOAT64
    if not array.size or kind != "i" and array.itemsize == 1:
        return 0
    cdef Py_buffer words
    wide = np.ascontiguousarray(array, np.int64 if kind == "i" else np.uint64)
    PyObject_GetBuffer(wide, &words, 0)
    cdef uint64_t sign_bit = <uint64_t>(kind == "i") << 63
    cdef uint64_t all_bits = 0
    cdef uint64_t magnitudes = 0  # A negative number counts here with its bits flipped.
    cdef uint64_t word
    cdef Py_ssize_t i
    for i in range(words.len // 8):
        word = load64(<const uint8_t*>words.buf + 8 * i)
        all_bits |= word
        magnitudes |= word ^ <uint64_t>(<int64_t>(word & sign_bit) >> 63)
        if magnitudes >> 32 and (all_bits & sign_bit) == sign_bit:
            break  # No later number could change the answer.
    PyBuffer_Release(&words)
    cdef bint has_negative = (all_bits & sign_bit) != 0
    cdef int bits = bit_length(magnitudes) + has_negative
    return FIRST_SIGNED * has_negative + (bits > 8) + (bits > 16) + (bits > 32)


def _unpack_array(int code, bytes data):
    if not 0 <= code < len(ELEMENTS):
        raise ValueError(f"unknown array type {code}")
    return np.frombuffer(data, ELEMENTS[code])
