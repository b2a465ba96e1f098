"""The hashes that Apache DataSketches gives to payloads. It does not count an empty one."""

from libc.stdint cimport UINT64_MAX, uint64_t

from mergeable.hashing.murmur cimport Murmur, coupon_of, murmur3
from mergeable.values.keyview cimport Key, KeyView

import numpy as np


def murmur_hashes(keys, uint64_t seed):
    """The first 64 bits of each value's hash, or all ones for a value that is not counted."""
    return hash_all(KeyView(keys), seed, False)


def murmur_coupons(keys, uint64_t seed):
    """What an HLL sketch keeps of each hash, or all ones for a value that is not counted."""
    return hash_all(KeyView(keys), seed, True)


cdef object hash_all(KeyView keys, uint64_t seed, bint as_coupons):
    array = np.empty(keys.size, np.uint64)
    cdef uint64_t[::1] words = array
    cdef Py_ssize_t row
    cdef Key key
    cdef Murmur h
    with nogil:
        for row in range(keys.size):
            key = keys.at(row)
            h = murmur3(key.payload, key.length, seed)
            if not key.length:
                words[row] = UINT64_MAX
            elif as_coupons:
                words[row] = coupon_of(h)
            else:
                words[row] = h.first
    return array
