"""The ways in which a column's values lie in memory, and how each is hashed without a copy.

A row's hash is always that of the `Key` which `at` gives. For speed, each layout also has
`hash_usual`, which hashes a tile of 64 rows in loops that the compiler can vectorise. It may pass
over unusual rows, such as a timestamp in the year 9999, and `hash_tile` then asks `at` for them.
The layouts of strings are in strings.pyx.

This module is compiled for each instruction set.
"""

cimport cython
from libc.math cimport fabs
from libc.stdint cimport (
    INT64_MAX, UINT64_MAX, int8_t, int16_t, int32_t, int64_t, uint8_t, uint16_t, uint32_t, uint64_t
)
from libc.string cimport memcpy, memset

from mergeable.core.lanes cimport TILE, pop_lowest, which_below
from mergeable.core.machine cimport bit_length, bits_of, count_bits, prefetch
from mergeable.hashing.tiles cimport begin_word, finish_words, hash_words_after
from mergeable.hashing.xxh3 cimport hash_bytes
from mergeable.values.keyview cimport (
    DECIMAL, FLOAT, INT, KIND_COUNT, NULL_KIND, UINT, Key, KeyView, kind_seed
)
from mergeable.values.rules cimport decimal_key, float_key, ticks_key, unsigned_key, word_key

import numpy as np


