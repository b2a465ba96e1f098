"""The loops that compare many sets of hashes. `sets.py` calls them, and vouches for every index.

The sets lie end to end in one array, and set s is the part from `bounds[s]` to `bounds[s + 1]`.
"""

from libc.stdint cimport int64_t, uint64_t

from mergeable.core.machine cimport AHEAD, multiply_high, prefetch

import numpy as np


cdef enum:
    MOST_IN_A_BYTE = 255

cdef uint64_t SCRAMBLER = 0x9E3779B97F4A7C15  # The hashes are small, so it spreads them out.
cdef uint64_t LOWEST_BITS = 0x0101010101010101  # This has the lowest bit of each byte.

BLOCK = 64  # `count_shared` gives each of so many sets a bit of one word.


def first_places(const uint64_t[::1] hashes, const int64_t[::1] bounds):
    """For each hash, the place where it first occurs between the same two bounds."""
    places = np.empty(hashes.shape[0], np.int64)
    cdef int64_t[::1] each = places
    # The slots of this hash table hold places. One that is before the current bound is free.
    cdef int64_t[::1] slots = np.full(2 * np.diff(bounds).max(initial=0), -1, np.int64)
    cdef Py_ssize_t run, start, stop, size, i, slot
    with nogil:
        for run in range(bounds.shape[0] - 1):
            start = bounds[run]
            stop = bounds[run + 1]
            size = 2 * (stop - start)
            for i in range(start, stop):
                prefetch(&slots[multiply_high(hashes[min(i + AHEAD, stop - 1)] * SCRAMBLER, size)])
                slot = multiply_high(hashes[i] * SCRAMBLER, size)
                while slots[slot] >= start and hashes[slots[slot]] != hashes[i]:
                    slot = slot + 1 if slot + 1 < size else 0
                if slots[slot] < start:
                    slots[slot] = i
                each[i] = slots[slot]
    return places


def count_below(
    const uint64_t[::1] hashes,
    const int64_t[::1] bounds,
    const int64_t[::1] sets,
    const int64_t[::1] limits,
):
    """How many hashes of each of these sets are below its limit. Each set must be ascending."""
    counts = np.empty(sets.shape[0], np.int64)
    cdef int64_t[::1] each = counts
    cdef Py_ssize_t i, low, high, middle
    with nogil:
        for i in range(sets.shape[0]):
            low = bounds[sets[i]]
            high = bounds[sets[i] + 1]
            if low < high and hashes[high - 1] < <uint64_t>limits[i]:
                low = high
            while low < high:
                middle = (low + high) // 2
                if hashes[middle] < <uint64_t>limits[i]:
                    low = middle + 1
                else:
                    high = middle
            each[i] = low - bounds[sets[i]]
    return counts


def count_shared(
    const int64_t[::1] our_items,
    const int64_t[::1] our_bounds,
    const int64_t[::1] ours,
    const int64_t[::1] their_items,
    const int64_t[::1] their_bounds,
    const int64_t[::1] theirs,
    Py_ssize_t item_count,
):
    """How many items are in both of the sets `ours[i]` and `theirs[i]`, for each i.

    Items are numbers below `item_count`. Each item gets a word that says which sets of one block of
    ours it is in, so one pass over a set of theirs compares it with the whole block. That is
    quickest if the pairs are sorted by `ours // BLOCK`, and then by `theirs`.
    """
    counts = np.zeros(ours.shape[0], np.int64)
    cdef int64_t[::1] each = counts
    cdef uint64_t[::1] words = np.zeros(item_count, np.uint64)
    cdef uint64_t[8] sums
    cdef Py_ssize_t marked = -1  # The words are those of this block.
    cdef Py_ssize_t first = 0
    cdef Py_ssize_t last, block, start, stop, pair, bit
    with nogil:
        while first < ours.shape[0]:
            block = ours[first] // 64
            last = first + 1
            while last < ours.shape[0] and ours[last] // 64 == block:
                if theirs[last] != theirs[first]:
                    break
                last += 1
            if block != marked:
                if marked >= 0:
                    flip_bits(words, our_items, our_bounds, marked)
                flip_bits(words, our_items, our_bounds, block)
                marked = block
            start = their_bounds[theirs[first]]
            stop = their_bounds[theirs[first] + 1]
            while start < stop:
                add_bits(&words[0], &their_items[start], min(stop - start, MOST_IN_A_BYTE), sums)
                for pair in range(first, last):
                    bit = ours[pair] % 64
                    each[pair] += (sums[bit % 8] >> (bit // 8 * 8)) & MOST_IN_A_BYTE
                start += MOST_IN_A_BYTE
            first = last
    return counts


cdef void flip_bits(
    uint64_t[::1] words, const int64_t[::1] items, const int64_t[::1] bounds, Py_ssize_t block
) noexcept nogil:
    """Flip each set's bit in the words of its items. A second call undoes the first."""
    cdef Py_ssize_t number, i
    for number in range(64 * block, min(64 * block + 64, bounds.shape[0] - 1)):
        for i in range(bounds[number], bounds[number + 1]):
            words[items[i]] ^= <uint64_t>1 << (number % 64)


cdef inline void add_bits(
    const uint64_t* words, const int64_t* items, Py_ssize_t count, uint64_t* sums
) noexcept nogil:
    """Count the items whose word has each bit. Bit 8 * b + s is counted in byte b of `sums[s]`."""
    cdef uint64_t[MOST_IN_A_BYTE] gathered
    cdef uint64_t total
    cdef Py_ssize_t i
    cdef int shift
    for i in range(count):
        gathered[i] = words[items[i]]
    for shift in range(8):
        total = 0
        for i in range(count):
            total += (gathered[i] >> shift) & LOWEST_BITS
        sums[shift] = total
