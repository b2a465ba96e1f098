"""Random projections of weighted items, whose entries follow from each item's hash.

This module is compiled for each instruction set.
"""

from libc.math cimport M_PI, fabs
from libc.stdint cimport int64_t, uint64_t

from mergeable.core.machine cimport bits_of, float_of
from mergeable.hashing.multiplyshift cimport RowHash, column_of, row_hash, sign_of
from mergeable.hashing.splitmix cimport random_bits


def add_cauchy(double[::1] projections, const uint64_t[:] hashes, const double[:] weights):
    """A Cauchy draw is the tangent of a uniform angle."""
    cdef Py_ssize_t i, j
    cdef uint64_t hash
    cdef double weight, u
    with nogil:
        for i in range(hashes.shape[0]):
            hash = hashes[i]
            weight = weights[i]
            for j in range(projections.shape[0]):
                u = centred_uniform(random_bits(hash, j))
                projections[j] += weight * sine(M_PI * u) / sine(M_PI * (0.5 - fabs(u)))


cdef inline double centred_uniform(uint64_t bits) noexcept nogil:
    """The same as `random_uniform` less a half. AVX2 cannot convert 64-bit integers to floats."""
    return float_of(bits >> 12 | bits_of(1)) - 1.5 + 0.5 / <double>(1ULL << 52)


cdef inline double sine(double x) noexcept nogil:
    """Taylor's series, good to 1e-7 up to pi / 2. Unlike the library's, it can be vectorised."""
    cdef double y = x * x
    cdef double tail = 1 / 5040.0 - y * (1 / 362880.0 - y * (1 / 39916800.0))
    return x * (1 - y * (1 / 6.0 - y * (1 / 120.0 - y * tail)))


def add_gaussian(
    double[::1] projections,
    const uint64_t[:] hashes,
    const double[:] weights,
    const double[::1] gaussians,
):
    """A Gaussian draw is one of the 4,096 that are given."""
    cdef Py_ssize_t i, j
    cdef uint64_t hash
    cdef double weight
    with nogil:
        for i in range(hashes.shape[0]):
            hash = hashes[i]
            weight = weights[i]
            for j in range(projections.shape[0]):
                projections[j] += weight * gaussians[random_bits(hash, j) >> 52]


def add_pairs(
    int64_t[:, :, ::1] tables,
    const uint64_t[::1] xs,
    const uint64_t[::1] ys,
    const int64_t[::1] weights,
):
    """Each table has a line for each bucket of x, and then x's marginal and y's.

    Without `weights`, each pair weighs 1.
    """
    cdef bint is_weighted = weights is not None
    cdef Py_ssize_t width = tables.shape[2]
    cdef Py_ssize_t row, i, x, y
    cdef int64_t weight, x_weight, y_sign
    cdef int64_t* joint
    cdef int64_t* x_marginal
    cdef int64_t* y_marginal
    cdef RowHash x_hash, y_hash
    with nogil:
        for row in range(tables.shape[0]):
            x_hash = row_hash(2 * row, width)
            y_hash = row_hash(2 * row + 1, width)
            joint = &tables[row, 0, 0]
            x_marginal = &tables[row, width, 0]
            y_marginal = &tables[row, width + 1, 0]
            for i in range(xs.shape[0]):
                weight = weights[i] if is_weighted else 1
                x = column_of(x_hash, xs[i])
                y = column_of(y_hash, ys[i])
                x_weight = sign_of(x_hash, xs[i]) * weight
                y_sign = sign_of(y_hash, ys[i])
                y_marginal[y] += y_sign * weight
                x_marginal[x] += x_weight
                joint[x * width + y] += x_weight * y_sign
