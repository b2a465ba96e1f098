"""Loops that turn numbers from one form into another."""

from cpython.long cimport PyLong_AsLongLongAndOverflow
from libc.math cimport NAN
from libc.stdint cimport int64_t, uint8_t, uint64_t

from mergeable.core.machine cimport bits_of, float_of, load64
from mergeable.values.keyview cimport DECIMAL, FLOAT, INT, UINT, Key, KeyView
from mergeable.values.rules cimport float_code, float_identity

import numpy as np


def list_as_array(list items):
    """An array of Python's floats, or of its integers if all fit int64. None for any other list."""
    cdef object number_type = type(items[0]) if items else None
    if number_type is not int and number_type is not float:
        return None
    array = np.empty(len(items), np.int64)
    cdef int64_t[::1] words = array
    cdef int overflow = 0
    cdef Py_ssize_t i
    for i in range(min(len(items), words.shape[0])):
        item = items[i]
        if type(item) is not number_type:
            return None
        if number_type is float:
            words[i] = bits_of(item)
        else:
            words[i] = PyLong_AsLongLongAndOverflow(item, &overflow)
        if overflow:
            return None
    return array.view(np.float64) if number_type is float else array


def nearest_floats(values):
    """The float nearest to each of a `Keys`, or NaN where that takes Python's arithmetic."""
    cdef KeyView keys = KeyView(values)
    array = np.empty(keys.size, np.float64)
    cdef double[::1] floats = array
    cdef Py_ssize_t row
    with nogil:
        for row in range(keys.size):
            floats[row] = nearest_float(keys.at(row))
    return array


cdef double nearest_float(Key key) noexcept nogil:
    if key.kind == DECIMAL and key.length == 16:
        return nearest_to_decimal(load64(key.payload + 8), load64(key.payload))
    if key.kind == INT:
        return <int64_t>load64(key.payload)
    if key.kind == UINT:
        return load64(key.payload)
    return float_of(load64(key.payload)) if key.kind == FLOAT else NAN


cdef inline double nearest_to_decimal(int64_t coefficient, int64_t exponent) noexcept nogil:
    # Within these limits both numbers are exact floats, so their quotient is correctly rounded.
    if not (-22 <= exponent < 0 and -(1LL << 53) < coefficient < 1LL << 53):
        return NAN
    cdef double denominator = 1
    for _ in range(-exponent):
        denominator *= 10
    return coefficient / denominator


def float_words(numbers):
    """The kind and the payload of each float, as two arrays."""
    cdef const double[::1] floats = np.ascontiguousarray(numbers, np.float64)
    kind_array = np.empty(floats.shape[0], np.uint8)
    word_array = np.empty(floats.shape[0], np.uint64)
    cdef uint8_t[::1] kinds = kind_array
    cdef uint64_t[::1] words = word_array
    cdef Py_ssize_t i
    with nogil:
        for i in range(floats.shape[0]):
            kinds[i] = float_identity(floats[i], &words[i])
    return kind_array, word_array


def float_codes(numbers):
    """For each number, an int64 that sorts as its float does."""
    cdef const double[::1] floats = np.ascontiguousarray(numbers, np.float64)
    array = np.empty(floats.shape[0], np.int64)
    cdef int64_t[::1] codes = array
    cdef Py_ssize_t i
    with nogil:
        for i in range(floats.shape[0]):
            codes[i] = float_code(floats[i])
    return array


def fit_one_word(const int64_t[:, ::1] limbs):
    """Whether, in every row, the words after the first only extend its sign."""
    cdef uint64_t differences = 0
    cdef Py_ssize_t row, limb
    with nogil:
        for limb in range(1, limbs.shape[1]):
            for row in range(limbs.shape[0]):
                differences |= limbs[row, limb] ^ limbs[row, 0] >> 63
    return differences == 0
