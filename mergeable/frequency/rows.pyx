"""Whole tables of counters, in which a hash has one counter in each row.

This module is compiled for each instruction set.
"""

from libc.stdint cimport int64_t, uint64_t

from mergeable.core.lanes cimport TILE
from mergeable.core.machine cimport bits_of, float_of
from mergeable.frequency.weight cimport Weight, as_weight, plus, words_of
from mergeable.hashing.multiplyshift cimport RowHash, column_of, row_hash, sign_of
from mergeable.hashing.tiles cimport copy_chosen
from mergeable.values.layouts cimport InPlace, Tile, start_tile

import numpy as np


cdef extern from "mergeable/frequency/columns.h" nogil:
    bint HAS_VECTORS
    void four_columns(const uint64_t* hashes, uint64_t multiplier, uint64_t width, uint64_t* out)


cdef enum:
    PIECE = 16384  # So many hashes go into a row while it is in the fastest cache.
    LEAD = 32  # A hash's column is found so many steps before its counter is changed.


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
    cdef Py_ssize_t first, end, row, column, i
    while start < stop:
        end = min(start + <Py_ssize_t>PIECE, stop)
        for row in range(shape.depth):
            hashing = row_hash(row, shape.width)
            counters = table + row * shape.width
            first = start
            if HAS_VECTORS and not (weights or shape.is_signed or shape.is_real):
                first += count_most(counters, hashing, hashes + start, end - start)
            for i in range(first, end):
                weight = weights[i] if weights else one
                if shape.is_signed:
                    weight = times(sign_of(hashing, hashes[i]), weight, shape.is_real)
                column = column_of(hashing, hashes[i])
                counters[column] = plus(counters[column], weight, shape.is_real)
        start = end


cdef Py_ssize_t count_most(
    int64_t* counters, RowHash hashing, const uint64_t* hashes, Py_ssize_t count
) noexcept nogil:
    """Add 1 to a row's counter for each hash but the last few, and return how many that was.

    Vectors find later columns while the rest of the processor changes the counters.
    """
    cdef uint64_t[LEAD] columns
    cdef uint64_t multiplier = hashing.column_multiplier
    cdef Py_ssize_t done = 0
    cdef Py_ssize_t i, j
    if count < 2 * LEAD:
        return 0
    for i in range(0, LEAD, 4):
        four_columns(hashes + i, multiplier, hashing.width, columns + i)
    while done + 2 * LEAD <= count:
        done += LEAD
        for i in range(0, LEAD, 4):
            for j in range(i, i + 4):
                counters[columns[j]] += 1
            four_columns(hashes + done + i, multiplier, hashing.width, columns + i)
    for i in range(LEAD):
        counters[columns[i]] += 1
    return done + LEAD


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


def add_column(table, InPlace values not None, uint64_t seed):
    """Add 1 for each value that is not null. It is hashed a piece at a time, in the cache."""
    cdef Weight[:, ::1] counters = table.view(np.int64)
    cdef Shape shape = shape_of(counters.shape[1], counters.shape[0], table.dtype)
    cdef uint64_t[::1] hashes = np.empty(PIECE, np.uint64)
    cdef Py_ssize_t count = 0
    cdef Tile tile
    start_tile(&tile, seed)
    with nogil:
        while tile.first < values.size:
            values.hash_tile(&tile)
            count += copy_chosen(&hashes[count], tile.hashes, tile.present)
            tile.first += TILE
            if count + TILE > PIECE or tile.first >= values.size:
                add_hashes(&counters[0, 0], shape, &hashes[0], NULL, 0, count)
                count = 0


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
