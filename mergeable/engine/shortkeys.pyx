"""Gives codes to a batch of short keys that often repeat, so that each is looked up only once.

Its hash table holds the keys themselves, as a few words, and lasts only for the batch. So a row
takes one read of the table, where a `KeyIndex` takes three that each wait for the last.
"""

cimport cython
from libc.stdint cimport int32_t, int64_t, uint8_t, uint32_t, uint64_t
from libc.string cimport memset

from mergeable.core.lanes cimport FAR_AHEAD, TILE
from mergeable.core.machine cimport bit_length, copy_bytes, prefetch, rotate_left
from mergeable.core.memory cimport allocate_zeros, release
from mergeable.hashing.xxh3 cimport PRIME64_1, PRIME64_2
from mergeable.values.keyview cimport Key, KeyView
from mergeable.values.stencil cimport leading_word

import numpy as np


cdef enum:
    LONGEST = 24  # A key of more bytes is not short.
    FEWEST_ROWS = 4096  # A smaller batch is not worth a table.
    ROWS_A_KEY = 8  # Nor is a batch that has fewer rows than this for each key,
    MOST_BYTES = 3 << 20  # or one whose different keys take more bytes in their slots.
    TRIAL = 64  # The first of so many parts of a batch shows how many keys differ.
    CACHED_BYTES = 1 << 17  # A table of this size stays close to the processor.
    MOST_SPARE_BITS = 4  # Such a table has up to 2^4 slots for each key.
    NEAR_BYTES = 1 << 18  # A table of up to this size is searched without prefetching.
    # Keys that collide by design could take quadratic time. So a batch is given up once its
    # searches have stepped over so many slots for each row, and so many more.
    STEPS_A_ROW = 4
    SPARE_STEPS = 1024


cdef struct Label:
    uint32_t shape  # This stands for the key's length and kind, and is zero in an empty slot.
    uint32_t entry  # This is the key's code plus one, or zero in an empty slot.


# A slot has a payload, padded with zeros. A batch uses the smallest that holds its longest key.
cdef struct Slot8:
    uint64_t[1] words
    Label label


cdef struct Slot16:
    uint64_t[2] words
    Label label


cdef struct Slot24:
    uint64_t[3] words
    Label label


ctypedef fused Slot:
    Slot8
    Slot16
    Slot24


def encode(given, Py_ssize_t expected):
    """Each row's code, in order of arrival, and each code's first row.

    About `expected` keys differ, or more. It returns None if the keys are too long, or if they
    repeat too seldom for this to pay.
    """
    if given.size < max(FEWEST_ROWS, ROWS_A_KEY * expected) or len(given.picks):
        return None
    is_one_kind = len(given.kinds) == 1
    if is_one_kind and not (given.kinds[0] and len(given.offsets)):
        # A `KeyIndex` is as quick for plain words, and for nothing but nulls.
        return None
    cdef Coder coder = Coder(KeyView(given), expected)
    cdef bint is_done = False
    with nogil:
        # A later key may be longer. Then the work starts again, with larger slots.
        if coder.longest <= 8:
            is_done = code_rows(coder, <Slot8*>NULL)
        if 8 < coder.longest <= 16:
            is_done = code_rows(coder, <Slot16*>NULL)
        if 16 < coder.longest <= LONGEST:
            is_done = code_rows(coder, <Slot24*>NULL)
    return (coder.codes.base, coder.first_rows.base[: coder.count]) if is_done else None


