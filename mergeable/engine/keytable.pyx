"""An exact, growing dictionary from values to the numbers 0, 1, 2, ... in order of arrival."""

cimport cython
from libc.stdint cimport int32_t, int64_t, uint8_t, uint32_t, uint64_t

from mergeable.core.machine cimport fold_product, load64, prefetch
from mergeable.core.memory cimport allocate_zeros, release
from mergeable.hashing.xxh3 cimport hash_bytes
from mergeable.values.key cimport Key, KeyView, same_key
from mergeable.values.keylist cimport KeyList

import numpy as np

from mergeable.core.arrays import grown
from mergeable.core.errors import CounterOverflowError
from mergeable.engine.stored import load_keys
from mergeable.values.keylist import concatenated
from mergeable.values.keys import Keys


cdef enum:
    MOST = 0x7FFFFFFE  # A table holds at most so many keys.
    TILE = 128  # So many keys are looked up together, so that their cache misses overlap.
    CACHED = 1 << 15  # An index of so many slots stays in the processor's cache, with its keys.

    # No sampler chooses values by this seed, or they would all crowd into the first slots.
    SEED = 0x6B657973

cdef object NO_ENTRIES = np.zeros(0, np.int32)


@cython.final
cdef class KeyTable:
    """Values are found by hash and then compared in full, so two never share a number."""

    def __cinit__(self):
        self.values = KeyList()
        self.styles = frozenset()
        self.entries_of_integers = NO_ENTRIES
        self.resize(0)

    def __dealloc__(self):
        release(self.index.slots)

    @staticmethod
    def load(fields, *, allow_null=False):
        """The table of keys stored by `dump_keys`, numbered in their stored order."""
        keys = load_keys(fields, allow_null=allow_null)
        fields.reserve(64 * keys.size)
        table = table_of(keys)
        fields.require(len(table) == keys.size, "a value is listed twice")
        return table

    def __reduce__(self):
        return table_of, (self.keys(),)

    def __deepcopy__(self, memo):
        cdef KeyTable twin = KeyTable()
        twin.styles = self.styles
        twin.values = concatenated([self.keys()])
        twin.resize(self.values.size)
        with nogil:
            fill(twin.index, self.index, NULL)
        return twin

    def __len__(self):
        return self.values.size

    @property
    def size(self):
        return self.values.size

    @property
    def nbytes(self):
        return self.values.nbytes + self.index.size * sizeof(Slot) + self.entries_of_integers.nbytes

    def keys(self, Py_ssize_t first=0):
        """The values in the order of their numbers, from the number `first` on."""
        return Keys.of_list(self.values, self.styles, first).without_offsets()

    def find(self, keys):
        """The number of each value, or -1 for one that is not here."""
        cdef KeyTable table = self
        if keys.size > 64 * self.index.size:  # Many misses are cheaper in a nearly empty index.
            table = KeyTable()
            table.values = self.values
            table.resize(16 * self.capacity)
            fill(table.index, self.index, NULL)
        return numbers_by_hash(table, KeyView(keys), False)

    def intern(self, keys):
        """The number of each value, after adding those that are new."""
        cdef KeyView view = KeyView(keys)
        self.styles |= keys.styles
        self.values.expected = self.values.size + view.size
        if view.picks.shape[0] and keys.entries <= view.size // 2:
            return numbers_by_code(self, view, view.picks, np.zeros(keys.entries, np.int32))
        if view.size > 256 and (integers := keys.integers()) is not None:
            largest = int(integers.view(np.uint64).max())
            if largest < 16 * self.values.expected:  # This keeps the memory in proportion.
                self.entries_of_integers = grown(self.entries_of_integers, largest + 1)
                return numbers_by_code(self, view, integers, self.entries_of_integers)
        return numbers_by_hash(self, view, True)

    def retain(self, numbers):
        """Keep only the values with these ascending numbers, and number them anew."""
        new_entries = np.zeros(self.values.size + 1, np.int32)
        new_entries[numbers + 1] = np.arange(1, len(numbers) + 1)
        cdef const int32_t[::1] renumbering = new_entries
        cdef KeyList kept = concatenated([self.keys().take(numbers)])
        with nogil:
            rebuild(&self.index, self.index.size, &renumbering[0])
        self.values = kept
        self.entries_of_integers = NO_ENTRIES

    def shrink(self):
        """Give memory back, if much of it is not in use."""
        cdef KeyList values = self.values
        if values.room > values.used * 5 // 4 + 256:
            values.reserve(values.capacity, values.used)
        if values.capacity > values.size * 5 // 4 + 16:
            values.reserve(values.size, values.room)
        if self.capacity > values.size * 5 // 4 + 16:
            self.resize(values.size)
        if len(self.entries_of_integers) > 2 * values.size + 4096:
            self.entries_of_integers = NO_ENTRIES

    def filled_slots(self):
        """Whether each slot of the index is in use, which shows how evenly the keys are spread."""
        return np.array([self.index.slots[i].entry != 0 for i in range(self.index.size)])

    cdef int32_t find_key(self, Key key) noexcept nogil:
        return search(self, key, short_hash(key))

    cdef int32_t intern_key(self, Key key) except -1 nogil:
        cdef uint32_t hash = short_hash(key)
        cdef int32_t number = search(self, key, hash)
        self.values.expected = MOST
        return number if number >= 0 else self.add(key, hash)

    cdef int32_t add(self, Key key, uint32_t hash) except -1 nogil:
        """Give a new key the next number."""
        cdef Py_ssize_t number = self.values.size
        if number == MOST:
            with gil:
                raise CounterOverflowError(f"cannot hold more than {MOST:,} distinct values")
        if number == self.capacity:
            self.resize(number + self.values.growth())
        self.values.append(key)
        place(self.index, Slot(hash, number + 1))
        return number

    cdef int resize(self, Py_ssize_t capacity) except -1 nogil:
        """Rebuild the index for so many keys. A sparser one pays for as long as it is cached."""
        capacity = min(capacity, MOST)
        rebuild(&self.index, capacity * (4 if capacity <= 16_384 else 2) + 2, NULL)
        self.capacity = capacity
        return 0


