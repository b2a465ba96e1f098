"""An exact, growing dictionary from values to the numbers 0, 1, 2, ... in order of arrival."""

cimport cython
from libc.stdint cimport int32_t, int64_t, uint8_t, uint32_t, uint64_t

from mergeable.core.machine cimport AHEAD, load64, prefetch
from mergeable.values.keylist cimport KeyList, is_plain
from mergeable.values.keyview cimport Key, KeyView, same_key

import numpy as np

from mergeable.core.arrays import grown
from mergeable.core.errors import CounterOverflowError
from mergeable.engine.stored import load_keys
from mergeable.values.hashing import hash_keys
from mergeable.values.keylist import concatenated
from mergeable.values.keys import Keys


cdef enum:
    MOST = 0x7FFFFFFE  # A table holds at most so many keys.
    TILE = 128  # A loop in two stages takes so many keys at a time.
    CACHED = 1 << 16  # An index of so many slots stays in the processor's cache.

# No sampler chooses values by this seed, or they would all crowd into the first slots.
cdef object SEED = 0x6B6579207461626C
cdef object NO_ENTRIES = np.zeros(0, np.int32)


cdef struct Slot:
    # This is the upper half of the key's hash. It also chooses the slot, so that an index can be
    # rebuilt without hashing again.
    uint32_t hash
    uint32_t entry  # This is the key's number plus one, or zero in an empty slot.


