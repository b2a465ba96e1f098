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
    UINT8 = 0
    UINT64 = 3
    INT8 = 4
    INT64 = 7
    FLOAT64 = 8

cdef enum:
    CHECKSUM_LENGTH = 8

# These names are looked up once, since a small sketch has little else to spend its time on.
cdef object ARRAY = np.ndarray
cdef object EXTENSION = ExtType
cdef tuple NUMPY_TYPES = (np.ndarray, np.generic)
cdef object contiguous = np.ascontiguousarray
cdef object from_buffer = np.frombuffer
cdef object new_tuple = tuple.__new__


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
    cdef str kind = value.dtype.kind if isinstance(value, NUMPY_TYPES) else None
    if kind not in ("i", "u", "f", "b"):
        raise BadTypeError(f"cannot store {type(value).__name__} {value!r:.60} in a sketch's state")
    if not isinstance(value, ARRAY):
        return value.item()
    code = narrowest_element(value, kind)
    element = ELEMENTS[code]
    data = (value if value.dtype is element else value.astype(element)).tobytes()
    return new_tuple(EXTENSION, (code, data))  # This skips checks that take longer than the rest.


cdef int narrowest_element(array, str kind) except -1:
    """The code of the smallest element type that holds all of an array's numbers."""
    if kind == "f":
        return FLOAT64
    cdef bint is_signed = kind == "i"
    if not is_signed and array.itemsize == 1:
        return UINT8
    cdef Py_buffer words
    wide = contiguous(array, ELEMENTS[INT64 if is_signed else UINT64])
    PyObject_GetBuffer(wide, &words, 0)
    cdef uint64_t sign_bit = <uint64_t>is_signed << 63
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
    return (INT8 if has_negative else UINT8) + (bits > 8) + (bits > 16) + (bits > 32)


def _unpack_array(int code, bytes data):
    if not 0 <= code < len(ELEMENTS):
        raise ValueError(f"unknown array type {code}")
    return from_buffer(data, ELEMENTS[code])