def table_of(keys):
    """A table of some values, with no memory to spare if they are all different."""
    cdef KeyTable table = KeyTable()
    table.styles = keys.styles
    table.values = KeyList(keys.size, keys.lengths().sum())
    table.resize(keys.size)
    numbers_by_hash(table, KeyView(keys), True)
    return table


# Numbering a batch


cdef object numbers_by_hash(KeyTable table, KeyView keys, bint may_add):
    result = np.empty(keys.size, np.int32)
    cdef int32_t[::1] numbers = result
    cdef Py_ssize_t[TILE] rows
    cdef Py_ssize_t first = 0
    cdef Py_ssize_t count, i
    with nogil:
        while first < keys.size:
            count = min(TILE, keys.size - first)
            if are_alike_words(table.values, keys):
                count = probe_words(table, keys, first, count, may_add, &numbers[0], rows)
            else:
                for i in range(count):
                    rows[i] = first + i
            number_tile(table, keys, rows, count, may_add, &numbers[0])
            first += TILE
    return result


cdef inline bint are_alike_words(KeyList values, KeyView keys) noexcept nogil:
    """Whether both are plain arrays of words, all of one kind."""
    if keys.offsets.shape[0] or keys.picks.shape[0] or keys.kinds.shape[0] > 1:
        return False
    cdef bint are_words = values.size and values.is_words and values.is_one_kind
    return are_words and values.kinds[0] == keys.kinds[0]


cdef Py_ssize_t probe_words(
    KeyTable table,
    KeyView keys,
    Py_ssize_t first,
    Py_ssize_t count,
    bint may_add,
    int32_t* numbers,
    Py_ssize_t* undecided,
) noexcept nogil:
    """Number the words that their first slot decides, with no branch that could be mispredicted.

    It lists the other rows in `undecided`, and returns how many those are.
    """
    cdef const uint8_t* words = &keys.data[8 * first]
    cdef const uint8_t* held = table.values.data
    cdef Index index = table.index
    cdef (Slot*)[TILE] homes
    cdef Py_ssize_t left = 0
    cdef Py_ssize_t i, entry, is_used, is_found
    for i in range(count):
        homes[i] = home(index, word_hash(load64(words + 8 * i)))
        prefetch(homes[i])
    for i in range(count):
        entry = homes[i].entry
        is_used = entry != 0
        is_found = is_used & (load64(held + 8 * (entry - is_used)) == load64(words + 8 * i))
        numbers[first + i] = entry * is_found - 1
        undecided[left] = first + i
        left += (is_used | may_add) - is_found
    return left


cdef object numbers_by_code(
    KeyTable table, KeyView keys, const int64_t[::1] codes, int32_t[::1] entries
):
    """Intern keys that each have a code. `entries` remembers the entry of each code that was met.

    The codes may be the user's memory, which another thread could change, so each is kept in range.
    """
    result = np.empty(keys.size, np.int32)
    cdef int32_t[::1] numbers = result
    cdef uint64_t last = entries.shape[0] - 1
    cdef Py_ssize_t size = keys.size
    cdef Py_ssize_t[TILE] unknown
    cdef Py_ssize_t row = 0
    cdef Py_ssize_t count, i
    cdef int32_t entry
    with nogil:
        while row < size:
            count = 0
            while row < size and count < TILE:
                entry = entries[min(<uint64_t>codes[row], last)]
                numbers[row] = entry - 1
                unknown[count] = row
                count += entry == 0
                row += 1
            number_tile(table, keys, unknown, count, True, &numbers[0])
            for i in range(count):
                entries[min(<uint64_t>codes[unknown[i]], last)] = numbers[unknown[i]] + 1
    return result


