"""The table of `SparseRecovery`, an invertible Bloom lookup table.

An item adds to one bucket in each row. A bucket that holds a single item gives it away, and taking
that item out of its other buckets may leave more with a single one. That is called peeling.
"""

from libc.stdint cimport int64_t, uint64_t
from libc.string cimport memcmp

from mergeable.core.machine cimport multiply_high, trailing_zeros
from mergeable.hashing.multiplyshift cimport RowHash, column_of, row_hash
from mergeable.hashing.splitmix cimport random_bits

import numpy as np


cdef enum:
    DEPTH = 4


cdef struct Wide:
    # This is a signed integer of 128 bits.
    uint64_t low
    uint64_t high


cdef struct Bucket:
    Wide weights  # This is the sum of the weights,
    Wide items  # this that of each weight times its item,
    Wide fingerprints  # and this that of each weight times its item's fingerprint.


cdef struct Item:
    uint64_t word
    bint is_negative  # An item is from -2^63 to 2^64 - 1, so its word does not give its sign.


# To Python, a table is an array of uint64 with the shape (ROWS, width, WORDS).
ROWS = DEPTH
WORDS = sizeof(Bucket) // 8


cdef inline void add_wide(Wide* total, Wide more, int sign) noexcept nogil:
    if sign < 0:
        more = Wide(~more.low + 1, ~more.high + (more.low == 0))
    total.low += more.low
    total.high += more.high + (total.low < more.low)


cdef inline void add_bucket(Bucket* total, Bucket more, int sign) noexcept nogil:
    add_wide(&total.weights, more.weights, sign)
    add_wide(&total.items, more.items, sign)
    add_wide(&total.fingerprints, more.fingerprints, sign)


cdef inline Wide product(int64_t weight, Item item) noexcept nogil:
    cdef uint64_t high = multiply_high(weight, item.word)
    high -= item.word if weight < 0 else 0
    high -= weight if item.is_negative else 0
    return Wide(<uint64_t>weight * item.word, high)


cdef inline uint64_t hash_item(Item item, uint64_t seed) noexcept nogil:
    return random_bits(random_bits(seed, item.is_negative), item.word)


cdef inline Bucket alone(Item item, uint64_t hash, int64_t weight) noexcept nogil:
    """A bucket that holds one item."""
    cdef Item fingerprint = Item(random_bits(hash, 0), False)
    return Bucket(Wide(weight, weight >> 63), product(weight, item), product(weight, fingerprint))


cdef inline Py_ssize_t place_of(uint64_t hash, Py_ssize_t row, Py_ssize_t width) noexcept nogil:
    return row * width + column_of(row_hash(row, width), hash)


def add_items(uint64_t[:, :, ::1] table, uint64_t seed, integers, const int64_t[::1] weights):
    """Add integers, of int64 or uint64. If `weights` is None, each weighs 1."""
    cdef Bucket* buckets = <Bucket*>&table[0, 0, 0]
    cdef const uint64_t[:] words = integers.view(np.uint64)
    cdef bint is_signed = integers.dtype.kind == "i"
    cdef Item item
    cdef Bucket change
    cdef uint64_t hash
    cdef Py_ssize_t width = table.shape[1]
    cdef RowHash[DEPTH] hashings
    cdef Py_ssize_t i, row
    with nogil:
        for row in range(DEPTH):
            hashings[row] = row_hash(row, width)
        for i in range(words.shape[0]):
            item = Item(words[i], is_signed and <int64_t>words[i] < 0)
            hash = hash_item(item, seed)
            change = alone(item, hash, 1 if weights is None else weights[i])
            for row in range(DEPTH):
                add_bucket(&buckets[row * width + column_of(hashings[row], hash)], change, 1)


def add_table(uint64_t[:, :, ::1] table, const uint64_t[:, :, ::1] other, int sign):
    """Add another table of the same shape, or subtract it."""
    cdef Py_ssize_t place
    with nogil:
        for place in range(DEPTH * table.shape[1]):
            add_bucket(<Bucket*>&table[0, 0, 0] + place, (<Bucket*>&other[0, 0, 0])[place], sign)


def peel(uint64_t[:, :, ::1] table, uint64_t seed, Py_ssize_t most):
    """Empty a table, and return the weight of each item. Returns None if it cannot be emptied, or
    has more than `most` items.
    """
    cdef Bucket* buckets = <Bucket*>&table[0, 0, 0]
    cdef Py_ssize_t width = table.shape[1]
    cdef list pending = np.flatnonzero(table.base.any(axis=2)).tolist()
    cdef dict found = {}
    cdef Py_ssize_t place, row
    cdef Item item
    cdef uint64_t hash
    cdef Bucket bucket
    cdef int64_t weight
    while pending and len(found) <= most:
        place = pending.pop()
        weight = buckets[place].weights.low
        if not weight:
            continue
        item = mean_item(buckets[place])
        hash = hash_item(item, seed)
        bucket = alone(item, hash, weight)
        if place_of(hash, place // width, width) != place:
            continue
        number = <object><int64_t>item.word if item.is_negative else <object>item.word
        if memcmp(&bucket, &buckets[place], sizeof(Bucket)) == 0 and number not in found:
            found[number] = weight
            for row in range(DEPTH):
                add_bucket(&buckets[place_of(hash, row, width)], bucket, -1)
                pending.append(place_of(hash, row, width))
    return None if len(found) > most or table.base.any() else found


cdef Item mean_item(Bucket bucket) noexcept nogil:
    """The bucket's `items` over its `weights`, if that is an item, and otherwise any item.

    An exact quotient needs no long division. The weight's factors of two are shifted out, and what
    is left of it is odd, and so has an inverse modulo 2^64.
    """
    cdef int twos = trailing_zeros(bucket.weights.low)
    cdef uint64_t odd = <int64_t>bucket.weights.low >> twos
    cdef uint64_t inverse = odd
    while odd * inverse != 1:
        inverse *= 2 - odd * inverse  # Newton's step doubles the number of bits that are right.
    cdef uint64_t shifted = bucket.items.low >> twos | bucket.items.high << 1 << (63 - twos)
    cdef uint64_t word = shifted * inverse
    return Item(word, <int64_t>(word & (bucket.items.high ^ bucket.weights.high)) < 0)