@cython.final
@cython.internal
cdef class Coder:
    cdef KeyView keys
    cdef Py_ssize_t expected
    cdef Py_ssize_t longest  # This is the greatest length of a payload so far.
    cdef int32_t[::1] codes
    cdef int64_t[::1] first_rows
    cdef Py_ssize_t count  # So many codes have been given.
    cdef Py_ssize_t steps  # Searches have stepped over so many slots of other keys.
    cdef Py_ssize_t room  # The table grows when it has so many keys.
    cdef void* slots
    cdef int slot_bits  # There are 2^slot_bits slots.

    def __cinit__(self, KeyView keys, Py_ssize_t expected):
        self.keys = keys
        self.expected = expected
        self.codes = np.empty(keys.size, np.int32)
        self.first_rows = np.empty(2 * keys.size // ROWS_A_KEY + TILE, np.int64)

    def __dealloc__(self):
        release(self.slots)


cdef bint code_rows(Coder coder, Slot* like) except -1 nogil:
    """Give every row its code, in a table of slots of this type, or else return false."""
    cdef Py_ssize_t size = coder.keys.size
    cdef Py_ssize_t most_keys = min(size // ROWS_A_KEY, <Py_ssize_t>(MOST_BYTES // sizeof(Slot)))
    cdef Py_ssize_t trial_rows = min(size // TRIAL, most_keys // 4) // TILE * TILE
    cdef Py_ssize_t first = 0
    cdef Py_ssize_t stop
    if coder.expected > most_keys:
        return False
    release(coder.slots)
    coder.slots = NULL
    coder.count = 0
    coder.steps = 0
    grow(coder, like, max(coder.expected, TILE))
    while first < size:
        stop = min(first + TILE, size)
        if sizeof(Slot) << coder.slot_bits <= NEAR_BYTES:
            first = code_known(coder, like, first, stop)
        if first < stop and not code_any(coder, like, first, stop):
            return False
        first = stop
        # Of `t` rows with `k` keys in all, about t^2 / 2k repeat an earlier key.
        if first == trial_rows and 2 * most_keys * (first - coder.count) < first * first:
            return False
        if coder.count > 2 * most_keys or coder.steps > STEPS_A_ROW * first + SPARE_STEPS:
            return False
        if coder.count > coder.room:
            grow(coder, like, 2 * coder.room)
    return True


cdef inline Py_ssize_t code_known(
    Coder coder, Slot* _like, Py_ssize_t first, Py_ssize_t stop
) noexcept nogil:
    """Give codes to rows for as long as their keys have one, and return the next row.

    This is the usual case, for strings without nulls. It spares copying the keys into a tile.
    """
    if coder.keys.kinds.shape[0] > 1 or not has_whole_words(coder.keys, stop):
        return first
    cdef const int64_t* offsets = &coder.keys.offsets[0]
    cdef const uint8_t* data = &coder.keys.data[0]
    cdef Slot* slots = <Slot*>coder.slots
    cdef int32_t* codes = &coder.codes[0]
    cdef int shift = 64 - coder.slot_bits
    cdef uint8_t kind = coder.keys.kinds[0]
    cdef Py_ssize_t row, length
    cdef Slot* slot
    cdef Slot key
    for row in range(first, stop):
        prefetch(<const char*>(offsets + row) + FAR_AHEAD)
        length = offsets[row + 1] - offsets[row]
        if length > <Py_ssize_t>sizeof(key.words):
            return row
        read_words(&key, data + offsets[row], length)
        key.label.shape = shape_of(kind, length)
        slot = slots + (hash_of(&key) >> shift)
        while not same_key(slot, &key):
            if not slot.label.entry:
                return row
            slot = step_on(coder, slot)
        codes[row] = slot.label.entry - 1
    return stop


cdef bint code_any(Coder coder, Slot* _like, Py_ssize_t first, Py_ssize_t stop) noexcept nogil:
    """Give codes to at most a tile of rows. It returns false if a key is too long for a slot."""
    cdef Slot* slots = <Slot*>coder.slots
    cdef int32_t* codes = &coder.codes[first]
    cdef int shift = 64 - coder.slot_bits
    cdef Slot[TILE] tile
    cdef Slot* homes[TILE]
    cdef Slot* slot
    cdef Py_ssize_t i
    if not read_tile(coder, first, stop - first, tile):
        return False
    for i in range(stop - first):
        homes[i] = slots + (hash_of(&tile[i]) >> shift)
        prefetch(homes[i])
    for i in range(stop - first):
        slot = homes[i]
        while not same_key(slot, &tile[i]):
            if slot.label.entry:
                slot = step_on(coder, slot)
            else:
                coder.first_rows[coder.count] = first + i
                coder.count += 1
                slot[0] = tile[i]
                slot.label.entry = coder.count
        codes[i] = slot.label.entry - 1
    return True


cdef inline Slot* step_on(Coder coder, Slot* slot) noexcept nogil:
    """The slot to try after one that has another key."""
    cdef Slot* slots = <Slot*>coder.slots
    coder.steps += 1
    return slot + 1 if slot + 1 < slots + (<size_t>1 << coder.slot_bits) else slots


cdef bint read_tile(Coder coder, Py_ssize_t first, Py_ssize_t count, Slot* tile) noexcept nogil:
    """Put the keys of some rows into slots. It returns false if one is too long for that."""
    cdef bint is_safe = has_whole_words(coder.keys, first + count)
    cdef Py_ssize_t i
    cdef Key key
    for i in range(count):
        key = coder.keys.at(first + i)
        if key.length > <Py_ssize_t>sizeof(tile.words):
            coder.longest = key.length
            return False
        if is_safe:
            read_words(&tile[i], key.payload, key.length)
        else:
            memset(tile[i].words, 0, sizeof(tile.words))
            copy_bytes(<uint8_t*>tile[i].words, key.payload, key.length)
        tile[i].label.shape = shape_of(key.kind, key.length)
    return True


cdef inline bint has_whole_words(KeyView keys, Py_ssize_t stop) noexcept nogil:
    """Whether `read_words` stays inside the data, for all rows before `stop`."""
    cdef Py_ssize_t end = keys.offsets[stop] if keys.offsets.shape[0] else 8 * stop
    return end + LONGEST <= keys.data.shape[0]


cdef inline void read_words(Slot* slot, const uint8_t* payload, Py_ssize_t length) noexcept nogil:
    """Fill a slot's words with a payload and zeros. It reads as many bytes as it writes."""
    cdef size_t i
    for i in range(sizeof(slot.words) // 8):
        slot.words[i] = leading_word(payload, length, i)


cdef inline uint32_t shape_of(uint8_t kind, uint32_t length) noexcept nogil:
    return length + (LONGEST + 1) * kind + 1


cdef int grow(Coder coder, Slot* _like, Py_ssize_t room) except -1 nogil:
    """Have room for at least so many keys, and a tile more.

    A small table is sparser, so that fewer keys collide.
    """
    cdef int spare_bits = 1
    while spare_bits < MOST_SPARE_BITS and (room * sizeof(Slot)) << spare_bits < CACHED_BYTES:
        spare_bits += 1
    cdef int bits = bit_length(room - 1) + spare_bits
    cdef Slot* slots = <Slot*>allocate_zeros(sizeof(Slot) << bits)
    cdef Slot* old = <Slot*>coder.slots
    cdef size_t i, place
    for i in range(<size_t>1 << coder.slot_bits if old else 0):
        if old[i].label.entry:
            place = hash_of(old + i) >> (64 - bits)
            while slots[place].label.entry:
                place = (place + 1) & ((<size_t>1 << bits) - 1)
            slots[place] = old[i]
    release(old)
    coder.slots = slots
    coder.slot_bits = bits
    coder.room = <Py_ssize_t>1 << (bits - spare_bits)
    return 0


cdef inline uint64_t hash_of(const Slot* key) noexcept nogil:
    """Keys that differ only in their shape are rare, so that is left out."""
    cdef uint64_t mixed = 0
    cdef size_t i
    for i in range(sizeof(key.words) // 8):
        mixed = rotate_left((mixed ^ key.words[i]) * PRIME64_1, 32)
    return mixed * PRIME64_2


cdef inline bint same_key(const Slot* a, const Slot* b) noexcept nogil:
    cdef uint64_t difference = a.label.shape ^ b.label.shape
    cdef size_t i
    for i in range(sizeof(a.words) // 8):
        difference |= a.words[i] ^ b.words[i]
    return not difference