cdef int number_tile(
    KeyTable table,
    KeyView keys,
    const Py_ssize_t* rows,
    Py_ssize_t count,
    bint may_add,
    int32_t* numbers,
) except -1 nogil:
    """Write the numbers of the keys in some rows, into the same rows of `numbers`."""
    cdef Key[TILE] tile
    cdef uint32_t[TILE] hashes
    cdef int32_t number
    cdef Py_ssize_t i
    for i in range(count):
        tile[i] = keys.at(rows[i])
        hashes[i] = short_hash(tile[i])
    if table.index.size > CACHED:
        fetch_candidates(table, hashes, count)
    for i in range(count):
        number = search(table, tile[i], hashes[i])
        numbers[rows[i]] = table.add(tile[i], hashes[i]) if number < 0 and may_add else number
    return 0


cdef void fetch_candidates(KeyTable table, const uint32_t* hashes, Py_ssize_t count) noexcept nogil:
    """A search reads a slot, then an offset, then a payload. Fetch each of those for all keys."""
    cdef uint32_t[TILE] candidates
    cdef Py_ssize_t found = 0
    cdef Py_ssize_t i
    cdef Slot slot
    for i in range(count):
        prefetch(home(table.index, hashes[i]))
    for i in range(count):
        slot = first_match(table.index, home(table.index, hashes[i]), hashes[i])[0]
        candidates[found] = slot.entry - 1
        found += slot.entry != 0
    if table.values.is_words and table.values.is_one_kind:
        for i in range(found):
            prefetch(table.values.data + 8 * <Py_ssize_t>candidates[i])
        return
    for i in range(found):
        prefetch(table.values.offsets + candidates[i])
    for i in range(found):
        prefetch(table.values.data + table.values.offsets[candidates[i]])


cdef inline int32_t search(KeyTable table, Key key, uint32_t hash) noexcept nogil:
    """The number of a key, or -1."""
    cdef Slot* slot = first_match(table.index, home(table.index, hash), hash)
    while slot.entry and not holds(table.values, slot.entry - 1, key):
        slot = first_match(table.index, next_slot(table.index, slot), hash)
    return <int32_t>slot.entry - 1


cdef inline bint holds(KeyList values, Py_ssize_t number, Key key) noexcept nogil:
    """Whether a list has this key at this number. It reads no more of the list than it must."""
    cdef Key held = Key(values.kinds[0 if values.is_one_kind else number], NULL, 8)
    if values.is_words:
        held.payload = values.data + 8 * number
    else:
        held.payload = values.data + values.offsets[number]
        held.length = values.offsets[number + 1] - values.offsets[number]
    return same_key(held, key)


cdef inline uint32_t short_hash(Key key) noexcept nogil:
    """It leaves out the kind, since few keys of different kinds share a payload."""
    if key.length == 8:
        return word_hash(load64(key.payload))
    return hash_bytes(key.payload, key.length, SEED) >> 32


cdef inline uint32_t word_hash(uint64_t word) noexcept nogil:
    return fold_product(word ^ SEED, 0x9E3779B97F4A7C15ULL) * 0xBF58476D1CE4E5B9ULL >> 32


# The index


cdef int rebuild(Index* index, Py_ssize_t size, const int32_t* renumbering) except -1 nogil:
    """Replace an index with one of so many slots. See `fill` for `renumbering`."""
    cdef Index old = index[0]
    index[0] = Index(<Slot*>allocate_zeros(size * sizeof(Slot)), size)
    fill(index[0], old, renumbering)
    release(old.slots)
    return 0


cdef inline Slot* home(Index index, uint32_t hash) noexcept nogil:
    """The slot at which the search for a hash starts."""
    return index.slots + (<uint64_t>hash * <uint64_t>index.size >> 32)


cdef inline Slot* next_slot(Index index, Slot* slot) noexcept nogil:
    return slot + 1 if slot + 1 < index.slots + index.size else index.slots


cdef inline Slot* first_match(Index index, Slot* slot, uint32_t hash) noexcept nogil:
    """The first slot from this one on that has this hash or is empty."""
    while slot.hash != hash and slot.entry:
        slot = next_slot(index, slot)
    return slot


cdef inline void place(Index index, Slot content) noexcept nogil:
    cdef Slot* slot = home(index, content.hash)
    while slot.entry:
        slot = next_slot(index, slot)
    slot[0] = content


cdef void fill(Index index, Index old, const int32_t* renumbering) noexcept nogil:
    """Fill an empty index from another. If `renumbering` is not NULL, it has the new entry for each
    old one, or zero to leave that key out.
    """
    cdef Slot slot
    cdef Py_ssize_t i
    for i in range(old.size):
        slot = old.slots[i]
        if renumbering:
            slot.entry = renumbering[slot.entry]
        if slot.entry:
            place(index, slot)
