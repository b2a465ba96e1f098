"""A hash table that finds the number of a key in a `KeyList`.

It has linear probing, and is at most half full.
"""

cimport cython
from libc.stdint cimport UINT64_MAX, int32_t, int64_t, uint8_t, uint32_t, uint64_t

from mergeable.core.lanes cimport TILE, pop_lowest
from mergeable.core.machine cimport AHEAD, load64, prefetch
from mergeable.values.keylist cimport is_plain
from mergeable.values.keyview cimport INT, Key, KeyView, hash_key, same_key

import numpy as np

from mergeable.core.errors import CounterOverflowError
from mergeable.values.hashing import hash_keys
from mergeable.values.keys import Keys


# No sampler chooses values by this seed, or they would all crowd into the first slots.
cdef uint64_t SEED = 0x6B6579207461626C


cdef struct Tile:
    # These are some neighbouring rows of a batch.
    Py_ssize_t first
    Py_ssize_t count
    const uint64_t* hashes
    int32_t* numbers


@cython.final
cdef class KeyIndex:
    """Keys may be added to the list behind its back. It takes those in when it is next used."""

    def __cinit__(self, KeyList values not None):
        self.values = values
        self.rebuild(self, 0, NULL)

    cdef object number(self, object keys, bint may_add):
        """The number of each key. One that is not in the list is added, or else gets -1."""
        self.catch_up()
        cdef KeyView view = KeyView(keys)
        cdef const uint64_t[::1] hashes = hash_keys(keys, SEED)
        result = np.empty(view.size, np.int32)
        cdef int32_t[::1] numbers = result
        cdef Py_ssize_t first = 0
        cdef uint64_t undecided
        cdef Tile tile
        with nogil:
            while first < view.size:
                tile = Tile(first, min(TILE, view.size - first), &hashes[first], &numbers[first])
                undecided = UINT64_MAX >> (TILE - tile.count)
                if self.slot_count > CACHED:
                    fetch_candidates(self, tile)
                if are_like_words(view, self.values):
                    undecided &= ~probe_words(self, tile, &view.data[8 * first], may_add)
                search(self, tile, undecided, view, may_add)
                first += TILE
        return result

    cdef int32_t number_of_integer(self, int64_t integer) except -2:
        self.catch_up()
        cdef Key key = Key(INT, <const uint8_t*>&integer, 8)
        return <int32_t>slot_for(self, key, hash_key(key, SEED) >> 32).entry - 1

    cdef int catch_up(self) except -1:
        if self.indexed == self.values.size:
            return 0
        if self.values.size > self.capacity:
            self.rebuild(self, max(self.values.size, self.capacity + self.capacity // 8), NULL)
        new = Keys.of_list(self.values, first=self.indexed).without_offsets()
        cdef const uint64_t[::1] hashes = hash_keys(new, SEED)
        cdef Py_ssize_t last = hashes.shape[0] - 1
        cdef Py_ssize_t i
        with nogil:
            for i in range(last + 1):
                prefetch(home(self, hashes[min(i + AHEAD, last)] >> 32))
                self.indexed += 1
                empty_slot(self, hashes[i] >> 32)[0] = Slot(hashes[i] >> 32, self.indexed)
        return 0

    cdef int rebuild(
        self, KeyIndex source, Py_ssize_t capacity, const int32_t* renumbering
    ) except -1:
        """Take new slots with room for so many keys, and fill them from an index's slots.

        Unless `renumbering` is NULL, it has a new entry for each old one, or zero to leave it out.
        """
        cdef object _old_array = source.slot_array  # This keeps the old slots alive.
        cdef const Slot* old = source.slots
        cdef Py_ssize_t old_count = source.slot_count
        cdef Py_ssize_t indexed = 0
        # A sparser index has fewer collisions, which pays for as long as it fits the cache.
        self.slot_array = np.zeros(capacity * (4 if 4 * capacity <= CACHED else 2) + 2, np.uint64)
        cdef uint64_t[::1] memory = self.slot_array
        self.slots = <Slot*>&memory[0]
        self.slot_count = memory.shape[0]
        self.capacity = capacity
        with nogil:
            while old_count > 0:
                indexed += take_over(self, old, min(old_count, TILE), renumbering)
                old += min(old_count, TILE)
                old_count -= TILE
        self.indexed = indexed
        return 0


# The steps for a tile


cdef void fetch_candidates(KeyIndex index, Tile tile) noexcept nogil:
    """Bring into the cache each key's slot, and then the key that this probably leads to."""
    cdef const uint8_t* data = index.values.data
    cdef const int64_t* offsets = index.values.offsets
    cdef Py_ssize_t[TILE] candidates
    cdef Py_ssize_t i
    for i in range(tile.count):
        prefetch(home(index, tile.hashes[i] >> 32))
    for i in range(tile.count):
        candidates[i] = max(<Py_ssize_t>candidate(index, tile.hashes[i] >> 32), 0)
        if index.values.is_words:
            prefetch(data + 8 * candidates[i])
        else:
            prefetch(offsets + candidates[i])
    for i in range(0 if index.values.is_words else tile.count):
        prefetch(data + offsets[candidates[i]])


cdef inline bint are_like_words(KeyView keys, KeyList values) noexcept nogil:
    """Whether both are plain arrays of words, all of one kind."""
    if not (values.size and values.is_words and values.is_one_kind):
        return False
    return is_plain(keys) and not keys.offsets.shape[0] and keys.kinds[0] == values.kinds[0]


cdef uint64_t probe_words(
    KeyIndex index, Tile tile, const uint8_t* words, bint may_add
) noexcept nogil:
    """Number the words that their likely slot decides, with no branch to mispredict.

    It returns a bit for each of those.
    """
    cdef const uint8_t* held = index.values.data
    cdef uint64_t decided = 0
    cdef Py_ssize_t i, number
    for i in range(tile.count):
        tile.numbers[i] = candidate(index, tile.hashes[i] >> 32)
    for i in range(tile.count):
        number = tile.numbers[i]
        decided |= <uint64_t>(
            (number >= 0) & (load64(held + 8 * max(number, 0)) == load64(words + 8 * i))
        ) << i
    for i in range(0 if may_add else tile.count):
        decided |= <uint64_t>(likely_slot(index, tile.hashes[i] >> 32).entry == 0) << i
    return decided


cdef int search(
    KeyIndex index, Tile tile, uint64_t places, KeyView keys, bint may_add
) except -1 nogil:
    """Number the keys whose bits are set in `places`."""
    cdef Py_ssize_t place
    cdef uint32_t hash
    cdef Slot* slot
    cdef Key key
    if may_add:
        index.values.expected = index.values.size + keys.size - tile.first
    while places:
        place = pop_lowest(&places)
        key = keys.at(tile.first + place)
        hash = tile.hashes[place] >> 32
        slot = slot_for(index, key, hash)
        if may_add and not slot.entry:
            if index.indexed == index.capacity:
                grow(index)
                slot = empty_slot(index, hash)
            index.values.append(key)
            index.indexed += 1
            slot[0] = Slot(hash, index.indexed)
        tile.numbers[place] = <int32_t>slot.entry - 1
    return 0


# The slots


cdef inline Slot* home(KeyIndex index, uint32_t hash) noexcept nogil:
    """The slot at which the search for a hash starts. It is never the last one."""
    return index.slots + (<uint64_t>hash * <uint64_t>(index.slot_count - 1) >> 32)


cdef inline Slot* likely_slot(KeyIndex index, uint32_t hash) noexcept nogil:
    """The home slot, or the next if another hash has that one. Few searches go further."""
    cdef Slot* slot = home(index, hash)
    return slot + ((slot.entry != 0) & (slot.hash != hash))


cdef inline int32_t candidate(KeyIndex index, uint32_t hash) noexcept nogil:
    """The number in the likely slot if that has this hash, or else -1."""
    cdef Slot* slot = likely_slot(index, hash)
    return slot.entry * (slot.hash == hash) - 1


cdef inline Slot* next_slot(KeyIndex index, Slot* slot) noexcept nogil:
    return slot + 1 if slot + 1 < index.slots + index.slot_count else index.slots


cdef inline Slot* slot_for(KeyIndex index, Key key, uint32_t hash) noexcept nogil:
    """The slot that has a key, or else the empty one where it belongs."""
    cdef Slot* slot = likely_slot(index, hash)
    while slot.entry:
        if slot.hash == hash and same_key(index.values.at(slot.entry - 1), key):
            break
        slot = next_slot(index, slot)
    return slot


cdef inline Slot* empty_slot(KeyIndex index, uint32_t hash) noexcept nogil:
    cdef Slot* slot = home(index, hash)
    while slot.entry:
        slot = next_slot(index, slot)
    return slot


cdef Py_ssize_t take_over(
    KeyIndex index, const Slot* old, Py_ssize_t count, const int32_t* renumbering
) noexcept nogil:
    """Place the keys of a tile of old slots, and count them. They are listed first, branch-free."""
    cdef Slot[TILE] kept
    cdef Py_ssize_t kept_count = 0
    cdef Py_ssize_t i
    for i in range(count):
        kept[kept_count] = old[i]
        if renumbering:
            kept[kept_count].entry = renumbering[old[i].entry]
        kept_count += kept[kept_count].entry != 0
    for i in range(kept_count):
        empty_slot(index, kept[i].hash)[0] = kept[i]
    return kept_count


cdef int grow(KeyIndex index) except -1 with gil:
    if index.capacity >= MOST_KEYS:
        too_many()
    return index.rebuild(index, min(index.capacity + index.values.growth(), MOST_KEYS), NULL)


cdef int too_many() except -1 with gil:
    raise CounterOverflowError(f"cannot hold more than {MOST_KEYS:,} distinct values")
