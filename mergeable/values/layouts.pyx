"""The ways in which a column's values lie in memory, and how each is hashed without a copy.

A row's hash is always that of the `Key` which `at` gives. For speed, each layout also has
`hash_usual`, which hashes a tile of 64 rows in a loop that the compiler can vectorise. It may pass
over unusual rows, such as a timestamp in the year 9999, and `hash_tile` then asks `at` for them.

This module is compiled for each instruction set.
"""

cimport cython
from libc.math cimport fabs
from libc.stdint cimport (
    INT64_MAX, UINT32_MAX, UINT64_MAX, int8_t, int16_t, int32_t, int64_t, uint8_t, uint16_t,
    uint32_t, uint64_t
)
from libc.string cimport memcpy, memset

from mergeable.core.lanes cimport TILE, pop_lowest, which_below, which_bytes
from mergeable.core.machine cimport (
    bit_length, bits_of, copy_bytes, count_bits, prefetch, trailing_zeros
)
from mergeable.core.memory cimport allocate, release
from mergeable.hashing.xxh3 cimport (
    Spans, begin_word, finish_words, hash_bytes, hash_spans, hash_words_after
)
from mergeable.values.key cimport (
    DECIMAL, FLOAT, INT, KIND_COUNT, NULL_KIND, UINT, Key, KeyView, decimal_key, float_key,
    kind_seed, ticks_key, unsigned_key, word_key
)

import numpy as np


cdef enum:
    FAR_AHEAD = 4096  # A tile prefetches the one that lies so many bytes further on.
    CACHE_LINE = 64


cdef class InPlace:
    """A column of one layout. `valid` is a word of bits for each tile, or empty without nulls."""

    def __init__(self, Py_ssize_t size, valid):
        self.size = size
        self.bitmap = valid

    @property
    def valid(self):
        return self.bitmap.base

    def count_nulls(self):
        cdef Py_ssize_t nulls = self.size if self.bitmap.shape[0] else 0
        cdef Py_ssize_t tile
        for tile in range(self.bitmap.shape[0]):
            nulls -= count_bits(self.bitmap[tile])
        return nulls

    def hashes(self, uint64_t seed):
        """The hash of each value that is not null."""
        array = np.empty(self.size + 1, np.uint64)
        cdef uint64_t[::1] hashes = array
        cdef Py_ssize_t count = self.size
        with nogil:
            if self.bitmap.shape[0]:
                count = self.sift(0, self.size, seed, Sieve(0, 1), &hashes[0])
            else:
                self.hash_rows(0, self.size, seed, &hashes[0])
        return array[:count]

    def sift_into(
        self, uint64_t[::1] hashes, Py_ssize_t start, Py_ssize_t stop, uint64_t seed, sieve
    ):
        """Returns the row where it stopped, early if `hashes` filled up, and how many it kept."""
        cdef Sieve test = Sieve(sieve.mask, sieve.limit)
        cdef Py_ssize_t count = 0
        cdef Py_ssize_t end
        with nogil:
            while start < stop:
                end = min(stop, start + 64 * TILE)
                if count + end - start >= hashes.shape[0]:
                    break
                count += self.sift(start, end, seed, test, &hashes[count])
                start = end
        return start, count

    cdef void hash_rows(
        self, Py_ssize_t start, Py_ssize_t stop, uint64_t seed, uint64_t* hashes
    ) noexcept nogil:
        cdef uint64_t[KIND_COUNT] seeds
        fill_seeds(seeds, seed)
        while start < stop:
            hash_tile(self, start, stop, seeds, hashes)
            start += TILE
            hashes += TILE

    cdef Py_ssize_t sift(
        self, Py_ssize_t start, Py_ssize_t stop, uint64_t seed, Sieve sieve, uint64_t* hashes
    ) noexcept nogil:
        cdef uint64_t[KIND_COUNT] seeds
        cdef uint64_t[TILE] tile
        cdef uint64_t kept
        cdef Py_ssize_t count = 0
        fill_seeds(seeds, seed)
        memset(tile, 0, sizeof(tile))
        while start < stop:
            kept = hash_tile(self, start, stop, seeds, tile)
            if sieve.mask or not sieve.limit:
                kept &= which_below(tile, sieve.mask, sieve.limit)
            count += copy_kept(hashes + count, tile, kept)
            start += TILE
        return count

    cdef Key at(self, Py_ssize_t row, uint64_t* room) noexcept nogil:
        return Key(NULL_KIND, <const uint8_t*>room, 0)

    cdef void fetch(self, Py_ssize_t row) noexcept nogil:
        pass

    cdef uint64_t hash_usual(
        self, Py_ssize_t first, const uint64_t* seeds, uint64_t* hashes
    ) noexcept nogil:
        return UINT64_MAX