@cython.final
cdef class KeyTable:
    """Values are found by hash and then compared in full, so two never share a number."""

    cdef KeyList values  # `values.at(number)` is the key with that number.
    cdef public frozenset styles

    # The index is a hash table with linear probing, which is at most half full.
    cdef Slot* slots
    cdef Py_ssize_t slot_count
    cdef readonly object slot_array  # NumPy owns the slots, and asks for huge pages behind many.
    cdef Py_ssize_t capacity  # The index is rebuilt when the table has so many keys.

    # This int32 array has the entry of each small integer that is known, which spares its hashing.
    cdef object entries_of_integers

    def __cinit__(self):
        self.values = KeyList()
        self.styles = frozenset()
        self.entries_of_integers = NO_ENTRIES
        self.reindex(self, 0, NULL)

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
        twin.reindex(self, self.values.size, NULL)
        return twin

    def __len__(self):
        return self.values.size

    @property
    def nbytes(self):
        return self.values.nbytes + self.slot_array.nbytes + self.entries_of_integers.nbytes

    def keys(self, Py_ssize_t first=0):
        """The values in the order of their numbers, from the number `first` on."""
        return Keys.of_list(self.values, self.styles, first).without_offsets()

    def find(self, keys):
        """The number of each value, or -1 for one that is not here."""
        cdef KeyTable table = self
        if keys.size > 64 * self.slot_count:  # Many misses are cheaper in a nearly empty index.
            table = KeyTable()
            table.values = self.values
            table.reindex(self, 16 * self.capacity, NULL)
        return table.number_by_hash(keys, False)

    def intern(self, keys):
        """The number of each value, after adding those that are new."""
        self.styles |= keys.styles
        if len(keys.picks) and keys.entries <= keys.size // 2:
            return self.number_by_code(keys, keys.picks, np.zeros(keys.entries, np.int32))
        if keys.size > 256 and (integers := keys.integers()) is not None:
            largest = int(integers.view(np.uint64).max())
            if largest < 16 * (self.values.size + keys.size):  # So memory stays in proportion.
                self.entries_of_integers = grown(self.entries_of_integers, largest + 1)
                return self.number_by_code(keys, integers, self.entries_of_integers)
        return self.number_by_hash(keys, True)

    def retain(self, numbers):
        """Keep only the values with these ascending numbers, and number them anew."""
        new_entries = np.zeros(self.values.size + 1, np.int32)
        new_entries[numbers + 1] = np.arange(1, len(numbers) + 1)
        cdef const int32_t[::1] renumbering = new_entries
        cdef KeyList kept = concatenated([self.keys().take(numbers)])
        self.reindex(self, self.capacity, &renumbering[0])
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
            self.reindex(self, values.size, NULL)
        if len(self.entries_of_integers) > 2 * values.size + 4096:
            self.entries_of_integers = NO_ENTRIES

    def filled_slots(self):
        """Whether each slot of the index is in use, which shows how evenly the keys are spread."""
        return self.slot_array != 0

    # Numbering a batch

    cdef object number_by_code(self, keys, codes, entries):
        """Intern keys that each have a code. `entries` has the entry of each code that was met."""
        numbers = np.empty(keys.size, np.int32)
        new_rows = np.empty(keys.size, np.int64)
        new_rows = new_rows[: recall(entries, codes, numbers, new_rows)]
        if len(new_rows):
            try:
                entries[codes[new_rows]] = self.number_by_hash(keys.take(new_rows), True) + 1
            except BaseException:
                self.entries_of_integers = NO_ENTRIES  # It still has the marks of new codes.
                raise
            recall(entries, codes, numbers, new_rows)
        return numbers

    cdef object number_by_hash(self, given, bint may_add):
        cdef KeyView keys = KeyView(given)
        cdef const uint64_t[::1] hashes = hash_keys(given, SEED)
        result = np.empty(keys.size, np.int32)
        cdef int32_t[::1] numbers = result
        cdef Py_ssize_t[TILE] rows
        cdef Py_ssize_t first = 0
        cdef Py_ssize_t count, i
        with nogil:
            while first < keys.size:
                count = min(TILE, keys.size - first)
                if may_add:
                    self.values.expected = self.values.size + keys.size - first
                if self.slot_count <= CACHED and self.has_words_like(keys):
                    count = self.probe_words(keys, &hashes[0], first, may_add, &numbers[0], rows)
                else:
                    for i in range(count):
                        rows[i] = first + i
                self.search(keys, &hashes[0], rows, count, may_add, &numbers[0])
                first += TILE
        return result

    cdef int search(
        self,
        KeyView keys,
        const uint64_t* hashes,
        const Py_ssize_t* rows,
        Py_ssize_t count,
        bint may_add,
        int32_t* numbers,
    ) except -1 nogil:
        """Number the keys in some rows."""
        cdef Py_ssize_t i
        cdef uint32_t hash
        cdef Slot* slot
        cdef Key key
        for i in range(count):
            # A search reads a slot, an offset and a payload. Each is fetched for a nearer row.
            if self.slot_count > CACHED and rows[i] + AHEAD < keys.size:
                prefetch(self.home(hashes[rows[i] + AHEAD] >> 32))
                prefetch(self.candidate(hashes[rows[i] + AHEAD // 2], False))
                if not self.values.is_words:
                    prefetch(self.candidate(hashes[rows[i] + AHEAD // 4], True))
            key = keys.at(rows[i])
            hash = hashes[rows[i]] >> 32
            slot = self.likely_slot(hash)
            while slot.entry:
                if slot.hash == hash and same_key(self.values.at(slot.entry - 1), key):
                    break
                slot = self.next_slot(slot)
            if may_add and not slot.entry:
                if self.values.size == self.capacity:
                    self.grow()
                    slot = self.empty_slot(hash)
                self.values.append(key)
                slot[0] = Slot(hash, self.values.size)
            numbers[rows[i]] = <int32_t>slot.entry - 1
        return 0

    cdef inline const void* candidate(self, uint64_t hash, bint payload) noexcept nogil:
        """Where the key with a hash probably has its offset, or else its payload."""
        cdef Slot* slot = self.likely_slot(hash >> 32)
        cdef Py_ssize_t number = (slot.entry - 1) * ((slot.entry != 0) & (slot.hash == hash >> 32))
        if self.values.is_words:
            return self.values.data + 8 * number
        if payload:
            return self.values.data + self.values.offsets[number]
        return self.values.offsets + number

    cdef inline bint has_words_like(self, KeyView keys) noexcept nogil:
        """Whether the table and the keys are both plain arrays of words, all of one kind."""
        if not (self.values.size and self.values.is_words and self.values.is_one_kind):
            return False
        cdef bint are_words = is_plain(keys) and not keys.offsets.shape[0]
        return are_words and keys.kinds[0] == self.values.kinds[0]

    cdef Py_ssize_t probe_words(
        self,
        KeyView keys,
        const uint64_t* hashes,
        Py_ssize_t first,
        bint may_add,
        int32_t* numbers,
        Py_ssize_t* undecided,
    ) noexcept nogil:
        """Number the words of a tile that their likely slot decides, with no branch to mispredict.

        It lists the other rows in `undecided`, and returns how many those are.
        """
        cdef const uint8_t* words = &keys.data[0]
        cdef const uint8_t* held = self.values.data
        cdef Py_ssize_t count = 0
        cdef Py_ssize_t row, candidate, is_found
        cdef Slot* slot
        for row in range(first, min(first + TILE, keys.size)):
            slot = self.likely_slot(hashes[row] >> 32)
            is_found = (slot.entry != 0) & (slot.hash == hashes[row] >> 32)
            candidate = (slot.entry - 1) * is_found
            is_found &= load64(held + 8 * candidate) == load64(words + 8 * row)
            numbers[row] = slot.entry * is_found - 1
            undecided[count] = row
            count += (may_add | (slot.entry != 0)) - is_found
        return count

    # The index

    cdef inline Slot* home(self, uint32_t hash) noexcept nogil:
        """The slot at which the search for a hash starts. It is never the last one."""
        return self.slots + (<uint64_t>hash * <uint64_t>(self.slot_count - 1) >> 32)

    cdef inline Slot* likely_slot(self, uint32_t hash) noexcept nogil:
        """The home slot, or the next if another hash has that one. Few searches go further."""
        cdef Slot* slot = self.home(hash)
        return slot + ((slot.entry != 0) & (slot.hash != hash))

    cdef inline Slot* next_slot(self, Slot* slot) noexcept nogil:
        return slot + 1 if slot + 1 < self.slots + self.slot_count else self.slots

    cdef inline Slot* empty_slot(self, uint32_t hash) noexcept nogil:
        cdef Slot* slot = self.home(hash)
        while slot.entry:
            slot = self.next_slot(slot)
        return slot

    cdef int grow(self) except -1 with gil:
        if self.capacity == MOST:
            raise CounterOverflowError(f"cannot hold more than {MOST:,} distinct values")
        return self.reindex(self, min(self.capacity + self.values.growth(), MOST), NULL)

    cdef int reindex(
        self, KeyTable source, Py_ssize_t capacity, const int32_t* renumbering
    ) except -1:
        """Take a new index with room for so many keys, and fill it from a table's index.

        Unless `renumbering` is NULL, it has a new entry for each old one, or zero to leave it out.
        """
        cdef object _old_array = source.slot_array  # This keeps the old slots alive.
        cdef const Slot* old = source.slots
        cdef Py_ssize_t old_count = source.slot_count
        # A sparser index has fewer collisions, which pays for as long as it fits the cache.
        self.slot_array = np.zeros(capacity * (4 if 4 * capacity <= CACHED else 2) + 2, np.uint64)
        cdef uint64_t[::1] memory = self.slot_array
        self.slots = <Slot*>&memory[0]
        self.slot_count = memory.shape[0]
        self.capacity = capacity
        with nogil:
            while old_count > 0:
                self.take_over(old, min(old_count, TILE), renumbering)
                old += min(old_count, TILE)
                old_count -= TILE
        return 0

    cdef void take_over(
        self, const Slot* old, Py_ssize_t count, const int32_t* renumbering
    ) noexcept nogil:
        """Place the keys of a tile of old slots. Those in use are first listed, with no branch."""
        cdef Slot[TILE] kept
        cdef Py_ssize_t kept_count = 0
        cdef Py_ssize_t i
        for i in range(count):
            kept[kept_count] = old[i]
            if renumbering:
                kept[kept_count].entry = renumbering[old[i].entry]
            kept_count += kept[kept_count].entry != 0
        for i in range(kept_count):
            self.empty_slot(kept[i].hash)[0] = kept[i]


def table_of(keys):
    """A table of some values, with no memory to spare if they are all different."""
    cdef KeyTable table = KeyTable()
    table.styles = keys.styles
    table.values = KeyList(keys.size, keys.lengths().sum())
    table.reindex(table, keys.size, NULL)
    table.number_by_hash(keys, True)
    return table


cdef Py_ssize_t recall(
    int32_t[::1] entries, const int64_t[::1] codes, int32_t[::1] numbers, int64_t[::1] new_rows
) noexcept:
    """Look the codes up, and list the first row of each new one. Returns how many those are.

    The codes may be the user's memory, which another thread could change, so each is kept in range.
    """
    cdef uint64_t last = entries.shape[0] - 1
    cdef Py_ssize_t count = 0
    cdef Py_ssize_t row
    cdef int32_t* entry
    with nogil:
        for row in range(codes.shape[0]):
            entry = &entries[min(<uint64_t>codes[row], last)]
            numbers[row] = entry[0] - 1
            if entry[0] == 0 and count < new_rows.shape[0]:
                entry[0] = -1  # This marks the code as listed.
                new_rows[count] = row
                count += 1
    return count
