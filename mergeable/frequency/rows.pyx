"""Whole tables of counters, in which a hash has one counter in each row.

This module is compiled for each instruction set.
"""

from libc.stdint cimport int64_t, uint64_t

from mergeable.core.machine cimport bits_of, float_of
from mergeable.frequency.weight cimport Weight, as_weight, plus, words_of
from mergeable.hashing.multiplyshift cimport RowHash, column_of, row_hash, sign_of

import numpy as np


cdef enum:
    PIECE = 8192  # So many hashes go into a row while it is in the fastest cache.


cdef void add_hashes(
    Weight* table,
    Shape shape,
    const uint64_t* hashes,
    const Weight* weights,
    Py_ssize_t start,
    Py_ssize_t stop,
) noexcept nogil:
    """Add the hashes from `start` to before `stop`. Without `weights`, each weighs 1."""
    cdef Weight one = as_weight(1, shape.is_real)
    cdef Weight* counters
    cdef Weight weight
    cdef RowHash hashing
    cdef Py_ssize_t end, row, column, i
    while start < stop:
        end = min(start + <Py_ssize_t>PIECE, stop)
        for row in range(shape.depth):
            hashing = row_hash(row, shape.width)
            counters = table + row * shape.width
            for i in range(start, end):
                weight = weights[i] if weights else one
                if shape.is_signed:
                    weight = times(sign_of(hashing, hashes[i]), weight, shape.is_real)
                column = column_of(hashing, hashes[i])
                counters[column] = plus(counters[column], weight, shape.is_real)
        start = end


cdef void add_counters(Weight* table, const Weight* other, Shape shape) noexcept nogil:
    # The first few counters go apart, so that no vector of the rest straddles two cache lines.
    cdef Py_ssize_t first = min(<Py_ssize_t>(-<size_t>table % 64 // sizeof(Weight)), shape.size)
    cdef Py_ssize_t place
    for place in range(first):
        table[place] = plus(table[place], other[place], shape.is_real)
    for place in range(first, shape.size):
        table[place] = plus(table[place], other[place], shape.is_real)


cdef inline Weight times(int64_t sign, Weight weight, bint is_real) noexcept nogil:
    return <Weight>bits_of(sign * float_of(weight)) if is_real else sign * weight


def add_to_rows(table, const uint64_t[::1] hashes, weights, bint is_signed=False):
    """Add hashes to a table. The `weights` have the table's type, or are None."""
    cdef Weight[:, ::1] counters = table.view(np.int64)
    cdef const Weight* amounts = words_of(weights)
    cdef Shape shape = shape_of(counters.shape[1], counters.shape[0], table.dtype)
    shape.is_signed = is_signed
    if hashes.shape[0]:
        with nogil:
            add_hashes(&counters[0, 0], shape, &hashes[0], amounts, 0, hashes.shape[0])


def signed_counters(table, const uint64_t[::1] hashes):
    """For each row of a table, each hash's counter times its sign."""
    cdef const Weight[:, ::1] counters = table.view(np.int64)
    cdef Weight[:, ::1] votes = np.empty((len(table), hashes.shape[0]), np.int64)
    cdef bint is_real = table.dtype == np.float64
    cdef RowHash hashing
    cdef Weight counter
    cdef Py_ssize_t row, i
    with nogil:
        for row in range(counters.shape[0]):
            hashing = row_hash(row, counters.shape[1])
            for i in range(hashes.shape[0]):
                counter = counters[row, column_of(hashing, hashes[i])]
                votes[row, i] = times(sign_of(hashing, hashes[i]), counter, is_real)
    return votes.base.view(table.dtype)