cdef class InPlace:
    """A column of one layout. `valid` has a word of bits for each tile, padded with zeros."""

    def __init__(self, Py_ssize_t size, valid):
        self.size = size
        self.valid = valid
        self.bitmap = valid

    def count_nulls(self):
        cdef Py_ssize_t nulls = self.size if self.bitmap.shape[0] else 0
        cdef Py_ssize_t i
        for i in range(self.bitmap.shape[0]):
            nulls -= count_bits(self.bitmap[i])
        return nulls

    def hashes(self, seed):
        """The hash of each value that is not null."""
        hashes = np.empty(self.size + TILE, np.uint64)
        _, count = self.sift_into(hashes, 0, self.size, seed, (0, 1))
        return hashes[:count]

    def sift_into(
        self, uint64_t[::1] hashes, Py_ssize_t start, Py_ssize_t stop, uint64_t seed, sieve
    ):
        """Write the hashes that pass a `Sieve`, from the tile at `start` to the one before `stop`.

        It ends early if `hashes` has no room for a tile. Returns the next row, and the number kept.
        """
        cdef uint64_t mask = sieve[0]
        cdef uint64_t limit = sieve[1]
        cdef Py_ssize_t count = 0
        cdef Tile tile
        start_tile(&tile, start, seed)
        with nogil:
            while tile.first < min(stop, self.size) and count + TILE <= hashes.shape[0]:
                self.hash_tile(&tile)
                if limit <= mask:
                    tile.present &= which_below(tile.hashes, mask, limit)
                count += copy_present(&hashes[count], &tile)
                tile.first += TILE
        return tile.first, count

    def lowest(self, uint64_t seed, uint64_t highest):
        """The hashes up to `highest`, and their values' places among those that are not null."""
        found = np.empty((2, self.size), np.uint64)
        cdef uint64_t[:, ::1] each = found
        cdef Py_ssize_t passed = 0  # Earlier tiles had so many values.
        cdef Py_ssize_t count = 0
        cdef Py_ssize_t i
        cdef uint64_t low
        cdef Tile tile
        start_tile(&tile, 0, seed)
        with nogil:
            while tile.first < self.size:
                self.hash_tile(&tile)
                low = tile.present
                if highest < UINT64_MAX:
                    low &= which_below(tile.hashes, UINT64_MAX, highest + 1)
                while low:
                    i = pop_lowest(&low)
                    each[0, count] = tile.hashes[i]
                    each[1, count] = passed + count_bits(tile.present & (1ULL << i) - 1)
                    count += 1
                passed += count_bits(tile.present)
                tile.first += TILE
        return found[0, :count], found[1, :count].view(np.int64)

    cdef void hash_tile(self, Tile* tile) noexcept nogil:
        cdef Py_ssize_t beyond_end = max(tile.first + TILE - self.size, 0)
        cdef uint64_t[2] room
        cdef Py_ssize_t i
        cdef Key key
        tile.present = UINT64_MAX >> beyond_end
        if self.bitmap.shape[0]:
            tile.present &= self.bitmap[tile.first // TILE]
        cdef uint64_t unusual = tile.present if beyond_end else tile.present & self.hash_usual(tile)
        while unusual:
            i = pop_lowest(&unusual)
            key = self.at(tile.first + i, room)
            tile.hashes[i] = hash_bytes(key.payload, key.length, tile.seeds[key.kind])

    cdef Key at(self, Py_ssize_t row, uint64_t* room) noexcept nogil:
        return Key(NULL_KIND, <const uint8_t*>room, 0)

    cdef void fetch(self, Py_ssize_t row) noexcept nogil:
        cdef uint64_t[2] room
        cdef Key key = self.at(row, room)
        prefetch(key.payload)
        prefetch(key.payload + key.length - 1)

    cdef uint64_t hash_usual(self, Tile* tile) noexcept nogil:
        return UINT64_MAX


cdef void start_tile(Tile* tile, Py_ssize_t first, uint64_t seed) noexcept nogil:
    cdef uint8_t kind
    memset(tile, 0, sizeof(Tile))
    tile.first = first
    for kind in range(KIND_COUNT):
        tile.seeds[kind] = kind_seed(seed, kind)


cdef inline Py_ssize_t copy_present(uint64_t* target, const Tile* tile) noexcept nogil:
    """Copy the hashes that have a bit, and return how many. `target` has room for a whole tile."""
    cdef uint64_t left = tile.present
    cdef Py_ssize_t count = 0
    cdef bint is_any_left
    if left == UINT64_MAX:
        memcpy(target, tile.hashes, 8 * TILE)
        return TILE
    while True:
        # A sieve seldom keeps more than four, so the processor foresees the end of this loop.
        for _ in range(4):
            is_any_left = left != 0
            target[count] = tile.hashes[pop_lowest(&left) % TILE]
            count += is_any_left
        if not left:
            return count


@cython.final
cdef class Mixed(InPlace):
    """Any `Keys`. A null among them is hashed as any other key is."""

    cdef KeyView keys

    def __init__(self, keys, valid):
        InPlace.__init__(self, keys.size, valid)
        self.keys = KeyView(keys)

    cdef Key at(self, Py_ssize_t row, uint64_t* room) noexcept nogil:
        return self.keys.at(row)

    cdef uint64_t hash_usual(self, Tile* tile) noexcept nogil:
        cdef Py_ssize_t i
        cdef Key key
        for i in range(TILE):
            key = self.keys.at(tile.first + i)
            tile.hashes[i] = hash_bytes(key.payload, key.length, tile.seeds[key.kind])
        return 0


cdef class FixedWidth(InPlace):
    """A contiguous NumPy array with the same number of bytes for each row."""

    def __init__(self, array, valid):
        InPlace.__init__(self, len(array), valid)
        self.array = aligned(array)
        self.data = self.array.reshape(-1).view(np.uint8)
        self.width = self.data.shape[0] // max(self.size, 1)

    cdef void fetch(self, Py_ssize_t row) noexcept nogil:
        prefetch(self.address(row))


@cython.final
cdef class Integers(FixedWidth):
    """Integers of any type but uint64, or times that are counted in ticks already."""

    cdef readonly uint8_t kind
    cdef bint is_signed

    def __init__(self, array, valid, uint8_t kind):
        FixedWidth.__init__(self, array, valid)
        self.kind = kind
        self.is_signed = array.dtype.kind == "i"

    cdef Key at(self, Py_ssize_t row, uint64_t* room) noexcept nogil:
        return word_key(self.kind, self.as_words(self.address(row), 1, room)[0], room)

    cdef uint64_t hash_usual(self, Tile* tile) noexcept nogil:
        cdef const uint64_t* words = self.as_words(self.rows_of(tile), TILE, tile.hashes)
        cdef uint64_t seed = tile.seeds[self.kind]
        cdef Py_ssize_t i
        for i in range(TILE):
            tile.hashes[i] = begin_word(words[i], seed)
        finish_words(tile.hashes)
        return 0

    cdef inline const uint64_t* as_words(
        self, const void* rows, int count, uint64_t* room
    ) noexcept nogil:
        """Some rows as int64. Narrower ones are copied into `room`."""
        cdef bint is_signed = self.is_signed
        cdef Py_ssize_t i
        if self.width == 8:
            return <const uint64_t*>rows
        if self.width == 4:
            for i in range(count):
                room[i] = <int64_t>(<int32_t*>rows)[i] if is_signed else (<uint32_t*>rows)[i]
        elif self.width == 2:
            for i in range(count):
                room[i] = <int64_t>(<int16_t*>rows)[i] if is_signed else (<uint16_t*>rows)[i]
        else:
            for i in range(count):
                room[i] = <int64_t>(<int8_t*>rows)[i] if is_signed else (<uint8_t*>rows)[i]
        return room


@cython.final
cdef class Unsigned(FixedWidth):
    """Integers of type uint64, of which the larger half have a kind of their own."""

    cdef Key at(self, Py_ssize_t row, uint64_t* room) noexcept nogil:
        return unsigned_key((<const uint64_t*>self.address(row))[0], room)

    cdef uint64_t hash_usual(self, Tile* tile) noexcept nogil:
        cdef const int64_t* words = <const int64_t*>self.rows_of(tile)
        cdef uint64_t small_seed = tile.seeds[INT]
        cdef uint64_t large_seed = tile.seeds[UINT]
        cdef Py_ssize_t i
        for i in range(TILE):
            tile.hashes[i] = begin_word(words[i], large_seed if words[i] < 0 else small_seed)
        finish_words(tile.hashes)
        return 0


@cython.final
cdef class Ticks(FixedWidth):
    """Times or durations as int64 counts of a unit, which is `scale` ticks."""

    cdef readonly uint8_t kind
    cdef readonly uint64_t scale

    def __init__(self, counts, valid, uint8_t kind, uint64_t scale):
        FixedWidth.__init__(self, counts, valid)
        self.kind = kind
        self.scale = scale

    cdef Key at(self, Py_ssize_t row, uint64_t* room) noexcept nogil:
        return ticks_key(self.kind, (<const int64_t*>self.address(row))[0], self.scale, room)

    cdef uint64_t hash_usual(self, Tile* tile) noexcept nogil:
        """The usual count is from `-near` to below `near`, so that its ticks fit a word."""
        cdef const uint64_t* counts = <const uint64_t*>self.rows_of(tile)
        cdef uint64_t scale = self.scale
        cdef uint64_t near = 1ULL << 63 - bit_length(scale)
        cdef uint64_t seed = tile.seeds[self.kind]
        cdef uint64_t[TILE] shifted
        cdef uint64_t all_bits = 0
        cdef Py_ssize_t i
        for i in range(TILE):
            tile.hashes[i] = begin_word(counts[i] * scale, seed)
            shifted[i] = counts[i] + near
            all_bits |= shifted[i]
        finish_words(tile.hashes)
        return 0 if all_bits < 2 * near else ~which_below(shifted, UINT64_MAX, 2 * near)


@cython.final
cdef class Floats(FixedWidth):
    """Floats of 32 or 64 bits. `valid` must mark each NaN as null."""

    cdef Key at(self, Py_ssize_t row, uint64_t* room) noexcept nogil:
        cdef const void* number = self.address(row)
        return float_key((<double*>number)[0] if self.width == 8 else (<float*>number)[0], room)

    cdef uint64_t hash_usual(self, Tile* tile) noexcept nogil:
        """The usual float is nearer to zero than 2^51.

        Only AVX-512 can convert a vector of floats to integers. But adding 1.5 * 2^52 to a usual
        float rounds it to a whole number, and leaves that in the low bits of the sum.
        """
        cdef const double* numbers = <const double*>self.rows_of(tile)
        cdef double[TILE] wide
        cdef double limit = 1ULL << 51
        cdef double rounder = 3 * limit
        cdef uint64_t whole_seed = tile.seeds[INT]
        cdef uint64_t other_seed = tile.seeds[FLOAT]
        cdef uint64_t word, is_whole
        cdef uint64_t any_large = 0
        cdef Py_ssize_t i
        if self.width == 4:
            for i in range(TILE):
                wide[i] = (<const float*>numbers)[i]
            numbers = wide
        for i in range(TILE):
            is_whole = numbers[i] + rounder - rounder == numbers[i]
            any_large |= <uint64_t>(fabs(numbers[i]) >= limit)
            word = bits_of(numbers[i] + rounder) - bits_of(rounder)
            word = word if is_whole else bits_of(numbers[i])
            tile.hashes[i] = begin_word(word, whole_seed if is_whole else other_seed)
        finish_words(tile.hashes)
        return ~which_below(<uint64_t*>numbers, INT64_MAX, bits_of(limit)) if any_large else 0


@cython.final
cdef class Decimals(FixedWidth):
    """Decimals as a row of words each. The first word must hold the whole coefficient."""

    cdef int places

    def __init__(self, words, valid, int places):
        FixedWidth.__init__(self, words, valid)
        self.places = places

    cdef Key at(self, Py_ssize_t row, uint64_t* room) noexcept nogil:
        return decimal_key((<const int64_t*>self.address(row))[0], self.places, room)

    cdef uint64_t hash_usual(self, Tile* tile) noexcept nogil:
        """The usual coefficient is a multiple of neither 10 nor `5**places`. Then it has no zero
        to drop, and no float equals the number, so the payload is the exponent and the coefficient.
        """
        cdef const uint64_t* words = <const uint64_t*>self.rows_of(tile)
        cdef Py_ssize_t stride = self.width // 8
        cdef uint64_t whole_seed = tile.seeds[INT]
        cdef Py_ssize_t i
        for i in range(TILE):
            tile.hashes[i] = words[i * stride]
        if not self.places:
            for i in range(TILE):
                tile.hashes[i] = begin_word(tile.hashes[i], whole_seed)
            finish_words(tile.hashes)
            return 0
        cdef uint64_t unusual = multiples(tile.hashes, 1, 1)
        unusual |= multiples(tile.hashes, 0, self.places)
        hash_words_after(-self.places, tile.hashes, tile.seeds[DECIMAL])
        return unusual


cdef inline uint64_t multiples(const uint64_t* numbers, int twos, int fives) noexcept nogil:
    """A bit for each int64 of a tile that is a multiple of `2**twos * 5**fives`. `twos` is 0 or 1.

    Modulo 2^64, a power of five has an inverse. A product with that takes each multiple to its
    quotient, and so takes every other number beyond the greatest quotient.
    """
    cdef uint64_t inverse = 1
    cdef uint64_t greatest = INT64_MAX
    cdef uint64_t[TILE] shifted
    cdef Py_ssize_t i
    for _ in range(fives):
        inverse *= 0xCCCCCCCCCCCCCCCDULL
        greatest //= 5
    for i in range(TILE):
        shifted[i] = numbers[i] * inverse + greatest | (numbers[i] & twos) << 63
    return which_below(shifted, UINT64_MAX, 2 * greatest + 1)
