"""Gives codes to a batch of short keys that often repeat, so that each is looked up only once.

Its hash table holds the keys themselves, as a few words, and lasts only for the batch. So a row
takes one read of the table, where a `KeyIndex` takes three that each wait for the last.
"""

cimport cython
from libc.stdint cimport int32_t, int64_t, uint8_t, uint32_t, uint64_t
from libc.string cimport memcpy, memset

from mergeable.core.lanes cimport TILE
from mergeable.core.machine cimport bit_length, fold_product, load64, prefetch
from mergeable.core.memory cimport allocate_zeros, release
from mergeable.hashing.xxh3 cimport PRIME64_1, PRIME64_2
from mergeable.values.keyview cimport NULL_KIND, Key, KeyView

import numpy as np


cdef enum:
    LONGEST = 24  # A key of more bytes is not short.
    FEWEST_ROWS = 4096  # A smaller batch is not worth a table.
    ROWS_A_KEY = 8  # Nor is a batch that has fewer rows than this for each key,
    MOST_BYTES = 3 << 20  # or one whose different keys take more bytes in their slots.
    TRIAL = 64  # The first of so many parts of a batch shows how many keys differ.
    CACHED_BYTES = 1 << 17  # A table of this size stays close to the processor.

# From `LONGEST - length` on, this is the mask for a payload of that length.
cdef uint8_t[2 * LONGEST] MASKS
memset(MASKS, 0xFF, LONGEST)


cdef struct Label:
    uint32_t shape  # This has the key's length plus one, and its kind. So it is never zero.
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
    cdef Py_ssize_t steps = 0
    cdef Py_ssize_t first = 0
    cdef Py_ssize_t count
    cdef Slot[TILE] tile
    if coder.expected > most_keys:
        return False
    release(coder.slots)
    coder.slots = NULL
    coder.count = 0
    grow(coder, like, max(coder.expected, TILE))
    while first < size:
        count = min(TILE, size - first)
        if not read_tile(coder, first, count, tile):
            return False
        steps += code_tile(coder, first, count, tile)
        first += count
        # Of `t` rows with `k` keys in all, about t^2 / 2k repeat an earlier key.
        if first == trial_rows and 2 * most_keys * (first - coder.count) < first * first:
            return False
        if coder.count > 2 * most_keys or steps > 4 * first + 1024:
            return False
        if coder.count > coder.room:
            grow(coder, like, 2 * coder.room)
    return True


cdef bint read_tile(Coder coder, Py_ssize_t first, Py_ssize_t count, Slot* tile) noexcept nogil:
    """Put the keys of some rows into slots. It returns false if one is too long for that."""
    cdef uint32_t kind = coder.keys.kinds[0]
    cdef const uint8_t* data
    cdef const int64_t* offsets = NULL
    cdef Py_ssize_t longest = 8
    cdef Py_ssize_t end = 8 * (first + count)
    cdef Py_ssize_t i, length
    cdef size_t word
    with cython.boundscheck(False):  # All payloads may be empty.
        data = &coder.keys.data[0]
    if coder.keys.offsets.shape[0]:
        offsets = &coder.keys.offsets[first]
        end = offsets[count]
        for i in range(count):
            longest = max(longest, offsets[i + 1] - offsets[i])
    if longest > <Py_ssize_t>sizeof(tile.words):
        coder.longest = longest
        return False

    if end + <Py_ssize_t>sizeof(tile.words) > coder.keys.data.shape[0]:
        for i in range(count):  # Whole words could run past the end of the data here.
            fill_slot(&tile[i], coder.keys.at(first + i))
        return True
    if offsets:
        for i in range(count):
            length = offsets[i + 1] - offsets[i]
            for word in range(sizeof(tile.words) // 8):
                tile[i].words[word] = (
                    load64(data + offsets[i] + 8 * word)
                    & load64(MASKS + LONGEST - length + 8 * word)
                )
            tile[i].label.shape = shape_of(kind, length)
    else:
        for i in range(count):
            tile[i].words[0] = load64(data + 8 * (first + i))
            tile[i].label.shape = shape_of(kind, 8)
    if coder.keys.kinds.shape[0] > 1:
        mend_kinds(tile, count, &coder.keys.kinds[first])
    return True


cdef inline void mend_kinds(Slot* tile, Py_ssize_t count, const uint8_t* kinds) noexcept nogil:
    """Give each key its own kind. A null has no payload, whatever lies in its place."""
    cdef Py_ssize_t i
    cdef size_t word
    cdef uint64_t kept
    for i in range(count):
        kept = -<uint64_t>(kinds[i] != NULL_KIND)
        for word in range(sizeof(tile.words) // 8):
            tile[i].words[word] &= kept
        tile[i].label.shape = shape_of(kinds[i], ((tile[i].label.shape >> 8) - 1) & kept)


cdef inline void fill_slot(Slot* slot, Key key) noexcept nogil:
    memset(slot, 0, sizeof(Slot))
    if key.length:
        memcpy(slot.words, key.payload, min(<size_t>key.length, sizeof(slot.words)))
    slot.label.shape = shape_of(key.kind, key.length)


cdef inline uint32_t shape_of(uint8_t kind, uint32_t length) noexcept nogil:
    return (length + 1) << 8 | kind


cdef Py_ssize_t code_tile(
    Coder coder, Py_ssize_t first, Py_ssize_t count, const Slot* tile
) noexcept nogil:
    """It returns how many slots of other keys it stepped over."""
    cdef Slot* slots = <Slot*>coder.slots
    cdef Slot* end = slots + (<size_t>1 << coder.slot_bits)
    cdef int32_t* codes = &coder.codes[first]
    cdef int shift = 64 - coder.slot_bits
    cdef Slot* homes[TILE]
    cdef Slot* slot
    cdef Py_ssize_t steps = 0
    cdef Py_ssize_t i
    for i in range(count):
        homes[i] = slots + (hash_of(&tile[i]) >> shift)
        prefetch(homes[i])
    for i in range(count):
        slot = homes[i]
        while not same_key(slot, &tile[i]):
            if slot.label.entry:
                slot = slot + 1 if slot + 1 < end else slots
                steps += 1
            else:
                coder.first_rows[coder.count] = first + i
                coder.count += 1
                slot[0] = tile[i]
                slot.label.entry = coder.count
        codes[i] = slot.label.entry - 1
    return steps


cdef int grow(Coder coder, Slot* _like, Py_ssize_t room) except -1 nogil:
    """Have room for at least so many keys, and a tile more.

    A small table is sparser, so that fewer keys collide.
    """
    cdef int spare_bits = 1
    while spare_bits < 4 and (room * sizeof(Slot)) << spare_bits < CACHED_BYTES:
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
        mixed = fold_product(mixed ^ key.words[i], PRIME64_1)
    return mixed * PRIME64_2


cdef inline bint same_key(const Slot* a, const Slot* b) noexcept nogil:
    cdef uint64_t difference = a.label.shape ^ b.label.shape
    cdef size_t i
    for i in range(sizeof(a.words) // 8):
        difference |= a.words[i] ^ b.words[i]
    return not difference
