"""Reads a few plain values. For anything else a reader returns false, and raises nothing."""

from cpython.buffer cimport PyBUF_RECORDS_RO, PyBuffer_Release
from cpython.exc cimport PyErr_Clear
from libc.math cimport floor
from cpython.object cimport PyObject
from libc.stdint cimport int32_t, int64_t, uint8_t
from libc.string cimport memcpy

from mergeable.values.keyview cimport FLOAT, INT, NULL_KIND, TEXT, Key

from numpy import ndarray


# These declarations have no `except`, since a failure here only means taking the general way.
cdef extern from "Python.h":
    long long PyLong_AsLongLongAndOverflow(object number, int* overflow)
    const char* PyUnicode_AsUTF8AndSize(object text, Py_ssize_t* length)
    int PyObject_GetBuffer(object owner, Py_buffer* buffer, int flags)


cdef object ARRAY = ndarray


cdef bint read_one(object value, Plain* plain) noexcept:
    """Read one value into `plain.values`, which must have room for it."""
    start(plain)
    return append_object(plain, value) and plain.count > 0


cdef bint read_batch(object batch, Plain* plain) noexcept:
    """Read a short list or NumPy array. `plain.values` must have room for `MOST_PLAIN`."""
    start(plain)
    if type(batch) is list:
        return read_list(batch, plain) and plain.count > 0
    return type(batch) is ARRAY and read_array(batch, plain) and plain.count > 0


cdef inline void start(Plain* plain) noexcept:
    plain.kind = NULL_KIND
    plain.count = 0
    plain.nulls = 0
    plain.weight = 1


cdef bint read_list(list items, Plain* plain) noexcept:
    if len(items) > MOST_PLAIN:
        return False
    cdef bint has_none = False
    for item in items:
        if not append_object(plain, item):
            return False
        has_none |= item is None
    # The general way takes floats that come with a None for integers, if all of them are whole.
    return not (has_none and plain.kind == FLOAT and are_whole(plain))


cdef bint are_whole(const Plain* floats) noexcept:
    cdef Py_ssize_t i
    for i in range(floats.count):
        if floats.values[i].real != floor(floats.values[i].real):
            return False
    return True


cdef inline bint append_object(Plain* plain, object value) noexcept:
    cdef PlainValue* slot = &plain.values[plain.count]
    cdef int overflow
    if type(value) is int:
        slot.integer = PyLong_AsLongLongAndOverflow(value, &overflow)
        return not overflow and keep(plain, INT)
    if type(value) is float:
        return append_float(plain, value)
    if type(value) is str:
        return read_text(value, &slot.text) and keep(plain, TEXT)
    plain.nulls += 1
    return value is None


cdef inline bint append_float(Plain* plain, double number) noexcept:
    if number != number:
        plain.nulls += 1
        return True
    plain.values[plain.count].real = number
    return keep(plain, FLOAT)


cdef inline bint keep(Plain* plain, uint8_t kind) noexcept:
    """Count the value that was just written, if it has the type of those before it."""
    if plain.count and plain.kind != kind:
        return False
    plain.kind = kind
    plain.count += 1
    return True


cdef inline bint read_text(str text, Key* key) noexcept:
    key.kind = TEXT
    key.payload = <const uint8_t*>PyUnicode_AsUTF8AndSize(text, &key.length)
    if key.payload == NULL:  # The text has a lone surrogate.
        PyErr_Clear()
    return key.payload != NULL


cdef bint read_array(object array, Plain* plain) noexcept:
    cdef Py_buffer buffer
    if PyObject_GetBuffer(array, &buffer, PyBUF_RECORDS_RO) < 0:  # NumPy does not export times.
        PyErr_Clear()
        return False
    cdef bint is_read = (
        buffer.ndim == 1 and buffer.shape[0] <= MOST_PLAIN and read_elements(&buffer, plain)
    )
    PyBuffer_Release(&buffer)
    return is_read


cdef bint read_elements(const Py_buffer* buffer, Plain* plain) noexcept:
    if buffer.format[0] != b"O":
        return read_numbers(buffer, plain)
    cdef PyObject* element
    cdef Py_ssize_t i
    for i in range(buffer.shape[0]):
        memcpy(&element, <const char*>buffer.buf + i * buffer.strides[0], sizeof(element))
        if element == NULL or not append_object(plain, <object>element):
            return False
    return True


cdef bint read_numbers(const Py_buffer* buffer, Plain* plain) noexcept:
    """Read signed integers or floats of 32 or 64 bits. A format of one letter means that they are
    aligned and in the machine's byte order.
    """
    cdef char code = buffer.format[0]
    cdef bint is_wide = buffer.itemsize == 8
    cdef const char* at
    cdef Py_ssize_t i
    if buffer.format[1] or code not in b"ilqfd":
        return False
    for i in range(buffer.shape[0]):
        at = <const char*>buffer.buf + i * buffer.strides[0]
        if code in b"fd":
            append_float(plain, (<const double*>at)[0] if is_wide else (<const float*>at)[0])
        else:
            plain.values[i].integer = (<const int64_t*>at)[0] if is_wide else (<int32_t*>at)[0]
            keep(plain, INT)
    return True
