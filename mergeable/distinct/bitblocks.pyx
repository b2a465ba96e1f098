"""The bits of a `BloomFilter`, and the short ways to set and test them for a few plain values.

This module is compiled for each instruction set.
"""

cimport cython
from libc.stdint cimport int64_t, uint8_t, uint64_t, uintptr_t

from mergeable.core.machine cimport AHEAD, multiply_high, prefetch
from mergeable.hashing.splitmix cimport random_bits
from mergeable.protocol.quick cimport Quick, is_far_from_full
from mergeable.values.plain cimport Plain, PlainValue, plain_hash, read_one

import numpy as np


cdef extern from "mergeable/distinct/bitblocks.h" nogil:
    # These set or test one bit in each word of a block, which must start where a cache line does.
    # Each six bits of `places`, from the lowest, give the bit's place in one word.
    void set_places(uint64_t* block, uint64_t places)
    bint has_places(const uint64_t* block, uint64_t places)


cdef enum:
    WORDS = 8  # A block has so many words, which fill one cache line.


@cython.final
cdef class Blocks:
    """A hash chooses one block, and one bit in each of that block's words."""

    cdef readonly object words  # This is a NumPy array. It is empty until a bit is set.
    cdef uint64_t* memory  # This is where the words lie, or NULL while there are none.
    cdef Py_ssize_t count  # There are so many blocks.
    cdef uint64_t seed
    cdef int64_t n  # So many values have been folded in.
    cdef public int64_t quiet_until  # The filter checks its rate again when `n` passes this.

    def __cinit__(self, Py_ssize_t count, uint64_t seed, int64_t quiet_until):
        self.count = count
        self.seed = seed
        self.quiet_until = quiet_until
        self.words = np.zeros(0, np.int64)

    cdef int allocate(self) except -1:
        """Make the words if there are none, starting where a cache line does."""
        cdef int64_t[::1] room
        cdef Py_ssize_t skipped
        if not self.memory:
            room = array = np.zeros(WORDS * (self.count + 1), np.int64)
            skipped = -<uintptr_t>&room[0] // 8 % WORDS
            self.words = array[skipped : skipped + WORDS * self.count]
            self.memory = <uint64_t*>&room[skipped]
        return 0

    cdef inline uint64_t* block_of(self, uint64_t hash) noexcept nogil:
        return self.memory + WORDS * multiply_high(hash, self.count)

    cdef inline void set_bits(self, uint64_t hash) noexcept nogil:
        set_places(self.block_of(hash), random_bits(hash, 0))

    cdef inline bint has_bits(self, uint64_t hash) noexcept nogil:
        return has_places(self.block_of(hash), random_bits(hash, 0))

    def insert(self, const uint64_t[::1] hashes):
        cdef Py_ssize_t last = hashes.shape[0] - 1
        cdef Py_ssize_t i
        self.allocate()
        with nogil:
            for i in range(last + 1):
                prefetch(self.block_of(hashes[min(i + AHEAD, last)]))
                self.set_bits(hashes[i])

    def probe(self, const uint64_t[::1] hashes):
        """For each hash, whether all its bits are set."""
        answers = np.zeros(hashes.shape[0], bool)
        cdef uint8_t[::1] each = answers
        cdef Py_ssize_t last = hashes.shape[0] - 1
        cdef Py_ssize_t i
        with nogil:
            for i in range(last + 1 if self.memory else 0):
                prefetch(self.block_of(hashes[min(i + AHEAD, last)]))
                each[i] = self.has_bits(hashes[i])
        return answers

    def merge(self, words):
        """Set every bit that is set in another filter's words."""
        if len(words):
            self.allocate()
            self.words |= words

    @property
    def nbytes(self):
        return self.words.nbytes

    def __deepcopy__(self, memo):
        cdef Blocks twin = Blocks(self.count, self.seed, self.quiet_until)
        twin.n = self.n
        twin.merge(self.words)
        return twin


cdef class QuickFilter(Quick):
    """A base of `BloomFilter`, with its short ways and its count."""

    @property
    def _n(self):
        return self.blocks().n

    @_n.setter
    def _n(self, int64_t n):
        self.blocks().n = n

    def __contains__(self, item):
        cdef PlainValue room
        cdef Plain plain
        plain.values = &room
        cdef Blocks blocks = self.blocks()
        if self.is_free() and blocks.memory and blocks.n <= blocks.quiet_until:
            if read_one(item, &plain):
                return blocks.has_bits(plain_hash(&plain, 0, blocks.seed))
        return self.contains([item])[0]

    cdef inline Blocks blocks(self):
        if self.state is None:
            self.state = <Blocks?>self._blocks
        return <Blocks>self.state

    cdef bint fold_plain(self, const Plain* values) except -1:
        cdef Blocks blocks = self.blocks()
        cdef Py_ssize_t i
        if values.nulls or not blocks.memory or not is_far_from_full(blocks.n):
            return False
        for i in range(values.count):
            blocks.set_bits(plain_hash(values, i, blocks.seed))
        blocks.n += values.count
        if blocks.n > blocks.quiet_until:
            self._warn_if_overfull()
        return True
