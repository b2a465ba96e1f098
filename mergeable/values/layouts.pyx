"""The ways in which a column's values lie in memory, and how each is hashed without a copy.

A row's hash is always that of the `Key` which `at` gives. For speed, each layout also has
`hash_usual`, which hashes a tile of 64 rows in loops that the compiler can vectorise. It may pass
over unusual rows, such as a timestamp in the year 9999, and `hash_tile` then asks `at` for them.
The layouts of strings are in strings.pyx.

A NaN or a NaT is a null that no bitmap marks. A column is screened for them a tile at a time, when
the tile is first wanted, so that a pass which hashes it reads the memory only once.

This module is compiled for each instruction set.
"""

cimport cython
from libc.math cimport INFINITY, fabs
from libc.stdint cimport (
    INT64_MAX, UINT64_MAX, int8_t, int16_t, int32_t, int64_t, uint8_t, uint16_t, uint32_t, uint64_t
)
from libc.string cimport memcpy, memset

from mergeable.core.lanes cimport TILE, pop_lowest, which_below, which_bytes
from mergeable.core.machine cimport bit_length, bits_of, count_bits, load32, load64, prefetch
from mergeable.core.memory cimport allocate_zeros, release
from mergeable.hashing.tiles cimport copy_chosen, hash_words, word_secret
from mergeable.hashing.xxh3 cimport hash_bytes
from mergeable.values.decimals cimport Places, hash_decimals, places_of
from mergeable.values.keyview cimport FLOAT, INT, NULL_KIND, UINT, Key, KeyView
from mergeable.values.recent cimport FAIR_MISSES, Recent, note_misses, repeats, start_recent
from mergeable.values.rules cimport (
    decimal_key, float_key, ticks_key, unsigned_key, wide_decimal_key, word_key
)
from mergeable.values.tokens cimport Token, label
from mergeable.values.wide cimport Wide, fits_one_word

import numpy as np


@cython.final
cdef class RepeatFilter:
    """Owns a `Recent`, which serves one pass over one column."""

    cdef Recent* recent

    def __cinit__(self, Py_ssize_t rows):
        self.recent = <Recent*>allocate_zeros(sizeof(Recent))
        start_recent(self.recent, rows)

    def __dealloc__(self):
        release(self.recent)


cdef class InPlace:
    """A column of one layout. `valid` has a word of bits for each tile, padded with zeros."""

    def __init__(self, Py_ssize_t size, valid):
        self.size = size
        self.bitmap = valid
        self.screened = size

    @property
    def valid(self):
        """The bitmap, with every null marked. It is empty if there is none."""
        return np.asarray(self.bitmap) if self.count_nulls() else np.empty(0, np.uint64)

    @property
    def is_screened(self):
        """Whether the nulls can be counted without reading the values."""
        return self.screened >= self.size

    def count_nulls(self):
        cdef Py_ssize_t nulls = self.size
        cdef Py_ssize_t i
        if not self.bitmap.shape[0]:
            return 0
        if self.screened < self.size:
            with nogil:
                self.screen(self.size - 1)
        for i in range(self.bitmap.shape[0]):
            nulls -= count_bits(self.bitmap[i])
        return nulls

    def hashes(self, seed):
        """The hash of each value that is not null."""
        hashes = np.empty(self.size + TILE, np.uint64)
        _, count = self.sift_into(hashes, 0, self.size, seed, (0, 1), None)
        return hashes[:count]

    def sift_into(
        self,
        uint64_t[::1] hashes,
        Py_ssize_t start,
        Py_ssize_t stop,
        uint64_t seed,
        sieve,
        RepeatFilter cache,
    ):
        """Write the hashes that pass a `Sieve`, from the tile at `start` to the one before `stop`.

        It ends early if `hashes` has no room for a tile. Returns the next row, and the number kept.
        With a `cache`, it may leave out a value that has come before.
        """
        cdef uint64_t mask = sieve[0]
        cdef uint64_t limit = sieve[1]
        cdef Recent* recent = NULL if cache is None else cache.recent
        cdef Py_ssize_t count = 0
        cdef Tile tile
        start_tile(&tile, seed)
        tile.first = start
        with nogil:
            while tile.first < min(stop, self.size) and count + TILE <= hashes.shape[0]:
                if recent and recent.credit > 0 and tile.first + TILE <= self.size:
                    hash_unless_recent(self, &tile, recent)
                else:
                    self.hash_tile(&tile)
                if limit <= mask:
                    tile.present &= which_below(tile.hashes, mask, limit)
                count += copy_chosen(&hashes[count], tile.hashes, tile.present)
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
        start_tile(&tile, seed)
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
        tile.present = self.present_rows(tile.first)
        if tile.first + TILE <= self.size:
            hash_each(self, tile, tile.present & self.hash_usual(tile))
        else:
            hash_each(self, tile, tile.present)

    cdef void screen(self, Py_ssize_t row) noexcept nogil:
        pass

    cdef Key at(self, Py_ssize_t row, uint64_t* room) noexcept nogil:
        return Key(NULL_KIND, <const uint8_t*>room, 0)

    cdef void fetch(self, Py_ssize_t row) noexcept nogil:
        cdef uint64_t[ROOM] room
        cdef Key key = self.at(row, room)
        prefetch(key.payload)
        prefetch(key.payload + key.length - 1)

    cdef uint64_t hash_usual(self, Tile* tile) noexcept nogil:
        return UINT64_MAX

    cdef uint64_t find_repeats(self, const Tile* tile, Recent* recent) noexcept nogil:
        return 0

    cdef uint64_t find_tokens(
        self, const Tile* tile, Token* tokens, uint64_t* long_rows
    ) noexcept nogil:
        return 0