cdef inline void fill_seeds(uint64_t* seeds, uint64_t seed) noexcept nogil:
    cdef int kind
    for kind in range(KIND_COUNT):
        seeds[kind] = kind_seed(seed, kind)


cdef uint64_t hash_tile(
    InPlace values, Py_ssize_t first, Py_ssize_t stop, const uint64_t* seeds, uint64_t* hashes
) noexcept nogil:
    """Hash a tile, or as much of it as lies before `stop`. Returns a bit for each value."""
    cdef uint64_t present = values.present(first) & UINT64_MAX >> max(first + TILE - stop, 0)
    cdef uint64_t unusual = present
    cdef uint64_t[2] room
    cdef Py_ssize_t i
    cdef Key key
    if first + TILE <= stop:
        unusual &= values.hash_usual(first, seeds, hashes)
    while unusual:
        i = pop_lowest(&unusual)
        key = values.at(first + i, room)
        hashes[i] = hash_bytes(key.payload, key.length, seeds[key.kind])
    return present


cdef inline Py_ssize_t copy_kept(
    uint64_t* target, const uint64_t* tile, uint64_t kept
) noexcept nogil:
    """Copy the words that have a bit in `kept`, and return how many. It may write one more."""
    cdef Py_ssize_t count = 0
    cdef bint is_kept
    if kept == UINT64_MAX:
        memcpy(target, tile, 8 * TILE)
        return TILE
    while True:
        # A sieve seldom keeps more than four, so the processor foresees the end of this loop.
        for _ in range(4):
            is_kept = kept != 0
            target[count] = tile[pop_lowest(&kept) % TILE]
            count += is_kept
        if not kept:
            return count