cdef inline void hash_each(InPlace values, Tile* tile, uint64_t rows) noexcept nogil:
    """Hash some rows of a tile, one at a time."""
    cdef uint64_t[ROOM] room
    cdef Py_ssize_t i
    cdef Key key
    while rows:
        i = pop_lowest(&rows)
        key = values.at(tile.first + i, room)
        tile.hashes[i] = hash_bytes(key.payload, key.length, tile.seeds[key.kind])


cdef inline void hash_unless_recent(InPlace values, Tile* tile, Recent* recent) noexcept nogil:
    """As `hash_tile` for a full tile, but the rows that a cache knows count as not present."""
    tile.present = values.present_rows(tile.first)
    tile.present &= ~values.find_repeats(tile, recent)
    note_misses(recent, tile.present)
    if count_bits(tile.present) <= FAIR_MISSES:
        hash_each(values, tile, tile.present)
    else:
        hash_each(values, tile, tile.present & values.hash_usual(tile))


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

    def with_sentinels(self):
        """Take each NaN among floats, or each NaT among int64, as a null too. Returns this."""
        if self.bitmap.shape[0]:
            self.own_bitmap = np.array(self.bitmap)
        else:
            self.own_bitmap = np.full((self.size + TILE - 1) // TILE, UINT64_MAX, np.uint64)
            if self.size % TILE:
                self.own_bitmap[self.size // TILE] >>= TILE - self.size % TILE
        self.bitmap = self.own_bitmap
        self.screened = 0
        return self

    cdef void screen(self, Py_ssize_t row) noexcept nogil:
        cdef Py_ssize_t first = self.screened
        cdef uint64_t[TILE] last_rows
        cdef const void* rows
        while first <= row:
            rows = self.rows_from(first)
            if first + TILE > self.size:
                memset(last_rows, 0, sizeof(last_rows))
                rows = memcpy(last_rows, rows, (self.size - first) * self.width)
            self.own_bitmap[first // TILE] &= self.find_values(rows)
            first += TILE
        self.screened = first

    cdef uint64_t find_values(self, const void* rows) noexcept nogil:
        """NaT is the lowest int64, which has only the sign bit."""
        cdef uint64_t[TILE] flipped
        cdef uint64_t all_bits = 0
        cdef Py_ssize_t i
        for i in range(TILE):
            all_bits |= (<const uint64_t*>rows)[i]
        if not all_bits >> 63:
            return UINT64_MAX
        for i in range(TILE):
            flipped[i] = (<const uint64_t*>rows)[i] ^ 1ULL << 63
        return ~which_below(flipped, UINT64_MAX, 1)

    cdef void fetch(self, Py_ssize_t row) noexcept nogil:
        prefetch(self.address(row))

    cdef uint64_t find_repeats(self, const Tile* tile, Recent* recent) noexcept nogil:
        """A row's own bytes serve as its token."""
        cdef const uint8_t* rows = <const uint8_t*>self.rows_from(tile.first)
        cdef Py_ssize_t width = self.width
        cdef Token[TILE] tokens
        cdef Py_ssize_t i
        if width >= 16:
            return repeats(recent, <const Token*>rows, tile.present) if width == 16 else 0
        if width == 8:
            for i in range(TILE):
                tokens[i] = Token(load64(rows + 8 * i), 0)
        elif width == 4:
            for i in range(TILE):
                tokens[i] = Token(load32(rows + 4 * i), 0)
        else:
            for i in range(TILE):
                tokens[i] = Token(rows[width * i], rows[width * i + width - 1])
        return repeats(recent, tokens, tile.present)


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
        cdef const uint64_t* words = self.as_words(self.rows_from(tile.first), TILE, tile.hashes)
        hash_words(words, word_secret(tile.seeds[self.kind]), tile.hashes)
        return 0

    cdef uint64_t find_tokens(
        self, const Tile* tile, Token* tokens, uint64_t* long_rows
    ) noexcept nogil:
        cdef uint64_t[TILE] room
        word_tokens(self.kind, self.as_words(self.rows_from(tile.first), TILE, room), tokens)
        return UINT64_MAX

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


cdef inline void word_tokens(uint8_t kind, const uint64_t* words, Token* tokens) noexcept nogil:
    cdef Py_ssize_t i
    for i in range(TILE):
        tokens[i] = Token(words[i], label(kind, 8))


@cython.final
cdef class Unsigned(FixedWidth):
    """Integers of type uint64, of which the larger half have a kind of their own."""

    cdef Key at(self, Py_ssize_t row, uint64_t* room) noexcept nogil:
        return unsigned_key((<const uint64_t*>self.address(row))[0], room)

    cdef uint64_t hash_usual(self, Tile* tile) noexcept nogil:
        cdef const int64_t* words = <const int64_t*>self.rows_from(tile.first)
        cdef uint64_t if_small = word_secret(tile.seeds[INT])
        cdef uint64_t if_large = word_secret(tile.seeds[UINT])
        cdef Py_ssize_t i
        for i in range(TILE):
            tile.hashes[i] = words[i] ^ (if_large if words[i] < 0 else if_small)
        hash_words(tile.hashes, 0, tile.hashes)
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
        cdef uint64_t far = self.as_ticks(tile, tile.hashes)
        hash_words(tile.hashes, word_secret(tile.seeds[self.kind]), tile.hashes)
        return far

    cdef uint64_t find_tokens(
        self, const Tile* tile, Token* tokens, uint64_t* long_rows
    ) noexcept nogil:
        cdef uint64_t[TILE] ticks
        cdef uint64_t far = self.as_ticks(tile, ticks)
        word_tokens(self.kind, ticks, tokens)
        return ~far

    cdef inline uint64_t as_ticks(self, const Tile* tile, uint64_t* ticks) noexcept nogil:
        """Write the ticks of a full tile, and return the rows whose ticks may not fit a word.

        They fit if the count is from `-near` to below `near`.
        """
        cdef const uint64_t* counts = <const uint64_t*>self.rows_from(tile.first)
        cdef uint64_t scale = self.scale
        cdef uint64_t near = 1ULL << 63 - bit_length(scale)
        cdef uint64_t[TILE] shifted
        cdef uint64_t all_bits = 0
        cdef Py_ssize_t i
        for i in range(TILE):
            ticks[i] = counts[i] * scale
            all_bits |= counts[i] + near
        if all_bits < 2 * near:
            return 0
        for i in range(TILE):
            shifted[i] = counts[i] + near
        return ~which_below(shifted, UINT64_MAX, 2 * near)


@cython.final
cdef class Floats(FixedWidth):
    """Floats of 32 or 64 bits. The usual one is nearer to zero than 2^51."""

    def __init__(self, array, valid):
        FixedWidth.__init__(self, array, valid)
        self.with_sentinels()

    cdef uint64_t find_values(self, const void* rows) noexcept nogil:
        if self.width == 8:
            return which_below(<const uint64_t*>rows, INT64_MAX, bits_of(INFINITY) + 1)
        cdef uint8_t[TILE] is_number
        cdef Py_ssize_t i
        for i in range(TILE):
            is_number[i] = (<const float*>rows)[i] == (<const float*>rows)[i]
        return which_bytes(is_number, 1, 1)

    cdef Key at(self, Py_ssize_t row, uint64_t* room) noexcept nogil:
        cdef const void* number = self.address(row)
        return float_key((<double*>number)[0] if self.width == 8 else (<float*>number)[0], room)

    cdef uint64_t hash_usual(self, Tile* tile) noexcept nogil:
        cdef double[TILE] room
        cdef const double* numbers = self.as_doubles(tile.first, room)
        cdef uint64_t if_whole = word_secret(tile.seeds[INT])
        cdef uint64_t if_other = word_secret(tile.seeds[FLOAT])
        cdef uint64_t any_large = 0
        cdef uint64_t whole, other
        cdef Py_ssize_t i
        for i in range(TILE):
            whole = rounded(numbers[i]) ^ if_whole
            other = bits_of(numbers[i]) ^ if_other
            tile.hashes[i] = whole if is_whole(numbers[i]) else other
            any_large |= -<uint64_t>(fabs(numbers[i]) >= usual_limit())
        hash_words(tile.hashes, 0, tile.hashes)
        return ~usual_floats(numbers) if any_large else 0

    cdef uint64_t find_tokens(
        self, const Tile* tile, Token* tokens, uint64_t* long_rows
    ) noexcept nogil:
        cdef double[TILE] room
        cdef const double* numbers = self.as_doubles(tile.first, room)
        cdef uint64_t whole, other
        cdef Py_ssize_t i
        for i in range(TILE):
            whole = rounded(numbers[i])
            other = bits_of(numbers[i])
            tokens[i].head = whole if is_whole(numbers[i]) else other
            tokens[i].tail = label(INT, 8) if is_whole(numbers[i]) else label(FLOAT, 8)
        return usual_floats(numbers)

    cdef inline const double* as_doubles(self, Py_ssize_t first, double* room) noexcept nogil:
        """A full tile's rows. Narrower ones are copied into `room`."""
        cdef const void* rows = self.rows_from(first)
        cdef Py_ssize_t i
        if self.width == 8:
            return <const double*>rows
        for i in range(TILE):
            room[i] = (<const float*>rows)[i]
        return room


# Only AVX-512 can convert a vector of floats to integers. But adding 1.5 * 2^52 to a usual float
# rounds it to a whole number, and leaves that in the low bits of the sum.


cdef inline double usual_limit() noexcept nogil:
    return 1ULL << 51


cdef inline uint64_t usual_floats(const double* tile) noexcept nogil:
    return which_below(<const uint64_t*>tile, INT64_MAX, bits_of(usual_limit()))


cdef inline uint64_t rounded(double usual) noexcept nogil:
    return bits_of(usual + 3 * usual_limit()) - bits_of(3 * usual_limit())


cdef inline bint is_whole(double usual) noexcept nogil:
    return usual + 3 * usual_limit() - 3 * usual_limit() == usual


@cython.final
cdef class Decimals(FixedWidth):
    """Decimals as a row of words each. Of four words, the first must hold the coefficient."""

    cdef Places places

    def __init__(self, words, valid, int places):
        FixedWidth.__init__(self, words, valid)
        self.places = places_of(places)

    cdef Key at(self, Py_ssize_t row, uint64_t* room) noexcept nogil:
        cdef const uint64_t* words = <const uint64_t*>self.address(row)
        if self.width == 8 or fits_one_word(Wide(words[0], words[1])):
            return decimal_key(words[0], self.places.count, room)
        return wide_decimal_key(Wide(words[0], words[1]), self.places.count, room)

    cdef uint64_t hash_usual(self, Tile* tile) noexcept nogil:
        """The usual coefficient fits one word."""
        cdef const uint64_t* words = <const uint64_t*>self.rows_from(tile.first)
        cdef uint64_t[TILE] coefficients, excess
        cdef uint64_t any_excess = 0
        cdef Py_ssize_t i
        if self.width == 16:
            for i in range(TILE):
                coefficients[i] = words[2 * i]
                excess[i] = words[2 * i + 1] + (words[2 * i] >> 63)
                any_excess |= excess[i]
        else:
            for i in range(TILE):
                coefficients[i] = words[i * (self.width // 8)]
        cdef uint64_t wide = ~which_below(excess, UINT64_MAX, 1) if any_excess else 0
        return wide | hash_decimals(
            coefficients, tile.present & ~wide, &self.places, tile.seeds, tile.hashes
        )