cdef class FixedWidth(InPlace):
    """A contiguous NumPy array with the same number of bytes for each row."""

    cdef readonly object array
    cdef const uint8_t[::1] data  # These are the array's bytes.
    cdef Py_ssize_t width

    def __init__(self, array, valid):
        InPlace.__init__(self, len(array), valid)
        self.array = aligned(array)
        self.data = self.array.reshape(-1).view(np.uint8)
        self.width = self.data.shape[0] // max(self.size, 1)

    cdef inline const void* address(self, Py_ssize_t row) noexcept nogil:
        return &self.data[row * self.width]

    cdef inline const void* tile_at(self, Py_ssize_t first) noexcept nogil:
        """The address of a tile. This also prefetches a later one."""
        cdef const uint8_t* tile = &self.data[first * self.width]
        cdef Py_ssize_t line
        for line in range(TILE // CACHE_LINE * self.width):
            prefetch(tile + FAR_AHEAD + CACHE_LINE * line)
        return tile


cdef object aligned(array):
    return array if array.flags.aligned else array.copy()


cdef const uint8_t* address_of(buffer) except NULL:
    """Where a buffer's bytes start, for as long as it lives. It may be empty, or None."""
    cdef const uint8_t[::1] data = np.frombuffer(b"" if buffer is None else buffer, np.uint8)
    return &data[0] if data.shape[0] else <const uint8_t*>b""


@cython.final
cdef class Integers(FixedWidth):
    """Integers of any type but uint64, whose payload is the int64. Dates lie so too."""

    cdef readonly uint8_t kind
    cdef bint is_signed

    def __init__(self, array, valid, uint8_t kind):
        FixedWidth.__init__(self, array, valid)
        self.kind = kind
        self.is_signed = array.dtype.kind == "i"
        self.hashes_are_unique = True  # The hash of one word can be undone.

    cdef Key at(self, Py_ssize_t row, uint64_t* room) noexcept nogil:
        self.widen(self.address(row), 1, room)
        return word_key(self.kind, room[0], room)

    cdef uint64_t hash_usual(
        self, Py_ssize_t first, const uint64_t* seeds, uint64_t* hashes
    ) noexcept nogil:
        cdef const void* tile = self.tile_at(first)
        cdef uint64_t seed = seeds[self.kind]
        cdef Py_ssize_t i
        if self.width < 8:
            self.widen(tile, TILE, hashes)
            tile = hashes
        for i in range(TILE):
            hashes[i] = begin_word((<const uint64_t*>tile)[i], seed)
        finish_words(hashes)
        return 0

    cdef inline void widen(self, const void* source, int count, uint64_t* words) noexcept nogil:
        cdef Py_ssize_t i
        cdef Py_ssize_t width = self.width
        cdef bint is_signed = self.is_signed
        if width == 8:
            memcpy(words, source, 8 * count)
        elif width == 4:
            for i in range(count):
                words[i] = <int64_t>(<int32_t*>source)[i] if is_signed else (<uint32_t*>source)[i]
        elif width == 2:
            for i in range(count):
                words[i] = <int64_t>(<int16_t*>source)[i] if is_signed else (<uint16_t*>source)[i]
        else:
            for i in range(count):
                words[i] = <int64_t>(<int8_t*>source)[i] if is_signed else (<uint8_t*>source)[i]


@cython.final
cdef class Unsigned(FixedWidth):
    """Integers of type uint64, of which the larger half have a kind of their own."""

    cdef Key at(self, Py_ssize_t row, uint64_t* room) noexcept nogil:
        return unsigned_key((<const uint64_t*>self.address(row))[0], room)

    cdef uint64_t hash_usual(
        self, Py_ssize_t first, const uint64_t* seeds, uint64_t* hashes
    ) noexcept nogil:
        cdef const int64_t* words = <const int64_t*>self.tile_at(first)
        cdef uint64_t small_seed = seeds[INT]
        cdef uint64_t large_seed = seeds[UINT]
        cdef Py_ssize_t i
        for i in range(TILE):
            hashes[i] = begin_word(words[i], large_seed if words[i] < 0 else small_seed)
        finish_words(hashes)
        return 0


@cython.final
cdef class Ticks(FixedWidth):
    """Times or durations as int64 counts of a unit, which is `scale` nanoseconds."""

    cdef uint8_t kind
    cdef uint64_t scale

    def __init__(self, counts, valid, uint8_t kind, uint64_t scale):
        FixedWidth.__init__(self, counts, valid)
        self.kind = kind
        self.scale = scale

    cdef Key at(self, Py_ssize_t row, uint64_t* room) noexcept nogil:
        return ticks_key(self.kind, (<const int64_t*>self.address(row))[0], self.scale, room)

    cdef uint64_t hash_usual(
        self, Py_ssize_t first, const uint64_t* seeds, uint64_t* hashes
    ) noexcept nogil:
        """The usual count is from `-near` to below `near`, so that its nanoseconds fit a word."""
        cdef const uint64_t* counts = <const uint64_t*>self.tile_at(first)
        cdef uint64_t scale = self.scale
        cdef uint64_t near = 1ULL << 63 - bit_length(scale)
        cdef uint64_t seed = seeds[self.kind]
        cdef uint64_t[TILE] shifted
        cdef uint64_t all_bits = 0
        cdef Py_ssize_t i
        for i in range(TILE):
            hashes[i] = begin_word(counts[i] * scale, seed)
            shifted[i] = counts[i] + near
            all_bits |= shifted[i]
        finish_words(hashes)
        return 0 if all_bits < 2 * near else ~which_below(shifted, UINT64_MAX, 2 * near)


@cython.final
cdef class Floats(FixedWidth):
    """Floats of 32 or 64 bits. `valid` must mark each NaN as null."""

    cdef Key at(self, Py_ssize_t row, uint64_t* room) noexcept nogil:
        cdef const void* number = self.address(row)
        return float_key((<double*>number)[0] if self.width == 8 else (<float*>number)[0], room)

    cdef uint64_t hash_usual(
        self, Py_ssize_t first, const uint64_t* seeds, uint64_t* hashes
    ) noexcept nogil:
        """The usual float is nearer to zero than 2^51.

        Only AVX-512 can convert a vector of floats to integers. But adding 1.5 * 2^52 to a usual
        float rounds it to a whole number, and leaves that in the low bits of the sum.
        """
        cdef const void* tile = self.tile_at(first)
        cdef const double* numbers = <const double*>tile
        cdef double[TILE] wide
        cdef double limit = 1ULL << 51
        cdef double rounder = 3 * limit
        cdef uint64_t whole_seed = seeds[INT]
        cdef uint64_t other_seed = seeds[FLOAT]
        cdef uint64_t word
        cdef uint64_t is_whole
        cdef uint64_t any_large = 0
        cdef Py_ssize_t i
        if self.width == 4:
            for i in range(TILE):
                wide[i] = (<const float*>tile)[i]
            numbers = wide
        for i in range(TILE):
            is_whole = numbers[i] + rounder - rounder == numbers[i]
            word = bits_of(numbers[i] + rounder) - bits_of(rounder)
            word = word if is_whole else bits_of(numbers[i])
            hashes[i] = begin_word(word, whole_seed if is_whole else other_seed)
            any_large |= <uint64_t>(fabs(numbers[i]) >= limit)
        finish_words(hashes)
        if not any_large:
            return 0
        return ~which_below(<const uint64_t*>numbers, UINT64_MAX >> 1, bits_of(limit))


cdef struct Divisor:
    uint64_t inverse  # The product of this and the divisor is 1, modulo 2^64.
    uint64_t most  # This is the greatest quotient of an int64.


cdef Divisor power_of_five(int exponent) noexcept nogil:
    cdef Divisor divisor = Divisor(1, INT64_MAX)
    for _ in range(exponent):
        divisor.inverse *= 0xCCCCCCCCCCCCCCCDULL
        divisor.most //= 5
    return divisor


cdef inline uint64_t multiples(const uint64_t* tile, Divisor divisor, bint of_two) noexcept nogil:
    """A bit for each int64 that is a multiple of a divisor, and also of two if that is asked.

    The inverse takes a multiple to its quotient, and so takes any other number beyond them all.
    """
    cdef uint64_t[TILE] quotients
    cdef Py_ssize_t i
    for i in range(TILE):
        quotients[i] = tile[i] * divisor.inverse + divisor.most | (tile[i] & of_two) << 63
    return which_below(quotients, UINT64_MAX, 2 * divisor.most + 1)


@cython.final
cdef class Decimals(FixedWidth):
    """Decimals as a row of words each. The first word must hold the whole coefficient."""

    cdef int places
    cdef Divisor fives  # This is `5**places`.

    def __init__(self, words, valid, int places):
        FixedWidth.__init__(self, words, valid)
        self.places = places
        self.fives = power_of_five(places)

    cdef Key at(self, Py_ssize_t row, uint64_t* room) noexcept nogil:
        return decimal_key((<const int64_t*>self.address(row))[0], self.places, room)

    cdef uint64_t hash_usual(
        self, Py_ssize_t first, const uint64_t* seeds, uint64_t* hashes
    ) noexcept nogil:
        """The usual coefficient is a multiple of neither 10 nor `5**places`. Then it has no zero
        to drop, and no float equals the number, so the payload is the exponent and the coefficient.
        """
        cdef const uint64_t* words = <const uint64_t*>self.tile_at(first)
        cdef Py_ssize_t stride = self.width // 8
        cdef uint64_t seed = seeds[INT]
        cdef uint64_t unusual
        cdef Py_ssize_t i
        for i in range(TILE):
            hashes[i] = words[i * stride]
        if not self.places:
            for i in range(TILE):
                hashes[i] = begin_word(hashes[i], seed)
            finish_words(hashes)
            return 0
        unusual = multiples(hashes, power_of_five(1), True) | multiples(hashes, self.fives, False)
        hash_words_after(-self.places, hashes, seeds[DECIMAL])
        return unusual


@cython.final
cdef class Strings(InPlace):
    """Text or bytes end to end, with an int32 or int64 offset at each edge."""

    cdef readonly uint8_t kind
    cdef readonly object offsets
    cdef readonly object data

    # These point into the two arrays. Of the two kinds of offsets, one is empty.
    cdef const uint8_t* base
    cdef const int32_t[::1] narrow
    cdef const int64_t[::1] wide

    def __init__(self, offsets, data, valid, uint8_t kind):
        InPlace.__init__(self, len(offsets) - 1, valid)
        self.kind = kind
        self.offsets = aligned(offsets)
        self.data = data
        self.base = address_of(data)
        if offsets.itemsize == 8:
            self.wide = self.offsets
        else:
            self.narrow = self.offsets

    cdef inline const uint8_t* start_of(self, Py_ssize_t row) noexcept nogil:
        return self.base + (self.wide[row] if self.wide.shape[0] else self.narrow[row])

    cdef Key at(self, Py_ssize_t row, uint64_t* room) noexcept nogil:
        return Key(self.kind, self.start_of(row), self.start_of(row + 1) - self.start_of(row))

    cdef void fetch(self, Py_ssize_t row) noexcept nogil:
        prefetch(self.start_of(row))
        prefetch(self.start_of(row + 1) - 1)

    cdef uint64_t hash_usual(
        self, Py_ssize_t first, const uint64_t* seeds, uint64_t* hashes
    ) noexcept nogil:
        cdef Spans spans
        if self.wide.shape[0]:
            find_spans(&spans, self.base, &self.wide[first])
        else:
            find_spans(&spans, self.base, &self.narrow[first])
        return hash_spans(&spans, self.present(first), seeds[self.kind], hashes)


ctypedef fused Offset:
    int32_t
    int64_t


cdef inline void find_spans(
    Spans* spans, const uint8_t* data, const Offset* offsets
) noexcept nogil:
    cdef Offset length
    cdef Py_ssize_t i
    for i in range(TILE):
        spans.starts[i] = data + offsets[i]
    for i in range(TILE):
        length = offsets[i + 1] - offsets[i]
        spans.lengths[i] = length if length < 255 else 255


cdef enum:
    MOST_INLINE = 12  # A view holds a string of so many bytes itself, in place of its last fields.


cdef struct View:
    uint32_t length
    uint32_t prefix  # These are the string's first four bytes.
    uint32_t buffer
    uint32_t offset


@cython.final
cdef class Views(FixedWidth):
    """Arrow's string views, which point into several buffers. A null's view may hold anything."""

    cdef uint8_t kind
    cdef list owners  # These keep the buffers alive.
    cdef const uint8_t** buffers

    def __init__(self, views, valid, uint8_t kind, list buffers):
        FixedWidth.__init__(self, views, valid)
        cdef Py_ssize_t i
        self.kind = kind
        self.owners = buffers
        self.buffers = <const uint8_t**>allocate(len(buffers) * sizeof(void*))
        for i in range(len(buffers)):
            self.buffers[i] = address_of(buffers[i])

    def __dealloc__(self):
        release(self.buffers)

    def end_to_end(self):
        """A copy of the strings as int64 offsets and data, in which a null is empty."""
        offset_array = np.empty(self.size + 1, np.int64)
        cdef int64_t[::1] offsets = offset_array
        cdef int64_t end = 0
        cdef Py_ssize_t row
        with nogil:
            for row in range(self.size):
                offsets[row] = end
                end += (<const View*>self.address(row)).length if self.has(row) else 0
            offsets[self.size] = end
        data_array = np.empty(end, np.uint8)
        cdef uint8_t[::1] data = data_array
        cdef Key key
        with nogil:
            for row in range(self.size):
                if offsets[row + 1] > offsets[row]:
                    key = self.at(row, NULL)
                    copy_bytes(&data[offsets[row]], key.payload, key.length)
        return offset_array, data_array

    cdef Key at(self, Py_ssize_t row, uint64_t* room) noexcept nogil:
        cdef const View* view = <const View*>self.address(row)
        if view.length > MOST_INLINE:
            return Key(self.kind, self.buffers[view.buffer] + view.offset, view.length)
        return Key(self.kind, <const uint8_t*>&view.prefix, view.length)

    cdef void fetch(self, Py_ssize_t row) noexcept nogil:
        cdef Key key = self.at(row, NULL)
        prefetch(key.payload)
        prefetch(key.payload + key.length - 1)

    cdef uint64_t hash_usual(
        self, Py_ssize_t first, const uint64_t* seeds, uint64_t* hashes
    ) noexcept nogil:
        """Neighbours nearly always share a buffer, and then only the first needs a lookup."""
        cdef const View* views = <const View*>self.tile_at(first)
        cdef uint64_t present = self.present(first)
        cdef uint64_t[TILE] lengths
        cdef uint64_t[TILE] places  # Each has the buffer in its lower half, and the offset above.
        cdef Spans spans
        cdef Py_ssize_t i
        for i in range(TILE):
            lengths[i] = (<const uint64_t*>views)[2 * i]
            places[i] = (<const uint64_t*>views)[2 * i + 1]
        for i in range(TILE):
            spans.lengths[i] = min(<uint32_t>lengths[i], 255u)

        cdef uint64_t outside = present & which_bytes(spans.lengths, MOST_INLINE + 1, 255)
        cdef uint32_t shared = views[trailing_zeros(outside)].buffer if outside else 0
        cdef const uint8_t* base = self.buffers[shared] if outside else <const uint8_t*>views
        cdef const uint8_t* inside = <const uint8_t*>&views.prefix
        cdef const uint8_t* start
        for i in range(TILE):
            start = base + (places[i] >> 32)
            spans.starts[i] = start if <int64_t>(lengths[i] & UINT32_MAX) > MOST_INLINE else inside
            inside += sizeof(View)
            places[i] ^= shared

        cdef uint64_t elsewhere = outside & ~which_below(places, UINT32_MAX, 1) if outside else 0
        while elsewhere:
            i = pop_lowest(&elsewhere)
            spans.starts[i] = self.buffers[views[i].buffer] + views[i].offset
        return hash_spans(&spans, present, seeds[self.kind], hashes)


@cython.final
cdef class Mixed(InPlace):
    """Any `Keys`. A null among them is hashed as any other key is."""

    cdef KeyView keys

    def __init__(self, keys, valid):
        InPlace.__init__(self, keys.size, valid)
        self.keys = KeyView(keys)

    cdef Key at(self, Py_ssize_t row, uint64_t* room) noexcept nogil:
        return self.keys.at(row)

    cdef uint64_t hash_usual(
        self, Py_ssize_t first, const uint64_t* seeds, uint64_t* hashes
    ) noexcept nogil:
        cdef Key key
        cdef Py_ssize_t i
        for i in range(TILE):
            key = self.keys.at(first + i)
            hashes[i] = hash_bytes(key.payload, key.length, seeds[key.kind])
        return 0
